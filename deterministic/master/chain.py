"""A closed model as a Markov chain on counts: the states that it can reach, and the rates between them.

Each Erlang law becomes its exponential stages. A *cell* is a (group, state, stage of each transition out of it).
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse, special
from scipy.sparse import csgraph

from ...model.curves import Curve
from ...model.flows import Destination, InfectionFlow, Move, TransitionFlow
from ...model.system import Cohort, FlowSystem
from ...numerics.arrays import Array, Floats, Ints
from ..rates import Rates

Cell = tuple[int, int, tuple[int, ...]]

_MOST_CELLS = 400


@dataclass(frozen=True)
class CellMove:
    """Each person in the cell `source` goes to `target` at `rate`, times what the flow's modifiers give."""

    flow: Move
    source: int
    target: int | None
    rate: float
    column: int | None
    """None for a step from one stage to the next."""


class StateSpace:
    """The cells that people can reach, and the moves between them."""

    def __init__(self, system: FlowSystem) -> None:
        self.system = system
        self.cells: list[Cell] = []
        self.moves: list[CellMove] = []
        self.starts = [self._start(cohort) for cohort in system.initial]
        """For each cohort, the chance of each cell."""
        for source, cell in enumerate(self.cells):  # which grows as moves lead to new cells
            self.moves.extend(move for move in self._moves(source, cell) if move.rate > 0)

    def size(self) -> int:
        """Return an upper bound on the chain's states: the ways to put each group's people in its cells."""
        ways = 1
        for group, people in enumerate(self.system.initial_counts.sum(axis=1)):
            leaves = any(move.target is None and self.cells[move.source][0] == group for move in self.moves)
            places = sum(cell[0] == group for cell in self.cells) + leaves
            ways *= math.comb(round(people) + places - 1, places - 1) if places else 1
        return ways

    def _number(self, cell: Cell) -> int:
        if cell not in self.cells:
            self.cells.append(cell)
        return self.cells.index(cell)

    def _entry(self, to: Destination | None) -> int | None:
        return to and self._number((to.group, to.state, (0,) * len(self.system.structure.exits(to.state))))

    def _start(self, cohort: Cohort) -> dict[int, float]:
        stages = [_stages(flow, cohort.group) for flow in self.system.structure.exits(cohort.state)]
        chances = [_stage_chances(count, rate * cohort.ages.mean if count > 1 else 0.0) for count, rate in stages]
        joint = {at: math.prod(p[k] for p, k in zip(chances, at, strict=True)) for at in np.ndindex(*map(len, chances))}
        return {self._number((cohort.group, cohort.state, at)): chance for at, chance in joint.items() if chance > 0}

    def _moves(self, source: int, cell: Cell) -> Iterator[CellMove]:
        group, state, at = cell
        for index, flow in enumerate(self.system.structure.exits(state)):
            count, rate = _stages(flow, group)
            if at[index] + 1 < count:
                onward = (*at[:index], at[index] + 1, *at[index + 1 :])
                yield CellMove(flow, source, self._number((group, state, onward)), rate, None)
            else:
                yield from self._firings(flow, source, rate)
        for infection in self.system.infections:
            if infection.source == state:
                yield from self._firings(infection, source, infection.susceptibility[group].constant or 0.0)

    def _firings(self, flow: Move, source: int, rate: float) -> Iterator[CellMove]:
        for branch in flow.branches if rate > 0 else ():
            target = self._entry(branch.destination(self.cells[source][0]))
            yield CellMove(flow, source, target, rate * branch.probability, branch.column)


def stages_obstacle(system: FlowSystem) -> str | None:
    """Say why a closed model of exponential and Erlang laws is no Markov chain on counts, or return None."""
    if any(cohort.count != round(cohort.count) for cohort in system.initial):
        return "the initial counts are not whole numbers"
    for transition in system.transitions:
        if (transition.forced or transition.crowded) and any(law.rate is None for law in transition.law):
            return f"{transition.place} multiplies the hazard of an Erlang law, which is then Erlang no more"
    staged = {flow.source for flow in system.transitions if any(law.rate is None for law in flow.law)}
    for flow in system.structure.moves:
        if flow.keep_age and staged.intersection(flow.targets):
            return f"{flow.place} carries an age into a state with an Erlang law"
    if any(cohort.state in staged and cohort.ages.sd != 0 for cohort in system.initial):
        return "a state with an Erlang law starts with a spread of ages"
    cells = sum(
        math.prod(_stages(flow, group)[0] for flow in system.structure.exits(state))
        for group in range(system.n_groups)
        for state in range(len(system.states))
    )
    return f"it has {cells:,} kinds of individual, and the most is {_MOST_CELLS}" if cells > _MOST_CELLS else None


def _stages(flow: TransitionFlow, group: int) -> tuple[int, float]:
    return flow.law[group].stages or (1, 0.0)


def _stage_chances(count: int, expected: float) -> Floats:
    """Return the law of the stages passed, which is Poisson given that not all have been."""
    passed = np.arange(count)
    return special.softmax(special.xlogy(passed, expected) - special.gammaln(passed + 1))


@dataclass(frozen=True)
class Jumps:
    """One move, from each state in which it has a positive rate."""

    origins: Ints
    ends: Ints
    rates: Floats
    """Before forcing."""
    forcing: Curve
    total: tuple[int, int] | None
    """The (group, column) of the running total that it adds to."""


class Chain:
    """`counts` has a row for each state and a column for each cell."""

    def __init__(self, space: StateSpace) -> None:
        self.space, self.system = space, space.system
        self._type = np.dtype(">u2" if self.system.population < 2**16 else ">u4")
        self._membership = np.zeros((len(space.cells), self.system.n_groups, len(self.system.states)))
        for cell, (group, state, _) in enumerate(space.cells):
            self._membership[cell, group, state] = 1
        self._model_rates = Rates(self.system)
        self._weights = self._cell_weights()
        first, chances = self._first_states()
        self.counts = self._explore(first)
        self._keys = self._keyed(self.counts)
        self.start: Floats = np.bincount(self._find(first), chances, len(self.counts)).astype(float)
        self.people = np.tensordot(self.counts, self._membership, 1)
        """(states, groups, the model's states)."""
        weighted = self.counts @ self._weights
        self.jumps = [self._jumps(move, weighted) for move in space.moves]

    def inflow(self, jumps: list[Jumps]) -> sparse.csr_array:
        size = len(self.counts)
        parts = (sparse.csr_array((jump.rates, (jump.ends, jump.origins)), shape=(size, size)) for jump in jumps)
        return sum(parts, sparse.csr_array((size, size)))

    def outflow(self, jumps: list[Jumps]) -> Floats:
        rates = np.zeros(len(self.counts))
        for jump in jumps:
            rates[jump.origins] += jump.rates
        return rates

    def total_by_state(self, total: tuple[int, int]) -> Floats | None:
        """Return a running total's value in each state, or None if the way there matters."""
        size, parents = len(self.counts), self._parents
        gains = np.zeros(size + 1)
        for jump in self.jumps:
            gains[jump.ends[parents[jump.ends] == jump.origins]] = jump.total == total
        while (parents != size).any():  # each round doubles the stretch of its path that a state has summed
            gains, parents = gains + gains[parents], parents[parents]
        agreed = all((gains[jump.ends] - gains[jump.origins] == (jump.total == total)).all() for jump in self.jumps)
        return gains[:size] if agreed else None

    @cached_property
    def _parents(self) -> Ints:
        """A tree over all states, whose root is an extra state that leads to the first ones."""
        graph = sparse.vstack([self.inflow(self.jumps).T, sparse.csr_array(self.start[None, :])]).tocsr()
        size = len(self.counts)
        graph.resize((size + 1, size + 1))
        parents = csgraph.breadth_first_order(graph, size)[1].astype(np.int64)
        return np.where(parents < 0, size, parents)

    def _first_states(self) -> tuple[Array, Floats]:
        counts = np.zeros((1, len(self.space.cells)), np.int32)
        chances: Array = np.ones(1)
        for cohort, cells in zip(self.system.initial, self.space.starts, strict=True):
            if len(cells) == 1:
                counts[:, next(iter(cells))] += round(cohort.count)
                continue
            for _ in range(round(cohort.count)):
                spread = np.concatenate([counts + np.eye(1, counts.shape[1], cell, np.int32) for cell in cells])
                _, kept, same = np.unique(self._keyed(spread), return_index=True, return_inverse=True)
                counts, chances = spread[kept], np.bincount(same, np.outer(list(cells.values()), chances).ravel())
        return counts, chances

    def _explore(self, first: Array) -> Array:
        """Return all states that the first can lead to, sorted by key."""
        seen = set(self._keyed(first).tolist())
        found = [first]
        while len(found[-1]) and self.space.moves:
            front, weighted = found[-1], found[-1] @ self._weights
            near = np.concatenate([_moved(front[self._rates(m, front, weighted) > 0], m) for m in self.space.moves])
            keys, where = np.unique(self._keyed(near), return_index=True)
            listed = keys.tolist()
            found.append(near[where[np.array([key not in seen for key in listed], bool)]])
            seen.update(listed)
        counts = np.concatenate(found)
        return counts[np.argsort(self._keyed(counts))]

    def _jumps(self, move: CellMove, weighted: Floats) -> Jumps:
        rates = self._rates(move, self.counts, weighted)
        origins = np.flatnonzero(rates > 0)
        group = self.space.cells[move.source][0]
        total = None if move.column is None else (group, move.column)
        ends = self._find(_moved(self.counts[origins], move))
        return Jumps(origins, ends, rates[origins], move.flow.forcing[group], total)

    def _rates(self, move: CellMove, counts: Array, weighted: Floats) -> Floats:
        flow, group = move.flow, self.space.cells[move.source][0]
        rates = move.rate * counts[:, move.source]
        if flow.crowded:
            rates = rates * flow.crowding[group](weighted[:, self._model_rates.population(flow.among)])
        if isinstance(flow, InfectionFlow):
            rates = rates * self._model_rates.force_of_infection(flow)(weighted)[:, flow.first_class(group)]
        return rates

    def _cell_weights(self) -> Floats:
        """Return what one person in each cell adds to each weighted count, as (cells, weighted counts)."""
        rates = self._model_rates
        for flow in self.system.flows:
            rates.population(flow.among)
        for infection in self.system.infections:
            rates.force_of_infection(infection)
        weights = np.zeros((len(self.space.cells), rates.n_counts))
        for count, group, state, weight, _ in rates.terms:
            weights[:, count] += self._membership[:, group, state] * float(weight(0.0))
        return weights

    def _keyed(self, counts: Array) -> Array:
        """Return each row as one byte string. The last byte keeps numpy from trimming zeros."""
        rows = np.column_stack([counts, np.ones(len(counts), int)]).astype(self._type, order="C")
        return rows.view(f"S{rows.shape[1] * rows.itemsize}").ravel()

    def _find(self, counts: Array) -> Ints:
        return np.searchsorted(self._keys, self._keyed(counts))


def _moved(counts: Array, move: CellMove) -> Array:
    after = counts.copy()
    after[:, move.source] -= 1
    if move.target is not None:
        after[:, move.target] += 1
    return after
