"""The [[infection]], [[transition]] and [[birth]] tables."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...numerics.arrays import Floats, frozen
from .. import limits
from ..curves import ONE, Curve
from ..flows import BirthFlow, Branch, Contacts, InfectionFlow, TransitionFlow, Weights
from ..formula import names_in
from ..laws import HazardLaw, Law, PointMasses
from .curves import read_curve, read_forcing
from .from_files.groups import contacts_table
from .from_files.series import inline_file
from .initial import read_amounts
from .laws import read_law
from .node import Node
from .points import in_order_of_groups, plain_array

_SHARED = ("to", "forcing", "crowding", "among", "name")
_KEYS = {
    "infection": ("from", "by", "mixing", "susceptibility", "contacts", "keep_age", *_SHARED),
    "transition": ("from", "after", "hazard", "keep_age", *_SHARED),
    "birth": ("rate", "by", *_SHARED),
}


def flow_nodes(root: Node, kind: str) -> list[Node]:
    node = root[kind]
    if isinstance(node.value, dict):
        node.replace([node.value])
    flows = node.entries(limits.FLOWS) if node.given else []
    for flow in flows:
        flow.table(_KEYS[kind], f"[[{kind}]], then its keys")
    return flows


@dataclass
class FlowReader:
    """Reads flows, and lays out the columns as it goes."""

    states: tuple[str, ...]
    horizon: float
    period: float | None
    counts: Floats
    """The number of people in each state at the start."""
    oldest: float
    """The greatest age that anyone can reach in the run."""
    columns: dict[str, object] = field(default_factory=dict)
    """Each running total's label, and what it stands for."""
    _ends: dict[int, float] = field(default_factory=dict)

    def note_ends(self, transitions: list[Node]) -> None:
        """Record the greatest duration in each state, since a curve of age need not be valid beyond it."""
        for node in transitions:
            if node.has("after"):
                end = max(law.end for law in node["after"].per_group(read_law))
                for source in self._states(node["from"]):
                    self._ends[source] = min(end, self._ends.get(source, math.inf))

    def infections(self, node: Node) -> Iterator[InfectionFlow]:
        if not node.has("mixing"):
            remedy = 'Write "frequency" to divide the force by the population, or "mass-action" not to.'
            raise node["mixing"].error("it has no default.", remedy)
        frequency = node["mixing"].word(["frequency", "mass-action"]) == "frequency"
        sources, by = self._states(node["from"]), self._by(node["by"], "{ I = 0.5 }")
        contacts, keep_age = read_contacts(node["contacts"]), node["keep_age"].flag()
        if contacts is not None and contacts.bands is not None and not keep_age:
            remedy = "Add keep_age = true, or use [groups] for host age so that age can be the time since infection."
            raise node["contacts"]["bands"].error("bands are of host age, which this infection restarts.", remedy)
        susceptibility = self._curves(node["susceptibility"], "age", self._reach(*sources), finite=True)
        shared = self._shared(node)
        for source in sources:
            yield InfectionFlow(
                source=source,
                branches=self._branches(node, source, required=True),
                keep_age=keep_age,
                by=by,
                susceptibility=susceptibility,
                frequency=frequency,
                contacts=contacts,
                **shared,
            )

    def transitions(self, node: Node) -> Iterator[TransitionFlow]:
        sources = self._states(node["from"])
        law, shared = self._law(node, self._reach(*sources)), self._shared(node)
        for key in ("forcing", "crowding"):
            if any(isinstance(one, PointMasses) and curve != ONE for one, curve in zip(law, shared[key], strict=True)):
                rule = "a law with point masses has no hazard to multiply."
                raise node[key].error(rule, "Use a continuous law, or a separate flow with a `hazard`.")
        for source in sources:
            branches = self._branches(node, source, required=False)
            returns = len(branches) > 1 and any(branch.target == source for branch in branches)
            if returns and node["keep_age"].flag() and any(isinstance(one, PointMasses) for one in law):
                rule = "those who return to their own state keep their age, so it happens again until none is left."
                node.warn(f"{rule} Send them to a state of their own.")
            yield TransitionFlow(source=source, branches=branches, keep_age=node["keep_age"].flag(), law=law, **shared)

    def births(self, node: Node) -> Iterator[BirthFlow]:
        if not node.has("rate", "by"):
            raise node.error("a birth needs a `rate`, or parents in `by`.", "Add one of them.")
        if isinstance(node["rate"].value, str) and "t" in names_in(node["rate"].value):
            raise node["rate"].error("a birth rate is a plain number.", "Write rate = 1, and the curve as `forcing`.")
        rate = read_amounts(node["rate"], limits.MAGNITUDE) if node.has("rate") else (0.0,) * node.context.n_groups
        by = self._by(node["by"], "{ S = 0.02 }") if node.has("by") else ()
        branches = self._branches(node, None, required=True)
        yield BirthFlow(branches=branches, rate=rate, by=by, **self._shared(node))

    def _shared(self, node: Node) -> dict[str, Any]:
        """Return the fields that every kind of flow has, but for its branches."""
        forcing: tuple[Curve, ...] = (ONE,) * node.context.n_groups
        if node.has("forcing"):
            forcing = node["forcing"].per_group(lambda entry: read_forcing(entry, self.horizon, self.period))
        among = self._states(node["among"]) if node.has("among") else range(len(self.states))
        crowding = self._curves(node["crowding"], "P", max(float(self.counts[list(among)].sum()), 1.0), finite=True)
        return {"place": node.place, "forcing": forcing, "crowding": crowding, "among": tuple(sorted(among))}

    def _law(self, node: Node, reach: float) -> tuple[Law, ...]:
        if node.has("after") == node.has("hazard"):
            rule = "a transition needs either `after` (a law) or `hazard` (a curve of age)."
            raise node.error(rule, "Give just one of them.")
        if node.has("after"):
            return node["after"].per_group(read_law)
        return node["hazard"].per_group(lambda entry: HazardLaw(read_curve(entry, "age", reach, hazard=True)))

    def _by(self, node: Node, example: str) -> Weights:
        names = node.table(example=example)
        if not names:
            raise node.error("it names no state.", f"Write it like {example}.")
        states = [self._keyed_state(node, name) for name in names]
        for name in names:
            if not node[name].given:
                raise node[name].error("each state here needs a curve.", f"Write it like {example}.")
        return tuple((state, self._curves(node[self.states[state]], "age", self._reach(state))) for state in states)

    def _branches(self, node: Node, source: int | None, *, required: bool) -> tuple[Branch, ...]:
        to = node["to"]
        shares: dict[int | None, float] = {None: 1.0}
        if isinstance(to.value, dict):
            shares = {self._keyed_state(to, name): to[name].number(high=1.0) for name in to.table()}
        elif to.given or required:
            shares = {self._state(to): 1.0}
        total = math.fsum(shares.values())
        if abs(total - 1) > 1e-9:
            raise to.error(f"the probabilities sum to {total:.10g}.", "Make them sum to 1.")
        columns = {target: self._column(node, source, target) for target in shares}
        return tuple(Branch(target, share / total, columns[target]) for target, share in shares.items() if share)

    def _column(self, node: Node, source: int | None, target: int | None) -> int:
        ends = ["" if state is None else self.states[state] for state in (source, target)]
        named = node.has("name")
        label = node["name"].name() if named else "->".join(ends)
        meaning = node.place.split("[")[0] if named else (source, target)
        if label in (*self.states, "time") or self.columns.setdefault(label, meaning) != meaning:
            where = node["name"] if named else node
            raise where.error(f"another column is called {label!r} too.", "Give the flow a `name` of its own.")
        return len(self.states) + list(self.columns).index(label)

    def _reach(self, *states: int) -> float:
        """Return the greatest age that anyone in these states can have."""
        return max(max(min(self.oldest, self._ends.get(state, math.inf)) for state in states), 1e-90)

    def _curves(self, node: Node, variable: str, reach: float, *, finite: bool = False) -> tuple[Curve, ...]:
        if not node.given:
            return (ONE,) * node.context.n_groups
        return node.per_group(lambda entry: read_curve(entry, variable, reach, finite=finite))

    def _states(self, node: Node) -> list[int]:
        states = [self._state(entry) for entry in node.each()]
        if not states or len(set(states)) < len(states):
            raise node.error("it must name one state or more, each once.", "Correct the list.")
        return states

    def _state(self, node: Node) -> int:
        return self.states.index(node.word(self.states, "there is no such state in [initial]."))

    def _keyed_state(self, table: Node, name: str) -> int:
        return self._state(Node([name], 0, f"{table.place}: the state", table.context))


def read_contacts(node: Node) -> Contacts | None:
    if not node.given:
        return None
    inline_file(node, contacts_table)
    node.table(["matrix", "bands"], "{ matrix = [[2, 1], [1, 3]] }")
    if not node.has("bands"):
        in_order_of_groups(node["matrix"])
    plain_array(node["matrix"])
    bands = frozen(node["bands"].rising(limits.GROUPS)) if node.has("bands") else None
    if bands is not None and bands[0] != 0:
        raise node["bands"].error("these are lower edges, so the first must be 0.", "Add the band from 0.")
    size, classes = (len(node.context.groups), "groups") if bands is None else (len(bands), "bands")
    if not size:
        remedy = "Add bands = [0, ...] for bands of age, or name the groups under [groups]."
        raise node.error("nothing says what the matrix's rows and columns are.", remedy)
    rows = [row.numbers(most=limits.GROUPS) for row in node["matrix"].entries(limits.GROUPS)]
    if len(rows) != size or any(len(row) != size for row in rows):
        lengths = " or ".join(map(str, sorted({len(row) for row in rows}))) or "0"
        rule = f"it has {len(rows)} rows of {lengths} entries, and there are {size} {classes}."
        raise node["matrix"].error(rule, f"Give a {size} by {size} matrix.")
    return Contacts(frozen(np.array(rows)), bands)
