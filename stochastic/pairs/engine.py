"""The simulator of pairs as an ensemble sees it, its driver, and the model turned into the structs of `layout`."""

from __future__ import annotations

import math

import numpy as np

from ...model.curves import Curve
from ...model.errors import ScenarioError, refuse
from ...model.laws import Law
from ...model.pairs import INFECTIONS, MARRIAGES, PAIRS, SEXES, SINGLES, TALLIES, AgeWeight, PairSystem
from ...numerics.arrays import Array, floats
from ...numerics.piecewise import through_points
from ..runtime.driver import CompiledEngine, Driver
from ..runtime.engine import Request
from ..runtime.fitting import Tables
from ..runtime.free_memory import has_room
from ..runtime.queue import BYTES_AN_ITEM, MOST_ITEMS, QUEUE, fit_queue
from ..runtime.random import new_generator
from ..runtime.structs import Fields, Memory, address, enlarged
from ..runtime.tables import new_bins, new_table
from .layout import CLOCKS, DURATION, EVENTS, LOG_ENTRY, PERSON, SEX, SIMULATION
from .loop import advance

_SECONDS_AN_EVENT = 6e-8
_MOST_EVENTS = 1e12
BYTES_PER_PERSON = PERSON.dtype.itemsize + 2 * BYTES_AN_ITEM + 8
_LOG_ROOM = 1 << 16
_RAREST = 50.0
"""No exponential draw is this large."""


class PairEngine(CompiledEngine):
    """Exact runs, with a record for each person."""

    def __init__(self, system: PairSystem, request: Request) -> None:
        super().__init__(system)
        if request.controls:
            raise refuse("control_variates", True, "a model of pairs has none.", "Leave them out, and use more runs.")
        if not fits(system.population):
            raise ScenarioError(
                f"initial: {system.population:,.0f} people will not fit in memory, at {BYTES_PER_PERSON} bytes each, "
                "and a model of pairs has only the exact simulator. Use a smaller population with scaled(), or solve."
            )
        self._system, self._request, self._tables = system, request, Tables()
        events = _expected_events(system, _model_fields(system, self._tables, Memory())["forms"])
        if events > _MOST_EVENTS:
            raise ScenarioError(
                f"pairs: a run would take about {events:.1g} events, and the most is {_MOST_EVENTS:g}. "
                "Check the units of the rates, use fewer people or a shorter run, or use solve."
            )
        self.cost = _SECONDS_AN_EVENT * events + 2e-7 * len(system.times)
        self.memory = float(BYTES_PER_PERSON * capacity_for(system.population))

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


def _expected_events(system: PairSystem, forms: float) -> float:
    """Return roughly how many events a run has if it keeps its size. Pairs form no faster than they end."""
    horizon = system.horizon
    arrivals = horizon * sum(system.recruits)
    people = system.population + arrivals / (1 + horizon * float(system.dies[0].hazard(horizon)))
    endings = 2 / max(float(system.splits.quantile(0.5)), 1e-100)
    pairings = min(forms, endings) if system.forms_by.flat else forms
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
        fields = _model_fields(system, tables, memory) | _record_fields(system, request, memory)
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

    def _call(self) -> tuple[int, float, int]:
        status = advance(address(self.root), self.work_per_call)
        return status, float(self.root["now"][0]), self.work_per_call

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


def _model_fields(system: PairSystem, tables: Tables, memory: Memory) -> Fields:
    """Return the fields of a SIMULATION that describe the model."""
    ages = _age_reach(system)
    durations = system.horizon + _oldest(system.couples.durations)
    by_ages = {"forms_by": system.forms_by, "splits_by": system.splits_by, "births_by": system.births_by}
    weights = {name: [_weight(tables, memory, weight, ages)] for name, weight in by_ages.items()}
    cohorts = _cohorts(system, tables)
    return weights | {
        "sexes": memory.array(SEX, [_sex(system, tables, sex, max(ages)) for sex in (0, 1)]),
        "marriage": MARRIAGES.index(system.marriage),
        "forms": system.forms * weights["forms_by"][0]["bound"],
        "splits": [_rate(tables, system.splits, durations)],
        "births": [_rate(tables, system.births, durations)],
        "boys": system.boys,
        "acts": system.acts,
        "cohorts": cohorts,
        "starters": sum(cohort["count"] for cohort in cohorts),
    }


def _record_fields(system: PairSystem, request: Request, memory: Memory) -> Fields:
    """Return the fields of a SIMULATION that say what to record."""
    histograms, n_bins = [], 0
    for state, edges in request.ages:
        clock, bins = CLOCKS.index(system.clock(state)), new_bins(memory, floats(edges), n_bins)
        histograms.append({"clock": clock, "members": _members(system, state, clock), "bins": bins})
        n_bins += len(edges) - 1
    return {
        "times": np.append(system.times, np.inf),
        "horizon": system.horizon,
        "columns": len(system.columns),
        "sums": np.ascontiguousarray(system.sums.T, np.int64),
        "histograms": histograms,
        "n_bins": n_bins,
    }


def _oldest(law: Law) -> float:
    return min(float(law.age_at(_RAREST)), 1e100)


def _age_reach(system: PairSystem) -> tuple[float, float]:
    """Return the ages that no man and no woman can pass within the run."""

    def reach(sex: int) -> float:
        first = max(_oldest(system.singles[sex].ages), _oldest(system.couples.ages[sex]))
        last, dies = first + system.horizon, system.dies[sex]
        spent = float(dies.cumulative_hazard(first)) + _RAREST
        return last if dies.cumulative_hazard(last) < spent else max(float(dies.age_at(spent)), first)

    return reach(0), reach(1)


def _sex(system: PairSystem, tables: Tables, sex: int, ages: float) -> Fields:
    initial = system.singles[2 + sex].infection_ages
    infection_ages = system.horizon + (_oldest(initial) if initial else 0.0)
    return {
        "retires": system.retires[sex],
        "recruits": system.recruits[sex],
        "dies": [_rate(tables, system.dies[sex], ages)],
        "aids": [_rate(tables, system.aids[sex], infection_ages)],
        "chance": tables.table(system.transmission[sex], infection_ages),
        "transmits": [_rate(tables, system.transmission[sex], infection_ages)],
    }


def _rate(tables: Tables, rate: Law | Curve, reach: float) -> Fields:
    constant = rate.rate if isinstance(rate, Law) else rate.constant
    return {"constant": -1.0, "clock": tables.clock(rate, reach)} if constant is None else {"constant": constant}


def _weight(tables: Tables, memory: Memory, weight: AgeWeight, reaches: tuple[float, float]) -> Fields:
    if weight.flat:
        return {"flat": True, "bound": 1.0}
    matrix = np.ones((1, 1)) if weight.table is None else np.array(weight.table.matrix)
    mean, sd = weight.gap or (0.0, math.inf)
    return {
        "bound": math.prod(map(_highest, weight.ages, reaches)) * float(matrix.max()),
        "male": tables.table(weight.ages[0], reaches[0]),
        "female": tables.table(weight.ages[1], reaches[1]),
        "gap_mean": mean,
        "per_gap_sd": 1 / sd,
        "band": new_table(memory, through_points(weight.bands, np.arange(len(matrix)), "step")),
        "bands": len(matrix),
        "matrix": matrix,
    }


def _highest(curve: Curve, reach: float) -> float:
    table = curve.table(reach)
    return float(np.append(table.bounds[1], table.tail)[table.edges <= reach].max())


def _cohorts(system: PairSystem, tables: Tables) -> list[Fields]:
    def clocks(**laws: Law | None) -> Fields:
        return {name: tables.clock(law, _oldest(law)) for name, law in laws.items() if law}

    couples = system.couples
    singles = [
        {"count": int(one.count), "sex": one.sex, "infected": bool(one.infection_ages)}
        | clocks(ages=one.ages, since=one.infection_ages)
        for one in system.singles
    ]
    ages = clocks(ages=couples.ages[0], partner_ages=couples.ages[1], since=couples.durations)
    return [*singles, {"count": int(couples.count), "sex": 2} | ages]


def _members(system: PairSystem, state: int, clock: int) -> int:
    """Return a histogram's bits: a state's singles and, unless it is a state of singles, the same people in pairs."""
    counted: Array = system.sums[:, state] > 0
    singles, pairs = (int(bits @ 2 ** np.arange(4)) for bits in (counted[SINGLES:PAIRS], counted[PAIRS:INFECTIONS]))
    return pairs << 8 if clock == DURATION else singles | (singles << 4 if pairs else 0)
