"""Whether the predicted bias and sd agree with the measured ones.

They disagree where the prediction lies outside a simultaneous band for the measurement, by more than its own
numerical error and the first term that it neglects. The two checks share one risk of a false alarm. A prediction
that is outside its range is not judged, since the terms that it neglects would then excuse any miss.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...methods.predict.result import Prediction
from ...numerics.arrays import Array, Floats
from ...stochastic.ensemble.intervals import Limits
from ...stochastic.ensemble.summary import Summary
from .gap import FEW_RUNS, RISK, Cell, Gap

_MOST_NEXT_ORDER = 0.25
_STEP_ERROR_OF_SD = 0.02
"""Of a column's largest sd: what the leap's default step may cost."""


@dataclass(frozen=True, eq=False)
class Agreement:
    bias: Floats
    """As predicted, like `sd`."""
    sd: Floats
    judged: bool
    """Whether the prediction is within its range, and the runs and the mean field are good enough to test it."""
    bias_miss: Cell | None
    """Where the prediction is furthest out, if it is out anywhere."""
    sd_miss: Cell | None

    @property
    def agrees(self) -> bool:
        return self.judged and self.bias_miss is None and self.sd_miss is None


def agreement(gap: Gap, prediction: Prediction, stepped: bool, extinction: float) -> Agreement:
    """Return the prediction's bias and sd, and where they disagree with the runs.

    `stepped`: the runs were made by the leap or the hybrid. `extinction`: theory's chance of dying out early.
    """
    bias, sd = prediction.mean.to_numpy() - gap.curve, np.sqrt(np.maximum(prediction.variance.to_numpy(), 0))
    if prediction.warnings or prediction.next_order > _MOST_NEXT_ORDER or not gap.verified:
        return Agreement(bias, sd, False, None, None)
    # Runs that die out may be too rare to have been seen, and then no band allows for them.
    unseen, reach = min(extinction, -np.log(RISK / 2) / gap.counts.runs), gap.change
    slack = prediction.error.to_numpy() + prediction.next_order * np.abs(bias).max(axis=0) + unseen * reach
    bias_out = gap.rules_out(bias, slack, RISK / 2)

    low, high = _variance_limits(gap.counts)
    error = prediction.variance_error.to_numpy() + unseen * reach**2
    slack = (prediction.next_order + stepped * _STEP_ERROR_OF_SD) * sd.max(axis=0)
    sd_out = (sd + slack < np.sqrt(np.maximum(low - error, 0))) | (sd - slack > np.sqrt(high + error))
    misses = _worst(bias_out, bias - gap.bias), _worst(sd_out, sd - np.sqrt(gap.counts.variance))
    return Agreement(bias, sd, gap.counts.runs >= FEW_RUNS, *misses)


def _variance_limits(counts: Summary) -> Limits:
    """Return confidence limits for the variance that hold in all cells at once.

    Runs that happen to vary little also understate the error of their variance. So that error is taken as a share
    of the true variance, and where the share reaches 1 there is no upper limit.
    """
    low, high = counts.variance_interval(1 - RISK / 2 / counts.variance.size)
    left = 2 * counts.variance - high
    return low, np.divide(counts.variance**2, left, out=np.full_like(left, np.inf), where=left > 0)


def _worst(out: Array, difference: Floats) -> Cell | None:
    if not out.any():
        return None
    return Cell(*map(int, np.unravel_index(np.argmax(np.where(out, np.abs(difference), -1)), out.shape)))
