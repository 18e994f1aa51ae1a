"""The alerts that a patient has had, and which findings they make needless.

This is the one part of a decision that depends on what was known when.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numba import njit
from numba.extending import register_jitable
from numpy.typing import NDArray

from clinicwatch.model.profile import Profile


@dataclass
class AlertRecord:
    """An alert, as far as later decisions depend on it. Times are microseconds since 1970."""

    alert_id: str
    patient_id: str
    visit_id: str
    seq: int  # of the arrival that raised it
    time: int
    window_end: int
    risk: float
    model_version: str
    mutes: bool  # the model's rule fired
    limits: list[str]  # the measurements that were at or beyond a limit
    published: bool  # subscribers were told
    retracted: bool = False
    dismissed: bool = False


class Candidate(NamedTuple):
    """A reading at which the rule fires, or a value is urgent."""

    time: int
    risk: float
    firing: bool
    steady: bool  # it fires with no clear rise
    limits: list[str]
    published: bool  # subscribers would be told


@dataclass
class Ledger:
    profile: Profile
    entries: list[AlertRecord] = field(default_factory=list)

    def standing(self) -> Iterator[AlertRecord]:
        return (entry for entry in self.entries if not entry.retracted)

    def uncovered(self, candidate: Candidate, dismissed: Collection[str]) -> Candidate:
        """With only the grounds for which no alert stands already.

        An alert that nobody was sent covers none that somebody would be.
        """
        others = [entry for entry in self.standing() if entry.published or not candidate.published]
        muted = any(
            self._mutes(entry, candidate, entry.alert_id in dismissed)
            for entry in others
            if entry.mutes
        )
        repeated = {
            self.profile.resolve(name)
            for entry in others
            if abs(candidate.time - entry.time) < entry.window_end - entry.time
            for name in entry.limits
        }
        limits = [name for name in candidate.limits if name not in repeated]
        return candidate._replace(firing=candidate.firing and not muted, limits=limits)

    def _mutes(self, entry: AlertRecord, candidate: Candidate, dismissed: bool) -> bool:
        """As far back as forwards: a visit that came late is no news after its sequel's alert."""
        constants, span = self.profile.constants, entry.window_end - entry.time
        if dismissed:
            span = int(constants.dismissed_mute * span)
        elif candidate.steady and candidate.time > entry.time:
            span += int(constants.rest * span)
        since = abs(candidate.time - entry.time)
        return bool(_holds(since, span, entry.risk, candidate.risk, constants.escalation))


@register_jitable
def _holds(since: int, span: int, alerted: float, risk: float, escalation: float) -> bool:
    """A mute holds for its span, unless the odds have grown by the factor."""
    escalated = risk > alerted and risk * (1 - alerted) >= escalation * alerted * (1 - risk)
    return since < span and not escalated


def unsuppressed(
    patients: NDArray[np.int64],
    times: NDArray[np.int64],
    risks: NDArray[np.float64],
    steady: NDArray[np.bool_],
    profile: Profile,
) -> NDArray[np.bool_]:
    """Which firing readings of whole records, by patient and time, a `Ledger` would let through.

    Tuning asks this thousands of times. Here only a patient's last alert can mute.
    """
    spans = profile.window + steady * int(profile.constants.rest * profile.window)
    return np.asarray(_unmuted(patients, times, risks, spans, float(profile.constants.escalation)))


@njit(cache=True, nogil=True)
def _unmuted(
    patients: NDArray[np.int64],
    times: NDArray[np.int64],
    risks: NDArray[np.float64],
    spans: NDArray[np.int64],
    escalation: float,
) -> NDArray[np.bool_]:
    alerting, last = np.zeros(len(times), np.bool_), 0
    for i in range(len(times)):
        had_alert = i > 0 and patients[i] == patients[last]
        since = times[i] - times[last]
        if not (had_alert and _holds(since, spans[i], risks[last], risks[i], escalation)):
            alerting[i], last = True, i
    return alerting
