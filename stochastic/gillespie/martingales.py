"""Control variates: sums of martingale increments, weighted by hat functions of time.

Every term has mean exactly 0 given all that came before it, and so has any sum of them. There are four kinds:

- a channel's proposals, less the integral of their rate, and each acceptance less its chance;
- a branch taken, less its chance;
- the class of the random number behind a stay, less its chance, placed at the time when such a stay would end;
- a person's next proposal, less its rate integrated over the wait. The integral is taken at one random point.

Terms are summed within fine bins of time, and each bin's sum is shared between the two knots beside it.
"""

from __future__ import annotations

import math

from ...numerics.compiling import inline, routine
from ..runtime.random import uniform
from ..runtime.structs import Ref, float_bits
from ..runtime.tables import value
from .layout import TIME_SHIFT


@inline
def note(run: Ref, series: int, surprise: float) -> None:
    run.controls.pending[series] += surprise


@inline
def note_stay(controls: Ref, series: int, amount: float) -> None:
    kind = min(int(math.sqrt(amount) * controls.class_scale), controls.n_classes - 1)
    controls.draws[series * controls.n_classes + kind] += 1


@inline
def note_proposal(run: Ref, emitter: Ref, birth: float, start: float, end: float, at: float, stop: float) -> None:
    """A wait from one level of the clock to another ends at the age `at`. It is cut short at the age `stop`."""
    controls, clock = run.controls, emitter.clock
    if at < stop:
        _deposit(controls, emitter.series, birth + at, 1.0)
    else:
        end = min(end, value(clock.cumulative, min(stop, 1e300)))
    passed = value(clock.inverse, start + (end - start) * uniform(run.side))
    _deposit(controls, emitter.series, birth + passed, (start - end) * emitter.pace)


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
    """Take off the proposals expected since the last call. Ceilings must not change between calls."""
    for number in range(run.n_cells + 2):
        cell = run.cells[number]
        spent, cell.exposure = cell.exposure + cell.count * time, -cell.count * time
        for place in range(cell.n_channels):
            note(run, cell.channels[place].series, -cell.channels[place].ceiling * spent)


@routine
def close_bin(run: Ref) -> None:
    controls = run.controls
    middle = controls.middles[controls.bin]
    compensate(run, controls.edges[controls.bin])
    for series in range(controls.n_series):
        if controls.pending[series]:
            _deposit(controls, series, middle, controls.pending[series])
            controls.pending[series] = 0.0
    for series in range(controls.n_stay_series):
        _close_stays(controls, series, middle)
    controls.bin += 1


@inline
def _close_stays(controls: Ref, series: int, middle: float) -> None:
    first, total = series * controls.n_classes, 0
    for kind in range(controls.n_classes):
        total += controls.draws[first + kind]
    for kind in range(controls.n_classes if total else 0):
        surprise = controls.draws[first + kind] - total * controls.chances[kind]
        _deposit(controls, controls.n_series - 1 - series, middle + controls.stays[first + kind], surprise)
        controls.draws[first + kind] = 0
