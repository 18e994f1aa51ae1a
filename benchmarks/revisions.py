"""What revised and late visits cost, through the pipeline and Postgres, on simulated patients.

python -m benchmarks.revisions session   # a revision of the open session, against an append
python -m benchmarks.revisions burst     # the peak memory for one late result of every patient
"""

import argparse
import json
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime, timedelta
from pathlib import Path
from statistics import median

import polars as pl

from benchmarks.bench import peak_megabytes
from clinicwatch.audit.db.migrations import migrate
from clinicwatch.audit.store.commit import COLUMNS
from clinicwatch.engine.engine import Engine
from clinicwatch.model.directory import TrainedModel
from clinicwatch.offline.simulation.cohort import simulate
from tests import servers
from tests.log import Log
from tests.trained_model import model_directory

START = datetime.fromisoformat("1990-01-01T08:00:00Z")
BETWEEN_VISITS = timedelta(days=1)
VALUES = {"pulse": 72, "systolic": 140, "oxygen": 97}


@contextmanager
def audit_of(patients: int, visits: int) -> Iterator[Log]:
    """Yield a pipeline whose audit and store have copies of one well patient's history."""
    cohort = simulate(patients=visits // 20, days=90, seed=6)
    well = cohort.visits.join(cohort.positives, "patient_id", "anti").head(visits)
    history = well.with_columns(
        patient_id=pl.lit("0"),
        visit_id=pl.int_range(pl.len()).cast(pl.String),
        time=pl.lit(START) + pl.int_range(pl.len()) * BETWEEN_VISITS,
    )
    assert len(history) == visits
    with servers.postgres() as server, servers.scratch_database(server) as url:
        log = Log(Engine(TrainedModel.load(model_directory())), migrate(url), url)
        log.send(history)
        others = ", ".join(COLUMNS[1:])
        copy = f"""
            INSERT INTO audit.decisions (patient_id, {others})
            SELECT %s, {others} FROM audit.decisions WHERE patient_id = '0'
        """
        for number in range(1, patients):
            log.sql(copy, str(number))
            log.store.put([str(number)], log.store.get(["0"]))
        log.sql("ANALYZE")
        yield log


def message(patient: int, visit_id: str, at: datetime, values: dict, **more: object) -> bytes:
    fields = {"patient_id": str(patient), "visit_id": visit_id, "time": at.isoformat()}
    return json.dumps(fields | {"measurements": values} | more).encode()


def observation(patient: int, at: datetime, name: str) -> bytes:
    """Return the message that the gateway makes of one FHIR Observation."""
    results = {f"{at}-{name}": {"revision": 1, "measurements": [name], "exact": True}}
    visit_id = f"{at:%Y%m%dT%H%M%SZ}-{name}"
    return message(patient, visit_id, at, {name: VALUES[name]}, results=results)


def session_figures(patients: int, visits: int, rounds: int = 9) -> None:
    """Each batch has one message for each patient, and the four kinds of batch take turns."""
    costs: dict[str, list[float]] = {}
    with audit_of(patients, visits) as log:

        def send(kind: str, messages: list[bytes], in_order: bool) -> None:
            began = time.perf_counter()
            decisions = log.send(messages).batch.result.decisions
            costs.setdefault(kind, []).append((time.perf_counter() - began) / patients * 1e6)
            assert decisions["in_order"].to_list() == [in_order] * patients

        everyone = range(patients)
        for number in range(rounds):
            at = START + (visits + 2 * number) * BETWEEN_VISITS
            name, corrected = f"new-{number}", VALUES | {"pulse": 74}
            send("visit", [message(n, name, at, VALUES) for n in everyone], True)
            revisions = [message(n, name, at, corrected, revision=1) for n in everyone]
            send("revised visit", revisions, False)
            at += BETWEEN_VISITS
            send("observation", [observation(n, at, "pulse") for n in everyone], True)
            send("revised observation", [observation(n, at, "oxygen") for n in everyone], False)
    for kind in ("visit", "observation"):
        append, revision = median(costs[kind]), median(costs[f"revised {kind}"])
        print(f"{visits:,} visits, by {kind}: append {append:.0f} µs,", end=" ")
        print(f"revision {revision:.0f} µs, ratio {revision / append:.1f}")


def burst_figures(patients: int, visits: int = 7500) -> None:
    with audit_of(patients, visits) as log:
        for count in (patients // 10, patients):
            Path("/proc/self/clear_refs").write_text("5")  # Linux then measures the peak afresh.
            at = START + timedelta(minutes=count)
            late = [message(n, f"late-{count}", at, {"sodium": 138}) for n in range(count)]
            began = time.perf_counter()
            assert not log.send(late).batch.result.decisions["in_order"].any()
            print(f"one late result each for {count:,} patients with {visits:,} readings:", end=" ")
            print(f"{peak_megabytes(os.getpid()):.0f} MB, {time.perf_counter() - began:.0f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["session", "burst"])
    parser.add_argument("--patients", type=int)
    options = parser.parse_args()
    if options.part == "session":
        for length in (300, 3000):
            session_figures(options.patients or 300, length)
    else:
        burst_figures(options.patients or 1000)
