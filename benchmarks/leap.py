"""The leap against GillesPy2's compiled tau leap, against itself at other sizes, and against the hybrid.

All on one core and at the default step, through `simulate`, so that setting up and the statistics are included.
"""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

import sakino

from ._harness import Row, best_times, require_same_work

_STAGES, _PEER_STEP = 4, 0.1


def rows() -> Iterator[Row]:
    yield _against_gillespy()
    yield _against_size()
    yield _hybrid()
    yield _groups()
    yield _control_variates()


def _runs(scenario: sakino.Scenario, runs: int, method: str = "leap") -> Callable[[], sakino.Ensemble]:
    return lambda: sakino.simulate(scenario, runs=runs, seed=1, method=method, n_jobs=1, progress=False)


def _gillespy(scenario: sakino.Scenario, size: int, runs: int) -> Callable[[], np.ndarray]:
    """Mean I over time, with the gamma period as a chain of stages. The solver is built once, before any timing."""
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"  # it looks there for SCons
    import gillespy2

    model, stages = gillespy2.Model(name="sir"), [f"I{stage}" for stage in range(_STAGES)]
    start = dict.fromkeys(["S", *stages, "R"], 0) | {"S": size // 100 * 99, "I0": size // 100}
    model.add_species([gillespy2.Species(name=name, initial_value=heads) for name, heads in start.items()])
    rates = {"contact": 0.5 / size, "onward": _STAGES / 5}
    model.add_parameter([gillespy2.Parameter(name=name, expression=rate) for name, rate in rates.items()])
    infection = f"contact * S * ({' + '.join(stages)})"
    model.add_reaction(gillespy2.Reaction("infection", {"S": 1}, {"I0": 1}, propensity_function=infection))
    for stage, later in zip(stages, [*stages[1:], "R"], strict=True):
        model.add_reaction(gillespy2.Reaction(f"from_{stage}", {stage: 1}, {later: 1}, rate="onward"))
    model.timespan(np.array(scenario.times))
    solver = gillespy2.TauLeapingCSolver(model=model, constant_tau_stepsize=_PEER_STEP)

    def mean_infected() -> np.ndarray:
        paths = solver.run(number_of_trajectories=runs, seed=1)
        return np.mean([sum(path[stage] for stage in stages) for path in paths], axis=0)

    return mean_infected


def _against_gillespy() -> Row:
    scenario, runs, peer_runs = sakino.load("gamma-sir").scaled(1e4), 500, 50
    ours, peer = _runs(scenario, runs), _gillespy(scenario, 10**8, peer_runs)
    field, means = sakino.solve(scenario).counts["I"].to_numpy(), (ours().mean["I"].to_numpy(), peer())
    require_same_work("the peak of I", means[0].max(), means[1].max(), 0.05)
    errors = [np.abs(mean - field).max() / field.max() for mean in means]
    our_time, peer_time = np.array(best_times(ours, peer, repeats=3)) / [runs, peer_runs]
    return Row(
        "Leap, gamma period, N = 1e8",
        f"{our_time * 1e3:.2f} ms a run",
        f"GillesPy2 {peer_time * 1e3:.1f} ms",
        f"{peer_time / our_time:.1f}× as fast",
        "10×",
        bool(peer_time >= 10 * our_time),
        f"Errors in mean I: {errors[0]:.2%} of the peak here, {errors[1]:.1%} there. GillesPy2's TauLeapingCSolver "
        f"runs a chain of {_STAGES} stages at a fixed step of {_PEER_STEP}, set in its constructor. It compiles "
        "without optimisation, and needs its environment's bin on PATH.",
    )


def _against_size() -> Row:
    scenario = sakino.load("gamma-sir")
    small, large = best_times(_runs(scenario.scaled(1e4), 200), _runs(scenario.scaled(1e8), 200), repeats=3)
    ratio = large / small
    return Row(
        "Leap, N = 1e12", f"{large * 5:.2f} ms a run", f"{small * 5:.2f} ms at 1e8", f"{ratio:.2f}×", "≤ 2×", ratio <= 2
    )


def _hybrid() -> Row:
    description = sakino.load("gamma-sir").to_dict() | {"initial": {"S": 10**9 - 1, "I": 1, "R": 0}}
    scenario = sakino.load(description).replace(times=np.linspace(0, 150, 301))
    works = _runs(scenario, 200, "hybrid"), _runs(scenario, 200)
    sizes = [work().outcomes["R"] for work in works]
    require_same_work("a major outbreak's size", *(size[size > 1e6].mean() for size in sizes), 1e-3)
    hybrid, leap = best_times(*works, repeats=3)
    return Row(
        "Hybrid, one case in 1e9",
        f"{hybrid * 5:.2f} ms a run",
        f"the leap {leap * 5:.2f} ms",
        f"{hybrid / leap:.2f}×",
        "≤ 3×",
        hybrid <= 3 * leap,
    )


def _groups() -> Row:
    ages = np.arange(85)
    contacts = 0.05 + np.exp(-((np.subtract.outer(ages, ages) / 4) ** 2))
    mixing = {"mixing": "frequency", "contacts": {"matrix": contacts / contacts.sum(axis=1).mean()}}
    flows = [
        sakino.Infection("S", "E", by={"I": 0.5}, **mixing),
        sakino.Transition("E", "I", after={"law": "gamma", "mean": 3, "sd": 1.5}),
        sakino.Transition("I", "R", after={"law": "weibull", "mean": 5, "sd": 2.5}),
    ]
    start = {"S": [705_870] * 85, "E": 0, "I": [12] * 85, "R": 0}
    scenario = sakino.Scenario(sakino.Model(flows), start, np.arange(366), groups=[f"age {age}" for age in ages])
    work = _runs(scenario, 10)
    field = sakino.solve(scenario, tolerance=1e-3).counts["R"].iloc[-1]
    require_same_work("the final size", work().mean["R"].iloc[-1], field, 0.005)
    seconds = best_times(work, repeats=2)[0] / 10
    return Row(
        "Leap, SEIR in 85 groups, 6e7 people, a year", f"{seconds:.3f} s a run", "", "", "< 0.3 s", seconds < 0.3
    )


def _control_variates() -> Row:
    scenario, options = sakino.load("gamma-sir").scaled(10), {"method": "leap", "runs": 1000, "seed": 1, "n_jobs": 1}
    plain, controlled = best_times(
        lambda: sakino.simulate(scenario, **options),
        lambda: sakino.simulate(scenario, control_variates=True, **options),
    )
    ratio, work = controlled / plain, "Leap with control variates, N = 1e5, 1,000 runs"
    return Row(work, f"{controlled:.2f} ms a run", f"without: {plain:.2f} ms", f"{ratio:.2f}×", "≤ 1.5×", ratio <= 1.5)
