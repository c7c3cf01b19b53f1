"""The rates of infected people on the grid, for models in which no rate depends on people's own ages."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...model.pairs import PairSystem
from ...numerics.arrays import Floats
from . import grid
from .march import Side
from .moves import Infected


@dataclass(frozen=True)
class Spans:
    """How far the two axes reach. Beyond that the rates are constant, or next to nobody is left."""

    infection: float
    ahead: float

    def shape(self, step: float) -> tuple[int, int]:
        return grid.size(self.infection, step), max(grid.size(self.ahead, step), 2)


def death_rates(system: PairSystem) -> Floats:
    return np.array([law.rate for law in system.dies], float)


def spans_of(system: PairSystem, infection: float, limit: float, duration: float, negligible: float) -> Spans:
    """infection: the greatest infection age that matters. limit: of looking ahead. duration: of the oldest pair."""
    aids = max(map(grid.settles, system.aids))
    infection = min(infection, max(aids, *(curve.settles for curve in system.transmission)))
    deaths = float(death_rates(system).sum())
    lasting = max(grid.outlived(system.splits, at, at + limit, negligible, deaths) - at for at in (0.0, duration))
    return Spans(infection, min(lasting, max(grid.settles(system.splits), min(aids, infection))))


def infection_breaks(system: PairSystem, upper: float) -> Floats:
    return np.concatenate([rate.breaks(upper) for rate in (*system.transmission, *system.aids)])


def fastest(system: PairSystem, span: float) -> float:
    """The pace of the quickest move, but for pairing."""
    infecting = system.acts * max(grid.typical(curve, span) for curve in system.transmission)
    return max(infecting, *map(grid.pace, (system.splits, *system.aids, *system.dies)), *system.retires)


def on_grid(system: PairSystem, spans: Spans, step: float) -> tuple[tuple[Side, Side], Floats]:
    """Both sexes' rates, and a new pair's chance of not splitting over the steps ahead."""
    rows, width = spans.shape(step)
    staying = grid.step_survival(system.splits, step, width)
    free = [grid.step_survival(law, step, rows) for law in system.aids]
    tails = [staying[-1] * np.array([1.0, partner[min(width, rows) - 1]]) for partner in reversed(free)]
    male, female = (_side(system, sex, step, looking_ahead(free[sex], width), tails[sex]) for sex in (0, 1))
    return (male, female), np.append(1.0, np.cumprod(staying[:-1]))


def looking_ahead(survival: Floats, width: int) -> Floats:
    """(points, width): the chance of lasting x steps from each point, given each step's, of which the last holds."""
    extended = np.append(survival, np.full(width, survival[-1]))
    ahead = np.ones((len(survival), width))
    steps = np.lib.stride_tricks.sliding_window_view(extended, width - 1)[: len(survival)]
    np.cumprod(steps, axis=1, out=ahead[:, 1:])
    ahead[ahead < 1e-100] = 0.0  # subnormal numbers are slow
    return ahead


def nobody(rows: int, width: int) -> Infected:
    return Infected(np.zeros(rows), np.zeros((rows, width)), np.zeros((rows, width)), np.zeros(width))


def _side(system: PairSystem, sex: int, step: float, spared: Floats, tails: Floats) -> Side:
    chance = grid.half_steps(system.transmission[sex], step, len(spared))
    lives = float(np.exp(-death_rates(system)[sex] * step))
    return Side(
        chance=np.minimum(chance, 1.0),
        caught=-np.expm1(-system.acts * chance * step / 2),
        spared=spared,
        surviving=lives * spared[:, 1],
        tails=tails,
        lives=lives,
        retires=system.retires[sex] * step / 2,
        recruits=system.recruits[sex] * step / 2,
        newborns=(system.births.constant or 0.0) * (1 - system.boys if sex else system.boys) * step / 2,
    )
