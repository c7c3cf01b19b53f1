"""Where a population without infection is heading, if no rate depends on people's own ages.

Once it grows like e^(rt), pairs that form at Φ number P = Φ ∫ e^(−(r + μ + μ′)c) Σ(c) dc, with Σ the chance of
not splitting. So a splitting hazard acts as one constant rate would, and with that rate the men, the women and
the pairs obey three ODEs. They are followed, as shares of the whole, until nothing moves.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ...model._arrays import Floats
from ...model._curves import ONE
from ...model._errors import ScenarioError, refuse
from ...model._laws import DensityLaw
from ...model._pairs import PairSystem
from ...model._tabulate import tabulate
from . import grid

_LONG = 1e9
_NONE = 1e-8
"""A share of the population below which a sex has run out of singles."""
_HURRIED = 100.0
"""The most by which a scarce sex's pairing rate is taken to exceed `forms` then."""


@dataclass(frozen=True)
class LongRun:
    singles: tuple[float, float]
    """This and `pairs` are per head."""
    pairs: float
    growth_rate: float
    heads: float | None
    """None unless the population comes to rest."""


def meeting_rate(marriage: str, men: float, women: float, heads: float) -> float:
    """A marriage function over the product of the numbers of singles."""
    crowds = {
        "harmonic": (men + women) / 2,
        "minimum": max(men, women),
        "geometric": math.sqrt(men) * math.sqrt(women),
        "mass-action": heads,
    }
    return 1 / max(crowds[marriage], 1e-300)


def pairing_rates(system: PairSystem, singles: tuple[float, float]) -> tuple[float, float]:
    """A single man's and a single woman's, given the singles per head."""
    men, women = (share if share > _NONE else 0.0 for share in singles)
    if men == women == 0:
        return (0.0, 0.0) if system.marriage == "mass-action" else (system.forms, system.forms)
    meeting = meeting_rate(system.marriage, men, women, 1.0)
    his, hers = (min(meeting * other, math.inf if men and women else _HURRIED) for other in (women, men))
    return system.forms * his, system.forms * hers


def long_run(system: PairSystem) -> LongRun:
    """With the infected counted among the susceptible."""
    deaths, growth = sum(law.rate or 0.0 for law in system.dies), 0.0
    for _ in range(60):
        found = _follow(system, _like_splitting(system, growth + deaths))
        if system.splits.rate is not None or abs(found.growth_rate - growth) <= 1e-10 * abs(growth):
            return found
        growth = found.growth_rate
    raise ScenarioError("Without infection the population does not settle into a steady share of pairs.")


def _like_splitting(system: PairSystem, discount: float) -> float:
    if system.splits.rate is not None:
        return system.splits.rate
    return max(1 / grid.expected(ONE, system.splits, discount) - discount, 0.0)


def _follow(system: PairSystem, splits: float) -> LongRun:
    from scipy.integrate import solve_ivp

    dies, retires = np.array([law.rate for law in system.dies], float), np.array(system.retires)
    births = (system.births.constant or 0.0) * np.array([system.boys, 1 - system.boys])

    def slopes(_: float, state: Floats) -> list[float]:
        share, pairs, log_heads = state
        everyone = np.array([share, 1 - share])
        men, women = singles = np.maximum(everyone - pairs, 0.0)
        arrivals = np.array(system.recruits) * math.exp(min(-log_heads, 600.0)) + births * pairs
        his, hers = arrivals - dies * everyone - retires * singles
        formed = system.forms * men * women * meeting_rate(system.marriage, men, women, 1.0)
        return [his * (1 - share) - hers * share, formed - (splits + dies.sum() + his + hers) * pairs, his + hers]

    rates = np.array([system.forms, splits, *dies, *retires, *births, sum(system.recruits) / (system.population or 1)])
    until = _LONG / rates[rates > 0].min(initial=1e100) if rates.any() else 1.0
    path = solve_ivp(slopes, (0, until), _start(system), "LSODA", events=_OneSexLeft(), rtol=1e-10, atol=1e-13)
    if not path.success:
        raise ScenarioError("The population without infection could not be followed to its limit.")
    share, pairs, log_heads = path.y[:, -1].tolist()
    growth = float(slopes(until, path.y[:, -1])[2])
    resting = abs(growth) * path.t[-1] < 1e-3 * (1 + abs(log_heads))  # linear growth would make this 1
    singles = (max(share - pairs, 0.0), max(1 - share - pairs, 0.0))
    growth = 0.0 if resting or abs(growth) * until < 100 else growth
    return LongRun(singles, max(pairs, 0.0), growth, math.exp(log_heads) if resting else None)


class _OneSexLeft:
    """The event that ends the ODEs early."""

    terminal, direction = True, -1

    def __call__(self, _: float, state: Floats) -> float:
        return min(state[0], 1 - state[0]) - _NONE / 10


def _start(system: PairSystem) -> list[float]:
    if not system.population:
        return [0.5, 0.0, 0.0]
    men = sum(one.count for one in system.singles if one.sex == 0) + system.couples.count
    return [men / system.population, system.couples.count / system.population, math.log(system.population)]


def pair_off(system: PairSystem) -> PairSystem:
    """The start in which the susceptible have so paired that pairs end as fast as they form."""
    from scipy.optimize import brentq

    deaths = sum(law.rate or 0.0 for law in system.dies)
    lasts, (men, women) = grid.expected(ONE, system.splits, deaths), (one.count for one in system.singles[:2])
    if system.aged or math.isinf(lasts):
        why = "rates depend on people's own ages" if system.aged else "some pairs never end"
        raise refuse("initial.pairs", "equilibrium", f"it cannot be found when {why}.", "Give a number of pairs.")

    def surplus(pairs: float) -> float:
        meeting = meeting_rate(system.marriage, men - pairs, women - pairs, system.population)
        return system.forms * lasts * (men - pairs) * (women - pairs) * meeting - pairs

    pairs = brentq(surplus, 0.0, min(men, women), xtol=1e-300, rtol=1e-14) if surplus(0.0) else 0.0
    pairs = float(round(pairs)) if men % 1 == women % 1 == 0 and min(men, women) > 1 else pairs
    singles = (*(replace(one, count=one.count - pairs) for one in system.singles[:2]), *system.singles[2:])
    couples = replace(system.couples, count=pairs, durations=_durations(system, deaths))
    return replace(system, singles=singles, couples=couples, pair_off=False)


def _durations(system: PairSystem, deaths: float) -> DensityLaw:
    splits = system.splits
    top = grid.outlived(splits, 0.0, 1e12, 1e-12, deaths)
    lasting = tabulate(
        lambda c: splits.survival(c) * np.exp(-deaths * c), top, "pairs.splits", known=splits.breaks(top)
    )
    return DensityLaw(lasting, "as at equilibrium")
