"""Whether the predicted bias and sd agree with the measured ones.

They disagree where the prediction lies outside a simultaneous band for the measurement, by more than its own
numerical error and the first term that it neglects. The two checks share one risk of a false alarm.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ...model._arrays import Array, Floats
from .gap import RISK, Cell, Gap

if TYPE_CHECKING:
    from .._predict import Prediction

_STEP_ERROR_OF_SD = 0.02
"""Of a column's largest sd: what the leap's default step may cost."""


@dataclass(frozen=True, eq=False)
class Agreement:
    bias: Floats
    """As predicted, like `sd`."""
    sd: Floats
    bias_miss: Cell | None
    """Where the prediction is furthest out, if it is out anywhere."""
    sd_miss: Cell | None

    @property
    def agrees(self) -> bool:
        return self.bias_miss is None and self.sd_miss is None


def agreement(gap: Gap, prediction: Prediction, stepped: bool) -> Agreement:
    """`stepped`: the runs were made by the leap or the hybrid."""
    bias, sd = prediction.mean.to_numpy() - gap.curve, np.sqrt(np.maximum(prediction.variance.to_numpy(), 0))
    slack = prediction.error.to_numpy() + prediction.next_order * np.abs(bias).max(axis=0)
    bias_out = gap.rules_out(bias, slack, RISK / 2)

    low, high = gap.counts.variance_interval(1 - RISK / 2 / sd.size)
    error = prediction.variance_error.to_numpy()
    slack = (prediction.next_order + stepped * _STEP_ERROR_OF_SD) * sd.max(axis=0) + 1e-6 * gap.peaks**0.5
    sd_out = (sd + slack < np.sqrt(np.maximum(low - error, 0))) | (sd - slack > np.sqrt(high + error))
    measured = np.sqrt(gap.counts.variance)
    return Agreement(bias, sd, _worst(bias_out, bias - gap.bias), _worst(sd_out, sd - measured))


def _worst(out: Array, difference: Floats) -> Cell | None:
    if not out.any():
        return None
    return Cell(*map(int, np.unravel_index(np.argmax(np.where(out, np.abs(difference), -1)), out.shape)))
