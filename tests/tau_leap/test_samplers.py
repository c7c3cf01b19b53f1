import numba
import numpy as np
import pytest
from scipy import special, stats

from sakino.stochastic.runtime.random import key_of, new_generator, seed_stream
from sakino.stochastic.runtime.samplers import binomial, hypergeometric, multinomial, poisson
from support.checks import LEVEL, p_law, p_mean, p_variance

BINOMIAL, POISSON, HYPERGEOMETRIC, MULTINOMIAL = range(4)
DRAWS = 400_000


@numba.njit
def _fill(key, generator, kind, given, out):
    seed_stream(generator, key, 0, 0)
    for row in out:
        if kind == BINOMIAL:
            row[0] = binomial(generator, given[0], given[1])
        elif kind == POISSON:
            row[0] = poisson(generator, given[0])
        elif kind == HYPERGEOMETRIC:
            row[0] = hypergeometric(generator, given[0], given[1], given[2])
        else:
            multinomial(generator, given[0], given[1:], len(row), row)


def draws(kind, *given, width=1, count=DRAWS):
    out = np.zeros((count, width))
    _fill(key_of(1), new_generator(), kind, np.array(given, float), out)
    assert (out == np.rint(out)).all()
    return out.astype(np.int64).squeeze()


def p_normal(values, mean, variance):
    """For counts so large that their law is normal to within what these draws can show."""
    bins = np.minimum(special.ndtr((values - mean) / np.sqrt(variance)) * 200, 199).astype(int)
    return p_law(bins, np.full(200, 1 / 200))


@pytest.mark.parametrize(
    ("n", "p"), [(1, 0.3), (5, 0.9), (19, 0.5), (20, 0.5), (100, 0.1001), (300, 0.8), (10**5, 0.02), (10**12, 3e-12)]
)
def test_binomial(n, p):
    assert p_law(draws(BINOMIAL, n, p), stats.binom.pmf(np.arange(min(n, 3000) + 1), n, p)) > LEVEL


@pytest.mark.parametrize("mean", [0.01, 3, 9.99, 10, 47.3, 2000])
def test_poisson(mean):
    assert p_law(draws(POISSON, mean), stats.poisson.pmf(np.arange(3000), mean)) > LEVEL


@pytest.mark.parametrize(
    ("good", "bad", "taken"), [(3, 9, 5), (40, 7, 44), (11, 11, 11), (12, 4000, 30), (900, 300, 700), (50, 80, 100)]
)
def test_hypergeometric(good, bad, taken):
    chances = stats.hypergeom.pmf(np.arange(good + 1), good + bad, good, taken)
    assert p_law(draws(HYPERGEOMETRIC, good, bad, taken), chances) > LEVEL


@pytest.mark.parametrize("n", [3e9, 1e12, 1e15])
def test_huge_counts_keep_their_law(n):
    assert p_normal(draws(BINOMIAL, n, 0.1), 0.1 * n, 0.09 * n) > LEVEL
    assert p_normal(draws(POISSON, n), n, n) > LEVEL
    assert p_normal(draws(HYPERGEOMETRIC, 0.25 * n, 0.75 * n, 0.5 * n), n / 8, 3 * n / 64) > LEVEL
    assert p_law(draws(BINOMIAL, n, 30 / n), stats.poisson.pmf(np.arange(200), 30)) > LEVEL


def test_these_checks_see_a_slightly_wrong_law():
    assert p_normal(draws(POISSON, 1e12), 1e12, 1.03e12) < LEVEL
    assert p_law(draws(BINOMIAL, 100, 0.101), stats.binom.pmf(np.arange(101), 100, 0.1)) < LEVEL


def test_certain_outcomes():
    for n, p, only in [(7, 0, 0), (7, 1, 7), (0, 0.4, 0), (1e12, 1.5, 1e12), (1e12, -1, 0)]:
        assert (draws(BINOMIAL, n, p, count=100) == only).all()
    for good, bad, taken, only in [(5, 0, 3, 3), (0, 5, 3, 0), (40, 50, 90, 40), (40, 50, 0, 0)]:
        assert (draws(HYPERGEOMETRIC, good, bad, taken, count=100) == only).all()


def test_multinomial_conserves_and_gives_nothing_to_a_weight_of_zero():
    weights = np.array([0, 0.1, 0, 2, 0.7, 0])
    shares, chances = draws(MULTINOMIAL, 1e12, *weights, width=6, count=50_000), weights / weights.sum()
    assert (shares.sum(axis=1) == 10**12).all()
    assert not shares[:, weights == 0].any()
    assert p_mean(shares, 1e12 * chances) > LEVEL
    assert p_variance(shares, 1e12 * chances * (1 - chances)) > LEVEL
