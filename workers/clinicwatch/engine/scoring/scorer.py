"""A record's readings, in time order, through the features, the classifier and the detector.

What comes out depends on the record alone. Whether anybody is told is for `ledger.py` to say.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import polars as pl
from numpy.typing import NDArray

from clinicwatch.engine.scoring.changepoint import ChangeTracker, Evidence
from clinicwatch.engine.scoring.rules import RULES, Verdict
from clinicwatch.engine.scoring.state import ID_START, States
from clinicwatch.errors import InputError
from clinicwatch.model.directory import TrainedModel
from clinicwatch.model.features import (
    AGE,
    Features,
    FeatureState,
    at_baseline,
    compute_features,
    read_values,
)
from clinicwatch.model.profile import Profile
from clinicwatch.model.scoring import calibrated, margins
from clinicwatch.model.sessions import EARLIER_BATCH, OpenSessions, SessionValues, update_sessions
from clinicwatch.model.settings import RuleName


class VisitArrays(NamedTuple):
    """Versions of visits, as arrays."""

    time: NDArray[np.int64]
    id_start: NDArray[np.bytes_]
    values: NDArray[np.float64]  # [reading, measurement]; NaN if missing or implausible
    implausible: NDArray[np.bool_]
    incidence: NDArray[np.float64]  # as it was known when the version arrived; NaN if it was not
    fixed_hazard: NDArray[np.float64]  # method 1 audited this in its place; otherwise NaN

    @classmethod
    def of(cls, versions: pl.DataFrame, profile: Profile) -> Self:
        def numbers(name: str) -> NDArray[np.float64]:
            known = name in versions
            return versions[name].to_numpy() if known else np.full(len(versions), np.nan)

        return cls(
            versions["time"].to_physical().to_numpy(writable=True),
            np.array(versions["visit_id"].cast(pl.Binary).to_list(), ID_START),
            *read_values(versions, profile),
            numbers("incidence"),
            numbers("fixed_hazard"),
        )

    def take(self, which: NDArray[np.int64]) -> "VisitArrays":
        return VisitArrays(*(column[which] for column in self))  # type: ignore[arg-type]


@dataclass(frozen=True)
class Assessments:
    """What each reading showed, with its session so far."""

    session: NDArray[np.int64]  # when that began
    features: Features
    hazard: NDArray[np.float64]
    evidence: Evidence
    verdict: Verdict
    urgent: NDArray[np.bool_]  # [reading, measurement]: at or beyond a limit


class Scorer:
    """A model and one of its rules."""

    def __init__(self, model: TrainedModel, rule: str | None = None) -> None:
        name = rule or model.settings.adopted
        if name not in RULES:
            raise InputError(f"there is no rule {name!r}; choose from {', '.join(RULES)}")
        self.model = model
        self.rule_name: RuleName = name
        self._rule, profile = model.settings.rules[name], model.profile
        rate, weight = self._rule.rate, self._rule.incidence_weight
        self._tracker = ChangeTracker(model.settings.calm, profile, rate, weight)
        self._low, self._high = np.array([m.urgent_bounds for m in profile.measurements.values()]).T
        shares = [
            each.present if (each := model.reference.get(name)) else 0
            for name in profile.measurements
        ]
        self._routine = (np.array(shares) >= profile.constants.routine) & bool(profile.session)

    def new_states(self, patients: int) -> States:
        profile, detector = self.model.profile, self._tracker.new_states(patients)
        return States.empty(
            detector, FeatureState.empty(patients, profile), OpenSessions.empty(patients, profile)
        )

    def advance(
        self, states: States, rows: NDArray[np.int64], readings: VisitArrays
    ) -> Assessments:
        """Add reading i to the end of the record in `states[rows[i]]`, in place and in order."""
        profile = self.model.profile
        closed, so_far, opener = update_sessions(
            states.sessions, rows, readings.time, readings.values, profile
        )
        if len(closed.rows):
            features = compute_features(states.history, closed, profile)
            score, hazards = states.open_score[closed.rows], states.open_hazard[closed.rows]
            self._tracker.follow(states.detector, closed, features, score, hazards)

        features = compute_features(states.history, so_far, profile)
        hazards = self.hazards(features, readings)
        hazards = np.where(opener == EARLIER_BATCH, states.open_hazard[rows], hazards[opener])
        found = self.assess(states, so_far, features, hazards, readings)
        # Where a row is given twice, NumPy assigns the later value.
        states.open_hazard[rows] = hazards
        states.newest_time[rows], states.newest_id[rows] = readings.time, readings.id_start
        return found

    def risks(self, history: pl.DataFrame) -> NDArray[np.float64]:
        """Return the risk at each visit of one patient's history, which is sorted by time."""
        rows, visits = np.zeros(len(history), np.int64), VisitArrays.of(history, self.model.profile)
        return self.advance(self.new_states(1), rows, visits).evidence.risk

    def hazards(self, features: Features, readings: VisitArrays) -> NDArray[np.float64]:
        typical, fixed = self.model.settings.typical_incidence, readings.fixed_hazard
        own = self._tracker.hazards(features, readings.incidence, typical)
        return np.where((fixed > 0) & (fixed < 1), fixed, own)

    def assess(
        self,
        states: States,
        visits: SessionValues,
        features: Features,
        hazards: NDArray[np.float64],
        readings: VisitArrays,
    ) -> Assessments:
        """From features to the rule's verdict."""
        score = self._score(features.matrix)
        states.open_score[visits.rows] = score
        evidence = self._tracker.follow(states.detector, visits, features, score, hazards)
        verdict = self._verdict(evidence, score, features.matrix, np.isnan(visits.values))
        urgent = (readings.values <= self._low) | (readings.values >= self._high)
        return Assessments(visits.start, features, hazards, evidence, verdict, urgent)

    def _verdict(
        self,
        evidence: Evidence,
        score: NDArray[np.float64],
        matrix: NDArray[np.float32],
        lacking: NDArray[np.bool_],
    ) -> Verdict:
        """An unfinished session fires only if it would were all that it lacks to be usual.

        Otherwise each piece would be one more chance to alert on the last session's values.
        """
        rule = partial(RULES[self.rule_name], self._rule)
        verdict = rule(evidence)
        firing = np.flatnonzero(verdict.firing)
        awaited = lacking[firing] & self._routine & (matrix[firing, :, AGE] <= 1)
        if not len(early := firing[awaited.any(axis=1)]):
            return verdict
        doubt = np.zeros(len(score))
        doubt[early] = score[early] - self._score(at_baseline(matrix[early], lacking[early]))
        return replace(verdict, firing=rule(evidence.lowered(doubt)).firing)

    def _score(self, matrix: NDArray[np.float32]) -> NDArray[np.float64]:
        return calibrated(margins(self.model.classifier, matrix), self.model.settings.calibration)
