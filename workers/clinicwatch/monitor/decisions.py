"""What the step found, laid out as decisions and alerts."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray
from scipy.special import expit

from clinicwatch.events.alert import Alert, Reason, Screening, alert_id
from clinicwatch.events.visit import TIME
from clinicwatch.model.directory import Model
from clinicwatch.model.features import MICROSECOND, Features
from clinicwatch.model.settings import RuleName
from clinicwatch.monitor.detector import Evidence
from clinicwatch.monitor.reasons import explain
from clinicwatch.monitor.rules import Outcome
from clinicwatch.monitor.state import NOT_MUTED

_OUTCOMES = pl.Series("outcome", [outcome.name.lower() for outcome in Outcome])


@dataclass(frozen=True)
class Findings:
    """What a batch showed. The first two cover every visit; the rest, those that are not late."""

    seq: NDArray[np.int64]
    implausible: NDArray[np.bool_]
    features: Features
    hazard: NDArray[np.float64]
    evidence: Evidence

    def spread(self, values: NDArray[Any], late: object) -> NDArray[Any]:
        """From an entry for each timely visit to an entry for every visit."""
        if len(values) == len(self.seq):
            return values
        every = np.full(len(self.seq), late, values.dtype)
        every[self.features.timely] = values
        return every


def decisions(
    visits: pl.DataFrame,
    found: Findings,
    outcome: NDArray[np.int8],
    muted_until: NDArray[np.int64],
    model: Model,
    rule: RuleName,
) -> pl.DataFrame:
    features, evidence, steps = found.features, found.evidence, found.evidence.steps

    def numbers(name: str, values: NDArray[np.float64]) -> pl.Series:
        return pl.Series(name, found.spread(values, np.nan), nan_to_null=True)

    def constant(name: str, text: str) -> pl.Series:
        return pl.Series(name, [text], pl.String).new_from_index(0, len(visits))

    # A decision describes the likeliest recent rise, or else the likeliest recent change; the
    # paper's rule knows only the second. With neither, the onset is the visit itself.
    rose = (steps.rise_probability > 0) & (rule != "paper")

    def described(rise: NDArray[Any], change: NDArray[Any], neither: Any = np.nan) -> NDArray[Any]:
        return np.where(rose, rise, np.where(evidence.recent, change, neither))

    since = described(steps.rise_time, steps.change_time, features.elapsed)
    onset = features.first + np.rint(since * (model.profile.unit / MICROSECOND)).astype(np.int64)
    never = np.iinfo(np.int64).min  # NumPy's NaT, which polars reads as null
    mutes = np.where(muted_until == NOT_MUTED, never, muted_until)

    columns = [
        pl.Series("seq", found.seq),
        _OUTCOMES[outcome],
        numbers("risk", evidence.risk),
        _out_of_range(found.implausible, list(model.profile.measurements)),
        numbers("hazard", found.hazard),
        pl.Series("onset", found.spread(onset, never).view("M8[us]")).cast(TIME),
        numbers("change_probability", steps.change_probability),
        numbers("baseline_risk", expit(described(steps.rise_baseline, steps.baseline))),
        numbers("screening_statistic", described(steps.rise_statistic, steps.statistic)),
        numbers("screening_p_value", described(steps.rise_p_value, steps.p_value)),
        pl.Series("muted_until", mutes.view("M8[us]")).cast(TIME),
        constant("rule", rule),
        constant("model_version", model.version),
    ]
    names = {column.name for column in columns}
    return pl.DataFrame([*(column for column in visits if column.name not in names), *columns])


def alerts(
    decided: pl.DataFrame, found: Findings, alerting: NDArray[np.bool_], model: Model
) -> list[Alert]:
    if not alerting.any():
        return []
    reasons = explain(model, found.features.matrix[alerting[found.features.timely]])
    rows = decided[np.flatnonzero(alerting)]
    rows.drop_in_place("measurements")
    return list(map(_alert, rows.iter_rows(named=True), reasons))


def _alert(decision: dict[str, Any], reasons: list[Reason]) -> Alert:
    return Alert(
        alert_id=alert_id(decision["patient_id"], decision["visit_id"]),
        patient_id=decision["patient_id"],
        clinic_id=decision["clinic_id"],
        visit_id=decision["visit_id"],
        time=decision["time"],
        onset=decision["onset"],
        window_end=decision["muted_until"],
        risk=decision["risk"],
        baseline_risk=decision["baseline_risk"],
        change_probability=decision["change_probability"],
        screening=Screening(decision["screening_statistic"], decision["screening_p_value"]),
        reasons=reasons,
        rule=decision["rule"],
        model_version=decision["model_version"],
    )


def _out_of_range(implausible: NDArray[np.bool_], names: list[str]) -> pl.Series:
    column = pl.Series("out_of_range", [None], pl.String).new_from_index(0, len(implausible))
    notes: dict[int, list[str]] = {}
    for at in np.flatnonzero(implausible).tolist():
        visit, measurement = divmod(at, len(names))
        notes.setdefault(visit, []).append(names[measurement])
    return column.scatter(list(notes), list(map(",".join, notes.values()))) if notes else column
