import numba
import numpy as np
from scipy import stats

from sakino.stochastic.runtime.random import below, bits, exponential, key_of, new_generator, seed_stream, uniform


@numba.njit
def _draws(key, generator, runs, streams, length):
    """A uniform, an exponential and a die for each run, stream and place."""
    out = np.empty((3, runs, streams, length))
    for run in range(runs):
        for stream in range(streams):
            seed_stream(generator, key, run, stream)
            for place in range(length):
                out[0, run, stream, place] = uniform(generator)
                out[1, run, stream, place] = exponential(generator)
                out[2, run, stream, place] = below(generator, 6)
    return out


def draws(seed, runs=1, streams=1, length=1):
    return _draws(key_of(seed), new_generator(), runs, streams, length)


def test_the_generator_is_xoshiro256_plus_plus():
    state, generator, mask = [1, 2, 3, 4], np.array([1, 2, 3, 4], np.uint64), 2**64 - 1
    for _ in range(20):
        total, shifted = (state[0] + state[3]) & mask, (state[1] << 17) & mask
        assert bits(generator) == ((total << 23 | total >> 41) + state[0]) & mask
        for to, by in ((2, 0), (3, 1), (1, 2), (0, 3)):
            state[to] ^= state[by]
        state[2:] = state[2] ^ shifted, (state[3] << 45 | state[3] >> 19) & mask


def test_each_draw_has_its_law_far_into_the_tail():
    uniforms, waits, dice = draws(1, length=2_000_000).reshape(3, -1)
    edges = np.concatenate([np.linspace(0, 8, 400), [9, 10, 11, np.inf]])
    assert stats.chisquare(np.histogram(waits, edges)[0], -np.diff(np.exp(-edges)) * len(waits)).pvalue > 1e-4
    assert stats.chisquare(np.histogram(uniforms, 1000, (0, 1))[0]).pvalue > 1e-4
    assert stats.chisquare(np.bincount(dice.astype(int), minlength=6)).pvalue > 1e-4


def test_neighbouring_runs_streams_and_seeds_are_independent():
    first, other = (draws(seed, 100_000, 2)[0, :, :, 0] for seed in (2**128, 2**128 - 1))
    for left, right in (
        (first[1:, 0], first[:-1, 0]),
        first.T,
        (first[1:, 0], first[:-1, 1]),
        (first[:, 0], other[:, 0]),
    ):
        assert stats.chisquare(np.histogram2d(left, right, 30, [(0, 1)] * 2)[0].ravel()).pvalue > 1e-4
