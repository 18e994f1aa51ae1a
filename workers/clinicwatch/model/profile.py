"""A profile: one TOML file that describes a cohort."""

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
MICROSECOND, _MINUTE = timedelta(microseconds=1), timedelta(minutes=1)


Positive = Annotated[float, Meta(gt=0, le=1e6)]
Share = Annotated[float, Meta(gt=0, lt=1)]


class Constants(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """What shapes a decision and is not learnt. Spans are in alert windows.

    A model stores them. One of format 1 did not, and so the defaults must never change.
    """

    recent_span: Positive = 0.5  # the age at which a value's weight in the recent level is 1/e
    usual_span: Positive = 6.0  # and in the usual level; a longer absence ends what is usual
    candidates: Annotated[int, Meta(ge=2, le=100)] = 20  # onsets that the detector keeps
    warm_up: Annotated[int, Meta(ge=0)] = 3  # visits: so few leave screening little to compare
    any_rise: Share = 0.5  # the level at which screening asks only that the mean has not fallen
    stale_days: Positive = 7.0  # without a report, after which incidence is unknown
    lowest_ratio: Positive = 0.05  # a region that reports no cases must not switch the detector off
    shortest_gap: Positive = 0.01  # in time units; nor must a second visit at the same instant
    highest_hazard: Share = 0.5  # a long absence alone must not look like a change
    rest: Positive = 0.25  # how much longer a mute holds against a risk that merely stays high
    escalation: Annotated[float, Meta(gt=1, le=1e300)] = 4.0  # the odds ratio that ends a mute
    dismissed_mute: Positive = 0.25  # what a dismissal leaves of it
    routine: Share = 0.9  # a session lacking one so common is unfinished
    reasons: Annotated[int, Meta(ge=1)] = 3
    least_reason: Share = 0.1  # of the leading reason's contribution


class Profile(Vocabulary, frozen=True, kw_only=True):
    """A vocabulary, and what counts as illness and as an alert. Spans are in its time unit."""

    name: str
    label_window: tuple[float, float]  # around a positive test
    alert_window: Annotated[float, Meta(gt=0)]
    catch_lead: Annotated[float, Meta(ge=0)] = 0.0  # an alert this long before the labels is true
    session: Positive | None = None  # readings within this span of a first one count as one visit
    constants: Constants = Constants()

    def __post_init__(self) -> None:
        if self.zone not in available_timezones():
            raise ValueError(f"{self.zone!r} is not a time zone such as 'America/New_York'")
        _ = self.names, self.codes  # so that a clash is refused now, and not by a running worker

    @property
    def window(self) -> int:
        """The alert window in microseconds."""
        return self.alert_window * self.unit // MICROSECOND

    @property
    def session_span(self) -> int:
        """In microseconds, to the nearest minute, since a third of a day has no decimal form."""
        return round((self.session or 0) * self.unit / _MINUTE) * (_MINUTE // MICROSECOND)


def load_profile(name: str) -> Profile:
    """A built-in profile by its name, or any other by its path."""
    source = files(__package__) / f"profiles/{name}.toml" if name in BUILT_IN else Path(name)
    try:
        return read_toml(source.read_bytes(), Profile)
    except OSError as error:
        choices = ", ".join(BUILT_IN)
        raise InputError(f"profile {name}: {error.strerror}; give {choices} or a file") from error
    except ValueError as error:
        raise InputError(f"profile {name}: {error}") from error
