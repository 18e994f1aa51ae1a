"""Who is told of what, with the real pipeline, Postgres and receivers."""

from datetime import timedelta

import psycopg
import pytest

from clinicwatch.audit.health.problems import read_problems
from clinicwatch.audit.integrity import seal
from clinicwatch.notify import queue
from tests.merging import merged
from tests.notify.patients import (
    alert_id,
    answer,
    corrected,
    falling_ill,
    let_time_pass,
    seen,
    update_roster,
    urgent,
)
from tests.notify.receivers import PASSWORD
from tests.notify.routes_file import CONSOLE


def undelivered(database):
    with database.transaction() as connection:
        return [one.text for one in read_problems(connection) if one.kind == "undelivered"]


def by_clinic(receivers, **keys):
    return [{"webhook": hook.url, "clinics": [name], **keys} for name, hook in receivers.items()]


def test_each_route_gets_its_own_events_and_clinics_once(log, http, routes, deliver):
    everything, north_urgent, model_only = http(), http(), http()
    loaded = routes(
        {"webhook": everything.url},
        {"webhook": north_urgent.url, "events": ["urgent"], "clinics": ["north"]},
        {"webhook": model_only.url, "events": ["alert"]},
    )
    deliver(loaded)
    log.send([urgent("n"), urgent("s", "south"), urgent("nowhere", None), seen("well")])
    log.send([*falling_ill("ill"), *falling_ill("both", pulse=200)])
    deliver(loaded)
    deliver(loaded)
    urgents = [("urgent", patient) for patient in ("both", "n", "nowhere", "s")]
    assert sorted(everything.told()) == [("alert", "ill"), *urgents]
    assert everything.told()[-1] == ("alert", "ill")  # Urgent ones go first.
    assert sorted(north_urgent.told()) == urgents[:2]
    assert sorted(model_only.told()) == [("alert", "ill")]


def test_new_route_gets_the_open_alerts_and_no_closed_or_unpublished_one(
    log, hook, routes, deliver
):
    log.send([urgent("expired", day=1), *map(urgent, ("open", "dismissed", "retracted"))])
    log.send([corrected("retracted")])
    answer(log, "dismissed", "dismissed")
    loaded = routes({"webhook": hook.url})
    deliver(loaded)
    log.backfill([urgent("backfilled"), urgent("live later")])
    deliver(loaded)
    assert hook.told() == [("urgent", "open")]
    log.send([urgent("live later")])
    deliver(loaded)
    assert hook.told()[1:] == [("urgent", "live later")]


def test_alert_that_came_and_closed_while_notify_was_stopped_is_sent(log, smtp, routes, deliver):
    loaded = routes({"to": smtp.url()})
    deliver(loaded)
    log.send([urgent("p", day=1)])
    log.send([seen("later", day=20)])
    let_time_pass(log, 180)
    deliver(loaded)
    [mail] = smtp.mails
    assert "This happened 3 hours ago." in mail.text


def test_only_unanswered_alerts_escalate_and_only_when_their_time_has_come(
    log, smtp, routes, deliver
):
    loaded = routes({"to": smtp.url(), "after_minutes": 15})
    deliver(loaded)
    log.send(map(urgent, ("ignored", "acknowledged", "confirmed", "dismissed", "retracted")))
    let_time_pass(log, 14)
    deliver(loaded)
    assert smtp.mails == []
    for action in ("acknowledged", "confirmed", "dismissed"):
        answer(log, action, action)
    log.send([corrected("retracted")])
    let_time_pass(log, 1)
    deliver(loaded)
    assert smtp.subjects() == ["Unanswered: Urgent alert at north"]
    assert log.sql("SELECT patient_id, escalated FROM audit.deliveries") == [("ignored", True)]


def test_answer_stops_an_escalation_that_is_queued_and_due(log, database, hook, routes, deliver):
    [route] = routes({"webhook": hook.url, "after_minutes": 15})
    log.send([urgent("p")])
    deliver([route])
    let_time_pass(log, 15)
    answer(log, "p")
    with database.transaction() as connection:
        assert queue.read_backlogs(connection, [route])[route.route_id].is_due
        assert queue.claim(connection, route, timedelta(seconds=1)) == []


def test_whoever_was_told_is_told_of_the_retraction_and_nobody_else(log, http, routes, deliver):
    told, escalation, ehr, failing = http(), http(), http(), http(500)
    entries = [
        {"webhook": told.url, "clinics": ["north"]},
        {"webhook": escalation.url, "after_minutes": 15},
        {"fhir": f"{ehr.url}/fhir/"},
        {"webhook": failing.url},
    ]
    log.send([urgent("p")])
    deliver(routes(*entries))
    entries[0]["clinics"] = ["south"]
    log.send([corrected("p")])
    failing.status = 200
    let_time_pass(log, 20)
    for _ in range(3):
        deliver(routes(*entries))
    # An attempt that failed may yet have arrived, so that route too must hear of the retraction.
    assert told.told() == failing.told() == [("urgent", "p"), ("retraction", "p")]
    assert told.webhooks()[1]["data"]["status"] == "retracted"
    assert escalation.requests == []
    path = f"/fhir/RiskAssessment/{alert_id(log, 'p')}"
    assert [(one.method, one.path, one.json["status"]) for one in ehr.requests] == [
        ("PUT", path, "final"),
        ("PUT", path, "entered-in-error"),
    ]


def test_retraction_says_if_the_patient_has_another_alert(log, smtp, routes, deliver):
    loaded = routes({"to": smtp.url()})
    log.send([seen("still ill", pulse=200, temperature=34), urgent("well", "south")])
    log.send([urgent("well", "south", day=1)])
    deliver(loaded)
    log.send([seen("still ill", revision=1, temperature=34), corrected("well", "south")])
    deliver(loaded)
    assert sorted(subject for subject in smtp.subjects() if "retracted" in subject) == [
        "Alert retracted at north, but another stands",
        "Alert retracted at south",
    ]


def test_delay_spares_staff_a_flag_that_the_next_reading_ends(log, hook, routes, deliver):
    loaded = routes({"webhook": hook.url, "events": ["watch"], "after_minutes": 20})
    log.send([seen(patient, temperature=37.5) for patient in ("passing", "lasting")])
    deliver(loaded)
    log.send([seen("passing", day=11), seen("lasting", day=11, temperature=38)])
    let_time_pass(log, 20)
    deliver(loaded)
    [body] = hook.webhooks()
    assert (body["data"]["patient_id"], body["data"]["visit_id"]) == ("lasting", "v11")


def test_escalation_names_the_clinic_where_the_patient_now_is(log, smtp, routes, deliver):
    loaded = routes({"to": smtp.url(), "after_minutes": 15})
    log.send([urgent("p")])
    deliver(loaded)
    log.send([seen("p", "south", day=11)])
    let_time_pass(log, 15)
    deliver(loaded)
    assert smtp.subjects() == ["Unanswered: Urgent alert at south"]


def test_alert_without_a_clinic_goes_to_the_patients_last_one(log, http, routes, deliver):
    receivers = {clinic: http() for clinic in ("north", "south", "")}
    log.send([seen("p", "south", day=6), seen("p", "north", day=8), urgent("p", None)])
    deliver(routes(*by_clinic(receivers)))
    assert [len(receiver.told()) for receiver in receivers.values()] == [1, 0, 1]


def test_watch_list_tells_of_a_live_patient_once_a_window(log, smtp, hook, routes, deliver):
    loaded = routes(
        {"to": smtp.url(), "events": ["watch"]}, {"webhook": hook.url, "events": ["watch"]}
    )
    log.backfill([seen("backfilled", day=1, temperature=37.5)])
    for day, expected in (1, 1), (3, 1), (8, 1), (10, 2):
        log.send([seen("p", day=day, temperature=37.5), seen("well", day=day)])
        deliver(loaded)
        assert hook.told() == [("watch", "p")] * expected
    assert smtp.subjects() == ["New on the watch list at north"] * 2
    assert f"{CONSOLE}/watch?clinic=north" in smtp.mails[0].text


def test_missed_visit_is_told_once_and_only_of_a_patient_at_risk(log, hook, routes, deliver):
    log.send([urgent("long ago", day=1), urgent("alerted", day=20), seen("well", day=20)])
    log.send([seen("watched", day=20, temperature=37.5), seen("on time", day=25, temperature=37.5)])
    log.send([urgent("admitted", day=20)])
    log.backfill([urgent("backfilled", day=20)])
    update_roster(log, "admitted", day=21, status="away")
    for _ in range(2):
        deliver(routes({"webhook": hook.url, "events": ["overdue"]}))
    assert sorted(hook.told()) == [("overdue", "alerted"), ("overdue", "watched")]


def test_missed_visit_after_a_transfer_is_told_at_both_clinics(log, http, routes, deliver):
    receivers = {clinic: http() for clinic in ("north", "south", "east")}
    log.send([urgent("p", day=20), seen("other", day=25)])
    update_roster(log, "p", day=21, clinic_id="south")
    deliver(routes(*by_clinic(receivers, events=["overdue"])))
    assert [len(receiver.told()) for receiver in receivers.values()] == [1, 1, 0]


def test_open_alert_follows_its_patient_and_an_answered_one_does_not(log, http, routes, deliver):
    receivers, everywhere = {clinic: http() for clinic in ("north", "south")}, http()
    loaded = routes(*by_clinic(receivers), {"webhook": everywhere.url})
    patients = ["corrected", "dismissed", "duplicate", "moves", "stays"]
    log.send(list(map(urgent, patients)))
    deliver(loaded)
    answer(log, "dismissed", "dismissed")
    let_time_pass(log, 60)
    deliver(loaded)
    let_time_pass(log, 1)
    assert receivers["south"].told() == []

    log.send([seen(patient, "south", day=12) for patient in ("moves", "dismissed", "survivor")])
    log.send([seen("corrected", "south", revision=1, pulse=200)])
    log.pipeline.merge([merged("duplicate", "survivor")])
    deliver(loaded)
    followed = [patient for _, patient in receivers["south"].told()]
    assert sorted(followed) == ["corrected", "duplicate", "moves"]
    assert len(receivers["north"].told()) == len(everywhere.told()) == len(patients)

    log.send([corrected("moves")])
    deliver(loaded)
    for receiver in (*receivers.values(), everywhere):
        assert receiver.told()[-1] == ("retraction", "moves")


def test_watch_list_is_not_told_again_after_a_merge_nor_of_the_dead(log, hook, routes, deliver):
    loaded = routes({"webhook": hook.url, "events": ["watch"]})
    log.send([seen(patient, temperature=37.5) for patient in ("duplicate", "dead")])
    update_roster(log, "dead", day=11, status="deceased")
    deliver(loaded)
    log.pipeline.merge([merged("duplicate", "survivor")])
    deliver(loaded)
    assert log.sql("SELECT patient_id FROM audit.watch_list") == [("survivor",)]
    assert hook.told() == [("watch", "duplicate")]


def test_problem_is_told_once_and_of_another_clinic_nothing(log, http, routes, deliver):
    operators, north = http(), http()
    loaded = routes(
        {"webhook": operators.url, "events": ["problem"]},
        {"webhook": north.url, "events": ["problem"], "clinics": ["north"]},
    )
    log.send([seen(f"p{number}", "south", temperature=98.6) for number in range(8)])
    log.sql("UPDATE audit.offsets SET seen_at = now() - interval '1 hour'")

    def told(receiver):
        return sorted(body["data"]["kind"] for body in receiver.webhooks())

    for _ in range(2):
        deliver(loaded)
    assert told(operators) == ["implausible_values", "unattended", "unkeyed"]
    assert told(north) == ["unattended", "unkeyed"]
    assert north.webhooks()[0]["data"]["text"].endswith("Tell whoever runs clinicwatch.")


def test_flood_is_summarised_for_people_and_loses_no_alert(log, smtp, hook, routes, deliver):
    loaded = routes({"to": smtp.url()}, {"webhook": hook.url})
    log.send([urgent(f"first {number}") for number in range(30)])
    deliver(loaded)
    log.send([urgent("elsewhere", "south"), *(urgent(f"next {number}") for number in range(5))])
    deliver(loaded)
    assert smtp.subjects() == ["30 urgent alerts at north", "Urgent alert at south"]
    assert f"{CONSOLE}/?clinic=north" in smtp.mails[0].text
    let_time_pass(log, 1)
    deliver(loaded)
    let_time_pass(log, 11)
    log.send([urgent("afterwards")])
    deliver(loaded)
    assert smtp.subjects()[2:] == ["5 urgent alerts at north", "Urgent alert at north"]
    assert len(hook.told()) == 37
    assert log.sql("""
        SELECT count(DISTINCT alert_id), count(*) FILTER (WHERE in_summary) FROM audit.deliveries
        WHERE route LIKE 'E-mail%%'
    """) == [(37, 35)]


def test_flood_of_one_measurement_holds_up_no_other_urgent_value(log, smtp, routes, deliver):
    loaded = routes({"to": smtp.url(), "details": True})
    log.send([urgent(f"p{number}") for number in range(12)])
    deliver(loaded)
    log.send([urgent("one more"), seen("cold", pulse=200, temperature=34)])
    deliver(loaded)
    assert smtp.subjects() == ["12 urgent alerts at north", "Urgent alert at north"]
    assert "Patient: cold" in smtp.mails[1].text


def test_summaries_say_how_late_they_are_and_how_many_alerts_stand(log, smtp, routes, deliver):
    loaded = routes({"to": smtp.url()})
    patients = [f"p{number}" for number in range(12)]
    log.send(map(urgent, patients))
    let_time_pass(log, 180)
    deliver(loaded)
    log.send([*map(corrected, patients), seen("p0", day=11, temperature=34)])
    deliver(loaded)
    assert "The first happened 3 hours ago." in smtp.mails[0].text
    assert "For 1 of them, the patient has another alert" in smtp.mails[-1].text


def test_missed_visit_after_an_urgent_value_shows_no_low_risk(log, smtp, routes, deliver):
    log.send([urgent("p", day=20), seen("other", day=25)])
    deliver(routes({"to": smtp.url(), "events": ["overdue"], "details": True}))
    [mail] = smtp.mails
    assert "Patient: p" in mail.text
    assert "Risk" not in mail.text


def test_clinic_id_is_not_decoded_as_a_mail_header(log, smtp, routes, deliver):
    log.send([urgent("p", "=?utf-8?q?a=0Ab?=")])
    deliver(routes({"to": smtp.url()}))
    assert smtp.subjects() == ["Urgent alert at ＝?utf-8?q?a=0Ab?="]


def test_message_that_is_always_refused_holds_up_no_other(log, database, http, routes, deliver):
    hook = http(lambda body: 400 if b"refused" in body else 200)
    loaded = routes({"webhook": hook.url, "name": "pager"})
    for patient in "refused", "next":
        log.send([urgent(patient)])
        deliver(loaded)
        let_time_pass(log, 1)
    deliver(loaded)
    assert hook.told() == [("urgent", "next")]
    [problem] = undelivered(database)
    assert "Sending to 'pager' fails" in problem

    hook.status = 200
    let_time_pass(log, 3)
    deliver(loaded)
    assert undelivered(database) == []
    attempts = [one for one in hook.requests if b"refused" in one.body]
    assert len(attempts) > 2
    assert len({one.headers["webhook-id"] for one in attempts}) == 1


def test_stopped_notify_is_a_problem_until_it_is_retired(log, database, hook, routes, deliver):
    assert undelivered(database) == []
    deliver(routes({"webhook": hook.url, "name": "pager"}))
    assert undelivered(database) == []
    let_time_pass(log, 1)
    [problem] = undelivered(database)
    assert "No notify is running for 'pager'" in problem
    with database.transaction() as connection:
        queue.retire(connection, ["pager"])
    assert undelivered(database) == []


def test_mended_password_sends_what_was_owed_and_repeats_nothing(
    log, database, smtp, routes, deliver
):
    log.send([urgent("before")])
    deliver(routes({"to": smtp.url()}))
    log.send([urgent("meanwhile")])
    deliver(routes({"to": smtp.url(password="expired-Passw0rd")}))
    assert log.sql("SELECT failure FROM audit.pending_deliveries") == [("SMTP 535",)]
    stored = str([log.sql(f"TABLE audit.{name}") for name in ("routes", "pending_deliveries")])
    answer(log, "meanwhile", "confirmed")
    let_time_pass(log, 1)
    deliver(routes({"to": smtp.url()}))
    assert len(smtp.mails) == 2
    assert "It has already been confirmed." in smtp.mails[1].text
    assert undelivered(database) == []
    assert PASSWORD.partition("-")[2] not in stored + str(log.sql("TABLE audit.deliveries"))


def test_address_that_returns_to_a_route_is_not_owed_the_past(log, smtp, routes, deliver):
    def duty(nurse):
        return routes({"name": "on duty", "to": smtp.url(f"{nurse}@clinic.example")})

    deliver(duty("day"))
    let_time_pass(log, 120)
    log.send([urgent("p")])
    deliver(duty("night"))
    answer(log, "p", "confirmed")
    deliver(duty("day"))
    assert [mail.to for mail in smtp.mails] == [["night@clinic.example"]]


def test_deliveries_are_append_only_and_sealed_and_go_with_an_erased_patient(
    log, database, http, routes, deliver
):
    events = ["urgent", "watch"]
    loaded = routes(*({"webhook": http(code).url, "events": events} for code in (200, 500)))
    log.send([urgent("kept"), urgent("erased"), seen("erased", day=11, temperature=37.5)])
    deliver(loaded)
    with pytest.raises(psycopg.Error, match="append-only"):
        log.sql("DELETE FROM audit.deliveries")
    sealed = seal.create_seal(database, lambda patients: None)

    def differences():
        return seal.check_against_seal(database, sealed, lambda patients: None).differences

    for table in "deliveries", "pending_deliveries":
        assert len(log.sql(f"TABLE audit.{table}")) == 3
    log.sql("SELECT audit.erase_patient('erased', 'asked')")
    for table in "deliveries", "pending_deliveries":
        assert log.sql(f"SELECT patient_id FROM audit.{table}") == [("kept",)]
    assert differences() == []
    log.sql("SET session_replication_role = replica; UPDATE audit.deliveries SET route = 'other'")
    assert len(differences()) == 1
