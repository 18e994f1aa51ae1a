"""Measure `train`'s memory, time and model quality on cohorts up to the size of the paper's.

python -m benchmarks.training [--millions 0.9 4.4 15]

The visits are simulated. The benchmark needs 10 GB of disk.
"""

import argparse
from pathlib import Path

import polars as pl

from benchmarks.alert_quality import DAYS, PATIENTS, with_interval
from benchmarks.bench import cost, scratch
from clinicwatch.model.directory import TrainedModel
from clinicwatch.offline.evaluation.evaluate import evaluate
from clinicwatch.offline.evaluation.metrics import compare
from clinicwatch.offline.simulation.cohort import Cohort, simulate


def write_cohort(folder: Path, visits: int, incidence: pl.DataFrame) -> int:
    """Simulate and write about this many visits, a part at a time, and return the exact number."""
    written = 0
    positives = []
    (folder / "visits").mkdir(parents=True)
    while written < 0.97 * visits:
        seed = 100 + len(positives)
        part = simulate(PATIENTS, DAYS, seed, incidence)
        unique_id = f"{seed}" + pl.col("patient_id")
        part_visits = part.visits.with_columns(patient_id=unique_id)
        Cohort(part_visits, part.positives, incidence).write(folder)
        (folder / "visits.csv").rename(folder / "visits" / f"{seed}.csv")
        positives.append(part.positives.with_columns(patient_id=unique_id))
        written += len(part_visits)
    Cohort(part_visits.clear(), pl.concat(positives), incidence).write(folder)
    return written


def main(millions: list[float]) -> None:
    test = simulate(PATIENTS, DAYS, seed=2)
    first_usage = first_totals = None
    for size in millions:
        with scratch() as folder:
            visits = write_cohort(folder, int(size * 1e6), test.incidence)
            usage = cost(
                *("train", folder / "visits", "--profile", "dialysis", "--out", folder / "model"),
                *("--positives", folder / "positives.csv", "--hazard", folder / "hazard.csv"),
            )
            model = TrainedModel.load(folder / "model")
        evaluation = evaluate(test.visits, model, test.positives, test.incidence)
        summary = evaluation.summary
        totals = evaluation.totals[summary.rule]
        if first_usage is None:
            first_usage, first_totals = usage, totals
        print(
            f"{visits:,} visits: {usage.megabytes:,.0f} MB "
            f"({usage.megabytes / first_usage.megabytes:.2f} of the first), {usage.seconds:.0f} s "
            f"({usage.seconds / first_usage.seconds:.1f}), "
            f"{usage.disk_bytes / visits:.0f} bytes of disk a visit; AUROC {summary.auroc:.3f}, "
            f"alert F1 {with_interval(summary.methods[summary.rule].alert_f1)}, "
            f"{with_interval(compare(totals, first_totals).alert_f1_ratio, '.2f')} of the first",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--millions", type=float, nargs="+", default=[0.9, 4.4, 15])
    main(parser.parse_args().millions)
