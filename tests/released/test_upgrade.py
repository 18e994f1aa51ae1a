"""What each release stored must open whole, and go on, in this one. See record.py."""

import asyncio
import json
import tarfile
from pathlib import Path

import msgspec
import numpy as np
import polars as pl
import pytest

import skf
from clinicwatch.kafka import topics
from clinicwatch.messages.codec import Headers
from tests.released.record import SAVED_AFTER, SERIES, SERIES_MODEL
from tests.rig import deployment
from tests.servers import scratch_database, sql

TABLES = (
    *("decisions", "alerts", "alert_actions", "dead_letters"),
    *("models", "model_files", "incidence"),
)
Records = list[tuple[int, int, bytes | None, bytes | None, Headers]]


@pytest.fixture(params=sorted(Path(__file__).parent.glob("*.tar.xz")), ids=lambda path: path.name)
def stored(request, tmp_path):
    with tarfile.open(request.param) as archive:
        archive.extractall(tmp_path / "stored", filter="data")
    return tmp_path / "stored"


@pytest.fixture
def released(stored, broker, database, postgres):
    """The release's deployment, stopped. `database` is asked for because it makes the roles."""
    with (
        scratch_database(postgres) as url,
        deployment(broker, url, stored / "model", stored, partitions=0) as rig,
    ):
        sql(url, (stored / "audit.sql").read_text())
        asyncio.run(topics.create_topics(rig.kafka, 2))

        async def refill(producer):
            for name in ("visits", "changelog"):
                kept = (stored / f"{name}.msgpack").read_bytes()
                for number, time, key, value, headers in msgspec.msgpack.decode(kept, type=Records):
                    topic = getattr(rig.topics, name)
                    await producer.send(topic, value, key, number, time, headers)
            await producer.flush()

        rig.call(rig.kafka.producer, refill)
        # Kafka chooses the ids of topics, so these two notes of them cannot be kept as they were.
        rig.sql("UPDATE audit.offsets SET topic_id = %s", rig.visits_topic().id)
        changelog = asyncio.run(topics.require(rig.kafka, rig.topics.changelog))
        (stored / "worker/changelog-id").write_text(changelog.id.hex)
        yield rig


def test_deployment_upgrades_goes_on_and_verifies(released, stored):
    rig = released
    columns = """
        SELECT string_agg(quote_ident(column_name), ', ') FROM information_schema.columns
        WHERE table_schema = 'audit' AND table_name = %s
    """
    queries = [
        f"SELECT ({rig.sql(columns, name)[0][0]})::text FROM audit.{name}" for name in TABLES
    ]
    before = [set(rig.sql(query)) for query in queries]
    assert all(before)
    [(unsent,)] = rig.sql("SELECT alert_id FROM audit.outbox")

    rig.run("init")

    assert [set(rig.sql(query)) for query in queries] == before
    was, now = json.loads((stored / "status.json").read_text()), rig.status()
    for status in (was, now):
        for partition in status["partitions"]:
            del partition["attended"]
    assert {name: now[name] for name in was} == was
    assert rig.run("verify").stdout == ""

    rest = pl.read_parquet(stored / "rest.parquet")
    worker = rig.start("worker")
    rig.produce([(each.key, each.value) for each in rig.read(rig.topics.visits)])
    rig.publish(rest.drop("risk"))
    rig.drain()

    assert rig.count() == was["decisions"] + len(rest)
    assert "discarding" not in worker.log
    # Each state is rebuilt once, with its late visits in their places.
    assert worker.metric("clinicwatch_states_caught_up_total") == rest["patient_id"].n_unique()
    risks = dict(rig.sql("SELECT visit_id, risk FROM audit.decisions"))
    assert [risks[each] for each in rest["visit_id"]] == pytest.approx(rest["risk"].to_list())
    sent = {json.loads(record.value)["alert_id"] for record in rig.read(rig.topics.alerts)}
    assert unsent in sent
    assert len(sent) == 1 + rig.count("alerts") - was["alerts"] > 1
    assert all(rows <= set(rig.sql(query)) for rows, query in zip(before, queries, strict=True))
    assert rig.run("verify").stdout == ""

    # An alert that the release raised can be retracted.
    [ids] = rig.sql("SELECT patient_id, visit_id FROM audit.alerts WHERE alert_id = %s", unsent)
    withdrawal = {"patient_id": ids[0], "visit_id": ids[1], "revision": 1, "withdrawn": True}
    rig.produce([(ids[0].encode(), json.dumps(withdrawal).encode())])
    rig.drain()
    assert [json.loads(each.value)["alert_id"] for each in rig.read(rig.topics.updates)] == [unsent]
    assert rig.run("verify").stdout == ""


def test_saved_detector_goes_on_as_if_it_had_never_stopped(stored):
    unbroken = skf.Detector(SERIES_MODEL, candidates=8)
    expected = [unbroken.update(value) for value in SERIES][SAVED_AFTER:]
    restored = skf.Detector.restore((stored / "detector").read_bytes())
    steps = [restored.update(value) for value in SERIES[SAVED_AFTER:]]
    np.testing.assert_allclose(steps, expected)
    assert steps[-1].last_change == 33


def test_bank_row_goes_on_as_if_it_had_never_stopped(stored):
    bank, times = skf.Bank(SERIES_MODEL), np.arange(len(SERIES))
    expected = bank.update(np.zeros((1, bank.width)), 0 * times, SERIES, times, 0.01)
    later = times[SAVED_AFTER:]
    steps = bank.update(np.load(stored / "bank-row.npy"), 0 * later, SERIES[later], later, 0.01)
    np.testing.assert_allclose(steps.rise_probability, expected.rise_probability[later])
    assert steps.last_change[-1] == 33
