"""The mean-field solvers against scipy on the equivalent staged ODE, and how their cost grows."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from unittest.mock import patch

import numpy as np
from scipy.integrate import solve_ivp

import sakino
from sakino.model.load import example_paths

from ._harness import Row, best_times, require_same_work

METHODS = ("auto", "pde", "renewal")
_CHECKS = (
    *("deterministic.mean_field.pde.residual.measure", "numerics.refinement.lasting_residual"),
    *(f"deterministic.pairs.solve.{name}" for name in ("_residuals", "_imbalance", "lasting_residual")),
)
_STAGES, _INFECTIVITY, _MEAN = 4, 0.5, 5.0


def rows() -> Iterator[Row]:
    yield from _against_the_staged_ode()
    for method in METHODS[1:]:
        yield _tenfold(f"solve ({method}), 5-day infection over 100 years against 10", method, _endemic, 15)
        yield _tenfold(f"solve ({method}), 100,000 output times against 10,000", method, _dense_output, 10)
    yield from _many_groups()
    yield _cost_of_the_check()


def staged_ode(times: np.ndarray, method: str, rtol: float) -> np.ndarray:
    """The number infected in the reference scenario, whose gamma period is four exponential stages."""
    rate = _STAGES / _MEAN

    def slope(_: float, y: np.ndarray) -> list[float]:
        s, a, b, c, d = y
        infections = _INFECTIVITY * s * (a + b + c + d) / 10_000
        return [-infections, infections - rate * a, rate * (a - b), rate * (b - c), rate * (c - d)]

    start = [9900.0, 100.0, 0.0, 0.0, 0.0]
    return solve_ivp(slope, (0, times[-1]), start, method, times, rtol=rtol, atol=100 * rtol).y[1:].sum(axis=0)


def _against_the_staged_ode() -> Iterator[Row]:
    scenario = sakino.load("gamma-sir")
    truth = staged_ode(scenario.times, "DOP853", 1e-13)

    def error(infected: np.ndarray) -> float:
        return float(np.abs(infected - truth).max() / truth.max())

    def peers(allowed: float) -> dict[str, partial[np.ndarray]]:
        """Each of scipy's methods, at the loosest setting that is as accurate."""
        settings = {
            name: [partial(staged_ode, scenario.times, name, r) for r in 10 ** -np.arange(4, 13, 0.5)]
            for name in ("RK45", "DOP853", "LSODA")
        }
        return {
            name: next((run for run in runs if error(run()) <= allowed), runs[-1]) for name, runs in settings.items()
        }

    loose = min(best_times(*peers(1e-6).values()))
    for method in METHODS:
        ours = partial(sakino.solve, scenario, method)
        infected = ours().counts["I"].to_numpy()
        require_same_work("the peak", infected.max(), truth.max(), 1e-6)
        equal = peers(error(infected))
        seconds, *others = best_times(ours, *equal.values(), repeats=15)
        peer, name = min(zip(others, equal, strict=True))
        yield Row(
            f"solve ({method}) to 1e-6, gamma period",
            f"{1e3 * seconds:.1f} ms",
            f"solve_ivp ({name}) {1e3 * peer:.1f} ms",
            f"{seconds / peer:.1f}× the time",
            "at most 5×",
            seconds <= 5 * peer,
            f"both at an error of {error(infected):.0e}; {seconds / loose:.1f}× solve_ivp's time for an error of 1e-6",
        )


def _cost_of_the_check() -> Row:
    """Against the same solves with the residuals neither measured nor judged."""
    scenarios = [sakino.load(name) for name in example_paths()]

    def checked() -> None:
        for scenario in scenarios:
            sakino.solve(scenario)

    def unchecked() -> None:
        with ExitStack() as stack:
            for name in _CHECKS:
                stack.enter_context(patch(f"sakino.{name}", lambda *_: 0.0))
            checked()

    ours, bare = best_times(checked, unchecked, repeats=3)
    work, ratio = f"solve on the {len(scenarios)} examples, with its check", ours / bare
    return Row(work, f"{ours:.2f} s", f"unchecked {bare:.2f} s", f"{ratio:.2f}×", "at most 1.3×", ratio <= 1.3)


def _endemic(scale: int) -> sakino.Scenario:
    """In days, with seasons so that it never settles."""
    flows = [
        sakino.Infection("S", "I", by={"I": 1.0}, mixing="frequency", forcing="1 + 0.05 * cos(2 * pi * t / 365)"),
        sakino.Transition("I", "R", after={"law": "gamma", "mean": 5, "sd": 2.5}),
        sakino.Transition("R", "S", after={"law": "weibull", "shape": 2, "scale": 200}),
        sakino.Transition(["S", "I", "R"], hazard=1 / 25_000),
        sakino.Birth("S", rate=4),
    ]
    immune = {"count": 78_000, "ages": {"law": "uniform", "low": 0, "high": 200}}
    initial = {"S": 20_000, "I": 2_000, "R": immune}
    return sakino.Scenario(sakino.Model(flows), initial, np.linspace(0, 3650 * scale, 366), period=365)


def _dense_output(scale: int) -> sakino.Scenario:
    return sakino.load("gamma-sir").replace(times=np.linspace(0, 100, 10_000 * scale + 1))


def _tenfold(work: str, method: str, make: Callable[[int], sakino.Scenario], limit: int) -> Row:
    small, large = best_times(*(partial(sakino.solve, make(scale), method) for scale in (1, 10)), repeats=2)
    ratio = large / small
    return Row(
        work, f"{large:.3g} s", f"a tenth of it {small:.3g} s", f"{ratio:.1f}×", f"at most {limit}×", ratio <= limit
    )


def many_groups(groups: int = 85) -> sakino.Scenario:
    ages = np.arange(groups)
    contacts = 1.2 * np.exp(-np.abs(ages[:, None] - ages) / 2.5) + 0.1 * np.exp(-ages[:, None] / 60)
    people = np.round(6e7 * (1.3 - ages / groups) / (1.3 - ages / groups).sum())
    flows = [
        sakino.Infection("S", "E", by={"I": 0.04}, mixing="frequency", contacts={"matrix": contacts.tolist()}),
        sakino.Transition("E", "I", after={"law": "lognormal", "mean": 3, "sd": 1.5}),
        sakino.Transition("I", "R", after={"law": "weibull", "mean": 5, "sd": 2.5}),
    ]
    initial = {"S": (people - 10).tolist(), "E": [10] * groups, "I": 0, "R": 0}
    return sakino.Scenario(sakino.Model(flows), initial, np.arange(301.0), groups=[f"age {age}" for age in ages])


def _many_groups() -> Iterator[Row]:
    scenario, cases = many_groups(), []
    for method in METHODS:
        (seconds,) = best_times(lambda method=method: cases.append(sakino.solve(scenario, method, 1e-4)), repeats=2)
        require_same_work("the final size", cases[-1].counts["R"].iloc[-1], cases[0].counts["R"].iloc[-1], 2e-4)
        work = f"solve ({method}) to 1e-4, 85-group SEIR of 6e7"
        yield Row(work, f"{seconds:.2f} s", "2 s", f"{seconds / 2:.2f}", "under 2 s", seconds < 2)
