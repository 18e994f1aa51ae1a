import asyncio
from typing import Annotated

from typer import Option

from clinicwatch.audit.schema import migrate
from clinicwatch.cli.options import Broker, Database
from clinicwatch.cli.terminal import stderr
from clinicwatch.stream import topics
from clinicwatch.stream.kafka import Kafka


def init(
    broker: Broker,
    database: Database,
    partitions: Annotated[
        int | None,
        Option(min=1, show_default=str(topics.DEFAULT_PARTITIONS), help="Of a new visits topic."),
    ] = None,
) -> None:
    """Create or upgrade the audit, and create the topics. Safe to repeat."""
    kafka, audit = Kafka.at(broker), migrate(database)
    visits = asyncio.run(topics.create_topics(kafka, partitions))
    asyncio.run(topics.register(kafka, visits, audit))
    if partitions not in (None, visits.partitions):
        stderr.print(f"warning: {kafka.topics.visits} exists already and keeps its partitions")
    stderr.print(f"The audit is ready; {kafka.topics.visits} has {visits.partitions} partitions.")
