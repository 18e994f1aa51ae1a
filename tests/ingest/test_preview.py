import json
import tomllib

from tests.ingest.test_cases import CASES
from tests.rig import run

HOME = """patient_id,date,device_type,value,unit
a,2021-01-04 08:00,Body Temperature,36.5,Cel
a,2021-01-04 08:05,"Cuff ""top""\x1b[2J
= 1",120,mmHg
a,2021-01-05 08:00,Body Temperature,38.5,Cel
b,2021-01-05 09:00,Body Temperature,warm,Cel
"""


def test_inspection_leads_from_a_refused_table_to_a_feed_that_reads_it(save, read, tmp_path):
    path, feed = save(HOME), tmp_path / "home.toml"
    shown = run("inspect", path, "--out", feed).stdout
    assert "would be refused" in shown
    assert (
        "2 patients, 3 visits, 3 sessions, from 2021-01-04 13:00 to 2021-01-05 14:00 UTC" in shown
    )
    assert "2 results are used and 2 left out" in shown
    assert "Body Temperature 3 Cel 36.5 to 38.5 temperature" in " ".join(shown.split())
    assert "\x1b" not in shown
    assert tomllib.loads(feed.read_text())["columns"] == {"code": "device_type"}

    mended = feed.read_text().replace("# ? =", "systolic =")
    assert [visit.get("systolic") for visit in read(path, feed=mended)] == [None, 120, None, None]
    assert "File exists" in run("inspect", path, "--out", feed, status=2).stderr


def test_inspection_of_hl7_counts_sessions_and_names_authorities():
    found = json.loads(run("inspect", CASES / "hl7-one-session.hl7", "--json").stdout)
    assert (found["patients"], found["visits"], found["sessions"]) == (1, 12, 1)
    assert (found["authorities"], found["left_out"], found["refusal"]) == (["NORTH"], {}, None)
    clash = json.loads(run("inspect", CASES / "hl7-same-mrn-two-authorities.hl7", "--json").stdout)
    assert '# authority = "SOUTH"' in clash["feed_file"]
    assert "same id" in clash["refusal"]


def test_what_is_no_source_at_all_is_an_error(save):
    assert "not a table of visits" in run("inspect", save("Dear colleague\n"), status=2).stderr
