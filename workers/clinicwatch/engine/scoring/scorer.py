"""The scorer takes visits through sessions, features, classifier, changepoint filter and rule.

It scores many patients' visits at once, as arrays. Whether anybody is told is decided elsewhere.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray
from scipy.special import expit

from clinicwatch.engine.scoring.assessment import Assessments, Outcome
from clinicwatch.engine.scoring.changepoint import ChangeTracker, Evidence
from clinicwatch.engine.scoring.rules import RULES, Verdict
from clinicwatch.engine.scoring.state import PatientStates, StateArrays, id_prefixes
from clinicwatch.errors import InputError
from clinicwatch.model.directory import TrainedModel
from clinicwatch.model.features import (
    AGE,
    Features,
    at_baseline,
    compute_features,
    read_values,
)
from clinicwatch.model.profile import MICROSECOND
from clinicwatch.model.scoring import calibrated, margins
from clinicwatch.model.sessions import EARLIER_BATCH, SessionValues, update_sessions
from clinicwatch.model.settings import RuleName

# `incidence` is the local incidence as it was known when the version arrived, or null. Method 1
# audited the hazard in its place; for its decisions that is `fixed_hazard`, and otherwise null.
SCORED_COLUMNS = "patient_id", "visit_id", "time", "measurements", "incidence", "fixed_hazard"

_OUTCOMES = pl.Series(
    "outcome",
    [Outcome.MUTED, Outcome.WARMING_UP, Outcome.SCREENED_OUT, Outcome.NO_CHANGE],
    pl.String,
)


class Scorer:
    """A model and one of its rules."""

    def __init__(self, model: TrainedModel, rule: str | None = None) -> None:
        name = rule or model.settings.adopted
        if name not in RULES:
            raise InputError(f"there is no rule {name!r}; choose from {', '.join(RULES)}")
        self.model = model
        self.rule_name: RuleName = name
        self._rule = model.settings.rules[name]
        self._tracker = ChangeTracker(
            model.settings.calm, model.profile, self._rule.rate, self._rule.incidence_weight
        )
        bounds = [measurement.urgent_bounds for measurement in model.profile.measurements.values()]
        self._urgent_low, self._urgent_high = np.array(bounds).T
        self._is_routine = _routine_measurements(model)

    def new_states(self) -> PatientStates:
        """Return states that know no patient yet."""
        return PatientStates(StateArrays.blank(self._tracker.new_states(0), self.model.profile))

    def score(self, states: PatientStates, visits: pl.DataFrame) -> Assessments:
        """Add each visit to the end of its patient's state, in place, and return the assessments.

        `visits` has the `SCORED_COLUMNS`, and each patient's visits are sorted by time and id.
        """
        profile, rows = self.model.profile, states.rows_of(visits["patient_id"])
        arrays, times = states.arrays, visits["time"].to_physical().to_numpy(writable=True)
        values, _ = read_values(visits, profile)
        closed, so_far, opener = update_sessions(arrays.sessions, rows, times, values, profile)

        # A session that these visits have closed enters the state with the score that it last had.
        if len(closed.rows):
            features = compute_features(arrays.features, closed, profile)
            scores, hazards = arrays.open_score[closed.rows], arrays.open_hazard[closed.rows]
            self._tracker.follow(arrays.detector, closed, features, scores, hazards)

        # Every visit of a session has the hazard of the visit that opened it.
        features = compute_features(arrays.features, so_far, profile)
        hazards = self.hazards(features, visits)
        hazards = np.where(opener == EARLIER_BATCH, arrays.open_hazard[rows], hazards[opener])

        # Where a patient has several visits, NumPy assigns the last one's value.
        arrays.open_hazard[rows] = hazards
        arrays.newest_time[rows] = times
        arrays.newest_id[rows] = id_prefixes(visits["visit_id"])
        is_urgent = (values <= self._urgent_low) | (values >= self._urgent_high)
        return self.assess(arrays, so_far, features, hazards, is_urgent, visits["measurements"])

    def risks(self, history: pl.DataFrame) -> NDArray[np.float64]:
        """Return the risk at each visit of a whole history, which is sorted by time and id."""
        return self.score(self.new_states(), history).figures["risk"].to_numpy()

    def hazards(self, features: Features, visits: pl.DataFrame) -> NDArray[np.float64]:
        """Return the prior probability of a change at each visit."""
        incidence, fixed = visits["incidence"].to_numpy(), visits["fixed_hazard"].to_numpy()
        hazards = self._tracker.hazards(features, incidence, self.model.settings.typical_incidence)
        return np.where((fixed > 0) & (fixed < 1), fixed, hazards)

    def assess(
        self,
        arrays: StateArrays,
        sessions: SessionValues,
        features: Features,
        hazards: NDArray[np.float64],
        is_urgent: NDArray[np.bool_],
        measurements: pl.Series,
    ) -> Assessments:
        """Take the visits' features through the classifier, the changepoint filter and the rule."""
        scores = self._log_odds(features.matrix)
        arrays.open_score[sessions.rows] = scores
        evidence = self._tracker.follow(arrays.detector, sessions, features, scores, hazards)
        verdict = self._verdict(evidence, scores, features.matrix, np.isnan(sessions.values))

        is_flagged = verdict.firing | is_urgent.any(axis=1)
        outcomes = np.select([is_flagged, evidence.warming, verdict.changed], [0, 1, 2], 3)
        columns = {
            "session": sessions.start,
            "fires": verdict.firing,
            "risk": evidence.risk,
            "hazard": hazards,
            **self._describe_change(evidence, features),
            "outcome": _OUTCOMES[outcomes],
        }
        figures = pl.DataFrame(columns, nan_to_null=True)
        return Assessments(figures, verdict.steady, is_urgent, features.matrix, measurements)

    def _verdict(
        self,
        evidence: Evidence,
        scores: NDArray[np.float64],
        matrix: NDArray[np.float32],
        is_missing: NDArray[np.bool_],
    ) -> Verdict:
        """Apply the rule. `is_missing` is [visit, measurement], for the session so far.

        If routine measurements are still missing, fill them with the patient's baseline and score
        again: the rule must fire on that score too. Otherwise every reading of a session would be
        another chance to alert on the previous session's values.
        """
        rule = RULES[self.rule_name]
        verdict = rule(self._rule, evidence)
        firing = np.flatnonzero(verdict.firing)
        is_expected = is_missing[firing] & self._is_routine & (matrix[firing, :, AGE] <= 1)
        unfinished = firing[is_expected.any(axis=1)]
        if not len(unfinished):
            return verdict
        filled = at_baseline(matrix[unfinished], is_missing[unfinished])
        excess = np.zeros(len(scores))
        excess[unfinished] = scores[unfinished] - self._log_odds(filled)
        return replace(verdict, firing=rule(self._rule, evidence.lowered(excess)).firing)

    def _describe_change(self, evidence: Evidence, features: Features) -> dict[str, NDArray[Any]]:
        """Return the figures of the likeliest recent rise, or else of the likeliest recent change.

        The paper's rule knows only the second. With neither, the onset is the visit itself.
        """
        steps = evidence.steps
        has_rise = (steps.rise_probability > 0) & (self.rule_name != "paper")

        def pick(rise: NDArray[Any], change: NDArray[Any], neither: Any = np.nan) -> NDArray[Any]:
            return np.where(has_rise, rise, np.where(evidence.recent, change, neither))

        since_first_visit = pick(steps.rise_time, steps.change_time, features.elapsed)
        unit = self.model.profile.unit / MICROSECOND
        return {
            "onset": features.first + np.rint(since_first_visit * unit).astype(np.int64),
            "change_probability": steps.change_probability,
            "baseline_risk": expit(pick(steps.rise_baseline, steps.baseline)),
            "screening_statistic": pick(steps.rise_statistic, steps.statistic),
            "screening_p_value": pick(steps.rise_p_value, steps.p_value),
        }

    def _log_odds(self, matrix: NDArray[np.float32]) -> NDArray[np.float64]:
        return calibrated(margins(self.model.classifier, matrix), self.model.settings.calibration)


def _routine_measurements(model: TrainedModel) -> NDArray[np.bool_]:
    """Return which measurements nearly every training session had. Without sessions, none."""
    profile, reference = model.profile, model.reference
    shares = [reference[name].present if name in reference else 0 for name in profile.measurements]
    return (np.array(shares) >= profile.constants.routine) & bool(profile.session)
