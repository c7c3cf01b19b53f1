"""A result as JSON and numeric arrays, and back. Only dataclasses marked `@stored` are ever made."""

from __future__ import annotations

import importlib
import math
import pkgutil
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import pandas as pd

from ..model.load import reopened
from ..model.scenario import Scenario
from ..model.stored import STORED
from ..numerics.arrays import Array


@dataclass
class Encoder:
    """Whatever JSON has no word for becomes {"is": kind, ...}. Arrays and scenarios are kept apart, once each."""

    arrays: dict[str, Array] = field(default_factory=dict)
    scenarios: list[Scenario] = field(default_factory=list)

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or isinstance(value, bool | int | str):
            return value
        if isinstance(value, float):
            return value if math.isfinite(value) else {"is": "float", "value": repr(value)}
        if isinstance(value, list):
            return [self.encode(item) for item in value]
        kind, content = self._parts(value)
        return {"is": kind, **content}

    def _parts(self, value: Any) -> tuple[str, dict[str, Any]]:
        if value is pd.NA or value is pd.NaT:
            return "missing", {}
        if isinstance(value, complex):
            return "complex", {"parts": self.encode([value.real, value.imag])}
        if isinstance(value, tuple):
            return "tuple", {"items": self.encode(list(value))}
        if isinstance(value, dict):
            return "dict", {"items": [[self.encode(key), self.encode(item)] for key, item in value.items()]}
        if isinstance(value, np.ndarray):
            return self._array(value)
        if isinstance(value, Scenario):
            if not any(value is known for known in self.scenarios):
                self.scenarios.append(value)
            return "scenario", {"number": [value is known for known in self.scenarios].index(True)}
        if isinstance(value, pd.DataFrame | pd.Series | pd.Index):
            return self._labelled(value)
        return "record", self._record(value)

    def _record(self, value: Any) -> dict[str, Any]:
        name = vars(type(value)).get("_stored_as")
        if name is None:
            raise TypeError(f"A {type(value).__name__} cannot be saved.")
        content = {item.name: self.encode(getattr(value, item.name)) for item in fields(value) if item.init}
        return {"name": name, "fields": content}

    def _array(self, array: Array) -> tuple[str, dict[str, Any]]:
        if array.dtype.hasobject:
            return "objects", {"shape": list(array.shape), "items": self.encode(array.ravel().tolist())}
        name = next((name for name, known in self.arrays.items() if known is array), f"a{len(self.arrays)}")
        self.arrays[name] = array
        return "array", {"name": name}

    def _labelled(self, value: Any) -> tuple[str, dict[str, Any]]:
        if isinstance(value, pd.MultiIndex):
            return "levels", {"levels": [self.encode(value.get_level_values(i)) for i in range(value.nlevels)]}
        if isinstance(value, pd.IntervalIndex):
            ends = self.encode([value.left, value.right])
            return "intervals", {"ends": ends, "closed": value.closed, "name": self.encode(value.name)}
        if isinstance(value, pd.RangeIndex):
            return "range", {"range": [value.start, value.stop, value.step], "name": self.encode(value.name)}
        if isinstance(value, pd.Index):
            return "index", {**self._column(value), "name": self.encode(value.name)}
        labels = {"index": self.encode(value.index), "attrs": self.encode(dict(value.attrs))}
        if isinstance(value, pd.Series):
            return "series", {**self._column(value), "name": self.encode(value.name), **labels}
        data = [self._column(value.iloc[:, i]) for i in range(value.shape[1])]
        return "frame", {"data": data, "columns": self.encode(value.columns), **labels}

    def _column(self, values: Any) -> dict[str, Any]:
        if isinstance(values.dtype, pd.CategoricalDtype):
            parts = [np.asarray(values.array.codes), values.dtype.categories, values.dtype.ordered]
            return {"values": self.encode(parts), "dtype": "category"}
        if isinstance(values.dtype, pd.PeriodDtype | pd.DatetimeTZDtype):
            return {"values": self.encode(np.asarray(values.astype(str), object)), "dtype": str(values.dtype)}
        plain = isinstance(values.dtype, np.dtype)
        return {"values": self.encode(np.asarray(values, None if plain else object)), "dtype": str(values.dtype)}


@dataclass
class Decoder:
    arrays: Any
    descriptions: list[dict[str, Any]]
    _made: dict[tuple[str, Any], Any] = field(default_factory=dict)

    def decode(self, value: Any) -> Any:
        if isinstance(value, list):
            return [self.decode(item) for item in value]
        if not isinstance(value, dict):
            return value
        kind = value["is"]
        if kind == "record":
            content = {name: self.decode(item) for name, item in value["fields"].items()}
            return _stored_class(value["name"])(**content)
        if kind in ("array", "scenario"):
            return self._shared(kind, value["name" if kind == "array" else "number"])
        if kind == "frame":
            data = {i: self._column(column).array for i, column in enumerate(value["data"])}
            frame = pd.DataFrame(data, index=self.decode(value["index"]))
            frame.columns, frame.attrs = self.decode(value["columns"]), self.decode(value["attrs"])
            return frame
        if kind in ("series", "index"):
            return self._vector(value)
        return _SIMPLE[kind](**{key: self.decode(item) for key, item in value.items() if key != "is"})

    def _shared(self, kind: str, key: Any) -> Any:
        if (kind, key) not in self._made:
            self._made[kind, key] = self.arrays[key] if kind == "array" else reopened(self.descriptions[key])
        return self._made[kind, key]

    def _vector(self, value: dict[str, Any]) -> Any:
        series = self._column(value).rename(self.decode(value["name"]))
        if value["is"] == "index":
            return pd.Index(series)
        series = series.set_axis(self.decode(value["index"]))
        series.attrs = self.decode(value["attrs"])
        return series

    def _column(self, column: dict[str, Any]) -> pd.Series:
        values = self.decode(column["values"])
        if column["dtype"] == "category":
            return pd.Series(pd.Categorical.from_codes(values[0], values[1], ordered=values[2]))
        return pd.Series(values, dtype=column["dtype"])


_SIMPLE: dict[str, Any] = {
    "float": lambda value: float(value),
    "missing": lambda: pd.NA,
    "complex": lambda parts: complex(*parts),
    "tuple": lambda items: tuple(items),
    "dict": lambda items: dict(items),
    "objects": lambda shape, items: np.fromiter(items, dtype=object, count=len(items)).reshape(shape),
    "levels": lambda levels: pd.MultiIndex.from_arrays(levels),
    "intervals": lambda ends, closed, name: pd.IntervalIndex.from_arrays(*ends, closed=closed, name=name),
    "range": lambda range, name: pd.RangeIndex(*range, name=name),
}


def _stored_class(name: str) -> type:
    """Return the class of a stored name. Classes register on import, so modules are imported until this one has."""
    package = __name__.rsplit(".", 2)[0]
    for layer in ("methods", "comparison", "deterministic", "stochastic"):
        home = importlib.import_module(f"{package}.{layer}")
        for module in pkgutil.walk_packages(home.__path__, f"{home.__name__}.") if name not in STORED else ():
            importlib.import_module(module.name)
            if name in STORED:
                break
    return STORED[name]
