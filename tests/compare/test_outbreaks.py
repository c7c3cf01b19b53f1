import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sakino.comparison.compare.outbreaks import Sizes, first_threshold, valley
from sakino.stochastic.runtime.engine import Batch

SAKINO = [0.153846, 0.023504, 0.008123, 0.003994, 0.002533, 0.002018, 0.002026, 0.002626, 0.004616, 0.012071]
SAKINO += [0.056473, 0.728169]
MARKOV_OF_TEN = [0.33333, 0.08640, 0.04908, 0.03814, 0.03638, 0.04079, 0.05256, 0.07614, 0.11862, 0.16854]


def found(sizes, preferred, foreseen):
    return valley(*np.unique(sizes, return_counts=True), preferred, foreseen)


def batch(sizes):
    counts = np.zeros((len(sizes), 1, 1, 2), np.int64)
    counts[:, 0, 0, 1] = sizes
    return Batch(counts, np.empty((len(sizes), 1, 0), np.int64), np.empty((len(sizes), 0)))


def test_a_threshold_in_the_valley_stays_and_one_outside_it_moves_there():
    random = np.random.default_rng(1)
    minor, major = random.geometric(0.3, 500) - 1, random.normal(8000, 100, 500).astype(int)
    sizes = np.concatenate([minor, major])
    assert found(sizes, 400, 8000) == 400
    for poor in (1, 7900, 20000):
        threshold = found(sizes, poor, 8000)
        assert (minor > threshold).mean() < 0.05 and threshold < major.min()


def test_a_single_run_on_either_side_of_a_wide_valley_is_a_split():
    assert found([0, *[8000] * 999], 400, 8000) == 400
    assert found([*[0] * 999, 8000], 400, 8000) == 400


@pytest.mark.parametrize(("law", "clear"), [(SAKINO, True), (MARKOV_OF_TEN, False)])
def test_small_populations_split_only_if_their_valley_is_deep(law, clear):
    threshold = valley(np.arange(len(law)), np.round(np.array(law) * 1e5).astype(int), 4, len(law) - 1)
    assert (threshold in range(3, 7)) if clear else threshold is None


@pytest.mark.parametrize("runs", [20, 200, 5000])
def test_the_sparse_tail_of_a_subcritical_law_is_no_split(runs):
    random = np.random.default_rng(2)
    for _ in range(50):
        sizes = np.floor(random.pareto(0.5, runs) * random.exponential(size=runs)).clip(max=10**9).astype(int)
        assert found(sizes, 5, 0.0) is None


def test_sizes_of_one_hump_are_no_split():
    sizes = np.random.default_rng(3).normal(8841, 50, 1000).astype(int)
    assert found(sizes, first_threshold(8841), 8841) is None


@given(st.lists(st.integers(0, 10**12), min_size=2, max_size=30), st.integers(0, 10**12))
def test_the_tally_keeps_every_run_near_its_size_however_it_is_batched(sizes, centre):
    reducer = Sizes((1,), (0,), centre)
    whole = reducer.reduce(batch(sizes), 0)
    merged = reducer.merge(reducer.reduce(batch(sizes[:1]), 0), reducer.reduce(batch(sizes[1:]), 1))
    assert all(np.array_equal(whole[name], merged[name]) for name in whole)
    kept = np.repeat(whole["sizes"], whole["runs"])
    assert np.all(np.abs(kept - np.sort(sizes)) <= np.sort(sizes) / 256)


def test_the_tally_does_not_grow_with_the_runs():
    sizes = np.random.default_rng(4).normal(8e8, 1e4, 300_000).astype(np.int64)
    assert len(Sizes((1,), (0,), 8 * 10**8).reduce(batch(sizes), 0)["sizes"]) < 5000
