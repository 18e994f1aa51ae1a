"""Measure the quality of the alerts, for the figures in docs/benchmarks/evaluation.md.

    python -m benchmarks.alert_quality --sepsis FOLDER --counties FOLDER [--plots docs/img]
    python -m benchmarks.alert_quality --only-limits [--release COMMAND]
    python -m benchmarks.alert_quality --only-watch [--sepsis FOLDER]

`--sepsis` is training set A of the PhysioNet 2019 Challenge. `--counties` holds daily cases and
populations, in any layout that `--hazard` reads. The simulated cohort needs neither.
`--only-limits` measures just the urgent limits. `--release` is the `clinicwatch` command of another
release, whose urgent alerts are shown beside ours. `--only-watch` measures just the watch list, the
budgets and the feeds that are charted in pieces.
"""

import argparse
import json
from collections import Counter
from functools import partial
from itertools import pairwise
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
from scipy.special import expit

from benchmarks.urgent_limits import benchmark_urgent_limits
from clinicwatch.cli.reading import FileReader
from clinicwatch.engine.engine import Engine
from clinicwatch.engine.scoring.incidence import Incidence
from clinicwatch.engine.scoring.rules import posterior
from clinicwatch.messages.codec import from_micros
from clinicwatch.model.directory import TrainedModel
from clinicwatch.model.profile import load_profile
from clinicwatch.offline.cohort.detections import Detections
from clinicwatch.offline.cohort.labels import NO_EPISODE, LabelledCohort, label_cohort
from clinicwatch.offline.cohort.scores import auroc
from clinicwatch.offline.cohort.watch_flags import audited_flags, watch_flags
from clinicwatch.offline.evaluation.commentary import limit_note, threshold_verdict
from clinicwatch.offline.evaluation.evaluate import Evaluation, evaluate, evaluate_run
from clinicwatch.offline.evaluation.metrics import Estimate, compare, compute_metrics
from clinicwatch.offline.evaluation.plots import plot_calibration, plot_catches, plot_episodes
from clinicwatch.offline.evaluation.tables import method_tables
from clinicwatch.offline.evaluation.totals import patient_totals
from clinicwatch.offline.simulation.charting import chart
from clinicwatch.offline.simulation.cohort import Cohort, simulate
from clinicwatch.offline.training.baselines import BASELINES_FILE
from clinicwatch.offline.training.retune import retune
from clinicwatch.offline.training.train import TrainingResult, train
from tests.engine.examples import decide_all

TRAINING_SHARE = 0.7
# These are in alerts per 100 patient-days.
SEPSIS_BUDGET = 5.0
DIALYSIS_BUDGET = 0.5
# This is the size of each simulated cohort.
PATIENTS = 10_000
DAYS = 220


def split_patients(visits: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return the visits of the training patients, and those of the held-out test patients."""
    ids = visits["patient_id"].unique().sort()
    order = np.random.default_rng(0).permutation(len(ids))
    training_ids = ids[order[: round(TRAINING_SHARE * len(ids))]]
    is_training = pl.col("patient_id").is_in(training_ids.implode())
    return visits.filter(is_training), visits.filter(~is_training)


def benchmark_sepsis(folder: Path, plot_folder: Path | None, *, only_watch: bool) -> None:
    """Train and evaluate on real patients: by default, with a budget, and on latest values only."""
    profile = load_profile("sepsis")
    past, test = split_patients(FileReader().all_visits(folder, profile))
    trained = train(past, profile, baselines=not only_watch)
    evaluation = evaluate(test, trained.model)
    print_evaluation("Sepsis, test patients", trained, evaluation)
    print_watch_budgets(trained.model, evaluation)
    budgeted = retune(trained.model, alert_budget=SEPSIS_BUDGET)
    print_budget(SEPSIS_BUDGET, evaluate(test, budgeted))
    if only_watch:
        return

    if plot_folder:
        plot_catches(evaluation).savefig(plot_folder / "evaluation-catches.png", dpi=110)
        plot_calibration(evaluation).savefig(plot_folder / "evaluation-calibration.png", dpi=110)
    latest = train(past, profile, features="latest", baselines=True)
    print_evaluation("Sepsis, --features latest", latest, evaluate(test, latest.model))


def benchmark_dialysis(plot_folder: Path | None, *, only_watch: bool) -> None:
    """Do the same on simulated patients, and also vary the charting and the label window."""
    past = simulate(PATIENTS, DAYS, seed=1)
    test = simulate(PATIENTS, DAYS, seed=2)
    profile = load_profile("dialysis")
    train_on_past = partial(train, past.visits, profile, past.positives, past.incidence)

    def evaluate_on_test(trained: TrainingResult) -> Evaluation:
        return evaluate(test.visits, trained.model, test.positives, test.incidence)

    trained = train_on_past(baselines=not only_watch)
    evaluation = evaluate_on_test(trained)
    print_evaluation("Simulated dialysis cohort", trained, evaluation)
    print_watch_budgets(trained.model, evaluation)
    budgeted = retune(trained.model, alert_budget=DIALYSIS_BUDGET)
    print_budget(DIALYSIS_BUDGET, evaluate(test.visits, budgeted, test.positives, test.incidence))
    print_charting_effect(trained.model, test)
    if only_watch:
        return

    if plot_folder:
        plot_episodes(evaluation).savefig(plot_folder / "evaluation-patients.png", dpi=90)
    latest = train_on_past(features="latest", baselines=True)
    title = "Simulated dialysis cohort, --features latest"
    print_evaluation(title, latest, evaluate_on_test(latest))

    cohort = evaluation.cohort
    in_episode = cohort.episode != NO_EPISODE
    days_after_test = (cohort.time - cohort.episode_column("anchor")[cohort.episode]) / 86_400e6
    early = in_episode & (days_after_test.round() == -3)
    compared = early | ~in_episode
    early_auroc = auroc(evaluation.run.score[compared], early[compared])
    print(f"Labelled: {cohort.label.mean():.2%}. AUROC 3 days before the test: {early_auroc:.2f}.")

    for window in ((0, 7), (-4, 7), (-2, 14)):
        relabelled = label_cohort(test.visits, profile, test.positives, window)
        scores = [
            f"{method} {metrics.visit_f1.value:.3f}"
            for method, metrics in evaluate_run(relabelled, evaluation.run).summary.methods.items()
            if metrics.visit_f1
        ]
        print(window, "visit F1:", ", ".join(scores))


def print_watch_budgets(model: TrainedModel, evaluation: Evaluation) -> None:
    """Print what the watch list does on the test patients, at budgets around the profile's."""
    cohort, risk = evaluation.cohort, expit(evaluation.run.score)
    for factor in (0.5, 1, 2):
        budget = factor * model.profile.watch_budget
        limit = retune(model, watch_budget=budget).settings.watch_limit
        is_listed = risk >= limit
        print(f"Watch budget {budget:g}: {is_listed.mean():.2%} of visits reach {limit:.2%}.")
        print_flags(cohort, Detections(None, cohort.time, watch_flags(cohort, is_listed)))


def print_charting_effect(model: TrainedModel, test: Cohort) -> None:
    """Compare the alerts and the watch list of the first 2,000 patients on three feeds."""
    patient_ids = test.visits["patient_id"].unique().sort().head(2000)
    visits = test.visits.filter(pl.col("patient_id").is_in(patient_ids.implode()))
    zone = ZoneInfo(model.profile.zone)
    pieces = chart(visits, 0, mistakes=0).sort("time", "visit_id")
    feeds = {
        "Tidy": visits.with_columns(sent="time"),
        "In pieces": pieces.with_columns(sent="time"),
        "With late labs and mistakes too": chart(visits, 0),
    }
    tidy = None
    for name, versions in feeds.items():
        result = decide_all(Engine(model), versions.drop("sent"), Incidence(test.incidence))
        sent = [a for alerts in result.applied_to({}).values() for a in alerts if a.published]
        days = Counter(
            (alert.patient_id, from_micros(alert.time).astimezone(zone).date())
            for alert in sent
            if not alert.retracted
        )
        tidy = tidy or days
        print(
            f"{name}: {(tidy & days).total() / tidy.total():.1%} of the tidy feed's "
            f"{tidy.total()} alerts on the same day, {days.total() / tidy.total():.2f} times as "
            f"many; {len(sent) - days.total()} more were retracted."
        )
        print_watch_list(model, versions, result.decisions, test.positives)


def print_watch_list(
    model: TrainedModel, versions: pl.DataFrame, decisions: pl.DataFrame, positives: pl.DataFrame
) -> None:
    """Print what the list would have shown, if it was looked at after every arrival."""

    def newest(name: str) -> pl.Expr:
        return pl.when("in_order").then(name).otherwise(f"newest_{name}").alias(name)

    arrivals = decisions.select("patient_id", newest("time"), newest("risk"), told=versions["sent"])
    cohort = label_cohort(versions.drop("sent"), model.profile, positives)
    flags = audited_flags(cohort, arrivals.filter(pl.col("risk") >= model.settings.watch_limit))
    told = flags["told"].to_physical().to_numpy()
    print_flags(cohort, Detections(None, cohort.time, flags["visit"].to_numpy(writable=True), told))


def print_flags(cohort: LabelledCohort, flags: Detections) -> None:
    metrics = compute_metrics({"watch": patient_totals(cohort, flags)})["watch"]
    print(
        f"    Watch list: {with_interval(metrics.alerts_per_100_patient_days)} flags in 100 "
        f"patient-days, {with_interval(metrics.caught_share, '.0%')} caught, "
        f"{with_interval(metrics.caught_before_test_share, '.1%')} before the test, "
        f"{with_interval(metrics.alerts_per_catch, '.1f')} flags a catch."
    )


def benchmark_counties(folder: Path) -> None:
    """Simulate infections from real county counts, and compare models with and without them."""
    incidence = FileReader().incidence(folder)
    profile = load_profile("dialysis")
    past = simulate(PATIENTS, 365, 1, incidence)
    test = simulate(PATIENTS, 365, 2, incidence)

    def train_and_evaluate(counts: pl.DataFrame | None) -> Evaluation:
        model = train(past.visits, profile, past.positives, counts).model
        return evaluate(test.visits, model, test.positives, counts)

    informed = train_and_evaluate(incidence)
    blind = train_and_evaluate(None)
    print(f"\n## County incidence: {informed.summary.episodes:,} simulated episodes\n")
    for rule in ("paper", "posterior"):
        ratio = compare(informed.totals[rule], blind.totals[rule]).alert_f1_ratio
        print(
            f"{rule}: alert F1 {with_interval(blind.summary.methods[rule].alert_f1)} without, "
            f"{with_interval(informed.summary.methods[rule].alert_f1)} with; "
            f"ratio {with_interval(ratio)}"
        )


def print_evaluation(title: str, trained: TrainingResult, evaluation: Evaluation) -> None:
    """Print an evaluation as Markdown, with some figures that `evaluate` does not show."""
    summary = evaluation.summary
    settings = trained.model.settings
    print(f"\n## {title}\n\n{summary.patients:,} patients, {summary.visits:,} visits, ", end="")
    print(f"{summary.episodes:,} episodes, AUROC {summary.auroc:.3f}\n")
    for table in method_tables(summary):
        print("|", " | ".join(table.headings), "|\n|" + " --- |" * len(table.headings))
        for name, cells in table.rows.items():
            figures = " | ".join(f"{cell.text} ({cell.interval})" for cell in cells)
            print("|", name, "|", figures, "|")
        print()
    print(threshold_verdict(summary), limit_note(summary))
    validation = (f"{name} {counts.f1:.3f}" for name, counts in trained.validation.items())
    print("In validation:", ", ".join(validation))

    rule = settings.rules["posterior"]
    evidence = evaluation.run.scored.run_detector(settings.calm, rule.rate, rule.incidence_weight)
    steady = posterior(rule, evidence).steady
    clear_share = 1 - steady[evaluation.detections["posterior"].alerts].mean()
    print(f"{clear_share:.0%} of the posterior rule's alerts follow a clear rise.")
    ratio = summary.methods["paper"].alert_f1_over_threshold
    print(f"The paper's rule has {with_interval(ratio, '.2f')} times the threshold's alert F1.")
    if baselines := trained.model.files.get(BASELINES_FILE):
        print("NEWS2 alerts from", json.loads(baselines)["news2_limit"])

    risk = expit(evaluation.run.score)
    for low, high in pairwise((0, 0.02, 0.05, 0.15, 0.25, 0.5, 1)):
        band = (risk >= low) & (risk < high)
        if band.any():
            print(
                f"Risk from {low:.0%}: {band.sum():,} visits, given {risk[band].mean():.1%}, "
                f"ill {evaluation.cohort.label[band].mean():.1%}"
            )


def print_budget(budget: float, evaluation: Evaluation) -> None:
    metrics = evaluation.summary.methods[evaluation.summary.rule]
    print(
        f"With a budget of {budget:g}: "
        f"{with_interval(metrics.alerts_per_100_patient_days, '.2f')} alerts, "
        f"{with_interval(metrics.caught_share, '.0%')} caught, "
        f"{with_interval(metrics.caught_before_test_share, '.0%')} before the test, "
        f"lead time {with_interval(metrics.lead_time, '.1f')}."
    )


def with_interval(estimate: Estimate | None, spec: str = ".3f") -> str:
    """Format an estimate as its value, followed by its interval in brackets."""
    if estimate is None:
        return "undefined"
    return f"{estimate.value:{spec}} ({estimate.low:{spec}}–{estimate.high:{spec}})"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    for option in ("--sepsis", "--counties", "--plots"):
        parser.add_argument(option, type=Path, metavar="FOLDER")
    only = parser.add_mutually_exclusive_group()
    for option in ("--only-limits", "--only-watch"):
        only.add_argument(option, action="store_true")
    parser.add_argument("--release", type=Path, metavar="COMMAND")
    arguments = parser.parse_args()
    only_watch = arguments.only_watch
    if not only_watch:
        benchmark_urgent_limits(simulate(PATIENTS, DAYS, seed=2), DAYS, arguments.release)
    if arguments.only_limits:
        return
    if arguments.sepsis:
        benchmark_sepsis(arguments.sepsis, arguments.plots, only_watch=only_watch)
    benchmark_dialysis(arguments.plots, only_watch=only_watch)
    if arguments.counties and not only_watch:
        benchmark_counties(arguments.counties)


if __name__ == "__main__":
    main()
