"""Retrain from the audit on real patients, with a medical and a surgical unit as two sites.

python -m benchmarks.two_sites FOLDER   (training set A of the PhysioNet Challenge 2019)

The data has no dates, so each stay begins at a random hour of two years. Each site borrows the
other's model, retrains on its own first year, and compares the two on its second.
"""

import argparse
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.bench import scratch
from clinicwatch.cli.reading import FileReader
from clinicwatch.model.profile import load_profile
from clinicwatch.offline.cohort.labels import label_cohort
from tests import servers
from tests.rig import run

SITES = {"medical": "Unit1", "surgical": "Unit2"}  # the measurement that is 1 for each unit
START = datetime(2021, 1, 1, tzinfo=UTC)
MIDDLE = "2022-01-01"
HOURS = 2 * 365 * 24


def write_site(visits: pl.DataFrame, folder: Path) -> None:
    """Write what a site would export: dated visits without labels, and a list of onsets."""
    profile = load_profile("sepsis")
    ids = visits["patient_id"].unique().sort()
    hours = dict(zip(ids, np.random.default_rng(0).integers(HOURS, size=len(ids)), strict=True))
    offset = pl.duration(hours=pl.col("patient_id").replace_strict(hours, return_dtype=pl.Int64))
    dated = visits.with_columns(pl.col("time") + (START - profile.columns.epoch) + offset)
    cohort = label_cohort(dated, profile)
    onsets = cohort.episodes.select(
        patient_id=cohort.patient_ids[cohort.episodes["patient"]], time="anchor"
    )
    table = dated.select("patient_id", "time", pl.col("measurements").struct.unnest())
    folder.mkdir()
    for name, rows in {"visits": table, "positives": onsets}.items():
        rows.write_csv(folder / f"{name}.csv", datetime_format="%Y-%m-%dT%H:%M:%SZ")


def main(data: Path) -> None:
    visits = FileReader().all_visits(data, load_profile("sepsis"))
    with scratch() as folder, servers.postgres() as postgres:
        for name, flag in SITES.items():
            site = folder / name
            write_site(visits.filter(pl.col("measurements").struct[flag] == 1), site)
            labels = "--positives", site / "positives.csv", "--profile", "sepsis"
            run("train", site / "visits.csv", *labels, "--out", site / "lent")
        for name, other in zip(SITES, reversed(SITES), strict=True):
            site = folder / name
            borrowed = folder / other / "lent"
            print(f"\n## The {name} unit, with the model of the {other} one\n", flush=True)
            with servers.scratch_database(postgres) as url:
                audit = "--database", url
                run("replay", site / "visits.csv", "--model", borrowed, *audit)
                print(run("positives", site / "positives.csv", *audit).stderr)
                audit += ("--from-audit",)
                retrained = site / "retrained"
                print(run("train", *audit, "--until", MIDDLE, "--out", retrained).stdout)
                print(run("evaluate", *audit, "--since", MIDDLE, "--model", retrained).stdout)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    main(parser.parse_args().data)
