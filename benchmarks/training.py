"""Memory and time of `train` at up to the paper's size, and the quality of what comes out.

python -m benchmarks.training [--millions 0.9 4.4 15]

The visits are simulated. It needs 10 GB of disk.
"""

import argparse
from pathlib import Path

import polars as pl

from benchmarks.alert_quality import DAYS, PATIENTS, text
from benchmarks.bench import cost, scratch
from clinicwatch.model.directory import TrainedModel
from clinicwatch.offline.evaluation.evaluate import evaluate
from clinicwatch.offline.evaluation.metrics import compare
from clinicwatch.offline.simulation.cohort import Cohort, simulate


def write(folder: Path, visits: int, incidence: pl.DataFrame) -> int:
    """A cohort of about this size, simulated a part at a time. Returns its real size."""
    written, positives = 0, []
    (folder / "visits").mkdir(parents=True)
    while written < 0.97 * visits:
        seed = 100 + len(positives)
        part, renamed = simulate(PATIENTS, DAYS, seed, incidence), f"{seed}" + pl.col("patient_id")
        own = part.visits.with_columns(patient_id=renamed)
        Cohort(own, part.positives, incidence).write(folder)
        (folder / "visits.csv").rename(folder / "visits" / f"{seed}.csv")
        positives.append(part.positives.with_columns(patient_id=renamed))
        written += len(own)
    Cohort(own.clear(), pl.concat(positives), incidence).write(folder)
    return written


def main(millions: list[float]) -> None:
    test, first = simulate(PATIENTS, DAYS, seed=2), None
    for size in millions:
        with scratch() as folder:
            visits = write(folder, int(size * 1e6), test.incidence)
            spent = cost(
                *("train", folder / "visits", "--profile", "dialysis", "--out", folder / "model"),
                *("--positives", folder / "positives.csv", "--hazard", folder / "hazard.csv"),
            )
            model = TrainedModel.load(folder / "model")
        found = evaluate(test.visits, model, test.positives, test.incidence)
        summary, sums = found.summary, found.sums[found.summary.rule]
        first = first or (spent, sums)
        print(
            f"{visits:,} visits: {spent.megabytes:,.0f} MB "
            f"({spent.megabytes / first[0].megabytes:.2f} of the first), {spent.seconds:.0f} s "
            f"({spent.seconds / first[0].seconds:.1f}); AUROC {summary.auroc:.3f}, "
            f"alert F1 {text(summary.methods[summary.rule].alert_f1)}, "
            f"{text(compare(sums, first[1]).alert_f1_ratio, '.2f')} of the first",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--millions", type=float, nargs="+", default=[0.9, 4.4, 15])
    main(parser.parse_args().millions)
