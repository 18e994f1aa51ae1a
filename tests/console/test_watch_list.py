"""The view `audit.watch_list`, and its page. Visits go through the real pipeline."""

import re
from datetime import UTC, datetime

import pytest
from msgspec.structs import replace

from clinicwatch.console.queries import watch_list
from clinicwatch.engine.engine import Engine
from clinicwatch.model.directory import CLASSIFIER, TrainedModel
from clinicwatch.pipeline import Pipeline
from tests.console.client import NO_CACHING
from tests.engine import examples
from tests.log import Log, visit


def model(watch_limit):
    """The risk is 0.7% at 36.5 °C, 1.8% at 37, 4.7% at 37.5 and 12% at 38. The window is 8 days."""
    plain = examples.model()
    settings = replace(plain.settings, watch_limit=watch_limit)
    return TrainedModel.assemble(settings, {CLASSIFIER: plain.files[CLASSIFIER]})


@pytest.fixture
def cache_settings():
    return NO_CACHING


@pytest.fixture
def log(database, empty_database_url):
    return Log(Engine(model(0.04)), database, empty_database_url)


def change_model(log, database, watch_limit):
    log.pipeline = Pipeline(Engine(model(watch_limit)), database)


def listed(log, column="visit_id"):
    return dict(log.sql(f"SELECT patient_id, {column} FROM audit.watch_list"))


def test_patient_is_listed_from_the_limit_up_until_the_next_visit_or_the_windows_end(log):
    log.send([visit(1, patient=name, temperature=37.5) for name in ("recovers", "stays away")])
    log.send([visit(1, patient="under", temperature=37.3)])
    assert listed(log, "window_end") == dict.fromkeys(
        ("recovers", "stays away"), datetime(2021, 1, 9, 8, tzinfo=UTC)
    )
    log.send([visit(9, patient="recovers")])
    assert listed(log) == {"stays away": "v1"}
    log.send([visit(10, patient="under")])
    assert listed(log) == {}


def test_list_follows_corrections_withdrawals_late_visits_and_erasure(log):
    def send(day, revision, clinic="north", temperature=36.5, **more):
        more |= {"revision": revision, "clinic_id": clinic}
        log.send([visit(day, more=more, temperature=temperature)])
        return log.sql("SELECT visit_id, clinic_id FROM audit.watch_list")

    assert send(3, 0) == []
    assert send(3, 2, temperature=38) == [("v3", "north")]
    assert send(3, 1) == [("v3", "north")]  # It was overtaken.
    assert send(1, 0, "south") == [("v3", "north")]
    assert send(3, 3, "east", 38) == [("v3", "east")]
    assert send(5, 0) == []
    assert send(5, 1, withdrawn=True) == [("v3", "east")]
    assert send(3, 4) == []
    assert send(2, 0, "south", 38) == []
    assert send(3, 5, withdrawn=True) == [("v2", "south")]
    log.sql("SELECT audit.erase_patient('p', 'asked')")
    assert listed(log) == {}


def test_backfilled_visit_is_listed_and_is_live_once_it_comes_through_kafka(log):
    fevers = {name: visit(2, patient=name, temperature=38) for name in ("copied", "late", "live")}
    log.backfill([fevers["copied"], fevers["late"]])
    assert listed(log, "live") == {"copied": False, "late": False}
    log.send([fevers["copied"], visit(1, patient="late"), fevers["live"]])
    log.backfill([visit(1, patient="live")])
    assert listed(log, "live") == {"copied": True, "late": False, "live": True}


def test_each_risk_is_judged_by_the_limit_of_the_model_that_computed_it(log, database):
    log.send([visit(1, patient="a", temperature=38), visit(1, patient="b", temperature=37)])
    change_model(log, database, None)
    log.send([visit(2, patient="c", temperature=38)])
    assert listed(log, "watch_limit") == {"a": 0.04}

    change_model(log, database, 0.015)  # This is lower than the risks that the indexes hold.
    log.send([visit(3, patient="b", temperature=37), visit(3, patient="d")])
    assert listed(log, "watch_limit") == {"a": 0.04, "b": 0.015}

    change_model(log, database, 0.2)
    log.send([visit(4, patient="a", temperature=38), visit(4, patient="c", temperature=38.6)])
    assert listed(log, "watch_limit") == {"b": 0.015, "c": 0.2}


def fever(log, patient, temperature, clinic="north"):
    """Send three normal visits, and then one with this temperature on 7 January."""
    readings = {1: 36.5, 3: 36.5, 5: 36.5, 7: temperature}
    more = {"clinic_id": clinic}
    log.send([visit(day, None, patient, more, temperature=t) for day, t in readings.items()])


def test_page_gives_reasons_in_order_of_risk_and_logs_whom_it_showed(log, console):
    fever(log, "<mild>", 37.5)
    fever(log, "worse", 37.8, "south")
    fever(log, "well", 36.6)
    page = console.get("/watch")
    assert "2 patients with a raised risk" in page.words
    assert re.search(
        r"worse south .* Temperature 37.8 °C usually 36.5 .* <mild> north 4.7% .* 37.5 °C usually",
        page.words,
    )
    assert "<mild>" not in page.html
    assert "worse" not in console.get("/watch", clinic="north").words
    unknown = console.get("/watch", clinic="east").words
    assert "Its patients are not being checked. Nobody is on the watch list." in unknown
    assert set(log.column("patient_id", "access", "1")) == {"<mild>", "worse"}


def test_reasons_are_those_of_the_corrected_history(log, console):
    fever(log, "p", 37.5)
    log.send([visit(7, more={"revision": 1}, temperature=37.8)])
    log.send([visit(day, more={"revision": 1}, temperature=36.2) for day in (1, 3, 5)])
    assert "Temperature 37.8 °C usually 36.2" in console.get("/watch").words


def test_page_shows_an_open_alert_and_its_confirmation(log, console):
    fever(log, "p", 39.5)
    assert "Alert New" in console.get("/watch").words
    [alert_id] = log.column("alert_id", "alerts", "1")
    console.answer(alert_id, "confirmed", note="swabbed")
    assert re.search("Confirmed ill by charge nurse .* swabbed", console.get("/watch").words)


def test_every_patient_is_on_one_page(log, console, monkeypatch):
    monkeypatch.setattr(watch_list, "PAGE_SIZE", 2)
    log.send([visit(1, patient=f"id{number}", temperature=38) for number in range(3)])
    pages = [re.findall(r"id\d", console.get("/watch", page=page).words) for page in (1, 2, 9)]
    assert pages == [["id0", "id1"], ["id2"], ["id2"]]


def test_model_without_a_limit_says_so_and_hides_nobody_who_was_listed(log, database, console):
    fever(log, "listed", 37.5)
    change_model(log, database, None)
    fever(log, "unlisted", 37.8)
    words = console.get("/watch").words
    assert "The model in use has no limit for a watch list" in words
    assert re.search("listed north 4.7% earlier limit: 4.0% .* 37.5 °C", words)
    assert "unlisted" not in words
