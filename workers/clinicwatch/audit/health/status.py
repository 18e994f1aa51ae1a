"""The summary of the audit that `clinicwatch status` shows."""

from datetime import datetime

from msgspec import Struct
from sqlalchemy import Connection, text

from clinicwatch.audit.health.clinics import NEWEST_VISIT
from clinicwatch.audit.health.partitions import (
    BrokerSnapshot,
    PartitionStatus,
    model_in_use,
    read_partitions,
)
from clinicwatch.audit.health.problems import read_problems
from clinicwatch.domain.problem import Problem


class Status(Struct):
    """The fields are the keys of `status --json`."""

    lag: int
    partitions: list[PartitionStatus]
    model_version: str | None
    decisions: int
    outcomes: dict[str, int]  # decisions by outcome
    alerts: int
    open_alerts: int
    dead_letters: dict[str, int]  # by cause
    unsent: int  # entries in the outbox
    newest_visit: datetime | None
    problems: list[Problem]
    revisions: int
    retractions: int


def read_status(connection: Connection, snapshot: BrokerSnapshot | None = None) -> Status:
    """Return the status. It counts whole tables, so it can be slow on a large audit."""

    def counts(query: str) -> dict[str, int]:
        return {row[0]: row[1] for row in connection.execute(text(query))}

    partitions = read_partitions(connection, snapshot)
    problems = read_problems(connection, snapshot)
    totals = connection.execute(
        text(f"""
            SELECT (SELECT count(*) FROM audit.alerts) AS alerts,
                   (SELECT count(*) FROM audit.open_alerts) AS open_alerts,
                   (SELECT count(*) FROM audit.outbox) AS unsent,
                   (SELECT count(*) FROM audit.revisions) AS revisions,
                   (SELECT count(*) FROM audit.retractions) AS retractions,
                   ({NEWEST_VISIT}) AS newest_visit
        """)
    ).one()
    outcomes = counts("""
        SELECT what, sum(count)::bigint FROM audit.counts WHERE since = '-infinity'
        GROUP BY 1 HAVING sum(count) > 0 ORDER BY 1
    """)
    return Status(
        lag=sum(partition.lag or 0 for partition in partitions),
        partitions=partitions,
        model_version=model_in_use(connection),
        decisions=sum(outcomes.values()),
        outcomes=outcomes,
        dead_letters=counts("SELECT cause, count(*) FROM audit.dead_letters GROUP BY 1 ORDER BY 1"),
        problems=problems,
        **totals._asdict(),
    )
