"""The order, deduplication, versions and derived ids of the visits read from a file."""

import random
import tempfile
from datetime import UTC, datetime

import pytest

from clinicwatch.cli.reading import FileReader
from clinicwatch.domain.visit import visit_schema
from clinicwatch.errors import InputError
from clinicwatch.model.profile import load_profile
from tests.ingest.small_buffers import use_small_buffers

HEADER = "patient_id,visit_id,time,pulse\n"


def test_order_and_repeats_do_not_depend_on_where_rows_are(read, stderr_lines, monkeypatch):
    use_small_buffers(monkeypatch)
    keys = [(day, f"p{p}", f"v{day}{v}") for day in range(10, 30) for p in range(5) for v in "ab"]
    lines = [f"{patient},{visit},2021-01-{day},70\n" for day, patient, visit in keys]
    lines += lines[::4]
    random.Random(0).shuffle(lines)
    visits = read(HEADER + "".join(lines))
    assert [(v["time"].day, v["patient_id"], v["visit_id"]) for v in visits] == keys
    assert stderr_lines() == ["warning: exact repeats of a visit are dropped (50 rows)"]


def test_known_id_with_other_content_is_a_bad_row_and_the_first_is_kept(read, stderr_lines):
    visits = read(f"{HEADER}p,v,2021-01-05,70\nq,v,2021-01-06,72\np,v,2021-01-04,71\n")
    assert [visit["pulse"] for visit in visits] == [70, 72]
    assert stderr_lines()[0].endswith("line 4: visit_id was given before, with other content")


VERSIONS = """patient_id,visit_id,time,pulse,revision,withdrawn
p,a,2021-01-06,72,2,
p,a,2021-01-04,170,,false
p,b,2021-01-05,70,0,no
p,b,,,1,TRUE
"""


def test_highest_revision_is_current_wherever_its_row_is(read, stderr_lines):
    assert [(v["visit_id"], v["pulse"], v["time"].day) for v in read(VERSIONS)] == [("a", 72, 6)]
    assert stderr_lines() == [
        "warning: versions that a higher revision replaces are dropped (2 rows)",
        "warning: the column 'withdrawn' takes visits out of their patients' histories (1 visit)",
    ]


def test_every_version_can_be_read_as_written(save):
    [batch] = FileReader().visits(save(VERSIONS), load_profile("dialysis"), as_written=True)
    assert batch["revision", "withdrawn"].rows() == [(2, False), (0, False), (0, False), (1, True)]


def test_table_of_withdrawals_needs_only_their_ids(save, stderr_lines):
    path = save("patient_id,visit_id,revision,withdrawn\np,a,1,t\n")
    [batch] = FileReader().visits(path, load_profile("dialysis"))
    assert batch["visit_id", "revision", "withdrawn"].rows() == [("a", 1, True)]
    assert stderr_lines()[0].endswith("out of their patients' histories (1 visit)")


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("p,b,2021-01-04,170,1.5,", "visit_id was given before, with other content"),
        ("p,c,,70,1,", "time is missing"),
    ],
)
def test_unusable_correction_is_a_bad_row(row, cause, read, stderr_lines):
    assert len(read(f"{VERSIONS}{row}\n")) == 1
    assert stderr_lines()[0] == f"bad row: visits.csv, line 6: {cause}"


def test_rows_without_ids_at_one_instant_are_both_used_and_a_repeat_is_not(read):
    visits = read("patient_id,time,pulse\np,2021-01-04,70\np,2021-01-04,71\np,2021-01-04,70.0\n")
    assert sorted(visit["pulse"] for visit in visits) == [70, 71]


def test_derived_id_never_changes_and_ignores_the_rest_of_the_file(read):
    [alone] = read("patient_id,time,pulse\np,2021-01-04T13:30:00Z,70\n")
    assert alone["visit_id"] == "20210104T133000Z-df6abaa548"
    assert alone in read("temp;hr;time;patient\n37;;4 Jan 2021 8:30;p\n;70;4 Jan 2021 8:30;p\n")


def test_batches_have_the_visit_schema_whatever_columns_the_file_has(save):
    profile = load_profile("dialysis")
    [batch] = FileReader().visits(save("pulse,time,patient_id\nNaN,2021-01-04,p\n"), profile)
    assert batch.schema == visit_schema(profile)
    assert set(batch["measurements"][0].values()) == {None}


def test_sepsis_patient_id_is_the_file_name_and_its_time_counts_hours(read, save, stderr_lines):
    save("HR|ICULOS|SepsisLabel\n80|2|0\nNaN|3|1\n81|4|2\n82|NaN|0\n", "in/p01.psv")
    visits = read(save("HR|ICULOS|SepsisLabel\n90|1.5|false\n", "in/p02.psv").parent, "sepsis")
    assert [(v["patient_id"], v["ICULOS"], v.get("HR"), v["label"]) for v in visits] == [
        ("p02", 1.5, 90, 0),
        ("p01", 2, 80, 0),
        ("p01", 3, None, 1),
    ]
    assert visits[0]["time"] == datetime(2000, 1, 1, 1, 30, tzinfo=UTC)
    assert stderr_lines()[:2] == [
        "bad row: in/p01.psv, line 5: ICULOS is missing",
        "bad row: in/p01.psv, line 4: SepsisLabel is not 0 or 1",
    ]


def test_messages_are_read_under_a_profile_with_other_columns(read):
    message = '{"patient_id": "p", "time": "2000-01-01T05:00:00Z", "measurements": {"ICULOS": 5}}'
    [visit] = read(message, "sepsis")
    assert (visit["patient_id"], visit["time"].hour, visit["ICULOS"]) == ("p", 5, 5)
    assert "label" not in visit


def test_sorting_leaves_no_named_file_even_while_it_runs(save, tmp_path, monkeypatch):
    use_small_buffers(monkeypatch)
    path = save(HEADER + "".join(f"p,v{n},{1900 + n}-01-04,70\n" for n in range(120)))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    batches = FileReader().visits(path, load_profile("dialysis"))
    assert len(next(batches)) < 120
    assert list(tmp_path.iterdir()) == [path]


def test_unusable_temporary_folder_gives_advice_to_set_tmpdir(read, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    with pytest.raises(InputError, match="set TMPDIR"):
        read(f"{HEADER}p,v,2021-01-04,70\n")
