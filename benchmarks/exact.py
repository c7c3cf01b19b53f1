"""The exact simulator against rebop, a compiled Gillespie solver, and against itself.

All on one core, on the reference scenario scaled to N, with its 201 output times.
"""

from __future__ import annotations

import itertools
import subprocess
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import sakino

from ._harness import Row, best_times, require_same_work

GAMMA = {"law": "gamma", "mean": 5, "sd": 2.5}
MARKOV = {"law": "exponential", "mean": 5}
WEIBULL = {"law": "weibull", "mean": 5, "sd": 2.5}
HUMP = {"law": "gamma", "mean": 3, "sd": 1.5, "total": 3.3}
TIMES = np.linspace(0, 100, 201)

_MEMORY = """
import sakino
peak = lambda: int(next(line for line in open("/proc/self/status") if "VmHWM" in line).split()[1]) * 1024
scenario = sakino.load("gamma-sir")
sakino.simulate(scenario, runs=1, seed=1, n_jobs=1)
before = peak()
sakino.simulate(scenario.scaled(1000), runs=1, seed=1, n_jobs=1)
print((peak() - before) / 1e7)
"""


def sir(size: float, after: dict[str, Any], by: Any = 0.5) -> sakino.Scenario:
    flows = [sakino.Infection("S", "I", by={"I": by}, mixing="frequency"), sakino.Transition("I", "R", after=after)]
    return sakino.Scenario(sakino.Model(flows), {"S": 9900, "I": 100, "R": 0}, TIMES).scaled(size / 1e4)


def seir(groups: int, after: dict[str, Any]) -> sakino.Scenario:
    """A million people. Every row of the contacts sums to 1, so the epidemic is the same for any number of groups."""
    near = np.exp(-np.abs(np.subtract.outer(np.arange(groups), np.arange(groups))) / 10)
    contacts = {"matrix": (near / near.sum(axis=1, keepdims=True)).tolist()}
    flows = [
        sakino.Infection("S", "E", by={"I": 0.5}, mixing="frequency", contacts=contacts),
        sakino.Transition("E", "I", after=after),
        sakino.Transition("I", "R", after=after),
    ]
    start = {"S": [990_000 // groups] * groups, "E": 0, "I": [10_000 // groups] * groups, "R": 0}
    return sakino.Scenario(sakino.Model(flows), start, 2 * TIMES, groups=[f"age {age}" for age in range(groups)])


class Work:
    """Something to time, which remembers how many it infected in a run."""

    def __init__(self, infections: Callable[[], float], runs: int) -> None:
        self._run, self.runs, self.infections = infections, runs, 0.0

    def __call__(self) -> None:
        self.infections = self._run()

    def nanoseconds(self, seconds: float) -> float:
        """For each infection."""
        return 1e9 * seconds / (self.runs * self.infections)


def ours(scenario: sakino.Scenario, runs: int, **options: Any) -> Work:
    """Through `simulate`, so that setting up and the statistics are included."""

    def infections() -> float:
        mean = sakino.simulate(scenario, runs=runs, seed=1, n_jobs=1, progress=False, **options).mean
        return float(mean["S"].iloc[0] - mean["S"].iloc[-1])

    return Work(infections, runs)


def rebop_chain(size: float, stages: int, runs: int) -> Work:
    import rebop

    solver, names = rebop.Gillespie(), [*(f"I{stage}" for stage in range(stages)), "R"]
    for stage, later in itertools.pairwise(names):
        solver.add_reaction(0.5 / size, ["S", stage], ["I0", stage])
        solver.add_reaction(stages / 5, [stage], [later])
    start = {"S": round(0.99 * size), "I0": round(0.01 * size)}

    def infections() -> float:
        left = [solver.run(start, 100, 200, rng=run, sparse=stages > 1)["S"].values[-1] for run in range(runs)]
        return float(start["S"] - np.mean(left))

    return Work(infections, runs)


def timed(first: Work, second: Work, tolerance: float = 0.01, repeats: int = 5) -> tuple[float, float]:
    """Each one's nanoseconds an infection, given that the two infect the same number."""
    seconds = best_times(first, second, repeats=repeats)
    require_same_work("the number infected", first.infections, second.infections, tolerance)
    return first.nanoseconds(seconds[0]), second.nanoseconds(seconds[1])


def against_rebop(work: str, we: Work, peer: Work, target: float, note: str = "") -> Row:
    our, their = timed(we, peer)
    ratio = their / our
    return Row(
        work,
        f"{our:.0f} ns an infection",
        f"rebop: {their:,.0f} ns",
        f"{ratio:.2f}× as fast",
        f"≥ {target:g}×",
        ratio >= target,
        note,
    )


def against_itself(work: str, figures: tuple[float, float], base: str, target: float) -> Row:
    ratio = figures[0] / figures[1]
    return Row(
        work,
        f"{figures[0]:.0f} ns an infection",
        f"{base}: {figures[1]:.0f} ns",
        f"{ratio:.2f}× the cost",
        f"≤ {target:g}×",
        ratio <= target,
    )


def rows() -> Iterator[Row]:
    chain = "rebop runs a chain of 4 stages, with sparse=True"
    yield against_rebop("Exact, Markov, N = 1e6", ours(sir(1e6, MARKOV), 10), rebop_chain(1e6, 1, 10), 1.3)
    yield against_rebop("Exact, gamma period, N = 1e6", ours(sir(1e6, GAMMA), 8), rebop_chain(1e6, 4, 3), 2, chain)
    humped = timed(ours(sir(1e6, WEIBULL, HUMP), 4), ours(sir(1e6, GAMMA), 8), 0.02)
    yield against_itself("Exact, Weibull period and humped infectivity, N = 1e6", humped, "gamma period", 2)
    for name, law, stages in (("Markov", MARKOV, 1), ("gamma period", GAMMA, 4)):
        work, note = f"Exact, {name}, N = 1e3, 10,000 runs with statistics", "rebop is timed on 400 runs"
        yield against_rebop(work, ours(sir(1e3, law), 10_000), rebop_chain(1e3, stages, 400), 25, note)
    yield from _size_rows()
    for name, law in (("gamma periods", GAMMA), ("Markov", MARKOV)):
        groups = timed(ours(seir(85, law), 8), ours(seir(1, law), 8), repeats=3)
        yield against_itself(f"Exact SEIR, {name}, 85 groups, N = 1e6", groups, "1 group", 4)
    controlled = timed(ours(sir(1e5, GAMMA), 100, control_variates=True), ours(sir(1e5, GAMMA), 100), repeats=3)
    yield against_itself("Exact with control variates, N = 1e5", controlled, "without", 1.5)


def _size_rows() -> Iterator[Row]:
    large, small = ours(sir(1e7, GAMMA), 2), ours(sir(1e5, GAMMA), 100)
    seconds = best_times(large, small, repeats=3)
    require_same_work("the share infected", large.infections / 1e7, small.infections / 1e5, 0.01)
    figures = large.nanoseconds(seconds[0]), small.nanoseconds(seconds[1])
    yield against_itself("Exact, gamma period, N = 1e7", figures, "N = 1e5", 2)
    if sys.platform == "linux":
        a_head = float(subprocess.run([sys.executable, "-c", _MEMORY], capture_output=True, check=True).stdout)
        note = "the rise in peak resident memory of a fresh process"
        yield Row(
            "Exact, gamma period, N = 1e7: memory", f"{a_head:.0f} bytes a person", "", "", "≤ 48", a_head <= 48, note
        )
