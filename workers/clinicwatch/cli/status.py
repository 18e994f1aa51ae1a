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
    seen = asyncio.run(_look(Kafka.at(broker))) if broker else None
    with audit.transaction(deadline=LONG_TIMEOUT) as connection:
        found = read_status(connection, seen)
    print(msgspec.json.encode(found).decode() if json else _describe(found))
    raise Exit(1 if check and found.problems else 0)


async def _look(kafka: Kafka) -> BrokerSnapshot:
    visits = await topics.require(kafka, kafka.topics.visits)
    # Records behind an open transaction are waiting too.
    async with kafka.connected(kafka.consumer(isolation_level="read_uncommitted")) as consumer:
        ends = await topics.ends(consumer, kafka.topics.visits, range(visits.partitions))
    return BrokerSnapshot(visits.id, ends, (await preflight.inspect_once(kafka)).topic_problems())


def _describe(found: Status) -> str:
    def total(counts: dict[str, int]) -> str:
        parts = ", ".join(f"{count:,} {name}" for name, count in counts.items())
        return f"{sum(counts.values()):,}" + (f" ({parts})" if parts else "")

    attended = [each for each in found.partitions if each.attended]
    versions = {each.model_version for each in attended} or {found.model_version}
    lines = {
        "model": ", ".join(sorted(version or "none yet" for version in versions)),
        "workers": f"on {len(attended)} of {len(found.partitions)} partitions",
        "lag": f"{found.lag:,} records",
        "decisions": total(found.outcomes),
        "revisions": f"{found.revisions:,}",
        "newest visit": found.newest_visit.isoformat() if found.newest_visit else "none yet",
        "alerts": f"{found.alerts:,} ({found.open_alerts:,} open, {found.retractions:,} retracted)",
        "dead letters": total(found.dead_letters),
        "unsent": f"{found.unsent:,} alerts, updates and dead letters",
    }
    problems = [f"{problem.kind}: {problem.text}" for problem in found.problems] or ["none"]
    lines["problems"] = f"\n{'':<14}".join(problems)
    return "\n".join(f"{name:<14}{value}" for name, value in lines.items())
