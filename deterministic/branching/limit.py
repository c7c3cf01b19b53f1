"""The law of W, the limit of (the cases of a branching process) × e^(−rt), and so of the time shift log(W/EW)/r.

For one infective, 1 − E e^(−θW) = Σ c_k θ^k solves the backward equation with θ falling as e^(−rt), so

    (k r − Aᵀ − B) c_k = −Σ_(0<i<k) c_i (B c_(k−i)),      c_1 the reproductive value.

That gives W's moments exactly. Given W > 0, one initial case's W is taken as the generalised gamma law with its first
three, which is exact for the Markov SIR, and those of several are added on a grid of log W.

Moments miss the small values, and so the late epidemics, as when the first case is outside the group that spreads
fastest. So the backward equation is also solved for the Laplace transform itself. If the sum is far from that, it is
replaced by the nearest law, in relative entropy, that has this transform and the same mean and variance.
"""

from __future__ import annotations

import math
from copy import copy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from ...model.errors import ScenarioError
from ...model.stored import stored
from ...model.structure import reachable
from ...model.system import Cohort, FlowSystem
from ...numerics.arrays import Floats
from ..thresholds.generations import NextGeneration
from ..thresholds.thresholds import Thresholds
from ..undefined import Undefined
from .backward import STAGES, Backward
from .extinction import chance_of_none
from .initial_phase import InitialPhase

_ORDERS = np.arange(1, 5)
_POINTS = 500
_FIT_BOUNDS = ([-20, -3], [14, 2])  # on the logs of the shape and the power
_CERTAIN = 1e-9
_SMALL = 0.02  # θW at which three terms of the series are enough
_LARGEST = 1e3  # θ, with W scaled to mean 1
_CLOSE, _FAR = 2e-3, 1e-2  # gaps in the transform: one that needs no mending, and one that is too wide after it
_SLACK = 1e-4


@stored("limit-law")
@dataclass(frozen=True, eq=False)
class LimitLaw:
    extinction: float
    growth_rate: float
    shifts: Floats
    """Evenly spaced. A run that lasts is about the mean field at t + shift."""
    weights: Floats
    """The shifts' chances, given that the run lasts."""
    misfit: float
    """The largest relative error in a fourth moment, which the fit did not use."""
    one_case: float = math.nan
    """The chance that one initial case's chain dies out, as a geometric mean over them."""

    @property
    def spread(self) -> float:
        """Var W."""
        sizes = np.exp(self.growth_rate * self.shifts)
        return float(self.weights @ sizes**2 / (self.weights @ sizes) ** 2 / (1 - self.extinction) - 1)


class Lineage(NamedTuple):
    """Initial cases whose chains meet no others', as with one of two strains. Each has its own growth rate and W."""

    cases: tuple[Cohort, ...]
    law: LimitLaw | None
    """None if it does not grow."""


@np.errstate(all="ignore")
def limit_laws(system: FlowSystem) -> list[Lineage]:
    """Return the law of each lineage of the initial cases. At least one of them grows."""
    try:
        if not system.infections:
            raise Undefined("It needs an infection.")
        thresholds = Thresholds(system)
        phase = InitialPhase(thresholds.grids[0])
        if thresholds.system is not system:
            raise Undefined("Cases also arrive from outside.")
        if phase.grid.coupling.varying.any():
            raise Undefined("The rates change with time.")
        found = [Lineage(tuple(cohort for cohort, _ in one.cases), _limit_law(one)) for one in lineages(phase)]
        if not any(one.law for one in found):
            raise Undefined("The infection does not grow at the start.")
        return found
    except Undefined as reason:
        raise ScenarioError(f"The time shift is not defined here. {reason} Use simulate().") from None


def _limit_law(phase: InitialPhase) -> LimitLaw | None:
    if not phase.operator.endless and phase.operator.leading.radius <= 1 + 1e-6:
        return None
    rate = phase.operator.growth_rate()
    if phase.drift(5 / rate) > 0.02:
        raise Undefined("The susceptibles change even without infection, so the early growth is not exponential.")
    backward = Backward(phase.grid)
    rates = backward.rates(phase.background, phase.grid.coupling.lasting_forcing)
    lasting = backward.on_grid(backward.steady(rates))
    moments = _moments(phase.operator, rate)
    cases = [(c.count, float(share @ lasting), moments @ share[phase.operator.members]) for c, share in phase.cases]
    cases = [case for case in cases if case[1] > _CERTAIN and case[2][0] > 0]
    if not cases:
        raise Undefined("The initial cases cannot start a lasting chain.")
    mean = sum(count * own[0] for count, _, own in cases)
    cases = [(count, min(chance, 1.0), own / mean**_ORDERS) for count, chance, own in cases]
    extinction = chance_of_none([case[:2] for case in cases])
    everyone = sum(cohort.count for cohort, _ in phase.cases)
    one_case = float(chance_of_none([(count / everyone, chance) for count, chance, _ in cases]))
    if extinction < _CERTAIN and everyone > 12:  # then the sum is itself near a gamma
        cases = [(1, 1 - extinction, _moments_of_sum(cases))]
    fits = [_Gamma(own / chance) for _, chance, own in cases]
    logs, weights = _added([(round(count), chance) for count, chance, _ in cases], fits)
    thetas, overall = transform(phase, backward, rates, moments, rate)
    weights = mended(logs, weights, thetas, (overall - extinction) / (1 - extinction))
    return LimitLaw(float(extinction), rate, logs / rate, weights, max(fit.misfit for fit in fits), one_case)


def _moments(operator: NextGeneration, rate: float) -> Floats:
    """Return E W^k for k = 1 to 4, for someone at each of the operator's unknowns."""
    making, entering = operator.making, operator.entering
    left = operator.leading_at(rate).left
    terms, born = [operator.moves.resolvent(rate).solve(making.T @ left, "T")], [making.T @ left]
    for k in _ORDERS[1:]:
        factors = operator.moves.resolvent(k * rate)
        source = -sum(term * other for term, other in zip(terms, reversed(born), strict=True))
        kernel = operator.kernel(k * rate).T
        born.append(making.T @ np.linalg.solve(np.eye(len(kernel)) - kernel, entering.T @ factors.solve(source, "T")))
        terms.append(factors.solve(source + born[-1], "T"))
    return np.array(terms) * (-((-1.0) ** _ORDERS) * special.factorial(_ORDERS))[:, None]


def _moments_of_sum(cases: list[tuple[float, float, Floats]]) -> Floats:
    """Return the moments of a sum of independent W, by way of their cumulants."""
    total = np.zeros(4)
    for count, _, (a, b, c, d) in cases:
        cumulants = a, b - a**2, c - 3 * a * b + 2 * a**3, d - 4 * a * c - 3 * b**2 + 12 * a**2 * b - 6 * a**4
        total += count * np.array(cumulants)
    a, b, c, d = total
    return np.array([a, b + a**2, c + 3 * a * b + a**3, d + 4 * a * c + 3 * b**2 + 6 * a**2 * b + a**4])


class _Gamma:
    """W = scale × G^power with G gamma, fitted to three moments."""

    def __init__(self, moments: Floats) -> None:
        wanted = np.log(moments) - _ORDERS * math.log(moments[0])
        self._shape, self._power = 1 / max(math.expm1(wanted[1]), 1e-14), 1.0
        if self._shape < 1e3:  # beyond, the third moment is lost in rounding and the power does not matter
            start = np.log([self._shape, 1.0])
            found = optimize.least_squares(
                lambda x: self._spread(*np.exp(x))[1:3] / wanted[1:3] - 1, start, bounds=_FIT_BOUNDS, xtol=1e-12
            )
            self._shape, self._power = np.exp(found.x)
        self._scale = math.log(moments[0] / special.poch(self._shape, self._power))
        self.misfit = abs(math.expm1(self._spread(self._shape, self._power)[3] - wanted[3]))

    def log_quantile(self, share: float) -> float:
        return self._scale + self._power * math.log(max(special.gammaincinv(self._shape, share), 1e-300))

    def chances(self, logs: Floats) -> Floats:
        edges = (logs[:-1] + logs[1:]) / 2
        below = special.gammainc(self._shape, np.exp(np.minimum((edges - self._scale) / self._power, 700)))
        return np.diff(below, prepend=0.0, append=1.0)

    @staticmethod
    def _spread(shape: float, power: float) -> Floats:
        """Return log(E W^k / (E W)^k)."""
        logs = np.log(special.poch(shape, _ORDERS * power))
        return logs - _ORDERS * logs[0]


def _added(cases: list[tuple[int, float]], fits: list[_Gamma]) -> tuple[Floats, Floats]:
    """Return the grid of log W and its chances given W > 0. Below, a law's last entry is the chance of W = 0."""
    low, high = min(fit.log_quantile(1e-7) for fit in fits), max(fit.log_quantile(1 - 1e-9) for fit in fits)
    several = sum(count for count, _ in cases) > 1
    logs = np.linspace(max(low, high - 25), max(high, 0.0) + 1.0 if several else high, _POINTS)
    sums = np.minimum((np.logaddexp.outer(logs, logs).ravel() - logs[0]) / (logs[1] - logs[0]), _POINTS - 1.001)
    place, part = sums.astype(int), sums % 1

    def add(one: Floats, other: Floats) -> Floats:
        both = np.outer(one[:-1], other[:-1]).ravel()
        law = np.bincount(place, both * (1 - part), _POINTS) + np.bincount(place + 1, both * part, _POINTS)
        return np.append(law + one[-1] * other[:-1] + other[-1] * one[:-1], one[-1] * other[-1])

    total = np.append(np.zeros(_POINTS), 1.0)
    for (count, chance), fit in zip(cases, fits, strict=True):
        law, count = np.append(chance * fit.chances(logs), 1 - chance), max(count, 1)
        while count:
            total, count = add(total, law) if count % 2 else total, count // 2
            law = add(law, law) if count else law
    return logs, total[:-1] / total[:-1].sum()


def lineages(phase: InitialPhase) -> list[InitialPhase]:
    """Return the initial phase of each lineage, without the strains and groups that its cases cannot reach."""
    operator, rate_scale = phase.operator, phase.grid.rate_scale
    if not operator.moves.size:
        return [phase]
    links = [(int(source), int(target)) for target, source in np.argwhere(operator.kernel(rate_scale))]
    occupancy, found = operator.moves.resolvent(rate_scale), list[tuple[set[int], list[int]]]()
    for place, (_, share) in enumerate(phase.cases):
        drivers = reachable(np.flatnonzero(operator.making @ occupancy.solve(share[operator.members])).tolist(), links)
        met = [one for one in found if one[0] & drivers]
        joined = drivers.union(*(one[0] for one in met)), [place, *(case for one in met for case in one[1])]
        found = [*(one for one in found if one not in met), joined]
    return [_restricted(phase, drivers, cases) for drivers, cases in found if drivers] or [phase]


def _restricted(phase: InitialPhase, drivers: set[int], cases: list[int]) -> InitialPhase:
    own, grid = copy(phase), phase.grid
    own.cases = [phase.cases[place] for place in sorted(cases)]
    kept = np.isin(np.arange(grid.coupling.n_drivers), phase.operator.drivers[sorted(drivers)])
    initial = np.sum([share for _, share in own.cases], axis=0)
    own.operator = NextGeneration(grid, phase.background, grid.carrying, kept, initial)
    return own


def transform(
    phase: InitialPhase, backward: Backward, rates: Floats, moments: Floats, rate: float
) -> tuple[Floats, Floats]:
    """Return values of θ and E e^(−θW) for all the initial cases together, with W scaled to mean 1."""
    members, counts = phase.operator.members, np.array([cohort.count for cohort, _ in phase.cases])
    shares = np.array([share for _, share in phase.cases])
    mean = counts @ shares[:, members] @ moments[0]
    first = _SMALL / max(mean, np.abs(moments[1]).max() / np.abs(moments[0]).max())
    thetas = first * mean * np.exp(np.arange(1, math.log(_LARGEST / (first * mean))))
    start = np.zeros(len(members))
    start[members] = np.array([first, -(first**2) / 2, first**3 / 6]) @ moments[:3]
    unknowns, values = backward.with_adjoints(start[phase.grid.carrying], rates), []
    for _ in thetas:
        unknowns = backward.path(np.tile(rates, (1, STAGES, 1)), np.array([1 / rate]), unknowns)[0]
        values.append(math.exp(counts @ np.log1p(-np.minimum(shares @ backward.on_grid(unknowns), 1 - 1e-16))))
    return thetas, np.array(values)


def mended(logs: Floats, weights: Floats, thetas: Floats, wanted: Floats) -> Floats:
    """Return the chances of each log W, given W > 0, tilted so that E e^(−θW) is as wanted."""
    sizes = np.exp(logs)
    gaps = np.exp(-np.outer(thetas, sizes)) - wanted[:, None]
    if np.abs(gaps @ weights).max() <= _CLOSE:
        return weights
    gaps = np.vstack([gaps, *(sizes**k / (weights @ sizes**k) - 1 for k in (1, 2))])
    prior = np.log(np.maximum(weights, 1e-300))

    def tilted(tilt: Floats) -> Floats:
        return special.softmax(prior + tilt @ gaps)

    def dual(tilt: Floats) -> tuple[float, Floats]:
        penalty = _SLACK**2 * tilt
        return special.logsumexp(prior + tilt @ gaps) + penalty @ tilt / 2, gaps @ tilted(tilt) + penalty

    def curvature(tilt: Floats) -> Floats:
        return np.cov(gaps, aweights=tilted(tilt), bias=True) + _SLACK**2 * np.eye(len(gaps))

    found = optimize.minimize(dual, np.zeros(len(gaps)), jac=True, hess=curvature, method="trust-exact", tol=1e-7)
    if not np.abs(gaps @ tilted(found.x)).max() <= _FAR:
        raise Undefined("No law of the shift could be fitted to the early branching process.")
    return tilted(found.x)
