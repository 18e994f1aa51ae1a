"""Turn a merge, or a batch that has merged ids, into the engine's versions and alerts."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import polars as pl

from clinicwatch.domain.measurements import Vocabulary
from clinicwatch.domain.visit import TIME
from clinicwatch.engine.alerting.record import AlertRecord
from clinicwatch.engine.merging.ids import MergedIds
from clinicwatch.engine.merging.placement import Derived, Placement, Stored
from clinicwatch.engine.versions.deduplicate import as_versions, flatten
from clinicwatch.engine.versions.visit_versions import VisitVersion
from clinicwatch.messages.codec import measurements_column

MOVED = -1  # the `kafka_partition` of a version that a merge made of a visit that had come live

_SCHEMA = pl.Schema(
    {
        "patient_id": pl.String(),
        "visit_id": pl.String(),
        "revision": pl.Int64(),
        "withdrawn": pl.Boolean(),
        "time": pl.Int64(),
        "clinic_id": pl.String(),
        "region": pl.String(),
        "unreadable": pl.String(),
        "source_revision": pl.Int64(),
        "presumed": pl.Boolean(),
        "source_position": pl.String(),
    }
)


class Placed(NamedTuple):
    """A batch's new versions, after merges have had their effect."""

    versions: pl.DataFrame  # for the histories, in the order of arrival
    set_aside: pl.DataFrame | None = None  # for `audit.sent_versions`


class Moves(NamedTuple):
    """What a change of merges does."""

    versions: pl.DataFrame  # with `seq`, and with the circumstances that the visits bring along
    alerts: dict[str, list[AlertRecord]]  # what each patient in `versions` has from then on


def place(
    new: pl.DataFrame, ids: MergedIds, placement: Placement, vocabulary: Vocabulary
) -> Placed:
    """Replace each new version on which a merge bears with the versions that it causes."""
    rows = new.with_row_index("arrival")
    named = rows.filter(pl.col("patient_id").is_in(list(ids)))
    set_aside, causes, derived = [], [], []
    for arrival, version in zip(named["arrival"], as_versions(flatten(named)), strict=True):
        if (caused := placement.receive(version)) is not None:
            set_aside.append(arrival)
            causes += [arrival] * len(caused)
            derived += caused
    if not set_aside:
        return Placed(new)
    positions = rows[causes].select("arrival", pl.col("^kafka_(partition|offset)$"))
    added = _as_frame(derived, "message", ids, vocabulary).hstack(positions)
    versions = pl.concat([rows.filter(~pl.col("arrival").is_in(set_aside)), added], how="diagonal")
    return Placed(versions.sort("arrival", maintain_order=True).drop("arrival"), new[set_aside])


def move(
    before: MergedIds,
    after: MergedIds,
    stored: Sequence[Stored],
    alerts: Mapping[str, Sequence[AlertRecord]],
    seqs: Mapping[str, int],
    vocabulary: Vocabulary,
) -> Moves:
    """Return what follows when ids go from one set of merges to another.

    `stored` has all their versions, `alerts` those raised under each, and `seqs` each one's last.
    """
    old, new = before.by_survivor(), after.by_survivor()
    placement = Placement(after, stored)
    earlier = placement.current_by_origin()
    derived = placement.reconcile(name for name in sorted(after) if old.get(name) != new.get(name))

    versions, circumstances, carried = [], [], {}
    for patient_id, own in derived.items():
        members = new.get(patient_id, set())
        if not own and any(map(alerts.get, members | old.get(patient_id, set()))):
            own = placement.repeat_newest(patient_id)  # Only a version can change the alerts.
        if not own:
            continue
        first, last = seqs[patient_id] + 1, seqs[patient_id] + len(own)
        carried[patient_id] = [
            _carry(alert, patient_id, last, placement)
            for member in sorted(members)
            for alert in alerts.get(member, ())
        ]
        alert_ids = {alert.alert_id for alert in carried[patient_id]}
        for seq, each in enumerate(own, first):
            live = each.origin in placement.live
            was = earlier.get(each.origin)
            answers = [
                _among(was and was.dismissed, alert_ids),
                _among(was and was.usual, alert_ids),
            ]
            circumstances.append((seq, live, MOVED if live else None, None, *answers))
        versions += own

    schema = {"seq": pl.Int64, "live": pl.Boolean, "kafka_partition": pl.Int64}
    schema |= {"kafka_offset": pl.Int64, "dismissed": pl.String, "usual": pl.String}
    frame = _as_frame(versions, "merge", after, vocabulary)
    return Moves(frame.hstack(pl.DataFrame(circumstances, schema, orient="row")), carried)


def _carry(alert: AlertRecord, survivor: str, seq: int, placement: Placement) -> AlertRecord:
    """Return an alert as if the survivor's history had raised it, at the end of a merge."""
    if alert.patient_id == survivor:
        return alert
    origin = placement.origin_of((alert.patient_id, alert.visit_id))
    patient_id, visit_id = (origin and placement.place_of(origin)) or ("", "")
    return replace(
        alert, patient_id=survivor, visit_id=visit_id if patient_id == survivor else "", seq=seq
    )


def _among(listed: str | None, alert_ids: set[str]) -> str | None:
    return ",".join(each for each in (listed or "").split(",") if each in alert_ids) or None


def _as_frame(
    derived: Sequence[Derived], cause: str, ids: MergedIds, vocabulary: Vocabulary
) -> pl.DataFrame:
    versions: list[VisitVersion] = [each.version for each in derived]
    columns = {name: [getattr(version, name) for version in versions] for name in _SCHEMA}
    senders = (ids.get(each.origin[0]) for each in derived)
    return pl.DataFrame(columns, _SCHEMA).with_columns(
        pl.col("time").cast(TIME),
        measurements_column([version.measurements for version in versions], vocabulary),
        pl.Series("is_first", [each.is_first for each in derived], pl.Boolean),
        pl.Series("sent_as", [sender and sender.number for sender in senders], pl.Int64),
        pl.Series("sent_visit_id", [each.origin[1] for each in derived], pl.String),
        derived_by=pl.lit(cause),
    )
