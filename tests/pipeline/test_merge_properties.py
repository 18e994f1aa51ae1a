"""Merges in any order among the visits give the whole record, and undoing gives the parts back."""

import json
import os
import random
from collections import Counter

import pytest

from clinicwatch.audit.integrity.seal import check_against_seal, create_seal
from clinicwatch.domain.visit import current_versions
from clinicwatch.engine.engine import Engine
from clinicwatch.messages import codec
from clinicwatch.offline.simulation.charting import chart
from clinicwatch.offline.simulation.cohort import simulate
from tests.engine.examples import model
from tests.log import Log, differences, visit
from tests.merging import Workers, merged, scattered, split_among_ids
from tests.pipeline.test_silence import ANSWER
from tests.rig import latest_risks

SEEDS = int(os.environ.get("CLINICWATCH_TEST_SEEDS", 2))


def assert_holds(log, engine, versions):
    """Check the audit's histories and risks against a replay of these versions alone."""
    visits = current_versions(versions).select("patient_id", "visit_id", "time").rows()
    assert sorted(log.sql("SELECT patient_id, visit_id, time FROM audit.record")) == sorted(visits)
    assert sorted(log.sql("SELECT * FROM audit.patients")) == latest_risks(engine, versions)
    assert differences(log.pipeline.database) == []


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(SEEDS))
def test_split_cohort_ends_at_the_risks_of_the_whole_record_and_can_be_split_again(
    log, dialysis_engine, seed
):
    rng, workers = random.Random(seed), Workers(log)
    cohort = simulate(patients=12, days=50, seed=seed).visits
    whole = chart(cohort, seed, in_pieces=False, mistakes=5).drop("sent")
    split, merges = split_among_ids(whole, rng)
    assert len(merges) > 5

    def send(messages):
        while messages:
            size = rng.choice([1, 10, 60])
            workers.send(*messages[:size])
            del messages[:size]

    send(scattered([value for _, value in codec.encode(split)], merges * 2, rng))
    assert_holds(log, dialysis_engine, whole)

    send(scattered([merged(merge.patient_id, None) for merge in merges], merges, rng))
    assert_holds(log, dialysis_engine, split)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(SEEDS))
def test_no_urgent_value_goes_untold_whatever_is_merged_corrected_or_undone(
    database, empty_database_url, seed
):
    """Four ids share visit ids, times and values, so that every kind of duplicate turns up."""
    log = Log(Engine(model(charted=True)), database, empty_database_url)
    rng, workers, ids = random.Random(seed), Workers(log), ["old", "new", "a", "b"]
    sent, seals = {}, []
    for step in range(60):
        kind, patient = rng.random(), rng.choice(ids)
        if kind < 0.25:
            workers.send(
                merged(patient, rng.choice([*(i for i in ids if i != patient), None, None]))
            )
        elif kind < 0.35:
            for alert_id in log.column("alert_id", "alerts", "raised_at DESC, alert_id")[:1]:
                log.sql(ANSWER, alert_id, "dismissed", False)
        else:
            number = rng.randint(1, 7)
            earlier = sent.setdefault((patient, number), [])
            more = {"revision": len(earlier), "withdrawn": rng.random() < 0.15}
            day, temperature = rng.choice([number, number, 8]), rng.choice([36.5, 36.6, 34, 40])
            earlier.append(visit(day, f"v{number}", patient, more, temperature=temperature))
            if rng.random() < 0.2:
                log.backfill(earlier[-1:])
            workers.send(earlier[-1])
        assert log.sql(UNTOLD) == [], step
        if step % 20 == 10:
            seals.append(create_seal(database, lambda patients: None))

    workers.send(*(merged(patient, None) for patient in ids))
    assert log.sql(UNTOLD) == []
    last = [json.loads(versions[-1]) for versions in sent.values()]
    expected = [
        (each["patient_id"], int(each["time"][8:10]), each["measurements"]["temperature"])
        for each in last
        if not each["withdrawn"]
    ]
    held = (
        "SELECT patient_id, extract(day FROM time), measurements -> 'temperature' FROM audit.record"
    )
    assert Counter(log.sql(held)) == Counter(expected)
    assert differences(database) == []
    for seal in seals:
        assert check_against_seal(database, seal, lambda patients: None).differences == []


# The urgent values for which no alert stands, under any id of their patient.
UNTOLD = """
    SELECT patient_id, visit_id FROM audit.record
    WHERE measurements -> 'temperature' = '34' AND NOT EXISTS (
        SELECT FROM audit.alert_status AS alert LEFT JOIN audit.merged_ids USING (patient_id)
        WHERE coalesce(merged_into, patient_id) = record.patient_id
          AND status <> 'retracted' AND limits <> '{}'
          AND (alert.time = record.time OR split_part(alert.visit_id, '~', 1)
              = split_part(record.visit_id, '~', 1))
    )
"""
