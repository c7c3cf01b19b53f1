"""Every kind of result is written as netCDF, and reads back."""

from dataclasses import replace
from pathlib import Path

import pytest
import xarray

import sakino
from support.scenarios import build

SAVED = sorted((Path(__file__).parent.parent / "fixtures").glob("format-*/*.npz"))


def read_back(result, folder):
    dataset = result.to_xarray()
    dataset.to_netcdf(folder / "result.nc", engine="scipy")
    back = xarray.load_dataset(folder / "result.nc")
    names = {name: variable.attrs.get("long_name", name) for name, variable in back.variables.items()}
    back = back.rename({written: name for written, name in names.items() if written != name})
    xarray.testing.assert_equal(back, xarray.Dataset(dataset.data_vars))
    assert back.attrs == dataset.attrs
    return back


@pytest.mark.parametrize("path", SAVED, ids=lambda path: path.stem)
def test_every_kind_of_result_reads_back_with_a_large_seed(path, tmp_path):
    assert int(read_back(replace(sakino.open_result(path), seed=2**100), tmp_path).attrs["seed"]) == 2**100


def test_any_name_of_a_state_and_any_count_reads_back(tmp_path):
    flows = [sakino.Transition("a/b", "感染者", hazard=1), sakino.Transition("感染者", "run", hazard=1)]
    scenario = build(flows, {"a/b": 10**10, "感染者": 0, "run": 0}, [0, 1])
    ensemble = sakino.simulate(scenario, runs=3, seed=1, n_jobs=1, method="leap", keep_paths=True)
    back = read_back(ensemble, tmp_path)
    assert back["mean"].sel(time=1, column="a/b->感染者") == ensemble.mean.loc[1, "a/b->感染者"]
    assert back["paths_a/b"].values.tolist() == ensemble.paths["a/b"].tolist()


def test_a_parameter_keeps_its_name_as_an_axis(tmp_path):
    flows = [sakino.Transition("X", hazard="β * short")]
    scenario = build(flows, {"X": 5}, [0, 1], parameters={"β": 1, "short": 1})
    sweep = sakino.study.sweep(scenario, {"β": [1, 2], "short": [1]}, runs=2, seed=1, n_jobs=1)
    assert sweep.to_xarray()["β"].values.tolist() == read_back(sweep, tmp_path)["β"].values.tolist() == [1, 2]
