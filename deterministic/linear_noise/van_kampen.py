"""Van Kampen's equations for the mean x, its 1/N term b and the covariance Σ: the linear-noise approximation.

With F(x) = Σ_j v_j y_j(x) the drift, J its Jacobian and Q(x) = Σ_j Q_j y_j(x) the rate of noise,

    x′ = F(x),      Σ′ = J Σ + Σ Jᵀ + Q(x),      b′ = J b + ½ F″ : Σ.

A term y_j is one variable, times a known function of time (a time factor), times a driver. A driver is
forcing × crowding(P) × the force of infection Σ contacts × X / P, whose X and P are weighted counts of the variables.

Any quantity u is carried as a row: Cov(u, each variable), then its 1/N term, then its mean.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...numerics.arrays import Floats, Ints
from ...numerics.compiling import kernel, routine
from ..mean_field.drivers import Curves, curve_and_slopes

_BIAS, _MEAN = -2, -1
_FORCING, _CROWDING, _POPULATION, _FIRST_CONTACT, _END_CONTACT = range(5)
_NO_ONE = 1e-9


class Entries(NamedTuple):
    """A sparse array: each entry's indices, and its value."""

    at: Ints
    values: Floats


class Equations(NamedTuple):
    curves: Curves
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
    """Add the derivative of `rows` to `out`, which starts at 0. Both are (variables, variables + 2).

    `middle` is any time inside the present interval of integration. It tells which time factors are switched on.
    """
    for i in range(len(scratch.time_factors)):
        times, table = equations.time_factor_times[i], equations.time_factor_tables[i]
        is_on = times[1] <= middle < times[2]
        scratch.time_factors[i] = curve_and_slopes(equations.curves, table, time - times[0])[0] if is_on else 0.0
    _set_weighted_counts(rows, equations.count_weights, scratch)
    for driver in range(len(equations.drivers)):
        _set_driver(equations.drivers[driver], equations.curves, equations.contacts, scratch, scratch.drivers[driver])
    _add_drift(rows, equations.terms, equations.drift, scratch, out)
    _add_noise(equations.noise, scratch.terms, out)


@routine
def _set_weighted_counts(rows: Floats, weights: Entries, scratch: Scratch) -> None:
    """Set the row of each weighted count, and then their covariance."""
    weighted_counts, between = scratch.weighted_counts, scratch.between
    weighted_counts[:] = 0.0
    between[:] = 0.0
    for entry in range(len(weights.values)):
        j, variable = weights.at[entry, 0], weights.at[entry, 1]
        weight = weights.values[entry] * scratch.time_factors[weights.at[entry, 2]]
        for k in range(weighted_counts.shape[1]):
            weighted_counts[j, k] += weight * rows[variable, k]
    for entry in range(len(weights.values)):
        j, variable = weights.at[entry, 0], weights.at[entry, 1]
        weight = weights.values[entry] * scratch.time_factors[weights.at[entry, 2]]
        for k in range(len(weighted_counts)):
            between[j, k] += weight * weighted_counts[k, variable]


@routine
def _set_driver(driver: Ints, curves: Curves, contacts: Entries, scratch: Scratch, row: Floats) -> None:
    """Fill the row of forcing × crowding × force of infection, to second order in the weighted counts."""
    weighted_counts, between, crowded_by = scratch.weighted_counts, scratch.between, driver[_POPULATION]
    row[:] = 0.0
    force_of_infection = curvature = with_crowding = 0.0
    for entry in range(driver[_FIRST_CONTACT], driver[_END_CONTACT]):
        x, p = contacts.at[entry, 0], contacts.at[entry, 1]
        population = weighted_counts[p, _MEAN]
        if population > _NO_ONE:
            weight, share = contacts.values[entry] / population, weighted_counts[x, _MEAN] / population
            for k in range(len(row)):
                row[k] += weight * (weighted_counts[x, k] - share * weighted_counts[p, k])
            force_of_infection += weight * weighted_counts[x, _MEAN]
            curvature -= weight * (between[x, p] - share * between[p, p]) / population
            with_crowding += weight * (between[x, crowded_by] - share * between[p, crowded_by])
    forcing = scratch.time_factors[driver[_FORCING]]
    crowding, slope, bend = curve_and_slopes(curves, driver[_CROWDING], weighted_counts[crowded_by, _MEAN])
    for k in range(len(row)):
        row[k] = forcing * (crowding * row[k] + slope * force_of_infection * weighted_counts[crowded_by, k])
    of_bend = 0.5 * bend * force_of_infection * between[crowded_by, crowded_by]
    row[_BIAS] += forcing * (crowding * curvature + slope * with_crowding + of_bend)
    row[_MEAN] = forcing * crowding * force_of_infection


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
