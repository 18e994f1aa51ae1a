"""Store what sources and staff say about patients, and find patients by name."""

import unicodedata
from collections import defaultdict
from collections.abc import Collection, Sequence
from operator import attrgetter

import msgspec
from msgspec.structs import asdict, replace
from sqlalchemy import Connection, text

from clinicwatch.audit.db import json_arrays
from clinicwatch.domain.roster import FIELDS, Merge, RosterUpdate, Status
from clinicwatch.domain.visit import MAX_IDENTIFIER_LENGTH

_COLUMNS = ", ".join(RosterUpdate.__struct_fields__)
# The feed may be behind the wall clock, and a visit that it brings later must still count as newer.
# Another patient's visit that is dated ahead must not keep it from that.
_FEED_TIME = """greatest(
    (SELECT least(time, now()) FROM audit.record ORDER BY time DESC LIMIT 1),
    (SELECT time FROM audit.patients WHERE patient_id = {patient})
)"""


def store_roster_updates(connection: Connection, updates: Sequence[RosterUpdate]) -> int:
    """Store the updates that say something new, and return how many those were."""
    dated = [update for update in updates if update.basis == "dated"]
    others = [update for update in updates if update.basis != "dated"]
    rows = [
        asdict(update) | {"search_name": update.name and search_form(update.name)}
        for update in (*dated, *_changes(connection, others))
    ]
    if not rows:
        return 0
    inserted = connection.execute(
        text(f"""
            INSERT INTO audit.roster_updates ({_COLUMNS}, search_name, feed_time)
            SELECT {_COLUMNS}, search_name,
                   CASE basis WHEN 'undated' THEN {_FEED_TIME.format(patient="new.patient_id")} END
            FROM json_populate_recordset(NULL::audit.roster_updates, CAST(:rows AS json)) AS new
            ORDER BY patient_id, time ON CONFLICT DO NOTHING
        """),
        {"rows": msgspec.json.encode(rows).decode()},
    )
    return inserted.rowcount


def set_status(
    connection: Connection, patient_id: str, status: Status, actor: str, *, signed_in: bool
) -> None:
    """Record a status that staff have chosen. Any but "deceased" also corrects a mistaken death.

    It is dated after everything that the audit has of the patient, so that it takes effect even if
    a source's clock runs ahead.
    """
    connection.execute(
        text(f"""
            INSERT INTO audit.roster_updates
                (patient_id, time, status, alive, actor, signed_in, feed_time)
            VALUES (:patient, greatest(
                clock_timestamp(),
                (SELECT time FROM audit.patients WHERE patient_id = :patient),
                (SELECT max(time) + interval '1 microsecond' FROM audit.roster_updates
                 WHERE patient_id = ANY(CAST(:patient AS text) || ARRAY(
                     SELECT patient_id FROM audit.merged_ids WHERE merged_into = :patient
                 )))
            ), :status, :alive, :actor, :signed_in, {_FEED_TIME.format(patient=":patient")})
        """),
        {
            "patient": patient_id,
            "status": status,
            "alive": status != "deceased",
            "actor": actor,
            "signed_in": signed_in,
        },
    )


def current_statuses(connection: Connection, patient_ids: Collection[str]) -> dict[str, Status]:
    """Return the status of each of the ids that the roster has."""
    query = text(f"""
        SELECT id, status FROM unnest({json_arrays.array("patients", "text")}) AS given (id),
        LATERAL (SELECT status FROM audit.roster WHERE patient_id = id OFFSET 0) AS own
    """)
    rows = connection.execute(query, {"patients": json_arrays.as_json(patient_ids)})
    return {row.id: row.status for row in rows}


def without_known_merges(connection: Connection, merges: Sequence[Merge]) -> list[Merge]:
    """Return the merges whose pairs of ids the audit has never held, even as since undone."""
    query = text(f"""
        SELECT patient_id, merged_into FROM audit.merges
        WHERE patient_id = ANY({json_arrays.array("patients", "text")})
    """)
    old_ids = json_arrays.as_json(merge.patient_id for merge in merges)
    known = {
        (row.patient_id, row.merged_into)
        for row in connection.execute(query, {"patients": old_ids})
    }
    return [merge for merge in merges if (merge.patient_id, merge.merged_into) not in known]


def count_without_visits(connection: Connection, patient_ids: Collection[str]) -> int:
    """Return how many of the ids no audited visit names."""
    query = text(f"""
        SELECT count(*) FROM unnest({json_arrays.array("patients", "text")}) AS given (id)
        WHERE NOT EXISTS (SELECT FROM audit.newest_visits WHERE patient_id = id)
    """)
    return int(connection.scalar(query, {"patients": json_arrays.as_json(patient_ids)}))


def find_by_name(connection: Connection, typed: str) -> list[str]:
    """Return the ids, as now known, of the patients who have or had a name with the typed words.

    Each typed word may be the start of any word of the name. The ids are in order.
    """
    words = search_form(typed[:MAX_IDENTIFIER_LENGTH]).split()
    if not words:
        return []
    found = connection.scalars(
        text("""
            SELECT DISTINCT coalesce(merged_into, patient_id)
            FROM audit.roster_updates LEFT JOIN audit.merged_ids USING (patient_id)
            WHERE array_to_tsvector(string_to_array(search_name, ' ')) @@ CAST(:query AS tsquery)
            ORDER BY 1
        """),
        {"query": " & ".join(f"'{word}':*" for word in words)},
    )
    return list(found)


def search_form(name: str) -> str:
    """Return a name as it is compared in a search: its words, without case, accents or marks.

    Postgres's own `lower` would depend on the database's locale.
    """
    letters = unicodedata.normalize("NFKD", name).casefold()
    kept = (" " if c in "-,." else c for c in letters if c.isalnum() or c.isspace() or c in "-,.")
    return " ".join("".join(kept).split())


def _changes(connection: Connection, updates: Sequence[RosterUpdate]) -> list[RosterUpdate]:
    """Return the updates without the fields that earlier ones of the same basis already gave."""
    if not updates:
        return []
    stored = connection.execute(
        text(f"""
            SELECT {_COLUMNS} FROM audit.roster_updates
            WHERE patient_id = ANY({json_arrays.array("patients", "text")}) AND basis <> 'dated'
            ORDER BY time, id
        """),
        {"patients": json_arrays.as_json({update.patient_id for update in updates})},
    )
    history: dict[tuple[str, str], list[RosterUpdate]] = defaultdict(list)
    for row in stored:
        history[row.patient_id, row.basis].append(RosterUpdate(*row))

    changes = []
    for update in sorted(updates, key=attrgetter("time")):
        earlier = history[update.patient_id, update.basis]
        if change := _change(update, earlier):
            changes.append(change)
            earlier.append(change)
            earlier.sort(key=attrgetter("time"))
    return changes


def _change(update: RosterUpdate, history: Sequence[RosterUpdate]) -> RosterUpdate | None:
    """Return what an update adds to a history that is in time order, or None if nothing."""
    # A patient is active to begin with, so a first "active" is no news that could undo a status.
    known: dict[str, object] = {"status": "active"}
    for earlier in history:
        if earlier.time <= update.time:
            if earlier.alive:
                known["status"] = "active"
            known |= {name: value for name in FIELDS if (value := getattr(earlier, name))}
    repeated = [name for name in FIELDS if getattr(update, name) == known.get(name)]
    # Without a date of its own, an update can end only a death that had none either.
    alive = update.alive and known["status"] == "deceased"
    change = replace(update, alive=alive, **dict.fromkeys(repeated))
    is_news = not history or alive or any(getattr(change, name) for name in FIELDS)
    return change if is_news else None
