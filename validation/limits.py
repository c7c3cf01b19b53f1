"""Each limit is tried under a cap on memory and time, and work grows about as the input does."""

from __future__ import annotations

import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

import sakino
from support.scenarios import sir

from ._check import Check

_GIGABYTES, _SECONDS = 6, 60
_PRELUDE = """
import sakino
from sakino import Birth, Transition, simulate, solve
from support.scenarios import *
def changed(**keys): return sakino.load(sir().to_dict() | keys)
def written(text): open("f", "w").write(text); return "f"
def profile(text): return sir(by={"file": written(text), "first": 0, "between": "step"})
explodes = build([Birth("A", by={"A": 1})], {"A": 10}, [0, 1000])
loops = build([Transition("A", "B", after=FIXED | {"value": 0}), Transition("B", "A", after=FIXED | {"value": 0})],
              {"A": 5, "B": 0}, [0, 1])
try:
    {}
except sakino.ScenarioError as error:
    print(error)
"""
# What is tried, and a word that the refusal must hold.
_PAST = {
    "file size": ('sakino.load(written("#" * 60_000_000))', "limit"),
    "table rows": ('profile("1\\n" * 1_100_000)', "rows"),
    "table cells": ('profile("1," * 6_000_000)', "cells"),
    "states": ("changed(initial={str(n): 1 for n in range(10**5)})", "states"),
    "groups": ("changed(groups={'names': list(range(10**5))})", "most"),
    "flows": ("changed(transition=[{'from': 'I', 'hazard': 1}] * 10**4)", "most"),
    "output times": ("changed(run={'until': 1e12, 'every': 1})", "output times"),
    "formula length": ('sir(by="1+" * 10**6 + "1")', "characters"),
    "formula nesting": ('sir(by="-" * 3000 + "1")', "nested"),
    "a huge power": ('sir(by="9**9**9")', "too large"),
    "a curve too wild to tabulate": ('sir(by="1 + sin(1e9*age)")', "too quickly"),
    "nested tables": ('sakino.load(written("a = " + "[" * 10**5))', "nested"),
    "counts": ("sir(s=10**16)", "at most"),
    "an exact run that cannot fit": ("simulate(sir().scaled(1e7), runs=1)", "hybrid"),
    "paths that cannot fit": ("simulate(sir(), runs=10**10, keep_paths=True)", "GB"),
    "the master equation": ('sakino.predict(sir(), "master")', "too large"),
    **{
        f"{what}, {how}": (call.format(name), word)
        for what, name, word in (("an explosion", "explodes", ""), ("a loop of length zero", "loops", "zero"))
        for how, call in {
            "mean field": "solve({})",
            **{method: f"simulate({{}}, runs=2, method='{method}')" for method in ("exact", "leap", "hybrid")},
        }.items()
    },
}


def checks() -> Iterator[Check]:
    for method in ("exact", "leap", "hybrid"):  # so that no trial pays for compiling
        sakino.simulate(sir(), runs=2, seed=1, method=method)
    sakino.solve(sir())
    for what, (code, word) in _PAST.items():
        yield _refused(what, code, word)
    with tempfile.TemporaryDirectory() as folder:
        for what, work in _growing(Path(folder)).items():
            small, large = (min(_cpu_seconds(work, factor) for _ in range(2)) for factor in (1, 10))
            yield Check(f"ten times the {what}", f"costs {large / small:.1f} times; at most 13", large < 13 * small)


def _refused(what: str, code: str, word: str) -> Check:
    def cap() -> None:
        resource.setrlimit(resource.RLIMIT_DATA, (_GIGABYTES * 2**30,) * 2)
        resource.setrlimit(resource.RLIMIT_CPU, (_SECONDS,) * 2)

    script = f"import sys; sys.path[:] = {[path for path in sys.path if path]!r}\n" + _PRELUDE.replace("{}", code)
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        done = subprocess.run(
            [sys.executable, "-c", script], cwd=folder, preexec_fn=cap, capture_output=True, text=True
        )
    passed = done.returncode == 0 and bool(done.stdout.strip()) and word in done.stdout
    outcome = f"refused in {time.perf_counter() - start:.1f} s" if passed else (done.stdout + done.stderr)[-400:]
    return Check(f"past the limit: {what}", outcome or f"no refusal, status {done.returncode}", passed)


def _growing(folder: Path) -> dict[str, Callable[[int], object]]:
    endemic = sakino.load("sir-births")

    def table(factor: int) -> object:
        (folder / "profile.csv").write_text("".join(f"{k},{0.1 + k % 7 / 100}\n" for k in range(10_000 * factor)))
        return sir(by={"file": folder / "profile.csv", "between": "step"})

    def both(scenario: sakino.Scenario) -> object:
        return sakino.solve(scenario), sakino.simulate(scenario, runs=20, seed=1, n_jobs=1)

    return {
        "runs": lambda factor: sakino.simulate(sir(), runs=300 * factor, seed=1, n_jobs=1),
        "output times": lambda factor: both(sir(times=np.linspace(0, 100, 2000 * factor))),
        "horizon": lambda factor: both(endemic.replace(times=factor * endemic.times)),
        "table rows": table,
    }


def _cpu_seconds(work: Callable[[int], object], factor: int) -> float:
    start = time.process_time()
    work(factor)
    return time.process_time() - start
