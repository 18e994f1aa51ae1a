"""The `inspect` command, and the feed file that it suggests."""

import json
import tomllib

from tests.ingest.samples import CASES
from tests.rig import run

HOME_DEVICE_TABLE = """patient_id,date,device_type,value,unit
a,2021-01-04 08:00,Body Temperature,36.5,Cel
a,2021-01-04 08:05,"Cuff ""top""\x1b[2J
= 1",120,mmHg
a,2021-01-05 08:00,Body Temperature,38.5,Cel
b,2021-01-05 09:00,Body Temperature,warm,Cel
"""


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
