"""An evaluation's tables as formatted text, which the terminal and the HTML report share."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from clinicwatch.offline.cohort.alert_counts import DAYS_A_WEEK
from clinicwatch.offline.cohort.labels import LabelledCohort
from clinicwatch.offline.evaluation.equal_loads import AtLoad, EqualLoad
from clinicwatch.offline.evaluation.evaluate import (
    EQUAL_LOAD_TITLES,
    METHOD_TITLES,
    Evaluation,
    Summary,
)
from clinicwatch.offline.evaluation.metrics import Estimate, f1_from_totals
from clinicwatch.offline.evaluation.runs import RAISED

_MAX_GROUPS = 8  # for each attribute; the largest groups are shown
_UNDEFINED = "–"
_LOAD_SOURCES = {
    "alerts": ", as the rule raises",
    "watch_budget": ", the watch budget",
    "given": "",
}


@dataclass(frozen=True)
class Cell:
    text: str
    interval: str = ""


@dataclass(frozen=True)
class TextTable:
    title: str
    headings: list[str]  # the first is above the rows' names
    rows: dict[str, list[Cell]]  # by name


class _MetricColumn(NamedTuple):
    field: str  # of `Metrics`
    heading: str
    number_format: str


def format_estimate(estimate: Estimate | None, number_format: str) -> Cell:
    """Return an estimate's value and interval as text."""
    if estimate is None:
        return Cell(_UNDEFINED)
    # A dash would be hard to read next to a sign.
    separator = " to " if estimate.low < 0 or "+" in number_format else "–"
    interval = f"{estimate.low:{number_format}}{separator}{estimate.high:{number_format}}"
    return Cell(f"{estimate.value:{number_format}}", interval)


def format_load(load: float) -> str:
    """Return a load to three significant digits, and never with an exponent."""
    return np.format_float_positional(load, 3, fractional=False, trim="-")


def equal_load_table(summary: Summary) -> TextTable:
    """Return the share of episodes that each method caught before the test, at each load."""

    def heading(load: EqualLoad) -> str:
        return (
            f"{format_load(load.alerts_a_week_per_100_patients)} alerts a week for 100 patients "
            f"({format_load(load.alerts_per_100_patient_days)} in 100 patient-days)"
            + _LOAD_SOURCES[load.source]
        )

    def cell(result: AtLoad) -> Cell:
        if result.greatest_load is None:
            return format_estimate(result.caught_before_test_share, ".0%")
        return Cell("out of reach", f"at most {format_load(DAYS_A_WEEK * result.greatest_load)}")

    loads = summary.equal_loads
    rows = {
        EQUAL_LOAD_TITLES[method]: [cell(load.methods[method]) for load in loads]
        for method in loads[0].methods
    }
    title = "Episodes caught before the test, at equal loads"
    return TextTable(title, ["Method", *map(heading, loads)], rows)


def method_tables(summary: Summary) -> list[TextTable]:
    """Return the table of alert-level metrics and, if any method has them, of visit-level ones."""
    unit = summary.time_unit
    alert_columns = [
        _MetricColumn("caught_share", "Episodes caught", ".0%"),
        _MetricColumn("caught_before_test_share", "Caught before the test", ".0%"),
        _MetricColumn("alerts_per_catch", "Alerts per catch", ".1f"),
        _MetricColumn("alerts_per_100_patient_days", "Alerts per 100 patient days", "#.3g"),
        _MetricColumn("lead_time", f"Lead time, {unit}", ".1f"),
        _MetricColumn("alert_f1", "Alert F1", ".3f"),
    ]
    visit_columns = [
        _MetricColumn("visit_precision", "Precision", ".3f"),
        _MetricColumn("visit_recall", "Recall", ".3f"),
        _MetricColumn("visit_f1", "F1", ".3f"),
        _MetricColumn("detection_delay", f"Delay, {unit}", ".1f"),
    ]
    if summary.methods[summary.rule].utility:
        visit_columns.append(_MetricColumn("utility", "PhysioNet utility", ".3f"))

    def build_table(title: str, columns: list[_MetricColumn], methods: list[str]) -> TextTable:
        rows = {}
        for method in methods:
            metrics = summary.methods[method]
            rows[METHOD_TITLES[method]] = [
                format_estimate(getattr(metrics, column.field), column.number_format)
                for column in columns
            ]
        return TextTable(title, ["Method", *(column.heading for column in columns)], rows)

    visit_methods = [method for method, metrics in summary.methods.items() if metrics.visit_recall]
    tables = [
        build_table("Alerts, as staff meet them", alert_columns, list(summary.methods)),
        build_table("Visit by visit", visit_columns, visit_methods),
    ]
    return [table for table in tables if table.rows]


def subgroup_table(evaluation: Evaluation) -> TextTable:
    """Return the main rule's metrics in each group of patients.

    The last column is the F1 of the alerts that were raised or, without those, of the threshold.
    """
    rule = evaluation.summary.rule
    others = [name for name in (RAISED, "threshold") if name in evaluation.totals and name != rule]
    compared = others[:1]
    in_period = evaluation.totals[rule]["days"] > 0
    rows = {}
    for group, is_member in _subgroups(evaluation.cohort):
        members = is_member.to_numpy() & in_period
        if not members.any():
            continue
        sums = {
            method: {
                name: total[members].sum() for name, total in evaluation.totals[method].items()
            }
            for method in (rule, *compared)
        }
        episodes = sums[rule]["episodes"]
        texts = [f"{members.sum():,}", f"{episodes:,.0f}"]
        for name in ("caught", "caught_before_test"):
            texts.append(f"{sums[rule][name] / episodes:.0%}" if episodes else _UNDEFINED)
        texts.append(f"{100 * sums[rule]['alerts'] / sums[rule]['days']:#.3g}")
        for method_sums in sums.values():
            texts.append(f"{f1_from_totals(method_sums):.3f}" if episodes else _UNDEFINED)
        rows[group] = [Cell(text) for text in texts]
    headings = [
        "Group",
        "Patients",
        "Episodes",
        "Caught",
        "Before the test",
        "Alerts per 100 patient days",
        "Alert F1",
        *(f"F1 of {METHOD_TITLES[method]}" for method in compared),
    ]
    return TextTable("By subgroup", headings, rows)


def _subgroups(cohort: LabelledCohort) -> Iterator[tuple[str, pl.Series]]:
    """Yield each group's name, and a mask of the patients in it."""
    yield "All", pl.Series(np.ones(cohort.patients, np.bool_))
    for attribute in _patient_attributes(cohort):
        sizes = attribute.alias("group").value_counts()
        if len(sizes) < 2:
            continue
        largest = sizes.sort("count", "group", descending=[True, False])["group"][:_MAX_GROUPS]
        for group in largest.sort(nulls_last=True):
            name = "unknown" if group is None else group
            yield f"{attribute.name}: {name}", attribute.eq_missing(group)


def _patient_attributes(cohort: LabelledCohort) -> Iterator[pl.Series]:
    """Yield the attributes to group by, each as text with one entry per patient.

    They are the region and clinic of the first visit, and each measurement that never varies within
    a patient, such as age.
    """
    first_visits = cohort.patient_offsets[:-1]
    yield cohort.visits["region"][first_visits]
    yield cohort.visits["clinic_id"][first_visits].alias("clinic")
    values = cohort.values
    minima = np.fmin.reduceat(values, first_visits)  # [patient, measurement]
    maxima = np.fmax.reduceat(values, first_visits)
    for column, (name, measurement) in enumerate(cohort.profile.measurements.items()):
        is_constant = np.array_equal(minima[:, column], maxima[:, column], equal_nan=True)
        # A rare lab test is constant too, but only because nobody has a second value.
        is_common = np.isfinite(minima[:, column]).mean() > 0.25
        if is_constant and is_common:
            title = measurement.label or name
            yield _as_categories(pl.Series(title, minima[:, column], nan_to_null=True))


def _as_categories(values: pl.Series) -> pl.Series:
    """Return each value as text: the value itself if there are few, and otherwise its tertile."""
    if values.n_unique() <= _MAX_GROUPS:
        texts = [None if value is None else f"{value:g}" for value in values]
    else:
        low, high = np.quantile(values.drop_nulls().to_numpy(), [1 / 3, 2 / 3])
        tertiles = [f"low (to {low:.3g})", "middle", f"top (over {high:.3g})"]
        texts = [
            None if value is None else tertiles[int(value > low) + int(value > high)]
            for value in values
        ]
    return pl.Series(values.name, texts, pl.String)
