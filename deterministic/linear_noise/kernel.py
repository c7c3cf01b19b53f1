"""The right-hand side of the equations for the mean x, its 1/N term b and the covariance Σ.

With F(x) = Σ_j v_j y_j(x) the drift, J its Jacobian and Q(x) = Σ_j Q_j y_j(x) the rate of noise,

    x′ = F(x),      Σ′ = J Σ + Σ Jᵀ + Q(x),      b′ = J b + ½ F″ : Σ.

A term y_j is one variable, times a known function of time (a clock), times a channel. A channel is
forcing × crowding(P) × Σ contacts × X / P, whose X and P are gauges: weighted sums of the variables.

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
    clock_tables: Ints
    clock_times: Floats
    """(clocks, 3): the time at which the table's argument is 0, and the times between which the clock runs."""
    readings: Entries
    """(gauge, variable, clock): a weight."""
    channels: Ints
    """(channels, 5): the forcing's clock, the crowding's table and gauge, and a range of `contacts`."""
    contacts: Entries
    """(gauge X, gauge P): the contact rate."""
    terms: Ints
    """(terms, 5): variable, clock, channel, and a range of `drift`."""
    drift: Entries
    """(variable changed,), in the order of the terms."""
    noise: Entries
    """(term, row, column), such that Q is their sum plus its transpose."""


class Scratch(NamedTuple):
    clocks: Floats
    gauges: Floats
    """(gauges, variables + 2)."""
    between: Floats
    """(gauges, gauges): their covariance."""
    channels: Floats
    """(channels, variables + 2)."""
    row: Floats
    terms: Floats


@kernel
def derivative(time: float, middle: float, rows: Floats, equations: Equations, scratch: Scratch, out: Floats) -> None:
    """rows, out: (variables, variables + 2). middle: a time that tells which clocks run. `out` starts at 0."""
    for clock in range(len(scratch.clocks)):
        zero, start, stop = (
            equations.clock_times[clock, 0],
            equations.clock_times[clock, 1],
            equations.clock_times[clock, 2],
        )
        scratch.clocks[clock] = 0.0
        if start <= middle < stop:
            scratch.clocks[clock] = _look_up(
                equations.tables, equations.cells, equations.clock_tables[clock], time - zero
            )[0]
    _read_gauges(rows, equations.readings, scratch.clocks, scratch.gauges, scratch.between)
    for channel in range(len(equations.channels)):
        clock, table, crowd = (
            equations.channels[channel, 0],
            equations.channels[channel, 1],
            equations.channels[channel, 2],
        )
        crowding = _look_up(equations.tables, equations.cells, table, scratch.gauges[crowd, _MEAN])
        _set_channel(channel, scratch.clocks[clock], crowding, equations.channels, equations.contacts, scratch)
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
def _read_gauges(rows: Floats, readings: Entries, clocks: Floats, gauges: Floats, between: Floats) -> None:
    for gauge in range(len(gauges)):
        for k in range(gauges.shape[1]):
            gauges[gauge, k] = 0.0
        for k in range(len(gauges)):
            between[gauge, k] = 0.0
    for entry in range(len(readings.values)):
        gauge, variable = readings.at[entry, 0], readings.at[entry, 1]
        weight = readings.values[entry] * clocks[readings.at[entry, 2]]
        for k in range(gauges.shape[1]):
            gauges[gauge, k] += weight * rows[variable, k]
    for entry in range(len(readings.values)):
        gauge, variable = readings.at[entry, 0], readings.at[entry, 1]
        weight = readings.values[entry] * clocks[readings.at[entry, 2]]
        for k in range(len(gauges)):
            between[gauge, k] += weight * gauges[k, variable]


@routine
def _set_channel(
    channel: int,
    forcing: float,
    crowding: tuple[float, float, float],
    channels: Ints,
    contacts: Entries,
    scratch: Scratch,
) -> None:
    """The channel's row, to second order in the gauges."""
    gauges, between, row, crowd = scratch.gauges, scratch.between, scratch.channels[channel], channels[channel, 2]
    for k in range(len(row)):
        row[k] = 0.0
    force = curvature = with_crowd = 0.0
    for entry in range(channels[channel, 3], channels[channel, 4]):
        x, p = contacts.at[entry, 0], contacts.at[entry, 1]
        heads = gauges[p, _MEAN]
        if heads > _NO_ONE:
            weight, share = contacts.values[entry] / heads, gauges[x, _MEAN] / heads
            for k in range(len(row)):
                row[k] += weight * (gauges[x, k] - share * gauges[p, k])
            force += weight * gauges[x, _MEAN]
            curvature -= weight * (between[x, p] - share * between[p, p]) / heads
            with_crowd += weight * (between[x, crowd] - share * between[p, crowd])
    value, slope, bend = crowding
    for k in range(len(row)):
        row[k] = forcing * (value * row[k] + slope * force * gauges[crowd, k])
    row[_BIAS] += forcing * (value * curvature + slope * with_crowd + 0.5 * bend * force * between[crowd, crowd])
    row[_MEAN] = forcing * value * force


@routine
def _add_drift(rows: Floats, terms: Ints, drift: Entries, scratch: Scratch, out: Floats) -> None:
    row, channels = scratch.row, scratch.channels
    for term in range(len(terms)):
        variable, clock, channel = terms[term, 0], scratch.clocks[terms[term, 1]], terms[term, 2]
        rate, heads = clock * channels[channel, _MEAN], clock * rows[variable, _MEAN]
        scratch.terms[term] = rate * rows[variable, _MEAN]
        if clock != 0:
            for k in range(len(row)):
                row[k] = rate * rows[variable, k] + heads * channels[channel, k]
            row[_BIAS] += clock * channels[channel, variable]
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


def scratch_for(equations: Equations, variables: int, gauges: int) -> Scratch:
    return Scratch(
        clocks=np.zeros(len(equations.clock_tables)),
        gauges=np.zeros((gauges, variables + 2)),
        between=np.zeros((gauges, gauges)),
        channels=np.zeros((len(equations.channels), variables + 2)),
        row=np.zeros(variables + 2),
        terms=np.zeros(len(equations.terms)),
    )
