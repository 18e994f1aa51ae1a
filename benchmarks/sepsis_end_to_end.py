"""Check the whole path on real patients: train on 70%, and stream the other 30% through Kafka.

python -m benchmarks.sepsis_end_to_end FOLDER   (training set A of the PhysioNet Challenge 2019)
"""

import argparse
import json
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.alert_quality import split_patients
from benchmarks.bench import deployed, scratch
from clinicwatch.cli.reading import FileReader
from clinicwatch.model.profile import load_profile
from clinicwatch.offline.cohort.scores import auroc
from tests.rig import run


def main(data: Path) -> None:
    visits = FileReader().all_visits(data, load_profile("sepsis"))
    with scratch() as folder:
        known, unseen = split_patients(visits)
        for name, part in {"known": known, "unseen": unseen}.items():
            write_stays(part, folder / name)
        print(
            run("train", folder / "known", "--profile", "sepsis", "--out", folder / "model").stdout
        )
        replayed = run("replay", folder / "unseen", "--model", folder / "model", "--database", "")

        with deployed(folder / "model", folder) as rig:
            rig.run("publish", folder / "unseen")
            rig.start()
            rig.drain(600)
            rows = rig.sql("SELECT patient_id, visit_id, risk FROM audit.decisions")
            in_audit = sorted(
                alert_id for (alert_id,) in rig.sql("SELECT alert_id FROM audit.alerts")
            )
            on_topic = [json.loads(record.value) for record in rig.read(rig.topics.alerts)]
            verified = rig.run("verify").stderr.splitlines()[-1]

    labels = {
        (patient, visit): label
        for patient, visit, label in unseen.select("patient_id", "visit_id", "label").rows()
    }
    decided = [(patient, visit) for patient, visit, _ in rows]
    assert sorted(decided) == sorted(labels), "the audit does not have one decision for each visit"
    from_replay = [json.loads(line) for line in replayed.stdout.splitlines()]
    for alerts in (on_topic, from_replay):
        alerts.sort(key=lambda alert: alert["alert_id"])
    assert on_topic == from_replay, "the topic's alerts are not those of replay"
    assert in_audit == [alert["alert_id"] for alert in on_topic], "they differ from the audit's"
    risks = np.array([risk for _, _, risk in rows])
    ill = np.array([labels[key] for key in decided]) > 0
    print(
        f"{len(rows):,} visits of {unseen['patient_id'].n_unique():,} patients, one decision each"
    )
    print(f"{len(in_audit):,} alerts, the same on the topic, in the audit and from replay")
    print(f"AUROC of the audited risks: {auroc(risks, ill):.3f}")
    print(verified)


def write_stays(visits: pl.DataFrame, folder: Path) -> None:
    """Write the visits in the Challenge's layout, with one pipe-separated file for each stay."""
    folder.mkdir()
    for (patient,), stay in visits.group_by("patient_id"):
        table = stay.select(pl.col("measurements").struct.unnest(), SepsisLabel="label")
        table.write_csv(folder / f"{patient}.psv", separator="|", null_value="NaN")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    main(parser.parse_args().data)
