"""What was found, laid out as decisions and alerts."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray
from scipy.special import expit

from clinicwatch.domain.alert import LIMIT, Alert, Screening
from clinicwatch.domain.visit import TIME
from clinicwatch.engine.alerting.reasons import beyond_limit, explain
from clinicwatch.engine.alerting.suppression import AlertRecord
from clinicwatch.engine.scoring.rules import Outcome
from clinicwatch.engine.scoring.scorer import Assessments, Scorer
from clinicwatch.engine.scoring.state import NO_ALERT
from clinicwatch.engine.versions.recompute import NOWHERE
from clinicwatch.model.profile import MICROSECOND

_OUTCOMES = pl.Series("outcome", [outcome.name.lower() for outcome in Outcome])


def figures(fold: Scorer, found: Assessments, places: NDArray[np.int64]) -> pl.DataFrame:
    """What a decision says of the reading at each place. Nulls for NOWHERE."""
    features, evidence, steps = found.features, found.evidence, found.evidence.steps
    # A decision describes the likeliest recent rise, or else the likeliest recent change; the
    # paper's rule knows only the second. With neither, the onset is the visit itself.
    rose = (steps.rise_probability > 0) & (fold.rule_name != "paper")

    def described(rise: NDArray[Any], change: NDArray[Any], neither: Any = np.nan) -> NDArray[Any]:
        return np.where(rose, rise, np.where(evidence.recent, change, neither))

    since = described(steps.rise_time, steps.change_time, features.elapsed)
    unit = fold.model.profile.unit / MICROSECOND
    columns = {
        "session": found.session,
        "fires": found.verdict.firing,
        "risk": evidence.risk,
        "hazard": found.hazard,
        "onset": features.first + np.rint(since * unit).astype(np.int64),
        "change_probability": steps.change_probability,
        "baseline_risk": expit(described(steps.rise_baseline, steps.baseline)),
        "screening_statistic": described(steps.rise_statistic, steps.statistic),
        "screening_p_value": described(steps.rise_p_value, steps.p_value),
    }
    every = pl.DataFrame(columns, nan_to_null=True)
    every = every.with_columns(every[name].cast(TIME) for name in ("session", "onset"))
    return at(every, places)


def at(frame: pl.DataFrame, places: NDArray[np.int64]) -> pl.DataFrame:
    """The rows at these places, and nulls for NOWHERE."""
    if np.array_equal(places, np.arange(len(frame))):
        return frame
    return frame.select(pl.all().gather(pl.Series(places).replace(NOWHERE, None)))


def outcome_column(outcomes: NDArray[np.int8]) -> pl.Series:
    return _OUTCOMES[outcomes]


def muted_until_column(ends: NDArray[np.int64]) -> pl.Series:
    return pl.Series("muted_until", ends).replace(NO_ALERT, None).cast(TIME)


def out_of_range_column(implausible: NDArray[np.bool_], names: list[str]) -> pl.Series:
    notes: dict[int, list[str]] = {}
    for cell in np.flatnonzero(implausible).tolist():
        visit, measurement = divmod(cell, len(names))
        notes.setdefault(visit, []).append(names[measurement])
    return lists_column("out_of_range", len(implausible), notes)


def lists_column(name: str, length: int, lists: Mapping[int, list[str]]) -> pl.Series:
    """Mostly null. The lists are joined by commas, which their items do not hold."""
    column = pl.Series(name, [None], pl.String).new_from_index(0, length)
    filled = {row: ",".join(items) for row, items in sorted(lists.items()) if items}
    return column.scatter(list(filled), list(filled.values())) if filled else column


def alerts(
    fold: Scorer, found: Assessments, raised: list[tuple[int, AlertRecord]], visits: pl.DataFrame
) -> list[Alert]:
    """Each entry is given with its reading's place, and has a row of `visits`."""
    model, places = fold.model, np.array([place for place, _ in raised], np.int64)
    rows = visits.select("clinic_id", "time", "measurements").hstack(figures(fold, found, places))
    explained, made = explain(model, found.features.matrix[places]), []
    for (_, entry), row, reasons in zip(raised, rows.iter_rows(named=True), explained, strict=True):
        urgent = [beyond_limit(model.profile, n, row["measurements"][n]) for n in entry.limits]
        others = [each for each in reasons if entry.mutes and each.measurement not in entry.limits]
        made.append(
            Alert(
                alert_id=entry.alert_id,
                patient_id=entry.patient_id,
                clinic_id=row["clinic_id"],
                visit_id=entry.visit_id,
                time=row["time"],
                onset=row["onset"],
                window_end=row["time"] + (entry.window_end - entry.time) * MICROSECOND,
                risk=row["risk"],
                baseline_risk=row["baseline_risk"],
                change_probability=row["change_probability"],
                screening=Screening(row["screening_statistic"], row["screening_p_value"]),
                reasons=urgent + others,
                rule=LIMIT if entry.limits else fold.rule_name,
                model_version=model.version,
                limits=entry.limits,
            )
        )
    return made
