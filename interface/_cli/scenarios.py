"""The verbs that show a scenario and compute nothing."""

import shutil
import textwrap
import tomllib
from typing import Annotated

import typer

from ..model.errors import one_of, refuse
from . import options
from .inputs import read_scenario
from .terminal import say


def check(
    source: options.Source,
    settings: options.Set = None,
    scale: options.Scale = None,
    fixed_seeds: options.FixedSeeds = False,
) -> None:
    """Read a scenario back in words."""
    say(str(read_scenario(source, settings, scale, fixed_seeds)))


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


def _listing(descriptions: dict[str, str]) -> str:
    indent = max(map(len, descriptions)) + 2
    width = max(shutil.get_terminal_size((120, 24)).columns, indent + 30)
    lines = [
        textwrap.fill(name.ljust(indent) + description, width, subsequent_indent=" " * indent)
        for name, description in descriptions.items()
    ]
    return "\n".join([*lines, "", "Run one: sakino compare NAME", "Copy one: sakino examples NAME > mine.toml"])
