"""Tables whose `revision`, `withdrawn` or `results` has the source's own meaning."""

import json
from datetime import date

import polars as pl
import pytest

from clinicwatch.cli.reading import FileReader
from clinicwatch.model.profile import load_profile

ROW = {"patient_id": "p", "visit_id": "v", "time": "2021-01-04", "pulse": 70}
WARNINGS = {
    "revision": "warning: revision is not a whole number from 0, and is ignored (1 value)",
    "withdrawn": "warning: withdrawn is not true or false, and is ignored (1 value)",
    "results": "warning: column 'results' is not known, and is ignored (1 value)",
}


@pytest.mark.parametrize("write", ["write_csv", "write_parquet", "write_ndjson"])
@pytest.mark.parametrize("column", WARNINGS)
def test_foreign_value_is_ignored_and_counted(write, column, read, tmp_path, stderr_lines):
    for value in ("A", date(2021, 1, 4), "4.1.2021", -1, 0.5, 1e30):
        getattr(pl.DataFrame([ROW | {column: value}]), write)(tmp_path / "visits")
        [visit] = read(tmp_path / "visits")
        assert (visit["pulse"], visit.get("revision", 0)) == (70, 0)
        assert stderr_lines() == [WARNINGS[column]]


@pytest.mark.parametrize("column", WARNINGS)
def test_list_in_a_json_row_is_ignored(column, read, stderr_lines):
    assert len(read(json.dumps(ROW | {column: [1, "a"]}))) == 1
    assert stderr_lines() == [WARNINGS[column]]


def test_foreign_value_in_a_long_table_is_ignored(read, stderr_lines):
    table = "patient_id,time,code,value,revision,withdrawn\np,2021-01-04,pulse,70,A,never\n"
    assert [visit["pulse"] for visit in read(table)] == [70]
    assert stderr_lines() == [WARNINGS["revision"], WARNINGS["withdrawn"]]


def test_foreign_value_in_a_table_of_positives_is_ignored(save, stderr_lines):
    path = save("patient_id,time,revision,withdrawn\np,2021-01-04,A,0.5\n")
    assert len(FileReader().positives(path, load_profile("dialysis"))) == 1
    assert stderr_lines() == [WARNINGS["revision"], WARNINGS["withdrawn"]]


def test_foreign_text_has_no_say_in_the_decimal_mark_or_the_encoding(read):
    rows = 'p,2021-01-04,70.125,"1,5"\nq,2021-01-04,70.125,révisé\n'
    visits = read(f"patient_id,time,weight,revision\n{rows}".encode("latin-1"))
    assert [visit["weight"] for visit in visits] == [70.125, 70.125]


def test_every_spelling_of_our_values_keeps_its_meaning(read, stderr_lines):
    cells = ["2.0;No", " 3 ;0,0", "1e1;n/a", "1 000;", "NULL;f"]
    rows = "".join(f"p;v{n};2021-01-04;70;{text}\n" for n, text in enumerate(cells))
    visits = read(f"patient_id;visit_id;time;pulse;revision;withdrawn\n{rows}")
    assert [visit["revision"] for visit in visits] == [2, 3, 10, 1000, 0]
    assert stderr_lines() == []


def test_row_without_a_visit_id_corrects_nothing_and_is_used(read, stderr_lines):
    assert len(read("patient_id,time,pulse,revision,withdrawn\np,2021-01-04,70,1,yes\n")) == 1
    assert stderr_lines() == [
        "warning: revision needs a visit_id, and is ignored (1 value)",
        "warning: withdrawn needs a visit_id, and is ignored (1 value)",
    ]


@pytest.mark.parametrize("revision", ["1a", "1.5"])
def test_correction_with_a_foreign_revision_does_not_pass_for_an_older_one(
    revision, read, stderr_lines
):
    rows = f"p,v,2021-01-04,70,1\np,v,2021-01-04,170,{revision}\n"
    read(f"patient_id,visit_id,time,pulse,revision\n{rows}")
    cause = "revision cannot be compared with the visit's other revisions"
    assert stderr_lines()[0] == f"bad row: visits.csv, line 3: {cause}"
