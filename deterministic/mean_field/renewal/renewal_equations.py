"""The renewal equations, on one panel of time.

With B(t) the rate of entry into a state, W its survival by age and Λ(t) the integral of its other hazards,

    Σ over its people of κ(age) = ∫ B(b) κ(t − b) W(t − b) exp(Λ(b) − Λ(t)) db + the same for the initial cohorts.

Every flow is such a sum or is driven by some, and the flows make up the B's: a system of Volterra equations. They are
imposed at the Gauss points of each panel, its *nodes*, so B is a polynomial on each and the order is `POINTS`.
The kernels κW are piecewise polynomials, and their products with B are integrated exactly.

A *source* is an inflow or a segment. Its `integrals` are these sums at each node: one for each kernel, then its exits
at point masses, then its moves. Links add them to the `tallies`: weighted counts, entries into inflows, and the record.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ....numerics.arrays import Array, Floats, Ints, record_type
from ....numerics.compiling import vectorised
from ..drivers import Curves, Record, cell_of, curve_at
from .history import History, Tables, convolve, own_panel
from .polynomials import NODES, POINTS, RUNNING_SUM, WEIGHTS, dot, polynomial, position, to_powers

TERM = record_type("integral driver", "factor delay")
"""An exit at a point mass (with a delay), a move or a birth (with a driver)."""


class Equations(NamedTuple):
    tables: Tables
    terms: Array
    births: int
    """The first terms."""
    link_starts: Ints
    """By integral."""
    link_targets: Ints
    link_shares: Floats
    outflow: Array
    """Whether each integral takes people from its source."""
    drifts: Floats
    """(integrals, watched counts): the change for each person who moves. For a source's people, whether they count."""
    populations: Ints
    """The weighted count that is each watched count."""
    forcing: Curves
    roles: Ints
    """For each entry of the record: 0 for a running total, 1 for a state, 2 for a state that sets the `floor`."""
    n_counts: int
    n_inflows: int
    precision: float
    """The error allowed in a panel, relative to the people concerned."""
    fitted: float
    """The precision of the kernels."""
    fewest: float
    """A number of people that never matters."""
    dropped: float
    """The share of a cohort that outlives its kernels, and so leaves the balances unseen."""
    instant: float
    sliver: float
    """A time and a number of people that are too small to matter, though not to be resolved."""


class Workspace(NamedTuple):
    """The last axis runs over the nodes. In `past` and `own`, two more stand for the panel's end and start."""

    past: Floats
    """(POINTS + 2, integrals): from earlier panels, or from a segment."""
    own: Floats
    """(POINTS + 2, integrals, POINTS): the weights of this panel's coefficients."""
    integrals: Floats
    tallies: Floats
    guess: Floats
    """Weighted counts, then the entries that are only found after their inflow has been done."""
    driver_values: Floats
    """(POINTS, drivers)."""
    entering: Floats
    """(sources, POINTS): the rate of entry times exp(Λ)."""
    coefficients: Floats
    """The same, as a polynomial."""
    spent: Floats
    """(sources, POINTS + 1): Λ from the panel's start."""
    totals: Floats
    """The running totals so far, for the scale of errors."""
    weighted_counts: Floats
    forcing: Floats
    """(POINTS, curves)."""
    counts: Floats
    """The watched counts at the panel's start."""
    sides: Floats
    """(levels, POINTS), not yet cut to [0, 1]."""
    powers: Floats
    """(2, POINTS): scratch for polynomials."""
    end_drivers: Floats
    """The drivers at one end of the panel."""
    end_forcing: Floats
    """The forcing there."""


@vectorised
def gather_known(
    equations: Equations, sources: Array, history: History, space: Workspace, panels: int, step: float
) -> int:
    """Fill in the forcing, the past's integrals and the weights of this panel's entries. Return the work."""
    tables, start, work = equations.tables, history.edges[panels], 0
    for watch in range(len(space.counts)):
        space.counts[watch] = 0.0
        for source in sources:
            space.counts[watch] += equations.drifts[source.integral, watch] * source.count
    for i in range(POINTS + 2):
        since = step * (1 + NODES[i]) / 2 if i < POINTS else step if i == POINTS else 0.0
        for curve in range(space.forcing.shape[1] if i < POINTS else 0):
            space.forcing[i, curve] = curve_at(equations.forcing, curve, start + since)
        for index in range(len(sources)):
            source = sources[index]
            if i > POINTS and not source.windows:
                continue
            past, own = space.past[i, source.integral :], space.own[i, source.integral :]
            past[: source.integrals] = 0.0
            own[: source.integrals] = 0.0
            if index < equations.n_inflows:
                work += convolve(tables, history, source, index, panels, start + since, past[: source.functions])
                work += own_panel(tables, source, since, step, own)
                for term in range(source.point_mass, source.end_point_mass):
                    _delayed(history, equations.terms[term], index, panels, since, step, past, own)
            else:
                _of_segment(tables, source, (start - source.start) + since, past)
    return work + len(sources)


@vectorised
def _delayed(
    history: History, point_mass: Record, inflow: int, panels: int, since: float, step: float, past: Floats, own: Floats
) -> None:
    if since > point_mass.delay:
        term, x = point_mass.factor, 2 * (since - point_mass.delay) / step - 1
        for power in range(POINTS):
            own[point_mass.integral, power] += term
            term *= x
        return
    entered = history.edges[panels] + (since - point_mass.delay)
    if panels and entered >= history.edges[0]:
        panel = cell_of(history.edges, 0, panels, entered)
        discount = math.exp(history.discounts[inflow, panel + 1] - history.discounts[inflow, panels])
        rate = polynomial(history.entries[inflow, panel], position(history.edges, panel, entered))
        past[point_mass.integral] += point_mass.factor * discount * rate


@vectorised
def _of_segment(tables: Tables, source: Record, since: float, sums: Floats) -> None:
    cell = cell_of(tables.edges, source.cell, source.end_cell, since)
    row, x = source.row + (cell - source.cell) * source.functions, min(position(tables.edges, cell, since), 1.0)
    for function in range(source.functions):
        sums[function] = source.mass * polynomial(tables.coefficients[row + function], max(x, -1.0))


@vectorised
def sweep(equations: Equations, sources: Array, space: Workspace, step: float) -> None:
    """Evaluate the right-hand side: births, segments and then inflows, so that most entries are known in time."""
    space.tallies[:] = 0.0
    for birth in range(equations.births):
        for i in range(POINTS):
            space.integrals[birth, i] = space.driver_values[i, equations.terms[birth].driver]
    _tally(equations, space, 0, equations.births)
    for turn in range(len(sources)):
        index = (turn + equations.n_inflows) % len(sources)
        source = sources[index]
        _discount(equations, source, space, space.spent[index], step)
        if index < equations.n_inflows:
            _enter(space, index, equations.n_counts + index)
        _read(equations, source, space, index)
        _tally(equations, space, source.integral, source.integral + source.integrals)


@vectorised
def _discount(equations: Equations, source: Record, space: Workspace, spent: Floats, step: float) -> None:
    spent[:] = 0.0
    for term in range(source.move, source.end_move):
        move = equations.terms[term]
        for j in range(POINTS):
            rate = step / 2 * move.factor * space.driver_values[j, move.driver]
            spent[POINTS] += WEIGHTS[j] * rate
            for i in range(POINTS):
                spent[i] += RUNNING_SUM[i, j] * rate


@vectorised
def _enter(space: Workspace, inflow: int, entry: int) -> None:
    for i in range(POINTS):
        rate = space.tallies[entry, i] + space.guess[entry, i]
        space.entering[inflow, i] = rate * bounded_exp(space.spent[inflow, i])
        space.tallies[entry, i] = 0.0
    to_powers(space.entering[inflow], space.coefficients[inflow])


@vectorised
def _read(equations: Equations, source: Record, space: Workspace, index: int) -> None:
    first, moves = source.integral, source.end_move - source.move
    for i in range(POINTS):
        discount = bounded_exp(-space.spent[index, i])
        for integral in range(first, first + source.integrals - moves):
            own = dot(space.own[i, integral], space.coefficients[index]) if index < equations.n_inflows else 0.0
            space.integrals[integral, i] = discount * (space.past[i, integral] + own)
        for term in range(source.move, source.end_move):
            move = equations.terms[term]
            hazard = move.factor * space.driver_values[i, move.driver]
            space.integrals[first + move.integral, i] = hazard * space.integrals[first, i]


@vectorised
def _tally(equations: Equations, space: Workspace, first: int, end: int) -> None:
    for integral in range(first, end):
        for link in range(equations.link_starts[integral], equations.link_starts[integral + 1]):
            target, share = space.tallies[equations.link_targets[link]], equations.link_shares[link]
            for i in range(POINTS):
                target[i] += share * space.integrals[integral, i]


@vectorised
def bounded_exp(x: float) -> float:
    """Return exp(x), kept finite whatever the iteration tries. It costs nothing where no driver acts."""
    return math.exp(min(max(x, -300.0), 300.0)) if x else 1.0
