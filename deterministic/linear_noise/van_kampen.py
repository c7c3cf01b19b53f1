"""The right-hand side of the equations for the mean x, its 1/N term b and the covariance Σ.

With F(x) = Σ_j v_j y_j(x) the drift, J its Jacobian and Q(x) = Σ_j Q_j y_j(x) the rate of noise,

    x′ = F(x),      Σ′ = J Σ + Σ Jᵀ + Q(x),      b′ = J b + ½ F″ : Σ.

A term y_j is one variable, times a known function of time (a time factor), times a driver. A driver is
forcing × crowding(P) × Σ contacts × X / P, whose X and P are weighted counts: weighted sums of the variables.

Any quantity u is carried as a row: Cov(u, each variable), then its 1/N term, then its mean.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...numerics.arrays import Floats, Ints
from ...numerics.compiling import kernel, routine

_BIAS, _MEAN = -2, -1
_NO_ONE = 1e-9


class Entries(NamedTuple):
    """A sparse array: each entry's indices, and its value."""

    at: Ints
    values: Floats


class Equations(NamedTuple):
    tables: Ints
    """(tables, 2): the range of each in `cells`."""
    cells: Floats
    """(cells, 8): left edge, width, and the coefficients of a polynomial in the place within the cell."""
    time_factor_tables: Ints
    time_factor_times: Floats
    """(time factors, 3): the time at which the table's argument is 0, and the times outside which the factor is 0."""
    count_weights: Entries
    """(weighted count, variable, time factor): a weight."""
    drivers: Ints
    """(drivers, 5): the forcing's time factor, the crowding's table and weighted count, and a range of `contacts`."""
    contacts: Entries
    """(weighted count X, weighted count P): the contact rate."""
    terms: Ints
    """(terms, 5): variable, time factor, driver, and a range of `drift`."""
    drift: Entries
    """(variable changed,), in the order of the terms."""
    noise: Entries
    """(term, row, column), such that Q is their sum plus its transpose."""


class Scratch(NamedTuple):
    time_factors: Floats
    weighted_counts: Floats
    """(weighted counts, variables + 2)."""
    between: Floats
    """(weighted counts, weighted counts): their covariance."""
    drivers: Floats
    """(drivers, variables + 2)."""
    row: Floats
    terms: Floats


@kernel
def derivative(time: float, middle: float, rows: Floats, equations: Equations, scratch: Scratch, out: Floats) -> None:
    """rows, out: (variables, variables + 2). middle: a time that tells which time factors run. `out` starts at 0."""
    for time_factor in range(len(scratch.time_factors)):
        zero, start, stop = (
            equations.time_factor_times[time_factor, 0],
            equations.time_factor_times[time_factor, 1],
            equations.time_factor_times[time_factor, 2],
        )
        scratch.time_factors[time_factor] = 0.0
        if start <= middle < stop:
            scratch.time_factors[time_factor] = _look_up(
                equations.tables, equations.cells, equations.time_factor_tables[time_factor], time - zero
            )[0]
    _read_weighted_counts(rows, equations.count_weights, scratch.time_factors, scratch.weighted_counts, scratch.between)
    for driver in range(len(equations.drivers)):
        time_factor, table, population = (
            equations.drivers[driver, 0],
            equations.drivers[driver, 1],
            equations.drivers[driver, 2],
        )
        crowding = _look_up(equations.tables, equations.cells, table, scratch.weighted_counts[population, _MEAN])
        _set_driver(driver, scratch.time_factors[time_factor], crowding, equations.drivers, equations.contacts, scratch)
    _add_drift(rows, equations.terms, equations.drift, scratch, out)
    _add_noise(equations.noise, scratch.terms, out)


@routine
def _look_up(tables: Ints, cells: Floats, table: int, x: float) -> tuple[float, float, float]:
    """A curve and its first two derivatives."""
    low, high = tables[table, 0], tables[table, 1]
    while high - low > 1:
        middle = (low + high) // 2
        if cells[middle, 0] <= x:
            low = middle
        else:
            high = middle
    width = cells[low, 1]
    within = (x - cells[low, 0]) / width
    value = slope = bend = 0.0
    for power in range(7, 1, -1):
        bend = bend * within + 2 * slope
        slope = slope * within + value
        value = value * within + cells[low, power]
    return value, slope / width, bend / width / width


@routine
def _read_weighted_counts(
    rows: Floats, count_weights: Entries, time_factors: Floats, weighted_counts: Floats, between: Floats
) -> None:
    for weighted_count in range(len(weighted_counts)):
        for k in range(weighted_counts.shape[1]):
            weighted_counts[weighted_count, k] = 0.0
        for k in range(len(weighted_counts)):
            between[weighted_count, k] = 0.0
    for entry in range(len(count_weights.values)):
        weighted_count, variable = count_weights.at[entry, 0], count_weights.at[entry, 1]
        weight = count_weights.values[entry] * time_factors[count_weights.at[entry, 2]]
        for k in range(weighted_counts.shape[1]):
            weighted_counts[weighted_count, k] += weight * rows[variable, k]
    for entry in range(len(count_weights.values)):
        weighted_count, variable = count_weights.at[entry, 0], count_weights.at[entry, 1]
        weight = count_weights.values[entry] * time_factors[count_weights.at[entry, 2]]
        for k in range(len(weighted_counts)):
            between[weighted_count, k] += weight * weighted_counts[k, variable]


@routine
def _set_driver(
    driver: int,
    forcing: float,
    crowding: tuple[float, float, float],
    drivers: Ints,
    contacts: Entries,
    scratch: Scratch,
) -> None:
    """The driver's row, to second order in the weighted counts."""
    weighted_counts, between, row, population = (
        scratch.weighted_counts,
        scratch.between,
        scratch.drivers[driver],
        drivers[driver, 2],
    )
    for k in range(len(row)):
        row[k] = 0.0
    force = curvature = with_population = 0.0
    for entry in range(drivers[driver, 3], drivers[driver, 4]):
        x, p = contacts.at[entry, 0], contacts.at[entry, 1]
        people = weighted_counts[p, _MEAN]
        if people > _NO_ONE:
            weight, share = contacts.values[entry] / people, weighted_counts[x, _MEAN] / people
            for k in range(len(row)):
                row[k] += weight * (weighted_counts[x, k] - share * weighted_counts[p, k])
            force += weight * weighted_counts[x, _MEAN]
            curvature -= weight * (between[x, p] - share * between[p, p]) / people
            with_population += weight * (between[x, population] - share * between[p, population])
    value, slope, bend = crowding
    for k in range(len(row)):
        row[k] = forcing * (value * row[k] + slope * force * weighted_counts[population, k])
    row[_BIAS] += forcing * (
        value * curvature + slope * with_population + 0.5 * bend * force * between[population, population]
    )
    row[_MEAN] = forcing * value * force


@routine
def _add_drift(rows: Floats, terms: Ints, drift: Entries, scratch: Scratch, out: Floats) -> None:
    row, drivers = scratch.row, scratch.drivers
    for term in range(len(terms)):
        variable, time_factor, driver = terms[term, 0], scratch.time_factors[terms[term, 1]], terms[term, 2]
        rate, people = time_factor * drivers[driver, _MEAN], time_factor * rows[variable, _MEAN]
        scratch.terms[term] = rate * rows[variable, _MEAN]
        if time_factor != 0:
            for k in range(len(row)):
                row[k] = rate * rows[variable, k] + people * drivers[driver, k]
            row[_BIAS] += time_factor * drivers[driver, variable]
            row[_MEAN] = scratch.terms[term]
            for entry in range(terms[term, 3], terms[term, 4]):
                changed, weight = drift.at[entry, 0], drift.values[entry]
                for k in range(len(row)):
                    out[changed, k] += weight * row[k]


@routine
def _add_noise(noise: Entries, terms: Floats, out: Floats) -> None:
    """Add half of Q to J Σ, and then the transpose of both."""
    for entry in range(len(noise.values)):
        out[noise.at[entry, 1], noise.at[entry, 2]] += noise.values[entry] * terms[noise.at[entry, 0]]
    size = len(out)
    for strip in range(0, size, 32):
        for i in range(strip, size):
            for j in range(strip, min(strip + 32, i + 1)):
                out[i, j] = out[j, i] = out[i, j] + out[j, i]


def scratch_for(equations: Equations, variables: int, weighted_counts: int) -> Scratch:
    return Scratch(
        time_factors=np.zeros(len(equations.time_factor_tables)),
        weighted_counts=np.zeros((weighted_counts, variables + 2)),
        between=np.zeros((weighted_counts, weighted_counts)),
        drivers=np.zeros((len(equations.drivers), variables + 2)),
        row=np.zeros(variables + 2),
        terms=np.zeros(len(equations.terms)),
    )
