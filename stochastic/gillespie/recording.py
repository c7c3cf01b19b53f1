"""What is written down as a run goes. Nothing here draws from the run's own generator."""

from __future__ import annotations

import math

from ...numerics.compiling import inline, routine
from ..runtime.structs import Ref
from ..runtime.tables import count_age
from .controls import close_bin
from .layout import ENLARGE


@routine
def record_before(run: Ref, time: float) -> None:
    """Write the rows, and close the bins of the control variates, that come before `time`."""
    if run.times[run.next_time] < time:
        _tally_states(run)
        _write_rows(run, time)
    run.mark = run.times[run.next_time]
    if run.controlled:
        while run.controls.edges[run.controls.bin] < time:
            close_bin(run)
        run.mark = min(run.mark, run.controls.edges[run.controls.bin])


@inline
def _tally_states(run: Ref) -> None:
    total = 0
    for number in range(run.n_cells):
        cell = run.cells[number]
        total += cell.count
        run.tally[cell.column] = total
        total *= cell.top < math.inf


@inline
def _write_rows(run: Ref, time: float) -> None:
    times, tally, counts, width = run.times, run.tally, run.counts, run.width
    first = last = run.next_time
    while times[last] < time:
        last += 1
    start = run.row * width
    for row in range(last - first):
        for column in range(width):
            counts[start + row * width + column] = tally[column]
    for later in range(last - first if run.n_histograms else 0):
        _count_ages(run, times[first + later], (run.row + later) * run.n_bins)
    run.next_time = last
    run.row += last - first
    run.budget -= (last - first) * width >> 3


@inline
def _count_ages(run: Ref, time: float, start: int) -> None:
    for number in range(run.n_histograms):
        histogram = run.histograms[number]
        for place in range(histogram.n_cells):
            cell = histogram.cells[place]
            for slot in range(cell.count):
                birth = run.people[cell.members[slot]].birth if cell.aged else cell.births[slot]
                count_age(histogram.bins, time - birth, run.ages, start)
            run.budget -= cell.count >> 1


@inline
def log_event(run: Ref, source: Ref, move: Ref, age: float) -> None:
    event = run.events[run.n_events]
    event.time, event.age, event.column = run.now, age if source.aged else math.nan, move.column
    event.source, event.target = source.number, move.target.number
    run.n_events += 1
    if run.n_events == run.event_room:
        run.tasks |= ENLARGE
