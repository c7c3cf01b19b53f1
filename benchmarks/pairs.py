"""An event in a model of pairs: against one of the flow engine's, and as the population grows."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import sakino
from sakino.methods.settle import settled
from sakino.methods.simulate.engines import make_engine
from sakino.stochastic.runtime.engine import Request

from ._harness import Row, best_times, require_same_work

_SIZES = (10**4, 10**6)
_SUBTOTALS = ("infections_male", "infections_female")


def rows() -> Iterator[Row]:
    pairs, flows = _busy_epidemic(), sakino.load("gamma-sir")
    (small, few), (large, many) = (_event_cost(pairs, size, 10**6 // size) for size in _SIZES)
    require_same_work("the events a head", few, many, 0.01)
    for size, ours in zip(_SIZES, (small, large), strict=True):
        theirs, markov = (_event_cost(one, size, 10**7 // size)[0] for one in (flows, sakino.load("markov-sir")))
        note = f"{ours / markov:.1f}× the Markov scenario's, which needs only counts"
        peer = f"reference scenario {theirs:.0f} ns"
        work, ratio = f"Pairs, an event at N = {size:.0e}", ours / theirs
        yield Row(work, f"{ours:.0f} ns", peer, f"{ratio:.2f}×", "under 5×", ratio < 5, note)
    growth = large / small
    work, peer = "Pairs, an event from N = 1e4 to 1e6", f"at 1e4 {small:.0f} ns"
    yield Row(work, f"{large:.0f} ns", peer, f"{growth:.2f}×", "at most 2×", growth <= 2)
    yield from map(_comparison, ("hiv-pairs", "two-sex"))


def _busy_epidemic() -> sakino.Scenario:
    """The HIV example among 10,000 people, of whom a fifth are infected, so that every kind of event is common."""
    start = {"initial": {"susceptible": 4000, "infected": 1000}, "run": {"until": 15, "every": 1}}
    return sakino.load(sakino.load("hiv-pairs").to_dict() | start)


def _event_cost(scenario: sakino.Scenario, size: int, runs: int) -> tuple[float, float]:
    """Nanoseconds an event, with the setting up of runs, and the events a head in a run."""
    system = settled(scenario.scaled(size / settled(scenario).population))
    work = partial(make_engine(system, "exact", Request()).run, 1, 0, runs)
    totals = [k for k, name in enumerate(system.columns) if k >= len(system.states) and name not in _SUBTOTALS]
    events = int(work().counts[:, -1, 0, totals].sum())
    return 1e9 * best_times(work, repeats=2)[0] / events, events / runs / size


def _comparison(name: str) -> Row:
    (seconds,) = best_times(partial(sakino.compare, sakino.load(name), seed=1, progress=False), repeats=1)
    return Row(f"compare {name}", f"{seconds:.1f} s", "", "", "under 30 s", seconds < 30)
