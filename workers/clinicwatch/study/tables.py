"""The evaluation's tables as text, for the terminal and the report alike."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from clinicwatch.model.features import read_values
from clinicwatch.study.episodes import Labelled
from clinicwatch.study.evaluate import METHODS, Evaluation, Summary
from clinicwatch.study.measures import Estimate, alert_f1

_MOST_GROUPS = 8  # of one kind; the largest are shown


@dataclass(frozen=True)
class Cell:
    text: str
    interval: str = ""


@dataclass(frozen=True)
class Table:
    title: str
    headings: list[str]
    rows: dict[str, list[Cell]]


def method_tables(summary: Summary) -> list[Table]:
    unit = summary.time_unit
    felt = {
        "caught_share": ("Episodes caught", ".0%"),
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
    if summary.methods["threshold"].utility:
        paper["utility"] = ("PhysioNet utility", ".3f")

    def table(title: str, columns: dict[str, tuple[str, str]]) -> Table:
        rows = {
            METHODS[name]: [_cell(getattr(found, key), form) for key, (_, form) in columns.items()]
            for name, found in summary.methods.items()
        }
        return Table(title, ["Method", *(heading for heading, _ in columns.values())], rows)

    return [table("Alerts, as staff meet them", felt), table("Visit by visit", paper)]


def verdict(summary: Summary) -> str:
    """The adopted rule against the threshold, in a sentence."""
    ratio = summary.methods[summary.rule].alert_f1_over_threshold
    if ratio is None:
        return "The threshold caught no episode, so there is no ratio to give."
    reading = "These patients cannot tell the two apart."
    if ratio.low > 1 or ratio.high < 1:
        reading = "The rule did better." if ratio.low > 1 else "The threshold did better."
    return (
        f"The model's rule, {summary.rule}, has {ratio.value:.2f} times the alert F1 of a plain "
        f"threshold (95% interval {ratio.low:.2f} to {ratio.high:.2f}). {reading}"
    )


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


def subgroup_table(evaluation: Evaluation) -> Table:
    """The adopted rule in each group of patients, beside the threshold."""
    sums, rows = evaluation.sums, {}
    for name, members in _subgroups(evaluation.scored.cohort):
        ours, plain = (
            {key: each[members.to_numpy()].sum() for key, each in sums[method].items()}
            for method in (evaluation.summary.rule, "threshold")
        )
        ill = ours["episodes"]
        texts = [
            f"{members.sum():,}",
            f"{ill:,.0f}",
            f"{ours['caught'] / ill:.0%}" if ill else "–",
            f"{100 * ours['alerts'] / ours['days']:#.3g}",
            *(f"{alert_f1(each):.3f}" if ill else "–" for each in (ours, plain)),
        ]
        rows[name] = [Cell(text) for text in texts]
    headings = ["Patients", "Episodes", "Caught", "Alerts per 100 patient days", "Alert F1"]
    return Table("By subgroup", ["Group", *headings, "Threshold's F1"], rows)


def _subgroups(cohort: Labelled) -> Iterator[tuple[str, pl.Series]]:
    """By first region and clinic, and by each measurement that never varies within a patient."""
    yield "All", pl.Series(np.ones(cohort.patients, np.bool_))
    firsts = cohort.starts[:-1]
    traits = [cohort.visits["region"][firsts], cohort.visits["clinic_id"][firsts].alias("clinic")]
    values, _ = read_values(cohort.visits, cohort.profile)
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
    between = " to " if estimate.low < 0 else "–"
    return Cell(f"{estimate.value:{form}}", f"{estimate.low:{form}}{between}{estimate.high:{form}}")
