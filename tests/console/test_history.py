"""Pages on an audit that the pipeline wrote, from a feed with mistakes in it."""

import json
import re
from datetime import timedelta

from clinicwatch.console import formatting
from clinicwatch.console.queries import risk
from clinicwatch.offline.simulation.charting import chart
from clinicwatch.pipeline import MemoryStore, Pipeline
from tests.console.client import listed_patients
from tests.log import visit
from tests.servers import sql

ILL = {"temperature": 39.9, "pulse": 118, "oxygen": 86}


def withdrawal(name):
    return json.dumps(
        {"patient_id": "p", "visit_id": name, "revision": 1, "withdrawn": True}
    ).encode()


def test_page_shows_the_current_history_and_its_corrections(log, console):
    log.send(
        [visit(1), visit(2, **ILL), visit(4, pulse=99), visit(6, temperature=98.6, pulse="<i>")]
    )
    log.send([visit(2, more={"revision": 1}, temperature=36.9), visit(3), withdrawal("v4")])
    page = console.get("/patient", id="p")
    for words in (
        "1 corrected 1 withdrawn 1 late",
        "Temperature 36.9 °C Was: Pulse 118 /min",
        "Was: Temperature 39.9 °C",
        "Pulse 99 /min – Withdrawn",
        "Arrived late",
        "Temperature 98.6 °C is implausible and was not used",
        "Pulse <i> is not a number and was not used",
        "Retracted The record was corrected on",
    ):
        assert words in page.words
    assert "<i>" not in page.html
    assert "Acknowledge" not in page.words
    charted = page.html.rpartition('aria-label="Temperature over time"')[2].partition("</div>")[0]
    assert re.findall(r": ([\d.]+)</title>", charted) == ["36.5", "36.9", "36.5"]
    [(risk,)] = log.sql("SELECT risk FROM audit.patients")
    assert formatting.percent(risk) != formatting.percent(log.column("risk")[3])
    assert f"{formatting.percent(risk)} Not enough history" in page.words


def test_patient_whose_every_visit_was_withdrawn_gets_a_warning(log, console):
    log.send([visit(1), withdrawal("v1")])
    assert "Every visit was withdrawn" in console.get("/patient", id="p").words


def test_urgent_values_come_first_and_retracted_alerts_stay_listed(audit, log, console):
    audit.alert("likely", risk=0.9)
    log.send(
        [
            visit(1, patient=name, more={"time": "2021-03-01T15:00:00Z"}, systolic=70)
            for name in "pq"
        ]
    )
    log.send([withdrawal("v1")])
    words = console.get("/").words
    assert listed_patients(console.get()) == ["q", "likely"]
    assert "1 alert retracted after a correction p Systolic pressure 70 mmHg" in words


def test_highest_risks_are_listed_with_or_without_an_alert(log, console):
    north, warm = {"clinic_id": "north"}, {"temperature": 37.9, "oxygen": 90}
    log.send([visit(1, patient="gone", **ILL), visit(20, patient="ill", **ILL)])
    log.send([visit(20, patient="well", more=north), visit(20, patient="warm", more=north, **warm)])
    log.send([visit(20, **ILL), withdrawal("v20")])

    def listed(**query):
        return listed_patients(console.get("/risk", **query))

    assert (listed(), listed(clinic="north")) == (["ill", "warm", "well"], ["warm", "well"])
    assert re.search(r"ill .* New ▲ Urgent value warm .* None well", console.get("/risk").words)
    assert "No active patient was seen in the last 7 days" in console.get("/risk", clinic="x").words


def test_sessions_sent_as_several_visits_are_not_drift(log, feed, console):
    log.send(chart(feed.visits.tail(2000), 0).drop("sent"))
    assert "Drifting 0 of 1" in console.get("/feed").words


def test_highest_risks_by_the_index_are_those_of_a_plain_sort(
    database, empty_database_url, dialysis_engine, feed, monkeypatch
):
    monkeypatch.setattr(risk, "MAX_PATIENTS", 5)
    versions = chart(feed.visits.tail(4000), 1, in_pieces=False, mistakes=30).drop("sent")
    Pipeline(dialysis_engine, database).backfill(versions, MemoryStore())
    clock = versions["time"].max()
    since = clock - timedelta(days=7)
    with database.transaction() as connection:
        highest = [
            row.patient_id for row in risk.read_highest_risks(connection, None, since, clock)
        ]
    query = "SELECT patient_id FROM audit.patients WHERE time > %s ORDER BY risk DESC, 1 LIMIT 5"
    assert highest == [name for (name,) in sql(empty_database_url, query, since)]
