"""A profile: one TOML file that describes a cohort."""

from importlib.resources import files
from pathlib import Path
from typing import Annotated
from zoneinfo import available_timezones

import msgspec
from msgspec import Meta

from clinicwatch.errors import InputError
from clinicwatch.events.vocabulary import Vocabulary

BUILT_IN = ("dialysis", "sepsis")


class Profile(Vocabulary, frozen=True, kw_only=True):
    """A vocabulary, and what counts as illness and as an alert. Spans are in its time unit."""

    name: str
    label_window: tuple[float, float]  # around a positive test
    alert_window: Annotated[float, Meta(gt=0)]
    catch_lead: Annotated[float, Meta(ge=0)] = 0.0  # an alert this long before the labels is true

    def __post_init__(self) -> None:
        if self.zone not in available_timezones():
            raise ValueError(f"{self.zone!r} is not a time zone such as 'America/New_York'")
        _ = self.names, self.codes  # so that a clash is refused now, and not by a running worker


def load_profile(name: str) -> Profile:
    """A built-in profile by its name, or any other by its path."""
    source = files(__package__) / f"profiles/{name}.toml" if name in BUILT_IN else Path(name)
    try:
        return msgspec.toml.decode(source.read_bytes(), type=Profile)
    except OSError as error:
        choices = ", ".join(BUILT_IN)
        raise InputError(f"profile {name}: {error.strerror}; give {choices} or a file") from error
    except (msgspec.DecodeError, UnicodeError) as error:
        raise InputError(f"profile {name}: {error}") from error
