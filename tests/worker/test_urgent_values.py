"""Through Kafka, a real worker and the console, an urgent value is silent only with a reason."""

import json
from datetime import UTC, datetime, timedelta

from clinicwatch.console.access import Access
from tests.console.client import running_console

START = datetime(2021, 3, 1, 12, tzinfo=UTC)


def visit(patient, name, hours, **measurements):
    time = START + timedelta(hours=hours)
    identity = {"patient_id": patient, "visit_id": name, "time": time.isoformat()}
    return identity | {"measurements": measurements}


def test_urgent_value_reaches_the_topic_unless_staff_have_called_it_usual(rig, tmp_path):
    def send(*visits):
        rig.produce((each["patient_id"].encode(), json.dumps(each).encode()) for each in visits)
        rig.drain()

    def on_topic(topic):
        """Return a topic's messages without repeats, since each comes at least once."""
        return list(map(json.loads, dict.fromkeys(record.value for record in rig.read(topic))))

    def alerts_of(patient):
        return [alert for alert in on_topic(rig.topics.alerts) if alert["patient_id"] == patient]

    def urgent_visits(patient):
        return {alert["visit_id"]: alert["limits"] for alert in alerts_of(patient)}

    backfilled = visit("backfilled", "slow", 0, pulse=30)
    (tmp_path / "visits.jsonl").write_text(json.dumps(backfilled) + "\n")
    audited = json.loads(rig.run("replay", tmp_path / "visits.jsonl").stdout)
    rig.start()
    send(
        visit("worsening", "low", 0, oxygen=85),
        visit("worsening", "alike", 0.5, oxygen=84),
        visit("worsening", "worse", 1, oxygen=68),
        visit("usual", "low", 0, systolic=68),
    )
    assert urgent_visits("worsening") == {"low": ["oxygen"], "worse": ["oxygen"]}
    assert alerts_of("backfilled") == []

    [dismissed] = alerts_of("usual")
    with running_console(rig.url, Access.of("127.0.0.1")) as console:
        assert console.answer(dismissed["alert_id"], "usual").status == 303
    send(
        backfilled,
        visit("usual", "alike", 24, systolic=66),
        visit("usual", "worse", 48, systolic=52),
    )
    assert alerts_of("backfilled") == [audited]
    assert urgent_visits("usual") == {"low": ["systolic"], "worse": ["systolic"]}
    assert (
        rig.sql("SELECT outcome FROM audit.versions WHERE visit_id = 'alike'") == [("muted",)] * 2
    )

    [update] = on_topic(rig.topics.updates)
    assert (update["alert_id"], update["status"]) == (dismissed["alert_id"], "dismissed")
    assert update["usual"] is True
    printed = rig.run("alerts", "--updates", "--exit").stdout.splitlines()
    assert json.loads(printed[0]) == update
    assert rig.run("verify").stdout == ""
