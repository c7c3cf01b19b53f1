"""Finding installed fonts for the characters in users' names."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache

from matplotlib import font_manager
from matplotlib.ft2font import FT2Font

_USUAL = "DejaVu Sans"


@lru_cache(256)
def fonts_for(characters: frozenset[str]) -> tuple[tuple[str, ...], frozenset[str]]:
    """The font families that between them have the characters, and the characters that no installed font has."""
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
    """The fonts that matplotlib knows, and then any that were installed after it made its list."""
    manager = font_manager.fontManager
    known = list(manager.ttflist)
    yield from _ranked(known)
    for path in set(font_manager.findSystemFonts()) - {font.fname for font in known}:
        with suppress(OSError, RuntimeError, ValueError):  # Such as a font of bitmaps.
            manager.addfont(path)
    yield from _ranked(manager.ttflist[len(known) :])


def _ranked(fonts: list[font_manager.FontEntry]) -> list[font_manager.FontEntry]:
    """Upright fonts, with those like the usual one first. A font of last resort has only a box for each character."""
    upright = [
        font for font in fonts if font.style == "normal" and "lastresort" not in font.name.lower().replace(" ", "")
    ]
    return sorted(upright, key=lambda font: (font.name != _USUAL, "Sans" not in font.name, font.name, font.fname))
