"""Moments and quantiles against numpy and exact fractions."""

import statistics
from dataclasses import dataclass, fields
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from sakino.stochastic.ensemble.counts import Counts, GroupCounts
from sakino.stochastic.ensemble.summary import Summary
from support.tables_of_runs import TableEngine, reduced, summary_of

QS = (0, 0.001, 0.025, 0.1, 0.3, 0.5, 0.9, 0.975, 1)


def resolution(summary):
    """The most by which a quantile can differ from that of the runs themselves."""
    return (2.0**summary.shifts - 1) * summary.unit


def assert_same(one, other):
    for field in fields(Summary):
        np.testing.assert_array_equal(getattr(one, field.name), getattr(other, field.name), err_msg=field.name)


@given(
    arrays(np.int64, st.tuples(st.integers(2, 40), st.integers(1, 3)), elements=st.integers(-(10**15), 10**15)),
    st.integers(1, 9),
)
def test_moments_are_correctly_rounded_and_few_runs_have_exact_quantiles(values, block):
    summary = summary_of(values, block)
    for time, column in enumerate(values.T.tolist()):
        assert summary.mean[time, 0] == float(Fraction(sum(column), len(column)))
        assert summary.variance[time, 0] == float(statistics.variance(map(Fraction, column)))
    for q in QS:
        np.testing.assert_allclose(summary.quantile(q)[:, 0], np.quantile(values, q, axis=0), rtol=1e-14, atol=0.5)


def test_a_small_variance_survives_a_huge_mean():
    noise = np.random.default_rng(1).integers(0, 2, (5000, 2))
    np.testing.assert_array_equal(summary_of(noise + 10**12, 300).variance, summary_of(noise).variance)


def test_batching_changes_no_bit():
    rng = np.random.default_rng(2)
    values = np.rint(rng.standard_t(2, (3000, 6)) * 10.0 ** np.arange(0, 12, 2))
    for block in (1, 37, 700):
        assert_same(summary_of(values, block), summary_of(values, 3000))


def test_quantiles_of_small_counts_are_exact():
    values = np.random.default_rng(3).poisson([0.01, 3, 900], (20_000, 3))
    summary = summary_of(values, 1024)
    assert not resolution(summary).any()
    for q in QS:
        np.testing.assert_allclose(summary.quantile(q)[:, 0], np.quantile(values, q, axis=0), rtol=1e-14)


@pytest.mark.parametrize("law", ["normal", "exponential", "lognormal"])
def test_quantiles_of_huge_counts_are_off_by_little_of_the_spread(law):
    values = np.rint(1e9 + 2e4 * getattr(np.random.default_rng(4), law)(size=(20_000, 4)))
    summary = summary_of(values, 512)
    assert (resolution(summary)[:, 0] < np.ptp(values, axis=0) / 255).all()
    for q in QS:
        error = np.abs(summary.quantile(q)[:, 0] - np.quantile(values, q, axis=0))
        assert (error <= resolution(summary)[:, 0]).all()
        assert (error < 0.03 * values.std(axis=0)).all()


def test_the_gap_between_minor_and_major_outbreaks_costs_no_resolution():
    rng = np.random.default_rng(5)
    values = np.where(rng.random((10_000, 1)) < 0.2, 0, np.rint(rng.normal(8.9e8, 14_000, (10_000, 1))))
    summary = summary_of(values, 256)
    assert summary.quantile(0.1).item() == 0
    assert summary.quantile(0.6).item() == pytest.approx(np.quantile(values, 0.6), abs=0.01 * 14_000)


def test_a_group_of_a_summary_is_the_summary_of_the_group():
    values = np.random.default_rng(6).poisson(1e6, (900, 4, 3, 2))
    whole = Summary.of(reduced(GroupCounts(), TableEngine(values), 200))
    assert_same(whole.of_group(1), summary_of(values[:, :, 1]))


@dataclass(frozen=True)
class Thirds(Counts):
    above: int
    parts = 1024

    def select(self, batch, first):
        kept = batch.counts[:, 0, 0, 0] > self.above
        return batch.counts[kept, :, 0] / 3, first + np.flatnonzero(kept)


def test_a_reducer_may_choose_runs_and_give_fractions():
    values = np.random.default_rng(7).poisson(5, (500, 3, 1, 2))
    summary, chosen = Summary.of(reduced(Thirds(8), TableEngine(values), 4)), values[values[:, 0, 0, 0] > 8, :, 0] / 3
    assert summary.runs == len(chosen)
    np.testing.assert_allclose(summary.mean, chosen.mean(axis=0), atol=1e-3)
    np.testing.assert_allclose(summary.variance, chosen.var(axis=0, ddof=1), atol=1e-3)
    np.testing.assert_allclose(summary.quantile(0.5), np.median(chosen, axis=0), atol=1e-3)
    assert Summary.of(reduced(Thirds(99), TableEngine(values), 4)) is None
