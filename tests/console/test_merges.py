"""Merged ids and corrected clinics, as the real pipeline stores them and the console shows them."""

import pytest

from tests.console.client import (
    BEHIND_PROXY,
    NO_CACHING,
    linked_patients,
    listed_patients,
    running_console,
    staff_of,
)
from tests.log import visit
from tests.merging import merged

NORTH, SOUTH = staff_of("north"), staff_of("south")
AT_NORTH, AT_SOUTH = {"clinic_id": "north"}, {"clinic_id": "south"}


@pytest.fixture
def console(database, empty_database_url):
    with running_console(empty_database_url, BEHIND_PROXY, NO_CACHING) as client:
        yield client


def test_merge_makes_one_patient_and_its_undoing_two_again(log, audit, console):
    log.send([visit(1, patient="old", more=AT_NORTH, systolic=67)])
    log.send([visit(3, patient="new", more=AT_SOUTH, temperature=39.6)])
    audit.roster("old", name="Simulated Ada")
    old_key, new_key = audit.key("old"), audit.key("new")
    alerts = log.column("alert_id", "alerts", "time")

    log.pipeline.merge([merged("old", "new")])
    for staff in (NORTH, SOUTH):
        assert listed_patients(console.get("/", staff)) == ["Simulated Ada"]
        for path in ("/patient?id=old", f"/patient?key={old_key}", f"/alert?id={alerts[0]}"):
            words = console.get(path, staff).words
            assert "Simulated Ada new also known as old" in words
            assert words.count("Alert of") == words.count("Alert raised") == 2
            assert ("Moved by a merge" in words, "Corrected" in words) == (True, False)
    assert linked_patients(console.submit("/search", SOUTH, text="ol")) == ["Simulated Ada"]
    assert console.answer(alerts, headers=SOUTH).headers["Location"] == f"/patient?key={new_key}"
    looks = "SELECT patient_id FROM audit.access WHERE (actor, page) = ('north nurse', 'patient')"
    assert sorted(log.sql(looks)) == [("new",), ("old",)]

    log.pipeline.merge([merged("old", None)])
    assert listed_patients(console.get("/", NORTH)) == ["Simulated Ada"]
    assert listed_patients(console.get("/", SOUTH)) == ["new"]
    assert console.get("/patient", NORTH, key=new_key).status == 404
    assert console.get("/patient", SOUTH, key=old_key).status == 404
    assert "Systolic" not in console.get("/patient", SOUTH, key=new_key).words
    assert "Withdrawn" not in console.get("/patient", NORTH, key=old_key).words


def test_alert_from_a_mistaken_merge_does_not_open_the_other_patient(log, console):
    log.send([visit(1, patient="old", more=AT_NORTH), visit(2, patient="new", more=AT_SOUTH)])
    log.pipeline.merge([merged("old", "new")])
    log.send([visit(3, patient="old", more=AT_NORTH, systolic=67)])
    assert listed_patients(console.get("/", NORTH)) == ["new"]
    log.pipeline.merge([merged("old", None)])
    assert linked_patients(console.get("/", NORTH)) == ["old"]
    assert console.get("/patient?id=new", NORTH).status == 404
    assert listed_patients(console.get("/", SOUTH)) == []


def test_death_recorded_under_the_old_id_takes_the_survivor_off_the_board(log, audit, console):
    log.send([visit(1, patient="new", more=AT_NORTH, systolic=67)])
    audit.roster("old", status="deceased")
    log.pipeline.merge([merged("old", "new")])
    assert listed_patients(console.get("/", NORTH)) == []
    assert "Deceased , and so off the lists" in console.get("/patient?id=old", NORTH).words


def test_alert_follows_a_corrected_clinic(log, console):
    log.send([visit(1, more=AT_NORTH, systolic=67)])
    log.send([visit(1, more=AT_SOUTH | {"revision": 1}, systolic=67)])
    assert listed_patients(console.get("/", SOUTH)) == ["p"]
    assert console.answer(log.column("alert_id", "alerts", "time"), headers=SOUTH).status == 303
