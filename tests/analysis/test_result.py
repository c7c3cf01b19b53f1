"""The result as users meet it, and its pieces' own promises."""

import inspect
import json
import math

import numpy as np
import pytest
from pytest import approx

import sakino
from sakino.deterministic.galerkin.mesh import element
from support.analysed import analysed

FIGURES = [
    name for name, value in inspect.getmembers(sakino.Analysis) if isinstance(value, property) and name[0] != "_"
]


@pytest.mark.parametrize("name", ["gamma-sir", "hiv-stages", "seasonal-seis", "egypt", "allee", "hiv-pairs"])
def test_whatever_is_none_has_a_reason(name):
    found = analysed(name)
    lacking = [figure for figure in FIGURES if getattr(found, figure) is None]
    assert lacking
    assert all(found.reasons[figure].endswith(".") for figure in lacking)
    assert found._heading() in repr(found)


def test_a_saved_analysis_opens_as_it_was(tmp_path):
    found = analysed("hiv-stages")
    found.save(tmp_path)
    opened = sakino.open_result(tmp_path)
    assert repr(opened) == repr(found)
    assert opened.equilibria[1].ages("I", [0, 1, 5]).equals(found.equilibria[1].ages("I", [0, 1, 5]))
    assert f"{found.r0!r}" in json.dumps(json.loads((tmp_path / "summary.json").read_text()))
    assert {"roots.csv", "equilibrium_ages.csv", "generation-time.png"} <= {file.name for file in tmp_path.iterdir()}


def test_pairs_have_the_same_face():
    found = analysed("hiv-pairs")
    assert found.r0 == approx(math.sqrt(found.pairs.r_male * found.pairs.r_female))
    assert found.equilibria[0].stable == (found.r0 < 1)


def test_ages_sum_to_the_counts_and_bad_requests_are_refused():
    free, endemic = analysed("pease", g=3, v=1, d=2).equilibria
    assert endemic.ages("S", [0, 2, math.inf]).tolist() == approx([20000 / 9, 15000 / 9], rel=1e-8)
    assert free.ages("S", [0, 2, math.inf]).tolist() == approx([0, 5000])
    with pytest.raises(sakino.ScenarioError, match="no such"):
        endemic.ages("X", [0, 1])
    with pytest.raises(sakino.ScenarioError, match="no such group"):
        endemic.group("children")
    with pytest.raises(sakino.ScenarioError, match="no ages"):
        analysed("hiv-stages").equilibria[1].ages("AIDS", [0, 1])


@pytest.mark.parametrize("nodes", [2, 3, 4])
def test_a_cell_has_its_stated_order(nodes):
    cell, widths = element(nodes), np.array([0.2, 0.1])
    survivors = np.array([cell.exit @ np.linalg.solve(h * np.eye(nodes) - cell.transport, cell.entry) for h in widths])
    errors = np.abs(survivors * np.exp(widths) - 1) / widths
    assert math.log2(errors[0] / errors[1]) == approx(2 * nodes - 1, abs=0.1)
