"""Figures under the user's matplotlib settings, and with names that the usual font lacks."""

import io
import warnings
from concurrent.futures import ThreadPoolExecutor

import matplotlib
import matplotlib.style
import numpy as np
import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager, image

import sakino
from sakino.reporting import style
from support.scenarios import build

SETTINGS = [
    "dark_background",
    {"text.usetex": True, "font.family": "serif", "font.size": 30, "axes.grid": True, "savefig.bbox": "tight"},
]


def decay(name="X"):
    return sakino.solve(build([sakino.Transition(name, hazard=1)], {name: 5}, [0, 1, 2]))


def figures(folder):
    return {path.name: path.read_bytes() for path in folder.glob("*.png")}


def test_saved_figures_ignore_the_settings_and_leave_them_even_from_two_threads(tmp_path):
    result = decay()
    usual = figures(result.save(tmp_path / "usual"))
    with matplotlib.style.context(SETTINGS), ThreadPoolExecutor(2) as pool:
        before = matplotlib.rcParams.copy()
        folders = list(pool.map(result.save, [tmp_path / "a", tmp_path / "b"]))
        assert dict.__eq__(matplotlib.rcParams, before)
    assert usual and all(figures(folder) == usual for folder in folders)


def test_a_figure_that_the_user_saves_under_a_style_looks_as_usual():
    def pixels():
        buffer = io.BytesIO()
        decay().plot().savefig(buffer, dpi=50, bbox_inches="tight")
        return image.imread(io.BytesIO(buffer.getvalue()))

    with matplotlib.style.context(SETTINGS):
        styled = pixels()
    assert np.array_equal(styled, pixels())


@pytest.fixture
def system_fonts(monkeypatch):
    """The paths of the installed fonts, at first none but matplotlib's own."""
    manager, paths = font_manager.fontManager, []
    own = [font for font in manager.ttflist if font.fname.startswith(matplotlib.get_data_path())]
    monkeypatch.setattr(manager, "ttflist", own)
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: paths)
    style.fonts_for.cache_clear()
    yield paths
    style.fonts_for.cache_clear()


def write_font(path, characters):
    """A font that draws each of the characters as a triangle."""
    pen = TTGlyphPen(None)
    pen.moveTo((0, 0)), pen.lineTo((500, 800)), pen.lineTo((1000, 0)), pen.closePath()
    glyphs = dict.fromkeys([".notdef", "triangle"], pen.glyph())
    font = FontBuilder(1000)
    font.setupGlyphOrder(list(glyphs))
    font.setupCharacterMap(dict.fromkeys(map(ord, characters), "triangle"))
    font.setupGlyf(glyphs)
    font.setupHorizontalMetrics(dict.fromkeys(glyphs, (1000, 0)))
    font.setupHorizontalHeader(ascent=800, descent=-200)
    font.setupNameTable({"familyName": "Triangles", "styleName": "Regular"})
    font.setupOS2()
    font.setupPost()
    font.save(path)
    return str(path)


def test_a_name_gets_a_font_that_was_installed_after_matplotlib(system_fonts, tmp_path):
    system_fonts.append(write_font(tmp_path / "triangles.ttf", "感染者"))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        figure = decay("感染者").plot()
        style.png_bytes(figure, 30)
    assert not [warning for warning in caught if issubclass(warning.category, UserWarning) and "font" in str(warning)]
    assert figure.axes[0].get_title("left") == "感染者"


def test_without_a_font_a_name_is_spelt_out_with_a_warning(system_fonts):
    with pytest.warns(sakino.SakinoWarning, match="No installed font has some characters"):
        figure = decay("β感染者").plot()
    assert figure.axes[0].get_title("left") == r"β\u611f\u67d3\u8005"
