"""The step: patients' states and a batch of visits in, decisions and alerts out."""

from dataclasses import dataclass

import numpy as np
import polars as pl
from numba import njit
from numpy.typing import ArrayLike, NDArray

from clinicwatch.errors import InputError
from clinicwatch.events.alert import Alert
from clinicwatch.events.visit import TIME
from clinicwatch.model.directory import Model
from clinicwatch.model.features import MICROSECOND, History, advance, read_values
from clinicwatch.model.scoring import calibrated, margins
from clinicwatch.model.settings import RuleName
from clinicwatch.monitor.decisions import Findings, alerts, decisions
from clinicwatch.monitor.detector import Detector
from clinicwatch.monitor.hazard import Incidence, exposure, hazard
from clinicwatch.monitor.rules import RULES, Outcome, mute, outcomes
from clinicwatch.monitor.state import NOT_MUTED, States


@dataclass(frozen=True)
class Result:
    decisions: pl.DataFrame
    alerts: list[Alert]


class Monitor:
    """A model and one of its rules. Results do not depend on how visits are cut into batches."""

    def __init__(self, model: Model, rule: str | None = None) -> None:
        name = rule or model.settings.adopted
        if name not in RULES:
            raise InputError(f"there is no rule {name!r}; choose from {', '.join(RULES)}")
        self.model = model
        self.rule_name: RuleName = name
        self._rule, profile = model.settings.rules[name], model.profile
        rate, weight = self._rule.rate, self._rule.incidence_weight
        self._detector = Detector(model.settings.calm, profile.alert_window, rate, weight)
        self._window = profile.alert_window * profile.unit // MICROSECOND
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
        found = self._fold(states, rows, times, visits, incidence)

        verdict = RULES[self.rule_name](self._rule, found.evidence)
        firing, steady = found.spread(verdict.firing, False), found.spread(verdict.steady, False)
        alerting, until = mute(states.muted_until, rows, times, firing, steady, self._window)
        timely = outcomes(verdict, found.evidence, alerting[found.features.timely])
        outcome = found.spread(timely, Outcome.LATE)

        decided = decisions(visits, found, outcome, until, self.model, self.rule_name)
        return Result(decided, alerts(decided, found, alerting, self.model))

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
    ) -> Findings:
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
        return Findings(_number(states.seq, rows), implausible, features, hazards, evidence)


def _checked(rows: ArrayLike, states: States, visits: pl.DataFrame) -> NDArray[np.int64]:
    """Compiled code checks no index."""
    rows = np.array(rows, np.int64)
    if rows.shape != (len(visits),) or ((rows < 0) | (rows >= len(states))).any():
        raise ValueError("each visit needs the number of a row of the states")
    return rows


def _microseconds(times: pl.Series) -> NDArray[np.int64]:
    counts = times.cast(TIME).cast(pl.Int64)
    return (counts.fill_null(NOT_MUTED) if counts.has_nulls() else counts).to_numpy(writable=True)


@njit(cache=True, nogil=True)
def _number(seq: NDArray[np.int64], rows: NDArray[np.int64]) -> NDArray[np.int64]:
    numbers = np.empty(len(rows), np.int64)
    for i in range(len(rows)):
        seq[rows[i]] += 1
        numbers[i] = seq[rows[i]]
    return numbers
