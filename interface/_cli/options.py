"""The arguments that commands share, each declared once so that it is spelt and explained alike everywhere."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

Source = Annotated[str, Argument(metavar="SCENARIO", help="A scenario file, or the name of an example.")]
Set = Annotated[
    list[str] | None, Option("--set", metavar="NAME=VALUE", help="Give a parameter another value. May be repeated.")
]
Scale = Annotated[float | None, Option("--scale", metavar="K", help="Make the population K times as large.")]
FixedSeeds = Annotated[bool, Option("--fixed-seeds", help="With --scale, keep the number first infected.")]
Out = Annotated[Path | None, Option("--out", "-o", metavar="FOLDER", help="Save tables, figures and a report here.")]

Tolerance = Annotated[
    float, Option("--tolerance", metavar="X", help="The mean field's error, relative to each column's largest value.")
]

Runs = Annotated[int | None, Option("--runs", metavar="N", help="The number of runs, if not the scenario's.")]
Seed = Annotated[int | None, Option("--seed", metavar="N", help="Without one, a seed is drawn and reported.")]
Simulator = Annotated[str | None, Option("--method", metavar="NAME", help="The simulator: exact, leap or hybrid.")]
Step = Annotated[float | None, Option("--step", metavar="H", help="The leap's step, if not one chosen for the model.")]
Jobs = Annotated[int | None, Option("--jobs", metavar="N", help="The number of workers, if not one for each core.")]
Scheduler = Annotated[str | None, Option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler.")]
Checkpoint = Annotated[
    Path | None, Option("--checkpoint", metavar="FOLDER", help="Keep progress here, and resume from it.")
]
ControlVariates = Annotated[bool, Option("--control-variates", help="Sharpen the mean with control variates.")]
StandardError = Annotated[
    list[str] | None,
    Option(
        "--standard-error",
        metavar="[COLUMN=]PEOPLE",
        help="Run until the mean is this precise, in every column or in those named. May be repeated.",
    ),
]
Seconds = Annotated[float | None, Option("--seconds", metavar="S", help="Run for about this long.")]
Ages = Annotated[
    list[str] | None,
    Option("--ages", metavar="STATE=EDGES", help="Count a state by age, as in I=0,2,5,inf. May be repeated."),
]
Outcomes = Annotated[bool, Option("--outcomes/--no-outcomes", help="Keep the table that has a row for each run.")]
