"""The simulator of pairs as an ensemble sees it."""

from __future__ import annotations

import threading

import numpy as np

from ...model.errors import ScenarioError, refuse
from ...model.pairs import SEXES, PairSystem
from ...numerics.arrays import Array, Ints
from ...numerics.cache import source_digest
from ..runtime.engine import Batch, Request
from .blueprint import model_fields, record_fields
from .layout import EVENTS
from .world import BYTES_A_HEAD, World, capacity_for, fits

_SECONDS_AN_EVENT = 6e-8
_MOST_EVENTS = 1e12


class PairEngine:
    """Exact runs, with a record for each person. See `stochastic._engine.Engine`."""

    step = None

    def __init__(self, system: PairSystem, request: Request) -> None:
        if request.controls:
            raise refuse("control_variates", True, "a model of pairs has none.", "Leave them out, and use more runs.")
        system.require_whole_counts()
        if not fits(system.population):
            raise ScenarioError(
                f"initial: {system.population:,.0f} people will not fit in memory, at {BYTES_A_HEAD} bytes each, and "
                "a model of pairs has only the exact simulator. Use a smaller population with scaled(), or solve."
            )
        self._system = system
        self._fields = model_fields(system) | record_fields(system, request)
        if self._events > _MOST_EVENTS:
            raise ScenarioError(
                f"pairs: a run would take about {self._events:.1g} events, and the most is {_MOST_EVENTS:g}. "
                "Check the units of the rates, use fewer people or a shorter run, or use solve."
            )

    @property
    def fingerprint(self) -> str:
        return f"pairs-{source_digest(__name__)}"

    @property
    def cost(self) -> float:
        return _SECONDS_AN_EVENT * self._events + 2e-7 * len(self._system.times)

    @property
    def memory(self) -> float:
        return float(BYTES_A_HEAD * capacity_for(self._system.population))

    def run(self, seed: int, first: int, count: int, stop: threading.Event | None = None) -> Batch:
        counts, ages = self._blank(count)
        World(self._fields, self._system.population).run(seed, first, counts, ages, stop)
        return Batch(counts, ages, np.zeros((count, 0)))

    def events(self, seed: int, run: int) -> dict[str, Array]:
        """One run's events in order, as columns.

        People are numbered from 0: first the susceptible single men and women, then the infected, then the
        pairs. `partner` is the other of a pair, the source of an infection, or a newborn's mother, and else −1.
        """
        log = World(self._fields, self._system.population).log(seed, run, *self._blank(1))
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
        heads = system.population + arrivals / (1 + horizon * float(system.dies[0].hazard(horizon)))
        endings = 2 / max(float(system.splits.quantile(0.5)), 1e-100)
        pairings = min(self._fields["forms"], endings) if system.forms_by.flat else self._fields["forms"]
        return arrivals + heads * (3 + horizon * pairings)

    def _blank(self, runs: int) -> tuple[Ints, Ints]:
        times, columns = len(self._system.times), len(self._system.columns)
        return np.zeros((runs, times, 1, columns), np.int64), np.zeros((runs, times, self._fields["bins"]), np.int64)
