"""The figures of docs/evaluation.md.

    python -m benchmarks.alert_quality --sepsis FOLDER --counties FOLDER [--plots docs/img]

`--sepsis` is training set A of the PhysioNet 2019 Challenge. `--counties` holds daily cases and
populations, in any layout that `--hazard` reads. The simulated cohort needs neither.
"""

import argparse
import json
from collections import Counter
from datetime import date, datetime
from itertools import pairwise
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
from scipy.special import expit

from clinicwatch.cli.reading import FileReader
from clinicwatch.engine.engine import Engine
from clinicwatch.engine.scoring.incidence import Incidence
from clinicwatch.engine.scoring.rules import posterior
from clinicwatch.model.directory import TrainedModel
from clinicwatch.model.profile import load_profile
from clinicwatch.offline.cohort.labels import labelled
from clinicwatch.offline.evaluation import plots
from clinicwatch.offline.evaluation.evaluate import Evaluation, evaluate, evaluate_run
from clinicwatch.offline.evaluation.metrics import Estimate, auroc, summarise
from clinicwatch.offline.evaluation.tables import limit_note, method_tables, verdict
from clinicwatch.offline.simulation.charting import chart
from clinicwatch.offline.simulation.cohort import Cohort, simulate
from clinicwatch.offline.training.baselines import RIVALS
from clinicwatch.offline.training.train import Trained, train
from tests.rig import undisturbed

TRAINING_SHARE = 0.7
SEPSIS_BUDGET, DIALYSIS_BUDGET = 5.0, 0.5
PATIENTS, DAYS = 10_000, 220


def split(visits: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The training patients' visits, and the test patients', on whom nothing is tuned."""
    ids = visits["patient_id"].unique().sort()
    order = np.random.default_rng(0).permutation(len(ids))
    known = pl.col("patient_id").is_in(ids[order[: round(TRAINING_SHARE * len(ids))]].implode())
    return visits.filter(known), visits.filter(~known)


def sepsis(folder: Path, pictures: Path | None) -> None:
    profile = load_profile("sepsis")
    past, test = split(FileReader().all_visits(folder, profile))
    trained = train(past, profile, rivals=True)
    evaluation = evaluate(test, trained.model)
    show("Sepsis, test patients", trained, evaluation)
    if pictures:
        plots.catches(evaluation).savefig(pictures / "evaluation-catches.png", dpi=110)
        plots.calibration(evaluation).savefig(pictures / "evaluation-calibration.png", dpi=110)

    budgeted = train(past, profile, alert_budget=SEPSIS_BUDGET).model
    show_budget(SEPSIS_BUDGET, evaluate(test, budgeted))
    latest = train(past, profile, features="latest", rivals=True)
    show("Sepsis, --features latest", latest, evaluate(test, latest.model))


def dialysis(pictures: Path | None) -> None:
    past, test = simulate(PATIENTS, DAYS, seed=1), simulate(PATIENTS, DAYS, seed=2)
    profile = load_profile("dialysis")
    trained = train(past.visits, profile, past.positives, past.incidence, rivals=True)
    evaluation = evaluate(test.visits, trained.model, test.positives, test.incidence)
    show("Simulated dialysis cohort", trained, evaluation)
    show_charting(trained.model, test)
    if pictures:
        plots.patients(evaluation).savefig(pictures / "evaluation-patients.png", dpi=90)

    budgeted = train(
        past.visits, profile, past.positives, past.incidence, alert_budget=DIALYSIS_BUDGET
    ).model
    show_budget(DIALYSIS_BUDGET, evaluate(test.visits, budgeted, test.positives, test.incidence))

    latest = train(
        past.visits, profile, past.positives, past.incidence, features="latest", rivals=True
    )
    evaluated = evaluate(test.visits, latest.model, test.positives, test.incidence)
    show("Simulated dialysis cohort, --features latest", latest, evaluated)

    cohort, score = evaluation.cohort, evaluation.run.score
    days = (cohort.time - cohort.of_episodes("anchor")[cohort.episode]) / 86_400e6
    early = (cohort.episode >= 0) & (days.round() == -3)
    compared = early | (cohort.episode < 0)
    early_auroc = auroc(score[compared], early[compared])
    print(f"Labelled: {cohort.label.mean():.2%}. AUROC 3 days before the test: {early_auroc:.2f}.")

    for window in ((0, 7), (-4, 7), (-2, 14)):
        other = labelled(test.visits, profile, test.positives, window)
        methods = evaluate_run(other, evaluation.run).summary.methods
        scores = {name: m.visit_f1 for name, m in methods.items() if m.visit_f1}
        print(window, "visit F1:", ", ".join(f"{n} {f1.value:.3f}" for n, f1 in scores.items()))


def show_charting(model: TrainedModel, test: Cohort) -> None:
    """The alerts of the first 2,000 patients, as whole sessions and as a clinic charts them."""
    chosen = test.visits["patient_id"].unique().sort().head(2000).implode()
    visits = test.visits.filter(pl.col("patient_id").is_in(chosen))
    engine, zone = Engine(model), ZoneInfo(model.profile.zone)

    def days(versions: pl.DataFrame) -> tuple[list[tuple[str, date]], int]:
        """Of the alerts that staff are sent and that stand, and how many were retracted."""
        _, alerts, retracted = undisturbed(engine, versions, Incidence(test.incidence))
        standing = (alert for name, alert in alerts.items() if name not in retracted)
        when = ((each["patient_id"], datetime.fromisoformat(each["time"])) for each in standing)
        return [(who, time.astimezone(zone).date()) for who, time in when], len(retracted)

    tidy, _ = days(visits)
    for name, versions in {
        "In pieces": chart(visits, 0, mistakes=0).sort("time", "visit_id"),
        "With late labs and mistakes too": chart(visits, 0),
    }.items():
        found, retracted = days(versions.drop("sent"))
        same = (Counter(tidy) & Counter(found)).total() / len(tidy)
        print(f"{name}: {same:.1%} of the tidy feed's {len(tidy)} alerts on the same day,", end=" ")
        print(f"{len(found) / len(tidy):.2f} times as many; {retracted} more were retracted.")


def counties(folder: Path) -> None:
    """Simulated patients who fall ill as real counties did, watched with and without the counts."""
    incidence, profile = FileReader().incidence(folder), load_profile("dialysis")
    past, test = (simulate(PATIENTS, 365, seed, incidence) for seed in (1, 2))
    informed, blind = (
        evaluate(
            test.visits,
            train(past.visits, profile, past.positives, counts).model,
            test.positives,
            counts,
        )
        for counts in (incidence, None)
    )
    print(f"\n## County incidence: {informed.summary.episodes:,} simulated episodes\n")
    for rule in ("paper", "posterior"):
        # `summarise` gives each F1 as a ratio to that of the entry named "threshold".
        both = summarise({"threshold": blind.sums[rule], "informed": informed.sums[rule]})
        without, given = both.values()
        print(
            f"{rule}: alert F1 {text(without.alert_f1)} without, {text(given.alert_f1)} with; "
            f"ratio {text(given.alert_f1_over_threshold)}"
        )


def show(title: str, trained: Trained, evaluation: Evaluation) -> None:
    summary, settings = evaluation.summary, trained.model.settings
    print(f"\n## {title}\n\n{summary.patients:,} patients, {summary.visits:,} visits, ", end="")
    print(f"{summary.episodes:,} episodes, AUROC {summary.auroc:.3f}\n")
    for table in method_tables(summary):
        print("|", " | ".join(table.headings), "|\n|" + " --- |" * len(table.headings))
        for name, cells in table.rows.items():
            print("|", name, "|", " | ".join(f"{c.text} ({c.interval})" for c in cells), "|")
        print()
    print(verdict(summary), limit_note(summary))
    print("In validation:", ", ".join(f"{n} {t.f1:.3f}" for n, t in trained.validation.items()))

    rule = settings.rules["posterior"]
    evidence = evaluation.run.scored.evidence(settings.calm, rule.rate, rule.incidence_weight)
    steady = posterior(rule, evidence).steady
    clear = 1 - steady[evaluation.detections["posterior"].alerts].mean()
    print(f"{clear:.0%} of the posterior rule's alerts follow a clear rise.")
    paper = summary.methods["paper"].alert_f1_over_threshold
    print(f"The paper's rule has {text(paper, '.2f')} times the threshold's alert F1.")
    print("NEWS2 alerts from", json.loads(trained.model.files[RIVALS])["news2_limit"])

    risk, label = expit(evaluation.run.score), evaluation.cohort.label
    for low, high in pairwise((0, 0.02, 0.05, 0.15, 0.25, 0.5, 1)):
        if (band := (risk >= low) & (risk < high)).any():
            given, ill = risk[band].mean(), label[band].mean()
            print(f"Risk from {low:.0%}: {band.sum():,} visits, given {given:.1%}, ill {ill:.1%}")


def show_budget(budget: float, evaluation: Evaluation) -> None:
    found = evaluation.summary.methods[evaluation.summary.rule]
    print(
        f"With a budget of {budget:g}: {text(found.alerts_per_100_patient_days, '.2f')} alerts, "
        f"{text(found.caught_share, '.0%')} caught, "
        f"{text(found.caught_before_test_share, '.0%')} before the test, "
        f"lead time {text(found.lead_time, '.1f')}."
    )


def text(estimate: Estimate | None, form: str = ".3f") -> str:
    if estimate is None:
        return "undefined"
    return f"{estimate.value:{form}} ({estimate.low:{form}}–{estimate.high:{form}})"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    for option in ("--sepsis", "--counties", "--plots"):
        parser.add_argument(option, type=Path, metavar="FOLDER")
    given = parser.parse_args()
    if given.sepsis:
        sepsis(given.sepsis, given.plots)
    dialysis(given.plots)
    if given.counties:
        counties(given.counties)


if __name__ == "__main__":
    main()
