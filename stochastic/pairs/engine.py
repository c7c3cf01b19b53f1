"""The simulator of pairs as an ensemble sees it, and its driver."""

from __future__ import annotations

import numpy as np

from ...model.errors import ScenarioError, refuse
from ...model.pairs import SEXES, TALLIES, PairSystem
from ...numerics.arrays import Array
from ..runtime.driver import CompiledEngine, Driver
from ..runtime.engine import Request
from ..runtime.fitting import Tables
from ..runtime.free_memory import has_room
from ..runtime.queue import BYTES_AN_ITEM, MOST_ITEMS, QUEUE, fit_queue
from ..runtime.random import new_generator
from ..runtime.structs import Memory, address, enlarged
from .builder import model_fields, record_fields
from .layout import EVENTS, LOG_ENTRY, PERSON, SIMULATION
from .loop import advance

_SECONDS_AN_EVENT = 6e-8
_MOST_EVENTS = 1e12
BYTES_PER_PERSON = PERSON.dtype.itemsize + 2 * BYTES_AN_ITEM + 8

_LOG_ROOM = 1 << 16


class PairEngine(CompiledEngine):
    """Exact runs, with a record for each person."""

    def __init__(self, system: PairSystem, request: Request) -> None:
        if request.controls:
            raise refuse("control_variates", True, "a model of pairs has none.", "Leave them out, and use more runs.")
        super().__init__(system)
        if not fits(system.population):
            raise ScenarioError(
                f"initial: {system.population:,.0f} people will not fit in memory, at {BYTES_PER_PERSON} bytes each, "
                "and a model of pairs has only the exact simulator. Use a smaller population with scaled(), or solve."
            )
        self._system, self._request, self._tables = system, request, Tables()
        self._forms = model_fields(system, self._tables, Memory())["forms"]
        if self._events > _MOST_EVENTS:
            raise ScenarioError(
                f"pairs: a run would take about {self._events:.1g} events, and the most is {_MOST_EVENTS:g}. "
                "Check the units of the rates, use fewer people or a shorter run, or use solve."
            )

    @property
    def cost(self) -> float:
        return _SECONDS_AN_EVENT * self._events + 2e-7 * len(self._system.times)

    @property
    def memory(self) -> float:
        return float(BYTES_PER_PERSON * capacity_for(self._system.population))

    def _new_driver(self) -> Workspace:
        return Workspace(self._system, self._request, self._tables)

    def events(self, seed: int, run: int) -> dict[str, Array]:
        """Return one run's events in order, as columns.

        People are numbered from 0: first the susceptible single men and women, then the infected, then the
        pairs. `partner` is the other of a pair, the source of an infection, or a newborn's mother, and else −1.
        """
        log = self._new_driver().log(seed, run)
        return {
            "time": log["time"].copy(),
            "event": np.array(EVENTS, object)[log["event"]],
            "person": log["person"].copy(),
            "sex": np.array(SEXES, object)[log["female"].astype(int)],
            "partner": log["partner"].copy(),
        }

    @property
    def _events(self) -> float:
        """Roughly, in a run that keeps its size. Pairs form no faster than they end."""
        system, horizon = self._system, self._system.horizon
        arrivals = horizon * sum(system.recruits)
        people = system.population + arrivals / (1 + horizon * float(system.dies[0].hazard(horizon)))
        endings = 2 / max(float(system.splits.quantile(0.5)), 1e-100)
        pairings = min(self._forms, endings) if system.forms_by.flat else self._forms
        return arrivals + people * (3 + horizon * pairings)


def capacity_for(people: float) -> int:
    return 1 << int(1.05 * people + 8).bit_length()


def fits(people: float) -> bool:
    return 2 * people < MOST_ITEMS / 2 and has_room(people * BYTES_PER_PERSON)


class Workspace(Driver):
    """One thread's memory for runs of a model of pairs."""

    work_per_call = 500_000

    def __init__(self, system: PairSystem, request: Request, tables: Tables) -> None:
        memory = self.memory = Memory()
        fields = model_fields(system, tables, memory) | record_fields(system, request, memory)
        self._sexes, self._queue, self._horizon = fields["sexes"], memory.new(QUEUE), system.horizon
        scratch = {"tallies": np.zeros(TALLIES, np.int64), "generator": new_generator(), "queue": self._queue}
        self.root, self.shape = memory.new(SIMULATION, **fields, **scratch), (len(system.times), 1, len(system.columns))
        self._people, self._log = np.zeros(0, PERSON.dtype), np.zeros(0, LOG_ENTRY.dtype)
        self._rings = [np.zeros(0, np.int32)] * 2
        self._grow(capacity_for(system.population))

    def log(self, seed: int, run: int) -> Array:
        """Return the events of one run, as LOG_ENTRY records."""
        self._grow_log(_LOG_ROOM)
        self.run(seed, run, 1)
        return self._log[: self.root["log_size"][0]]

    def _begin(self, first: int, count: int, controls: Array) -> None:
        self.memory.fill(self.root, run=first, last_run=first + count - 1, started=-1, rows_written=0)

    def _call(self) -> tuple[int, int]:
        return advance(address(self.root), self.work_per_call), self.work_per_call

    def _make_room(self) -> None:
        root = self.root[0]
        if root["held"] + 2 <= root["capacity"]:
            self._grow_log(2 * len(self._log))
        elif fits(2 * len(self._people)):
            self._grow(2 * len(self._people))
        else:
            raise ScenarioError(
                f"The population has grown to {root['population']:,} by t = {root['now']:.6g}, and more will not "
                "fit in memory. Start with fewer people, end the run sooner, or use solve."
            )

    def _grow_log(self, size: int) -> None:
        if not fits(len(self._log)):
            raise ScenarioError("This run has too many events to list. Use fewer people or a shorter run.")
        self._log = enlarged(self._log, size)
        self.memory.fill(self.root, log=self._log, log_room=size)

    def _grow(self, capacity: int) -> None:
        """Make room for `capacity` people. The singles keep their order, so room never changes a run."""
        people = self._people = enlarged(self._people, capacity)
        for sex, ring in enumerate(self._rings):
            self._rings[sex] = np.zeros(capacity, np.int32)
            self._rings[sex][: len(ring)] = np.roll(ring, -self._sexes["front"][sex])
            self.memory.fill(self._sexes[sex:], ring=self._rings[sex], front=0)
        self.memory.fill(self.root, people=people, capacity=capacity)
        fit_queue(self.memory, self._queue, people.view(f"V{PERSON.dtype.itemsize // 2}"), self._horizon)
