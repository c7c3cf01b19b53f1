"""Bad input names its place, and nothing but a ScenarioError ever comes of it."""

import contextlib
import copy
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import sakino
from sakino.model import limits
from sakino.model.load import example_paths
from support.scenarios import sir


def changed(description, path, value):
    description = copy.deepcopy(description)
    owner = description
    for key in path[:-1]:
        owner = owner[key]
    owner[path[-1]] = value
    return description


BY, AFTER = ("infection", 0, "by", "I"), ("transition", 0, "after")


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        (("infection", 0, "to"), "i", r"infection\[1\].to = 'i'.*Did you mean 'I'"),
        (("infection", 0, "mixng"), "frequency", r"infection\[1\].mixng.*Did you mean 'mixing'"),
        (("infection", 0, "mixing"), None, "mixing is missing.*mass-action"),
        (("transition", 0, "to"), {"R": 0.5, "S": 0.4}, "sum to 0.9"),
        (("transition", 0, "hazard"), 1, "just one"),
        (("initial", "S"), -1, "initial.S = -1"),
        (("initial", "S"), 10**400, "initial.S"),
        (("initial", "S"), [1, 2], "no groups"),
        (("run", "times"), [-5, 0, 5], r"run.times\[1\] = -5"),
        (("run", "times"), [0, 2, 1], r"run.times\[3\] = 1"),
        (("run",), {"until": 1e9, "every": 1}, "run.every.*output times"),
        (("format",), 2, "Upgrade"),
        (("parameters",), {"a": "b", "b": "a"}, "depends on itself"),
        (("groups",), {"names": list(range(limits.GROUPS + 1))}, "the most is 500"),
        (("initial",), {str(n): 1 for n in range(limits.STATES + 1)}, "1 to 200 states"),
        (BY, np.nan, "by.I = nan"),
        (BY, -0.5, "by.I = -0.5"),
        (BY, "9**9**9", "too large"),
        (BY, "__import__('os')", "not a formula"),
        (BY, "age.real", "not a formula"),
        (BY, "bta", "'bta' is not a parameter"),
        (BY, "t", "curve of age"),
        (BY, "0,5", "decimals with a point"),
        (BY, "20 - age", "negative at age = 20"),
        (BY, "sqrt(20 - age)", "NaN"),
        (BY, "1/(age - 7.123)**2", "infinite.* 7.123"),
        (BY, "1/age", "so is its integral"),
        (BY, "1 + sin(1e7*age)", "too quickly"),
        (BY, "(" * 300 + "1" + ")" * 300, "nested"),
        (BY, "1+" * 3000 + "1", "characters"),
        (BY, lambda age: 5 - age, "negative"),
        (BY, lambda: 1, "the function fails"),
        (BY, {"at": [1, 2], "values": [1, 1], "between": "step"}, "start at 0"),
        (BY, {"at": [0, 2], "values": [1, 1]}, "between is missing"),
        (BY, {"law": "fixed", "value": 2, "total": 1}, "no density"),
        (AFTER, stats.norm(5, 2), "mass below 0"),
        (AFTER, stats.gamma(-1), "not valid"),
        (AFTER, {"law": "gamma", "mean": 5}, "mean and sd"),
        (AFTER, {"kind": "masses", "at": [1, 2], "values": [0.3, 0.3]}, "sum to 0.6"),
        (AFTER, 5, "fixed"),
    ],
)
def test_an_error_gives_place_value_and_remedy(path, value, message):
    with pytest.raises(sakino.ScenarioError, match=message):
        sakino.load(changed(sir().to_dict(), path, value))


def test_rules_that_span_keys():
    fixed = sir({"law": "fixed", "value": 5}, by="5 - age").to_dict()  # never read past the duration
    with pytest.raises(sakino.ScenarioError, match="point masses"):
        sakino.load(changed(fixed, ("transition", 0, "forcing"), "t"))
    with pytest.raises(sakino.ScenarioError, match="keep_age"):
        sir(contacts={"matrix": [[1]], "bands": [0]})
    with pytest.raises(sakino.ScenarioError, match="repeats"):
        sakino.load(sir(forcing="1 + cos(t)").to_dict() | {"period": 6})
    with pytest.raises(sakino.ScenarioError, match="Did you mean 'beta'"):
        sakino.load("gamma-sir", {"betta": 1})


def test_a_file_over_the_limit_is_not_read(tmp_path):
    with (tmp_path / "large.toml").open("wb") as file:
        file.truncate(limits.FILE_BYTES + 1)
    with pytest.raises(sakino.ScenarioError, match="over the limit"):
        sakino.load(tmp_path / "large.toml")


def paths_in(value, path=()):
    items = value.items() if isinstance(value, dict) else enumerate(value[:3]) if isinstance(value, list) else ()
    return [inner for key, item in items for inner in [(*path, key), *paths_in(item, (*path, key))]]


def reads_or_refuses(source):
    with warnings.catch_warnings(), contextlib.suppress(sakino.ScenarioError):
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", sakino.SakinoWarning)
        assert isinstance(sakino.load(source), sakino.Scenario)


WORDS = st.sampled_from(["S", "I", "law", "gamma", "at", "values", "count", "ages", "kind", "file", "total", "age", ""])
ODD_NUMBERS = st.sampled_from([0, -1, 1, 2, 0.5, 1e-300, 1e-90, 1e90, 1e300, 10**30, np.inf, np.nan])
VALUES = st.recursive(
    st.none() | st.booleans() | ODD_NUMBERS | WORDS | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=3),
    max_leaves=5,
)
DESCRIPTIONS = [sakino.load(name).to_dict() for name in example_paths()]


@settings(max_examples=400)
@given(st.data())
def test_any_change_to_an_example_reads_or_is_refused(data):
    description = data.draw(st.sampled_from(DESCRIPTIONS))
    reads_or_refuses(changed(description, data.draw(st.sampled_from(paths_in(description))), data.draw(VALUES)))


ATOMS = st.sampled_from(["age", "0", "1", "2.5", "1e300", "1e-300", "pi", "x", "_1", "1e", "lambda", "٣"])
FORMULAS = st.recursive(
    ATOMS,
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from(["+", "-", "*", "/", "**", "//", ",", ""]), inner)
        | st.builds("{}({})".format, st.sampled_from(["exp", "log", "sqrt", "abs", "min", "-", "2", "tanh"]), inner)
    ),
    max_leaves=5,
)


@settings(max_examples=150)
@given(FORMULAS | st.text(max_size=12))
def test_any_formula_reads_or_is_refused(text):
    reads_or_refuses(changed(sir().to_dict(), BY, text))


@settings(max_examples=150)
@given(st.integers(0, 500), st.integers(0, 20), st.binary(max_size=6))
def test_any_damage_to_a_file_reads_or_is_refused(tmp_path_factory, start, length, patch):
    content = example_paths()["gamma-sir"].read_bytes()
    path = tmp_path_factory.getbasetemp() / "damaged.toml"
    path.write_bytes(content[:start] + patch + content[start + length :])
    reads_or_refuses(path)


def test_a_branch_that_would_fire_again_at_once_is_pointed_out():
    vaccination = sakino.Transition("S", {"S": 0.2, "V": 0.8}, after={"law": "fixed", "value": 1}, keep_age=True)
    with pytest.warns(sakino.SakinoWarning, match="happens again"):
        sakino.Scenario(sakino.Model([vaccination]), {"S": 10, "V": 0}, [0, 2])
