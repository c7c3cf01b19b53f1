"""`analyze` against the argument principle, and against long runs of the mean field."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

import sakino
from support.analysed import analysed, fitted_root, started
from support.characteristic import is_rightmost, pease
from support.scenarios import EXPONENTIAL, FIXED, GAMMA, sir, steps

from ._check import Check

_PEASE_CASES = 60
# An example, its parameters, the state that is watched, and a time by which it should have settled.
_SETTLING = [
    ("sir-births", {}, "I", 150),
    ("hiv-stages", {}, "I", 200),
    ("host-age-sis", {}, "I", 50),
    ("host-age-sir", {}, "I", 140),
    ("variable-susceptibility", {}, "I", 30),
    ("pease", {}, "I", 50),
    ("pease-births", {}, "I", 500),
    ("pease-vaccination", {}, "I", 40),
    ("gurtin-maccamy", {}, "people", 3000),
    ("allee", {}, "animals", 150),
]
# An example, its parameters, an unstable equilibrium, the state that is watched, and when one mode leads.
_LEAVING = [
    ("pease", {"d": 10}, 1, "I", (70, 90)),
    ("pease", {"d": 20}, 1, "I", (100, 120)),
    ("allee", {}, 1, "animals", (12, 18)),
    ("hiv-stages", {}, 0, "I", (15, 20)),
]
# The duration, the people, the initial cases, and the forcing's steps.
_LOCKDOWNS = [
    (EXPONENTIAL, 10_000, 10, [0, 11.5], [1, 0.38]),
    (EXPONENTIAL, 10_000, 10, [0, 11.5], [1, 0.2]),
    (EXPONENTIAL, 10_000, 10, [0, 12], [1, 0.2]),
    (EXPONENTIAL, 2000, 3, [0, 10, 60], [1, 0.1, 1]),
    (GAMMA, 10_000, 10, [0, 8], [1, 0.2]),
    (FIXED, 1000, 1, [0, 8], [1, 0.2]),
]


def checks() -> Iterator[Check]:
    yield _rightmost_roots()
    yield from (_settles(*case) for case in _SETTLING)
    yield from (_leaves(*case) for case in _LEAVING)
    yield from (_stays_minor(*case) for case in _LOCKDOWNS)


def _stays_minor(duration: dict[str, object], people: int, cases: int, at: list[float], values: list[float]) -> Check:
    scenario, runs = sir(duration, s=people - cases, i=cases, times=[0, 600], forcing=steps(at, values)), 10_000
    chance = sakino.analyze(scenario).extinction_probability
    share = (sakino.simulate(scenario, runs=runs, seed=1).outcomes["S->I"] < people ** (2 / 3)).mean()
    error = np.sqrt(share * (1 - share) / runs)
    what = f"{cases} cases in {people:,}, a {duration['law']} duration and forcing {values} from {at} stay minor"
    return Check(what, f"{chance:.4f} for {share:.4f} ± {error:.4f}", abs(chance - share) < 4 * error)


def _rightmost_roots() -> Check:
    rng, wrong = np.random.default_rng(1), []
    for r0, d in zip(
        1 + 10 ** rng.uniform(-1.5, 1.2, _PEASE_CASES), 10 ** rng.uniform(-1, 3.5, _PEASE_CASES), strict=True
    ):
        endemic = analysed("pease", g=r0, v=1, d=d).equilibria[-1]
        found = len(endemic.roots) and is_rightmost(endemic.roots[0], *pease(r0, 1, d), d)
        if not (found and endemic.stable == (endemic.roots[0].real < 0)):
            wrong.append(f"R0 = {r0:.4g}, d = {d:.4g}")
    figure = f"{_PEASE_CASES - len(wrong)} of {_PEASE_CASES} {'; '.join(wrong)}"
    return Check(
        "Pease's first root is the rightmost, for immunity of up to 3,000 infectious periods", figure, not wrong
    )


def _settles(name: str, parameters: dict[str, float], state: str, time: float) -> Check:
    found = analysed(name, **parameters)
    equilibrium = found.equilibria[-1]
    count = sakino.solve(found.scenario.replace(times=[time]), "pde", tolerance=1e-6).counts[state].item()
    gap = abs(count / equilibrium.counts[state] - 1)
    passed = bool(equilibrium.stable) and gap < 1e-5
    return Check(f"{name} settles on its stable equilibrium", f"{state}({time:g}) within {gap:.1e}, of 1e-5", passed)


def _leaves(name: str, parameters: dict[str, float], place: int, state: str, window: tuple[float, float]) -> Check:
    found, times = analysed(name, **parameters), np.linspace(*window, 13)
    equilibrium = found.equilibria[place]
    runs = [started(found.scenario, place, share, times, scale=1e8) for share in (1e-5, -1e-5)]
    if not equilibrium.counts[state]:
        runs = [found.scenario.replace(times=times).scaled(1e6, seeds="fixed")]
    paths = [sakino.solve(run, "pde", tolerance=1e-9).counts[state].to_numpy() for run in runs]
    rate, root = fitted_root(times, paths[0] - sum(paths[1:])), equilibrium.roots[0]
    passed = equilibrium.stable is False and abs(rate - root) < 2e-3 * abs(root)
    return Check(
        f"{name} {parameters or ''} leaves equilibrium {place}", f"at {rate:.5f}, for the root {root:.5f}", passed
    )
