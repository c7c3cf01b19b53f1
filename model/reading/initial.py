"""The population at the start: the [groups], [initial] and [start] tables."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from .. import limits
from ..laws import Law, fixed
from ..system import Cohort, Start
from ..tables.cells import band_names
from .curves import read_ages
from .from_files.groups import group_names, population_counts
from .from_files.series import inline_file
from .node import Node
from .points import in_order_of_groups, plain_array


def read_groups(node: Node) -> tuple[str, ...]:
    if not node.given:
        return ()
    node.table(["names", "bands"], '[groups], then names = ["young", "old"]')
    if node.has("bands"):
        if node.has("names"):
            raise node["bands"].error("`names` are given as well.", "Keep one: bands name themselves, as 0-4.")
        node.replace({"names": band_names(node["bands"].rising(limits.GROUPS).tolist())})
    names = node["names"]
    inline_file(names, group_names)
    for entry in names.entries(limits.GROUPS):
        if type(entry.value) is int:
            entry.replace(str(entry.whole()))
    groups = tuple(entry.name() for entry in names.entries())
    if not groups or len(set(groups)) < len(groups):
        raise names.error("there must be one name or more, all different.", "Correct the list.")
    return groups


def read_states(initial: Node) -> tuple[str, ...]:
    names = initial.table(example="[initial], then S = 990 and so on for every state")
    if not 1 <= len(names) <= limits.STATES:
        raise initial.error(f"it must name 1 to {limits.STATES} states.", "Use groups for many like states.")
    for name in names:
        if Node([name], 0, "initial: a state", initial.context).name() == "time":
            raise initial[name].error("`time` names the index of every table.", "Rename the state.")
    initial.context.states = tuple(names)
    return tuple(names)


def read_cohorts(initial: Node, states: tuple[str, ...]) -> tuple[Cohort, ...]:
    cohorts = tuple(
        Cohort(state, group, count, ages)
        for state, name in enumerate(states)
        for group, (count, ages) in enumerate(_entries(initial[name]))
        if count > 0
    )
    if sum(cohort.count for cohort in cohorts) > limits.COUNT:
        raise initial.error(f"there may be {limits.COUNT:.0e} people in all.", "Use a smaller population.")
    return cohorts


def read_amounts(node: Node, high: float = limits.COUNT) -> tuple[float, ...]:
    """Read counts or birth rates: one for each group, though a single 0 serves all."""
    inline_file(node, population_counts)
    in_order_of_groups(node)
    plain_array(node)
    amounts, groups = node.per_group(lambda entry: _nearly_whole(entry.number(high=high))), node.context.n_groups
    if groups > 1 and amounts[0] and not isinstance(node.value, list):
        raise node.error("with groups this must be a list, one entry a group.", f"Give {groups} numbers.")
    return amounts


def read_age(node: Node, pick: Callable[[Node], Node] = lambda entry: entry) -> tuple[Law, ...]:
    """Return the law of a table's `age` or `ages`, for each group. `pick` selects a part of either, such as a sex's."""
    if node.has("age") and node.has("ages"):
        raise node.error("`age` and `ages` are both given.", "Keep `age` for one age, `ages` for a spread.")
    if node.has("ages"):
        return pick(node["ages"]).per_group(read_ages)
    if node.has("age"):
        return pick(node["age"]).per_group(lambda entry: fixed(entry.number()))
    return (fixed(0.0),) * node.context.n_groups


def greatest_age(*laws: Law) -> float:
    """Return the age that all but a billionth of people are under, by each of these laws."""
    return max((float(law.quantile(1 - 1e-9)) for law in set(laws)), default=0.0)


def read_start(node: Node) -> Start | None:
    if not node.given:
        return None
    node.table(["equilibrium", "perturb"], '[start], then equilibrium = "endemic"')
    which = node["equilibrium"]
    chosen = which.whole(0, 1000) if type(which.value) is int else which.word(["endemic", "disease-free"])
    return Start(chosen, node["perturb"].number(-1.0, 1e6) if node.has("perturb") else 0.0)  # type: ignore[arg-type]


def _nearly_whole(count: float) -> float:
    """Remove a rounding error, so that a formula such as 0.07*N is a whole number of people."""
    return float(round(count)) if abs(count - round(count)) <= 1e-14 * count else count


def _entries(node: Node) -> Iterator[tuple[float, Law]]:
    if isinstance(node.value, dict) and not node.has("file"):
        node.table(["count", "age", "ages"])
        yield from zip(read_amounts(node["count"]), read_age(node), strict=True)
    elif isinstance(node.value, list) and any(isinstance(entry, dict) for entry in node.value):
        for entry in node.by_group():
            if isinstance(entry.value, dict):
                entry.table(["count", "age", "ages"])
            count = entry["count"] if isinstance(entry.value, dict) else entry
            yield _nearly_whole(count.number(high=limits.COUNT)), read_age(entry)[0]
    else:
        yield from ((count, fixed(0.0)) for count in read_amounts(node))
