"""The board: one row for each patient with an alert that is open, or that nobody has answered."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from math import ceil
from typing import Any, Literal, NamedTuple

from sqlalchemy import Connection, Row, text

from clinicwatch.console.queries.alerts import read_alerts, read_deliveries
from clinicwatch.console.queries.known import read_known
from clinicwatch.console.queries.newest import Newest, read_newest, session_span, visits_since
from clinicwatch.console.queries.scope import (
    ALERT_IN_CLINICS,
    current_id,
    is_active,
    is_of_another_patient,
)
from clinicwatch.console.viewer import ClinicFilter
from clinicwatch.model.directory import TrainedModel

PAGE_SIZE = 100
MAX_BENEATH = 10  # rows in each of the short lists beneath the board

Section = Literal["waiting", "acknowledged", "ended"]

# An acknowledged alert is listed until its window ends, and an unanswered one until it is answered.
# But a backfill raises years of alerts that go to nobody, so those are dropped after `:since`.
_COLUMNS = f"""
    alert_id, {current_id("alert.patient_id")} AS patient_id, clinic_id, time, window_end, rule,
    limits
"""
_LISTED = f"""
    SELECT *, window_end >= :clock AS is_open,
           is_unanswered AND rule = 'limit' AS is_unanswered_urgent
    FROM (
        SELECT {_COLUMNS}, status = 'new' AS is_unanswered FROM audit.alert_status AS alert
        WHERE window_end >= :since AND {ALERT_IN_CLINICS}
          AND (status = 'new' OR status = 'acknowledged' AND window_end >= :clock)
        UNION ALL
        SELECT {_COLUMNS}, true FROM audit.unanswered JOIN audit.alerts AS alert USING (alert_id)
        WHERE window_end < :since AND {ALERT_IN_CLINICS}
        OFFSET 0
    ) AS listed
    WHERE {is_active("listed.patient_id")}
"""

# The `Section` for one patient's listed alerts. An unanswered urgent alert never leaves the first.
_SECTION = """
    CASE WHEN NOT bool_or(is_unanswered) THEN 'acknowledged'
         WHEN bool_or(is_open OR is_unanswered_urgent) THEN 'waiting'
         ELSE 'ended' END
"""

# An open alert has a recent urgent value, which no later session has measured again.
_IS_STILL_URGENT = f"""
    is_open AND time >= :recent_since AND EXISTS (
        SELECT FROM unnest(limits) AS name WHERE NOT EXISTS (
            SELECT FROM ({visits_since("alert.patient_id", "alert.time + :session")}) AS later
            WHERE measurements ? name AND name <> ALL(coalesce(out_of_range, '{{}}'))
        )
    )
"""


class Counts(NamedTuple):
    """The number of patients in each section."""

    waiting: int = 0
    acknowledged: int = 0
    ended: int = 0
    urgent: int = 0  # those of `waiting` who have an unanswered urgent alert


@dataclass(frozen=True)
class BoardRow:
    """One patient on the board."""

    patient_id: str
    section: Section
    alerts: Sequence[Row[Any]]  # unanswered ones first, then open, then urgent, then newest
    newest: Newest | None  # None if every visit was withdrawn
    known: Row[Any]


@dataclass(frozen=True)
class Board:
    """One page of the board, with the counts and the short lists that go beside it."""

    counts: Counts
    counts_by_clinic: dict[str, Counts]  # of all the visible clinics that have a patient listed
    page: int
    pages: int
    recent: timedelta  # An older value no longer says how a patient is now.
    rows: Sequence[BoardRow]  # in order of priority
    deliveries: dict[str, list[Row[Any]]]  # by alert id
    inactive: Sequence[Row[Any]]  # They would be waiting for an answer, but for their status.
    retracted: Sequence[Row[Any]]  # They would be open, had they not been retracted.

    @property
    def patient_ids(self) -> list[str]:
        beneath = (row.patient_id for row in (*self.inactive, *self.retracted))
        return [*(row.patient_id for row in self.rows), *beneath]


def read_board(
    connection: Connection,
    visible: ClinicFilter,
    selected: str | None,
    page: int,
    model: TrainedModel,
    clock: datetime,
) -> Board:
    """Return a page of the selected clinic's board, or else of all the visible clinics'.

    Windows are open or have ended as of the feed's `clock`.
    """
    profile = model.profile
    clinics = visible if selected is None else [selected]
    window = profile.alert_window * profile.unit
    recent = window / 2
    parameters = {
        "clinics": clinics,
        "clock": clock,
        "since": clock - window,
        "recent_since": clock - recent,
        "session": session_span(profile),
        "alert_risk": alert_risk(model),
    }
    all_counts = _read_counts(connection, parameters | {"clinics": visible})
    counts = all_counts.get(selected, Counts())
    pages = max(ceil((counts.waiting + counts.acknowledged + counts.ended) / PAGE_SIZE), 1)
    page = min(page, pages)  # A page that has emptied must not look like "no alerts".

    patients = _read_page(connection, parameters, page)
    patient_ids = [patient.patient_id for patient in patients]
    alert_ids = [alert_id for patient in patients for alert_id in patient.alert_ids]
    alerts: dict[str, list[Row[Any]]] = {patient_id: [] for patient_id in patient_ids}
    for alert in sorted(
        read_alerts(connection, clinics, alert_ids),
        key=lambda alert: (alert.status != "new", alert.window_end < clock, alert.rule != "limit"),
    ):
        alerts[alert.current_id].append(alert)
    newest = read_newest(connection, patient_ids, profile)
    known = read_known(connection, patient_ids)
    return Board(
        counts=counts,
        counts_by_clinic={key: value for key, value in all_counts.items() if key is not None},
        page=page,
        pages=pages,
        recent=recent,
        rows=[
            BoardRow(id, patient.section, alerts[id], newest.get(id), known[id])
            for id, patient in zip(patient_ids, patients, strict=True)
        ],
        deliveries=read_deliveries(connection, alert_ids),
        inactive=_read_inactive(connection, parameters),
        retracted=_read_retracted(connection, parameters),
    )


def alert_risk(model: TrainedModel) -> float:
    """Return the lowest risk at which the model's rule alerts, at typical incidence."""
    rule = model.settings.rules[model.settings.adopted]
    return min(rule.risk, rule.high_risk)


def _read_counts(connection: Connection, parameters: dict[str, Any]) -> dict[str | None, Counts]:
    """Return the counts of each clinic and, under None, of all of them together.

    An alert counts at its own clinic, and at the one where its patient was last seen.
    """
    query = text(f"""
        SELECT clinic, count(*) FILTER (WHERE section = 'waiting'),
               count(*) FILTER (WHERE section = 'acknowledged'),
               count(*) FILTER (WHERE section = 'ended'), count(*) FILTER (WHERE is_urgent)
        FROM (
            SELECT clinic, {_SECTION} AS section, bool_or(is_unanswered_urgent) AS is_urgent
            FROM ({_LISTED}) AS alert, unnest(ARRAY[coalesce(clinic_id, ''), (
                SELECT coalesce(clinic_id, '') FROM audit.newest_visits
                WHERE patient_id = alert.patient_id AND time IS NOT NULL
            )]) AS clinic
            WHERE clinic = ANY(coalesce(CAST(:clinics AS text[]), ARRAY[clinic]))
            GROUP BY patient_id, ROLLUP (clinic)
        ) AS patients
        GROUP BY clinic
    """)
    return {clinic: Counts(*counts) for clinic, *counts in connection.execute(query, parameters)}


def _read_page(connection: Connection, parameters: dict[str, Any], page: int) -> Sequence[Row[Any]]:
    """Return the id, section and alert ids of each patient on a page, in order of priority.

    Within a section, values that are still urgent come first, then the other open alerts by the
    newest risk, and then those that have ended. An unanswered urgent value that is old or has
    passed, or an alert from the newest session, ranks as at least `:alert_risk`. So only a patient
    whose risk is high enough to alert now comes before it.
    """
    query = text(f"""
        SELECT patient_id, section, alert_ids FROM (
            SELECT patient_id, {_SECTION} AS section, array_agg(alert_id) AS alert_ids,
                   max(time) AS alerted_at, bool_or(is_open) AS has_open,
                   bool_or(is_unanswered_urgent) AS is_urgent,
                   bool_or({_IS_STILL_URGENT}) AS is_still_urgent
            FROM ({_LISTED}) AS alert GROUP BY patient_id
        ) AS patient
        LEFT JOIN LATERAL (
            SELECT time, risk FROM audit.patients
            WHERE has_open AND patient_id = patient.patient_id OFFSET 0
        ) AS newest ON true
        ORDER BY array_position('{{waiting, acknowledged, ended}}', section), is_still_urgent DESC,
                 has_open DESC,
                 greatest(newest.risk, CASE WHEN is_urgent OR newest.time < alerted_at + :session
                                            THEN :alert_risk ELSE 0 END) DESC,
                 alerted_at DESC, newest.risk DESC, patient_id
        LIMIT {PAGE_SIZE} OFFSET :skip
    """)
    return connection.execute(query, parameters | {"skip": (page - 1) * PAGE_SIZE}).all()


def _read_inactive(connection: Connection, parameters: dict[str, Any]) -> Sequence[Row[Any]]:
    """Return the patients whom a status keeps off the board, though an open alert is unanswered.

    The status may be a mistake, and a hospital that has admitted the patient may need to be told.
    """
    query = text(f"""
        SELECT *, count(*) OVER () AS total,
               (SELECT status FROM audit.roster WHERE patient_id = patient.patient_id)
        FROM (
            SELECT {current_id("alert.patient_id")} AS patient_id, max(time) AS time,
                   bool_or(rule = 'limit') AS is_urgent
            FROM audit.alert_status AS alert
            WHERE status = 'new' AND window_end >= :clock AND {ALERT_IN_CLINICS} GROUP BY 1
        ) AS patient
        WHERE NOT {is_active("patient.patient_id")}
        ORDER BY time DESC, patient_id LIMIT {MAX_BENEATH}
    """)
    return connection.execute(query, parameters).all()


def _read_retracted(connection: Connection, parameters: dict[str, Any]) -> Sequence[Row[Any]]:
    query = text(f"""
        SELECT *, count(*) OVER () AS total FROM audit.alert_status AS alert
        WHERE status = 'retracted' AND window_end >= :clock AND {ALERT_IN_CLINICS}
          AND NOT {is_of_another_patient("alert")}
        ORDER BY retracted_at DESC, alert_id LIMIT {MAX_BENEATH}
    """)
    return connection.execute(query, parameters).all()
