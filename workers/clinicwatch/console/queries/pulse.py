"""Whether the feed is alive, and what time it is there. Every page shows this."""

from dataclasses import dataclass
from datetime import datetime, timedelta

from sqlalchemy import Connection, text

from clinicwatch.audit.status import model_in_use, read_partitions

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
    """Unlike `read_status`, this counts no decisions, so that every page can afford it."""
    now, newest_visit, unsent = connection.execute(
        text("""
            SELECT now(), (SELECT max(time) FROM audit.decisions),
                   (SELECT count(*) FROM audit.outbox WHERE alert_id IS NOT NULL)
        """)
    ).one()
    partitions = read_partitions(connection)
    return Pulse(
        now=now,
        newest_visit=newest_visit,
        model_version=model_in_use(connection),
        partitions=len(partitions),
        unattended=sum(not each.attended for each in partitions),
        lag=sum(each.lag or 0 for each in partitions),
        unsent=unsent,
    )
