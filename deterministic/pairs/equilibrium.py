"""Where a population without infection is heading, if no rate depends on people's own ages.

Once it grows like e^(rt), pairs that form at Φ number P = Φ ∫ e^(−(r + μ + μ′)c) Σ(c) dc, with Σ the chance of
not splitting. So a splitting hazard acts as one constant rate would, and with that rate the men, the women and
the pairs obey three ODEs. They are followed, as shares of the whole, until nothing moves.
"""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq

from ...model.curves import ONE
from ...model.errors import ScenarioError, refuse
from ...model.laws import DensityLaw
from ...model.pairs import PairSystem
from ...model.tabulate import tabulate
from ...numerics.arrays import Floats
from . import grid

_LONG = 1e9
_MOST_STEPS = 20_000
_NONE = 1e-8
"""A share of the population below which a sex has run out of singles."""
_MOST_SPEEDUP = 100.0
"""The most by which a scarce sex's pairing rate is taken to exceed `forms` then."""


@dataclass(frozen=True)
class LongRun:
    singles: tuple[float, float]
    """This and `pairs` are per person."""
    pairs: float
    growth_rate: float
    population: float | None
    """None unless the population comes to rest."""


def meeting_rate(marriage: str, men: float, women: float, population: float) -> float:
    """Return a marriage function over the product of the numbers of singles."""
    divisors = {
        "harmonic": (men + women) / 2,
        "minimum": max(men, women),
        "geometric": math.sqrt(men) * math.sqrt(women),
        "mass-action": population,
    }
    return 1 / max(divisors[marriage], 1e-300)


def pairing_rates(system: PairSystem, singles: tuple[float, float]) -> tuple[float, float]:
    """Return the rates at which a single man and a single woman pair, given the singles per person."""
    men, women = (share if share > _NONE else 0.0 for share in singles)
    if men == women == 0:
        return (0.0, 0.0) if system.marriage == "mass-action" else (system.forms, system.forms)
    meeting = meeting_rate(system.marriage, men, women, 1.0)
    his, hers = (min(meeting * other, math.inf if men and women else _MOST_SPEEDUP) for other in (women, men))
    return system.forms * his, system.forms * hers


def long_run(system: PairSystem) -> LongRun:
    """Return the population's limit, with the infected counted among the susceptible."""
    deaths = sum(law.rate or 0.0 for law in system.dies)
    splits = _like_splitting(system, deaths)
    for _ in range(30):
        found = _follow(system, splits)
        earlier, splits = splits, _like_splitting(system, found.growth_rate + deaths)
        if not found.pairs or abs(splits - earlier) <= 1e-9 * (splits + deaths):
            return found
    raise ScenarioError("Without infection the population does not settle into a steady share of pairs.")


def _like_splitting(system: PairSystem, discount: float) -> float:
    if system.splits.rate is not None:
        return system.splits.rate
    return max(1 / grid.expected(ONE, system.splits, discount) - discount, 0.0)


def _follow(system: PairSystem, splits: float) -> LongRun:
    from scipy.integrate import LSODA

    shares = _Shares(system, splits)
    solver = LSODA(shares.slopes, 0.0, _start(system), shares.long, rtol=1e-10, atol=1e-16)
    with warnings.catch_warnings(action="ignore"):  # a failure is dealt with below
        for _ in range(_MOST_STEPS):
            solver.step()
            if solver.status != "running" or _has_gone(solver.y, shares.slopes(0.0, solver.y)):
                break
    men, women, pairs, log_population = solver.y.tolist()
    slopes = shares.slopes(0.0, solver.y)
    if _has_gone(solver.y, slopes):
        men, women, pairs = float(men > women), float(women > men), 0.0
        solver.y[:3] = men, women, pairs
        slopes = shares.slopes(0.0, solver.y)
    elif solver.status != "finished":
        raise ScenarioError("The population without infection could not be followed to its limit.")
    resting = abs(slopes[3]) * solver.t < 1e-3  # linear growth would make this 1
    growth = 0.0 if resting or abs(slopes[3]) * shares.long < 100 else float(slopes[3])
    singles = (max(men - pairs, 0.0), max(women - pairs, 0.0))
    return LongRun(singles, max(pairs, 0.0), growth, math.exp(log_population) if resting else None)


def _has_gone(state: Floats, slopes: list[float]) -> bool:
    """Say whether one sex is on its way out."""
    return any(state[sex] < _NONE and slopes[sex] < 0 for sex in (0, 1))


class _Shares:
    """The ODEs of the men, the women and the pairs, each per person, and of the logarithm of the people."""

    def __init__(self, system: PairSystem, splits: float) -> None:
        self._system, self._dies = system, np.array([law.rate for law in system.dies], float)
        self._births = (system.births.constant or 0.0) * np.array([system.boys, 1 - system.boys])
        self._ending = splits + self._dies.sum()
        recruits = sum(system.recruits) / (system.population or 1)
        rates = np.array([system.forms, splits, *self._dies, *system.retires, *self._births, recruits])
        self.long = _LONG / rates[rates > 0].min(initial=1e100)

    def slopes(self, _: float, state: Floats) -> list[float]:
        system, everyone, pairs = self._system, state[:2] / state[:2].sum(), state[2]
        singles, recruits = everyone - pairs, np.array(system.recruits) * math.exp(min(-state[3], 600.0))
        his, hers = recruits + self._births * pairs - self._dies * everyone - system.retires * singles
        # So written that rounding below 0 is undone, and that the geometric mean has a finite slope.
        few, many = singles.min(), abs(singles.max())
        formed = system.forms * few * min(many * meeting_rate(system.marriage, abs(few), many, 1.0), _NONE**-0.5)
        shift = his * everyone[1] - hers * everyone[0]
        return [shift, -shift, formed - (self._ending + his + hers) * pairs, his + hers]


def _start(system: PairSystem) -> Floats:
    if not system.population:
        return np.array([0.5, 0.5, 0.0, 0.0])
    pairs = system.couples.count
    sexes = [pairs + sum(one.count for one in system.singles if one.sex == sex) for sex in (0, 1)]
    return np.append(np.array([*sexes, pairs]) / system.population, math.log(system.population))


def settle_pairs(system: PairSystem) -> tuple[PairSystem, tuple[str, ...]]:
    """Return the system started with so many pairs that they end as fast as they form, and no warnings."""
    deaths = sum(law.rate or 0.0 for law in system.dies)
    lasts, (men, women) = grid.expected(ONE, system.splits, deaths), (one.count for one in system.singles[:2])
    if math.isinf(lasts):
        rule = "it cannot be found when some pairs never end."
        raise refuse("initial.pairs", "equilibrium", rule, "Give a number of pairs.")

    def surplus(pairs: float) -> float:
        meeting = meeting_rate(system.marriage, men - pairs, women - pairs, system.population)
        return system.forms * lasts * (men - pairs) * (women - pairs) * meeting - pairs

    pairs = brentq(surplus, 0.0, min(men, women), xtol=1e-300, rtol=1e-14) if surplus(0.0) else 0.0
    pairs = float(round(pairs)) if men % 1 == women % 1 == 0 and min(men, women) > 1 else pairs
    singles = (*(replace(one, count=one.count - pairs) for one in system.singles[:2]), *system.singles[2:])
    couples = replace(system.couples, count=pairs, durations=_durations(system, deaths))
    return replace(system, singles=singles, couples=couples, pair_off=False), ()


def _durations(system: PairSystem, deaths: float) -> DensityLaw:
    splits = system.splits
    top = grid.outlived(splits, 0.0, 1e12, 1e-12, deaths)
    breaks = splits.breaks(top)
    lasting = tabulate(lambda c: splits.survival(c) * np.exp(-deaths * c), top, "pairs.splits", known=breaks)
    return DensityLaw(lasting, "as at equilibrium")
