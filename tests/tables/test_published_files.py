"""Other people's files, unchanged, give their published figures."""

import re

import numpy as np
import pytest

import sakino
from sakino.model.scenario import resolved
from support.scenarios import DATA, needs_data

pytestmark = needs_data

UK = str(DATA / "contacts" / "United-Kingdom_country_level_{}.csv")
BANDS = {"bands": [0, 5, 18, 30, 40, 50, 60, 70]}
PYRAMID = {"file": DATA / "contacts" / "UK.csv", "column": ["M", "F"]}
COMIX = {"file": DATA / "contacts" / "20200327_comix_social_contacts.xlsx", "sheet": "All_contacts_imputed"}
SERIAL = {"file": DATA / "profiles" / "serial_interval.csv", "first": 1, "spread": "before"}


def mixing(groups, population, contacts, by=1, **keys):
    infection = {"from": "S", "to": "I", "by": {"I": by}, "mixing": "frequency", "contacts": contacts}
    initial = {"S": population, "I": population | {"total": 5000}, "R": 0}
    return sakino.load({"groups": groups, "initial": initial, "infection": infection, "run": {"until": 9}, **keys})


def country(ages):
    matrix = {"file": UK.format(f"M_overall_contact_matrix_{ages}")}
    return {"names": matrix}, {"file": UK.format(f"age_distribution_{ages}")}, matrix


@pytest.mark.parametrize(
    ("parts", "radius"),
    [
        (country(18), 14.4049),
        (country(85), 14.5434),
        ((BANDS, PYRAMID, {"file": DATA / "contacts" / "POLYMOD_matrix.csv"}), 12.3418),
        ((BANDS, PYRAMID, COMIX), 3.4024),
    ],
)
def test_contact_matrices_have_their_radii_and_are_the_right_way_round(parts, radius):
    scenario = mixing(*parts)
    assert np.abs(np.linalg.eigvals(resolved(scenario).infections[0].contacts.matrix)).max() == pytest.approx(
        radius, abs=6e-5
    )
    given, turned = map(float, re.search(r"([\d.]+)% as given, ([\d.]+)%", str(scenario)).groups())
    assert given < turned


def test_check_notices_a_transposed_matrix():
    assert "looks transposed" in str(mixing(BANDS, PYRAMID, COMIX | {"transpose": True}))


def test_the_numbers_of_bands_are_not_taken_for_ages():
    population = country(18)[1]
    with pytest.raises(sakino.ScenarioError, match="first = 0, every = 5"):
        mixing(BANDS, population, COMIX)
    assert resolved(mixing(BANDS, population | {"first": 0, "every": 5}, COMIX)).initial_counts[0, 0] == 3677859


@pytest.mark.parametrize(
    ("after", "mean", "within"),
    [
        ({"file": DATA / "profiles" / "H1N1Pennsylvania2009.csv", "first": 0, "spread": "around"}, 2.596, 5e-4),
        ({"file": DATA / "profiles" / "SARSHongKong2003.csv", "first": 0, "spread": "none"}, 8.372, 5e-4),
        (SERIAL, 6.5, 0.05),
        (SERIAL | {"spread": "none"}, 7.0, 0.05),
        (
            {"file": DATA / "demography" / "us2002f.dat", "kind": "survival", "between": "linear", "tail": "end"},
            79.6,
            0.05,
        ),
    ],
)
def test_laws_have_their_means(after, mean, within):
    scenario = sakino.load({"initial": {"A": 1}, "transition": {"from": "A", "after": after}, "run": {"until": 9}})
    assert resolved(scenario).transitions[0].law[0].mean == pytest.approx(mean, abs=within)


def test_a_life_table_with_fertility_gives_lotkas_figures():
    table = {"file": DATA / "demography" / "preston72.dat"}
    analysis = sakino.analyze(
        sakino.load(
            {
                "initial": {"women": {"count": 1000, "ages": table | {"column": 2}}},
                "transition": {"from": "women", "after": table | {"kind": "person-years", "column": 3}},
                "birth": {"to": "women", "by": {"women": table | {"column": 4, "between": "step"}}},
                "run": {"until": 100},
            }
        )
    )
    assert (analysis.r0, analysis.growth_rate) == pytest.approx((0.995602, -0.000166), abs=2e-5)


def test_a_countrys_matrix_population_and_serial_interval_make_one_epidemic():
    recovery = {"from": "I", "to": "R", "after": {"law": "fixed", "value": 30}}
    scenario = mixing(*country(85), by=SERIAL | {"total": 1}, r0=2.5, transition=recovery)
    comparison = sakino.compare(scenario, method="leap", runs=40, seed=1, tolerance=1e-4)
    assert comparison.analysis.r0 == pytest.approx(2.5) and not comparison.significant
    assert comparison.group("30").solution.counts.loc[9, "S->I"] > 0
