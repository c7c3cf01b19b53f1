"""The statistical checks that every simulator must pass.

Each gives a p-value for a whole table of comparisons, corrected for their number, so that one threshold serves all.
A right simulator falls under `LEVEL` once in ten thousand seeds. Samples have a row a run.

    assert p_mean(counts[:, :, 1], exact_mean) > LEVEL
    assert p_mean(counts_of_a_wrong_model[:, :, 1], exact_mean) < LEVEL
"""

import numpy as np
from scipy import special

LEVEL = 1e-4
_RARE = 20
"""A cell in which fewer runs than this differ from the commonest value is far from normal."""


def p_of_scores(scores):
    """For standard normal scores, however they are correlated (Bonferroni's bound)."""
    scores = np.abs(np.ravel(scores))
    assert scores.size and not np.isnan(scores).any()
    return min(1.0, float(2 * special.ndtr(-scores.max()) * scores.size))


def p_mean(sample, mean, variance=None):
    """That the sample has this mean. Give the true variance where it is known, above all for rare events."""
    sample = np.asarray(sample, float)
    variance = sample.var(axis=0, ddof=1) if variance is None else variance
    return p_of_scores(_score(sample.mean(axis=0) - mean, variance / np.float64(len(sample))))


def p_variance(sample, variance):
    """That the sample has this variance. The standard error comes from its own fourth moment."""
    return p_mean(_squares(sample), variance)


def p_law(values, chances):
    """That whole numbers from 0 have these chances, by Pearson's test with rare values pooled."""
    seen = np.bincount(np.ravel(values), minlength=len(chances))
    expected = np.append(chances, np.zeros(len(seen) - len(chances))) * seen.sum()
    if (seen[expected == 0] > 0).any():
        return 0.0
    seen, expected = _pooled(np.array([seen, expected]), expected)
    return float(special.chdtrc(len(seen) - 1, ((seen - expected) ** 2 / expected).sum()))


def p_alike(first, second):
    """That two samples have the same mean and variance in each cell, leaving out cells that hardly ever vary."""
    first, second = (np.asarray(sample, float).reshape(len(sample), -1) for sample in (first, second))
    both = np.concatenate([first, second])
    varied = (both != np.median(both, axis=0)).sum(axis=0) >= _RARE * len(both) / min(len(first), len(second))
    scores = [np.zeros(1)]
    for values in (both[:, varied], np.abs(both - both.mean(axis=0))[:, varied]):
        gap = values[: len(first)].mean(axis=0) - values[len(first) :].mean(axis=0)
        scores.append(_score(gap, values.var(axis=0) * (1 / len(first) + 1 / len(second))))
    return p_of_scores(np.concatenate(scores))


def p_same_law(first, second, bins=20):
    """That two samples of a number have one law, by Pearson's test on their joint quantiles. Ties are fine."""
    edges = np.unique(np.quantile(np.concatenate([first, second]), np.linspace(0, 1, bins + 1), method="lower"))
    seen = np.array([np.bincount(np.searchsorted(edges, sample), minlength=len(edges)) for sample in (first, second)])
    seen = _pooled(seen, seen.sum(axis=0) * min(len(first), len(second)) / seen.sum())
    expected = np.outer(seen.sum(axis=1), seen.sum(axis=0)) / seen.sum()
    return float(special.chdtrc(max(seen.shape[1] - 1, 1), ((seen - expected) ** 2 / expected).sum()))


def _score(gap, variance):
    """Where nothing varies, only rounding is forgiven."""
    return gap / np.sqrt(variance + 1e-18)


def _squares(sample):
    sample = np.asarray(sample, float)
    return (sample - sample.mean(axis=0)) ** 2 * len(sample) / (len(sample) - 1)


def _pooled(rows, expected):
    """Merge neighbouring columns until each expects 10."""
    starts, held = [0], 0.0
    for column, count in enumerate(expected):
        held += count
        if held >= 10:
            starts, held = [*starts, column + 1], 0.0
    return np.add.reduceat(rows, starts[:-1] or [0], axis=1)
