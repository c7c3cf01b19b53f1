"""A table reads as the clean file does, however it was saved, or the error names the cause."""

import contextlib
import csv
import io
import re
import warnings
from datetime import date
from functools import partial
from pathlib import Path

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sakino
from sakino.model.reading.from_files import groups, profiles
from sakino.model.reading.from_files.cases import read_cases
from sakino.model.reading.from_files.series import inline_file
from sakino.model.reading.node import Context, Node

PROFILE = [["day", "infectivité"], [0, 0], [1, 0.125], [2, 0.35], [3, 0.3], [4, 0.05]]
MATRIX = [["", "[0,5)", "[5,18)", "18+"], ["[0,5)", 1.5, 0.25, 2], ["[5,18)", 0.5, 6.25, 1.1], ["18+", 0.2, 1.3, 7.5]]
CASES = [["Date", "Cases"], *([date(2020, 3, day), count] for day, count in enumerate([12, 25, 0, 480, 1250], 10))]
STEPS = {"at": [0, 1, 2, 3, 4], "values": [0, 0.125, 0.35, 0.3, 0.05], "between": "step"}
CONTACTS = {"matrix": [row[1:] for row in MATRIX[1:]], "bands": [0, 5, 18]}


def text(rows, delimiter=",", comma=False, **options):
    buffer = io.StringIO()
    rows = [[str(cell).replace(".", ",") if comma else cell for cell in row] for row in rows]
    csv.writer(buffer, delimiter=delimiter, lineterminator="\n", **options).writerows(rows)
    return buffer.getvalue()


def workbook(rows):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["These data were collected in 2020."])
    sheet = book.create_sheet("data")
    for row in [[], ["", "Table 2"], *(["", *row] for row in rows)]:
        sheet.append(row)
    book.save(buffer)
    return buffer.getvalue()


SAVED = {
    "clean": lambda rows: text(rows).encode(),
    "mark and CRLF": lambda rows: text(rows).replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16 tabs": lambda rows: text(rows, "\t").encode("utf-16"),
    "code page, semicolons, decimal commas": lambda rows: text(rows, ";", comma=True).encode("cp1252"),
    "quoted decimal commas": lambda rows: text(rows, comma=True, quoting=csv.QUOTE_ALL).encode(),
    "spaces": lambda rows: "\n".join(" ".join(f"{cell!s:>12}" for cell in row) for row in rows).encode(),
    "no quotes": lambda rows: "\n".join(", ".join(map(str, row)) for row in rows).encode(),
    "title, comments, blank rows": lambda rows: (
        f"Table 1: what we found in 2020\n\n# a comment, 1\n{text(rows[:3])},,\n{text(rows[3:])}\nSource: a survey\n"
    ).encode(),
    "upper case": lambda rows: text(rows).upper().encode(),
    "last row first": lambda rows: text([rows[0], *rows[:0:-1]]).encode(),
    "workbook": workbook,
}
READERS = {
    "curve": profiles.curve_table,
    "hazard": partial(profiles.curve_table, hazard=True),
    "law": profiles.law_table,
    "ages": profiles.ages_table,
    "population": groups.population_counts,
    "matrix": groups.contacts_table,
    "names": groups.group_names,
}


@pytest.fixture
def read(tmp_path):
    def reader(content, role, groups=(), **keys):
        path = tmp_path / "table.dat"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        if role == "cases":
            return read_cases({"file": path, **keys})
        node = Node([{"file": "table.dat", **keys}], 0, "here", Context(tmp_path, groups=groups))
        inline_file(node, READERS[role])
        return node.value

    return reader


@pytest.mark.parametrize("save", SAVED.values(), ids=SAVED)
def test_each_kind_of_table_in_each_form(read, save):
    assert read(save(PROFILE), "curve", between="step") == STEPS
    assert read(save(PROFILE), "curve", between="step", column="Infectivité") == STEPS
    assert read(save(MATRIX), "matrix") == CONTACTS
    cases = read(save(CASES), "cases")
    assert (cases.counts.tolist(), cases.labels[0].day, cases.interval) == ([12, 25, 0, 480, 1250], 10, 1)


@pytest.mark.parametrize(
    "content",
    [
        "0,0.125,0.35,0.3,0.05",
        "0;0,125;0,35;0,3;0,05",
        "0\n0,125\n0,35\n0,3\n0,05",
        "p\n0\n12.5%\n35%\n30%\n5%",
        '"","x"\n"1",0\n"2",0.125\n"3",0.35\n"4",0.3\n"5",0.05',
        '"x"\n"1" 0\n"2" 0.125\n"3" 0.35\n"4" 0.3\n"5" 0.05',
        ",0\n0,0\n1,0.125\n2,0.35\n3,0.3\n4,0.05",
        "V1,V2,V3,V4,V5\n0,0.125,0.35,0.3,0.05",
    ],
)
def test_a_table_without_places_must_say_where_it_starts(read, content):
    assert read(content, "curve", between="step", first=0) == STEPS
    with pytest.raises(sakino.ScenarioError, match="which day"):
        read(content, "curve", between="step")


@pytest.mark.parametrize(
    "content", [text(PROFILE[1:]), text(zip(*PROFILE, strict=True)), text(zip(*PROFILE[1:], strict=True))]
)
def test_places_need_no_header_and_may_run_along_a_row(read, content):
    assert read(content, "curve", between="step") == STEPS


@pytest.mark.parametrize(
    "labels", [["0-4", "5-17", "18+"], ["0-5", "5-18", "18 and over"], ["<5", "5 to 17", "[18,Inf)"], [0, 5, 18]]
)
@pytest.mark.parametrize(("across", "down"), [(True, True), (True, False), (False, True)])
def test_a_matrix_with_labels_on_either_side(read, labels, across, down):
    rows = [[label] * down + row for label, row in zip(labels, CONTACTS["matrix"], strict=True)]
    assert read(text([["age"] * down + labels] * across + rows), "matrix") == CONTACTS


def test_labelled_rows_follow_the_groups_order(read):
    assert read("who,South,North\nSouth,1,2\nNorth,3,4", "matrix", ("north", "south")) == {"matrix": [[4, 3], [2, 1]]}
    assert read("region,n\nSouth,10\nNorth,30\nTotal,40", "population", ("north", "south")) == [30, 10]


def test_a_population_is_regrouped_in_proportion(read):
    content = "Age,M,F\n0-4,5,5\n5-9,10,11\n10+,20,20\n"
    assert read(content, "population", ("0-6", "7+"), column=["m", "f"]) == [18, 53]
    assert sum(read(content, "population", ("0-6", "7+"), column="m", total=1000)) == 1000


@pytest.mark.parametrize(("spread", "mean"), [("none", 1.5), ("before", 1.0), ("around", 1.5), ("after", 2.0)])
def test_a_daily_table_means_what_its_spread_says(tmp_path, spread, mean):
    (tmp_path / "days.csv").write_text("0.5,0.5")
    after = {"file": tmp_path / "days.csv", "first": 1, "spread": spread}
    scenario = sakino.load({"initial": {"A": 1}, "transition": {"from": "A", "after": after}, "run": {"until": 9}})
    (tmp_path / "days.csv").unlink()
    assert f"days.csv: {2 + (spread != 'none')} points" in str(scenario)
    assert f"total 1, mean {mean:g}" in str(sakino.load(scenario.to_dict()))


def test_bands_of_fertility_are_zero_outside_and_a_hazard_holds(read):
    content = "age,rate\n15-19,0.1\n20-24,0.2\n"
    assert read(content, "curve") == {"at": [0, 15, 20, 25], "values": [0, 0.1, 0.2, 0], "between": "step"}
    assert read(content, "hazard", outside="hold")["values"] == [0.1, 0.1, 0.2]


@pytest.mark.parametrize(
    ("dates", "interval"),
    [
        ("13/01/2020 14/01/2020 15/01/2020 16/01/2020", 1),
        ("1/6/20 1/13/20 1/20/20 1/27/20", 7),
        ("1-Jan-2020 2-Jan-2020 3-Jan-2020 4-Jan-2020", 1),
        ("2020-11 2020-12 2021-01 2021-02", 365.25 / 12),
        ("1983Q3 1983Q4 1984Q1 1984Q2", 365.25 / 4),
        ("2020-W52 2020-W53 2021-W01 2021-W02", 7),
        ("20200130 20200131 20200201 20200202", 1),
    ],
)
def test_dates_give_the_length_of_a_period(read, dates, interval):
    assert read(text([["date", "n"], *([day, 3] for day in dates.split())]), "cases").interval == interval


@pytest.mark.parametrize(
    ("content", "role", "keys", "cause"),
    [
        ("day,p\n0,0.1\n1,NA\n2,0.3", "curve", {"between": "step"}, "line 3, column p: 'NA' is missing"),
        ("0.1x\n0.2\n0.3", "curve", {"between": "step", "first": 0}, "line 1.*not a number"),
        ("day,p\n0,0.1\n1,0,2\n2,0.3", "curve", {"between": "step"}, "line 3: it has 3 cells"),
        ("day,p,q\n0,1,2\n1,3,4\n2,5,6", "curve", {"between": "step"}, "Add `column`"),
        ("day;n\n0;1,250\n1;12\n2;3", "curve", {"between": "step"}, "thousands mark"),
        ("age,n\n0-4,1\n05-Sep,2\n10-14,3", "population", {}, "turned a band into a date"),
        ("age,n\n0-4,1\n10-14,2\n15+,3", "population", {}, "line 3.*band before ends"),
        ("0,10\n1,20\n2,30", "ages", {}, "numbers of bands"),
        ("age,n\n0-4,1\n5+,2", "ages", {}, "oldest"),
        ("age,l\n0,1000\n1,500\n2,10", "law", {"kind": "survival", "between": "linear"}, "tail"),
        ("1,2,3\n4,5,6\n7,8,9\n1,1,1\n2,2,2", "matrix", {}, "square"),
        ("date,n\n01/02/2024,1\n02/02/2024,1\n03/02/2024,1\n04/02/2024,1", "cases", {}, "day or the month first"),
        ("date,n\n2024-01-01,1\n2024-01-02,1\n2024-01-04,1\n2024-01-05,1", "cases", {}, "2024-01-04 comes after"),
        ("time,n\n1,1\n1,1\n2,1\n3,1\n4,2", "cases", {}, "comes twice"),
        (b"\xd0\xcf\x11\xe0", "matrix", {}, "old or encrypted"),
        (b"PK\x03\x04 cut short", "matrix", {}, "workbook"),
    ],
)
def test_what_is_wrong_or_in_doubt_is_named(read, content, role, keys, cause):
    with pytest.raises(sakino.ScenarioError, match=cause):
        read(content, role, **keys)


NUMBERS = ["0", "1", "2", "5", "0.5", "0,5", "-1", "1e400", "1.234", "1e99", "²"]
WORDS = ["", "NA", "age", "day", "x", "0-4", "5-9", "10+", "9-3", "[0,5)", "2020-01-01", "1/2/20", "Total", "#", '"']
CELLS = st.sampled_from(NUMBERS + WORDS)
USES = [
    *({"transition": {"from": "A", "after": {"kind": kind, **keys}}} for kind, keys in [
        ("masses", {"spread": "around", "normalize": True}),
        ("masses", {"spread": "before", "first": 0}),
        ("survival", {"between": "linear", "tail": "hazard"}),
        ("person-years", {"radix": 10}),
    ]),
    {"transition": {"from": "A", "hazard": {"between": "linear", "outside": "zero"}}},
    {"initial": {"A": {"count": 1, "ages": {}}}},
    {"initial": {"A": {}}, "groups": {"bands": [0, 5]}},
    {"infection": {"from": "A", "to": "A", "by": {"A": 1}, "mixing": "frequency", "keep_age": True, "contacts": {}}},
]  # fmt: skip


def with_file(value, path):
    """Puts the file in the innermost table."""
    inner = [key for key, item in value.items() if isinstance(item, dict) and key not in ("by", "groups")]
    return value | ({inner[0]: with_file(value[inner[0]], path)} if inner else {"file": path})


@settings(max_examples=300)
@given(
    st.integers(1, 4).flatmap(lambda n: st.lists(st.lists(CELLS, min_size=n - 1, max_size=n), max_size=5)),
    st.sampled_from(",;\t "),
)
def test_any_table_reads_or_is_refused(tmp_path_factory, rows, delimiter):
    path = Path(tmp_path_factory.getbasetemp()) / "any.csv"
    path.write_text("\n".join(map(delimiter.join, rows)), encoding="utf-8")
    base = {"initial": {"A": 1}, "transition": {"from": "A", "hazard": 1}, "run": {"until": 9}}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", sakino.SakinoWarning)
        for use in USES:
            with contextlib.suppress(sakino.ScenarioError):
                assert re.search("any.csv: ", str(sakino.load(base | with_file(use, path))))
        with contextlib.suppress(sakino.ScenarioError):
            assert read_cases(path).interval > 0
