"""The one list of problems, which `status`, the console's bar and the metrics all show."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

import msgspec
from sqlalchemy import Connection, Row, text

from clinicwatch.audit.health import clinics
from clinicwatch.audit.health.partitions import (
    BrokerSnapshot,
    PartitionStatus,
    model_in_use,
    read_partitions,
    read_reports,
)
from clinicwatch.domain.problem import Problem
from clinicwatch.messages.codec import LOSSES

PATIENCE = timedelta(seconds=30)  # for a record or an alert that waits; a rebalance takes less
MEMORY = timedelta(hours=1)  # how long something that happened stays on the list
NIGHT = timedelta(hours=12)  # a silence that needs no explaining
BACKLOG = 1000  # messages
_NAMED = 5  # partitions or clinics in one text


@dataclass(frozen=True)
class _Feed:
    now: datetime
    newest_visit: datetime | None
    unit: timedelta  # the profile's
    partitions: Sequence[PartitionStatus]
    reports: Sequence[Row[Any]]


def read_problems(
    connection: Connection, seen: BrokerSnapshot | None = None, *, with_clinics: bool = True
) -> list[Problem]:
    """The grave ones first. Its cost grows with the number of clinics, and not with the audit."""
    now, newest_visit, unit = connection.execute(
        text("""
            SELECT now(), (SELECT max(time) FROM audit.decisions), (
                SELECT convert_from(content, 'UTF8')::json #>> '{settings,profile,time_unit}'
                FROM audit.model_files WHERE version = :version AND name = 'model.json'
            )
        """),
        {"version": model_in_use(connection)},
    ).one()
    partitions, reports = read_partitions(connection, seen), read_reports(connection, seen)
    feed = _Feed(now, newest_visit, timedelta(**{unit or "days": 1}), partitions, reports)
    reported = [each for row in reports if row.attended for each in row.findings or ()]
    surveyed = clinics.NO_CLINICS
    if with_clinics and newest_visit:
        surveyed = clinics.read_clinic_activity(connection, None, feed.unit, min(newest_visit, now))
    problems = [
        *_workers(feed),
        *_silence(connection, feed),
        *_refusals(connection, feed),
        *_losses(connection, feed),
        *_outbox(connection, feed),
        *_keys(feed),
        *(seen.findings if seen else ()),
        *msgspec.convert(reported, list[Problem]),
        *clinic_problems(surveyed),
    ]
    return sorted(dict.fromkeys(problems), key=lambda problem: not problem.is_grave)


def _workers(feed: _Feed) -> Iterator[Problem]:
    total, unattended = len(feed.partitions), sum(not each.attended for each in feed.partitions)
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
        for row in feed.reports
        if row.attended and row.waiting_since and feed.now - row.waiting_since > PATIENCE
    ]
    if held := [row.partition for row in waiting if row.stable_offset <= row.next_offset]:
        yield Problem.of(
            "open_transaction",
            "Visits are being held back.",
            f"A producer's open transaction blocks partition {_some(held)}. Have that producer",
            "commit, or stop it; Kafka aborts the transaction when it times out.",
        )
    if stalled := [row.partition for row in waiting if row.partition not in held]:
        yield Problem.of(
            "stalled",
            "Visits are waiting, and are not being checked.",
            f"Partition {_some(stalled)} has a worker, but stands still. Read that worker's log.",
        )
    if (lag := sum(each.lag or 0 for each in feed.partitions)) > BACKLOG:
        yield Problem.of(
            "behind",
            "Running behind.",
            f"{lag:,} messages are waiting, so alerts will be late. If it lasts, add a worker.",
        )


def _silence(connection: Connection, feed: _Feed) -> Iterator[Problem]:
    """By when messages arrived. A weekend is told from an outage by the two weeks before."""
    if not any(row.attended for row in feed.reports):
        return
    last = max(row.advanced_at for row in feed.reports)
    silence = feed.now - last
    margin = timedelta(hours=2)  # for sessions that begin or end a little off their time

    def was_busy(ago: timedelta) -> bool:
        query = "SELECT EXISTS (SELECT FROM audit.decisions WHERE decided_at BETWEEN :a AND :b)"
        then = {"a": last + margin - ago, "b": feed.now - margin - ago}
        return bool(connection.scalar(text(query), then))

    if silence > max(clinics.QUIET * feed.unit, NIGHT) or (
        silence > NIGHT and was_busy(timedelta(weeks=1)) and was_busy(timedelta(weeks=2))
    ):
        yield Problem.of(
            "feed_silent",
            f"No visits have arrived for {silence // timedelta(hours=1):,} hours.",
            "Unless the clinics are closed, check the source and its link to Kafka.",
        )


def _refusals(connection: Connection, feed: _Feed) -> Iterator[Problem]:
    """Dead letters that stand close together in their partitions, with little after them.

    Offsets measure the share alike in a trickle and in a backlog, which no span of time would.
    """
    letters = connection.execute(
        text(f"""
            SELECT detail, received_at, kafka_partition, kafka_offset, kafka_offset
                - lag(kafka_offset) OVER (PARTITION BY kafka_partition ORDER BY id) AS gap
            FROM (SELECT * FROM audit.dead_letters ORDER BY id DESC LIMIT 200) AS newest
            WHERE received_at > :since AND redriven_at IS NULL AND cause NOT IN {LOSSES}
            ORDER BY id DESC
        """),
        {"since": feed.now - timedelta(days=clinics.QUIET)},
    ).all()
    latest = [letter for letter in letters if letter.gap is not None][:20]
    close = [letter for letter in latest if 0 < letter.gap <= 5]
    if len(close) < 10:
        return
    reached = {row.partition: row.next_offset for row in feed.reports}
    goes_on = any(0 < reached.get(it.kafka_partition, 0) - it.kafka_offset <= 25 for it in close)
    if goes_on or feed.now - close[0].received_at < 2 * PATIENCE:
        yield Problem.of(
            "refused",
            "Much of the feed is being refused, so those visits are not checked.",
            f"The latest cause: {close[0].detail}. Mend the source and have it send them again;",
            "audit.dead_letters holds them.",
        )


def _losses(connection: Connection, feed: _Feed) -> Iterator[Problem]:
    query = text(f"""
        SELECT DISTINCT kafka_partition FROM audit.dead_letters
        WHERE cause IN {LOSSES} AND received_at > :since ORDER BY 1
    """)
    if numbers := connection.scalars(query, {"since": feed.now - MEMORY}).all():
        yield Problem.of(
            "visits_lost",
            "Some visits may never have been checked.",
            f"Kafka lost records of partition {_some(numbers)}; audit.dead_letters says which.",
            "Have the sources send their recent visits again: repeats do no harm.",
        )


def _outbox(connection: Connection, feed: _Feed) -> Iterator[Problem]:
    alerts, oldest_update, oldest_letter = connection.execute(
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
        {"due": feed.now - PATIENCE},
    ).one()
    if alerts:
        yield Problem.of(
            "alerts_unsent",
            "Alerts are not reaching subscribers.",
            f"{alerts:,} of them show in the console alone, so watch it. A worker's log says why",
            "the alerts topic does not take them.",
        )
    if oldest_update and feed.now - oldest_update > PATIENCE:
        yield Problem.of(
            "updates_unsent",
            "Subscribers are not hearing of retractions and answers.",
            "The console shows them. A worker's log says why the updates topic does not take them.",
        )
    if oldest_letter and feed.now - oldest_letter > PATIENCE:
        yield Problem.of(
            "dead_letters_unsent",
            "Dead letters are slow to reach their topic.",
            "The audit has them. If the topic does not take them, a worker's log says why.",
        )


def clinic_problems(surveyed: clinics.ClinicActivity) -> Iterator[Problem]:
    if quiet := surveyed.quiet:
        yield Problem.of(
            "quiet_clinic",
            f"{len(quiet):,} {'clinic' if len(quiet) == 1 else 'clinics'} gone quiet.",
            f"No visits come from {_some([_clinic(name) for name in quiet])}, so patients there",
            "are not being checked. Unless it is closed, check its link.",
        )
    if wrong := surveyed.implausible:
        yield Problem.of(
            "implausible_values",
            "Some measurements are implausible, and are being ignored.",
            f"They are {_some([f'{name} from {_clinic(clinic)}' for clinic, name in wrong])}.",
            "Check the unit in which they are sent.",
        )


def _keys(feed: _Feed) -> Iterator[Problem]:
    since = feed.now - MEMORY
    if any(row.unkeyed_at and row.unkeyed_at > since for row in feed.reports):
        yield Problem.of(
            "unkeyed",
            "Visits may be checked out of order.",
            "Some messages have no key. Have their producer use the patient_id as the key.",
        )
    if any(row.split_at and row.split_at > since for row in feed.reports):
        yield Problem.of(
            "split_patients",
            "A patient's visits may overtake each other.",
            "They come on several partitions. Have every producer use the patient_id as the key,",
            "and the same partitioner.",
        )


def _clinic(name: str) -> str:
    # Quoted and escaped: it is the source's text, and goes to terminals and logs.
    return f"clinic {name!r}" if name else "the source that names no clinic"


def _some(items: Sequence[object]) -> str:
    more = f" and {len(items) - _NAMED:,} more" if len(items) > _NAMED else ""
    return ", ".join(map(str, items[:_NAMED])) + more
