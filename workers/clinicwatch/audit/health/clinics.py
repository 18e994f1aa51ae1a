"""Finds clinics that have gone quiet, and measurements that a clinic sends implausibly.

Each visit counts in its current version. Times are measured against the feed's own clock, which is
the time of its newest visit. Only recent rows of the audit are read.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cached_property
from typing import NamedTuple

from sqlalchemy import Connection, text

# These three are in the profile's time unit.
QUIET_AFTER = 3  # In days, this is longer than a weekend.
CLOSED_AFTER = 60  # A clinic that has been quiet for longer is no longer listed.
IMPLAUSIBLE_LOOKBACK = 14

# A clinic's measurement is reported when at least `MIN_IMPLAUSIBLE` of its `LATEST_VALUES` are out
# of range. They must come from several patients, since one can truly be out of range every time.
LATEST_VALUES = 20
MIN_IMPLAUSIBLE = 6
MIN_PATIENTS = 3

NEWEST_VISIT = "SELECT time FROM audit.record ORDER BY time DESC LIMIT 1"

_CLINIC = "coalesce(clinic_id, '')"  # The indexes are on this expression.


class Clinic(NamedTuple):
    last_visit: datetime
    silence: timedelta  # from its last visit to the feed's clock
    quiet: bool  # The silence is long, and unusual for this clinic.


class Implausible(NamedTuple):
    """A measurement whose values from one clinic are often out of range."""

    clinic: str
    measurement: str


@dataclass(frozen=True)
class ClinicActivity:
    """The clinics by id, and their implausible measurements."""

    clinics: dict[str, Clinic]
    implausible: Sequence[Implausible]

    @cached_property
    def names(self) -> list[str]:
        return sorted(self.clinics)

    @cached_property
    def quiet(self) -> list[str]:
        return [name for name in self.names if self.clinics[name].quiet]

    def only(self, names: Collection[str] | None) -> "ClinicActivity":
        """Return the activity of these clinics alone. None means all of them."""
        if names is None:
            return self
        clinics = {name: self.clinics[name] for name in names if name in self.clinics}
        implausible = [entry for entry in self.implausible if entry.clinic in names]
        return ClinicActivity(clinics, implausible)


NO_CLINICS = ClinicActivity({}, ())


def read_clinic_activity(
    connection: Connection, names: Collection[str] | None, unit: timedelta, clock: datetime
) -> ClinicActivity:
    """Return the activity of the named clinics, or of all. `unit` is the profile's time unit."""
    clinics = read_clinics(connection, unit, clock)
    implausible = read_implausible(connection, unit, clock)
    return ClinicActivity(clinics, implausible).only(names)


def read_clinics(connection: Connection, unit: timedelta, clock: datetime) -> dict[str, Clinic]:
    """Return the clinics by id. Visits that name no clinic come under the empty id.

    A long silence does not count as quiet if the clinic was also silent at that time in both of
    the two weeks before. A clinic with under six days of visits has no such habit yet.
    """

    def visited(start: str, end: str) -> str:
        return f"({_latest_visits('true', f'time BETWEEN {start} AND {end}', 1)}) IS NOT NULL"

    def visited_in_same_span(ago: str) -> str:
        return visited(f"last + :margin - interval '{ago}'", f":clock - :margin - interval '{ago}'")

    # The recursion skips along the indexes, from one clinic's id to the next.
    first_id = f"SELECT {_CLINIC} FROM audit.versions {{}} ORDER BY 1 LIMIT 1"
    rows = connection.execute(
        text(f"""
            WITH RECURSIVE clinics (clinic) AS (
                ({first_id.format("")})
                UNION ALL
                SELECT next.*
                FROM clinics, LATERAL ({first_id.format(f"WHERE {_CLINIC} > clinic")}) AS next
            )
            SELECT clinic, last, :clock - last > :quiet AND (
                NOT ({visited("'-infinity'", "last - interval '6 days'")})
                OR {visited_in_same_span("1 week")} OR {visited_in_same_span("2 weeks")}
            )
            FROM clinics, LATERAL ({_latest_visits("time AS last", "time > :since", 1)}) AS newest
        """),
        {
            "clock": clock,
            "quiet": QUIET_AFTER * unit,
            "margin": unit / 2,
            "since": clock - CLOSED_AFTER * unit,
        },
    )
    return {name: Clinic(last, clock - last, quiet) for name, last, quiet in rows}


def read_implausible(
    connection: Connection, unit: timedelta, clock: datetime
) -> Sequence[Implausible]:
    """Return the measurements that are often out of range at a clinic, as after a unit change."""
    latest = _latest_visits(
        "patient_id, out_of_range", "time > :since AND measurements ? name", LATEST_VALUES
    )
    # The suspects come from all versions, which is quicker. Only current versions confirm them.
    rows = connection.execute(
        text(f"""
            WITH suspects AS (
                SELECT clinic, name FROM (
                    SELECT {_CLINIC} AS clinic, out_of_range FROM audit.versions
                    WHERE out_of_range IS NOT NULL AND time > :since
                    ORDER BY time DESC LIMIT 100000
                ) AS flagged, unnest(out_of_range) AS name
                GROUP BY 1, 2 HAVING count(*) >= {MIN_IMPLAUSIBLE}
            )
            SELECT clinic, name FROM suspects, LATERAL ({latest}) AS latest
            WHERE name = ANY(out_of_range) GROUP BY 1, 2
            HAVING count(*) >= {MIN_IMPLAUSIBLE} AND count(DISTINCT patient_id) >= {MIN_PATIENTS}
            ORDER BY 1, 2
        """),
        {"since": clock - IMPLAUSIBLE_LOOKBACK * unit},
    )
    return [Implausible(*row) for row in rows]


def _latest_visits(columns: str, condition: str, limit: int) -> str:
    """Return a subquery for the latest visits at the outer query's `clinic`."""
    # With a plain `=`, the planner would drop the clinic from the order, and might then search the
    # index on time alone, through every other clinic's visits.
    return f"""
        SELECT {columns} FROM audit.record WHERE {_CLINIC} = ANY(ARRAY[clinic]) AND {condition}
        ORDER BY {_CLINIC} DESC, time DESC LIMIT {limit}
    """
