"""Each clinic's part of the feed, by the feed's own clock. Only recent rows are read."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cached_property
from typing import NamedTuple

from sqlalchemy import Connection, text

# In the profile's time unit.
QUIET = 3  # longer than a weekend
REMEMBERED = 60  # a clinic that has been quiet for longer has closed
RECENT = 14  # for implausible values

# A measurement has gone wrong when this many of a clinic's latest values are implausible.
WRONG, LATEST = 6, 20
PATIENTS = 3  # one patient can truly be out of range, again and again

_CLINIC = "coalesce(clinic_id, '')"  # as the index has it


class Clinic(NamedTuple):
    last_visit: datetime
    silence: timedelta
    quiet: bool


class Implausible(NamedTuple):
    clinic: str
    measurement: str


@dataclass(frozen=True)
class ClinicActivity:
    each: dict[str, Clinic]
    implausible: Sequence[Implausible]

    @cached_property
    def names(self) -> list[str]:
        return sorted(self.each)

    @cached_property
    def quiet(self) -> list[str]:
        return [name for name in self.names if self.each[name].quiet]

    def only(self, names: Collection[str] | None) -> "ClinicActivity":
        if names is None:
            return self
        each = {name: self.each[name] for name in names if name in self.each}
        return ClinicActivity(each, [found for found in self.implausible if found.clinic in names])


NO_CLINICS = ClinicActivity({}, ())


def read_clinic_activity(
    connection: Connection, names: Collection[str] | None, unit: timedelta, clock: datetime
) -> ClinicActivity:
    found = ClinicActivity(
        read_clinics(connection, unit, clock), read_implausible(connection, unit, clock)
    )
    return found.only(names)


def read_clinics(connection: Connection, unit: timedelta, clock: datetime) -> dict[str, Clinic]:
    """By id, which is empty for the visits that name none.

    A silence is no cause for doubt if the clinic kept it in both of the two weeks before.
    """

    def visited(start: str, end: str) -> str:
        # Ordered, so that the planner takes the clinic's index and not that of all times.
        return f"""coalesce((
            SELECT time >= {start} AND {_CLINIC} = id FROM audit.decisions
            WHERE ({_CLINIC}, time) <= (id, {end}) ORDER BY {_CLINIC} DESC, time DESC LIMIT 1
        ), false)"""

    def shifted(span: str) -> tuple[str, str]:
        return f"last + :margin - interval '{span}'", f":clock - :margin - interval '{span}'"

    # Hops along the index from each clinic's newest visit to the next clinic's.
    newest = f"SELECT {_CLINIC}, time FROM audit.decisions {{}} ORDER BY 1 DESC, 2 DESC LIMIT 1"
    rows = connection.execute(
        text(f"""
            WITH RECURSIVE clinics (id, last) AS (
                ({newest.format("")})
                UNION ALL
                SELECT next.* FROM clinics, LATERAL ({newest.format(f"WHERE {_CLINIC} < id")}) next
            )
            SELECT id, last, :clock - last > :quiet AND (
                NOT {visited("'-infinity'", "last - interval '6 days'")}
                OR {visited(*shifted("1 week"))} OR {visited(*shifted("2 weeks"))}
            )
            FROM clinics WHERE last > :since
        """),
        {
            "clock": clock,
            "quiet": QUIET * unit,
            "margin": unit / 2,
            "since": clock - REMEMBERED * unit,
        },
    )
    return {name: Clinic(last, clock - last, quiet) for name, last, quiet in rows}


def read_implausible(
    connection: Connection, unit: timedelta, clock: datetime
) -> Sequence[Implausible]:
    """The measurements that have gone wrong at a clinic, as when its unit changes."""
    rows = connection.execute(
        text(f"""
            WITH suspects AS (
                SELECT clinic, name FROM (
                    SELECT {_CLINIC} AS clinic, out_of_range FROM audit.decisions
                    WHERE out_of_range IS NOT NULL AND time > :since
                    ORDER BY time DESC LIMIT 100000
                ) AS flagged, unnest(out_of_range) AS name
                GROUP BY 1, 2 HAVING count(*) >= {WRONG}
            )
            SELECT clinic, name FROM suspects, LATERAL (
                SELECT patient_id, out_of_range FROM audit.decisions
                WHERE {_CLINIC} = clinic AND time > :since AND measurements ? name
                ORDER BY time DESC LIMIT {LATEST}
            ) AS latest
            WHERE name = ANY(out_of_range) GROUP BY 1, 2
            HAVING count(*) >= {WRONG} AND count(DISTINCT patient_id) >= {PATIENTS}
            ORDER BY 1, 2
        """),
        {"since": clock - RECENT * unit},
    )
    return [Implausible(*row) for row in rows]
