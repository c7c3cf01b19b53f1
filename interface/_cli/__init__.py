"""The `sakino` command. Its modules import the library only inside a verb, so that `--help` answers at once."""

from __future__ import annotations

import atexit
import gc
from collections.abc import Sequence
from typing import Annotated

import typer

from . import scenarios, study, verbs
from .back_calculate import back_calculate_command
from .terminal import exit_status

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version as installed

        print(f"sakino {installed('sakino')}")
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


app.command("compare")(verbs.compare)
app.command("solve")(verbs.solve)
app.command("simulate")(verbs.simulate)
app.command("analyze")(verbs.analyze)
app.command("predict")(verbs.predict)
app.command("final-size")(verbs.final_size)
app.command("back-calculate")(back_calculate_command)
app.command("check")(scenarios.check)
app.command("examples")(scenarios.examples)
app.add_typer(study.app, name="study")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, by default on `sys.argv`, and give its exit status."""
    if arguments is None:
        _spare_the_collector()
    return exit_status(lambda: app(arguments, prog_name="sakino"))


def _spare_the_collector() -> None:
    """Imports make a million objects that last. Searching them for garbage would be a tenth of a short run."""
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
