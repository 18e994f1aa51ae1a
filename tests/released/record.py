"""Record what a release stores, for test_upgrade.py. Run it in a checkout of that release:

    sudo unshare --uts sh -c 'hostname localhost &&
        .venv/bin/python -m tests.released.record tests/released/COMMIT.tar.xz'

RocksDB writes the host's name into its files, so `unshare` gives this one process a neutral name.
Every patient is simulated. A recording is never made again: a new release gets a new file.

| in the archive | holds |
| --- | --- |
| `model/`, `worker/` | the model, and a stopped worker's data directory with its RocksDB |
| `audit.sql`, `seal.json`, `status.json` | a dump of the audit, its seal, and `status --json` |
| `visits.msgpack`, `changelog.msgpack` | the records on those two topics |
| `rest.parquet` | the visits that come next, with what the release decided about each |
| `detector*`, `bank-row.npy`, `pickles/` | what `skf` saves |
"""

import json
import pickle
import shutil
import socket
import subprocess
import sys
import tarfile
import tempfile
from dataclasses import replace
from datetime import timedelta
from functools import partial
from pathlib import Path

import msgspec
import numpy as np
import polars as pl

import skf
from clinicwatch.model.profile import load_profile
from clinicwatch.offline.simulation.charting import chart
from clinicwatch.offline.simulation.cohort import simulate
from clinicwatch.offline.training.train import train
from tests import servers
from tests.rig import deployment, run

# Existing recordings were made from these values, so they must not change.
SERIES = np.sin(np.arange(60.0)) / 4 + 2 * (np.arange(60) >= 33)
SAVED_AFTER = 30  # Detectors and bank rows are saved after this many values of the series.
SERIES_MODEL = skf.Model(skf.Exponential(2), 1, skf.ConjugatePrior(0, 0.1, 2, 0.1))
# Outliers, a season and a warp are what format 2 of a saved detector adds to format 1.
SEASONAL_MODEL = replace(
    SERIES_MODEL, outliers=0.01, season=skf.Season(2 * np.pi, (0.0,), (0.2,)), warp=skf.Warp(0, 2)
)

# The columns of `audit.versions` that `rest.parquet` has beside each visit.
DECISION_COLUMNS = ("outcome", "risk", "change_probability")
INSERT_ACTION = "INSERT INTO audit.alert_actions (alert_id, action, actor) VALUES (%s, %s, 'ward')"


def partway_detector(model):
    """Return a detector that has seen the first `SAVED_AFTER` values of the series."""
    detector = skf.Detector(model, candidates=8)
    for value in SERIES[:SAVED_AFTER]:
        detector.update(value)
    return detector


def public_objects():
    """Return an instance of each public class of `skf`, by the name of the class."""
    bank = skf.Bank(SERIES_MODEL)
    times = np.arange(len(SERIES))
    # G(gap) = [[1]] and W(gap) = [[gap]], from functions that a pickle can name.
    random_walk = skf.DynamicLinear(
        F=[1], G=partial(np.power, np.ones((1, 1))), W=partial(np.full, (1, 1)), initial=[[1]]
    )
    result = skf.detect(SERIES, model=SEASONAL_MODEL)
    objects = [
        bank,
        bank.update(np.zeros((1, bank.width)), 0 * times, SERIES, times, 0.01),
        result,
        skf.Changes(result.y, result.t, result.last_change, result.segmentation),
        partway_detector(SEASONAL_MODEL),
        partway_detector(SEASONAL_MODEL).update(SERIES[SAVED_AFTER]),
        SEASONAL_MODEL,
        SEASONAL_MODEL.season,
        SEASONAL_MODEL.warp,
        SEASONAL_MODEL.prior,
        skf.ObjectivePrior(2, "skfcpd"),
        skf.Exponential(2),
        skf.Matern52(3),
        skf.Drifting(2, 0.1),
        skf.Independent(),
        random_walk,
    ]
    return {type(instance).__name__: instance for instance in objects}


def record_library(folder):
    """Save what `skf` stores: detectors, a bank's row, and a pickle of each public class."""
    (folder / "detector").write_bytes(partway_detector(SERIES_MODEL).save())
    (folder / "detector-seasonal").write_bytes(partway_detector(SEASONAL_MODEL).save())

    bank = skf.Bank(SERIES_MODEL)
    row = np.zeros((1, bank.width))
    bank.update(row, [0] * SAVED_AFTER, SERIES[:SAVED_AFTER], np.arange(SAVED_AFTER), 0.01)
    np.save(folder / "bank-row.npy", row)

    objects = public_objects()
    assert objects.keys() == {name for name in skf.__all__ if isinstance(getattr(skf, name), type)}
    (folder / "pickles").mkdir()
    for name, instance in objects.items():
        (folder / "pickles" / name).write_bytes(pickle.dumps(instance))
    # `posterior` leaves a paused filter in the result, and a pickle then holds that too.
    objects["Result"].posterior(SAVED_AFTER)
    (folder / "pickles/Result-paused").write_bytes(pickle.dumps(objects["Result"]))


def simulated_feed(model_dir, scratch):
    """Return a file of visits to backfill, versions to send live, and the rest of the versions.

    They belong to twelve patients who get an alert. Three are charted in pieces and with mistakes,
    which gives sessions, late visits, revisions and withdrawals. The cohort's incidence and lab
    tests are written to `scratch`.
    """
    cohort = simulate(patients=400, days=120, seed=2)
    cohort.write(scratch)
    hazard = "--hazard", scratch / "hazard.csv"
    alerts = run("replay", scratch / "visits.csv", "--model", model_dir, *hazard).stdout
    alerted = list(dict.fromkeys(json.loads(line)["patient_id"] for line in alerts.splitlines()))
    patients = alerted[:: len(alerted) // 12][:12]
    is_chosen = pl.col("patient_id").is_in(patients)
    is_charted = pl.col("patient_id").is_in(patients[1::4])

    tidy = cohort.visits.filter(is_chosen & ~is_charted)
    charted = chart(cohort.visits.filter(is_charted), seed=2, mistakes=40).drop("sent")
    backfill, live, rest = tidy.iter_slices(len(tidy) // 3 + 1)
    charted_live, charted_rest = charted.iter_slices(2 * len(charted) // 3)

    # One more patient is only backfilled, and is then erased.
    backfill = pl.concat([backfill, backfill.head(1).with_columns(patient_id=pl.lit("erased"))])
    replace(cohort, visits=backfill, positives=cohort.positives.filter(is_chosen)).write(scratch)
    return (
        scratch / "visits.csv",
        pl.concat([live, charted_live], how="diagonal"),
        pl.concat([rest, charted_rest], how="diagonal"),
    )


def scripted_feed(start):
    """Return three lists of messages for the cases that a simulation might miss.

    The first is sent before staff answer any alert, the second after, and the third is left for a
    later release. Each patient is named for the case.
    """

    def visit(patient, day, fields=None, **measurements):
        return {
            "patient_id": patient,
            "visit_id": f"day-{day}",
            "time": (start + timedelta(days=day)).isoformat(),
            "measurements": measurements,
        } | (fields or {})

    def observation(result_id, revision=0, **measurements):
        result = {"revision": revision, "measurements": list(measurements)}
        return visit("observations", 0, {"results": {result_id: result}}, **measurements)

    before_answers = [
        visit("muted", 0, temperature=40.2),
        visit("muted", 1, temperature=40.1),
        visit("dismissed", 0, temperature=40.2),
        visit("unsent", 0, temperature=40.2),
        visit("revised", 0, temperature=40.2),
        visit("revised", 0, {"revision": 1}, temperature=36.6),
        visit("withdrawn", 0, pulse=150),
        visit("withdrawn", 0, {"revision": 1, "withdrawn": True}),
        visit("untidy", 2, temperature=98.6, pulse="irregular"),
        visit("untidy", 0, temperature=36.6),  # It is late.
        visit("untidy", 0, temperature=36.9),  # It conflicts with the one before.
        observation("a", albumin=3.9),
        observation("b", sodium=139),
        observation("c", calcium=9.1),
        observation("a", revision=1, albumin=3.4),
        observation("c", revision=1),  # With no measurements, it is withdrawn.
    ]
    after_answers = [visit("dismissed", 1, temperature=40.3), visit("untidy", 4, temperature=36.7)]
    rest = [
        visit("muted", 2, temperature=40.0),
        visit("dismissed", 2, temperature=40.1),
        visit("revised", 1, temperature=40.2),
        visit("untidy", 4.01, pulse=72),  # It joins the session that the release left open.
        observation("b", revision=1, sodium=131),
    ]
    return before_answers, after_answers, rest


def as_frame(messages, like):
    """Return visit messages as rows with the same types as the frame `like`."""
    schema = {name: like.schema[name] for name in ("patient_id", "visit_id", "measurements")}
    rows = [
        message | {"results": json.dumps(message["results"]) if "results" in message else None}
        for message in messages
    ]
    frame = pl.DataFrame(rows, schema | {"time": pl.String, "results": pl.String})
    return frame.with_columns(pl.col("time").str.to_datetime(time_zone="UTC"))


def send_singly(rig, messages):
    for message in messages:
        rig.produce([(message["patient_id"].encode(), json.dumps(message).encode())])
        rig.drain()


def answer_alerts(rig):
    """Acknowledge, confirm and dismiss an alert each, and log one view of a patient."""
    of_patient = "SELECT alert_id FROM audit.alerts WHERE patient_id = %s"
    for patient, action in (
        ("unsent", "acknowledged"),
        ("muted", "confirmed"),
        ("dismissed", "dismissed"),
    ):
        [(alert_id,)] = rig.sql(of_patient, patient)
        rig.sql(INSERT_ACTION, alert_id, action)
    rig.sql("INSERT INTO audit.access (actor, patient_id) VALUES ('ward', 'dismissed')")


def assert_every_case_is_stored(rig):
    for rows in (
        "alerts WHERE rule = 'limit'",
        "alerts WHERE rule <> 'limit'",
        "versions WHERE outcome = 'muted'",
        "versions WHERE withdrawn",
        "versions WHERE kafka_partition IS NULL",  # They were backfilled.
        "alert_actions WHERE action = 'dismissed'",
        "dead_letters WHERE cause = 'conflict'",
        "revisions",
        "retractions",
        "results",
        "test_results",
        "erasures",
    ):
        assert rig.count(rows), rows
    assert rig.read(rig.topics.changelog), "by chance nothing went to the changelog; record again"


def save_deployment(rig, postgres, worker, folder):
    """Save the audit, its seal, the topics and the data directory of a stopped worker."""
    rig.run("verify", "--write-seal", folder / "seal.json")
    dump = [postgres.bin_path / "pg_dump", "--no-owner", "--inserts", rig.url]
    lines = subprocess.check_output(dump, text=True).splitlines(keepends=True)
    # Lines that begin with a backslash are commands that only psql understands.
    (folder / "audit.sql").write_text("".join(line for line in lines if line[0] != "\\"))
    for name in ("visits", "changelog"):
        records = [
            (record.partition, record.timestamp, record.key, record.value, record.headers)
            for record in rig.read(getattr(rig.topics, name))
        ]
        (folder / f"{name}.msgpack").write_bytes(msgspec.msgpack.encode(records))
    (folder / "status.json").write_text(json.dumps(rig.status()))
    # RocksDB's own log names the machine and its paths.
    shutil.copytree(worker.directory, folder / "worker", ignore=shutil.ignore_patterns("LOG*"))


def decide(rig, versions):
    """Send versions to the running worker, and return its decisions by patient and arrival."""
    [(sent_at,)] = rig.sql("SELECT now()")
    rig.publish(versions)
    rig.drain()
    query = f"""
        SELECT {", ".join(DECISION_COLUMNS)} FROM audit.versions WHERE decided_at > %s
        ORDER BY patient_id, seq
    """
    rows = rig.sql(query, sent_at)
    assert len(rows) == len(versions)
    return pl.DataFrame(rows, DECISION_COLUMNS, orient="row", infer_schema_length=None)


def record_service(folder, scratch):
    """Run a deployment on a simulated feed, and save all that it stores."""
    past = simulate(patients=600, days=120, seed=1)
    model = train(past.visits, load_profile("dialysis"), past.positives, past.incidence).model
    model.save(folder / "model")
    backfill_file, live, rest = simulated_feed(folder / "model", scratch)
    before_answers, after_answers, scripted_rest = scripted_feed(live["time"].max())
    rest = pl.concat([rest, as_frame(scripted_rest, like=rest)], how="diagonal")
    rest = rest.sort("patient_id", maintain_order=True)

    with (
        servers.local_kafka() as kafka,
        servers.local_postgres() as postgres,
        deployment(kafka.broker, postgres.get_uri(), folder / "model", scratch, 2) as rig,
    ):
        rig.run("hazard", scratch / "hazard.csv")
        rig.run("replay", backfill_file)
        rig.run("positives", scratch / "positives.csv")
        rig.sql("SELECT audit.erase_patient('erased', 'request 1')")

        worker = rig.start()
        rig.produce([(b"k", b"\xff garbage"), (b"k", b"{}")], headers=[("trace", b"\x01")])
        # Small batches write many states, so that some of them reach the changelog.
        for batch in live.iter_slices(4):
            rig.produce(batch)
            rig.drain()
        send_singly(rig, before_answers)
        answer_alerts(rig)
        send_singly(rig, after_answers)
        assert worker.stop() == 0

        # One alert is left in the outbox, as if the worker had stopped before it sent it.
        rig.sql("""
            INSERT INTO audit.outbox (alert_id)
            SELECT alert_id FROM audit.alerts WHERE patient_id = 'unsent'
        """)
        assert_every_case_is_stored(rig)
        save_deployment(rig, postgres, worker, folder)

        rig.start()
        rest.hstack(decide(rig, rest)).write_parquet(folder / "rest.parquet")


def assert_no_local_paths(folder):
    for file in filter(Path.is_file, folder.rglob("*")):
        for path in (tempfile.gettempdir(), Path.cwd(), Path.home(), sys.prefix):
            assert str(path).encode() not in file.read_bytes(), f"{file.name} holds {path}"


def without_owner(member):
    return member.replace(uid=0, gid=0, uname="", gname="", deep=False)


def main(archive_path):
    if Path(archive_path).exists():
        sys.exit(f"{archive_path} exists, and a recording is never made again")
    if socket.gethostname() != "localhost":
        sys.exit("the recording would hold this host's name; see the top of record.py")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, "recording")
        folder.mkdir()
        record_library(folder)
        record_service(folder, Path(scratch))
        assert_no_local_paths(folder)
        with tarfile.open(archive_path, "x:xz") as archive:
            archive.add(folder, ".", filter=without_owner)


if __name__ == "__main__":
    main(sys.argv[1])
