import asyncio
from typing import Annotated

import msgspec
from typer import Option

from clinicwatch.audit.schema import connect
from clinicwatch.audit.status import Status, read_status
from clinicwatch.cli.options import Database
from clinicwatch.stream import topics
from clinicwatch.stream.kafka import Kafka


def status(
    database: Database,
    broker: Annotated[
        str | None,
        Option(envvar="CLINICWATCH_BROKER", help="Without it, the lag is as workers last saw it."),
    ] = None,
    json: Annotated[bool, Option("--json", help="Print JSON.")] = False,
) -> None:
    """Show the lag, the counts and the model in use."""
    audit = connect(database)

    async def read() -> Status:
        if not broker:
            return await audit.run(read_status)
        kafka = Kafka.at(broker)
        visits = await topics.require(kafka, kafka.topics.visits)
        async with kafka.connected(kafka.consumer()) as consumer:
            ends = await topics.ends(consumer, kafka.topics.visits, range(visits.partitions))
        return await audit.run(read_status, visits.id, ends)

    found = asyncio.run(read())
    print(msgspec.json.encode(found).decode() if json else _describe(found))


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
        "newest visit": found.newest_visit.isoformat() if found.newest_visit else "none yet",
        "alerts": f"{found.alerts:,} ({found.open_alerts:,} open)",
        "dead letters": total(found.dead_letters),
        "unsent": f"{found.unsent:,} alerts and dead letters",
    }
    return "\n".join(f"{name:<14}{value}" for name, value in lines.items())
