"""What a comparison says of its runs is true of those runs."""

import re
from dataclasses import replace

import numpy as np
import pytest

import sakino
from sakino import Infection, Transition
from support.scenarios import EXPONENTIAL, FIXED, build, sir, steps

pytestmark = pytest.mark.filterwarnings("ignore::sakino.SakinoWarning")


def compare(scenario, runs=300, **keys):
    return sakino.compare(scenario, runs=runs, seed=1, n_jobs=1, **keys)


def share(words, result):
    """The share of the runs that the summary gives before these words."""
    return float(re.search(rf"([\d.]+)% of the runs \([^)]*\) {words}", result.summary)[1]) / 100


def sis(cases, until):
    flows = [Infection("S", "I", by={"I": 1.5}, mixing="frequency"), Transition("I", "S", hazard=1)]
    return build(flows, {"S": 50 - cases, "I": cases}, np.linspace(0, until, 51))


def imported(**keys):
    flows = [Infection("S", "I", by={"I": 0.5}, mixing="frequency"), Transition("I", "R", after=EXPONENTIAL)]
    return build([*flows, Transition("S", "I", hazard=2e-6, **keys)], {"S": 10000, "I": 0, "R": 0}, np.arange(0, 61, 2))


def lockdown(start, end, until=400):
    return sir(EXPONENTIAL, s=9990, i=10, times=np.arange(0, until + 1, 4), forcing=steps([0, start, end], [1, 0.2, 1]))


def test_a_prediction_outside_its_range_neither_agrees_nor_gets_a_figure():
    result = compare(lockdown(10, 80))
    assert "outside the range" in result.summary
    assert "agrees" not in result.summary and "expects" not in result.summary
    assert result._summary()["prediction"]["agrees"] is False


def test_the_error_of_all_infections_allows_for_strains_that_compete(without_extras):
    flows = [Infection("S", strain, by={strain: 0.5}, mixing="frequency") for strain in "AB"]
    flows.append(Transition(["A", "B"], "R", after=EXPONENTIAL))
    result = compare(build(flows, {"S": 9998, "A": 1, "B": 1, "R": 0}, np.arange(0, 151, 3)))
    sizes = result.ensemble.outcomes[["S->A", "S->B"]].sum(axis=1)
    for words, runs in (("a run has", sizes), ("a major outbreak has", sizes[sizes > result.threshold])):
        mean, error = re.search(rf"{words} ([\d,.]+) ± ([\d.]+)", result.summary).groups()
        assert float(mean.replace(",", "")) == pytest.approx(runs.mean(), abs=0.5)
        assert float(error) == pytest.approx(runs.sem(), rel=0.03)


@pytest.mark.parametrize(("after", "by", "cases", "r0"), [(EXPONENTIAL, 0.1, 100, 0.5), (FIXED, 0.18, 10000, 0.9)])
def test_many_cases_below_the_threshold_make_no_major_outbreak(after, by, cases, r0):
    result = compare(sir(after, by=by, s=100_000 - cases, i=cases, times=np.arange(0, 301, 10)), runs=40)
    assert f"R0 is {r0}" in result.summary and "Every run died out" in result.summary
    assert "major" not in result.summary and result.major is None
    assert result.ensemble.outcomes["S->I"].max() <= result.threshold


@pytest.mark.parametrize("keys", [{}, {"name": "imports"}])
def test_runs_that_never_start_die_out_and_go_on_are_told_apart(keys, without_extras):
    result = compare(imported(**keys), runs=1000)
    last = result.ensemble.outcomes
    never, minor = last["S"] == 10000, last["S->I"] <= result.threshold
    assert never.mean() == pytest.approx(np.exp(-1.2), abs=4 * 0.0145)
    assert share("never had a case", result) == pytest.approx(never.mean(), abs=0.005)
    assert share("died out early", result) == pytest.approx((minor & ~never & (last["I"] == 0)).mean(), abs=0.005)
    assert f"so far, in {(minor & (last['I'] > 0)).mean():.0%} of the runs" in result.summary
    assert "early extinction" not in result.summary
    assert sum(result._summary()["outbreaks"]["runs"].values()) == 1000


def test_an_unfinished_epidemic_is_said_to_be_so(without_extras):
    result = compare(sir(EXPONENTIAL, s=9999, i=1, times=np.arange(21)))
    assert "unfinished at time 20" in result.summary and "a major outbreak has" not in result.summary
    begun = compare(sir(EXPONENTIAL, s=9999, i=1, times=np.arange(6)))
    assert "still going at time 5" in begun.summary and "over the threshold" not in begun.summary


@pytest.mark.parametrize(("cases", "until"), [(17, 200), (17, 1000), (1, 200)])
def test_fade_out_is_named_as_the_cause(cases, until, without_extras):
    result = compare(sis(cases, until))
    gap = result.gaps.loc["I"]
    assert gap.fade_out / gap.bias > 0.8 and abs(gap.rest / gap.bias) < 0.1
    assert gap[["extinction", "timing", "rest", "fade_out"]].sum() == pytest.approx(gap.bias)
    assert "fade-out" in result.summary and ("died out early" in result.summary) == (cases == 1)


def test_runs_that_lose_the_infection_between_two_waves_faded_out(without_extras):
    result = compare(lockdown(17, 110, until=600), keep_paths=True)
    paths = result.ensemble.paths
    lost = (paths["I"].unstack()[112] == 0) & (result.ensemble.outcomes["S->I"] > result.threshold)
    assert result.threshold < 500 and lost.mean() > 0.5
    faded = float(re.search(r"In ([\d.]+)% of the runs \([^)]*\) the infection faded out later", result.summary)[1])
    assert lost.mean() - 0.005 <= faded / 100 <= 1


def test_an_epidemic_that_runs_its_course_has_not_faded_out(without_extras):
    result = compare(sir(EXPONENTIAL, s=297, i=3, times=np.arange(0, 46, 1.5)))
    assert (result.ensemble.outcomes["I"] == 0).mean() > 0.15 and result.solution.counts["I"].iloc[-1] > 1
    assert result._summary()["outbreaks"]["faded_out_runs"] <= 3


def test_an_outbreak_too_rare_to_be_seen_is_owned_up_to():
    result = compare(sir(EXPONENTIAL, by=0.2025, s=10**6, i=1, times=np.linspace(0, 9000, 10)), runs=10)
    assert result.ensemble.outcomes["S->I"].max() < 1000
    assert "chance of 1.2% that a run takes off" in result.summary and result.major is None


def test_the_bound_on_a_bias_allows_for_extinctions_too_rare_to_be_seen():
    """Seven cases die out with the chance 0.4^7, which costs the mean that share of the final size."""
    result = compare(sir(EXPONENTIAL, s=200_000, i=7, times=[0, 300]), runs=30)
    assert result._outbreaks.minor_runs == 0
    assert result._all.bound(result.scenario.columns.index("S->I")) > 0.4**7 * 0.8926 * 200_000


def test_no_gap_is_called_real_against_a_mean_field_that_has_not_converged(without_extras):
    result = compare(sis(17, 200))
    doubted = replace(result.solution, _field=replace(result.solution._field, converged=False))
    unverified = replace(result, solution=doubted)
    assert result.significant and not unverified.significant and not unverified.table.significant.any()
    assert "has not converged" in unverified.summary and "overstates" not in unverified.summary


def test_a_slow_start_is_not_an_established_infection(without_extras):
    summary = compare(sir(EXPONENTIAL, by=0.223, s=9990, i=10, times=np.arange(21))).summary
    assert "died out by time 20" in summary and "faded" not in summary


def test_an_endemic_infection_is_not_called_unfinished(without_extras):
    summary = compare(sis(1, 40)).summary
    assert "infection persists at time 40" in summary and "unfinished" not in summary


def test_a_result_without_histories_claims_only_what_its_sizes_show(without_extras):
    result = compare(imported())
    older = replace(result, _outbreaks=replace(result._outbreaks, histories=None, initial_cases=None))
    both = share("never had a case", result) + share("died out early", result)
    assert share("never had a case or died out early", older) == pytest.approx(both, abs=0.011)


def test_an_epidemic_among_the_few_who_are_not_immune_has_not_died_out():
    flows = [Infection("S", "I", by={"I": 25}, mixing="frequency"), Transition("I", "R", hazard=0.2)]
    result = compare(build(flows, {"S": 600, "I": 20, "R": 29380}, [0, 150]), runs=40)
    assert result.ensemble.outcomes["S->I"].min() > 450
    assert "No run died out early" in result.summary and "None of these did" not in result.summary
    assert "its peak at the output times" in result.summary


def test_many_vectors_neither_hide_an_epidemic_nor_enter_an_attack_rate():
    flows = [
        Infection("S", "I", by={"W": 1e-3}, mixing="mass-action"),
        Infection("M", "W", by={"I": 4e-7}, mixing="mass-action"),
        Transition("I", "R", hazard=0.2),
        Transition("W", "D", hazard=0.2),
    ]
    result = compare(build(flows, {"S": 480, "I": 20, "R": 0, "M": 10**6, "W": 0, "D": 0}, [0, 300]), runs=40)
    assert result.ensemble.outcomes["S->I"].min() > 400
    assert "No run died out early" in result.summary and "attack rate" not in result.summary


@pytest.mark.parametrize("cases", [0, 2])
def test_imports_below_the_threshold_make_no_major_outbreak_and_no_fade_out(cases):
    flows = [Infection("S", "I", by={"I": 0.1}, mixing="frequency"), Transition("S", "I", hazard=2e-4)]
    flows.append(Transition("I", "S", hazard=0.2))
    summary = compare(build(flows, {"S": 1000, "I": cases}, np.arange(0, 401, 10)), runs=40).summary
    assert "R0 is 0.5" in summary and "major" not in summary and "faded" not in summary


def test_runs_that_pass_a_low_threshold_may_still_have_died_out():
    summary = compare(sir(EXPONENTIAL, by=0.1, s=950, i=50, times=[0, 150]), runs=40, threshold=5).summary
    assert "R0 is 0.5" in summary and "No run died out" not in summary


def test_an_infection_that_never_came_is_not_said_to_be_over(without_extras):
    result = compare(sir(EXPONENTIAL, s=100, i=0, times=[0, 10]), runs=2)
    older = replace(result, _outbreaks=replace(result._outbreaks, histories=None, initial_cases=None))
    assert "No run had a case" in result.summary and "Nobody is infected at time 10 in every run" in older.summary
