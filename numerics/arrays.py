"""Types of arrays, and ways to make them."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Array = NDArray[Any]


def floats(values: ArrayLike) -> Floats:
    return np.asarray(values, dtype=np.float64)


def frozen(values: ArrayLike) -> Floats:
    """A copy that cannot be written to."""
    array = np.array(values, dtype=np.float64, order="C")
    array.flags.writeable = False
    return array


def record_type(integers: str, reals: str) -> np.dtype[Any]:
    """Return the type of a record with fields of these names. They are attributes, compiled or not."""
    fields = [*((name, np.int64) for name in integers.split()), *((name, np.float64) for name in reals.split())]
    return np.dtype((np.record, fields))
