"""Finds clinics that have gone quiet, and clinics whose measurements or visits cannot be used.

Each visit counts in its current version. Times are measured against the feed's own clock, which is
the time of its newest visit. Only recent rows of the audit are read.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cached_property
from typing import Any, NamedTuple

from sqlalchemy import Connection, Row, text

# These three are in the profile's time unit.
QUIET_AFTER = 3  # In days, this is longer than a weekend.
CLOSED_AFTER = 60  # A clinic that has been quiet for longer is no longer listed.
LOOKBACK = 14

# A clinic's measurement is reported when at least `MIN_BAD_VALUES` of its `LATEST_VALUES` are out
# of range, or unreadable. They must come from several patients, since one can truly be out of range
# every time.
LATEST_VALUES = 20
MIN_BAD_VALUES = 6
MIN_EMPTY = 10  # of as many visits; a few may be patients who did not come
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


class Unreadable(NamedTuple):
    """A measurement whose values from one clinic are often not numbers."""

    clinic: str
    measurement: str
    texts: Sequence[str]  # These are patient data, and must not be shown with the problem.


@dataclass(frozen=True)
class ClinicActivity:
    """The clinics by id, and what is wrong with their visits."""

    clinics: dict[str, Clinic]
    implausible: Sequence[Implausible]
    unreadable: Sequence[Unreadable] = ()
    empty: Sequence[str] = ()  # the clinics whose visits are often empty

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
        return ClinicActivity(
            clinics,
            [entry for entry in self.implausible if entry.clinic in names],
            [entry for entry in self.unreadable if entry.clinic in names],
            [name for name in self.empty if name in names],
        )


NO_CLINICS = ClinicActivity({}, ())


def read_clinic_activity(
    connection: Connection, names: Collection[str] | None, unit: timedelta, clock: datetime
) -> ClinicActivity:
    """Return the activity of the named clinics, or of all. `unit` is the profile's time unit."""
    since = clock - LOOKBACK * unit
    return ClinicActivity(
        read_clinics(connection, unit, clock),
        read_implausible(connection, since),
        read_unreadable(connection, since),
        read_empty(connection, since),
    ).only(names)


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


def with_patients(connection: Connection) -> set[str]:
    """Return the clinics at which some patient had their newest visit."""
    query = f"SELECT DISTINCT {_CLINIC} FROM audit.newest_visits WHERE time IS NOT NULL"
    return set(connection.scalars(text(query)))


def without_visits(connection: Connection, names: Collection[str]) -> list[str]:
    """Return those of these clinics from which no visit has come."""
    query = text(f"""
        SELECT clinic FROM unnest(CAST(:names AS text[])) AS clinic
        WHERE ({_latest_visits("true", "true", 1)}) IS NULL ORDER BY 1
    """)
    return list(connection.scalars(query, {"names": list(names)}))


def read_implausible(connection: Connection, since: datetime) -> Sequence[Implausible]:
    """Return the measurements that are often out of range at a clinic, as after a unit change."""
    rows = _read_frequent(
        connection,
        since,
        flagged="out_of_range IS NOT NULL",
        names="unnest(out_of_range)",
        among="measurements ? name",
        is_bad="name = ANY(out_of_range)",
    )
    return [Implausible(row.clinic, row.name) for row in rows]


def read_unreadable(connection: Connection, since: datetime) -> Sequence[Unreadable]:
    """Return the measurements that a clinic often sends as something other than a number."""
    rows = _read_frequent(
        connection,
        since,
        flagged="unreadable IS NOT NULL",
        names="jsonb_object_keys(unreadable)",
        among="(measurements ? name OR unreadable ? name)",
        is_bad="unreadable ? name",
    )
    return [Unreadable(row.clinic, row.name, row.texts) for row in rows]


def read_empty(connection: Connection, since: datetime) -> Sequence[str]:
    """Return the clinics whose visits often hold none of the profile's measurements."""
    is_empty = "measurements = '{}' AND unreadable IS NULL"
    rows = _read_frequent(
        connection,
        since,
        flagged=f"{is_empty} AND NOT withdrawn",
        names="unnest(ARRAY[''])",
        among="true",
        is_bad=is_empty,
        minimum=MIN_EMPTY,
    )
    return [row.clinic for row in rows]


def _read_frequent(
    connection: Connection,
    since: datetime,
    *,
    flagged: str,
    names: str,
    among: str,
    is_bad: str,
    minimum: int = MIN_BAD_VALUES,
) -> Sequence[Row[Any]]:
    """Return each `clinic` and `name` that is often bad, with that name's unreadable `texts`.

    The four texts are SQL. `flagged` is the condition of a partial index, and `names` lists what is
    bad in a version that meets it. `is_bad` is then counted in the clinic's latest visits that meet
    `among`. The suspects come from all versions, which is quicker. Only current ones confirm them.
    """
    latest = _latest_visits(
        "patient_id, measurements, out_of_range, unreadable",
        f"time > :since AND {among}",
        LATEST_VALUES,
    )
    query = text(f"""
        WITH suspects AS (
            SELECT clinic, name FROM (
                SELECT {_CLINIC} AS clinic, out_of_range, unreadable FROM audit.versions
                WHERE {flagged} AND time > :since
                ORDER BY time DESC LIMIT 100000
            ) AS flagged, {names} AS name
            GROUP BY 1, 2 HAVING count(*) >= {minimum}
        )
        SELECT clinic, name, array_agg(unreadable ->> name) AS texts
        FROM suspects, LATERAL ({latest}) AS latest
        WHERE {is_bad} GROUP BY 1, 2
        HAVING count(*) >= {minimum} AND count(DISTINCT patient_id) >= {MIN_PATIENTS}
        ORDER BY 1, 2
    """)
    return connection.execute(query, {"since": since}).all()


def _latest_visits(columns: str, condition: str, limit: int) -> str:
    """Return a subquery for the latest visits at the outer query's `clinic`."""
    # With a plain `=`, the planner would drop the clinic from the order, and might then search the
    # index on time alone, through every other clinic's visits.
    return f"""
        SELECT {columns} FROM audit.record WHERE {_CLINIC} = ANY(ARRAY[clinic]) AND {condition}
        ORDER BY {_CLINIC} DESC, time DESC LIMIT {limit}
    """
