"""No row or cell of a table is dropped, doubled or bent without a word."""

import io
import zipfile

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sakino
from sakino import SakinoWarning, ScenarioError
from sakino._cli import main
from sakino.model.reading.from_files.cases import read_cases
from sakino.model.scenario import resolved

pytestmark = pytest.mark.filterwarnings("error")

BANDS = "Aged 1-4,400\nAged 5-9,100\n"
MONTHS = " ".join(f"2021-{month:02}" for month in range(1, 13))
USES = {
    "ages": lambda file: {"initial": {"A": {"count": 1, "ages": file}}},
    "population": lambda file: {"initial": {"A": file}},
    "law": lambda file: {"transition": {"from": "A", "after": file | {"spread": "after", "normalize": True}}},
    "forcing": lambda file: {"transition": {"from": "A", "hazard": 1, "forcing": file | {"between": "step"}}},
    "matrix": lambda file: {
        "infection": {"from": "A", "to": "A", "by": {"A": 1}, "mixing": "frequency", "keep_age": True, "contacts": file}
    },
}


def read_at(path, content, use, **keys):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    if use == "cases":
        return read_cases({"file": path, **keys})
    base = {"initial": {"A": 1}, "transition": {"from": "A", "hazard": 1}, "run": {"until": 9}}
    return sakino.load(base | USES[use]({"file": path, **keys}))


@pytest.fixture
def read(tmp_path):
    return lambda content, use, **keys: read_at(tmp_path / "table.dat", content, use, **keys)


def workbook(*rows, stored=None):
    """`stored`: what stands in each formula's cell in place of an empty value, and whether it is to be worked out."""
    book, buffer, edited = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.calculation.fullCalcOnLoad = stored is None or stored[1]
    book.save(buffer)
    if stored is None:
        return buffer.getvalue()
    with zipfile.ZipFile(buffer) as old, zipfile.ZipFile(edited, "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"<v />", b"<v></v>").replace(b"<v></v>", stored[0]))
    return edited.getvalue()


def series(heading, labels):
    return f"{heading},cases\n" + "".join(f"{label},5\n" for label in labels.split())


@pytest.mark.parametrize("above", ["", "age,people\n", "Table 1\n", "Age,2020\n", "age,people\nAll ages,1000\n"])
@pytest.mark.parametrize("label", ["Age 0", "Aged 0", "0 years"])
def test_a_first_row_with_a_label_of_its_own_is_data(read, above, label):
    content = f"{above}{label},500\n{BANDS}"
    assert resolved(read(content, "population")).population == 1000
    assert resolved(read(content, "ages")).initial[0].ages.mean == pytest.approx(2.2)
    assert resolved(read(content, "law")).transitions[0].law[0].mean == pytest.approx(2.2)
    assert resolved(read(content, "forcing")).transitions[0].forcing[0]([0, 1, 5]).tolist() == [500, 400, 100]


@pytest.mark.parametrize("use", ["ages", "population", "law", "forcing"])
@pytest.mark.parametrize(
    "content",
    [
        f"Infants,500\n{BANDS}",
        f"age,n\nInfants,2000\n{BANDS}",
        f"age,n\n,500\n{BANDS}",
        f"{BANDS}Older:,500\n",
        f"{BANDS}Older,500*\n",
        "Age 0 500\n1-4 400\n5-9 100",
        f"{BANDS}Older,500,estimated\n",
    ],
)
def test_a_row_that_may_be_data_is_not_passed_over_in_silence(read, content, use):
    with pytest.warns(SakinoWarning, match=r"read without line .*00"):
        scenario = read(content, use)
    assert "read without line" in str(sakino.load(scenario.to_dict()))


@pytest.mark.parametrize("content", ["Day 1,25\nDay 2,70", "place,n\nZone 1,25\nWard 2,70"])
def test_a_comma_after_a_numbered_label_is_no_decimal_mark(read, content):
    assert resolved(read(content, "population")).population == 95


def test_the_first_row_is_data_beside_columns_of_words(read):
    content = "area,age,n,note\nX,Age 0,500,estimate\nX,1-4,400,count\nX,5-9,100,count"
    assert resolved(read(content, "ages")).initial[0].ages.mean == pytest.approx(2.2)


def test_headings_and_totals_raise_no_warning_and_check_lists_them(read):
    assert "a total: line 1 ('Year, 2020'), line 5" in str(read(f"Year,2020\nage,n\n{BANDS}Total,500", "ages"))
    assert resolved(read(f"Alter,2020\n{BANDS}", "population", column="2020")).population == 500


@settings(max_examples=60, derandomize=True)
@given(
    st.lists(st.sampled_from(["Age 0", "Babies", "", "x 1", "Rest:", "NA", "?", "10+ (est.)"]), min_size=2, max_size=2)
)
def test_rows_around_a_table_are_counted_or_spoken_of(tmp_path_factory, labels):
    content = f"age,n\n{labels[0]},37\n{BANDS}{labels[1]},11\n"
    with pytest.raises((ScenarioError, SakinoWarning), match="line"):
        read_at(tmp_path_factory.getbasetemp() / "around.csv", content, "population")


@pytest.mark.parametrize(
    ("heading", "keys", "days"),
    [
        ("year_week", {}, 7),
        ("Meldewoche", {}, 7),
        ("year_month", {}, 365.25 / 12),
        ("quarter", {}, 365.25 / 4),
        ("period", {"dates": "weeks"}, 7),
        ("date", {"dates": "months"}, 365.25 / 12),
    ],
)
def test_the_heading_or_a_key_tells_weeks_from_months(read, heading, keys, days):
    assert read(series(heading, "2021-01 2021-02 2021-03 2021-04"), "cases", **keys).interval == days


def test_weeks_run_over_the_turn_of_a_year_and_place_a_forcing(read):
    weeks = series("year_week", "2020-52 2020-53 2021-01 2021-02")
    assert read(weeks, "cases").interval == 7
    assert read(weeks, "forcing", first=0).to_dict()["transition"][0]["forcing"]["at"] == [0, 7, 14, 21]


def test_the_command_asks_about_weeks_and_takes_the_answer(tmp_path, capsys):
    (tmp_path / "cases.csv").write_text(series("period", "2021-01 2021-02 2021-03 2021-04"))
    command = ["back-calculate", str(tmp_path / "cases.csv"), "--incubation", "law=gamma,mean=5,sd=2"]
    assert main(command) == 2 and "a week or a month" in capsys.readouterr().err
    assert main([*command, "--dates", "weeks", "--level", "2"]) == 2 and "level = 2" in capsys.readouterr().err


def test_texts_in_a_workbook_may_have_thousands_marks(read):
    content = workbook(["age", "n"], ["0-4", "3.000"], ["5-9", "16.100"], ["10-14", 840])
    with pytest.raises(ScenarioError, match="Add decimal"):
        read(content, "population")
    assert resolved(read(content, "population", decimal=",")).population == 19_940


@pytest.mark.parametrize("stored", [None, (b"<v>0</v>", True)])
@pytest.mark.parametrize("use", [*USES, "cases"])
@pytest.mark.parametrize(
    "rows",
    [
        [[0, 9], [1, 7], [2, 5], [3, 4], ["=A5+1", "=B5/2"]],
        [[0, 9], [1, 7], [2, 5], [3, 4], [4, "=B5/2"]],
        [[0, "=1"], [1, "=2"], [2, "=3"], [3, "=4"]],
        [["=0", "=1"], ["=1", "=2"]],
    ],
)
def test_formulas_with_no_stored_value_are_refused(read, rows, use, stored):
    with pytest.raises(ScenarioError, match=r"no stored value.*spreadsheet"):
        read(workbook(["age", "n"], *rows, stored=stored), use)


def test_formulas_that_are_stored_or_not_needed_do_no_harm(read):
    saved = workbook(["age", "n"], ["0-4", 9], ["5-9", "=B2-9"], stored=(b"<v>0</v>", False))
    aside = workbook(["age", "n", "share"], ["0-4", 4, "=B2/B4"], ["5-9", 5, "=B3/B4"], ["Total", "=SUM(B2:B3)"])
    assert resolved(read(saved, "population")).population == 9
    assert resolved(read(aside, "population", column="n")).population == 9


def by_age(total, extra=0):
    rows = [(f"2021-W0{week}", 2 * week, 7) for week in range(1, 5)]
    lines = (f"{week},{total},{a + b + extra}\n{week},00-14,{a}\n{week},15+,{b}\n" for week, a, b in rows)
    return "week,age,cases\n" + "".join(lines)


@pytest.mark.parametrize("total", ["00+", "Total", "all ages", "Gesamt"])
def test_totals_are_not_added_to_their_parts(read, total):
    with pytest.warns(SakinoWarning, match="are totals"):
        assert read(by_age(total), "cases", repeats="sum").counts.tolist() == [9, 11, 13, 15]
    with pytest.raises(ScenarioError, match=r"line 2.*hold 10 at this time, and the others 9"):
        read(by_age(total, extra=1), "cases", repeats="sum")


def test_regions_with_different_bands_are_all_added(read):
    bands = (("North", "0-14", 4), ("North", "15+", 1), ("South", "0-4", 2), ("South", "5-14", 2), ("South", "15+", 1))
    rows = [f"2021-W0{week},{region},{age},{n}" for week in range(1, 5) for region, age, n in bands]
    with pytest.warns(SakinoWarning, match="'0-14'.*holds other bands"):
        assert read("\n".join(["week,region,age,cases", *rows]), "cases", repeats="sum").counts.tolist() == [10] * 4


def test_rows_that_are_no_totals_are_added(read):
    assert read(by_age("unknown", extra=1), "cases", repeats="sum").counts.tolist() == [19, 23, 27, 31]


@pytest.mark.parametrize(
    ("content", "use", "keys", "doubt"),
    [
        (by_age("Everyone"), "cases", {"repeats": "sum"}, "equal the sum of the others"),
        ("place,n\nUK,10\nEngland,4\nWales,1\nScotland,5", "population", {}, "equals the sum"),
        (series("date", "2021-01 2021-02 2021-03 2021-04"), "cases", {}, "read as months"),
        ("place,2020\nNorth,40\nSouth,70", "population", {}, "If it is a year"),
        ("age,n\n0-4,3.000\n5-9,16.100", "population", {}, "read as decimal marks"),
        ("time,f\n2020-03-01 00:00,1\n2020-03-02 18:00,2", "forcing", {"first": 0}, "times of day"),
        (
            "year,t,n\n2021,1,1\n2022,1,3\n2022,2,4\n2022,3,4\n2022,4,9",
            "cases",
            {"at": "t", "repeats": "sum", "column": "n"},
            "different years",
        ),
        ("Day 0,0.5\n1,0.3\n2,0.2", "law", {}, "without line 1"),
        ("week,n\nWeek 1,4\n2,5\n3,6\n4,7\n5,8", "cases", {}, "without line 2"),
        ("age,m,f\nInfants,1990,2011\n1-4,80,81\n5-9,9,8\n10-14,7,7", "ages", {"column": 2}, "without line 2"),
        (f"age,n\nInfants,2000,estimated\n{BANDS}", "ages", {}, "without line 2"),
        ("age,n\n0-4,50%\n5-9,30\n10-14,20%", "ages", {}, "only some numbers have a % sign"),
        ("age,n\n0-4,3.000\n5-9,8", "ages", {}, "Add decimal"),
        (series("date", "20-03-16 20-03-17 20-03-18 20-03-19"), "cases", {}, "year last"),
        (series("period", MONTHS), "cases", {}, "read as months"),
        ("cases\n3\n5\n\n8\n9", "cases", {}, "line 4 .* has no value"),
        ("day,p\n1,0.2\n2,0.3\n3,0.4\n7,0.1", "law", {}, "skips from 3 to 7"),
        ("Day 1,0.2\nDay 2,0.3\nDay 4,0.5", "law", {"first": 1}, "'day 4' follows 'day 2'"),
    ],
)
def test_what_may_have_been_misread_is_a_warning(read, content, use, keys, doubt):
    with pytest.warns(SakinoWarning, match=doubt):
        read(content, use, **keys)


@pytest.mark.parametrize(
    ("content", "use", "cause"),
    [
        ('day,p,note\n0,1,\n1,2,"about\n2,3,\n3,4,', "forcing", "stray quote"),
        ("place,n\nNorth,4\nTotal,4\nSouth,5", "population", "is a total among"),
        (f"age,n\nAge 0,500*\n{BANDS}", "ages", "line 2.*not a number"),
        (f"age,n\nAge 0,\n{BANDS}", "ages", "line 2.*missing"),
        (series("season", "2018-19 2019-20 2020-21 2021-22"), "cases", "a week or a month"),
        (",0-9,10+\n0-4,1,2\n5+,3,4", "matrix", "same bands for both"),
    ],
)
def test_what_would_be_misread_is_refused(read, content, use, cause):
    with pytest.raises(ScenarioError, match=cause):
        read(content, use)


@pytest.mark.parametrize(
    ("heading", "labels", "days"),
    [
        ("report_date", MONTHS, 365.25 / 12),
        ("yearmon", MONTHS[:39], 365.25 / 12),
        ("quarter", "2021-03 2021-06 2021-09 2021-12", 365.25 / 4),
        ("date", "31/12/18 31/12/19 31/12/20 31/12/21", 365.25),
        ("date", "2020-03-01T18:00 2020-03-02T18:00 2020-03-03T17:00 2020-03-04T17:00", 1),
    ],
)
def test_ordinary_dates_are_read_in_silence(read, heading, labels, days):
    assert read(series(heading, labels), "cases").interval == days


@pytest.mark.parametrize(
    "content",
    [
        "sex,age,n\nBoth sexes,0-4,10\nBoth sexes,5-9,20",
        "area,n\nOverall,30",
        "Population in 2020\n0-4 10\n5-9 20",
        "age_range,2020\n0-4,10\n5-9,20",
        ",0\n0-4,10\n5-9,20",
        'age,n,note\n0-4,10,"revised\n2019, 2020"\n5-9,20,',
        "North 1,5\nSouth 20\nEast 8,5",
        "North 10,0\nSouth 12\nEast 8",
    ],
)
def test_ordinary_layouts_are_read_in_silence(read, content):
    assert resolved(read(content, "population")).population == 30


def test_totals_may_stand_between_the_header_and_their_parts(read):
    rows = [f"{age},2021-W0{week},{n}" for age, n in (("Total", 3), ("0-4", 1), ("5+", 2)) for week in range(1, 6)]
    assert read("\n".join(["age,week,n", *rows]), "cases", at="week", repeats="sum").counts.tolist() == [3] * 5


def test_a_column_of_unsaved_formulas_does_not_hide_the_numbers(read):
    with pytest.warns(SakinoWarning, match="only column n .* no stored value"):
        scenario = read(workbook(["age", "n", "share"], ["0-4", 4, "=B2/9"], ["5-9", 5, "=B3/9"]), "population")
    assert resolved(scenario).population == 9


def test_a_matrix_whose_sides_are_spelt_and_sorted_differently(read):
    scenario = read(",[0,5),5 and over\n5+,3,4\n0-4,1,2", "matrix")
    assert resolved(scenario).infections[0].contacts.matrix.tolist() == [[1, 2], [3, 4]]
