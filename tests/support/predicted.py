"""Whether a prediction agrees with simulation, as p-values like those of `checks`.

The gap is first reduced by the prediction's numerical error and by the share that it gives to the next order.
"""

import numpy as np

from .checks import p_of_scores


def p_bias(prediction, ensemble, times=1.0):
    """`times` multiplies the predicted bias: with 0, the mean field itself is judged."""
    slack = prediction.error + prediction.next_order * prediction.bias.abs().max()
    gap = prediction.mean_field + times * prediction.bias - ensemble.mean
    return _p(gap, slack, ensemble.standard_error + 1 / ensemble.runs)


def p_spread(prediction, ensemble, times=1.0):
    slack = prediction.variance_error + prediction.next_order * prediction.variance.max()
    low, high = ensemble.interval(of="variance", level=0.6827)
    return _p(times * prediction.variance - ensemble.variance, slack, (high - low) / 2 + 1 / ensemble.runs)


def _p(gap, slack, error):
    return p_of_scores(np.maximum(gap.abs() - slack, 0) / error)
