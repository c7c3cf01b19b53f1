"""Control variates over runs from engines that record different numbers of them.

Each control has mean 0 in every run, whatever it stood for in the engine that made the run, and so has a column of
zeros. So the narrower are padded with zeros. The estimate stays unbiased, and its error is still that of the residuals.
"""

from __future__ import annotations

import numpy as np

from .controls import Controls, GroupControls
from .reducers import State

_AXES = {"x": (1,), "x4": (1,), "bucket_x": (1,), "xy": (1,), "xx": (1, 2)}
"""Those that run over the controls."""


class PaddedControls(Controls):
    def merge(self, earlier: State, later: State) -> State:
        width = max(earlier["x"].shape[1], later["x"].shape[1])
        return super().merge(_padded(earlier, width), _padded(later, width))


class PaddedGroupControls(PaddedControls, GroupControls):
    pass


def _padded(state: State, width: int) -> State:
    if not (more := width - state["x"].shape[1]):
        return state
    return {
        name: np.pad(array, [(0, more * (axis in _AXES.get(name, ()))) for axis in range(array.ndim)])
        for name, array in state.items()
    }
