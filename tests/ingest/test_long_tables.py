"""Reading long tables, which hold one observation in each row."""

import bz2
import json
from io import BytesIO

import polars as pl
import pytest

WIDE = "patient_id,time,temp,pulse\n007,2021-01-24 08:30,37.4,70\n007,2021-01-25 08:30,37,\n"
LONG = pl.DataFrame(
    {
        "patient": ["007"] * 4,
        "date": ["2021-01-24 08:30", "2021-01-25 08:30", "2021-01-24 08:30", "2021-01-24 08:30"],
        "code": ["8310-5", "8310-5", "Heart rate", "8302-2"],
        "value": [37.4, 98.6, 70, 170],
        "units": ["Cel", "[degF]", "bpm", "cm"],
    }
)


def bytes_from(write):
    content = BytesIO()
    write(content)
    return content.getvalue()


FORMS = {
    "commas": LONG.write_csv(),
    "semicolons": "Export\n\n"
    + LONG.write_csv(separator=";").replace(".", ",").replace("2021-01-24", "24.01.2021"),
    "utf-16": LONG.write_csv(separator="\t").encode("utf-16"),
    "bzip2 -1": bz2.compress(LONG.write_csv().encode(), 1),
    "parquet": bytes_from(LONG.write_parquet),
    "xlsx": bytes_from(LONG.write_excel),
    "json": LONG.write_json(),
    "json lines": LONG.write_ndjson(),
}


@pytest.mark.parametrize("form", FORMS)
def test_long_table_gives_the_same_visits_as_the_wide_one(form, read, stderr_lines):
    assert read(FORMS[form]) == read(WIDE)
    assert stderr_lines() == [
        "warning: code '8302-2' is not in the profile, and is ignored (1 result)"
    ]


def test_omop_table_is_mapped_by_concept_ids_where_its_source_values_are_local(read):
    table = """person_id,measurement_concept_id,measurement_date,measurement_datetime,\
value_as_number,unit_concept_id,measurement_source_value,unit_source_value
007,3020891,2021-01-24,2021-01-24 08:30:00,37.4,586323,TMP,
007,0,2021-01-24,2021-01-24 08:30:00,70,0,8867-4,/min
007,3020891,2021-01-25,,37,0,,Cel
"""
    visits = read(table)
    assert visits[0] == read(WIDE)[0]
    assert (visits[1]["temperature"], f"{visits[1]['time']:%d %R}") == (37, "25 05:00")


def test_value_column_may_hold_text_or_both_blood_pressures(read, stderr_lines):
    rows = "85354-9,120/80,mmHg", "1751-7,hemolyzed,g/dL", '72166-2,"1,250",', "8867-4,70,"
    [visit] = read("patient,time,code,value,unit\n" + "".join(f"p,2021-01-04,{r}\n" for r in rows))
    assert (visit["systolic"], visit["diastolic"], "pulse" in visit) == (120, 80, False)
    assert json.loads(visit["unreadable"]) == {"albumin": "hemolyzed"}
    assert (
        "bad row: visits.csv, line 5: pulse: no unit is given, and the profile's is /min"
        in stderr_lines()
    )


def test_status_and_result_id_correct_and_withdraw(read):
    table = """patient,time,code,value,result_id,status
p,2021-01-05,temp,36.9,a,corrected
p,2021-01-04,temp,39.9,a,final
p,2021-01-04,pulse,170,b,F
p,2021-01-04,pulse,,b,entered-in-error
"""
    [visit] = read(table)
    assert (visit["temperature"], visit["time"].day, "pulse" in visit) == (36.9, 5, False)


def test_wide_table_stays_wide_whatever_its_other_columns_are_called(read, stderr_lines):
    assert (
        read("patient,time,pulse,code,value,Unit,unit\np,2021-01-04,70,8310-5,39,a,b\n")[0]["pulse"]
        == 70
    )
    assert len(stderr_lines()) == 4


@pytest.mark.parametrize("form", ["{}\n", "[\n{}\n]"])
def test_json_may_begin_with_many_blank_lines(form, read):
    row = '{"patient": "p", "time": "2021-01-04", "temp": 39}'
    assert read("\n" * 60 + form.format(row))[0]["temperature"] == 39


def test_columns_that_only_share_a_name_with_ours_do_not_stop_a_table(read):
    assert read("patient,time,pulse,Revision,revision\np,2021-01-04,70,a,b")[0]["pulse"] == 70
