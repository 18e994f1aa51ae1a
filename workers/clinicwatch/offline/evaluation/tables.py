"""The evaluation's tables as text, for the terminal and the report alike."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from clinicwatch.offline.cohort.labels import LabelledCohort, Period
from clinicwatch.offline.evaluation.evaluate import METHODS, Evaluation, Summary
from clinicwatch.offline.evaluation.metrics import Comparison, Estimate, f1_of
from clinicwatch.offline.evaluation.runs import RAISED

_MOST_GROUPS = 8  # of one kind; the largest are shown


@dataclass(frozen=True)
class Cell:
    text: str
    interval: str = ""


@dataclass(frozen=True)
class Grid:
    title: str
    headings: list[str]
    rows: dict[str, list[Cell]]


def method_tables(summary: Summary) -> list[Grid]:
    unit = summary.time_unit
    felt = {
        "caught_share": ("Episodes caught", ".0%"),
        "caught_before_test_share": ("Caught before the test", ".0%"),
        "alerts_per_catch": ("Alerts per catch", ".1f"),
        "alerts_per_100_patient_days": ("Alerts per 100 patient days", "#.3g"),
        "lead_time": (f"Lead time, {unit}", ".1f"),
        "alert_f1": ("Alert F1", ".3f"),
    }
    paper = {
        "visit_precision": ("Precision", ".3f"),
        "visit_recall": ("Recall", ".3f"),
        "visit_f1": ("F1", ".3f"),
        "detection_delay": (f"Delay, {unit}", ".1f"),
    }
    if summary.methods[summary.rule].utility:
        paper["utility"] = ("PhysioNet utility", ".3f")

    def table(title: str, columns: dict[str, tuple[str, str]], methods: list[str]) -> Grid:
        rows = {
            METHODS[name]: [
                _cell(getattr(summary.methods[name], key), form)
                for key, (_, form) in columns.items()
            ]
            for name in methods
        }
        return Grid(title, ["Method", *(heading for heading, _ in columns.values())], rows)

    marking = [name for name, found in summary.methods.items() if found.visit_recall]
    tables = [
        table("Alerts, as staff meet them", felt, list(summary.methods)),
        table("Visit by visit", paper, marking),
    ]
    return [each for each in tables if each.rows]


def heading(summary: Summary) -> str:
    whose = "Alerts raised by model" if summary.rule == RAISED else "Model"
    period = f" {Period(summary.since, summary.until)}".rstrip()
    return (
        f"{whose} {summary.model_version}: {summary.patients:,} patients, "
        f"{summary.visits:,} visits and {summary.episodes:,} episodes{period}. "
        f"AUROC {summary.auroc:.3f}."
    )


def warnings(summary: Summary) -> list[str]:
    """What makes the figures look better than they are."""
    shares = {} if summary.rule == RAISED else {"the model": summary.trained_on_share}
    if summary.audit:
        shares["a model that raised the audited alerts"] = summary.audit.trained_on_share
    return [
        f"{which} was trained on about {share:.0%} of these visits, so its figures flatter it; "
        "evaluate it on other patients or a later period, or use --folds"
        for which, share in shares.items()
        if share
    ]


def notes(summary: Summary) -> list[str]:
    found = [limit_note(summary)]
    if summary.episodes_without_visits:
        found.append(
            f"Left out: {summary.episodes_without_visits:,} episodes with no visit at which to "
            "catch them."
        )
    if summary.unmatched_positives:
        found.append(f"Left out: {summary.unmatched_positives:,} positives that match no patient.")
    if summary.trained_on_share is None:
        found.append("Whether the model was trained on these visits cannot be told.")
    if summary.audit:
        found.append(
            "Visits too recent for their outcome to be known are left out, and so are alerts that "
            "were retracted or came too late to be sent. An alert prompts a test, which flatters "
            "the alerts that were raised."
        )
    return found


def verdicts(summary: Summary) -> list[str]:
    """The rule against the threshold, and a candidate against what was raised."""
    found = [verdict(summary)] if "threshold" in summary.methods else []
    if summary.audit and summary.audit.candidate:
        found.insert(0, _against_raised(summary.audit.candidate, summary.audit.model_version))
    return found


def verdict(summary: Summary) -> str:
    ratio = summary.methods[summary.rule].alert_f1_over_threshold
    if ratio is None:
        return "The threshold caught no episode, so there is no ratio to give."
    return (
        f"The model's rule, {summary.rule}, has {ratio.value:.2f} times the alert F1 of a plain "
        f"threshold (95% interval {ratio.low:.2f} to {ratio.high:.2f}). "
        + _winner(ratio, "The rule", "The threshold")
    )


def _against_raised(found: Comparison, incumbent: str) -> str:
    def spoken(estimate: Estimate | None, form: str) -> str:
        cell = _cell(estimate, form)
        return f"{cell.text} ({cell.interval})"

    differences = (
        f"The candidate, less the alerts raised by {incumbent}: "
        f"episodes caught {spoken(found.caught_share, '+.1%')}; "
        f"before the test {spoken(found.caught_before_test_share, '+.1%')}; "
        f"alerts in 100 patient-days {spoken(found.alerts_per_100_patient_days, '+.2g')}."
    )
    if not (ratio := found.alert_f1_ratio):
        return f"{differences} Those that were raised caught nothing."
    winner = _winner(ratio, "The candidate", "The alerts that were raised")
    return f"{differences} It has {spoken(ratio, '.2f')} times their alert F1. {winner}"


def _winner(ratio: Estimate, first: str, second: str) -> str:
    if ratio.low <= 1 <= ratio.high:
        return "By that measure, these patients cannot tell the two apart."
    return f"{first if ratio.low > 1 else second} did better."


def limit_note(summary: Summary) -> str:
    """The alerts that urgent limits raised, in a sentence or two."""
    found = summary.limit_alerts
    if not found.alerts:
        return "No urgent limit raised an alert."
    names = ", ".join(f"{name} {count:,}" for name, count in found.by_measurement.items())
    return (
        f"Counted apart, urgent limits raised {found.alerts:,} alerts ({names}): "
        f"{found.alerts_per_100_patient_days:#.2g} in 100 patient-days. The rule alone would not "
        f"have raised {found.beyond_the_rule:,} of them, and they caught "
        f"{found.caught_by_them_alone:,} episodes that it missed."
    )


def subgroup_table(evaluation: Evaluation) -> Grid:
    """The rule in each group of patients, beside what was raised or else the threshold."""
    sums, rule, rows = evaluation.sums, evaluation.summary.rule, {}
    rivals = [name for name in (RAISED, "threshold") if name in sums and name != rule][:1]
    for name, members in _subgroups(evaluation.cohort):
        if not (chosen := members.to_numpy() & (sums[rule]["days"] > 0)).any():
            continue
        ours, *others = (
            {key: each[chosen].sum() for key, each in sums[method].items()}
            for method in (rule, *rivals)
        )
        ill = ours["episodes"]
        texts = [
            f"{chosen.sum():,}",
            f"{ill:,.0f}",
            *(f"{ours[key] / ill:.0%}" if ill else "–" for key in ("caught", "early")),
            f"{100 * ours['alerts'] / ours['days']:#.3g}",
            *(f"{f1_of(each):.3f}" if ill else "–" for each in (ours, *others)),
        ]
        rows[name] = [Cell(text) for text in texts]
    headings = [
        *("Group", "Patients", "Episodes", "Caught", "Before the test"),
        *("Alerts per 100 patient days", "Alert F1"),
        *(f"F1 of {METHODS[name]}" for name in rivals),
    ]
    return Grid("By subgroup", headings, rows)


def _subgroups(cohort: LabelledCohort) -> Iterator[tuple[str, pl.Series]]:
    """By first region and clinic, and by each measurement that never varies within a patient."""
    yield "All", pl.Series(np.ones(cohort.patients, np.bool_))
    firsts = cohort.starts[:-1]
    traits = [cohort.visits["region"][firsts], cohort.visits["clinic_id"][firsts].alias("clinic")]
    values = cohort.values
    lows, highs = np.fmin.reduceat(values, firsts).T, np.fmax.reduceat(values, firsts).T
    for (name, kind), low, high in zip(
        cohort.profile.measurements.items(), lows, highs, strict=True
    ):
        # A rare test never varies either, for want of a second value.
        if np.array_equal(low, high, equal_nan=True) and np.isfinite(low).mean() > 0.25:
            traits.append(_banded(pl.Series(kind.label or name, low, nan_to_null=True)))

    for trait in traits:
        sizes = trait.alias("group").value_counts().sort("count", "group", descending=[True, False])
        for group in sizes["group"][:_MOST_GROUPS].sort(nulls_last=True) if len(sizes) > 1 else []:
            yield f"{trait.name}: {'unknown' if group is None else group}", trait.eq_missing(group)


def _banded(values: pl.Series) -> pl.Series:
    """Values as text: themselves if they are few, and otherwise their third of the cohort."""
    if values.n_unique() <= _MOST_GROUPS:
        return pl.Series(values.name, [None if x is None else f"{x:g}" for x in values], pl.String)
    low, high = np.quantile(values.drop_nulls().to_numpy(), [1 / 3, 2 / 3])
    bands = [f"low (to {low:.3g})", "middle", f"top (over {high:.3g})"]
    texts = [None if x is None else bands[int(x > low) + int(x > high)] for x in values]
    return pl.Series(values.name, texts, pl.String)


def _cell(estimate: Estimate | None, form: str) -> Cell:
    if estimate is None:
        return Cell("–")
    between = " to " if estimate.low < 0 or "+" in form else "–"
    return Cell(f"{estimate.value:{form}}", f"{estimate.low:{form}}{between}{estimate.high:{form}}")
