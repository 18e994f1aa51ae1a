import asyncio
from typing import Annotated

from typer import Option

from clinicwatch.audit.schema import migrate
from clinicwatch.cli.options import Broker, Database
from clinicwatch.cli.terminal import stderr
from clinicwatch.stream import inspection, topics
from clinicwatch.stream.inspection import Right
from clinicwatch.stream.kafka import Kafka


def init(
    broker: Broker,
    database: Database,
    partitions: Annotated[
        int | None,
        Option(min=1, show_default=str(topics.DEFAULT_PARTITIONS), help="Of a new visits topic."),
    ] = None,
    replicas: Annotated[
        int | None,
        Option(min=1, max=32767, show_default="one a broker, up to 3", help="Of new topics."),
    ] = None,
) -> None:
    """Create or upgrade the audit, and create the topics. Safe to repeat."""
    kafka, audit = Kafka.at(broker), migrate(database)
    name = kafka.topics.visits
    visits = asyncio.run(topics.create_topics(kafka, partitions, replicas))
    found = asyncio.run(inspection.inspect_once(kafka))
    found.require()
    asyncio.run(topics.register(kafka, visits, audit))
    if partitions not in (None, visits.partitions):
        stderr.print(f"warning: {name} exists already and keeps its partitions")
    if replicas not in (None, visits.replicas):
        stderr.print(f"warning: {name} exists already and keeps its replicas")
    for right in found.lacks([Right("DescribeConfigs", "topic", name)]):
        stderr.print(f"warning: without the right {right}, its settings go unchecked")
    for problem in found.topic_problems():
        stderr.print(f"warning: {problem.text}")
    copies = f"{visits.replicas} replica{'s' * (visits.replicas > 1)}"
    stderr.print(f"The audit is ready; {name} has {visits.partitions} partitions, with {copies}.")
