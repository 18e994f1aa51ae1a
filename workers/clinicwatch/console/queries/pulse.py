"""Whether the feed is alive, and what time it is there. Every page shows this."""

from dataclasses import dataclass
from datetime import datetime, timedelta

from sqlalchemy import Connection, text

from clinicwatch.audit.status import WORKER_SILENCE

SILENCE = timedelta(hours=12)  # longer than a night without sessions
BACKLOG = 1000  # messages


@dataclass(frozen=True)
class Pulse:
    now: datetime
    newest_visit: datetime | None
    model_version: str | None
    partitions: int
    unattended: int
    lag: int
    unsent: int

    @property
    def clock(self) -> datetime:
        """The feed's own time, as in `audit.open_alerts`: old data is judged as of its day."""
        return min(self.newest_visit or self.now, self.now)

    @property
    def silent(self) -> bool:
        return self.now - self.clock > SILENCE

    @property
    def behind(self) -> bool:
        return self.lag > BACKLOG


def read_pulse(connection: Connection) -> Pulse:
    """Unlike `audit.status`, this counts no decisions, so that every page can afford it."""
    query = text(f"""
        WITH latest AS (SELECT * FROM audit.offsets ORDER BY seen_at DESC NULLS LAST LIMIT 1)
        SELECT now(),
               (SELECT max(time) FROM audit.decisions) AS newest_visit,
               coalesce(
                   (SELECT model_version FROM latest),
                   (SELECT version FROM audit.models ORDER BY added_at DESC LIMIT 1)
               ) AS model_version,
               count(*) AS partitions,
               count(*) FILTER (
                   WHERE seen_at IS NULL OR seen_at < now() - interval '{WORKER_SILENCE}'
               ) AS unattended,
               coalesce(sum(greatest(end_offset - next_offset, 0)), 0)::bigint AS lag,
               (SELECT count(*) FROM audit.outbox WHERE alert_id IS NOT NULL) AS unsent
        FROM audit.offsets WHERE topic_id = (SELECT topic_id FROM latest)
    """)
    return Pulse(*connection.execute(query).one())
