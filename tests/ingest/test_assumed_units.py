"""The units of values and of time offsets in tables that have no usual column for them."""

import pytest

from clinicwatch.errors import InputError
from tests.ingest.samples import CASES

EXPORTS = CASES / "exports"
CODES = '[codes]\ntemperature = ["T1", "T2"]\n'
TWO_CODES = "patient,time,code,value\np,2021-01-04,T1,37\np,2021-01-05,T1,37\np,2021-01-06,T2,104\n"
EPOCH = "[columns]\nepoch = 2021-03-01T00:00:00Z\n"


def values(visits, name="temperature"):
    return [round(visit[name], 1) for visit in visits if name in visit]


def test_meds_codes_give_their_own_units_and_system(read):
    path = EXPORTS / "long_meds_F_and_C_codes.parquet"
    assert values(read(path, feed=path.with_suffix(".toml").read_bytes())) == [39.9, 37.1, 39.9]


def test_mimic_counts_per_microlitre_are_converted(read):
    path = EXPORTS / "long_mimic_hash_per_uL_refused.csv"
    visits = read(path, feed=path.with_suffix(".toml").read_bytes())
    assert (values(visits), values(visits, "lymphocytes")) == ([39.9], [1.2, 0.9])


def test_eicu_offsets_are_refused_until_the_feed_gives_their_unit(read):
    path = EXPORTS / "long_eicu_minutes_and_F_and_C.csv"
    feed = path.with_suffix(".toml").read_text()
    with pytest.raises(InputError, match='time_unit = "minutes"'):
        read(path, feed=feed)
    visits = read(path, feed=feed.replace("[columns]", '[columns]\ntime_unit = "minutes"'))
    assert [f"{visit['time']:%d %R}" for visit in visits] == ["28 23:40", "01 01:00", "01 03:00"]
    assert values(visits) == [37, 39.9, 38.1]


@pytest.mark.parametrize("table", ["pulse\np,2,70", "code,value\np,2,pulse,70"])
def test_offsets_without_a_stated_unit_are_read_as_the_profiles_with_a_warning(
    table, read, stderr_lines
):
    [visit] = read(f"patient,offset,{table}", feed=f'{EPOCH}time = "offset"')
    assert visit["time"].day == 3
    assert "offset has no stated unit, and is read as days" in stderr_lines()[0]
    assert read(f"patient,study_day,{table}", feed=f'{EPOCH}time = "study_day"') == [visit]
    assert stderr_lines() == []


def test_one_code_in_another_unit_is_named_and_the_feed_can_give_its_unit(read, stderr_lines):
    read(TWO_CODES, feed=CODES)
    [warning] = stderr_lines()
    assert "code 'T2' has values outside" in warning
    feed = CODES + '[units]\ntemperature = "C"\n[code_units]\nT2 = "F"'
    assert values(read(TWO_CODES, feed=feed)) == [37, 37, 40]
    assert stderr_lines() == []


def test_codes_unit_applies_to_headers_and_to_hl7_unless_they_state_one(read):
    feed = CODES + '[code_units]\nT2 = "F"'
    assert values(read("patient,time,t2\np,2021-01-04,104", feed=feed)) == [40]
    hl7 = "MSH|^~\\&|||||2021||ORU^R01\rPID|||p\rOBR|||||||20210104\rOBX||NM|T2||"
    assert values(read(hl7 + "104", feed=feed)) == values(read(hl7 + "40|C", feed=feed)) == [40]


@pytest.mark.parametrize(
    ("section", "cause"), [('T3 = "F"', r"add it to \[codes\]"), ('T2 = "kg"', "cannot be conv")]
)
def test_faulty_code_unit_is_refused(section, cause, read):
    with pytest.raises(InputError, match=cause):
        read(TWO_CODES, feed=f"{CODES}[code_units]\n{section}")


@pytest.mark.parametrize("header", ["valueuom", "Result Units", "UnitOfMeasure", "einheit"])
def test_column_that_looks_like_the_unit_is_used(header, read):
    table = (
        f"patient,time,code,value,{header}\np,2021-01-04,weight,220,lbs\np,2021-01-05,weight,99,"
    )
    assert values(read(table), "weight") == [99.8, 99]


def test_degree_sign_in_a_code_page_does_not_hide_the_unit(read):
    table = "patient,time,code,value,uom\np,2021-01-04,temp,104,°F\n"
    assert values(read(table.encode("cp1252"))) == [40]


def test_ward_and_sex_are_not_units(read):
    table = "patient,time,code,value,care_unit,sex\np,2021-01-04,temp,39,F,F\n"
    assert values(read(table)) == [39]


def test_column_that_looks_like_the_status_is_used(read, stderr_lines):
    rows = "04,temp,41,Entered in error", "05,temp,37,Auth (Verified)", "06,temp,38,Freigegeben"
    table = "patient,time,code,value,result_status\n" + "".join(f"p,2021-01-{r}\n" for r in rows)
    assert values(read(table)) == [37, 38]
    assert "statuses that are not known" in stderr_lines()[0]
