"""Collecting what one input says about its patients, whatever its format."""

import re
import unicodedata
from collections.abc import Iterable
from datetime import UTC, date, datetime, time
from zoneinfo import ZoneInfo

from msgspec.structs import replace

from clinicwatch.domain.roster import FIELDS, Merge, RosterUpdate, Status
from clinicwatch.domain.visit import EARLIEST, MAX_IDENTIFIER_LENGTH
from clinicwatch.ingest.common.diagnostics import Diagnostics

# Control characters, halves of surrogate pairs, and the marks that reverse the direction of text.
_NOT_IN_A_NAME = re.compile("[\0-\x1f\x7f-\x9f\ud800-\udfff\u202a-\u202e\u2066-\u2069]")


class Roster:
    """The roster updates and merges of one input.

    What has no time of its own is dated `as_of`, if that is given, and is otherwise undated.
    `is_live` says that the input is a message that has just arrived, and not a file.
    """

    def __init__(
        self, diagnostics: Diagnostics, as_of: datetime | None = None, *, is_live: bool = False
    ) -> None:
        self.as_of = as_of
        self.is_live = is_live
        self.now = datetime.now(UTC)
        self.dated_merges: list[Merge] = []
        self.undated_merges: list[Merge] = []
        self._diagnostics = diagnostics
        self._dated: list[RosterUpdate] = []
        self._undated: dict[tuple[str, str], RosterUpdate] = {}  # By patient and basis.
        self._disputed: set[tuple[str, str]] = set()  # Patients and fields.

    @property
    def updates(self) -> list[RosterUpdate]:
        return [*dict.fromkeys(self._dated), *self._undated.values()]

    @property
    def merges(self) -> list[Merge]:
        return list(dict.fromkeys([*self.dated_merges, *self.undated_merges]))

    def add(self, source: str, line: int, update: RosterUpdate) -> None:
        """Add an update. One whose source gave no time must have `now` as its time."""
        if update.time != self.now:
            self._dated.append(update)
        elif self.as_of:
            self._dated.append(replace(update, time=self.as_of))
        else:
            self._add_undated(source, line, update)

    def add_merge(self, old_id: str, new_id: str, when: datetime | None) -> None:
        if old_id != new_id:
            when = when or self.as_of
            merges = self.dated_merges if when else self.undated_merges
            merges.append(Merge(old_id, when or self.now, new_id))

    def _add_undated(self, source: str, line: int, update: RosterUpdate) -> None:
        """Combine a patient's undated updates. Nothing says which is right where they disagree."""
        patient_id = update.patient_id
        basis = "undated" if update.basis == "dated" else update.basis
        # A file may be an old one that is loaded again, so it cannot show that a death is past.
        update = replace(update, basis=basis, alive=update.alive and self.is_live)
        earlier = self._undated.get((patient_id, basis), update)
        combined = {}
        for field in FIELDS:
            values = {getattr(earlier, field), getattr(update, field)} - {None}
            if len(values) > 1:
                self._disputed.add((patient_id, field))
                cause = f"{field} differs from an earlier one of this patient, with no date"
                if basis != "result":  # A name in passing must not have results refused.
                    self._diagnostics.bad_value(source, line, cause)
            is_agreed = values and (patient_id, field) not in self._disputed
            combined[field] = values.pop() if is_agreed else None
        alive = update.alive and earlier.alive
        self._undated[patient_id, basis] = replace(update, alive=alive, **combined)


def full_name(parts: Iterable[str]) -> str | None:
    """Return the parts of a name as one line of text, or None if they are all empty."""
    words = _NOT_IN_A_NAME.sub(" ", " ".join(parts)).split()
    return unicodedata.normalize("NFC", " ".join(words))[:MAX_IDENTIFIER_LENGTH] or None


def is_plausible_day(day: date) -> bool:
    """Return whether somebody can have been born, or have died, on a day.

    Many systems write 1900-01-01, or a day far ahead, where they have no date.
    """
    return EARLIEST.date() < day <= datetime.now(ZoneInfo("Etc/GMT-14")).date()


def time_on(day: date, status: Status | None, zone: ZoneInfo) -> datetime:
    """Return the time of an update that has only a day.

    A status that takes a patient off the lists comes after that day's visit, and so at its end.
    """
    return datetime.combine(day, time.min if status in (None, "active") else time.max, zone)
