"""This release must open all that each earlier release stored, and go on from it.

record.py describes the recordings.
"""

import asyncio
import dataclasses
import json
import pickle
import tarfile
from pathlib import Path

import msgspec
import numpy as np
import polars as pl
import pytest

import skf
from clinicwatch.kafka import topics
from clinicwatch.messages.codec import Headers
from tests.released.record import (
    DECISION_COLUMNS,
    SAVED_AFTER,
    SEASONAL_MODEL,
    SERIES,
    SERIES_MODEL,
    decide,
    public_objects,
)
from tests.rig import deployment
from tests.servers import scratch_database, sql

FOLDER = Path(__file__).parent
RELEASES = sorted(path.name.removesuffix(".tar.xz") for path in FOLDER.glob("*.tar.xz"))
# The first release kept patient state in format 1. Its recording has no seal, no pickles, no
# seasonal detector, and none of `LATER_TABLES`.
FIRST_RELEASE = "80f4eb6"
LATER_RELEASES = [release for release in RELEASES if release != FIRST_RELEASE]
FIRST_TABLES = [
    "decisions",
    "alerts",
    "alert_actions",
    "dead_letters",
    "models",
    "model_files",
    "incidence",
]
LATER_TABLES = ["revisions", "results", "retractions", "test_results", "access", "erasures"]
# These patients have an urgent fever on a later day than their alert. Method 2 muted that, and
# method 3 covers it only within the alert's session.
NO_LONGER_MUTED = {"06e6a9f": ["dismissed", "muted"]}
# Each is a partition, a timestamp, a key, a value and headers.
Records = list[tuple[int, int, bytes | None, bytes | None, Headers]]


@pytest.fixture
def recording(release, tmp_path):
    """The folder of the release's unpacked recording."""
    with tarfile.open(FOLDER / f"{release}.tar.xz") as archive:
        archive.extractall(tmp_path / "recording", filter="data")
    return tmp_path / "recording"


@pytest.fixture
def rig(recording, broker, migrated_template, postgres):
    """The release's deployment, stopped. The dump needs the roles that migrating creates."""
    with (
        scratch_database(postgres) as url,
        deployment(broker, url, recording / "model", recording, partitions=0) as rig,
    ):
        sql(url, (recording / "audit.sql").read_text())
        asyncio.run(topics.create_topics(rig.kafka, 2))

        async def refill_topics(producer):
            for name in ("visits", "changelog"):
                topic = getattr(rig.topics, name)
                packed = (recording / f"{name}.msgpack").read_bytes()
                records = msgspec.msgpack.decode(packed, type=Records)
                for partition, timestamp, key, value, headers in records:
                    await producer.send(topic, value, key, partition, timestamp, headers)
            await producer.flush()

        rig.call(rig.kafka.producer, refill_topics)
        # Kafka gave the topics new ids, so the two places that hold an id must be changed to match.
        rig.sql("UPDATE audit.offsets SET topic_id = %s", rig.visits_topic().id)
        changelog = asyncio.run(topics.require(rig.kafka, rig.topics.changelog))
        (recording / "worker/changelog-id").write_text(changelog.id.hex)
        yield rig


def row_reader(rig, tables):
    """Return a function that reads each table's rows, in the columns that the table has now."""
    list_columns = """
        SELECT string_agg(quote_ident(column_name), ', ') FROM information_schema.columns
        WHERE table_schema = 'audit' AND table_name = %s
    """
    queries = {
        table: f"SELECT ({rig.sql(list_columns, table)[0][0]})::text FROM audit.{table}"
        for table in tables
    }
    return lambda: {table: set(rig.sql(query)) for table, query in queries.items()}


def assert_status_is_as_recorded(rig, recording):
    recorded = json.loads((recording / "status.json").read_text())
    current = rig.status()
    # The problems, and whether a partition is attended, depend on how long ago the worker stopped.
    recorded.pop("problems", None)
    for status in (recorded, current):
        for partition in status["partitions"]:
            del partition["attended"]
    assert {name: current[name] for name in recorded} == recorded


def assert_verifies(rig, release, recording):
    if release == FIRST_RELEASE:
        assert rig.run("verify").stdout == ""
    else:
        verified = rig.run("verify", "--check-seal", recording / "seal.json")
        assert verified.stdout == ""
        assert "holds" in verified.stderr


def alert_ids_on(rig, topic):
    return [json.loads(record.value)["alert_id"] for record in rig.read(topic)]


def published_alert_ids(rig):
    return {row[0] for row in rig.sql("SELECT alert_id FROM audit.alerts WHERE published")}


@pytest.mark.parametrize("release", RELEASES)
def test_deployment_upgrades_goes_on_and_verifies(rig, release, recording):
    read_rows = row_reader(rig, FIRST_TABLES + ([] if release == FIRST_RELEASE else LATER_TABLES))
    recorded_rows = read_rows()
    assert all(recorded_rows.values())
    [(unsent,)] = rig.sql("SELECT alert_id FROM audit.outbox")

    # Upgrading changes nothing that was stored.
    rig.run("init")
    assert read_rows() == recorded_rows
    assert_status_is_as_recorded(rig, recording)
    assert_verifies(rig, release, recording)

    # The worker knows the old messages when they are sent again.
    versions_before, published_before = rig.count(), published_alert_ids(rig)
    worker = rig.start("worker")
    rig.produce([(record.key, record.value) for record in rig.read(rig.topics.visits)])
    rig.drain()
    assert rig.count() == versions_before

    # It decides the rest of the feed as the release did, but for the urgent values that it muted.
    rest = pl.read_parquet(recording / "rest.parquet").sort("patient_id", maintain_order=True)
    decisions = decide(rig, rest.drop(DECISION_COLUMNS, strict=False))
    if patients := NO_LONGER_MUTED.get(release):
        is_urgent = rest["patient_id"].is_in(patients)
        assert rest.filter(is_urgent)["outcome"].to_list() == ["muted"] * len(patients)
        rest = rest.with_columns(rest["outcome"].set(is_urgent, "alert"))
        assert "muted" in rest["outcome"], "the release's alerts must still suppress the rule"
    for column in set(DECISION_COLUMNS) & set(rest.columns):
        assert decisions[column].to_list() == pytest.approx(rest[column].to_list()), column
    assert rig.count() == versions_before + len(rest)
    new_alerts = published_alert_ids(rig) - published_before
    assert new_alerts
    assert set(alert_ids_on(rig, rig.topics.alerts)) == {unsent, *new_alerts}

    # A state in format 2 is used as it is. One in format 1 is rebuilt from the audit, once.
    assert "discarding" not in worker.log
    caught_up = "clinicwatch_states_caught_up_total"
    assert caught_up in worker.get("/metrics")
    rebuilt = rest["patient_id"].n_unique() if release == FIRST_RELEASE else 0
    assert worker.metric(caught_up) == rebuilt

    assert all(recorded_rows[table] <= rows for table, rows in read_rows().items())
    assert_verifies(rig, release, recording)

    # An alert that the release raised can be retracted.
    updates_before = alert_ids_on(rig, rig.topics.updates)
    [(patient, visit)] = rig.sql(
        "SELECT patient_id, visit_id FROM audit.alerts WHERE alert_id = %s", unsent
    )
    withdrawal = {"patient_id": patient, "visit_id": visit, "revision": 1, "withdrawn": True}
    rig.produce([(patient.encode(), json.dumps(withdrawal).encode())])
    rig.drain()
    assert sorted(alert_ids_on(rig, rig.topics.updates)) == sorted([*updates_before, unsent])
    assert_verifies(rig, release, recording)


def assert_goes_on_as_if_it_had_never_stopped(detector, model):
    uninterrupted = skf.Detector(model, candidates=8)
    expected = [uninterrupted.update(value) for value in SERIES][SAVED_AFTER:]
    steps = [detector.update(value) for value in SERIES[SAVED_AFTER:]]
    np.testing.assert_allclose(steps, expected)
    assert steps[-1].last_change == 33


@pytest.mark.parametrize("release", RELEASES)
def test_saved_detector_goes_on_as_if_it_had_never_stopped(recording):
    detector = skf.Detector.restore((recording / "detector").read_bytes())
    assert_goes_on_as_if_it_had_never_stopped(detector, SERIES_MODEL)


@pytest.mark.parametrize("release", LATER_RELEASES)
def test_saved_or_pickled_detector_keeps_its_outliers_season_and_warp(recording):
    saved = skf.Detector.restore((recording / "detector-seasonal").read_bytes())
    for detector in (saved, unpickle(recording, "Detector")):
        assert_goes_on_as_if_it_had_never_stopped(detector, SEASONAL_MODEL)


def assert_bank_goes_on_as_if_it_had_never_stopped(bank, row):
    times = np.arange(len(SERIES))
    new_bank = skf.Bank(SERIES_MODEL)
    expected = new_bank.update(np.zeros((1, new_bank.width)), 0 * times, SERIES, times, 0.01)
    later = times[SAVED_AFTER:]
    steps = bank.update(row, 0 * later, SERIES[later], later, 0.01)
    np.testing.assert_allclose(steps.rise_probability, expected.rise_probability[later])
    assert steps.last_change[-1] == 33


@pytest.mark.parametrize("release", RELEASES)
def test_bank_row_goes_on_as_if_it_had_never_stopped(recording):
    row = np.load(recording / "bank-row.npy")
    assert_bank_goes_on_as_if_it_had_never_stopped(skf.Bank(SERIES_MODEL), row)


def unpickle(recording, name):
    return pickle.loads((recording / "pickles" / name).read_bytes())


def public_fields(instance):
    if isinstance(instance, skf.Step):
        return instance._asdict()
    names = [field.name for field in dataclasses.fields(instance)]
    return {name: getattr(instance, name) for name in names if not name.startswith("_")}


@pytest.mark.parametrize("release", LATER_RELEASES)
def test_pickles_load_with_their_values(recording):
    expected = public_objects()
    # The other tests use these three, which cannot be compared field by field.
    names = {path.name for path in (recording / "pickles").iterdir()}
    for name in names - {"Detector", "DynamicLinear", "Result-paused"}:
        loaded = unpickle(recording, name)
        assert type(loaded) is getattr(skf, name)
        for field, value in public_fields(expected[name]).items():
            assert getattr(loaded, field) == pytest.approx(value, nan_ok=True), (name, field)


@pytest.mark.parametrize("release", LATER_RELEASES)
def test_pickled_results_bank_and_kernel_still_work(recording):
    expected = public_objects()
    for name in ("Result", "Result-paused"):
        result = unpickle(recording, name)
        assert result.outliers == expected["Result"].outliers
        assert result.posterior(-1) == pytest.approx(expected["Result"].posterior(-1))

    row = np.load(recording / "bank-row.npy")
    assert_bank_goes_on_as_if_it_had_never_stopped(unpickle(recording, "Bank"), row)

    def probabilities(kernel):
        model = dataclasses.replace(SERIES_MODEL, kernel=kernel)
        return skf.detect(SERIES, model=model).probability

    kernel = unpickle(recording, "DynamicLinear")
    assert probabilities(kernel) == pytest.approx(probabilities(expected["DynamicLinear"]))
