"""What became of the infection in each run: it never came, died out early, faded out later, or is still going."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from ...model.stored import stored
from ...numerics.arrays import Array, Floats, floats
from ...stochastic.ensemble.reducers import State, Sums, totals
from ...stochastic.runtime.engine import Batch
from .epidemic import MeanFieldEpidemic, case_columns
from .outbreaks import Split


@stored("compared-faded")
@dataclass(frozen=True, eq=False, kw_only=True)
class Faded:
    """Sums over the runs that have faded out by each output time."""

    runs: Floats
    """(times,)."""
    sums: Floats
    """Of the counts (times, groups, columns). The groups are summed if they are too many to keep."""
    squares: Floats
    """Of the squared counts with the groups summed (times, columns)."""


@stored("compared-histories")
@dataclass(frozen=True, eq=False, kw_only=True)
class Histories:
    """Numbers of runs. A run has ended if nobody is infected at the last time."""

    never: int | None
    """Nobody was ever infected. None if that was not recorded."""
    ended_minor: int
    """Ended within the threshold, those that never had a case among them."""
    ended_major: int
    faded: Faded | None = None
    """None if no run faded out, or if that was not recorded."""

    @classmethod
    def of(cls, state: State) -> Histories:
        """From the state of `HistoryCounts`."""
        faded = Faded(runs=state["faded"], sums=state["sums"], squares=state["squares"])
        counts = {name: int(state[name]) for name in ("never", "ended_minor", "ended_major")}
        return cls(**counts, faded=faded if faded.runs.any() else None)

    @classmethod
    def by_size(cls, split: Split, minor_runs: int, has_initial_cases: bool) -> Histories:
        """As far as the runs' sizes and last rows tell, which is all that format 1 keeps."""
        minor = split.sizes <= split.threshold
        ended_minor = min(int(split.ended[minor].sum()), minor_runs)
        return cls(
            never=0 if has_initial_cases else None,
            ended_minor=ended_minor,
            ended_major=min(int(split.ended.sum()) - ended_minor, int(split.runs.sum()) - minor_runs),
        )


@dataclass(frozen=True)
class HistoryCounts(Sums):
    """A run fades out at the first output time at which nobody is infected, if the mean field's infection goes on.

    Unless the infection is established at the start, the run must have passed the threshold by then.
    """

    optional: ClassVar[bool] = True
    infections: tuple[int, ...]
    infected: tuple[int, ...]
    into: tuple[int, ...]
    out_of: tuple[int, ...]
    has_initial_cases: bool
    threshold: int
    by_group: bool
    established: bool = field(compare=False)
    """Like the next two, from the mean field, whose last digits must not end a checkpoint."""
    last_row: int = field(compare=False)
    largest: float = field(compare=False)

    @classmethod
    def against(cls, epidemic: MeanFieldEpidemic, threshold: int, established: bool, by_group: bool) -> HistoryCounts:
        system = epidemic.system
        columns = system.infection_columns, system.infected, *case_columns(system)
        return cls(*columns, epidemic.initial_cases > 0, threshold, by_group, established, *epidemic.fade_out)

    def reduce(self, batch: Batch, first: int) -> State:
        whole = totals(batch)
        infections, infected = (whole[:, :, list(columns)].sum(axis=2) for columns in (self.infections, self.infected))
        nobody = infected == 0
        ended, major = nobody[:, -1], infections[:, -1] > self.threshold
        # A named running total may count other moves too, so a case that has come and gone must show in both.
        passed = whole[:, -1, list(self.into)].any(axis=1) & whole[:, -1, list(self.out_of)].any(axis=1)
        never = ended & ~passed & ~major & (not self.has_initial_cases)
        lost = nobody & (self.established | (infections > self.threshold)) & (infections[:, -1:] < self.largest)
        lost[:, self.last_row + 1 :] = False
        counts = {"runs": np.ones_like(ended), "never": never}
        counts |= {"ended_minor": ended & ~major, "ended_major": ended & major}
        return {name: np.array(runs.sum()) for name, runs in counts.items()} | self._faded(batch, lost)

    def _faded(self, batch: Batch, lost: Array) -> State:
        some = lost.any(axis=1)
        if not some.any():
            return dict.fromkeys(("faded", "sums", "squares"), np.zeros(()))
        faded = np.logical_or.accumulate(lost[some], axis=1)
        counts = floats(batch.counts[some]) * faded[:, :, None, None]
        whole = counts.sum(axis=2, keepdims=True)
        sums = (counts if self.by_group else whole).sum(axis=0)
        return {"faded": floats(faded.sum(axis=0)), "sums": sums, "squares": (whole[:, :, 0] ** 2).sum(axis=0)}
