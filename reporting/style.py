"""The look of every figure. It does not depend on the user's matplotlib settings, and leaves them as they were."""

from __future__ import annotations

import io
import math
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import lru_cache
from typing import Any

import matplotlib
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text
from matplotlib.ticker import FuncFormatter, MaxNLocator

from ..model.errors import SakinoWarning
from .words import printable

# Okabe and Ito's colours, which people with any common colour blindness can tell apart.
BLUE, VERMILION, GREEN, ORANGE = "#0072B2", "#D55E00", "#009E73", "#E69F00"
PURPLE, SKY, YELLOW, BLACK = "#CC79A7", "#56B4E9", "#F0E442", "#000000"
PALETTE = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, BLACK, YELLOW)
GREY = "#7F7F7F"
SIMULATED, MEAN_FIELD, PREDICTED = BLUE, VERMILION, GREEN
MOST_PANELS = 12
_WIDTH = 9.0
_DOTS_PER_INCH = 150
_settings_lock = threading.RLock()
_USUAL = "DejaVu Sans"


class _Figure(Figure):
    """A figure that shows itself in a notebook or a window although pyplot did not make it."""

    def _repr_png_(self) -> bytes:
        return png_bytes(self, 100)

    def savefig(self, *arguments: Any, **options: Any) -> None:
        """Save the figure on its own background, since a style's dark one would hide the black text."""
        if not options.get("transparent", matplotlib.rcParams["savefig.transparent"]):
            options.setdefault("facecolor", "auto")
        super().savefig(*arguments, **options)

    def show(self, warn: bool = True) -> None:
        from matplotlib import pyplot

        if self.canvas.manager is None:
            canvas = pyplot.figure(figsize=tuple(self.get_size_inches())).canvas
            canvas.figure = self
            self.set_canvas(canvas)
        pyplot.show()


@contextmanager
def _default_settings() -> Iterator[None]:
    """Set the user's matplotlib settings aside. They belong to the whole process, so threads take turns."""
    with _settings_lock, matplotlib.rc_context({"timezone": "UTC"}):
        matplotlib.rcdefaults()
        yield


def drawn(draw: Callable[[], Figure]) -> Figure:
    """Return the figure that `draw` makes under the default settings, in fonts that have its characters."""
    with _default_settings():
        figure = draw()
        texts = figure.findobj(Text)  # This also makes the first ticks, whose look all later ones copy.
        families, _ = fonts_for(frozenset("".join(text.get_text() for text in texts)))
        for text in texts:
            text.set_fontfamily(list(families))
    return figure


def single(xlabel: str = "", ylabel: str = "") -> tuple[Figure, Axes]:
    """Return a figure of one panel."""
    figure, (axes,) = panels([""], xlabel, ylabel)
    return figure, axes


def panels(titles: Sequence[str], xlabel: str = "", ylabel: str = "", across: int = 3) -> tuple[Figure, list[Axes]]:
    """Return a figure with a panel for each of the first `MOST_PANELS` titles. Titles and labels may be users' text."""
    titles = titles[:MOST_PANELS]
    rows = math.ceil(len(titles) / across)
    across = math.ceil(len(titles) / rows)
    size = (6.4, 3.8) if len(titles) == 1 else (_WIDTH, 0.7 + rows * (2.9 if across < 3 else 2.4))
    figure = _Figure(figsize=size, layout="constrained")
    made = []
    for index, title in enumerate(titles):
        axes = _styled(figure.add_subplot(rows, across, index + 1))
        # A given height spares matplotlib from measuring every tick label to place the title.
        axes.set_title(plain(title, 120 // across), loc="left", fontsize=10, fontweight="bold", y=1.0)
        if index + across >= len(titles):
            axes.set_xlabel(plain(xlabel), fontsize=9)
        if index % across == 0:
            axes.set_ylabel(plain(ylabel), fontsize=9)
        made.append(axes)
    return figure, made


def legend(figure: Figure, across: int = 4) -> None:
    """Draw one legend above all panels, with each label once."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
            entries.setdefault(label, handle)
    if entries:
        figure.legend(entries.values(), entries, loc="outside upper center", ncols=across, frameon=False, fontsize=9)


def plain(text: str, longest: int = 60) -> str:
    """Return users' text as a label: never read as mathtext, and never left out of a legend for its underscore."""
    text = _drawable(printable(text))
    if len(text) > longest:
        text = text[: longest - 1] + "…"
    return ("\u200b" if text.startswith("_") else "") + text.replace("$", r"\$")


def _drawable(text: str) -> str:
    """Return the text, with a code in place of each character that would be drawn as a box."""
    _, missing = fonts_for(frozenset(text))
    if missing:
        problem = "No installed font has some characters of your names, so the figures show their Unicode numbers."
        warnings.warn(f"{problem} Install a font for their script, such as Noto.", SakinoWarning, stacklevel=1)
    return "".join(ascii(character)[1:-1] if character in missing else character for character in text)


def colour(index: int) -> str:
    return PALETTE[index % len(PALETTE)]


def png_bytes(figure: Figure, dots_per_inch: int = _DOTS_PER_INCH) -> bytes:
    buffer = io.BytesIO()
    with _default_settings():
        figure.savefig(buffer, format="png", dpi=dots_per_inch, facecolor="white", pil_kwargs={"compress_level": 3})
    return buffer.getvalue()


def _styled(axes: Axes) -> Axes:
    axes.set_prop_cycle(color=PALETTE)
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=8, length=3)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))
        axis.set_major_formatter(FuncFormatter(_tick))
    return axes


def _tick(value: float, _position: int) -> str:
    """Return a tick's label in full, since an offset or a power in the corner of a small panel is easily missed."""
    if abs(value) >= 1e6:
        unit, letter = (1e9, "bn") if abs(value) >= 1e9 else (1e6, "m")
        text = f"{value / unit:,.8g}{letter}"
    else:
        text = f"{round(value, 14) + 0.0:,.8g}"
    return text.replace("-", "−")


@lru_cache(256)
def fonts_for(characters: frozenset[str]) -> tuple[tuple[str, ...], frozenset[str]]:
    """Return the font families that between them have the characters, and the characters that no installed font has."""
    families, missing = [_USUAL], {character for character in characters if not character.isascii()}
    fonts = _installed()
    while missing and (font := next(fonts, None)):
        with suppress(OSError, RuntimeError):  # The font has been removed, or cannot be read.
            face = FT2Font(font.fname)
            if found := {character for character in missing if face.get_char_index(ord(character))}:
                families.append(font.name)
                missing -= found
    return tuple(dict.fromkeys(families)), frozenset(missing)


def _installed() -> Iterator[font_manager.FontEntry]:
    """Yield the fonts that matplotlib knows, and then any that were installed after it made its list."""
    manager = font_manager.fontManager
    known = list(manager.ttflist)
    yield from _ranked(known)
    for path in set(font_manager.findSystemFonts()) - {font.fname for font in known}:
        with suppress(OSError, RuntimeError, ValueError):  # Such as a font of bitmaps.
            manager.addfont(path)
    yield from _ranked(manager.ttflist[len(known) :])


def _ranked(fonts: list[font_manager.FontEntry]) -> list[font_manager.FontEntry]:
    """Return the upright fonts, those like the usual one first. Fonts of last resort, with only boxes, are left out."""
    upright = [
        font for font in fonts if font.style == "normal" and "lastresort" not in font.name.lower().replace(" ", "")
    ]
    return sorted(upright, key=lambda font: (font.name != _USUAL, "Sans" not in font.name, font.name, font.fname))
