"""`sakino study`: each command is the function of the same name in `sakino.study`."""

from functools import partial
from typing import Annotated

import typer
from typer import Argument, Option

import sakino

from ..model.errors import refuse
from . import options
from .inputs import assignments, number_or_formula, numbers, read_scenario, run_options
from .outputs import deliver

app = typer.Typer(no_args_is_help=True, rich_markup_mode=None, help="Monte Carlo studies: size, step, sweep, contrast.")

_MOST_VALUES = 10_000

_Count = Annotated[str | None, Option("--column", metavar="NAME", help="The count to study, if not the infected.")]
_When = Annotated[float | None, Option("--time", metavar="T", help="When it is read, if not where it tells most.")]
_Outcome = Annotated[str | None, Option("--column", metavar="NAME", help="The outcome to show, as in 'peak I'.")]
_End = Annotated[float | None, Option("--time", metavar="T", help="End the runs at this time.")]
_Error = Annotated[
    float | None, Option("--standard-error", metavar="PEOPLE", help="Run until the count's mean is this precise.")
]
_Vary = Annotated[
    list[str] | None,
    Option("--vary", metavar="NAME=VALUES", help="As in cv=0,1,2, or cv=0:2:9 for 9 even steps. Repeat for a grid."),
]
_Change = Annotated[
    list[str] | None, Option("--change", metavar="NAME=VALUE", help="A parameter of the alternative. May be repeated.")
]


@app.command()
def size(
    source: options.Source,
    out: options.Out = None,
    settings: options.Set = None,
    sizes: Annotated[str | None, Option(metavar="N,N,...", help="The populations, if not 1e3,1e4,1e5,1e6.")] = None,
    column: _Count = None,
    time: _When = None,
    tolerance: Annotated[float, Option(metavar="X", help="Give the population needed for this relative error.")] = 0.01,
    runs: Annotated[str | None, Option(metavar="N[,N...]", help="For all sizes, or for each.")] = None,
    seed: options.Seed = None,
    method: options.Simulator = None,
    step: options.Step = None,
    control_variates: Annotated[
        bool | None, Option("--control-variates/--no-control-variates", help="By default used where they exist.")
    ] = None,
    standard_error: _Error = None,
    seconds: options.Seconds = None,
    n_jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
    checkpoint: options.Checkpoint = None,
) -> None:
    """Fit the fall of the bias and the sd with the population's size."""
    scenario = read_scenario(source, settings, None, False)
    counts = None if runs is None else numbers("--runs", runs)
    populations = None if sizes is None else numbers("--sizes", sizes)
    given = run_options(locals(), "column", "time", "tolerance")
    given["runs"] = counts[0] if counts and len(counts) == 1 else counts
    deliver(partial(sakino.study.size, scenario, populations, **given), out, scheduler)


@app.command()
def step(
    source: options.Source,
    out: options.Out = None,
    settings: options.Set = None,
    scale: options.Scale = None,
    fixed_seeds: options.FixedSeeds = False,
    steps: Annotated[str | None, Option(metavar="H,H,...", help="If not four around the leap's own choice.")] = None,
    column: _Count = None,
    time: _When = None,
    tolerance: Annotated[float, Option(metavar="X", help="Allowed in the mean, as a share of its peak.")] = 0.005,
    variance_tolerance: Annotated[
        float, Option(metavar="X", help="The relative error allowed in the variance.")
    ] = 0.05,
    runs: Annotated[int | None, Option(metavar="N", help="At each step, if not as their cost allows.")] = None,
    seed: options.Seed = None,
    method: Annotated[str | None, Option(metavar="NAME", help="The simulator: leap or hybrid.")] = None,
    control_variates: options.ControlVariates = False,
    standard_error: _Error = None,
    seconds: options.Seconds = None,
    n_jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
    checkpoint: options.Checkpoint = None,
) -> None:
    """Measure the leap's error and cost against its step, and recommend one."""
    scenario = read_scenario(source, settings, scale, fixed_seeds)
    lengths = None if steps is None else numbers("--steps", steps)
    given = run_options(locals(), "column", "time", "tolerance", "variance_tolerance")
    deliver(partial(sakino.study.step, scenario, lengths, **given), out, scheduler)


@app.command()
def sweep(
    sources: Annotated[list[str], Argument(metavar="SCENARIO...", help="Scenario files, or names of examples.")],
    vary: _Vary = None,
    out: options.Out = None,
    settings: options.Set = None,
    scale: options.Scale = None,
    fixed_seeds: options.FixedSeeds = False,
    column: _Outcome = None,
    time: _End = None,
    runs: options.Runs = None,
    seed: options.Seed = None,
    method: options.Simulator = None,
    step: options.Step = None,
    control_variates: options.ControlVariates = False,
    standard_error: options.StandardError = None,
    seconds: options.Seconds = None,
    n_jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
    checkpoint: options.Checkpoint = None,
) -> None:
    """Tabulate deterministic and stochastic outcomes over parameters or scenarios."""
    scenarios = {source: read_scenario(source, settings, scale, fixed_seeds) for source in sources}
    grid = {name: _values(text) for name, text in assignments("--vary", vary, "cv=0,1,2").items()}
    if not grid and len(scenarios) == 1:
        raise refuse("--vary", None, "a sweep needs this, or several scenarios.", "Write --vary cv=0,1,2.")
    swept = scenarios if len(scenarios) > 1 else scenarios[sources[0]]
    deliver(partial(sakino.study.sweep, swept, grid or None, **run_options(locals(), "column", "time")), out, scheduler)


@app.command()
def contrast(
    source: options.Source,
    other: Annotated[str | None, Argument(metavar="[ALTERNATIVE]", help="If not the first with --change.")] = None,
    change: _Change = None,
    out: options.Out = None,
    settings: options.Set = None,
    scale: options.Scale = None,
    fixed_seeds: options.FixedSeeds = False,
    column: _Outcome = None,
    time: _End = None,
    runs: options.Runs = None,
    seed: options.Seed = None,
    method: options.Simulator = None,
    step: options.Step = None,
    standard_error: options.StandardError = None,
    seconds: options.Seconds = None,
    n_jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
    checkpoint: options.Checkpoint = None,
) -> None:
    """Measure the difference between two scenarios with common random numbers."""
    changes = {name: number_or_formula(text) for name, text in assignments("--change", change, "beta=0.4").items()}
    if other is None and not changes:
        raise refuse("--change", None, "a contrast needs this, or a second scenario.", "Write --change beta=0.4.")
    baseline = read_scenario(source, settings, scale, fixed_seeds)
    alternative = baseline if other is None else read_scenario(other, settings, scale, fixed_seeds)
    given = run_options(locals(), "column", "time")
    deliver(partial(sakino.study.contrast, baseline, alternative, parameters=changes or None, **given), out, scheduler)


def _values(text: str) -> list[float]:
    """Return the values of --vary, from a list or from FIRST:LAST:COUNT."""
    if ":" not in text:
        return numbers("--vary", text)
    parts = numbers("--vary", text.replace(":", ","))
    if len(parts) != 3 or "," in text or parts[2] not in range(2, _MOST_VALUES + 1):
        rule = f"a range is the first value, the last, and their number from 2 to {_MOST_VALUES:,}."
        raise refuse("--vary", text, rule, "Write --vary cv=0:2:9.")
    first, last, count = parts
    return [float(f"{first + (last - first) * place / (count - 1):.14g}") for place in range(int(count))]
