"""Drives the kernel through a batch of runs, and turns what stops it into messages."""

from __future__ import annotations

import math
import threading

import numpy as np

from ...model.errors import ScenarioError, refuse
from ...numerics.arrays import Floats
from ..runtime.engine import Batch, Stopped
from ..runtime.random import key_of
from ..runtime.structs import address
from .kernel import leap
from .layout import CRAMPED, DONE, EXPLODED, LOOPING, MOST_HEADS, RUNNING
from .plan import Plan
from .world import World

_WORK_A_CALL = 2_000_000
_PATIENCE, _MOST_WORK = 2e8, 2e11
_MOST_BYTES = 2e9


class Workspace:
    """The leap on one thread. After an error it must not be used again."""

    def __init__(self, plan: Plan) -> None:
        self.world = World(plan)
        self.work = 0
        """Of the last call: about the number of counts that were looked at."""

    def run(self, seed: int, first: int, count: int, stop: threading.Event | None = None) -> Batch:
        root, shape = self.world.root, self._shape
        batch = Batch(
            np.zeros((count, *shape), np.int64),
            np.zeros((count, shape[0], root["n_bins"][0]), np.int64),
            np.zeros((count, root["n_controls"][0])),
        )
        outputs = {"counts": batch.counts, "ages": batch.ages, "controls": batch.controls}
        self.world.memory.fill(root, averaged=False, key=key_of(seed), first_run=first, runs=count, **outputs)
        self._finish(stop)
        self.world.memory.fill(root, **dict.fromkeys(outputs, np.empty(0)))
        return batch

    def expect(self, most_work: float = math.inf) -> Floats:
        """One run with each draw replaced by its mean, for a plan that records nothing else.

        Once `most_work` is done it stops, and gives the rows that it has.
        """
        means = np.zeros(self._shape)
        self.world.memory.fill(self.world.root, averaged=True, key=key_of(0), runs=1, means=means)
        self._finish(None, most_work)
        return means[: self.world.root["output"][0]]

    def outrun(self, seed: int, runs: int) -> dict[str, float]:
        """By the place of each flow whose crowding changes too fast for the step in these runs, a P where it does."""
        self.world.memory.fill(self.world.root, watching=True)
        for run in range(runs):
            self.run(seed, run, 1)
        found = zip(self.world.order, self.world.flows["outrun_at"].tolist(), strict=False)
        return {flow.place: people for flow, people in found if people >= 0}

    @property
    def _shape(self) -> tuple[int, int, int]:
        system = self.world.system
        return len(self.world.plan.times), system.n_groups, len(system.columns)

    def _call(self) -> None:
        leap(address(self.world.root))

    def _finish(self, stop: threading.Event | None, most_work: float = math.inf) -> None:
        root, self.work, self._watched = self.world.root, 0, (0, 0)
        self.world.memory.fill(root, run=0, started=False, budget=_WORK_A_CALL)
        while self.work < most_work:
            self.world.memory.fill(root, status=RUNNING, work=0)
            self._call()
            self.work += int(root["work"][0])
            if root["status"][0] == DONE:
                return
            if stop is not None and stop.is_set():
                raise Stopped
            self._watch(int(root["run"][0]), float(root["time"][0]))
            self._attend(int(root["status"][0]), float(root["time"][0]))

    def _watch(self, run: int, time: float) -> None:
        """Only a run can show that it will not end early."""
        if run != self._watched[0]:
            self._watched = (run, self.work)
        work, plan = self.work - self._watched[1], self.world.plan
        if work > _PATIENCE and work * plan.times[-1] > _MOST_WORK * time:
            rule = f"a run has only reached time {time:.6g}, and at this pace needs hours."
            raise refuse(
                "step", plan.step, rule, "Check the units of the rates, give a longer step, or shorten the run."
            )

    def _attend(self, status: int, time: float) -> None:
        if status == CRAMPED:
            self._make_room()
        elif status == EXPLODED:
            raise ScenarioError(
                f"The population explodes: a count has passed {MOST_HEADS:.0e} by time {time:.6g}, beyond which heads "
                "cannot be counted. Check the birth rates, add crowding or shorten the run."
            )
        elif status == LOOPING:
            raise ScenarioError(
                f"Time stands still at {time:.6g}: people go round a loop of stays of length zero. Give some stay in "
                "the loop a length. One that keeps the age, and returns to a law that has ended, has none."
            )

    def _make_room(self) -> None:
        world = self.world
        for place, family in enumerate(world.families):
            wanted = 2 * max(family["live"], family["n_leaves"]) + world.root["margin"][0]
            if family["spare"] < wanted:
                world.add_blocks(place, int(max(2 * wanted, world.blocks[place] // 2)))
        if world.size > _MOST_BYTES:
            raise ScenarioError(
                f"step = {world.plan.step:.6g}: at this step a run needs over {_MOST_BYTES / 1e9:.0f} GB to remember "
                "when its people entered their states. Take a longer step, a shorter run, or fewer age histograms."
            )
