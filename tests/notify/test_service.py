"""The command `notify`, as real processes."""

from contextlib import ExitStack, closing

import pytest

from tests.audit.test_roles import acting_as
from tests.console.audit_builder import database_outage
from tests.notify.patients import answer, seen, urgent
from tests.notify.process import Notify
from tests.notify.receivers import HANG, PASSWORD, SECRET
from tests.notify.routes_file import write_routes
from tests.rig import run, wait_until

pytestmark = pytest.mark.slow


@pytest.fixture
def start(log, tmp_path):
    """A function that starts processes with these routes, and with the writer's rights."""
    url = acting_as(log.url, "clinicwatch_writer")
    with ExitStack() as stack:

        def start(count, *entries):
            path = write_routes(tmp_path / "routes.toml", *entries)
            started = [
                stack.enter_context(closing(Notify(url, path, quick=True))) for _ in range(count)
            ]
            wait_until(lambda: all(process.is_ready() for process in started))
            return started

        yield start


def test_every_alert_arrives_though_receivers_fail_and_a_process_is_killed(log, http, smtp, start):
    healthy, failing, hanging, escalation = http(), http(503), http(HANG), http()
    smtp.reply = "451 Try again later"
    killed, survivor = start(
        2,
        *({"webhook": receiver.url} for receiver in (hanging, failing, healthy)),
        {"to": smtp.url()},
        {"webhook": escalation.url, "after_minutes": 15},
    )
    patients = [f"MRN-{number}" for number in range(6)]
    everyone = {("urgent", patient) for patient in patients}
    log.send(map(urgent, patients))
    wait_until(lambda: set(healthy.told()) == everyone and len(hanging.requests) >= 2)
    killed.close()  # Each process is now waiting for an answer from the one that hangs.

    for patient in patients[2:]:
        answer(log, patient)
    escalations = "audit.pending_deliveries WHERE due_at > now() + interval '10 min'"
    wait_until(lambda: log.sql(f"SELECT count(*) FROM {escalations}") == [(2,)])
    log.sql(f"UPDATE {escalations.replace('WHERE', 'SET due_at = now() WHERE')}")
    wait_until(lambda: "HTTP 503" in survivor.log and "SMTP 451" in survivor.log)
    failing.status, hanging.status, smtp.reply = 200, 200, "250 OK"
    wait_until(lambda: log.sql("TABLE audit.pending_deliveries") == [])

    assert set(failing.told()) == set(hanging.told()) == everyone
    assert len({mail.text for mail in smtp.mails}) == len(patients)
    assert sorted(set(escalation.told())) == sorted(everyone)[:2]
    assert log.sql("SELECT count(*) FROM audit.deliveries") == [(4 * len(patients) + 2,)]
    metrics = survivor.get("/metrics")
    assert 'clinicwatch_notify_deliveries_total{event="urgent",route="Webhook at' in metrics
    for private in "MRN", PASSWORD, SECRET:
        assert private not in killed.log + survivor.log + metrics
    survivor.process.terminate()
    assert survivor.process.wait(60) == 0


def test_outage_of_the_audit_is_told_and_survived(log, database, postgres, hook, start):
    log.send([seen("well", "north")])
    [notify] = start(1, {"webhook": hook.url, "events": ["urgent", "problem"], "clinics": ["nort"]})
    assert "no route is told of urgent alerts at the clinics ['north']" in notify.log
    assert "no visit has come from the clinic 'nort'" in notify.log
    with database_outage(postgres, database):
        wait_until(lambda: any(b"audit_unreadable" in one.body for one in hook.requests))
    log.send([urgent("p", "nort")])
    wait_until(lambda: ("urgent", "p") in hook.told())

    notify.close()
    retire = ["notify", "--database", log.url, "--retire"]
    assert "the audit has 'Webhook at 127.0.0.1'" in run(*retire, "typo", status=2).stderr
    run(*retire, "all")
    assert log.sql("TABLE audit.routes") == []


def test_test_goes_down_each_route_and_needs_no_audit(http, smtp, tmp_path):
    hook, ehr = http(), http(401)
    entries = {"to": smtp.url()}, {"webhook": hook.url, "name": "pager"}, {"fhir": ehr.url}
    path = write_routes(tmp_path / "routes.toml", *entries)
    result = run("notify", "--routes", path, "--test", env={"HOOK_SECRET": SECRET}, status=1)
    assert result.stdout.splitlines() == [
        "sent    route 1 (E-mail to nurse@clinic.example)",
        "sent    route 2 (pager, Webhook at 127.0.0.1)",
        "FAILED  route 3 (FHIR at 127.0.0.1): HTTP 401",
    ]
    assert result.stderr == ""
    assert smtp.subjects() == ["Test from clinicwatch"]
    assert hook.told() == [("test", None)]
