"""A whole scenario."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...numerics.arrays import Floats
from .. import limits
from ..errors import ScenarioError
from ..scaling import scaled
from ..system import FlowSystem, System
from .contacts import read_groups
from .flows import FlowReader, flow_nodes
from .initial import read_cohorts, read_start, read_states
from .node import Context, Node
from .parameters import read_parameters
from .run import Defaults, read_run

FORMAT = 1
SEEDS = ("scaled", "fixed")

_COMMON = ("format", "title", "description", "time_unit", "parameters", "initial", "run", "scaled", "sources")
_FLOWS = ("infection", "transition", "birth", "groups", "r0", "period", "start")


@dataclass(frozen=True)
class Reading:
    description: dict[str, Any]
    """Plain data that reads to the same system with no file or Python object at hand."""
    system: System
    title: str
    about: str
    parameters: dict[str, float]
    defaults: Defaults
    sources: dict[str, str]
    """What was read from each file, by its place in the scenario."""


def read_scenario(description: dict[str, Any], folder: Path) -> Reading:
    """`description` is a private copy, and is made plain in place."""
    root = Node([description], 0, "", Context(folder))
    if root.has("format") and root["format"].whole() != FORMAT:
        raise root["format"].error(f"this version of sakino reads format {FORMAT}.", "Upgrade sakino.")
    root.table([*_COMMON, *_FLOWS, "pairs"])
    read_parameters(root["parameters"])
    times, defaults = read_run(root["run"])
    system = _read_pairs(root, times) if root.has("pairs") else _read_flows(root, times)
    _require_room(system)
    for scaling in root["scaled"].each() if root.has("scaled") else []:
        system = apply_scaling(system, scaling)
    return Reading(
        description=description,
        system=system,
        title=root["title"].text(),
        about=root["description"].text(),
        parameters=root.context.parameters,
        defaults=defaults,
        sources=_sources(root),
    )


def apply_scaling(system: System, node: Node) -> System:
    node.table(["k", "seeds"], "{ k = 100 }")
    fixed_seeds = node.has("seeds") and node["seeds"].word(SEEDS) == "fixed"
    larger = scaled(system, node["k"].number(1 / limits.COUNT, limits.COUNT), fixed_seeds)
    if isinstance(system, FlowSystem) and isinstance(larger, FlowSystem) and system.start is None:
        before, after = (each.initial_counts[:, list(system.infected)].sum() for each in (system, larger))
        if before and not after:
            node.warn('rounding to whole people leaves no initial case. Use a larger k, or seeds="fixed".')
    return larger


def _sources(root: Node) -> dict[str, str]:
    earlier = root["sources"]
    notes = {place: earlier[place].text() for place in earlier.table()} if earlier.given else {}
    notes |= root.context.notes
    if notes:
        earlier.replace(notes)
    return notes


def _read_pairs(root: Node, times: Floats) -> System:
    from .pairs import read_pairs

    root.table([*_COMMON, "pairs"])
    return read_pairs(root, times)


def _read_flows(root: Node, times: Floats) -> FlowSystem:
    groups = root.context.groups = read_groups(root["groups"])
    states = read_states(root["initial"])
    cohorts = read_cohorts(root["initial"], states)
    period = root["period"].positive() if root.has("period") else None
    oldest = max((float(ages.quantile(1 - 1e-9)) for ages in {cohort.ages for cohort in cohorts}), default=0.0)
    counts = np.bincount([c.state for c in cohorts], [c.count for c in cohorts], len(states)).astype(float)
    reader = FlowReader(states, max(len(groups), 1), times[-1], period, counts, times[-1] + oldest)
    nodes = {kind: flow_nodes(root, kind) for kind in ("infection", "transition", "birth")}
    if not any(nodes.values()):
        raise ScenarioError("The scenario has no flows. Add an [[infection]], a [[transition]] or a [[birth]].")
    if root.has("r0") and not nodes["infection"]:
        raise root["r0"].error("there is no infection to scale.", "Leave `r0` out.")
    reader.note_ends(nodes["transition"])
    return FlowSystem(
        infections=tuple(flow for node in nodes["infection"] for flow in reader.infections(node)),
        transitions=tuple(flow for node in nodes["transition"] for flow in reader.transitions(node)),
        births=tuple(flow for node in nodes["birth"] for flow in reader.births(node)),
        columns=(*states, *reader.columns),
        times=times,
        states=states,
        groups=groups,
        time_unit=root["time_unit"].text(),
        initial=cohorts,
        period=period,
        r0=_read_r0(root["r0"]),
        r0_at_start=root["r0"].has("at"),
        start=read_start(root["start"]),
    )


def _read_r0(node: Node) -> float | None:
    if not isinstance(node.value, dict):
        return node.number() if node.given else None
    node.table(["value", "at"])
    if node["at"].value != "start":
        remedy = 'Write r0 = { value = 2.5, at = "start" }, or a bare number for R0 in the long run.'
        raise node["at"].error('this must be "start".', remedy)
    return node["value"].number()


def _require_room(system: System) -> None:
    shape = (len(system.times), system.n_groups, len(system.columns))
    if np.prod(shape, dtype=float) > limits.OUTPUT_CELLS:
        raise ScenarioError(
            "run: {:,} times × {:,} groups × {:,} columns".format(*shape)
            + f" is more than the {limits.OUTPUT_CELLS:,} numbers that a table may hold. Ask for fewer times."
        )
