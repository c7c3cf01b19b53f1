"""The solvers' error and cost: the cohort scheme at fixed steps, and each solver at several tolerances."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import cast

import numpy as np
import pandas as pd

from ...deterministic.mean_field.result import MeanField
from ...methods.mean_field import mean_field
from ...methods.table import require
from ...model.errors import SakinoWarning, ScenarioError
from ...model.features import features
from ...model.system import FlowSystem, System
from ...numerics.arrays import Floats

REFERENCE_TOLERANCE = 1e-8
_TOLERANCES = (1e-2, 1e-4, 1e-6)
_HALVINGS, _WORK = 4, 2e9
_LEAST_SCALE = 1e-3


def worst_error(counts: Floats, truth: Floats) -> float:
    """Return the largest error as a share of its column's peak. A column that stays all but empty has a floor."""
    counts, truth = counts.sum(axis=1), truth.sum(axis=1)
    peaks = truth.max(axis=0)
    return float((np.abs(counts - truth) / np.maximum(peaks, _LEAST_SCALE * np.median(peaks) + 1e-290)).max())


def solver_table(system: System, reference: MeanField) -> pd.DataFrame:
    steps = () if "pairs" in features(system) else _at_steps(cast(FlowSystem, system), reference)
    columns = ["solver", "step", "tolerance", "error", "seconds"]
    return pd.DataFrame([*steps, *_at_tolerances(system, reference)], columns=columns)


def _at_steps(system: FlowSystem, reference: MeanField) -> Iterator[tuple[object, ...]]:
    """Yield a row for each step of the PDE solver, without the extrapolation that `solve` adds."""
    from ...deterministic.mean_field.network import Network
    from ...deterministic.mean_field.pde.solver import PdeSolver
    from ...numerics.refinement import TooCostly

    require("pde", system)
    solver = PdeSolver(Network(system, ()), REFERENCE_TOLERANCE)
    with suppress(TooCostly, ScenarioError):
        solver.level(0, _WORK)  # so that loading its code is not timed
        for halvings in range(_HALVINGS):
            started = time.thread_time()
            if (level := solver.level(halvings, _WORK)) is not None:
                seconds, counts = time.thread_time() - started, solver.layout.counts(level.values)
                yield "pde", solver.step / 2**halvings, math.nan, worst_error(counts, reference.counts), seconds


def _at_tolerances(system: System, reference: MeanField) -> list[tuple[object, ...]]:
    """Return a row for each solver and tolerance, until it refuses the model or falls short."""
    rows: list[tuple[object, ...]] = []
    for solver in ("pde", "renewal"):
        with suppress(ScenarioError, SakinoWarning), warnings.catch_warnings():
            warnings.simplefilter("error", SakinoWarning)
            mean_field(system, solver, _TOLERANCES[0])
            for tolerance in _TOLERANCES:
                started = time.thread_time()
                error = worst_error(mean_field(system, solver, tolerance).counts, reference.counts)
                rows.append((solver, math.nan, tolerance, error, time.thread_time() - started))
    return rows
