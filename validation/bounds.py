"""No kernel reads or writes outside its arrays, and without numba's compiler the simulators refuse clearly.

Both are settled when numba is imported, so each part runs in a process of its own: `python -m validation.bounds PART`.
"""

from __future__ import annotations

import os
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

import sakino
from sakino.numerics.compiling import kernel
from sakino.stochastic.runtime.structs import FLOAT, FLOATS, Memory, Struct, address
from support import demanding
from support.scenarios import sir

from ._check import Check

Trials = Iterator[tuple[str, Callable[[], object], str]]
"""What is tried, how, and the start of the error that it must raise, or "" for none."""

_CHECKED = {"SAKINO_CHECK_BOUNDS": "1", "NUMBA_OPT": "0"}  # Optimising would take longer than these runs do.
_PLAIN = {"NUMBA_DISABLE_JIT": "1"}
_STEP = 0.25
_ITEM = Struct("BoundsItem", number=FLOAT, numbers=FLOATS)
_item_at = _ITEM.caster()


def checks() -> Iterator[Check]:
    with ThreadPoolExecutor(2) as pool:
        for found in pool.map(_in_child, _PARTS):
            yield from found


def _in_child(part: str) -> list[Check]:
    variables = os.environ | _PARTS[part][1] | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    done = subprocess.run([sys.executable, "-m", __name__, part], env=variables, capture_output=True, text=True)
    rows = [line.split("\t") for line in done.stdout.splitlines()]
    found = [Check(what, outcome, passed == "True") for what, outcome, passed in rows]
    return found if found and not done.returncode else [*found, Check(part, done.stderr[-400:], False)]


@kernel
def _copy(place: int, item: int, read: int, written: int) -> None:
    items = _item_at(place)
    items.numbers[written] = items[item].number + items.numbers[read]


def _overruns() -> Trials:
    memory = Memory()
    items = memory.new(_ITEM, 3, numbers=np.zeros(8)[2:6])
    for what, indices, error in (
        ("a kernel that keeps within its arrays", (2, 3, 0), ""),
        ("a read past an array of structs", (3, 0, 0), "IndexError"),
        ("a read before a pointer field's array", (0, -1, 0), "IndexError"),
        ("a write past a pointer field's array", (0, 0, 4), "IndexError"),
    ):
        yield what, lambda indices=indices, memory=memory: _copy(address(items), *indices), error


def _simulate_all(method: str, **options: object) -> None:
    for make in demanding.DEMANDING:
        scenario = make()
        ages = {state: [0, 1, 3, np.inf] for state in scenario.states}
        ensemble = sakino.simulate(scenario, runs=2, seed=1, n_jobs=1, method=method, ages=ages, **options)
        if method == "exact":
            ensemble.events(0)


def _contrast_all() -> None:
    for make in demanding.DEMANDING:
        sakino.study.contrast(make(), make().scaled(2), runs=2, seed=1, n_jobs=1, method="exact")


def _simulate_pairs() -> None:
    for name in ("two-sex", "hiv-pairs"):
        scenario = sakino.load(name)
        ages = {scenario.states[0]: [0, 20, np.inf]}
        sakino.simulate(scenario, runs=2, seed=1, n_jobs=1, ages=ages).events(0)


def _exact() -> Trials:
    yield from _overruns()
    yield "exact", partial(_simulate_all, "exact"), ""
    yield "exact with control variates", partial(_simulate_all, "exact", control_variates=True), ""
    yield "a contrast", _contrast_all, ""
    yield "pairs", _simulate_pairs, ""


def _leaps() -> Trials:
    yield "leap", partial(_simulate_all, "leap", step=_STEP, control_variates=True), ""
    yield "hybrid", partial(_simulate_all, "hybrid", step=_STEP), ""


def _solvers() -> Trials:
    for method, makers in {"pde": ("atoms", "host_age", "two_groups"), "renewal": ("humped", "two_groups")}.items():
        for name in makers:
            yield f"{method} on {name}", partial(sakino.solve, getattr(demanding, name)(), method=method), ""
    yield "linear-noise", partial(sakino.predict, demanding.humped(), method="linear-noise"), ""


def _uncompiled() -> Trials:
    small, refusal = sir(s=20, i=2, times=[0, 1, 2]), "ScenarioError: NUMBA_DISABLE_JIT"
    yield "simulate, uncompiled", partial(sakino.simulate, small, runs=2), refusal
    yield "compare, uncompiled", partial(sakino.compare, small, runs=2), refusal
    yield "contrast, uncompiled", partial(sakino.study.contrast, small, small.scaled(2), runs=2), refusal
    yield "solve, uncompiled", partial(sakino.solve, small), ""
    yield "predict, uncompiled", partial(sakino.predict, small), ""


_PARTS = {
    "leaps": (_leaps, _CHECKED),
    "exact": (_exact, _CHECKED),
    "solvers": (_solvers, _CHECKED),
    "uncompiled": (_uncompiled, _PLAIN),
}


def _try(part: str) -> None:
    """Print a line for each trial: what it was, how it ended, and whether it should have."""
    warnings.simplefilter("ignore", sakino.SakinoWarning)
    for what, call, expected in _PARTS[part][0]():
        try:
            call()
            raised = ""
        except Exception as error:
            raised = " ".join(f"{type(error).__name__}: {error}".split())
        print(what, raised or "no error", raised.startswith(expected) if expected else not raised, sep="\t", flush=True)


if __name__ == "__main__":
    _try(sys.argv[1])
