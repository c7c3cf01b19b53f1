import csv
import errno
import json
import zipfile
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import sakino
from sakino.model.load import reopened
from sakino.model.stored import stored
from sakino.reporting import folder
from sakino.reporting.content import Section
from sakino.reporting.result import Result
from support.scenarios import sir

TIDY = pd.DataFrame({"time": [0.0, 1.0], "column": ["=SUM(A1)", "->S"], "-x": [-1.5, np.nan], "ok": [True, False]})


@stored("test-anything")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Anything(Result):
    held: object = None
    table_name: str = "tidy"

    def _heading(self):
        return "Anything"

    def _sections(self):
        yield Section("Summary")

    def _tables(self):
        return {self.table_name: TIDY}

    def _summary(self):
        return {"root": 1 + 2j, "unknown": np.nan}


def anything(**keys):
    return Anything(scenario=sir(by=lambda age: np.exp(-age)), method="none", seed=2**100, **keys)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("date", ["2020-03-16", "2000/10/12"])
def test_a_result_that_took_a_date_for_a_number_opens_in_silence(tmp_path, date):
    description = sir().to_dict()
    description["infection"][0]["forcing"] = {"at": [0, date], "values": [1, 0.5], "between": "step"}
    with pytest.raises((sakino.ScenarioError, sakino.SakinoWarning), match="date"):
        sakino.load(description)
    saved = Anything(scenario=reopened(description), method="none", seed=1)
    assert sakino.open_result(saved.save(tmp_path)).scenario.to_dict() == saved.scenario.to_dict()


def test_every_kind_of_value_comes_back(tmp_path):
    frames = [
        TIDY.astype({"column": "category"}),
        TIDY.set_index(["time", "column"]),
        pd.DataFrame(
            [[1, 2]], index=pd.date_range("2020", periods=1), columns=pd.IntervalIndex.from_breaks([0, 1, np.inf])
        ),
        pd.DataFrame({"a": [None, "x"], "b": [1j, 2]}),
    ]
    plain = {1: (np.inf, 2j, None), "is": [True, "text"]}
    saved = anything(held=(frames, plain, np.arange(3, dtype=np.int16)))
    opened = sakino.open_result(saved.save(tmp_path))
    assert (type(opened), opened.scenario, opened.seed, opened.held[1]) == (Anything, saved.scenario, 2**100, plain)
    assert opened.held[2].dtype == np.int16
    for before, after in zip(frames, opened.held[0], strict=True):
        pd.testing.assert_frame_equal(before, after, check_freq=False)


def test_the_summary_is_strict_json_with_format_and_provenance(tmp_path):
    summary = json.loads((anything().save(tmp_path) / "summary.json").read_text(), parse_constant=pytest.fail)
    assert (summary["format"], summary["unknown"], summary["provenance"]["seed"]) == (1, None, 2**100)
    assert sakino.load(summary["provenance"]["scenario"]) == anything().scenario


def test_text_stays_text_in_a_spreadsheet(tmp_path):
    rows = list(csv.reader((anything().save(tmp_path) / "tidy.csv").read_text().splitlines()))
    assert rows == [["time", "column", "'-x", "ok"], ["0.0", "'=SUM(A1)", "-1.5", "True"], ["1.0", "->S", "", "False"]]


def test_a_full_disk_leaves_the_earlier_result_whole(tmp_path, monkeypatch):
    anything(held=1).save(tmp_path)
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}

    def full(frame, path):
        path.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(folder, "write_csv", full)
    with pytest.raises(OSError, match=r"No space left.*Earlier results there are unchanged"):
        anything(held=2).save(tmp_path)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_saving_again_removes_our_stale_files_and_no_others(tmp_path):
    (tmp_path / "mine.csv").write_text("1")
    anything().save(tmp_path)
    anything(table_name="other").save(tmp_path)
    assert sorted(path.name for path in tmp_path.glob("*.csv")) == ["mine.csv", "other.csv"]


def test_nothing_is_unpickled_and_other_files_are_refused(tmp_path):
    with pytest.raises(sakino.ScenarioError, match="no saved result"):
        sakino.open_result(tmp_path)
    np.savez(tmp_path / "result.npz", json=np.array([{"format": 1}], dtype=object))
    with pytest.raises(sakino.ScenarioError, match="damaged"):
        sakino.open_result(tmp_path)
    np.savez(tmp_path / "result.npz", json=np.frombuffer(b'{"format": 99}', np.uint8))
    with pytest.raises(sakino.ScenarioError, match="Upgrade"):
        sakino.open_result(tmp_path)
    assert zipfile.is_zipfile(anything().save(tmp_path) / "result.npz")


def test_a_tidy_table_becomes_labelled_arrays():
    assert anything().to_xarray()["-x"].sel(time=0, column="=SUM(A1)") == -1.5
