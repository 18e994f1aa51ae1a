"""The `status` command."""

import asyncio
from typing import Annotated

import msgspec
from typer import Exit, Option

from clinicwatch.audit.db.connection import LONG_TIMEOUT
from clinicwatch.audit.db.migrations import connect
from clinicwatch.audit.health.partitions import BrokerSnapshot
from clinicwatch.audit.health.status import Status, read_status
from clinicwatch.cli.options import Database
from clinicwatch.kafka import preflight, topics
from clinicwatch.kafka.client import Kafka


def status(
    database: Database,
    broker: Annotated[
        str | None,
        Option(envvar="CLINICWATCH_BROKER", help="Without it, the lag is as workers last saw it."),
    ] = None,
    json: Annotated[bool, Option("--json", help="Print JSON.")] = False,
    check: Annotated[bool, Option("--check", help="Exit 1 if there is any problem.")] = False,
) -> None:
    """Show the problems, the lag, the counts and the model in use."""
    audit = connect(database)
    snapshot = asyncio.run(_read_broker_snapshot(Kafka.at(broker))) if broker else None
    with audit.transaction(deadline=LONG_TIMEOUT) as connection:
        summary = read_status(connection, snapshot)
    print(msgspec.json.encode(summary).decode() if json else _format_status(summary))
    raise Exit(1 if check and summary.problems else 0)


async def _read_broker_snapshot(kafka: Kafka) -> BrokerSnapshot:
    visits = await topics.require(kafka, kafka.topics.visits)
    # The lag must also count the records that wait behind an open transaction.
    async with kafka.connected(kafka.consumer(isolation_level="read_uncommitted")) as consumer:
        end_offsets = await topics.end_offsets(
            consumer, kafka.topics.visits, range(visits.partitions)
        )
    inspection = await preflight.inspect_once(kafka)
    return BrokerSnapshot(visits.id, end_offsets, inspection.topic_problems())


def _format_status(summary: Status) -> str:
    def total(counts: dict[str, int]) -> str:
        parts = ", ".join(f"{count:,} {name}" for name, count in counts.items())
        return f"{sum(counts.values()):,}" + (f" ({parts})" if parts else "")

    attended = [partition for partition in summary.partitions if partition.attended]
    versions = {partition.model_version for partition in attended} or {summary.model_version}
    alert_counts = f"{summary.open_alerts:,} open, {summary.retractions:,} retracted"
    lines = {
        "model": ", ".join(sorted(version or "none yet" for version in versions)),
        "workers": f"on {len(attended)} of {len(summary.partitions)} partitions",
        "lag": f"{summary.lag:,} records",
        "decisions": total(summary.outcomes),
        "revisions": f"{summary.revisions:,}",
        "newest visit": summary.newest_visit.isoformat() if summary.newest_visit else "none yet",
        "alerts": f"{summary.alerts:,} ({alert_counts})",
        "dead letters": total(summary.dead_letters),
        "unsent": f"{summary.unsent:,} alerts, updates and dead letters",
    }
    problems = [f"{problem.kind}: {problem.text}" for problem in summary.problems] or ["none"]
    lines["problems"] = f"\n{'':<14}".join(problems)
    return "\n".join(f"{name:<14}{value}" for name, value in lines.items())
