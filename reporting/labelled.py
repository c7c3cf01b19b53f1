"""A result's tables over time as one xarray Dataset."""

from __future__ import annotations

import re
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd

from ..model.errors import ScenarioError
from .content import Content

try:
    import xarray
except ImportError:
    raise ScenarioError('to_xarray() needs xarray. Install the extra: pip install ".[xarray]".') from None


_NOT_IN_NETCDF = re.compile("/| $")
_NOT_IN_SCIPY = re.compile("[/'\u0100-\U0010ffff]| $|^(?=(byte|char|u?short|u?int(64)?|double|bool|string)$).")
"""What cannot stand in a variable's name: in any netCDF file, and in one that scipy writes."""


class Dataset(xarray.Dataset):
    """A dataset with names that a netCDF file may be unable to hold, such as a user's "a/b"."""

    __slots__ = ()

    def to_netcdf(self, *arguments: Any, **options: Any) -> Any:
        """Write the file, with a Unicode number in place of each character that cannot stand in a name."""
        by_scipy = options.get("engine") == "scipy" or not (find_spec("netCDF4") or find_spec("h5netcdf"))
        barred = _NOT_IN_SCIPY if by_scipy else _NOT_IN_NETCDF
        names = {old: barred.sub(lambda match: f"U+{ord(match[0]):04X}", str(old)) for old in self.variables}
        names = {old: new for old, new in names.items() if new != old}
        renamed = self.copy().rename(names)
        for old, new in names.items():
            renamed[new].attrs["long_name"] = old
        return xarray.Dataset.to_netcdf(renamed, *arguments, **options)


def to_xarray(result: Content) -> xarray.Dataset:
    variables: dict[str, Any] = {}
    for name, frame in result._tables().items():
        for label, array in _variables(name.replace("-", "_"), frame).items():
            variables[label if label not in variables else f"{name}_{label}".replace("-", "_")] = array
    attributes = {"method": result.method, "created": result.created, "sakino": result.versions["sakino"]}
    seed = {} if result.seed is None else {"seed": str(result.seed)}
    arrays = xarray.align(*variables.values(), join="outer") if variables else ()
    dataset = xarray.Dataset(dict(zip(variables, map(_of_one_type, arrays), strict=True)), attrs=attributes | seed)
    for variable in dataset.variables.values():
        if variable.dtype.kind in "iu" and np.any(abs(variable.values) >= 2**31):
            variable.encoding = {"dtype": "float64", "_FillValue": None}  # netCDF 3 has no longer integers
    awkward = any(_NOT_IN_SCIPY.search(str(name)) for name in dataset.variables)
    return Dataset(dataset.data_vars, attrs=dataset.attrs) if awkward else dataset


def _of_one_type(array: xarray.DataArray) -> xarray.DataArray:
    """Return the array in a type that a file can hold: truth values beside numbers or gaps become 1 and 0."""
    if array.dtype == object and not any(isinstance(value, str) for value in array.values.flat):
        return array.astype(float)
    return array


def _variables(name: str, frame: pd.DataFrame) -> dict[str, Any]:
    """Return one variable for a wide table, over its index and "column", or one for each figure of a tidy table."""
    wide = frame.index.nlevels == 1 and frame.index.name is not None and frame.index.is_unique
    if wide and all(map(pd.api.types.is_numeric_dtype, frame.dtypes)):
        across = frame.columns.name or ("column" if frame.index.name == "time" else f"{name}_column")
        coordinates = [(frame.index.name, frame.index.to_numpy()), (across, list(map(str, frame.columns)))]
        return {name: xarray.DataArray(frame.to_numpy(), coords=coordinates)}
    flat = frame.reset_index() if any(frame.index.names) else frame
    flat = flat.set_axis(np.where(flat.columns.duplicated(), flat.columns + "_", flat.columns), axis=1)  # a state "run"
    words = [key for key in flat if not pd.api.types.is_numeric_dtype(flat[key])]
    keys = [key for key in flat if key in (*frame.index.names, "time", "quantile", *words)]
    if not keys or flat.duplicated(keys).any() or flat[keys].nunique().prod() > 20 * len(flat):
        rows = f"{name}_row"
        return {f"{name}_{key}": xarray.DataArray(flat[key].to_numpy(), dims=rows) for key in flat}
    dataset = flat.astype(dict.fromkeys(words, object)).set_index(keys).to_xarray()
    return {str(key): dataset[key] for key in dataset.data_vars}
