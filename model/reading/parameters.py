"""The [parameters] table, whose entries may be formulas in one another."""

from __future__ import annotations

from collections.abc import Mapping
from graphlib import CycleError, TopologicalSorter
from typing import Any

from .. import limits
from ..errors import one_of, refuse
from ..formula import VARIABLES, is_name, names_in
from .node import Node, loosened


def override(description: dict[str, Any], parameters: Mapping[str, Any] | None) -> None:
    if parameters is None:
        return
    if not isinstance(parameters, Mapping):
        raise refuse("parameters", parameters, "this must map names to values.", 'Write {"beta": 0.4}.')
    declared = description.get("parameters")
    declared = declared if isinstance(declared, dict) else {}
    for name, value in loosened(parameters, "parameters").items():
        if name not in declared:
            rule = "the scenario has no such parameter."
            raise refuse(f"parameters.{name}", value, rule, one_of(name, declared))
        declared[name] = value


def read_parameters(node: Node) -> None:
    """Put each parameter's value in the context."""
    names = node.table(example="[parameters], then beta = 0.5") if node.given else []
    if len(names) > limits.PARAMETERS:
        raise node.error(f"there may be {limits.PARAMETERS:,} parameters.", "Use tables for long lists.")
    for name in names:
        if not is_name(name) or name in VARIABLES:
            rule = "a parameter's name is letters, digits and _, and not age, t or P."
            raise node[name].error(rule, "Rename it.")
    uses = {
        name: sorted(names_in(str(node[name].value)[: limits.FORMULA_LENGTH]) & set(names))
        for name in names
        if isinstance(node[name].value, str)
    }
    try:
        order = list(TopologicalSorter({name: uses.get(name, []) for name in names}).static_order())
    except CycleError as error:
        circle = error.args[1]
        raise node[circle[0]].error(f"it depends on itself: {' <- '.join(circle)}.", "Give one a number.") from None
    values = node.context.parameters
    for name in order:
        values[name] = node[name].number(-limits.MAGNITUDE)
    node.context.parameters = {name: values[name] for name in names}
