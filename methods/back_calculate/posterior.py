"""Infections from cases, as draws from a posterior.

Cases in period i have mean Σ_j P_ij λ_j, with P_ij the chance that an infection at a uniform time in period
j becomes a case in period i, and are Poisson or negative binomial. log λ is a cubic spline whose second
differences are normal with sd σ. So λ is positive, smoothing pulls towards exponential growth, and where
the cases say nothing, as of the latest periods, the spread grows as a random walk's integral does.

σ and the dispersion are not fixed at their best values but averaged over, by Laplace's approximation to
their marginal likelihood. Given them, the spline is drawn by Hamiltonian Monte Carlo. Each draw of λ
then gives infections as they happened: the cases seen, dealt back to their periods, and those still to come.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special
from scipy.interpolate import BSpline

from ...model.laws import Law
from ...numerics.arrays import Floats, floats
from ...numerics.quadrature import cell_integrals

_CHAINS, _WARM_UP, _KEPT, _LEAPS = 200, 25, 15, 8
_DISPERSIONS = np.array([0.0, 0.002, 0.006, 0.02, 0.06, 0.2, 0.6])
_ROUGHNESSES = np.geomspace(1e-4, 1.0, 17)
_MOST_KNOTS = 200
_LARGEST_LOG = 34.0


@dataclass(frozen=True)
class Draws:
    infections: Floats
    """(draws, lead + periods). The first `lead` periods are before the series, without those who became cases then."""
    incubating: Floats
    """(draws, periods): infected but not yet cases, at each period's end."""
    fitted: Floats
    """(draws, periods): the cases' mean."""
    lead: int
    seen: Floats
    """(periods,): the share of each period's infections that are cases by the end of the series."""
    roughness: float
    dispersion: float


def draw_infections(cases: Floats, law: Law, interval: float, seed: int) -> Draws:
    periods = len(cases)
    lead = int(np.clip(np.ceil(law.quantile(0.9999 * law.cdf(1e100)) / interval), 1, max(20 * periods, 400)))
    lead = min(lead, 2000)
    delays = delay_chances(law, interval, lead + periods)
    kernel = linalg.toeplitz(delays[lead:], np.append(delays[lead::-1], np.zeros(periods - 1)))
    model = _Model(cases, kernel, _basis(lead + periods, periods, law.sd / interval))
    rng = np.random.default_rng(seed)
    fits, weights = model.fits()
    chains = np.diff(np.append(0, np.floor(np.cumsum(weights) * _CHAINS + 0.5))).astype(int)
    splines = np.concatenate([model.sample(fit, count, rng) for fit, count in zip(fits, chains, strict=True) if count])
    rates = model.rates(splines)
    infections, incubating = _realised(cases, kernel, rates, np.cumsum(delays), rng)
    roughness, dispersion = weights @ np.array([(fit.roughness, fit.dispersion) for fit in fits])
    return Draws(
        infections, incubating, rates @ kernel.T, lead, np.cumsum(delays)[periods - 1 :: -1], roughness, dispersion
    )


def delay_chances(law: Law, interval: float, count: int) -> Floats:
    """Return the chance that an infection at a uniform time in one period becomes a case 0, 1, ... periods later."""
    grid = interval * np.arange(count + 1)
    edges = np.unique(
        np.concatenate([grid, law.breaks(grid[-1]), np.minimum(law.quantile(np.linspace(0, 1, 101)[1:-1]), grid[-1])])
    )
    areas = cell_integrals(law.survival, floats(edges), 8)
    waiting = np.add.reduceat(areas, np.searchsorted(edges, grid[:-1])) / interval
    return np.maximum(-np.diff(np.append(1.0, waiting)), 0.0)


def _basis(total: int, periods: int, spread: float) -> Floats:
    """Return cubic B-splines, with knots close enough for whatever the incubation's spread lets the cases show."""
    spacing = max(1.0, total / _MOST_KNOTS, min(periods / 30, spread / 2))
    knots = spacing * np.arange(-3, np.ceil(total / spacing) + 4)
    return BSpline.design_matrix(np.arange(total) + 0.5, knots, 3).toarray()


@dataclass(frozen=True)
class _Fit:
    roughness: float
    dispersion: float
    mode: Floats
    factor: Floats
    """The lower Cholesky factor of the information at the mode."""
    evidence: float


class _Model:
    def __init__(self, cases: Floats, kernel: Floats, basis: Floats) -> None:
        self._cases, self._kernel, self._basis = cases, kernel, basis
        size = basis.shape[1]
        self._bends = np.diff(np.eye(size), 2, axis=0)
        self._level = float(np.log(cases.mean() / max(kernel.sum(axis=1).mean(), 1e-12)))
        # The level and slope where the cases say most have vague priors, of sd 10 and 1.
        centre = min(int(np.argmax(cases @ kernel @ basis)), size - 2)
        self._anchors = np.stack([np.eye(size)[centre] / 10, np.diff(np.eye(size), axis=0)[centre]])

    def rates(self, splines: Floats) -> Floats:
        return np.exp(np.minimum(self._level + splines @ self._basis.T, _LARGEST_LOG))

    def fits(self) -> tuple[list[_Fit], Floats]:
        """Return a fit for each roughness and dispersion, and its posterior weight."""
        fits, smoothest = [], np.zeros(self._basis.shape[1])
        for dispersion in _DISPERSIONS[::-1]:
            mode = smoothest
            for roughness in _ROUGHNESSES:
                fits.append(self._fit(roughness, dispersion, mode))
                mode = fits[-1].mode
            smoothest = fits[-len(_ROUGHNESSES)].mode
        # The prior is uniform in σ, and gives Poisson counts as much weight as all other dispersions together.
        priors = [fit.roughness * (1 if fit.dispersion else len(_DISPERSIONS) - 1) for fit in fits]
        return fits, special.softmax(np.array([fit.evidence for fit in fits]) + np.log(priors))

    def sample(self, fit: _Fit, chains: int, rng: np.random.Generator) -> Floats:
        """Draw splines by chains that start at the mode, in coordinates in which Laplace's approximation is round."""
        root = linalg.solve_triangular(fit.factor, np.eye(len(fit.mode)), lower=True)

        def target(z: Floats) -> tuple[Floats, Floats]:
            value, slope = self._log_posterior(fit.mode + z @ root, fit.roughness, fit.dispersion)
            return value, slope @ root.T

        z, step, kept = np.zeros((chains, len(fit.mode))), 0.2, []
        value, slope = target(z)
        for turn in range(_WARM_UP + _KEPT):
            sizes = step * rng.uniform(0.3, 1.5, (chains, 1))
            momentum = rng.standard_normal(z.shape)
            energy = (momentum**2).sum(axis=1) / 2 - value
            new, new_slope = z, slope
            with np.errstate(all="ignore"):
                for _ in range(_LEAPS):
                    momentum = momentum + sizes / 2 * new_slope
                    new = new + sizes * momentum
                    new_value, new_slope = target(new)
                    momentum = momentum + sizes / 2 * new_slope
                taken = np.log(rng.random(chains)) < energy - (momentum**2).sum(axis=1) / 2 + new_value
            z, slope = np.where(taken[:, None], new, z), np.where(taken[:, None], new_slope, slope)
            value = np.where(taken, new_value, value)
            if turn < _WARM_UP:
                step = min(step * np.exp(0.5 * (taken.mean() - 0.8)), 0.3)
            else:
                kept.append(fit.mode + z @ root)
        return np.concatenate(kept)

    def _log_posterior(self, splines: Floats, roughness: float, dispersion: float) -> tuple[Floats, Floats]:
        """Return the log posterior and its gradient for each row. The likelihood is relative to a perfect fit."""
        rates, y = self.rates(splines), self._cases
        mean = np.maximum(rates @ self._kernel.T, 1e-200)
        value = special.xlogy(y, mean / np.maximum(y, 1e-200))
        if dispersion:
            value -= (y + 1 / dispersion) * (np.log1p(dispersion * mean) - np.log1p(dispersion * y))
        else:
            value -= mean - y
        score = (((y - mean) / (mean * (1 + dispersion * mean))) @ self._kernel * rates) @ self._basis
        bends, anchors = np.diff(splines, 2, axis=-1) / roughness, splines @ self._anchors.T
        prior = ((bends**2).sum(axis=-1) + (anchors**2).sum(axis=-1)) / 2
        return value.sum(axis=-1) - prior, score - bends @ self._bends / roughness - anchors @ self._anchors

    def _fit(self, roughness: float, dispersion: float, mode: Floats) -> _Fit:
        """Find the mode by Fisher scoring, with the step halved until it gains."""
        precision = self._bends.T @ self._bends / roughness**2 + self._anchors.T @ self._anchors
        value, slope = self._log_posterior(mode, roughness, dispersion)
        for _ in range(200):
            rates = self.rates(mode)
            mean = np.maximum(self._kernel @ rates, 1e-200)
            design = self._kernel @ (rates[:, None] * self._basis) / np.sqrt(mean * (1 + dispersion * mean))[:, None]
            information = design.T @ design + precision
            factor = linalg.cholesky(information + np.diag(1e-14 * np.diag(information)), lower=True)
            move = linalg.cho_solve((factor, True), slope)
            if move @ slope < 1e-3:
                break
            for size in min(1.0, 10 / np.abs(move).max()) * 0.5 ** np.arange(30):
                trial = self._log_posterior(mode + size * move, roughness, dispersion)
                if trial[0] > value:
                    mode, (value, slope) = mode + size * move, trial
                    break
            else:
                break
        volume = -len(self._bends) * np.log(roughness) - np.log(np.diag(factor)).sum()
        return _Fit(roughness, dispersion, mode, factor, float(value + volume + self._perfect_fit(dispersion)))

    def _perfect_fit(self, dispersion: float) -> float:
        """Return the log likelihood of the cases if they were their own means, but for the factorials."""
        y = self._cases
        if not dispersion:
            return float((special.xlogy(y, y) - y).sum())
        size = 1 / dispersion
        ways = special.gammaln(y + size) - special.gammaln(size)
        return float((ways + special.xlogy(y, dispersion * y) - (y + size) * np.log1p(dispersion * y)).sum())


def _realised(
    cases: Floats, kernel: Floats, rates: Floats, ended: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Draw infections by period, and those incubating. `ended[k]` is the chance of being a case within k periods."""
    lead = rates.shape[1] - len(cases)
    infections = rng.poisson(rates * np.maximum(1 - ended[::-1], 0.0)).astype(float)
    for period in np.flatnonzero(cases):
        sources = np.flatnonzero(kernel[period] > 1e-12 * kernel[period].max())
        shares, whole = rates[:, sources] * kernel[period, sources] + 1e-300, int(np.ceil(cases[period]))
        infections[:, sources] += (
            rng.multinomial(whole, shares / shares.sum(axis=1, keepdims=True)) * cases[period] / whole
        )
    incubating = np.maximum(np.cumsum(infections, axis=1)[:, lead:] - np.cumsum(cases), 0.0)
    return infections, incubating
