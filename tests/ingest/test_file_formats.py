"""A table gives the same visits whatever its format, encoding or compression."""

import bz2
import errno
import gzip
import io
import json
import lzma
import tarfile
from datetime import UTC, date, datetime, time

import polars as pl
import pytest
import xlsxwriter
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from clinicwatch.errors import InputError
from clinicwatch.ingest.common.files import explain_read_errors

CLEAN = """\
visit_id,patient_id,time,clinic_id,region,temperature,ferritin
v1,007,2021-01-24 08:30:00,Évry,05017,37.4,1030
v2,007,2021-07-05 14:00:00,Évry,05017,36.6,
"""
PATIENT = {"patient_id": "007", "clinic_id": "Évry", "region": "05017"}
VISITS = [
    PATIENT
    | {"visit_id": "v1", "time": datetime(2021, 1, 24, 13, 30, tzinfo=UTC)}
    | {"temperature": 37.4, "ferritin": 1030},
    PATIENT | {"visit_id": "v2", "time": datetime(2021, 7, 5, 18, tzinfo=UTC), "temperature": 36.6},
]
HEADER, *LINES = CLEAN.splitlines()
TEXTS = dict.fromkeys(("patient_id", "region"), pl.String)
FRAME = pl.read_csv(CLEAN.encode(), schema_overrides=TEXTS, try_parse_dates=True)
OBJECTS = FRAME.cast({"time": pl.String}).to_dicts()
MESSAGES = FRAME.select(pl.nth(range(5)), measurements=pl.struct("temperature", "ferritin"))


def parquet(frame):
    buffer = io.BytesIO()
    frame.write_parquet(buffer)
    return buffer.getvalue()


def workbook(**sheets):
    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer, {"default_date_format": "d/m/yy h:mm"}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for number, row in enumerate(rows):
                sheet.write_row(number, 1, row)
    return buffer.getvalue()


def archive(mode, **files):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode=mode) as tar:
        for name, text in files.items():
            member = tarfile.TarInfo(f"set/{name}.csv")
            member.size = len(text.encode())
            tar.addfile(member, io.BytesIO(text.encode()))
    return buffer.getvalue()


VARIANTS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").replace("1030", "1.030"),
    "quoted decimal commas": CLEAN.replace("37.4,1030", '"37,4",1.030').replace("36.6", '"36,6"'),
    "thousands commas": CLEAN.replace("1030", '"1,030"'),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    **{name: CLEAN.encode(name) for name in ("utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "separate accents": CLEAN.replace("É", "E\u0301"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "headers as words": CLEAN.replace(HEADER, HEADER.replace("_", " ").title()),
    "aliases": CLEAN.replace("temperature", "TEMP").replace("time", "timestamp"),
    "date beside time": CLEAN.replace("time", "date,time").replace(" ", ","),
    "title": f"sep=,\nVisits, by patient\n\n{CLEAN}",
    "empty rows": f"{HEADER}\n\n{LINES[0]}\n,,,,,,\n  \n{LINES[1]}\n\n",
    "reversed rows": "\n".join([HEADER, *LINES[::-1]]),
    "spaces": CLEAN.replace(",", " , "),
    "all quoted": FRAME.write_csv(quote_style="always"),
    "quoted after spaces": FRAME.write_csv(quote_style="always").replace(",", ", "),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separator in the header": CLEAN.replace("\n", ",\n", 1),
    "zeros kept by a formula": CLEAN.replace("007", '="007"'),
    "spelled missing": CLEAN.replace("36.6,", "36.6,N/A"),
    "gzip": gzip.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "tar": archive("w:xz", a=f"{HEADER}\n{LINES[1]}", b=f"{HEADER}\n{LINES[0]}"),
    "parquet": parquet(FRAME),
    "parquet, gzipped": gzip.compress(parquet(FRAME)),
    "parquet of 32-bit floats": parquet(FRAME.cast({"temperature": pl.Float32})),
    "parquet with zones": parquet(
        FRAME.with_columns(pl.col("time").dt.replace_time_zone("America/New_York"))
    ),
    "parquet of messages": parquet(MESSAGES),
    "json lines": FRAME.write_ndjson(),
    "json lines of messages": MESSAGES.write_ndjson(),
    "json lines with NaN": "\n".join(map(json.dumps, OBJECTS)).replace("null", "NaN"),
    "json lines with two names": FRAME.write_ndjson().replace("temperature", "temp", 1),
    "json array": json.dumps(OBJECTS, indent=2),
    "xlsx": workbook(notes=[["Read me"]], data=[["Visits"], [], FRAME.columns, *FRAME.rows()]),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_table_reads_as_the_clean_file_does_without_warnings(variant, read, stderr_lines):
    assert read(VARIANTS[variant]) == VISITS
    assert stderr_lines() == []


def test_code_page_is_asked_for_when_an_identifier_depends_on_it(read):
    with pytest.raises(InputError, match=r"line 2: clinic_id is not UTF-8.*--encoding"):
        read(CLEAN.encode("cp1252"))
    assert read(CLEAN.encode("cp1252"), encoding="cp1252") == VISITS


def test_code_page_is_not_asked_for_when_nothing_depends_on_it(read):
    [visit] = read("Résumé\npatient_id,time,pulse,note\np,2021-01-04,70,fièvre".encode("cp1252"))
    assert visit["pulse"] == 70


def test_code_page_leaves_a_utf8_file_alone(read):
    assert read(CLEAN, encoding="cp1252") == VISITS


def test_unknown_code_page_is_refused(read):
    with pytest.raises(InputError, match="--encoding latin-99 is not known"):
        read(CLEAN, encoding="latin-99")


def test_spreadsheet_numbers_ignore_the_decimal_option_and_its_text_follows_it(read):
    header = ["patient_id", "date", "time", "weight_gain", "ferritin"]
    book = workbook(data=[header, [12, date(2021, 1, 4), time(8, 30), 1.125, "1.030"]])
    [visit] = read(book, decimal="comma")
    assert (visit["patient_id"], visit["weight_gain"], visit["ferritin"]) == ("12", 1.125, 1030)
    assert visit["time"] == datetime(2021, 1, 4, 13, 30, tzinfo=UTC)


def test_workbook_with_two_tables_of_visits_is_refused(read):
    rows = [FRAME.columns, *FRAME.rows()]
    with pytest.raises(InputError, match="sheets 'a', 'b' could each be the visits"):
        read(workbook(a=rows, b=rows))


def test_folder_is_one_input_and_other_files_in_it_are_skipped_with_a_warning(
    read, save, stderr_lines
):
    save(f"{HEADER}\n{LINES[1]}", "in/a.csv")
    save(FRAME.head(1).write_ndjson(), "in/b.jsonl")
    save(b"\0\1", "in/.hidden")
    assert read(save("patient_id,time\n007,2021-01-04", "in/positives.csv").parent) == VISITS
    assert stderr_lines() == [
        "warning: skipped in/positives.csv: not a table of visits: no column for any measurement, "
        "or a code and a value"
    ]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "it is empty"),
        (HEADER, "has no usable visit"),
        ("who,time,pulse\np,2021-01-04,70", "no column for patient_id"),
        ("patient_id,time,pulse,HR\np,2021-01-04,70,71", "columns 3 and 4 both give pulse"),
        ("patient_id,time,pulse\np,44200,70", "no usable visit: time is a spreadsheet's serial"),
        (VARIANTS["json array"][:-9], "is not valid JSON"),
        (VARIANTS["gzip"][:-9], "damaged or cut short"),
        (VARIANTS["tar"][:-9], "damaged or cut short"),
        (VARIANTS["parquet"][:-9], "as Parquet"),
        (VARIANTS["xlsx"][:-99], "not a spreadsheet, or a damaged one"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 50 else "",
)
def test_unusable_file_is_refused_with_its_cause(content, cause, read):
    with pytest.raises(InputError, match=cause):
        read(content)


def test_missing_file_is_refused(read, tmp_path):
    with pytest.raises(InputError, match="No such file"):
        read(tmp_path / "absent.csv")


@pytest.mark.slow
@settings(max_examples=100, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.sampled_from(["clean", "all quoted", "decimal commas", "json lines of messages"]),
    st.integers(0, 30),
    st.text('",;.\n\0\\{[ e9-é', min_size=1, max_size=3),
)
def test_damage_to_the_last_row_spares_the_first_or_is_refused(read, variant, from_end, damage):
    text = VARIANTS[variant]
    try:
        visits = read(text[: len(text) - from_end] + damage + text[len(text) - from_end :])
    except InputError as error:
        assert "give --" in str(error)  # noqa: PT017 (either outcome is right)
    else:
        assert VISITS[0] in visits


def test_full_temporary_folder_is_not_blamed_on_the_archive():
    with pytest.raises(InputError, match="set TMPDIR"), explain_read_errors("visits.tar"):
        raise OSError(errno.ENOSPC, "No space left on device")
