"""The commands but for the studies. Each that computes is the library's function of the same name."""

from __future__ import annotations

import atexit
import gc
import shutil
import textwrap
import tomllib
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import sakino

from ..model.errors import one_of, refuse
from . import options, study
from .inputs import read_curves, read_scenario, run_options
from .outputs import deliver, exit_status, final_sizes_as_text, reserve, save_table, say

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
_Threshold = Annotated[
    int | None, Option(metavar="N", help="A major outbreak has more infections. By default found from the runs.")
]
_Approximation = Annotated[
    Path | None, Option(metavar="FILE", help="A CSV table of your own curves, time first, to judge as well.")
]
_Solver = Annotated[str, Option(metavar="NAME", help="The solver: auto, pde or renewal.")]
_Theory = Annotated[str, Option(metavar="NAME", help="The theory: auto, master, linear-noise or time-shift.")]
_LAW = "The incubation time, as in law=weibull,shape=2.4,scale=11 or file=delays.csv,first=0,spread=around."


def _show_version(asked: bool) -> None:
    if asked:
        print(f"sakino {sakino.__version__}")
        raise typer.Exit


@app.callback()
def _sakino(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """Age-dependent epidemics: simulate them, solve their mean field, and measure the gap.

    To begin: sakino compare covid --out results
    """


app.add_typer(study.app, name="study")


@app.command()
def compare(
    source: options.Source,
    out: options.Out = None,
    settings: options.Set = None,
    scale: options.Scale = None,
    fixed_seeds: options.FixedSeeds = False,
    runs: options.Runs = None,
    seed: options.Seed = None,
    method: options.Simulator = None,
    step: options.Step = None,
    threshold: _Threshold = None,
    approximation: _Approximation = None,
    tolerance: options.Tolerance = 1e-6,
    control_variates: options.ControlVariates = False,
    standard_error: options.StandardError = None,
    seconds: options.Seconds = None,
    ages: options.Ages = None,
    outcomes: options.Outcomes = True,
    n_jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
    checkpoint: options.Checkpoint = None,
) -> None:
    """Measure how far the mean field is from the runs, and why."""
    scenario = read_scenario(source, settings, scale, fixed_seeds)
    curves = None if approximation is None else read_curves(approximation)
    given = run_options(locals(), "threshold", "tolerance")
    deliver(partial(sakino.compare, scenario, approximation=curves, **given), out, scheduler)


@app.command()
def solve(
    source: options.Source,
    out: options.Out = None,
    settings: options.Set = None,
    scale: options.Scale = None,
    fixed_seeds: options.FixedSeeds = False,
    method: _Solver = "auto",
    tolerance: options.Tolerance = 1e-6,
) -> None:
    """Solve the mean field."""
    scenario = read_scenario(source, settings, scale, fixed_seeds)
    deliver(partial(sakino.solve, scenario, method=method, tolerance=tolerance), out)


@app.command()
def simulate(
    source: options.Source,
    out: options.Out = None,
    settings: options.Set = None,
    scale: options.Scale = None,
    fixed_seeds: options.FixedSeeds = False,
    runs: options.Runs = None,
    seed: options.Seed = None,
    method: options.Simulator = None,
    step: options.Step = None,
    control_variates: options.ControlVariates = False,
    standard_error: options.StandardError = None,
    seconds: options.Seconds = None,
    ages: options.Ages = None,
    outcomes: options.Outcomes = True,
    keep_paths: Annotated[bool, Option("--keep-paths", help="Keep the counts of every run.")] = False,
    n_jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
    checkpoint: options.Checkpoint = None,
) -> None:
    """Simulate a scenario many times."""
    scenario = read_scenario(source, settings, scale, fixed_seeds)
    deliver(partial(sakino.simulate, scenario, **run_options(locals())), out, scheduler)


@app.command()
def analyze(
    source: options.Source,
    out: options.Out = None,
    settings: options.Set = None,
    scale: options.Scale = None,
    fixed_seeds: options.FixedSeeds = False,
) -> None:
    """Find R0, the growth rate, the final size and the equilibria."""
    scenario = read_scenario(source, settings, scale, fixed_seeds)
    deliver(partial(sakino.analyze, scenario), out)


@app.command()
def predict(
    source: options.Source,
    out: options.Out = None,
    settings: options.Set = None,
    scale: options.Scale = None,
    fixed_seeds: options.FixedSeeds = False,
    method: _Theory = "auto",
) -> None:
    """Predict the runs' mean and variance without simulating."""
    scenario = read_scenario(source, settings, scale, fixed_seeds)
    deliver(partial(sakino.predict, scenario, method=method), out)


@app.command()
def final_size(
    source: options.Source,
    out: options.Out = None,
    settings: options.Set = None,
    scale: options.Scale = None,
    fixed_seeds: options.FixedSeeds = False,
) -> None:
    """Give the chance of each final size of a closed epidemic."""
    scenario = read_scenario(source, settings, scale, fixed_seeds)
    reserve(out)
    law = sakino.final_size_distribution(scenario)
    say(final_sizes_as_text(law))
    if out is not None:
        save_table(law.to_frame(), out / "final-size.csv")


@app.command()
def back_calculate(
    cases: Annotated[Path, Argument(metavar="CASES", help="A table of case counts in equal periods.")],
    incubation: Annotated[str, Option("--incubation", metavar="KEY=VALUE,...", help=_LAW)],
    interval: Annotated[float | None, Option(metavar="T", help="A period's length, in the law's unit.")] = None,
    column: Annotated[str | None, Option(metavar="NAME", help="The column of counts, by name or number.")] = None,
    at: Annotated[str | None, Option(metavar="NAME", help="The column of dates or times.")] = None,
    periods: Annotated[int | None, Option(metavar="N", help="Use only the first N periods.")] = None,
    repeats: Annotated[str | None, Option(metavar="sum", help="Add up rows of the same time.")] = None,
    dates: Annotated[str | None, Option(metavar="FORM", help="day-first, month-first, weeks or months.")] = None,
    decimal: Annotated[str | None, Option(metavar="MARK", help="The decimal mark, if it is in doubt.")] = None,
    sheet: Annotated[str | None, Option(metavar="NAME", help="The sheet of a workbook.")] = None,
    encoding: Annotated[str | None, Option(metavar="NAME", help="The file's code page, as in cp1250.")] = None,
    level: Annotated[float, Option(metavar="P", help="The intervals' level.")] = 0.95,
    seed: Annotated[int, Option(metavar="N", help="For the draws behind the intervals.")] = 0,
    out: options.Out = None,
) -> None:
    """Estimate the infections behind a series of cases."""
    table: dict[str, Any] = {"file": cases, "periods": periods, "repeats": repeats, "dates": dates}
    table |= {"decimal": decimal, "encoding": encoding, "sheet": sheet, "column": _value(column), "at": _value(at)}
    deliver(partial(sakino.back_calculate, table, _keys(incubation), interval=interval, level=level, seed=seed), out)


@app.command()
def check(
    source: options.Source,
    settings: options.Set = None,
    scale: options.Scale = None,
    fixed_seeds: options.FixedSeeds = False,
) -> None:
    """Read a scenario back in words."""
    say(str(read_scenario(source, settings, scale, fixed_seeds)))


@app.command()
def examples(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="The example whose file to print.")] = None,
) -> None:
    """List the examples, or print one to start from."""
    from ..model.load import example_paths

    texts = {example: path.read_text(encoding="utf-8") for example, path in example_paths().items()}
    if name is None:
        say(_listing({example: tomllib.loads(text).get("description", "") for example, text in texts.items()}))
    elif name in texts:
        say(texts[name].rstrip())
    else:
        raise refuse("example", name, "there is no such example.", one_of(name, texts))


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, by default on `sys.argv`, and give its exit status."""
    if arguments is None:
        _spare_the_collector()
    return exit_status(lambda: app(arguments, prog_name="sakino"))


def _spare_the_collector() -> None:
    """Collect garbage seldom: searching the million objects that imports make would be a tenth of a short run."""
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)


def _keys(text: str) -> dict[str, Any]:
    """Return the keys of --incubation, which may also be written as in a scenario, in braces and with quotes."""
    pairs = [part.partition("=") for part in text.strip().strip("{}").split(",")]
    if not all(sign for _, sign, _ in pairs):
        raise refuse("--incubation", text, "this must be a list of KEY=VALUE.", "Write it like law=gamma,mean=5,sd=2.")
    keys = {key.strip(): _value(value.strip().strip("\"'")) for key, _, value in pairs}
    if len(keys) < len(pairs):
        raise refuse("--incubation", text, "a key is given twice.", "Give each once.")
    return keys


def _value(text: str | None) -> Any:
    if text is not None and text.isascii() and text.isdigit():
        return int(text[:30])
    return {"true": True, "false": False}.get(text or "", text)


def _listing(descriptions: dict[str, str]) -> str:
    indent = max(map(len, descriptions)) + 2
    width = max(shutil.get_terminal_size((120, 24)).columns, indent + 30)
    lines = [
        textwrap.fill(name.ljust(indent) + description, width, subsequent_indent=" " * indent)
        for name, description in descriptions.items()
    ]
    return "\n".join([*lines, "", "Run one: sakino compare NAME", "Copy one: sakino examples NAME > mine.toml"])
