"""Measure what the filter adds, for the figures in docs/benchmarks/filter.md.

    python -m benchmarks.filter_value [--sepsis FOLDER]

It follows two scores that have no baseline of their own, as docs/how-to/follow-a-score.md does, and
then compares the alerts' onsets with the simulator's. `--sepsis` is training set A of the PhysioNet
2019 Challenge. No model is given local incidence, which a threshold could not use.
"""

import argparse
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl
from msgspec.structs import replace
from numpy.typing import NDArray
from scipy.special import expit
from scipy.stats import bootstrap

from benchmarks.alert_quality import DAYS, PATIENTS, split_patients
from clinicwatch.cli.reading import FileReader
from clinicwatch.domain.measurements import Measurement
from clinicwatch.model.directory import TrainedModel
from clinicwatch.model.features import Features
from clinicwatch.model.profile import Profile, load_profile
from clinicwatch.model.scoring import calibrated, margins
from clinicwatch.offline.cohort.alert_counts import match_alerts
from clinicwatch.offline.cohort.alert_scores import AlertScore, rule_scores
from clinicwatch.offline.cohort.labels import LabelledCohort, label_cohort
from clinicwatch.offline.cohort.scores import ScoredCohort, cohort_features
from clinicwatch.offline.cohort.watch_flags import watch_budget
from clinicwatch.offline.evaluation.equal_loads import LoadCurve, load_curves
from clinicwatch.offline.evaluation.evaluate import evaluate
from clinicwatch.offline.evaluation.metrics import estimate
from clinicwatch.offline.simulation.cohort import Cohort, simulate
from clinicwatch.offline.training.baselines import baseline_scores
from clinicwatch.offline.training.classifiers import fit_boosted_trees
from clinicwatch.offline.training.clinical_scores import news2
from clinicwatch.offline.training.examples import build_examples, well_sampling_rate
from clinicwatch.offline.training.retune import retune
from clinicwatch.offline.training.train import train
from clinicwatch.offline.training.tuning import rule_alerts

DAY = 86_400e6  # microseconds
THRESHOLD = "a threshold on the score"

Score = Callable[[Features], NDArray[np.float64]]


class Patients(NamedTuple):
    """Visits, with the positive tests that label them unless they have a label column."""

    visits: pl.DataFrame
    positives: pl.DataFrame | None = None

    def labelled(self, profile: Profile) -> LabelledCohort:
        return label_cohort(self.visits, profile, self.positives)


def vendor_score(cohort: LabelledCohort) -> Score:
    """Return a stand-in for a vendor's score: trees that see only the latest values."""
    well_rate = well_sampling_rate(int(cohort.label.sum()), len(cohort.label))
    no_folds = np.zeros(len(cohort.label), np.int64)
    examples = build_examples(cohort, no_folds, well_rate, "latest", np.random.default_rng(1))
    trees = fit_boosted_trees(examples.matrix, examples.label)
    return lambda features: expit(margins(trees, features.matrix))


def with_score_alone(patients: Patients, profile: Profile, score: Score) -> Patients:
    """Return the patients with the score as their only measurement."""
    cohort = patients.labelled(profile)
    measurements = pl.DataFrame({"score": score(cohort_features(cohort))}).to_struct()
    return Patients(cohort.visits.with_columns(measurements=measurements), patients.positives)


def benchmark_scores(title: str, profile: Profile, past: Patients, test: Patients) -> None:
    """Follow each score. The vendor learns from 30% of the past patients, and the site the rest."""
    site, vendor = (Patients(visits, past.positives) for visits in split_patients(past.visits))
    scores: dict[str, Score] = {
        "NEWS2": lambda features: news2(features, profile),
        "vendor's score": vendor_score(vendor.labelled(profile)),
    }
    score_profile = replace(profile, measurements={"score": Measurement()})
    for name, score in scores.items():
        print(f"\n## {title}, {name}\n", flush=True)
        parts = (with_score_alone(part, profile, score) for part in (site, test))
        compare_methods(score_profile, *parts)


def compare_methods(profile: Profile, past: Patients, test: Patients) -> None:
    """Compare the ways to follow one score, at the profile's watch budget and at a fifth of it."""
    budget = watch_budget(profile)
    fit = partial(train, past.visits, profile, past.positives, alert_budget=budget)
    latest, default = fit(features="latest", baselines=True).model, fit().model
    cohort = test.labelled(profile)
    on_latest, on_default = scored_by(latest, cohort), scored_by(default, cohort)
    score = cohort.values[:, 0]
    plain = {
        # With a `rise` that never comes, it is suppressed as the engine's threshold rule is.
        THRESHOLD: AlertScore(score, rise=np.full(len(score), -np.inf)),
        "CUSUM": AlertScore(baseline_scores(latest, on_latest)["cusum"], is_cumulative=True),
    }
    for load in (budget, budget / 5):
        curves = load_curves(cohort, plain, on_latest.score, load)
        for model, scored in ((latest, on_latest), (default, on_default)):
            settings = retune(model, alert_budget=load).settings
            rules = load_curves(cohort, rule_scores(scored, settings), scored.score, load)
            for rule, curve in rules.items():
                adopted = ", adopted" if rule == settings.adopted else ""
                curves[f"`{rule}`, {settings.features} features{adopted}"] = curve
        print_gains(curves, THRESHOLD, load)


def scored_by(model: TrainedModel, cohort: LabelledCohort) -> ScoredCohort:
    features = cohort_features(cohort)
    score = calibrated(margins(model.classifier, features.matrix), model.settings.calibration)
    return ScoredCohort(cohort, features, score, None, model.settings.typical_incidence)


def print_gains(curves: Mapping[str, LoadCurve], reference: str, load: float) -> None:
    """Print the percentage of episodes that each method catches, and its paired gain in points."""

    def percentages(curve: LoadCurve) -> list[NDArray[np.float64]]:
        return [100 * curve.at(load, share) for share in (curve.caught, curve.caught_before_test)]

    print(f"| {load:g} alerts in 100 patient-days | caught | gain | before the test | gain |")
    print("| --- | ---: | ---: | ---: | ---: |")
    for method, curve in curves.items():
        cells = []
        for ours, theirs in zip(percentages(curve), percentages(curves[reference]), strict=True):
            if gain := estimate(ours - theirs):
                interval = f"{gain.low:+.1f} to {gain.high:+.1f}"
                cells += [f"{ours[0]:.1f}%", f"{gain.value:+.1f} ({interval})"]
            else:
                cells += ["cannot reach this load", ""]
        print("|", " | ".join([method, *cells]), "|")
    print(flush=True)


def benchmark_onset(past: Cohort, test: Cohort) -> None:
    """Train on every measurement, and print how far first alerts' onsets lie from the truth."""
    trained = train(past.visits, load_profile("dialysis"), past.positives)
    settings, sample = trained.model.settings, trained.sample
    evaluation = evaluate(test.visits, trained.model, test.positives)
    print("\n## Simulated, every measurement and our features\n")
    rules = {name: evaluation.curves[name] for name in settings.rules}
    for equal_load in evaluation.summary.equal_loads:
        print_gains(rules, "threshold", equal_load.alerts_per_100_patient_days)

    rule = settings.rules[settings.adopted]
    evidence = sample.run_detector(settings.calm, rule.rate)
    validation_alerts = rule_alerts(sample, settings.adopted, rule, evidence)
    catches, truth = true_onsets(sample.cohort, validation_alerts, past.onsets)
    usual_delay = np.median(sample.cohort.time[catches] - truth)

    cohort, detections = evaluation.cohort, evaluation.detections[settings.adopted]
    catches, truth = true_onsets(cohort, detections.alerts, test.onsets)
    estimates = {
        "the alert's `onset`": detections.onset[catches],
        "the visit's time": cohort.time[catches],
        f"that time less {usual_delay / DAY:.1f} days": cohort.time[catches] - usual_delay,
    }
    print(f"\n## Onset: {len(catches):,} episodes that the {settings.adopted} rule caught\n")
    print("| days late | median | middle half | mean distance | within two days |")
    print("| --- | ---: | ---: | ---: | ---: |")
    for name, onset in estimates.items():
        error = (onset - truth) / DAY
        low, median, high = np.quantile(error, [0.25, 0.5, 0.75])
        # A simulated patient has one episode at most, so this resamples patients.
        interval = bootstrap([abs(error)], np.mean, n_resamples=1000, rng=0).confidence_interval
        print(
            f"| {name} | {median:.1f} | {low:.1f} to {high:.1f} | {abs(error).mean():.1f} "
            f"({interval.low:.1f}–{interval.high:.1f}) | {(abs(error) <= 2).mean():.0%} |"
        )


def true_onsets(
    cohort: LabelledCohort, alerts: NDArray[np.int64], onsets: pl.DataFrame
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Return the visit of each caught episode's first alert, and when that episode truly began."""
    catches = alerts[match_alerts(cohort, alerts).catches]
    patients = cohort.visits.select("patient_id")[catches]
    began = patients.join(onsets, "patient_id", maintain_order="left")["time"]
    return catches, began.to_physical().to_numpy()


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--sepsis", type=Path, metavar="FOLDER")
    if folder := parser.parse_args().sepsis:
        profile = load_profile("sepsis")
        parts = split_patients(FileReader().all_visits(folder, profile))
        benchmark_scores("Sepsis", profile, *map(Patients, parts))
    past, test = (simulate(PATIENTS, DAYS, seed) for seed in (1, 2))
    parts = (Patients(cohort.visits, cohort.positives) for cohort in (past, test))
    benchmark_scores("Simulated", load_profile("dialysis"), *parts)
    benchmark_onset(past, test)


if __name__ == "__main__":
    main()
