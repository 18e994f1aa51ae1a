"""Parsing the cells of tables: bad rows, ambiguous cells, clock changes and units."""

import json
from datetime import UTC, datetime

import pytest

from clinicwatch.errors import InputError
from clinicwatch.ingest import dispatch
from clinicwatch.ingest.tables import delimited

HEADER = "patient_id,time,pulse\n"
GOOD = "p,2021-01-04,70\n"


def utc(text):
    return datetime.fromisoformat(text).replace(tzinfo=UTC)


@pytest.fixture
def tiny_blocks(monkeypatch):
    for module in (delimited, dispatch):
        monkeypatch.setattr(module, "BLOCK_SIZE", 500)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        (",2021-01-05,70", "patient_id is missing"),
        ("NULL,2021-01-05,70", "patient_id is missing"),
        ("q\0,2021-01-05,70", "patient_id contains NUL or is not text"),
        (f"{'9' * 129},2021-01-05,70", "patient_id is over 128 characters long"),
        ("1.23457E+11,2021-01-05,70", "patient_id was rounded by a spreadsheet, as in 1.2E+11"),
        ("q,,70", "time is missing"),
        ("q,soon,70", "time is not a date or a time"),
        ("q,2021-02-30T08:00:00Z,70", "time is not a date or a time"),
        ("q,2021-01-05 08:00 CST,70", "time is not a date or a time"),
        ("q,0001-01-01T00:00:00,70", "time is before 1900"),
        ("q,9999-12-31T23:59:59,70", "time is more than a day ahead of the clock"),
        ("q,2021-01-05", "has 2 cells, and the header has 3"),
        ("q,2021-01-05,70,5", "has 4 cells, and the header has 3"),
        ('"q,2021-01-05,70', "has a stray quotation mark or an enormous cell"),
    ],
)
def test_bad_row_is_reported_without_its_content_and_the_rest_are_read(
    row, cause, read, stderr_lines
):
    visits = read(f"{HEADER}{GOOD}{row}\nr,2021-01-06,71\n")
    assert [visit["patient_id"] for visit in visits] == ["p", "r"]
    assert stderr_lines() == [
        f"bad row: visits.csv, line 3: {cause}",
        "warning: 1 bad row left out",
    ]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ('{"patient_id": "q", "ti', "is not JSON"),
        ("[" * 100_000, "is not JSON"),
        ("7", "is not a JSON object"),
        ('{"patient_id": "\\ud800"}', "patient_id contains NUL or is not text"),
        ('{"pulse": 70, "measurements": {"hr": 71}}', "gives two values for one thing"),
    ],
    ids=range(5),
)
def test_bad_json_line_is_reported_and_the_rest_are_read(line, cause, read, stderr_lines):
    good = '{"patient_id": "p", "time": "2021-01-04", "pulse": 70}'
    assert len(read(f"{good}\n\n{line}\n")) == 1
    assert stderr_lines()[0] == f"bad row: visits.csv, line 3: {cause}"


@pytest.mark.parametrize(
    ("content", "text"),
    [
        ("patient_id,time,temp,pulse\nq,2021-01-05,39.4,irregular\n", "irregular"),
        ("patient_id,time,temp,pulse\nq,2021-01-05,39.4,1e999\n", "1e999"),
        ('\n{"patient_id": "q", "time": "2021-01-05", "temp": 39.4, "pulse": true}', "True"),
        ('\n{"patient_id": "q", "time": "2021-01-05", "temp": 39.4, "pulse": [70]}', "�"),
    ],
)
def test_cell_that_is_not_a_number_is_reported_and_the_rest_of_its_row_is_used(
    content, text, read, stderr_lines
):
    [visit] = read(content)
    assert (visit["temperature"], json.loads(visit["unreadable"])) == (39.4, {"pulse": text})
    assert stderr_lines() == [
        "bad value: visits.csv, line 2: pulse is not a number",
        "warning: pulse is not a number, and counts as missing (1 value)",
    ]


def test_cell_that_the_decimal_mark_rules_out_is_not_a_number_in_a_message_either(read):
    [visit] = read("patient_id;time;temp\nq;2021-01-05;39.4\n", decimal="comma")
    assert json.loads(visit["unreadable"]) == {"temperature": "39.4?"}


def test_lines_are_counted_across_blocks_titles_and_cells_of_many_lines(
    tiny_blocks, read, stderr_lines
):
    rows = [f'p{n},2021-01-04,{"x" if n == 150 else 70},"a\nb, c"\n' for n in range(200)]
    assert len(read(f"Title\n\npatient_id,time,pulse,note\n{''.join(rows)}")) == 200
    assert stderr_lines()[0] == "bad value: visits.csv, line 304: pulse is not a number"


def test_bad_rows_beyond_the_first_hundred_are_only_counted(read, stderr_lines):
    read(HEADER + GOOD + "q,soon,70\n" * 130)
    assert stderr_lines()[100:] == [
        "warning: 30 more bad rows: time is not a date or a time",
        "warning: 130 bad rows left out",
    ]


def test_unknown_column_is_reported_once_and_counted(tiny_blocks, read, stderr_lines):
    rows = "".join(f"p{n},2021-01-04,70,{n % 2 or ''}\n" for n in range(200))
    read(f"patient_id,time,pulse,lymphocytes %\n{rows}")
    assert stderr_lines() == [
        "warning: column 'lymphocytes %' is not known, and is ignored (100 values)"
    ]


def test_rows_that_all_end_in_a_separator_are_read_with_a_warning(read, stderr_lines):
    assert [visit["pulse"] for visit in read(f"{HEADER}p,2021-01-04,70,\n")] == [70]
    assert "more cells than the header" in stderr_lines()[0]


def test_identifier_that_passed_through_a_number_is_repaired_or_gives_a_warning(read, stderr_lines):
    visits = read(f'{HEADER}1007.0,2021-01-04,70\n"1,012",2021-01-05,70\n')
    assert [visit["patient_id"] for visit in visits] == ["1007", "1,012"]
    assert "patient_id seems to have thousands marks" in stderr_lines()[0]


def test_implausible_value_is_passed_on_and_a_comparator_is_dropped(read):
    visits = read(f"{HEADER}p,2021-01-04,9999\np,2021-01-05,<20\n")
    assert [visit["pulse"] for visit in visits] == [9999, 20]


def test_date_that_is_ambiguous_throughout_needs_the_option(read):
    table = f"{HEADER}p,03/04/2021 12:00,70\n"
    with pytest.raises(InputError, match=r"line 2: time is an ambiguous date.*--dates"):
        read(table)
    assert read(table, dates="dmy")[0]["time"] == utc("2021-04-03 16:00")
    assert read(table, dates="mdy")[0]["time"] == utc("2021-03-04 17:00")


def test_one_date_at_the_far_end_of_a_file_settles_the_others(tiny_blocks, read):
    rows = "".join(f"p{n},03/04/2021,70\n" for n in range(200))
    assert {v["time"].month for v in read(f"{HEADER}{rows}q,13/04/2021,70\n")} == {4}


def test_one_file_does_not_settle_the_dates_of_another(read, save):
    save(f"{HEADER}p,13/04/2021,70\n", "in/a.csv")
    with pytest.raises(InputError, match=r"b\.csv, line 2: time is an ambiguous date"):
        read(save(f"{HEADER}q,03/04/2021,70\n", "in/b.csv").parent)


def test_file_with_both_orders_needs_the_option_and_then_reports_the_other_order(
    read, stderr_lines
):
    table = f"{HEADER}p,13/04/2021,70\np,04/14/2021,70\np,03/04/2021,70\n"
    with pytest.raises(InputError, match="--dates"):
        read(table)
    assert len(read(table, dates="dmy")) == 2
    assert stderr_lines()[0].endswith("line 3: time is not a date or a time under --dates dmy")


@pytest.mark.parametrize(("cell", "point", "comma"), [("1.250", 1.25, 1250), ("1,250", 1250, 1.25)])
def test_mark_that_is_ambiguous_throughout_needs_the_option(cell, point, comma, read):
    table = f"patient_id;time;ferritin\np;2021-01-04;{cell}\n"
    with pytest.raises(InputError, match=r"line 2: ferritin could have.*--decimal"):
        read(table)
    assert read(table, decimal="point")[0]["ferritin"] == point
    assert read(table, decimal="comma")[0]["ferritin"] == comma


def test_point_is_the_decimal_mark_in_a_comma_separated_file(read):
    assert read("patient_id,time,ferritin\np,2021-01-04,1.250\n")[0]["ferritin"] == 1.25


@pytest.mark.parametrize(
    ("local", "instant", "warned"),
    [
        ("2021-03-14 01:59", "2021-03-14 06:59", False),
        ("2021-03-14 02:30", "2021-03-14 07:30", True),
        ("2021-03-14 03:00", "2021-03-14 07:00", False),
        ("2021-11-07 01:30", "2021-11-07 05:30", True),
        ("2021-11-07 01:30 EST", "2021-11-07 06:30", False),
        ("2021-11-07 02:00", "2021-11-07 07:00", False),
        ("2021-11-07T01:30:00+05:30", "2021-11-06 20:00", False),
    ],
)
def test_local_time_follows_daylight_saving(local, instant, warned, read, stderr_lines):
    assert read(f"{HEADER}p,{local},70\n")[0]["time"] == utc(instant)
    assert any("repeat or skip" in line for line in stderr_lines()) == warned


@pytest.mark.parametrize(
    "header", ["patient_id,time,Temp (°F),weight [lb]", "patient_id,time,temp,weight\n,,degF,(lb)"]
)
def test_units_stated_in_or_below_the_header_are_converted(header, read):
    [visit] = read(f"{header}\np,2021-01-04,98.6,200\n")
    assert (visit["temperature"], visit["weight"]) == (37, 90.718474)


def test_unknown_unit_in_a_header_is_refused(read):
    with pytest.raises(InputError, match="weight: the unit 'stone' cannot be converted to kg"):
        read("patient_id,time,weight (stone)\np,2021-01-04,12\n")


def test_column_that_is_mostly_implausible_gives_a_warning(read, stderr_lines):
    read("patient_id,time,temp,pulse\np,2021-01-04,98.6,999\np,2021-01-05,99.1,70\n")
    assert stderr_lines() == [
        "warning: temperature is mostly outside its plausible range; check its unit (2 values)"
    ]
