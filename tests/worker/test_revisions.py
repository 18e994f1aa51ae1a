"""Through Kafka and a real worker, a sick patient alerts however late or revised the visits are."""

import json
from datetime import timedelta

import polars as pl
import pytest
from msgspec.structs import replace

from clinicwatch.domain.visit import current_versions
from clinicwatch.engine.engine import Engine
from clinicwatch.messages import codec
from clinicwatch.model.directory import CLASSIFIER, TrainedModel
from clinicwatch.offline.cohort.replay import replay
from clinicwatch.offline.simulation.charting import chart
from clinicwatch.offline.simulation.cohort import simulate
from clinicwatch.offline.training.train import train
from tests.worker import faults
from tests.worker.faults import Trial

ILL = {"temperature": 39.9, "pulse": 118.0, "oxygen": 86.0}
WELL = {"temperature": 36.5, "pulse": 72.0, "oxygen": 97.0}


def without_limits(profile):
    """Return a model without urgent limits.

    It is trained on five hundred episodes. With a fifth of that, it would need its limits.
    """
    cohort = simulate(patients=3000, days=220, seed=1)
    model = train(cohort.visits, profile, cohort.positives, cohort.incidence).model
    unlimited = {
        name: replace(measurement, urgent=(None, None))
        for name, measurement in profile.measurements.items()
    }
    settings = replace(model.settings, profile=replace(profile, measurements=unlimited))
    return TrainedModel.assemble(settings, {CLASSIFIER: model.files[CLASSIFIER]})


def messages_by_scenario(time):
    """Return each scenario's messages, which follow a calm history. The visit `ill` must alert."""

    def visit(name, values, later=timedelta(0), **more):
        return {"visit_id": name, "time": (time + later).isoformat(), "measurements": values} | more

    ill = visit("ill", ILL)
    before = -timedelta(days=1)
    return {
        "in order": [ill],
        "after a weight": [visit("weight", {"weight": 80}, timedelta(minutes=1)), ill],
        "after a misdated visit": [visit("misdated", WELL, timedelta(hours=19)), ill],
        "as a correction": [visit("ill", WELL), ill | {"revision": 1}],
        "after a typo": [visit("typo", ILL, before), visit("typo", WELL, before, revision=1), ill],
    }


@pytest.mark.parametrize("limits", [True, False], ids=["with limits", "by the model alone"])
def test_ill_patients_alert_in_every_scenario(rig, feed, dialysis_model, tmp_path, limits):
    model = dialysis_model if limits else without_limits(dialysis_model.profile)
    model.save(tmp_path / "model")
    rig.env["CLINICWATCH_MODEL"] = str(tmp_path / "model")
    [result] = replay(Engine(model), [feed.visits])
    calm = sorted(set(feed.visits["patient_id"]) - {alert.patient_id for alert in result.alerts})
    scenarios = messages_by_scenario(feed.visits["time"].max() + timedelta(days=2))
    histories = feed.visits.filter(pl.col("patient_id").is_in(calm[:20]))
    patients = {
        scenario: [f"{scenario} {patient}" for patient in calm[:20]] for scenario in scenarios
    }
    rig.start()
    for scenario in scenarios:
        rig.publish(histories.with_columns(patient_id=f"{scenario} " + pl.col("patient_id")))
    for turn in range(3):
        rig.drain()
        rig.produce(
            (patient.encode(), json.dumps(message | {"patient_id": patient}).encode())
            for scenario, messages in scenarios.items()
            for patient in patients[scenario]
            for message in messages[turn : turn + 1]
        )
    rig.drain()

    alerts = [json.loads(record.value) for record in rig.read(rig.topics.alerts)]
    alerted = {alert["patient_id"] for alert in alerts if alert["visit_id"] == "ill"}
    if limits:
        assert {
            scenario: len(alerted & set(patients[scenario])) for scenario in patients
        } == dict.fromkeys(patients, 20)
    sent = codec.decode(rig.read(rig.topics.visits), model.profile).visits
    [tidy] = replay(Engine(model), [current_versions(sent).sort("time", "visit_id")])
    assert alerted == {alert.patient_id for alert in tidy.alerts if alert.visit_id == "ill"}
    assert len(alerted) > 90
    assert {alert["rule"] == "limit" for alert in alerts if alert["visit_id"] == "ill"} == {limits}

    typos = {alert["alert_id"] for alert in alerts if alert["visit_id"] == "typo"}
    [answered] = [alert for alert in alerts if alert["patient_id"] == patients["in order"][0]]
    confirm = (
        "INSERT INTO audit.alert_actions (alert_id, action, actor) VALUES (%s, 'confirmed', 'a')"
    )
    rig.sql(confirm, answered["alert_id"])
    rig.drain()
    records = rig.read(rig.topics.updates)
    updates = [json.loads(record.value) for record in records]
    statuses = dict.fromkeys(typos, "retracted") | {answered["alert_id"]: "confirmed"}
    assert (len(typos), {update["alert_id"]: update["status"] for update in updates}) == (
        20,
        statuses,
    )
    for record, update in zip(records, updates, strict=True):
        headers = {name: value.decode() for name, value in record.headers}
        assert (headers["ce_type"], headers["ce_time"]) == (
            "clinicwatch.alert.update.v1",
            update["time"],
        )
        assert (record.key.decode(), len(update)) == (update["patient_id"], 4)
    assert len({dict(record.headers)["ce_id"] for record in records}) == 21
    assert len(rig.run("alerts", "--updates", "--exit").stdout.splitlines()) == 21
    assert rig.run("verify").stdout == ""
    assert rig.problems().keys() <= {"quiet_clinic"}


def test_charted_feed_ends_at_the_current_versions_despite_faults(rig, dialysis_engine):
    versions = chart(simulate(patients=200, days=50, seed=3).visits, 3, mistakes=10).drop("sent")
    trial = Trial(rig, versions, slices=7)
    for fault in (faults.kill, faults.CRASHES["crash_when_committed"], faults.resend_feed):
        fault(trial)
    faults.lose_changelog(trial)
    trial.finish(dialysis_engine)
    assert len(current_versions(versions.head(trial.published))) < trial.published
    assert rig.count("retractions") > 0
    assert rig.run("verify").stdout == ""
