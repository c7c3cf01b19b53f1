"""A result as HTML: one self-contained page, or a fragment for a notebook. Everything is escaped."""

from __future__ import annotations

import base64
import itertools
import re
from collections.abc import Mapping
from functools import cache, partial
from pathlib import Path

import jinja2

from .content import Chart, Content
from .text import title
from .words import cells


def as_page(result: Content, images: Mapping[str, bytes]) -> str:
    """Return the whole report. `images` holds PNG files by chart name."""

    def source(chart: Chart) -> str:
        return "data:image/png;base64," + base64.b64encode(images[chart.name]).decode()

    template = _templates().get_template("page.html")
    return template.render(
        title=title(result),
        heading=result._heading(),
        subject=getattr(result.scenario, "title", ""),
        sections=list(result._sections()),
        scenario="" if result.scenario is None else str(result.scenario),
        provenance=_provenance(result),
        source=source,
        figure_numbers=itertools.count(1),
        table_numbers=itertools.count(1),
    )


def as_fragment(result: Content) -> str:
    """Return the heading and the first section, without figures."""
    first = list(itertools.islice(result._sections(), 1))
    return _templates().get_template("fragment.html").render(title=title(result), sections=first)


def _provenance(result: Content) -> dict[str, object]:
    facts = {
        "Method": result.method,
        "Runs": getattr(result, "runs", None),
        "Step": getattr(result, "step", None),
        "Seed": result.seed,
        "Made": result.created,
        "Versions": ", ".join(f"{name} {version}" for name, version in result.versions.items()),
    }
    return {name: value for name, value in facts.items() if isinstance(value, str | int | float)}


@cache
def _templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals |= {"cells": cells, "next": next}
    environment.filters["minus"] = partial(re.compile(r"(?<![^\s(])-(?=\d)").sub, "−")
    return environment
