"""Derives the deployment's problems from the audit.

`status`, the console's bar and the workers' metrics all show this one list, so that they agree.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

import msgspec
from sqlalchemy import Connection, Row, text

from clinicwatch.audit.health import clinics, refusals, routes, sources
from clinicwatch.audit.health.partitions import (
    BrokerSnapshot,
    PartitionStatus,
    model_in_use,
    read_heartbeats,
    read_partitions,
)
from clinicwatch.domain.problem import Problem
from clinicwatch.messages.codec import LOSSES

# A record or an outbox entry that has waited this long is a problem. A rebalance takes less.
OVERDUE_AFTER = timedelta(seconds=30)
INCIDENT_RETENTION = timedelta(hours=1)  # how long a past incident stays on the list
NIGHT = timedelta(hours=12)  # A silence of up to this length is always normal.
MAX_LAG = 1000  # messages
_MAX_LISTED = 5  # partitions or clinics named in one problem's text
_ENCODED_DECIMAL = re.compile(r'([A-Za-z0-9+/]{2}[A-Za-z0-9+/=]{2})+|\{.*"scale":.*')


@dataclass(frozen=True)
class _Feed:
    """The facts that several checks share."""

    now: datetime  # by the database's clock
    newest_visit: datetime | None
    time_unit: timedelta  # the profile's
    partitions: Sequence[PartitionStatus]
    heartbeats: Sequence[Row[Any]]


def read_problems(
    connection: Connection, snapshot: BrokerSnapshot | None = None, *, with_clinics: bool = True
) -> list[Problem]:
    """Return the current problems, critical ones first.

    The cost grows with the number of clinics, and not with the size of the audit.
    """
    feed = _read_feed(connection, snapshot)
    seen_by_workers = [
        problem for row in feed.heartbeats if row.attended for problem in row.findings or ()
    ]
    activity = _read_activity(connection, feed) if with_clinics else clinics.NO_CLINICS
    problems = [
        *_partition_problems(feed),
        *_silence_problems(connection, feed),
        *_source_problems(connection, feed),
        *_rejection_problems(connection, feed),
        *_loss_problems(connection, feed),
        *_outbox_problems(connection, feed),
        *_route_problems(connection, feed),
        *_keying_problems(feed),
        *(snapshot.problems if snapshot else ()),
        *msgspec.convert(seen_by_workers, list[Problem]),
        *clinic_problems(activity),
    ]
    return sorted(dict.fromkeys(problems), key=lambda problem: not problem.is_critical)


def read_clinic_problems(connection: Connection) -> list[tuple[str, Problem]]:
    """Return the problems that `with_clinics` adds, but apart for each clinic and with its id."""
    activity = _read_activity(connection, _read_feed(connection, None))
    return [
        (name, problem)
        for name in activity.names
        for problem in clinic_problems(activity.only([name]))
    ]


def _read_activity(connection: Connection, feed: _Feed) -> clinics.ClinicActivity:
    if feed.newest_visit is None:
        return clinics.NO_CLINICS
    clock = min(feed.newest_visit, feed.now)
    return clinics.read_clinic_activity(connection, None, feed.time_unit, clock)


def _read_feed(connection: Connection, snapshot: BrokerSnapshot | None) -> _Feed:
    now, newest_visit, unit = connection.execute(
        text(f"""
            SELECT now(), ({clinics.NEWEST_VISIT}), (
                SELECT convert_from(content, 'UTF8')::json #>> '{{settings,profile,time_unit}}'
                FROM audit.model_files WHERE version = :version AND name = 'model.json'
            )
        """),
        {"version": model_in_use(connection)},
    ).one()
    return _Feed(
        now,
        newest_visit,
        time_unit=timedelta(**{unit or "days": 1}),
        partitions=read_partitions(connection, snapshot),
        heartbeats=read_heartbeats(connection, snapshot),
    )


def _partition_problems(feed: _Feed) -> Iterator[Problem]:
    total = len(feed.partitions)
    unattended = sum(not status.attended for status in feed.partitions)
    if not total:
        yield Problem.of(
            "no_feed",
            "Replayed data, not a live feed." if feed.newest_visit else "No live feed.",
            "To watch one, run init and start a worker.",
        )
    if unattended:
        yield Problem.of(
            "unattended",
            f"{'Visits' if unattended == total else 'Some visits'} are not being checked.",
            f"No worker is reading {unattended} of {total} partitions of the feed, so alerts may",
            "be missing. Start a worker, or read the log of the one that is running.",
        )
    waiting = [
        row
        for row in feed.heartbeats
        if row.attended and row.waiting_since and feed.now - row.waiting_since > OVERDUE_AFTER
    ]
    if held := [row.partition for row in waiting if row.stable_offset <= row.next_offset]:
        yield Problem.of(
            "open_transaction",
            "Visits are being held back.",
            f"A producer's open transaction blocks partition {_short_list(held)}. Have that",
            "producer commit, or stop it; Kafka aborts the transaction when it times out.",
        )
    if stalled := [row.partition for row in waiting if row.partition not in held]:
        yield Problem.of(
            "stalled",
            "Visits are waiting, and are not being checked.",
            f"Partition {_short_list(stalled)} has a worker, but stands still.",
            "Read that worker's log.",
        )
    lag = sum(status.lag or 0 for status in feed.partitions)
    if lag > MAX_LAG:
        yield Problem.of(
            "behind",
            "Running behind.",
            f"{lag:,} messages are waiting, so alerts will be late. If it lasts, add a worker.",
        )


def _silence_problems(connection: Connection, feed: _Feed) -> Iterator[Problem]:
    """Report a feed on which nothing, or only ignored messages, has arrived for unusually long.

    A silence is an outage if it outlasts a weekend, or if it outlasts a night and the same hours
    were busy in both of the two weeks before.
    """
    if not any(row.attended for row in feed.heartbeats):
        return
    last_arrival = max(row.ignored_since or row.advanced_at for row in feed.heartbeats)
    silence = feed.now - last_arrival
    margin = timedelta(hours=2)  # for sessions that begin or end a little off their time

    def was_busy(ago: timedelta) -> bool:
        query = "SELECT EXISTS (SELECT FROM audit.decisions WHERE decided_at BETWEEN :a AND :b)"
        span = {"a": last_arrival + margin - ago, "b": feed.now - margin - ago}
        return bool(connection.scalar(text(query), span))

    if silence > max(clinics.QUIET_AFTER * feed.time_unit, NIGHT) or (
        silence > NIGHT and was_busy(timedelta(weeks=1)) and was_busy(timedelta(weeks=2))
    ):
        yield Problem.of(
            "feed_silent",
            f"No visits have arrived for {silence // timedelta(hours=1):,} hours.",
            "Unless the clinics are closed, check the source and its link to Kafka.",
        )


def _source_problems(connection: Connection, feed: _Feed) -> Iterator[Problem]:
    quiet_after = max(clinics.QUIET_AFTER * feed.time_unit, NIGHT)
    if names := sources.read_unmatched(
        connection, quiet_after, clinics.CLOSED_AFTER * feed.time_unit
    ):
        described = [repr(name) if name else "a source without a name" for name in names]
        yield Problem.of(
            "unmatched_source",
            "A source is sending nothing that can be checked.",
            f"Messages come from {_short_list(described)}, but have long held no measurement",
            "that we know. Run inspect on a sample, and add its codes to the gateway's feed file.",
        )


def _rejection_problems(connection: Connection, feed: _Feed) -> Iterator[Problem]:
    next_offsets = {row.partition: row.next_offset for row in feed.heartbeats}
    cause = refusals.ongoing_cause(connection, next_offsets, feed.now)
    if cause is not None:
        yield Problem.of(
            "refused",
            "Much of the feed is being refused, so those visits are not checked.",
            f"The latest cause: {cause}.",
            "Mend the source and have it send them again; audit.dead_letters holds them.",
        )


def _loss_problems(connection: Connection, feed: _Feed) -> Iterator[Problem]:
    query = text(f"""
        SELECT DISTINCT kafka_partition FROM audit.dead_letters
        WHERE cause IN {LOSSES} AND received_at > :since ORDER BY 1
    """)
    if partitions := connection.scalars(query, {"since": feed.now - INCIDENT_RETENTION}).all():
        yield Problem.of(
            "visits_lost",
            "Some visits may never have been checked.",
            f"Kafka lost records of partition {_short_list(partitions)};",
            "audit.dead_letters says which.",
            "Have the sources send their recent visits again: repeats do no harm.",
        )


def _outbox_problems(connection: Connection, feed: _Feed) -> Iterator[Problem]:
    overdue_alerts, oldest_update, oldest_letter = connection.execute(
        text("""
            SELECT (
                SELECT count(*) FROM audit.outbox JOIN audit.alerts USING (alert_id)
                WHERE outbox.alert_id IS NOT NULL AND raised_at < :due
            ), (
                SELECT coalesce(acted_at, retracted_at) FROM (
                    SELECT * FROM audit.outbox WHERE update_of IS NOT NULL ORDER BY id LIMIT 1
                ) AS oldest
                LEFT JOIN audit.alert_actions ON alert_actions.id = action_id
                LEFT JOIN audit.retractions ON retractions.alert_id = update_of
            ), (
                SELECT received_at FROM audit.dead_letters WHERE id = (
                    SELECT dead_letter_id FROM audit.outbox
                    WHERE dead_letter_id IS NOT NULL ORDER BY id LIMIT 1
                )
            )
        """),
        {"due": feed.now - OVERDUE_AFTER},
    ).one()
    if overdue_alerts:
        yield Problem.of(
            "alerts_unsent",
            "Alerts are not reaching subscribers.",
            f"{overdue_alerts:,} of them show in the console alone, so watch it.",
            "A worker's log says why the alerts topic does not take them.",
        )
    if oldest_update and feed.now - oldest_update > OVERDUE_AFTER:
        yield Problem.of(
            "updates_unsent",
            "Subscribers are not hearing of retractions and answers.",
            "The console shows them. A worker's log says why the updates topic does not take them.",
        )
    if oldest_letter and feed.now - oldest_letter > OVERDUE_AFTER:
        yield Problem.of(
            "dead_letters_unsent",
            "Dead letters are slow to reach their topic.",
            "The audit has them. If the topic does not take them, a worker's log says why.",
        )


def _route_problems(connection: Connection, feed: _Feed) -> Iterator[Problem]:
    since = feed.now - OVERDUE_AFTER
    if names := routes.read_unserved(connection, since):
        yield Problem.of(
            "undelivered",
            "Messages to staff have stopped, so watch the console.",
            f"No notify is running for {_short_list([repr(name) for name in names])}.",
            "Start one. If a route has ended, give its name to notify --retire.",
        )
    if names := routes.read_failing(connection, since):
        yield Problem.of(
            "undelivered",
            "Some messages are not being delivered, so watch the console.",
            f"Sending to {_short_list([repr(name) for name in names])} fails, and is being",
            "tried again. The log of notify says why.",
        )


def clinic_problems(activity: clinics.ClinicActivity) -> Iterator[Problem]:
    """Yield the problems of quiet clinics, and of clinics whose visits cannot be used."""
    if quiet := activity.quiet:
        yield Problem.of(
            "quiet_clinic",
            f"{len(quiet):,} {'clinic' if len(quiet) == 1 else 'clinics'} gone quiet.",
            f"No visits come from {_short_list([_describe_clinic(name) for name in quiet])},",
            "so patients there are not being checked. Unless it is closed, check its link.",
        )
    if activity.implausible:
        yield Problem.of(
            "implausible_values",
            "Some measurements are implausible, and are being ignored.",
            f"They are {_list_measurements(activity.implausible)}.",
            "Check the unit in which they are sent.",
        )
    if activity.unreadable:
        advice = "audit.record has their texts. Have the source send numbers."
        if any(_are_encoded_decimals(entry.texts) for entry in activity.unreadable):
            advice = (
                "They look like Debezium's encoded decimals: set decimal.handling.mode=string "
                "on the connector, and take a new snapshot."
            )
        yield Problem.of(
            "unreadable_values",
            "Some measurements cannot be read, and are being ignored.",
            f"They are {_list_measurements(activity.unreadable)}.",
            advice,
        )
    if activity.empty:
        yield Problem.of(
            "empty_visits",
            "Many visits have no measurements, so those patients are not being checked.",
            f"They come from {_short_list([_describe_clinic(name) for name in activity.empty])}.",
            "Have the source use the profile's names; a worker's log lists those that it sends.",
        )


def _are_encoded_decimals(texts: Sequence[str]) -> bool:
    """Return whether most of the texts are base64, alone or beside a scale. A word is not."""
    matches = [value for value in texts if _ENCODED_DECIMAL.fullmatch(value)]
    return 2 * len(matches) > len(texts) and not all(map(str.isalpha, matches))


def _list_measurements(entries: Sequence[clinics.Implausible | clinics.Unreadable]) -> str:
    return _short_list(
        [f"{entry.measurement} from {_describe_clinic(entry.clinic)}" for entry in entries]
    )


def _keying_problems(feed: _Feed) -> Iterator[Problem]:
    since = feed.now - INCIDENT_RETENTION
    if any(row.unkeyed_at and row.unkeyed_at > since for row in feed.heartbeats):
        yield Problem.of(
            "unkeyed",
            "Visits may be checked out of order.",
            "Some messages have no key. Have their producer use the patient_id as the key.",
        )
    if any(row.split_at and row.split_at > since for row in feed.heartbeats):
        yield Problem.of(
            "split_patients",
            "A patient's visits may overtake each other.",
            "They come on several partitions. Have every producer use the patient_id as the key,",
            "and the same partitioner.",
        )


def _describe_clinic(name: str) -> str:
    # The name is quoted and escaped, because it comes from the feed and goes to terminals and logs.
    return f"clinic {name!r}" if name else "the source that names no clinic"


def _short_list(items: Sequence[object]) -> str:
    more = f" and {len(items) - _MAX_LISTED:,} more" if len(items) > _MAX_LISTED else ""
    return ", ".join(map(str, items[:_MAX_LISTED])) + more
