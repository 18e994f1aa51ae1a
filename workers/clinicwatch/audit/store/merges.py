"""The statements that merge ids, the ids that they name, and the alerts that follow a merge."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import msgspec
from sqlalchemy import Connection, text

from clinicwatch.audit.db.connection import ConflictError
from clinicwatch.audit.db.json_arrays import array, as_json
from clinicwatch.audit.store.alerts import PatientAlerts, read_alerts
from clinicwatch.domain.roster import Merge
from clinicwatch.engine.alerting.record import AlertRecord
from clinicwatch.engine.merging.ids import MergedId, MergedIds, resolve

_ID_COLUMNS = "patient_id, id, coalesce(merged_into, patient_id), changes"
decode_alerts = msgspec.json.Decoder(list[AlertRecord]).decode


class Merging(NamedTuple):
    """What some statements change, apart from versions."""

    new: Sequence[Merge]  # the statements that the audit lacks
    in_cycles: Sequence[Merge]
    actor: str | None
    before: MergedIds  # every id that is linked to one in the statements
    after: MergedIds
    alerts: Mapping[tuple[str, int], Sequence[AlertRecord]] = {}  # by patient and last `seq`

    @property
    def changed(self) -> list[str]:
        """The ids that belong to another patient than before."""
        return [name for name in self.after if self.after[name] != self.before[name]]


def named_ids(statements: Iterable[Merge]) -> set[str]:
    return {name for each in statements for name in (each.patient_id, each.merged_into) if name}


def plan(connection: Connection, statements: Sequence[Merge], actor: str | None) -> Merging:
    """Return what distinct statements would change. Their ids must have been registered."""
    named = named_ids(statements)
    before = read_ids(connection, linked_ids(connection, named))
    if not named <= before.keys():
        raise ConflictError("one of the patients has just been erased")
    known = dict.fromkeys(read_statements(connection, before))
    new = [each for each in statements if each not in known]
    survivors, cycles = resolve([*known, *new])
    in_cycles = [each for each in statements if any(each in cycle for cycle in cycles)]
    return Merging(new, in_cycles, actor, before, before.with_survivors(survivors))


def register_ids(connection: Connection, patient_ids: Collection[str]) -> None:
    """Give ids their rows in audit.merged_ids. Hold the exclusive lock on histories for this."""
    connection.execute(
        text("""
            INSERT INTO audit.merged_ids (patient_id) SELECT unnest(CAST(:ids AS text[]))
            ON CONFLICT DO NOTHING
        """),
        {"ids": sorted(patient_ids)},
    )


def read_ids(connection: Connection, patient_ids: Iterable[str]) -> MergedIds:
    """Return those of the ids that a merge has named, with the other ids of their patients."""
    query = text(f"""
        SELECT others.* FROM (
            SELECT DISTINCT coalesce(merged_into, patient_id) AS survivor FROM audit.merged_ids
            WHERE patient_id IN (SELECT unnest({array("ids", "text")}))
        ) AS patients, LATERAL (
            SELECT {_ID_COLUMNS} FROM audit.merged_ids WHERE patient_id = survivor UNION ALL
            SELECT {_ID_COLUMNS} FROM audit.merged_ids WHERE merged_into = survivor
        ) AS others
    """)
    rows = connection.execute(query, {"ids": as_json(patient_ids)})
    return MergedIds((patient_id, MergedId(*rest)) for patient_id, *rest in rows)


def linked_ids(connection: Connection, patient_ids: Collection[str]) -> set[str]:
    """Return these ids, and all that a chain of statements has ever linked to one of them."""
    query = text("""
        WITH RECURSIVE linked (id) AS (
            SELECT unnest(CAST(:ids AS text[])) COLLATE "C" UNION
            SELECT other FROM linked, LATERAL (
                SELECT merged_into FROM audit.merges WHERE patient_id = linked.id UNION ALL
                SELECT patient_id FROM audit.merges WHERE merged_into = linked.id
            ) AS links (other) WHERE other IS NOT NULL
        )
        SELECT id FROM linked
    """)
    return set(connection.scalars(query, {"ids": list(patient_ids)}))


def read_statements(connection: Connection, patient_ids: Collection[str]) -> list[Merge]:
    """Return the statements about these ids, in the order of their arrival."""
    query = text("""
        SELECT patient_id, time, merged_into FROM audit.merges
        WHERE patient_id = ANY(CAST(:ids AS text[])) ORDER BY id
    """)
    return [Merge(*row) for row in connection.execute(query, {"ids": list(patient_ids)})]


def read_alerts_with_carried(
    connection: Connection, patient_ids: Collection[str], ids: MergedIds
) -> PatientAlerts:
    """Return patients' own alerts, and those that their last merge brought from their other ids."""
    merged = [
        name for name in ids if name != ids.survivor(name) and ids.survivor(name) in patient_ids
    ]
    found = read_alerts(connection, [*patient_ids, *merged])
    survivors = {ids.survivor(name) for name in merged if name in found.alerts}
    if not survivors:
        return found
    alerts, dismissals = dict(found.alerts), dict(found.dismissals)
    now = {alert.alert_id: alert for name in merged for alert in alerts.pop(name, ())}
    dismissed = {each.alert_id: each for name in merged for each in dismissals.pop(name, ())}
    query = text("""
        SELECT DISTINCT ON (patient_id) patient_id, alerts::text FROM audit.carried_alerts
        WHERE patient_id = ANY(CAST(:ids AS text[])) ORDER BY patient_id, seq DESC
    """)
    for survivor, listed in connection.execute(query, {"ids": list(survivors)}):
        carried = [
            replace(now[then.alert_id], patient_id=survivor, visit_id=then.visit_id, seq=then.seq)
            for then in decode_alerts(listed)
            if then.alert_id in now
        ]
        alerts[survivor] = [*alerts.get(survivor, ()), *carried]
        if answered := [dismissed[a.alert_id] for a in carried if a.alert_id in dismissed]:
            dismissals[survivor] = [*dismissals.get(survivor, ()), *answered]
    return PatientAlerts(alerts, dismissals)


def claim_ids(connection: Connection, ids: MergedIds) -> None:
    """Raise `ConflictError` if another writer has had one of these ids since they were read.

    A patient's ids are on different partitions, so two workers may well have them at once.
    """
    query = text("""
        UPDATE audit.merged_ids SET changes = changes + 1 WHERE id IN (
            SELECT id FROM audit.merged_ids
            JOIN unnest(CAST(:ids AS bigint[]), CAST(:changes AS bigint[])) AS read (id, changes)
                USING (id, changes)
            ORDER BY id FOR UPDATE OF merged_ids
        )
    """)
    values = {"ids": [i.number for i in ids.values()], "changes": [i.changes for i in ids.values()]}
    if connection.execute(query, values).rowcount != len(ids):
        raise ConflictError("another writer has had one of a merged patient's ids")


def newly_named(connection: Connection, last_seen: int) -> set[str]:
    """Return the ids that a merge has first named since a watermark was read."""
    query = text("SELECT patient_id FROM audit.merged_ids WHERE id > :last_seen")
    return set(connection.scalars(query, {"last_seen": last_seen}))


def store_merging(connection: Connection, merging: Merging) -> None:
    """Write new statements and their effect, once the ids have been claimed."""
    connection.execute(
        text("""
            INSERT INTO audit.merges (patient_id, time, merged_into, actor)
            VALUES (:patient_id, :time, :merged_into, :actor)
        """),
        [msgspec.structs.asdict(each) | {"actor": merging.actor} for each in merging.new],
    )
    connection.execute(
        text("UPDATE audit.merged_ids SET merged_into = nullif(:to, patient_id) WHERE id = :id"),
        [{"id": merged.number, "to": merged.survivor} for merged in merging.after.values()],
    )
    if merging.alerts:
        connection.execute(
            text("INSERT INTO audit.carried_alerts VALUES (:id, :seq, CAST(:alerts AS jsonb))"),
            [
                {"id": patient_id, "seq": seq, "alerts": msgspec.json.encode(alerts).decode()}
                for (patient_id, seq), alerts in merging.alerts.items()
            ],
        )
