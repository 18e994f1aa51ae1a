"""Profiles: the TOML files that describe a kind of cohort, such as dialysis patients.

The fields' comments are published in docs/reference/profile-keys.md.
"""

from datetime import timedelta
from importlib.resources import files
from pathlib import Path
from typing import Annotated
from zoneinfo import available_timezones

from msgspec import Meta, Struct

from clinicwatch.domain.measurements import Vocabulary
from clinicwatch.domain.toml_file import read_toml
from clinicwatch.errors import InputError

BUILT_IN = ("dialysis", "sepsis")
MICROSECOND = timedelta(microseconds=1)
_MINUTE = timedelta(minutes=1)

Positive = Annotated[float, Meta(gt=0, le=1e6)]
Share = Annotated[float, Meta(gt=0, lt=1)]


class Constants(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The parameters of a decision that are set, not learnt. Spans are in alert windows.

    A model stores its constants. Models of format 1 did not, so the defaults must never change.
    """

    # The age at which a value's weight in the recent level has fallen to 1/e.
    recent_span: Positive = 0.5
    # The same for the usual level. After a longer absence, the patient warms up again.
    usual_span: Positive = 6.0
    # The number of candidate onsets that the detector keeps.
    candidates: Annotated[int, Meta(ge=2, le=100)] = 20
    # A patient is warming up for this many visits, which give screening too little to compare.
    warm_up: Annotated[int, Meta(ge=0)] = 3
    # The significance level at which screening asks only that the mean has not fallen.
    any_rise: Share = 0.5
    # A region's incidence is unknown after this many days without a report.
    stale_days: Positive = 7.0
    # The floor on relative incidence. A region with no cases must not switch the detector off.
    lowest_ratio: Positive = 0.05
    # The floor on the gap between visits, in time units. A gap of zero would switch it off too.
    shortest_gap: Positive = 0.01
    # The ceiling on the hazard. A long absence alone must not look like a change.
    highest_hazard: Share = 0.5
    # How much longer suppression lasts against a risk that stays high without a clear rise.
    rest: Positive = 0.25
    # Suppression ends when the odds reach this multiple of the odds at the alert.
    escalation: Annotated[float, Meta(gt=1, le=1e300)] = 4.0
    # How long suppression lasts for an alert that staff have dismissed.
    dismissed_mute: Positive = 0.25
    # A measurement is routine if this share of the training sessions had it. A session that lacks
    # a routine measurement is unfinished.
    routine: Share = 0.9
    # The most reasons that an alert gives.
    reasons: Annotated[int, Meta(ge=1)] = 3
    # A reason is given only if it contributes this share of what the leading reason does.
    least_reason: Share = 0.1


class Profile(Vocabulary, frozen=True, kw_only=True):
    """A cohort's measurements, and what counts as illness and as a true alert in it.

    The field names are the keys of the TOML file. Spans are in the profile's time unit.
    """

    # The profile's name.
    name: str
    # Visits in this span around a positive test count as ill.
    label_window: tuple[float, float]
    # How recent a change must be to alert, and how long an alert suppresses the next.
    alert_window: Annotated[float, Meta(gt=0)]
    # An alert this long before the labelled span counts as true.
    catch_lead: Annotated[float, Meta(ge=0)] = 0.0
    # A patient who is unseen for longer is overdue. Without it nobody is, except that a profile
    # named `dialysis` takes 3.5 days.
    overdue: Positive | None = None
    # Readings within this span of a first one are scored together. It is rounded to minutes.
    session: Positive | None = None
    # The watch list's flags in 100 patient-days. Without it, that is 3.5 divided by the alert
    # window in days.
    watch_budget: Annotated[float, Meta(gt=0)] | None = None
    constants: Constants = Constants()

    def __post_init__(self) -> None:
        if self.zone not in available_timezones():
            raise ValueError(f"{self.zone!r} is not a time zone such as 'America/New_York'")
        # Building these lookups refuses a duplicate name or code here, not in a running worker.
        _ = self.names, self.codes

    @property
    def window(self) -> int:
        """The alert window in microseconds."""
        return self.alert_window * self.unit // MICROSECOND

    @property
    def session_span(self) -> int:
        """The span of a session in microseconds, or 0 if the profile has no sessions."""
        # It is rounded to the minute because a third of a day has no exact decimal form.
        minutes = round((self.session or 0) * self.unit / _MINUTE)
        return minutes * (_MINUTE // MICROSECOND)


def load_profile(name: str) -> Profile:
    """Return the built-in profile of this name, or else the profile in the file at this path."""
    source = files(__package__) / f"profiles/{name}.toml" if name in BUILT_IN else Path(name)
    try:
        return read_toml(source.read_bytes(), Profile)
    except OSError as error:
        choices = ", ".join(BUILT_IN)
        raise InputError(f"profile {name}: {error.strerror}; give {choices} or a file") from error
    except ValueError as error:
        raise InputError(f"profile {name}: {error}") from error
