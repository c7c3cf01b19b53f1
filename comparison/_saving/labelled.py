"""A result's tables over time as one xarray Dataset."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from ...model._errors import ScenarioError

if TYPE_CHECKING:
    from .._result import Result


def to_xarray(result: Result) -> Any:
    try:
        import xarray
    except ImportError:
        raise ScenarioError('to_xarray() needs xarray. Install the extra: pip install ".[xarray]".') from None
    variables: dict[str, Any] = {}
    for name, frame in result._tables().items():
        for label, array in _variables(xarray, name.replace("-", "_"), frame).items():
            variables[label if label not in variables else f"{name}_{label}".replace("-", "_")] = array
    attributes = {"method": result.method, "created": result.created, "sakino": result.versions["sakino"]}
    seed = {} if result.seed is None else {"seed": str(result.seed)}
    arrays = xarray.align(*variables.values(), join="outer") if variables else ()
    return xarray.Dataset(dict(zip(variables, arrays, strict=True)), attrs=attributes | seed)


def _variables(xarray: Any, name: str, frame: pd.DataFrame) -> dict[str, Any]:
    """A wide table is one variable over its index and "column". A tidy one is a variable for each figure."""
    wide = frame.index.nlevels == 1 and frame.index.name is not None and frame.index.is_unique
    if wide and all(map(pd.api.types.is_numeric_dtype, frame.dtypes)):
        across = frame.columns.name or ("column" if frame.index.name == "time" else f"{name}_column")
        coordinates = [(frame.index.name, frame.index.to_numpy()), (across, list(map(str, frame.columns)))]
        return {name: xarray.DataArray(frame.to_numpy(), coords=coordinates)}
    flat = frame.reset_index() if any(frame.index.names) else frame
    words = [key for key in flat if not pd.api.types.is_numeric_dtype(flat[key])]
    keys = [key for key in flat if key in (*frame.index.names, "time", "quantile", *words)]
    if not keys or flat.duplicated(keys).any() or flat[keys].nunique().prod() > 20 * len(flat):
        rows = f"{name}_row"
        return {f"{name}_{key}": xarray.DataArray(flat[key].to_numpy(), dims=rows) for key in flat}
    dataset = flat.astype(dict.fromkeys(words, object)).set_index(keys).to_xarray()
    return {str(key): dataset[key] for key in dataset.data_vars}
