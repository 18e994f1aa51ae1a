"""The README's loop on real patients, with a hospital's medical and surgical units as two sites.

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
from clinicwatch.offline.cohort.labels import labelled
from tests import servers
from tests.rig import run

SITES = {"medical": "Unit1", "surgical": "Unit2"}
START, MIDDLE, HOURS = datetime(2021, 1, 1, tzinfo=UTC), "2022-01-01", 2 * 365 * 24


def write(visits: pl.DataFrame, folder: Path) -> None:
    """As a site would export them: visits with dates and no labels, and a list of onsets."""
    profile, ids = load_profile("sepsis"), visits["patient_id"].unique().sort()
    hours = dict(zip(ids, np.random.default_rng(0).integers(HOURS, size=len(ids)), strict=True))
    later = pl.duration(hours=pl.col("patient_id").replace_strict(hours, return_dtype=pl.Int64))
    dated = visits.with_columns(pl.col("time") + (START - profile.columns.epoch) + later)
    cohort = labelled(dated, profile)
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
            write(visits.filter(pl.col("measurements").struct[flag] == 1), site)
            labels = "--positives", site / "positives.csv", "--profile", "sepsis"
            run("train", site / "visits.csv", *labels, "--out", site / "lent")
        for name, other in zip(SITES, reversed(SITES), strict=True):
            site, borrowed = folder / name, folder / other / "lent"
            print(f"\n## The {name} unit, with the model of the {other} one\n", flush=True)
            with servers.scratch_database(postgres) as url:
                audit = "--database", url
                run("replay", site / "visits.csv", "--model", borrowed, *audit)
                print(run("positives", site / "positives.csv", *audit).stderr)
                audit += ("--from-audit",)
                print(run("train", *audit, "--until", MIDDLE, "--out", site / "own").stdout)
                print(run("evaluate", *audit, "--since", MIDDLE, "--model", site / "own").stdout)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    main(parser.parse_args().data)
