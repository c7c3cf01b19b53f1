"""The verbs that compute. Each is the library's function of the same name."""

from pathlib import Path
from typing import Annotated

from typer import Option

from . import options
from .inputs import age_edges, precision, read_curves, read_scenario, workers
from .outputs import deliver, reserve, save_table
from .terminal import say

_Threshold = Annotated[
    int | None, Option(metavar="N", help="A major outbreak has more infections. By default found from the runs.")
]
_Approximation = Annotated[
    Path | None, Option(metavar="FILE", help="A CSV table of your own curves, time first, to judge as well.")
]
_Solver = Annotated[str, Option(metavar="NAME", help="The solver: auto, pde or renewal.")]
_Theory = Annotated[str, Option(metavar="NAME", help="The theory: auto, master, linear-noise or time-shift.")]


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
    jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
    checkpoint: options.Checkpoint = None,
) -> None:
    """Measure how far the mean field is from the runs, and why."""
    scenario = read_scenario(source, settings, scale, fixed_seeds)
    reserve(out)
    from ..comparison.compare.compare import compare

    with workers(scheduler):
        result = compare(
            scenario,
            runs=runs,
            seed=seed,
            method=method,
            step=step,
            n_jobs=jobs,
            threshold=threshold,
            approximation=None if approximation is None else read_curves(approximation),
            tolerance=tolerance,
            ages=age_edges(ages),
            outcomes=outcomes,
            control_variates=control_variates,
            standard_error=precision(standard_error),
            seconds=seconds,
            checkpoint=checkpoint,
        )
    deliver(result, out)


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
    jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
    checkpoint: options.Checkpoint = None,
) -> None:
    """Simulate a scenario many times."""
    scenario = read_scenario(source, settings, scale, fixed_seeds)
    reserve(out)
    from ..methods.simulate.simulate import simulate

    with workers(scheduler):
        result = simulate(
            scenario,
            runs=runs,
            seed=seed,
            method=method,
            step=step,
            n_jobs=jobs,
            ages=age_edges(ages),
            keep_paths=keep_paths,
            outcomes=outcomes,
            control_variates=control_variates,
            standard_error=precision(standard_error),
            seconds=seconds,
            checkpoint=checkpoint,
        )
    deliver(result, out)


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
    reserve(out)
    from ..methods.solve.solve import solve

    deliver(solve(scenario, method=method, tolerance=tolerance), out)


def analyze(
    source: options.Source,
    out: options.Out = None,
    settings: options.Set = None,
    scale: options.Scale = None,
    fixed_seeds: options.FixedSeeds = False,
) -> None:
    """Find R0, the growth rate, the final size and the equilibria."""
    scenario = read_scenario(source, settings, scale, fixed_seeds)
    reserve(out)
    from ..methods.analyze.analyze import analyze

    deliver(analyze(scenario), out)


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
    reserve(out)
    from ..methods.predict.predict import predict

    deliver(predict(scenario, method=method), out)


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
    from ..methods.final_size import final_size_distribution
    from .final_size import as_text

    law = final_size_distribution(scenario)
    say(as_text(law))
    if out is not None:
        save_table(law.to_frame(), out / "final-size.csv")
