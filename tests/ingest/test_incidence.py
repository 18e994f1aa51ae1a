"""Reading tables of local incidence."""

from datetime import date

import polars as pl
import pytest

from clinicwatch.cli.reading import FileReader
from clinicwatch.errors import InputError

CASES = "geo_value,time_value,cases\n05001,2021-01-05,-3.0\n05001,2021-01-04,12.0\n"
POPULATIONS = "fips,population\n05001,2000.0\n"
EXPECTED = [
    ("05001", date(2021, 1, 4), 12, 2000, None),
    ("05001", date(2021, 1, 5), -3, 2000, None),
]


def test_populations_come_from_a_column_a_second_file_or_the_same_folder(save):
    cases, populations = save(CASES, "in/cases.csv"), save(POPULATIONS, "in/population.csv")
    single_table = save(
        "Region;Date;Cases;Population\n05001;4 Jan 2021;12,0;2.000\n05001;5 Jan 2021;-3;2.000"
    )
    for arguments in [(single_table,), (cases, populations), (cases.parent,)]:
        assert FileReader().incidence(*arguments).rows() == EXPECTED


def test_probability_needs_no_population_and_the_day_is_as_written(save):
    incidence = FileReader().incidence(
        save("region,date,probability\na,2021-01-04T23:00:00-05:00,1e-4")
    )
    assert incidence.rows() == [("a", date(2021, 1, 4), None, None, 0.0001)]
    assert incidence.dtypes == [pl.String, pl.Date, pl.Float64, pl.Float64, pl.Float64]


def test_cases_without_any_population_are_refused(save):
    with pytest.raises(InputError, match="no population is known"):
        FileReader().incidence(save(CASES))


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("b,2021-01-04,,100,", "cases is missing"),
        ("b,2021-01-04,1,,", "population is not known"),
        ("b,2021-01-04,0,0,", "population is less than 1"),
        ("b,2021-01-04,101,100,", "cases exceeds the population"),
        ("b,2021-01-04,,,1.5", "probability is not from 0 to 1"),
        ("b,2021-02-30,1,100,", "time is not a date or a time"),
        ("a,2021-01-04,2,100,", "day was given before, with other figures"),
    ],
)
def test_bad_row_is_reported_and_the_rest_are_read(row, cause, save, stderr_lines):
    path = save(f"region,date,cases,population,probability\na,2021-01-04,1,100,\n{row}\n")
    assert FileReader().incidence(path).rows() == [("a", date(2021, 1, 4), 1, 100, None)]
    assert stderr_lines()[0] == f"bad row: visits.csv, line 3: {cause}"
