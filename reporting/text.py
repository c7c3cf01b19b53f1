"""A result as plain text, for a terminal."""

from __future__ import annotations

import shutil
import textwrap
from collections.abc import Iterator

from .content import Content, Section, Table
from .words import cells, printable


def as_text(result: Content) -> str:
    """Return the heading and the first section."""
    width = min(max(shutil.get_terminal_size((100, 24)).columns, 40), 100)
    first = next(iter(result._sections()), Section(""))
    return "\n\n".join([printable(title(result)), *_blocks(first, width)])


def title(result: Content) -> str:
    heading, subject = result._heading(), getattr(result.scenario, "title", "")
    return f"{subject}: {heading}" if subject and subject not in heading else heading


def _blocks(section: Section, width: int) -> Iterator[str]:
    for paragraph in (*section.paragraphs, *(f"Warning: {warning}" for warning in section.warnings)):
        yield _wrapped(paragraph, width)
    for table in section.tables:
        yield "\n".join([*filter(None, [_wrapped(table.caption, width)]), *table_lines(table)])


def _wrapped(text: str, width: int) -> str:
    return textwrap.fill(printable(text), width, break_long_words=False, break_on_hyphens=False)


def table_lines(table: Table) -> Iterator[str]:
    header, rows, numeric = cells(table.frame)
    lines = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        layout = zip(line, widths, numeric, strict=True)
        yield "  " + "  ".join(cell.rjust(size) if right else cell.ljust(size) for cell, size, right in layout).rstrip()
