"""The regression on control variates, with made-up runs whose mean is known."""

import numpy as np
import pytest

from sakino.stochastic.ensemble.controls import Controls, controlled
from support.tables_of_runs import TableEngine, reduced, summary_of


def estimate(values, controls, block=64):
    values = np.rint(values).astype(np.int64)
    engine = TableEngine(values.reshape(*values.shape[:2], 1, -1), controls)
    return controlled(summary_of(values), reduced(Controls(), engine, block))


def curved(rng, runs, controls=12):
    """A random walk plus a little of its square, on which a fit to the same runs would be biased."""
    noise = rng.normal(0, 100, (runs, controls))
    walk = noise.cumsum(axis=1)
    return 1e12 + walk + walk**2 / 5000, noise, 1e12 + 2.0 * np.arange(1, controls + 1)


@pytest.mark.parametrize("runs", [40, 200])
def test_the_estimate_is_unbiased_and_its_errors_are_honest(runs):
    rng, errors, stated, hits = np.random.default_rng(1), [], [], []
    for _ in range(200):
        values, noise, truth = curved(rng, runs)
        found = estimate(values, noise)
        low, high = (limit[:, 0] for limit in found.band(0.95))
        errors.append(found.mean[-1, 0] - truth[-1])
        stated.append(found.standard_error[-1, 0] ** 2)
        hits.append(((low <= truth) & (truth <= high)).all())
    assert abs(np.mean(errors)) < 3.5 * np.sqrt(np.mean(stated) / 200)
    assert np.var(errors) / np.mean(stated) == pytest.approx(1, abs=3.5 * np.sqrt(2 / 200))
    assert 0.91 <= np.mean(hits) <= 0.99
    assert np.mean(stated) < 12 * 100**2 / runs / 30


def test_sums_of_products_agree_with_the_runs_held_whole():
    values, noise, _ = curved(np.random.default_rng(2), 5000)
    merged, whole = estimate(values, noise, 300), estimate(values, noise, 5000)
    np.testing.assert_allclose(merged.mean, whole.mean, rtol=0, atol=1e-3)
    np.testing.assert_allclose(merged.standard_error, whole.standard_error, rtol=1e-7)


@pytest.mark.parametrize("runs", [40, 110, 400])
def test_useless_controls_cost_little_even_when_they_outnumber_the_runs(runs):
    rng = np.random.default_rng(3)
    values = rng.normal(0, 1000, (runs, 20))
    ratio = estimate(values, rng.normal(0, 10, (runs, 100))).standard_error / summary_of(values).standard_error
    assert 0.97 < ratio.mean() < 1.02 + 4 / runs


def test_a_control_whose_event_never_came_is_not_used():
    """Its compensator alone follows the count, and would explain the whole of its mean away."""
    rng = np.random.default_rng(4)
    values = rng.poisson(3, (500, 1))
    found = estimate(values, np.column_stack([-1e-4 * values[:, 0], rng.normal(0, 10, 500)]))
    assert found.mean.item() == pytest.approx(3, abs=4 * np.sqrt(3 / 500))


def test_conserved_heads_stay_conserved():
    values, noise, _ = curved(np.random.default_rng(5), 300)
    values = np.rint(values - 1e12)
    found = estimate(np.stack([values, 1000 - values], axis=2), noise)
    np.testing.assert_allclose(found.mean.sum(axis=1), 1000, rtol=1e-12)


def test_without_enough_runs_or_any_control_there_is_no_estimate():
    values, noise, _ = curved(np.random.default_rng(6), 100)
    assert estimate(values[:10], noise[:10]) is None
    assert estimate(values, noise[:, :0]) is None
    assert estimate(values, 0 * noise) is None
