"""Record what a release stores, for test_upgrade.py. Run it in a checkout of that release:

python -m tests.released.record tests/released/COMMIT.tar.xz

Every patient is simulated. A recording is never made again: a new release gets a new file.
"""

import json
import shutil
import subprocess
import sys
import tarfile
import tempfile
from datetime import timedelta
from pathlib import Path

import msgspec
import numpy as np
import polars as pl

import skf
from clinicwatch.engine.engine import Engine
from clinicwatch.engine.scoring.incidence import Incidence
from clinicwatch.messages import codec
from clinicwatch.model.profile import load_profile
from clinicwatch.offline.cohort.replay import replay
from clinicwatch.offline.simulation.cohort import Cohort, simulate
from clinicwatch.offline.training.train import train
from tests import servers
from tests.rig import deployment

SERIES = np.sin(np.arange(60.0)) / 4 + 2 * (np.arange(60) >= 33)
SAVED_AFTER = 30
SERIES_MODEL = skf.Model(skf.Exponential(2), 1, skf.ConjugatePrior(0, 0.1, 2, 0.1))


def record_library(folder):
    detector, bank = skf.Detector(SERIES_MODEL, candidates=8), skf.Bank(SERIES_MODEL)
    row, times = np.zeros((1, bank.width)), np.arange(SAVED_AFTER)
    for value in SERIES[:SAVED_AFTER]:
        detector.update(value)
    bank.update(row, [0] * SAVED_AFTER, SERIES[:SAVED_AFTER], times, 0.01)
    (folder / "detector").write_bytes(detector.save())
    np.save(folder / "bank-row.npy", row)


def record_service(folder, scratch):
    past = simulate(patients=600, days=120, seed=1)
    model = train(past.visits, load_profile("dialysis"), past.positives, past.incidence).model
    model.save(folder / "model")

    # Twelve patients who get an alert. Their last third is left for the later release.
    cohort = simulate(patients=400, days=120, seed=2)
    [result] = replay(Engine(model), [cohort.visits], Incidence(cohort.incidence))
    ill = list(dict.fromkeys(alert.patient_id for alert in result.alerts))
    chosen = pl.col("patient_id").is_in(ill[:: len(ill) // 12][:12])
    visits = cohort.visits.filter(chosen)
    backfill, live, rest = visits.iter_slices(len(visits) // 3 + 1)
    risks = result.decisions.filter(chosen).select("visit_id", "risk").tail(len(rest))
    rest.join(risks, "visit_id", maintain_order="left").write_parquet(folder / "rest.parquet")
    Cohort(backfill, cohort.positives, cohort.incidence).write(scratch)

    # One more patient, with a late visit, a temperature in Fahrenheit, and a conflict.
    untidy = live.filter(pl.col("patient_id") == live["patient_id"][0])
    untidy = untidy.with_columns(patient_id=pl.lit("untidy"))
    fahrenheit = pl.col("measurements").struct.with_fields(temperature=98.6)
    late = untidy[2].with_columns(fahrenheit, visit_id=pl.lit("late"))
    late = late.with_columns(pl.col("time") - timedelta(hours=1))
    untidy = pl.concat([untidy[:6], late, untidy[6:], untidy[0].with_columns(fahrenheit)])

    with (
        servers.local_kafka() as kafka,
        servers.local_postgres() as postgres,
        deployment(kafka.broker, postgres.get_uri(), folder / "model", scratch, 2) as rig,
    ):
        rig.run("hazard", scratch / "hazard.csv")
        rig.run("replay", scratch / "visits.csv")
        worker = rig.start()
        rig.produce([(b"k", b"\xff garbage"), (b"k", b"{}")], headers=[("trace", b"\x01")])
        for part in pl.concat([live, untidy]).iter_slices(4):
            rig.produce(codec.encode(part))
            rig.drain()
        assert worker.stop() == 0
        alerts = rig.sql("SELECT alert_id FROM audit.alerts ORDER BY time DESC LIMIT 3")
        act = "INSERT INTO audit.alert_actions (alert_id, action, actor) VALUES (%s, %s, 'ward')"
        for (alert,), action in zip(
            alerts, ("acknowledged", "confirmed", "dismissed"), strict=True
        ):
            rig.sql(act, alert, action)
        rig.sql("INSERT INTO audit.outbox (alert_id) VALUES (%s)", alerts[0][0])

        dump = [postgres.bin_path / "pg_dump", "--no-owner", "--inserts", rig.url]
        lines = subprocess.check_output(dump, text=True).splitlines(keepends=True)
        (folder / "audit.sql").write_text("".join(each for each in lines if each[0] != "\\"))
        for name in ("visits", "changelog"):
            records = rig.read(getattr(rig.topics, name))
            kept = [(r.partition, r.timestamp, r.key, r.value, r.headers) for r in records]
            (folder / f"{name}.msgpack").write_bytes(msgspec.msgpack.encode(kept))
        (folder / "status.json").write_text(
            json.dumps(json.loads(rig.run("status", "--json").stdout))
        )
    # RocksDB's own log names the machine and its paths.
    shutil.copytree(worker.directory, folder / "worker", ignore=shutil.ignore_patterns("LOG*"))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, tarfile.open(sys.argv[1], "w:xz") as archive:
        (kept := Path(scratch, "kept")).mkdir()
        record_library(kept)
        record_service(kept, Path(scratch))
        archive.add(kept, ".")
