"""A whole scenario: its [parameters], its [run], and the system that its other tables describe."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import Any

import numpy as np

from ...numerics.arrays import Floats, frozen
from .. import limits
from ..description import divisor_doubt
from ..errors import ScenarioError, one_of, refuse
from ..formula import VARIABLES, is_name, names_in
from ..scaling import scaled
from ..system import FlowSystem, System
from .flows import FlowReader, flow_nodes
from .initial import greatest_age, read_cohorts, read_groups, read_start, read_states
from .node import Context, Node, loosened
from .pairs import read_pairs
from .points import plain_array

FORMAT = 1
_COMMON = ("format", "title", "description", "time_unit", "parameters", "initial", "run", "scaled", "sources")
_FLOWS = ("infection", "transition", "birth", "groups", "r0", "period", "start")
_DEFAULT_INTERVALS = 200


@dataclass(frozen=True)
class Defaults:
    """What [run] says of a simulation, for the arguments that a call leaves out."""

    runs: int | None = None
    seed: int | None = None
    method: str | None = None
    step: float | None = None


@dataclass(frozen=True)
class ParsedScenario:
    description: dict[str, Any]
    """Plain data that reads to the same system with no file or Python object at hand."""
    system: System
    parameters: dict[str, float]
    defaults: Defaults


def read_scenario(description: dict[str, Any], folder: Path) -> ParsedScenario:
    """Read and check a description. It must be a private copy, since it is made plain in place."""
    root = Node([description], 0, "", Context(folder))
    if root.has("format") and root["format"].whole() != FORMAT:
        raise root["format"].error(f"this version of sakino reads format {FORMAT}.", "Upgrade sakino.")
    root.table([*_COMMON, *_FLOWS, "pairs"])
    _read_parameters(root["parameters"])
    times, defaults = _read_run(root["run"])
    if root.has("pairs"):
        root.table([*_COMMON, "pairs"])
    system: System = read_pairs(root, times) if root.has("pairs") else _read_flows(root, times)
    _require_room(system)
    for scaling in root["scaled"].each() if root.has("scaled") else []:
        system = apply_scaling(system, scaling)
    _complete_notes(root)
    return ParsedScenario(description, system, root.context.parameters, defaults)


def apply_scaling(system: System, node: Node) -> System:
    node.table(["k", "seeds"], "{ k = 100 }")
    keep_cases = node.has("seeds") and node["seeds"].word(["scaled", "fixed"]) == "fixed"
    larger = scaled(system, node["k"].number(1 / limits.COUNT, limits.COUNT), keep_cases)
    if isinstance(system, FlowSystem) and system.start is None and system.initial_cases and not larger.initial_cases:
        node.warn('rounding to whole people leaves no initial case. Use a larger k, or seeds="fixed".')
    return larger


def _complete_notes(root: Node) -> None:
    """Check the title and the description, and add to [sources] what was read from each file."""
    root["title"].text()
    root["description"].text()
    earlier = root["sources"]
    notes = {place: earlier[place].text() for place in earlier.table()} if earlier.given else {}
    if notes := notes | root.context.notes:
        earlier.replace(notes)


def _read_flows(root: Node, times: Floats) -> FlowSystem:
    groups = root.context.groups = read_groups(root["groups"])
    states = read_states(root["initial"])
    cohorts = read_cohorts(root["initial"], states)
    period = root["period"].positive() if root.has("period") else None
    oldest = greatest_age(*(cohort.ages for cohort in cohorts))
    counts = np.bincount([c.state for c in cohorts], [c.count for c in cohorts], len(states)).astype(float)
    reader = FlowReader(states, times[-1], period, counts, times[-1] + oldest)
    nodes = {kind: flow_nodes(root, kind) for kind in ("infection", "transition", "birth")}
    if not any(nodes.values()):
        raise ScenarioError("The scenario has no flows. Add an [[infection]], a [[transition]] or a [[birth]].")
    if root.has("r0") and not nodes["infection"]:
        raise root["r0"].error("there is no infection to scale.", "Leave `r0` out.")
    reader.note_ends(nodes["transition"])
    infections = {flow: node for node in nodes["infection"] for flow in reader.infections(node)}
    susceptible = {flow.source for flow in infections}
    for flow, node in infections.items():
        if doubt := divisor_doubt(flow, susceptible, states):
            node["among"].warn(doubt)
    return FlowSystem(
        infections=tuple(infections),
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


def _read_parameters(node: Node) -> None:
    """Put each parameter's value in the context."""
    names = node.table(example="[parameters], then beta = 0.5") if node.given else []
    if len(names) > limits.PARAMETERS:
        raise node.error(f"there may be {limits.PARAMETERS:,} parameters.", "Use tables for long lists.")
    for name in names:
        if not is_name(name) or name in VARIABLES:
            rule = "a parameter's name is letters, digits and _, and not age, t or P."
            raise node[name].error(rule, "Rename it.")
    formulas = {name: node[name].value if isinstance(node[name].value, str) else "" for name in names}
    uses = {name: sorted(names_in(text[: limits.FORMULA_LENGTH]) & set(names)) for name, text in formulas.items()}
    try:
        order = list(TopologicalSorter(uses).static_order())
    except CycleError as error:
        circle = error.args[1]
        raise node[circle[0]].error(f"it depends on itself: {' <- '.join(circle)}.", "Give one a number.") from None
    values = node.context.parameters
    for name in order:
        values[name] = node[name].number(-limits.MAGNITUDE)
    node.context.parameters = {name: values[name] for name in names}


def _read_run(run: Node) -> tuple[Floats, Defaults]:
    run.table(["until", "every", "times", "runs", "seed", "method", "step"], "[run], then until = 100")
    defaults = Defaults(
        runs=run["runs"].whole(1) if run.has("runs") else None,
        seed=run["seed"].whole(0, 2**128) if run.has("seed") else None,
        method=run["method"].word(["exact", "leap", "hybrid"]) if run.has("method") else None,
        step=run["step"].positive() if run.has("step") else None,
    )
    return frozen(_listed_times(run) if run.has("times") else _regular_times(run)), defaults


def _listed_times(run: Node) -> Floats | list[float]:
    plain_array(run["times"])
    times = run["times"].rising(limits.OUTPUT_TIMES)
    if run.has("every"):
        raise run["every"].error("the times are listed as well.", "Give `every` or `times`, not both.")
    if times[-1] < 1 / limits.MAGNITUDE:
        raise run["times"].error("the last time must be above 0.", "Add a later time.")
    if run.has("until") and run["until"].positive() < times[-1]:
        raise run["until"].error(f"the listed times go on to {times[-1]:g}.", "Leave `until` out.")
    return times


def _regular_times(run: Node) -> list[float]:
    if not run.has("until"):
        raise run["until"].error("a run needs an end.", "Give `until`, or list the `times`.")
    until = run["until"].positive()
    every = run["every"].positive() if run.has("every") else until / _DEFAULT_INTERVALS
    if until / every > limits.OUTPUT_TIMES - 1 + 1e-6:
        rule = f"that makes {until / every:.3g} output times, and the most is {limits.OUTPUT_TIMES:,}."
        raise run["every"].error(rule, "Use a longer interval: it does not affect the accuracy.")
    intervals = max(math.ceil(until / every * (1 - 1e-12)), 1)
    return [float(f"{k * every:.15g}") for k in range(intervals)] + [until]  # 0.3, not 0.30000000000000004
