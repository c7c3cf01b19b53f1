import csv
import html.parser
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sakino
from sakino.reporting import style
from sakino.reporting.page import as_page
from sakino.reporting.words import cells, listed, number, with_error
from support.scenarios import build, sir

NAMES = ["<script>", "=SUM(A1)", "$x_", "[bold]", "_$a^$"]


class Page(html.parser.HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.addresses, self.text = set(), [], ""
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    well, ill, *others = NAMES
    flows = [
        sakino.Infection(well, ill, by={ill: 2}, mixing="frequency"),
        sakino.Transition(ill, dict.fromkeys(others, 1 / 3), hazard=1),
    ]
    initial = dict.fromkeys(NAMES, 0) | {well: 200, ill: 2}
    scenario = build(flows, initial, np.arange(0, 20, 4), title="</title><script>", time_unit="$\\bad{$")
    result = sakino.compare(scenario, runs=60, seed=1, n_jobs=1)
    return result, result.save(tmp_path_factory.mktemp("awkward"))


def test_names_stay_text_on_the_page_and_in_a_notebook(awkward):
    result, folder = awkward
    for source in ((folder / "report.html").read_text(encoding="utf-8"), result._repr_html_()):
        page = Page(source)
        assert "script" not in page.tags and all(name in page.text for name in NAMES)


def test_the_page_needs_no_other_file(awkward):
    page = Page((awkward[1] / "report.html").read_text(encoding="utf-8"))
    assert len(page.addresses) == len(list(awkward[1].glob("*.png"))) >= 6
    assert all(address.startswith("data:image/png;base64,") for address in page.addresses)
    assert str(awkward[0].scenario) in page.text and "Seed1" in page.text


def test_names_stay_text_in_the_terminal_and_the_tables(awkward):
    result, folder = awkward
    assert all(name in repr(result) for name in NAMES)
    for path in folder.glob("*.csv"):
        rows = csv.reader(io.StringIO(path.read_text(encoding="utf-8-sig")))
        assert not any(cell.startswith("=") for row in rows for cell in row), path.name


def test_labels_are_neither_mathtext_nor_dropped():
    figure, axes = style.single()
    for name in NAMES:
        axes.plot([0, 1], label=style.plain(name))
    style.legend(figure)
    assert len(figure.legends[0].get_texts()) == len(NAMES)
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_figures_leave_pyplot_alone(awkward):
    from matplotlib import pyplot

    before = pyplot.get_fignums()
    assert len(awkward[0].plot().axes) == len(NAMES) and pyplot.get_fignums() == before
    with pytest.raises(sakino.ScenarioError, match="Did you mean 'bias'"):
        awkward[0].plot("bais")


@pytest.mark.parametrize(
    ("scenario", "words"),
    [
        (sir(s=0, i=0), "All 2 runs are the same"),
        (sir(s=99, i=1, times=[7]), "2 runs are too few"),
        (build([sakino.Transition("X", hazard=1)], {"X": 5}, [0, 1, 50]), "had died out by time 50 in every run"),
    ],
)
def test_odd_scenarios_get_a_whole_report(scenario, words):
    result = sakino.compare(scenario, runs=2, seed=1, n_jobs=1)
    charts = [chart for section in result._sections() for chart in section.charts]
    assert all(chart.draw().axes for chart in charts)
    text = Page(as_page(result, {chart.name: b"png" for chart in charts})).text
    assert words in text and "nan" not in text.split()


def test_numbers_are_written_for_people():
    assert [number(x) for x in (1234567.8, 99.96, 0.012345, -0.0, np.nan)] == ["1,234,568", "100", "0.0123", "0", "n/a"]
    assert [with_error(-12.149, 5.71), with_error(1507.3, 234.2)] == ["-12.1 ± 5.7", "1,507 ± 234"]
    assert with_error(122169855, 10001532) == "122,000,000 ± 10,000,000"
    assert [listed(["S"]), listed(list("SIR")), listed(list("abcde"), 3)] == ["S", "S, I and R", "a, b and 3 more"]
    frame = pd.DataFrame({"n": [1000], "stable": [True]}, pd.Index(["I"], name="state"))
    assert cells(frame) == (["state", "n", "stable"], [["I", "1,000", "yes"]], [False, True, False])


@given(st.floats(-1e15, 1e15, allow_subnormal=False))
def test_a_written_number_is_right_to_its_digits(value):
    assert float(number(value).replace(",", "")) == pytest.approx(value, rel=5.1e-3, abs=0)
