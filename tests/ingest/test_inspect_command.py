"""The `inspect` command, and the feed file that it suggests."""

import json
import tomllib

import msgspec
import pytest

from clinicwatch.ingest.common.feed_config import Feed
from tests.ingest.samples import CASES
from tests.rig import run

HOME_DEVICE_TABLE = """patient_id,date,device_type,value,unit
a,2021-01-04 08:00,Body Temperature,36.5,Cel
a,2021-01-04 08:05,"Cuff ""top""\x1b[2J
= 1",120,mmHg
a,2021-01-05 08:00,Body Temperature,38.5,Cel
b,2021-01-05 09:00,Body Temperature,warm,Cel
"""


@pytest.mark.slow
def test_inspection_leads_from_a_refused_table_to_a_feed_that_reads_it(save, read, tmp_path):
    path, feed = save(HOME_DEVICE_TABLE), tmp_path / "home.toml"
    output = run("inspect", path, "--out", feed).stdout
    assert "would be refused" in output
    assert (
        "2 patients, 3 visits, 3 sessions, from 2021-01-04 13:00 to 2021-01-05 14:00 UTC" in output
    )
    assert "2 results are used and 2 left out" in output
    assert "Body Temperature 3 Cel 36.5 to 38.5 temperature" in " ".join(output.split())
    assert "\x1b" not in output
    assert tomllib.loads(feed.read_text())["columns"] == {"code": "device_type"}

    edited_feed = feed.read_text().replace("# ? =", "systolic =")
    assert [visit.get("systolic") for visit in read(path, feed=edited_feed)] == [
        None,
        120,
        None,
        None,
    ]
    assert "File exists" in run("inspect", path, "--out", feed, status=2).stderr


@pytest.mark.slow
def test_inspection_of_hl7_counts_sessions_and_names_authorities():
    preview = json.loads(run("inspect", CASES / "hl7-one-session.hl7", "--json").stdout)
    assert (preview["patients"], preview["visits"], preview["sessions"]) == (1, 12, 1)
    assert (preview["authorities"], preview["left_out"], preview["refusal"]) == (
        ["NORTH"],
        {},
        None,
    )
    clash = json.loads(run("inspect", CASES / "hl7-same-mrn-two-authorities.hl7", "--json").stdout)
    assert '# authority = "SOUTH"' in clash["feed_file"]
    assert "same id" in clash["refusal"]


def test_file_that_is_neither_a_table_nor_messages_is_an_error(save):
    assert "not a table of visits" in run("inspect", save("Dear colleague\n"), status=2).stderr


EVERY_KEY = """# The north clinic.
zone = "America/Chicago"
authority = ["NORTH", "1.2.3"]
qualify = false
acknowledgements = "enhanced"
names = true
statuses = { A01 = "away" }
units = { pulse = "bpm" }

[columns]  # As exported.
patient = "patient_id"
visit = "v"
time = "date"
clinic = "c"
region = "r"
label = "l"
patient_from_file_name = false
epoch = 2021-03-01T00:00:00Z
time_unit = "days"
ignore = ["x"]
code = "device_type"
value = "value"
unit = "u"
result_id = "i"
status = "s"

[codes]
temperature = ["Body Temperature", 7]

[code_units]
7 = "F"

[positives]
codes = ["U07*"]
types = ["F"]
positive = ["Spur"]
negative = ["Flora"]
inconclusive = ["Folgt"]
"""


def test_inspection_keeps_every_key_and_comment_of_the_feed_file(save, tmp_path):
    given = tomllib.loads(EVERY_KEY)
    for field in msgspec.structs.fields(Feed):  # The example must have all that the schema has.
        assert field.name in given
        assert all(key in given[field.name] for key in getattr(field.type, "__struct_fields__", ()))
    path, first, second = save(HOME_DEVICE_TABLE), tmp_path / "1.toml", tmp_path / "2.toml"
    run("inspect", path, "--feed", save(EVERY_KEY.encode("utf-16"), "0.toml"), "--out", first)
    assert tomllib.loads(first.read_text()) == given
    assert set(EVERY_KEY.splitlines()) < set(first.read_text().splitlines())
    run("inspect", path, "--feed", first, "--out", second)
    assert second.read_text() == first.read_text()
