"""The tau leap's driver: runs, the scheme's own mean, and the limits on time and memory."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from ...model.errors import ScenarioError, refuse
from ...numerics.arrays import Array, Floats
from ..runtime.driver import Driver
from ..runtime.engine import RUNNING
from ..runtime.random import key_of
from ..runtime.structs import address
from .builder import Builder
from .loop import leap
from .plan import Plan

_PATIENCE, _MOST_WORK = 2e8, 2e11
_MOST_BYTES = 2e9


class Workspace(Driver):
    """The leap on one thread. Its work is about the number of counts that were looked at."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._builder = plan, Builder(plan)
        self.memory, self.root = self._builder.memory, self._builder.root
        self.shape = len(plan.times), plan.system.n_groups, len(plan.system.columns)
        self.n_controls = int(self.root["n_controls"][0])
        self._advance = partial(leap, address(self.root))

    def expect(self, most_work: float = math.inf) -> Floats:
        """Return one run with each draw replaced by its mean, for a plan that records nothing else.

        Once `most_work` is done it stops, and gives the rows that it has.
        """
        means = np.zeros(self.shape)
        self._begin(0, 1, np.empty(0))
        self.memory.fill(self.root, averaged=True, key=key_of(0), means=means)
        self._drive(None, most_work)
        return means[: self.root["output"][0]]

    def outrun(self, seed: int, runs: int) -> dict[str, float]:
        """Return, by the place of each flow whose crowding is too fast for the step in these runs, a P where it is."""
        self.memory.fill(self.root, watching=True)
        for run in range(runs):
            self.run(seed, run, 1)
        found = zip(self._builder.order, self._builder.flows["outrun_at"].tolist(), strict=False)
        return {flow.place: people for flow, people in found if people >= 0}

    def _begin(self, first: int, count: int, controls: Array) -> None:
        self._watched = (0, 0)
        self.memory.fill(self.root, averaged=False, first_run=first, runs=count, run=0, started=False)
        self.memory.fill(self.root, controls=address(controls), budget=self.work_per_call)

    def _call(self) -> tuple[int, float, int]:
        self.memory.fill(self.root, status=RUNNING, work=0)
        self._advance()
        return int(self.root["status"][0]), float(self.root["time"][0]), int(self.root["work"][0])

    def _check_progress(self, time: float, work: int) -> None:
        """Refuse a run that would take hours. Only a run can show that it will not end early."""
        if (run := int(self.root["run"][0])) != self._watched[0]:
            self._watched = (run, self.work)
        done = self.work - self._watched[1]
        if done > _PATIENCE and done * self._plan.times[-1] > _MOST_WORK * time:
            rule = f"a run has only reached time {time:.6g}, and at this speed needs hours."
            remedy = "Check the units of the rates, give a longer step, or shorten the run."
            raise refuse("step", self._plan.step, rule, remedy)

    def _make_room(self) -> None:
        builder = self._builder
        for place, family in enumerate(builder.families):
            wanted = 2 * max(family["live"], family["n_leaves"]) + self.root["margin"][0]
            if family["spare"] < wanted:
                builder.add_blocks(place, int(max(2 * wanted, builder.blocks[place] // 2)))
        if sum(chunk.nbytes for chunk in builder.chunks) > _MOST_BYTES:
            raise ScenarioError(
                f"step = {self._plan.step:.6g}: at this step a run needs over {_MOST_BYTES / 1e9:.0f} GB to remember "
                "when its people entered their states. Take a longer step, a shorter run, or fewer age histograms."
            )
