"""Control variates: sums of martingale increments, weighted by hat functions of time.

Every term has mean exactly 0 given all that came before it, and so has any sum of them. There are four kinds:

- a channel's proposals, less the integral of their rate, and each acceptance less its chance;
- a branch taken, less its chance;
- the class of the random number behind a duration, less its chance, placed at the time when it would end;
- a person's next proposal, less its rate integrated over the wait. The integral is taken at one random point.

Terms are summed within fine bins of time, and each bin's sum is shared between the two knots beside it.
"""

from __future__ import annotations

import math
from collections.abc import Hashable

import numpy as np

from ...model.laws import Law
from ...numerics.arrays import Array, Floats
from ...numerics.compiling import inline, routine
from ..runtime.engine import MOST_CONTROLS, Activity
from ..runtime.random import uniform
from ..runtime.structs import Memory, Ref, float_bits
from ..runtime.tables import value
from .layout import CONTROLS, TIME_SHIFT

_MOST_KNOTS = 40
_MOST_SERIES = 24
"""For durations, and as many again for the rest. Further series are added to these, which keeps their mean at 0."""
_BINS_A_KNOT = 4
_LARGEST_AMOUNT = 6.0


class Series:
    """Numbers the series of durations, and apart from them the others."""

    def __init__(self) -> None:
        self.durations: dict[Hashable, Law] = {}
        """By flow, a law that is typical of it."""
        self.others: dict[Hashable, int] = {}

    def duration(self, flow: Hashable, law: Law) -> int:
        self.durations.setdefault(flow, law)
        return list(self.durations).index(flow) % _MOST_SERIES

    def other(self, flow: Hashable, what: Hashable) -> int:
        return self.others.setdefault((flow, what), len(self.others) % _MOST_SERIES)


def new_controls(memory: Memory, series: Series, activity: Activity) -> Array:
    """Return a CONTROLS. Short runs get few knots and classes, so that summing them costs little beside the run."""
    laws, size = list(series.durations.values())[:_MOST_SERIES], float(activity.events[-1]) ** 0.4
    n_series = min(len(series.others), _MOST_SERIES) + len(laws)
    knots = activity.knots(int(np.clip(size, 3, min(_MOST_KNOTS, MOST_CONTROLS // max(n_series, 1)))))
    n_bins = (len(knots) - 1) * int(np.clip(size / 8, 1, _BINS_A_KNOT))
    edges = np.interp(np.linspace(0, len(knots) - 1, n_bins + 1), np.arange(len(knots)), knots)
    roots = np.linspace(0, _LARGEST_AMOUNT**0.5, int(np.clip(size / 2, 2, 40)) + 1)
    amounts = ((roots[:-1] + roots[1:]) / 2) ** 2
    return memory.new(
        CONTROLS,
        n_series=n_series,
        n_knots=len(knots),
        edges=np.append(edges, np.inf),
        middles=np.append(0.0, (edges[:-1] + edges[1:]) / 2),
        **_positions(knots),
        pending=np.zeros(n_series),
        n_duration_series=len(laws),
        n_classes=len(amounts),
        class_scale=1 / roots[1],
        draws=np.zeros((len(laws), len(amounts)), np.int64),
        chances=-np.diff(np.append(np.exp(-(roots[:-1] ** 2)), 0.0)),
        durations=np.array([law.age_at(amounts) for law in laws]),
    )


def _positions(knots: Floats) -> dict[str, object]:
    """Return a table of where times lie among the knots. It may be coarse: any weights keep the mean at 0."""
    first, last = np.array([knots[1] / 256, knots[-1]]).view(np.int64) >> TIME_SHIFT
    starts = (np.arange(first, last + 2) << TIME_SHIFT).view(np.float64)
    starts[-2] = min(starts[-2], knots[-1] * (1 - 1e-9))
    positions = np.interp(starts, knots, np.arange(len(knots)))
    return {"positions": positions, "first_slot": first, "last_slot": len(starts) - 1}


@inline
def note(run: Ref, series: int, surprise: float) -> None:
    run.controls.pending[series] += surprise


@inline
def note_duration(controls: Ref, series: int, amount: float) -> None:
    kind = min(int(math.sqrt(amount) * controls.class_scale), controls.n_classes - 1)
    controls.draws[series * controls.n_classes + kind] += 1


@inline
def note_proposal(run: Ref, channel: Ref, birth: float, start: float, end: float, at: float, stop: float) -> None:
    """Note a wait between two levels of the clock, which ends at the age `at` or is cut short at the age `stop`."""
    controls, clock = run.controls, channel.clock
    if at < stop:
        _deposit(controls, channel.series, birth + at, 1.0)
    else:
        end = min(end, value(clock.cumulative, min(stop, 1e300)))
    passed = value(clock.inverse, start + (end - start) * uniform(run.side))
    _deposit(controls, channel.series, birth + passed, (start - end) * channel.proposal_rate)


@inline
def _deposit(controls: Ref, series: int, time: float, surprise: float) -> None:
    slot = (float_bits(time) >> TIME_SHIFT) - controls.first_slot
    position = controls.positions[min(max(slot, 0), controls.last_slot)]
    knot = int(position)
    if knot < controls.n_knots - 1:
        place, later = controls.start + series * controls.n_knots + knot, (position - knot) * surprise
        controls.sums[place] += surprise - later
        controls.sums[place + 1] += later


@routine
def compensate(run: Ref, time: float) -> None:
    """Take off the proposals expected since the last call. Bounds must not change between calls."""
    for number in range(run.n_cells + 2):
        cell = run.cells[number]
        spent, cell.person_time = cell.person_time + cell.count * time, -cell.count * time
        for place in range(cell.n_channels):
            note(run, cell.channels[place].series, -cell.channels[place].bound * spent)


@routine
def close_bin(run: Ref) -> None:
    controls = run.controls
    middle = controls.middles[controls.bin]
    compensate(run, controls.edges[controls.bin])
    for series in range(controls.n_series):
        if controls.pending[series]:
            _deposit(controls, series, middle, controls.pending[series])
            controls.pending[series] = 0.0
    for series in range(controls.n_duration_series):
        _close_durations(controls, series, middle)
    controls.bin += 1


@inline
def _close_durations(controls: Ref, series: int, middle: float) -> None:
    first, total = series * controls.n_classes, 0
    for kind in range(controls.n_classes):
        total += controls.draws[first + kind]
    for kind in range(controls.n_classes if total else 0):
        surprise = controls.draws[first + kind] - total * controls.chances[kind]
        _deposit(controls, controls.n_series - 1 - series, middle + controls.durations[first + kind], surprise)
        controls.draws[first + kind] = 0
