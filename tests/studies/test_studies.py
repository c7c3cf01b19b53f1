"""What all four studies promise: the same numbers however they are run, saving, refusals and the command."""

from types import SimpleNamespace

import numpy as np
import pytest

import sakino
from sakino import study
from sakino._cli import main
from sakino.comparison.study.common import chosen_time
from sakino.stochastic.ensemble.runner import Runner
from support.scenarios import build, steps

SCENARIO = sakino.load("gamma-sir").scaled(0.1).replace(times=np.arange(0, 21, 2))
STUDIES = {
    "size": lambda **options: study.size(SCENARIO, [500, 1000], time=6, **options),
    "step": lambda **options: study.step(SCENARIO, [0.5, 0.25], time=6, tolerance=0.1, **options),
    "sweep": lambda **options: study.sweep(SCENARIO, {"beta": [0.4, 0.5]}, **options),
    "contrast": lambda **options: study.contrast(SCENARIO, parameters={"beta": 0.4}, **options),
}


@pytest.mark.parametrize("name", STUDIES)
def test_an_interrupted_study_without_a_seed_resumes_and_reopens(name, tmp_path, monkeypatch):
    def interrupted(self, finished):
        take(self, finished)
        raise KeyboardInterrupt

    take, saved = Runner._take, tmp_path / "checkpoint"
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Runner, "_take", interrupted)
        STUDIES[name](runs=70, n_jobs=1, checkpoint=saved)
    resumed = STUDIES[name](runs=80, n_jobs=2, checkpoint=saved)
    assert resumed.table.equals(STUDIES[name](runs=80, n_jobs=1, seed=resumed.seed).table)
    with pytest.raises(sakino.ScenarioError, match="seed"):
        STUDIES[name](runs=80, seed=resumed.seed + 1, checkpoint=saved)
    reopened = sakino.open_result(resumed.save(tmp_path / "out"))
    assert type(reopened) is type(resumed) and reopened.table.equals(resumed.table)
    assert repr(reopened) == repr(resumed)
    assert list((tmp_path / "out").glob("*.png"))


@pytest.mark.parametrize(
    ("call", "place"),
    [
        (lambda: study.size("gamma-sir"), "scenario"),
        (lambda: study.size(SCENARIO, 1000), "sizes"),
        (lambda: study.size(SCENARIO, [100, -1]), "sizes"),
        (lambda: study.size(SCENARIO, [100, 100]), "twice"),
        (lambda: study.size(SCENARIO, [100, 200], runs=[5]), "runs"),
        (lambda: study.size(SCENARIO, column="i"), "Did you mean 'I'"),
        (lambda: study.size(SCENARIO, time=0), "time"),
        (lambda: study.step(SCENARIO, []), "steps"),
        (lambda: study.step(SCENARIO, method="exact"), "method"),
        (lambda: study.step(SCENARIO, [1], time=3), "output time"),
        (lambda: study.sweep(SCENARIO), "parameters"),
        (lambda: study.sweep(SCENARIO, [0.1, 0.2]), "names"),
        (lambda: study.sweep(SCENARIO, {"bta": [1]}), "Did you mean 'beta'"),
        (lambda: study.sweep(SCENARIO, {"beta": [0.5, -1]}), "beta"),
        (lambda: study.sweep(SCENARIO, {"beta": range(1000), "cv": range(1000)}), "points"),
        (lambda: study.sweep(SCENARIO, {"beta": [1]}, column="peak"), "column"),
        (lambda: study.contrast(SCENARIO), "two scenarios"),
        (lambda: study.contrast(SCENARIO, SCENARIO.replace(times=[1])), "same output times"),
        (lambda: study.contrast(SCENARIO, SCENARIO, runs=1), "runs"),
    ],
)
def test_bad_arguments_are_refused(call, place):
    with pytest.raises(sakino.ScenarioError, match=place):
        call()


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("size gamma-sir --sizes 500,1e3 --time 6 --runs 60,40", "relative sd"),
        ("step gamma-sir --scale 0.05 --steps 0.5 --tolerance 0.1 --time 6 --runs 20", "Use step 0.5"),
        ("sweep gamma-sir --scale 0.05 --vary cv=0:1:3 --time 10 --runs 10", "3 points"),
        ("contrast gamma-sir --scale 0.05 --change beta=0.4 --runs 10", "beta = 0.4 for 0.5"),
    ],
)
def test_the_command(line, said, capsys):
    assert main(["study", *line.split(), "--seed", "1", "--jobs", "1"]) == 0
    assert said in capsys.readouterr().out


@pytest.mark.parametrize("line", ["sweep gamma-sir", "sweep gamma-sir --vary cv=0:1", "contrast gamma-sir"])
def test_the_command_refuses_plainly(line, capsys):
    assert main(["study", *line.split()]) == 2
    assert "Write --" in capsys.readouterr().err


def with_r0(r0):
    flows = [
        sakino.Infection("S", "I", by={"I": 1}, mixing="frequency"),
        sakino.Transition("I", "R", hazard=0.2),
        sakino.Transition("S", "V", hazard=0.03, forcing=steps([0, 20, 50], [0, 1, 0])),
    ]
    return build(flows, {"S": 900, "I": 100, "R": 0, "V": 0}, [0, 1], r0=r0)


@pytest.mark.parametrize(
    "call",
    [
        lambda one, **options: study.size(one, [1000], time=1, **options),
        lambda one, **options: study.step(one, [0.1], **options),
        lambda one, **options: study.sweep([one], **options),
        lambda one, **options: study.contrast(one, one, **options),
        lambda one, **options: study.contrast(with_r0({"value": 2.5, "at": "start"}), one, **options),
        lambda one, **options: sakino.predict(one, "linear-noise"),
    ],
)
def test_the_scenario_s_own_warning_is_raised_once_and_kept(call):
    with pytest.warns(sakino.SakinoWarning) as caught:
        result = call(with_r0(2.5), runs=20, seed=1, n_jobs=1)
    (raised,) = [str(warning.message) for warning in caught if 'at = "start"' in str(warning.message)]
    assert raised in result._summary()["warnings"]


def test_without_any_predicted_bias_the_time_is_that_of_the_peak(monkeypatch):
    counts = sakino.solve(SCENARIO).counts
    monkeypatch.setattr(
        "sakino.methods.predict.predict.predict_briefly", lambda *_, **__: SimpleNamespace(bias=counts * np.nan)
    )
    assert chosen_time(SCENARIO, "I", None, "bias") == counts["I"].idxmax()


def test_a_contrast_says_why_a_difference_has_no_limits():
    assert "has no limits" in " ".join(repr(study.contrast(SCENARIO, SCENARIO, runs=5, seed=1, n_jobs=1)).split())
