"""How often confidence limits cover the truth. Each column of a table is an independent repeat."""

import numpy as np
import pytest
from scipy import stats

import sakino
from sakino.stochastic.ensemble.intervals import proportion_interval, quantile_ranks, sample_interval
from support.scenarios import sir
from support.tables_of_runs import summary_of

REPEATS = 400
TIMES = np.arange(1, 21)


def covered(limits, truth):
    return (limits[0] <= truth) & (truth <= limits[1])


def immigration(rng, runs):
    return rng.poisson(40, (runs, len(TIMES), REPEATS)).cumsum(axis=1), 40.0 * TIMES


def dying_out(rng, runs):
    """Five who die at rate 0.5: late on, every run is 0 and the true mean is not."""
    lives = rng.exponential(2, (5, runs, 1, REPEATS))
    return (lives > TIMES[:, None]).sum(axis=0), 5 * np.exp(-TIMES / 2)


def branching(rng, runs):
    """Subcritical, so that a few runs carry the mean, and in clumps."""
    generations = [np.ones((runs, REPEATS), int)]
    for _ in TIMES:
        generations.append(rng.poisson(0.8 * generations[-1]))
    return np.stack(generations[1:], axis=1), 0.8**TIMES


@pytest.mark.parametrize("process", [immigration, dying_out, branching])
def test_bands_cover_at_all_times_at_once(process):
    values, mean = process(np.random.default_rng(1), 200)
    summary = summary_of(values)
    assert 0.91 <= covered(summary.band(0.95), mean[:, None]).all(axis=0).mean() <= 0.99
    assert covered(summary.interval(0.95), mean[:, None]).all(axis=0).mean() < 0.91
    assert 0.92 <= covered(summary.interval(0.95), mean[:, None])[3].mean() <= 0.985


def test_a_band_rejects_a_mean_that_is_a_little_off():
    values, mean = immigration(np.random.default_rng(2), 200)
    assert covered(summary_of(values).band(0.95), 1.012 * mean[:, None]).all(axis=0).mean() < 0.1


def test_a_joint_band_is_wider_than_that_of_one_column():
    summary = summary_of(np.random.default_rng(3).poisson(50, (300, 10, 6)))
    assert (summary.band(0.95, jointly=True)[1] > summary.band(0.95)[1]).all()


def test_runs_that_all_agree_do_not_claim_certainty():
    low, high = summary_of(np.zeros((1000, 3))).band(0.95)
    assert (low < -1e-3).all()
    assert ((high > 1e-3) & (high < 2e-2)).all()


def test_one_run_gives_no_limits_and_two_give_wide_ones():
    assert np.isinf(summary_of([[3, 4]]).band(0.95)).all()
    values = np.rint(np.random.default_rng(4).normal(0, 1000, (2, 5, REPEATS)))
    assert covered(summary_of(values).band(0.95), 0).all(axis=0).mean() >= 0.92


def test_intervals_for_the_variance_and_quantiles_of_a_skewed_law():
    law = stats.gamma(4, scale=1e5)
    summary = summary_of(np.rint(law.rvs((800, 1, 1000), random_state=5)))
    assert 0.92 <= covered(summary.variance_interval(0.95), law.var()).mean() <= 0.98
    for q in (0.05, 0.5):
        assert 0.93 <= covered(summary.quantile_interval(q, 0.95), law.ppf(q)).mean() <= 0.985


@pytest.mark.parametrize(("q", "runs"), [(0.5, 10), (0.5, 3), (0.01, 100), (0.99, 100), (0.3, 10**6), (0, 9), (1, 9)])
def test_quantile_ranks_are_the_closest_with_the_stated_risk(q, runs):
    (low, high), below = quantile_ranks(q, runs, 0.95), stats.binom(runs, q)
    assert below.cdf(low) <= 0.025 < below.cdf(low + 1)
    assert below.sf(high) <= 0.025 < below.sf(high - 1)


@pytest.mark.parametrize("hits", [0, 3, 50])
def test_proportions_agree_with_scipy(hits):
    assert proportion_interval(hits, 50, 0.9) == pytest.approx(stats.binomtest(hits, 50).proportion_ci(0.9))


def test_the_interval_of_a_large_normal_sample_is_students():
    values = np.random.default_rng(6).normal(size=20_000)
    expected = stats.ttest_1samp(values, 0).confidence_interval(0.95)
    assert sample_interval(values, 0.95) == pytest.approx(expected, abs=0.03 * stats.sem(values))


@pytest.mark.parametrize("value", [0, 0.1, 7e9])
def test_an_outcome_that_never_varies_has_no_limits_and_says_why(value):
    ensemble = sakino.simulate(sir(s=99, i=1), runs=20, seed=1, n_jobs=1, statistics={"same": lambda path: value})
    table = ensemble.describe()
    assert table.loc["same", ["low", "high"]].isna().all() and table.loc["same", "sd"] == 0
    assert table.loc["R", "low"] < table.loc["R", "mean"] < table.loc["R", "high"]
    assert "no limits" in table.attrs["note"] and "no limits" in ensemble._summary()["outcomes_note"]
    assert "no limits" in list(ensemble._sections())[1].tables[0].caption
