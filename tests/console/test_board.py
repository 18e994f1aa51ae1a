"""The board: which patients it lists, in what order, and what a row says."""

import re
from datetime import timedelta

import pytest
from msgspec.structs import replace

from clinicwatch.console.queries import board
from clinicwatch.console.queries.newest import read_newest
from clinicwatch.offline.simulation.charting import chart
from clinicwatch.pipeline import MemoryStore, Pipeline
from tests.console.audit_builder import AuditBuilder, day
from tests.console.client import listed_patients
from tests.engine.examples import with_profile
from tests.log import visit
from tests.servers import sql


def test_what_is_true_now_comes_first_and_an_urgent_alert_before_a_risk_that_has_passed(
    audit, console
):
    def later_visit(patient, risk, **values):
        audit.visit(patient, day(6), risk=risk, measurements=values)

    audit.urgent_alert("was low", day(0), systolic=67)
    later_visit("was low", 0.002, systolic=130)
    audit.alert("recovered", day(2), risk=0.99)
    later_visit("recovered", 0.05, temperature=36.5)
    audit.alert("worsening", day(2), "south", risk=0.5)
    later_visit("worsening", 0.98, temperature=37.9)
    audit.alert("today", day(6), None, risk=0.8)
    audit.urgent_alert("low now", day(6), risk=0.003, systolic=67)
    audit.urgent_alert("not measured again", day(3), systolic=67)
    later_visit("not measured again", 0.002, albumin=4)
    audit.urgent_alert("not seen since", day(1), risk=0.002, systolic=67)
    audit.urgent_alert("long ago", day(-100), systolic=67)
    console.answer(audit.urgent_alert("acknowledged", day(6), oxygen=70))

    page = console.get()
    assert listed_patients(page) == [
        "low now",
        "not measured again",
        "worsening",
        "today",
        "not seen since",
        "was low",
        "recovered",
        "long ago",
        "acknowledged",
    ]
    assert "8 patients waiting for an answer 5 with an urgent value 1 acknowledged" in page.words
    assert re.findall(r"\d+ days ago", page.words.partition("Newest values")[2]) == [
        "5 days ago",
        "106 days ago",
    ]
    assert listed_patients(console.get(clinic="south")) == ["worsening"]
    assert listed_patients(console.get(clinic="")) == ["today"]


def test_patient_has_one_row_with_the_newest_values_and_every_alert(audit, console):
    console.answer(audit.alert("p-1", risk=0.85), note="Swab sent.")
    audit.urgent_alert("p-1", day(2), "south", 0.97, oxygen=68)
    page = console.get()
    assert listed_patients(page) == ["p-1"]
    assert "1 patient waiting" in page.words
    for words in (
        "p-1 south 97% New ▲ Urgent value Wed 3 Mar 10:00 Oxygen saturation 68%",
        "Acknowledged Mon 1 Mar 10:00 risk 1.0% → 85% ↑ Temperature 38.2 °C usually 36.6",
        "Swab sent.",
        "urgent at 38 or more (1 Mar) ▼ Oxygen saturation 68 % urgent at 85 or less",
    ):
        assert words in page.words


def test_row_shows_the_most_pressing_alerts_and_counts_the_others(audit, console):
    audit.urgent_alert("p-1", day(-50), systolic=66)
    audit.urgent_alert("p-1", systolic=67)
    for number in range(1, 5):
        audit.alert("p-1", day(number))
    words = console.get().words
    assert re.search(
        "Systolic pressure 67 .* Fri 5 Mar .* Thu 4 Mar .* And 3 more, 1 urgent", words
    )


def test_chosen_clinic_is_kept_from_tab_to_tab(audit, console):
    audit.visit("p-1")
    assert 'href="/watch?clinic=north"' in console.get(clinic="north").html
    assert 'href="/?clinic=north"' in console.get("/watch", clinic="north").html


def test_alert_that_ends_unanswered_keeps_its_reasons_until_somebody_answers(audit, console):
    missed, urgent = audit.alert("missed"), audit.urgent_alert("urgent", systolic=67)
    console.answer(audit.alert("handled"))
    audit.insert("retractions", alert_id=audit.alert("retracted"), seq=2)
    console.answer(audit.alert("seen today", day(500)))
    page = console.get()
    assert listed_patients(page) == ["urgent", "seen today", "missed"]
    assert re.search("Ended unanswered missed .* Temperature 38.2 °C usually 36.6", page.words)
    for alert in (missed, urgent):
        console.answer(alert)
    assert listed_patients(console.get()) == ["seen today"]


def test_alert_that_went_to_nobody_is_listed_for_only_one_more_window(audit, console):
    audit.alert("backfilled", published=False)
    audit.insert("publications", alert_id=audit.alert("came live", published=False), seq=1)
    audit.visit("other", day(14))
    assert listed_patients(console.get()) == ["backfilled", "came live"]
    audit.visit("other", day(14.1))
    assert listed_patients(console.get()) == ["came live"]


def test_paging_reaches_every_patient_and_never_ends_on_an_empty_page(audit, console, monkeypatch):
    monkeypatch.setattr(board, "PAGE_SIZE", 2)
    audit.alert("p-5", day(-100))
    for number in (1, 1, 2, 3, 4):
        audit.alert(f"p-{number}", risk=1 - number / 10)
    pages = [listed_patients(console.get(page=page)) for page in (1, 2, 3, 9)]
    assert pages == [["p-1", "p-2"], ["p-3", "p-4"], ["p-5"], ["p-5"]]


def test_positive_test_and_earlier_confirmation_are_shown_with_the_alert(audit, console):
    console.answer(audit.alert("p-1", day(-9)), "confirmed", note="On <b>vancomycin.")
    audit.positive("p-1", day(-8), "blood culture")
    audit.positive("p-2", day(-300))
    for patient in ("p-1", "p-2"):
        audit.alert(patient)
    for page in (console.get(), console.get("/patient", id="p-1")):
        assert "Positive test or diagnosis on 21 Feb 2021 ( blood culture )" in page.words
        assert re.search(r"Confirmed.* by charge nurse .*: On <b>vancomycin", page.words)
    assert "May 2020" not in console.get().words
    assert "Positive test or diagnosis on 5 May 2020" in console.get("/patient", id="p-2").words


def test_sparklines_share_a_scale_on_which_a_low_risk_is_flat(audit, console):
    def heights():
        lines = re.findall(r'<polyline points="(.*?)"', console.get().html)
        return [[100 - float(y) for y in re.findall(r",(\S+)", line)] for line in lines]

    audit.visit("noisy", day(-2), risk=0.001)
    audit.urgent_alert("noisy", risk=0.004, systolic=67)
    [noisy] = heights()
    assert max(noisy) < 5
    audit.visit("ill", day(-2), risk=0.004)
    audit.alert("ill", risk=0.9)
    assert heights() == [pytest.approx([0.1, 0.4]), pytest.approx([0.4, 90])]


def test_newest_values_follow_corrections_withdrawals_and_late_visits(log, console):
    log.send([visit(1, systolic=60), visit(3, systolic=111), visit(5, systolic=112)])
    log.send([visit(3, more={"revision": 1}, systolic=113), visit(2, systolic=114)])
    log.send([visit(5, more={"revision": 1, "withdrawn": True, "measurements": {}})])
    log.send([visit(4, systolic=999, pulse=70)])
    assert "Mon 4 Jan 03:00 Pulse 70 /min Systolic pressure 113 mmHg (3 Jan)" in console.get().words


def test_ward_that_counts_in_hours_sees_the_hour_of_an_older_value(
    database, console, dialysis_model
):
    ward = replace(dialysis_model.profile, time_unit="hours", session=None, alert_window=12)
    audit = AuditBuilder(database, with_profile(dialysis_model, ward))
    audit.urgent_alert("p-1", systolic=67)
    audit.visit("p-1", day(0) + timedelta(hours=2), measurements={"pulse": 120})
    audit.visit("other", day(0) + timedelta(hours=9))
    newest = "▼ Systolic pressure 67 mmHg urgent at 70 or less (Mon 10:00) Pulse 120 /min"
    assert f"Mon 1 Mar 12:00 7 hours ago {newest}" in console.get().words
    assert newest in console.get("/patient", id="p-1").words


@pytest.mark.slow
def test_newest_values_are_those_of_the_whole_record(
    database, empty_database_url, dialysis_engine, feed
):
    few = feed.visits["patient_id"].unique().sort()[:20]
    visits = feed.visits.filter(feed.visits["patient_id"].is_in(few.implode()))
    pipeline, store = Pipeline(dialysis_engine, database), MemoryStore()
    versions = chart(visits, 1, in_pieces=False, mistakes=60).drop("sent")
    # The oldest visits arrive last, as when a history is backfilled after the feed has begun.
    for part in (versions[300:], versions[:300]):
        pipeline.backfill(part, store)
    with database.transaction() as connection:
        newest = read_newest(connection, few.to_list(), dialysis_engine.model.profile)
    expected = sql(
        empty_database_url,
        """
        SELECT DISTINCT ON (patient_id, key) patient_id, key, value::float8, record.time
        FROM audit.record JOIN audit.patients USING (patient_id), jsonb_each(measurements)
        WHERE record.time >= patients.time - %s AND key <> ALL(coalesce(out_of_range, '{}'))
        ORDER BY patient_id, key, record.time DESC
        """,
        timedelta(days=7),
    )
    found = {(patient, *value[:3]) for patient in newest for value in newest[patient].values}
    assert len(found) > 100
    assert found == set(expected)
