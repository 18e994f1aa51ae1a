"""Measure the quality of the alerts, for the figures in docs/benchmarks/evaluation.md.

    python -m benchmarks.alert_quality [--simulated] [--limits] [--sepsis FOLDER]
        [--counties FOLDER] [--models FOLDER] [--plots docs/img]

Each of the first four options measures one part. `--sepsis` is training set A of the PhysioNet 2019
Challenge. `--counties` holds daily cases and populations, in any layout that `--hazard` reads.
`--models` keeps the trained models for another run; empty it after any change to training.
"""

import argparse
import json
from collections import Counter
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory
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
from clinicwatch.offline.evaluation import commentary
from clinicwatch.offline.evaluation.evaluate import Evaluation, evaluate, evaluate_run
from clinicwatch.offline.evaluation.metrics import Estimate, compare, compute_metrics, estimate
from clinicwatch.offline.evaluation.plots import (
    plot_calibration,
    plot_catches,
    plot_episodes,
    plot_equal_loads,
)
from clinicwatch.offline.evaluation.runs import run_model
from clinicwatch.offline.evaluation.tables import equal_load_table, method_tables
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
FIRST_HOURS = 48  # few stays without sepsis last much longer, so later the clock tells the label
SEPSIS_PLOTS = {"loads": plot_equal_loads, "catches": plot_catches, "calibration": plot_calibration}


def split_patients(visits: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return the visits of the training patients, and those of the held-out test patients."""
    ids = visits["patient_id"].unique().sort()
    order = np.random.default_rng(0).permutation(len(ids))
    training_ids = ids[order[: round(TRAINING_SHARE * len(ids))]]
    is_training = pl.col("patient_id").is_in(training_ids.implode())
    return visits.filter(is_training), visits.filter(~is_training)


def kept_model(folder: Path, fit: Callable[[], TrainingResult]) -> TrainedModel:
    """Return the model in a folder. If there is none, train it and save it there first."""
    if not folder.exists():
        fit().model.save(folder)
    return TrainedModel.load(folder)


def benchmark_sepsis(folder: Path, models: Path, plot_folder: Path | None) -> None:
    """Evaluate real patients: whole stays, their first hours, a budget, and latest values only."""
    profile = load_profile("sepsis")
    past, test = split_patients(FileReader().all_visits(folder, profile))
    fit = partial(train, past, profile, baselines=True)
    model = kept_model(models / "sepsis", fit)
    evaluation = evaluate(test, model)
    print_evaluation("Sepsis, test patients", model, evaluation)
    print_watch_budgets(model, evaluation)
    print_budget(SEPSIS_BUDGET, evaluate(test, retune(model, alert_budget=SEPSIS_BUDGET)))
    if plot_folder:
        for name, plot in SEPSIS_PLOTS.items():
            plot(evaluation).savefig(plot_folder / f"evaluation-{name}.png", dpi=110)

    loads = [load.alerts_per_100_patient_days for load in evaluation.summary.equal_loads]
    cohort = label_cohort(test, profile, first_units=FIRST_HOURS)
    run = run_model(model, cohort, None, lambda status: None)
    print_evaluation("Sepsis, first hours", model, evaluate_run(cohort, run, loads=loads))

    latest = kept_model(models / "sepsis-latest", partial(fit, features="latest"))
    print_evaluation("Sepsis, --features latest", latest, evaluate(test, latest, loads=loads))


def benchmark_dialysis(models: Path, plot_folder: Path | None) -> None:
    """Do the same on simulated patients, and also vary the charting and the label window."""
    past = simulate(PATIENTS, DAYS, seed=1)
    test = simulate(PATIENTS, DAYS, seed=2)
    profile = load_profile("dialysis")
    fit = partial(train, past.visits, profile, past.positives, past.incidence, baselines=True)
    evaluate_on_test = partial(
        evaluate, test.visits, positives=test.positives, incidence=test.incidence
    )

    model = kept_model(models / "dialysis", fit)
    evaluation = evaluate_on_test(model)
    print_evaluation("Simulated dialysis cohort", model, evaluation)
    print_watch_budgets(model, evaluation)
    print_label_effects(evaluation, test)
    if plot_folder:
        plot_episodes(evaluation).savefig(plot_folder / "evaluation-patients.png", dpi=90)
    print_budget(DIALYSIS_BUDGET, evaluate_on_test(retune(model, alert_budget=DIALYSIS_BUDGET)))
    print_charting_effect(model, test)
    print_unfinished_sessions(model, test)

    loads = [load.alerts_per_100_patient_days for load in evaluation.summary.equal_loads]
    latest = kept_model(models / "dialysis-latest", partial(fit, features="latest"))
    title = "Simulated dialysis cohort, --features latest"
    print_evaluation(title, latest, evaluate_on_test(latest, loads=loads))


def print_label_effects(evaluation: Evaluation, test: Cohort) -> None:
    """Print how hard the simulated cohort is, and the visit-level F1 under other label windows."""
    cohort = evaluation.cohort
    in_episode = cohort.episode != NO_EPISODE
    days_after_test = (cohort.time - cohort.episode_column("anchor")[cohort.episode]) / 86_400e6
    early = in_episode & (days_after_test.round() == -3)
    compared = early | ~in_episode
    early_auroc = auroc(evaluation.run.score[compared], early[compared])
    print(f"Labelled: {cohort.label.mean():.2%}. AUROC 3 days before the test: {early_auroc:.2f}.")

    for window in ((0, 7), (-4, 7), (-2, 14)):
        relabelled = label_cohort(test.visits, cohort.profile, test.positives, window)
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


def print_unfinished_sessions(model: TrainedModel, test: Cohort) -> None:
    """Print how often the rule fires on a last visit that has three alarming values and no others.

    That is measured for the model, and for three models of a small cohort.
    """
    patient_ids = test.visits["patient_id"].unique().sort().head(200)
    visits = test.visits.filter(pl.col("patient_id").is_in(patient_ids.implode()))
    values = dict.fromkeys(visits["measurements"].struct.fields)
    values |= {"temperature": 39.9, "pulse": 118, "oxygen": 86}
    alarming = pl.struct(**{name: pl.lit(value, pl.Float64) for name, value in values.items()})
    is_last = pl.col("patient_id").is_last_distinct()
    visits = visits.with_columns(
        measurements=pl.when(is_last).then(alarming).otherwise("measurements")
    )
    models = {"The model": model}
    for seed in (3, 4, 5):
        small = simulate(1200, 120, seed)
        name = f"A model of {len(small.positives)} episodes"
        models[f"{name} (seed {seed})"] = train(small.visits, model.profile, small.positives).model
    for name, candidate in models.items():
        last = decide_all(Engine(candidate), visits).decisions.filter(is_last)
        print(f"{name} fires on {last['fires'].mean():.1%} of the unfinished sessions.")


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


def benchmark_counties(folder: Path, models: Path) -> None:
    """Simulate infections from real county counts, and compare models with and without them."""
    incidence = FileReader().incidence(folder)
    profile = load_profile("dialysis")
    past = simulate(PATIENTS, 365, 1, incidence)
    test = simulate(PATIENTS, 365, 2, incidence)

    def train_and_evaluate(name: str, counts: pl.DataFrame | None) -> Evaluation:
        fit = partial(train, past.visits, profile, past.positives, counts)
        return evaluate(test.visits, kept_model(models / name, fit), test.positives, counts)

    informed = train_and_evaluate("counties", incidence)
    blind = train_and_evaluate("counties-blind", None)
    print(f"\n## County incidence: {informed.summary.episodes:,} simulated episodes\n")
    for rule in ("paper", "posterior"):
        ratio = compare(informed.totals[rule], blind.totals[rule]).alert_f1_ratio
        print(
            f"{rule}: alert F1 {with_interval(blind.summary.methods[rule].alert_f1)} without, "
            f"{with_interval(informed.summary.methods[rule].alert_f1)} with; "
            f"ratio {with_interval(ratio)}"
        )
        curves = informed.curves[rule], blind.curves[rule]
        early, blind_early = (c.at(DIALYSIS_BUDGET, c.caught_before_test) for c in curves)
        print(
            f"    Caught before the test at a load of {DIALYSIS_BUDGET:g}: "
            f"{with_interval(estimate(blind_early))} without, {with_interval(estimate(early))} "
            f"with; difference {with_interval(estimate(early - blind_early))}"
        )


def print_evaluation(title: str, model: TrainedModel, evaluation: Evaluation) -> None:
    """Print an evaluation as Markdown, with some figures that `evaluate` does not show."""
    summary = evaluation.summary
    settings = model.settings
    print(f"\n## {title}\n\n{commentary.heading(summary)}\n")
    for table in (equal_load_table(summary), *method_tables(summary)):
        print("|", " | ".join(table.headings), "|\n|" + " --- |" * len(table.headings))
        for name, cells in table.rows.items():
            figures = " | ".join(f"{cell.text} ({cell.interval})" for cell in cells)
            print("|", name, "|", figures, "|")
        print()
    print(*commentary.equal_load_verdicts(summary), commentary.expected_load(summary), sep="\n")
    print(commentary.threshold_verdict(summary), commentary.limit_note(summary))
    for load in summary.equal_loads:
        for method in ("paper", "posterior", "cusum"):
            gain = with_interval(load.methods[method].gain_over.get("threshold"))
            print(f"At {load.alerts_per_100_patient_days:.3g}, {method} less threshold: {gain}")

    rule = settings.rules["posterior"]
    evidence = evaluation.run.scored.run_detector(settings.calm, rule.rate, rule.incidence_weight)
    steady = posterior(rule, evidence).steady
    clear_share = 1 - steady[evaluation.detections["posterior"].alerts].mean()
    print(f"{clear_share:.0%} of the posterior rule's alerts follow a clear rise.")
    ratio = summary.methods["paper"].alert_f1_over_threshold
    print(f"The paper's rule has {with_interval(ratio, '.2f')} times the threshold's alert F1.")
    if baselines := model.files.get(BASELINES_FILE):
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


def with_interval(figure: Estimate | None, spec: str = ".3f") -> str:
    """Format an estimate as its value, followed by its interval in brackets."""
    if figure is None:
        return "undefined"
    return f"{figure.value:{spec}} ({figure.low:{spec}}–{figure.high:{spec}})"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    for option in ("--simulated", "--limits"):
        parser.add_argument(option, action="store_true")
    for option in ("--sepsis", "--counties", "--models", "--plots"):
        parser.add_argument(option, type=Path, metavar="FOLDER")
    arguments = parser.parse_args()
    if not (arguments.simulated or arguments.limits or arguments.sepsis or arguments.counties):
        parser.error("give --simulated, --limits, --sepsis or --counties")
    with TemporaryDirectory() as scratch:
        models = arguments.models or Path(scratch)
        if arguments.limits:
            benchmark_urgent_limits(simulate(PATIENTS, DAYS, seed=2), DAYS)
        if arguments.sepsis:
            benchmark_sepsis(arguments.sepsis, models, arguments.plots)
        if arguments.simulated:
            benchmark_dialysis(models, arguments.plots)
        if arguments.counties:
            benchmark_counties(arguments.counties, models)


if __name__ == "__main__":
    main()
