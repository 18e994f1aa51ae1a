"""Finds out whether much of the feed is being refused.

Refusals are measured against the messages around them, by their offsets. Unlike a count in a span
of time, this works alike for a trickle and for a backlog.
"""

from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

from sqlalchemy import Connection, text

from clinicwatch.messages.codec import LOSSES

MIN_REFUSALS = 10
ONE_IN = 6  # About one refusal in this many messages is a problem.
# The feed has recovered when a refusal is this old, and more messages than this have followed it.
RECOVERY_TIME = timedelta(minutes=1)
RECOVERY_MESSAGES = 25
LOOKBACK = timedelta(days=3)


class _Refusal(NamedTuple):
    detail: str
    age: timedelta
    gap: int | None  # in offsets, from the previous refusal in its partition
    followers: int  # the messages that have been read since, on any partition
    is_trailing: bool  # Its partition has had nothing but refusals since.


def ongoing_cause(
    connection: Connection, next_offsets: Mapping[int, int], now: datetime
) -> str | None:
    """Return the latest cause if about one message in six, or more, is being refused.

    Either half of the latest refusals came close behind another in their partition, or the feed
    ends in a run of refusals. The second finds a run that is spread thinly over many partitions.
    """
    refusals = list(_since_last_recovery(_read_refusals(connection, next_offsets, now)))
    gaps = [(refusal.gap, refusal) for refusal in refusals if refusal.gap is not None]
    clustered = [refusal for gap, refusal in gaps[: 2 * MIN_REFUSALS] if 0 < gap < ONE_IN]
    trailing = [
        refusal
        for refusal in refusals
        if refusal.is_trailing and refusal.followers < ONE_IN * MIN_REFUSALS
    ]
    for group in (trailing, clustered):
        if len(group) >= MIN_REFUSALS and not _is_recovery(group[0].age, group[0].followers):
            return group[0].detail
    return None


def _is_recovery(time: timedelta, messages: int) -> bool:
    return time >= RECOVERY_TIME and messages > RECOVERY_MESSAGES


def _since_last_recovery(refusals: Sequence[_Refusal]) -> Iterator[_Refusal]:
    """Yield the newest refusals, so that one bad message does not revive a problem that ended."""
    for newer, refusal in zip([*refusals[:1], *refusals], refusals, strict=False):
        if _is_recovery(refusal.age - newer.age, refusal.followers - newer.followers):
            return
        yield refusal


def _read_refusals(
    connection: Connection, next_offsets: Mapping[int, int], now: datetime
) -> list[_Refusal]:
    """Return the latest refusals, newest first."""
    rows = connection.execute(
        text(f"""
            SELECT detail, received_at, kafka_partition, kafka_offset,
                   kafka_offset - lead(kafka_offset) OVER in_partition AS gap,
                   row_number() OVER in_partition AS rank,
                   (
                       SELECT sum(next_offset)::bigint FROM audit.offsets
                       WHERE partition <> kafka_partition
                   ) - other_offsets AS read_elsewhere
            FROM (SELECT * FROM audit.dead_letters ORDER BY id DESC LIMIT 200) AS newest
            WHERE received_at > :since AND redriven_at IS NULL AND cause NOT IN {LOSSES}
            WINDOW in_partition AS (PARTITION BY kafka_partition ORDER BY id DESC)
            ORDER BY id DESC
        """),
        {"since": now - LOOKBACK},
    )
    refusals = []
    for row in rows:
        to_end = next_offsets.get(row.kafka_partition, 0) - row.kafka_offset
        if to_end <= 0:
            continue  # It is from a log that has since shrunk or been replaced.
        refusals.append(
            _Refusal(
                row.detail,
                age=now - row.received_at,
                gap=row.gap,
                followers=to_end - 1 + (row.read_elsewhere or 0),
                # Each message may be followed by a transaction's marker, which takes an offset.
                is_trailing=to_end <= 2 * row.rank,
            )
        )
    return refusals
