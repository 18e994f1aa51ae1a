"""The step: patients' states and a batch of visits in, decisions and alerts out."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from numba import njit
from numpy.typing import ArrayLike, NDArray
from scipy.special import expit

from clinicwatch.errors import InputError
from clinicwatch.events.alert import Alert, Reason, Screening, alert_id
from clinicwatch.events.visit import TIME
from clinicwatch.model.directory import Model
from clinicwatch.model.features import MICROSECOND, Features, History, advance, read_values
from clinicwatch.model.scoring import calibrated, margins
from clinicwatch.monitor.detector import Detector, Evidence
from clinicwatch.monitor.hazard import Incidence, exposure, hazard
from clinicwatch.monitor.reasons import explain
from clinicwatch.monitor.rules import RULES, Outcome, mute, outcomes
from clinicwatch.monitor.state import NOT_MUTED, States

_OUTCOMES = pl.Series("outcome", [outcome.name.lower() for outcome in Outcome])


@dataclass(frozen=True)
class Result:
    decisions: pl.DataFrame
    alerts: list[Alert]


@dataclass(frozen=True)
class _Folded:
    """What a batch showed. `seq` and `implausible` cover every visit, the rest the timely ones."""

    seq: NDArray[np.int64]
    implausible: NDArray[np.bool_]
    features: Features
    hazard: NDArray[np.float64]
    evidence: Evidence


class Monitor:
    """A model and one of its rules. Results do not depend on how visits are cut into batches."""

    def __init__(self, model: Model, rule: str | None = None) -> None:
        name = rule or model.settings.adopted
        if name not in RULES:
            raise InputError(f"there is no rule {name!r}; choose from {', '.join(RULES)}")
        self.model, self.rule_name = model, name
        self._rule, profile = model.settings.rules[name], model.profile
        self._detector = Detector.of(model.settings.calm, profile.alert_window, self._rule.level)
        self._window = profile.alert_window * profile.unit
        self._layout = self.new_states(0).layout
        self.state_size = self._layout.itemsize

    def new_states(self, patients: int) -> States:
        seq, muted_until = np.zeros((2, patients), np.int64)
        history = History.empty(patients, self.model.profile)
        return States(seq, muted_until, self._detector.new_states(patients), history)

    def states_from_bytes(self, data: NDArray[np.uint8]) -> States:
        return States.from_bytes(data, self._layout)

    def step(
        self,
        states: States,
        rows: ArrayLike,
        visits: pl.DataFrame,
        incidence: Incidence | None = None,
    ) -> Result:
        """Advance `states[rows[i]]` by visit i, in place and in order.

        Where `visits` has a `hazard` column, it replaces the hazards that would be computed.
        """
        rows, times = _checked(rows, states, visits), _microseconds(visits["time"])
        folded = self._fold(states, rows, times, visits, incidence)
        outcome = np.full(len(rows), Outcome.LATE)
        outcome[folded.features.timely] = outcomes(self.rule_name, self._rule, folded.evidence)
        firing = outcome == Outcome.ALERT
        alerting, until = mute(states.muted_until, rows, times, firing, self._window // MICROSECOND)
        outcome[firing & ~alerting] = Outcome.MUTED

        decisions = self._decisions(visits, folded, outcome, until)
        if not alerting.any():
            return Result(decisions, [])
        reasons = explain(self.model, folded.features.matrix[alerting[folded.features.timely]])
        raised = decisions.drop("measurements")[np.flatnonzero(alerting)].iter_rows(named=True)
        return Result(decisions, list(map(self._alert, raised, reasons)))

    def catch_up(self, states: States, rows: ArrayLike, audited: pl.DataFrame) -> None:
        """Fold in visits that were decided before, with their audited hazards and mutes."""
        rows = _checked(rows, states, audited)
        self._fold(states, rows, _microseconds(audited["time"]), audited, None)
        patients, last = np.unique(rows[::-1], return_index=True)
        states.muted_until[patients] = _microseconds(audited["muted_until"])[::-1][last]

    def _fold(
        self,
        states: States,
        rows: NDArray[np.int64],
        times: NDArray[np.int64],
        visits: pl.DataFrame,
        incidence: Incidence | None,
    ) -> _Folded:
        settings, profile = self.model.settings, self.model.profile
        values, implausible = read_values(visits, profile)
        features = advance(states.history, rows, times, values, profile)
        timely = features.timely
        score = calibrated(margins(self.model.classifier, features.matrix), settings.calibration)

        local = incidence.before(visits, profile.zone)[timely] if incidence else None
        hazards = hazard(self._rule.rate, exposure(features.gap, local, settings.typical_incidence))
        if "hazard" in visits:
            given = visits["hazard"].cast(pl.Float64).to_numpy()[timely]
            hazards = np.where((given > 0) & (given < 1), given, hazards)

        evidence = self._detector.follow(states.detector, rows[timely], features, score, hazards)
        return _Folded(_number(states.seq, rows), implausible, features, hazards, evidence)

    def _decisions(
        self,
        visits: pl.DataFrame,
        folded: _Folded,
        outcome: NDArray[np.int64],
        until: NDArray[np.int64],
    ) -> pl.DataFrame:
        features, steps, profile = folded.features, folded.evidence.steps, self.model.profile

        def column(name: str, values: NDArray[np.float64]) -> pl.Series:
            spread = np.full(len(visits), np.nan)
            spread[features.timely] = np.where(np.isfinite(values), values, np.nan)
            return pl.Series(name, spread, nan_to_null=True)

        def moments(name: str, values: NDArray[np.int64], known: NDArray[np.bool_]) -> pl.Series:
            spread = np.where(known, values.view("M8[us]"), np.datetime64("NaT", "us"))
            return pl.Series(name, spread).cast(TIME)

        # The change to report is the likeliest recent rise; failing that, the likeliest change.
        rose = ~np.isnan(steps.rise_time) & (self.rule_name != "paper")
        elapsed = np.where(rose, steps.rise_time, steps.change_time)
        onset = np.zeros(len(visits), np.int64)
        onset[features.timely] = features.first + np.rint(
            elapsed * (profile.unit / MICROSECOND)
        ).astype(np.int64)
        names = list(profile.measurements)
        (odd,) = np.nonzero(folded.implausible.any(axis=1))
        notes = [",".join(names[j] for j in np.flatnonzero(folded.implausible[i])) for i in odd]
        blank = pl.Series("out_of_range", [], pl.String).extend_constant(None, len(visits))

        def constant(name: str, text: str) -> pl.Series:
            return pl.Series(name, [text]).new_from_index(0, len(visits))

        columns = [
            pl.Series("seq", folded.seq),
            _OUTCOMES.gather(outcome),
            column("risk", folded.evidence.risk),
            blank.scatter(odd, notes) if notes else blank,
            column("hazard", folded.hazard),
            moments("onset", onset, features.timely),
            column("change_probability", steps.change_probability),
            column("baseline_risk", expit(np.where(rose, steps.rise_baseline, steps.baseline))),
            column("screening_statistic", np.where(rose, steps.rise_statistic, steps.statistic)),
            column("screening_p_value", np.where(rose, steps.rise_p_value, steps.p_value)),
            moments("muted_until", until, until != NOT_MUTED),
            constant("rule", self.rule_name),
            constant("model_version", self.model.version),
        ]
        return pl.DataFrame({column.name: column for column in (*visits, *columns)})

    def _alert(self, decision: dict[str, Any], reasons: list[Reason]) -> Alert:
        return Alert(
            alert_id=alert_id(decision["patient_id"], decision["visit_id"]),
            patient_id=decision["patient_id"],
            clinic_id=decision["clinic_id"],
            visit_id=decision["visit_id"],
            time=decision["time"],
            onset=decision["onset"],
            window_end=decision["time"] + self._window,
            risk=decision["risk"],
            baseline_risk=decision["baseline_risk"],
            change_probability=decision["change_probability"],
            screening=Screening(decision["screening_statistic"], decision["screening_p_value"]),
            reasons=reasons,
            rule=self.rule_name,
            model_version=self.model.version,
        )


def _checked(rows: ArrayLike, states: States, visits: pl.DataFrame) -> NDArray[np.int64]:
    """Compiled code checks no index."""
    rows = np.array(rows, np.int64)
    if rows.shape != (len(visits),) or ((rows < 0) | (rows >= len(states))).any():
        raise ValueError("each visit needs the number of a row of the states")
    return rows


def _microseconds(times: pl.Series) -> NDArray[np.int64]:
    return times.cast(TIME).to_physical().fill_null(NOT_MUTED).to_numpy(writable=True)


@njit(cache=True, nogil=True)  # type: ignore[untyped-decorator]
def _number(seq: NDArray[np.int64], rows: NDArray[np.int64]) -> NDArray[np.int64]:
    numbers = rows.copy()
    for i in range(len(rows)):
        seq[rows[i]] += 1
        numbers[i] = seq[rows[i]]
    return numbers
