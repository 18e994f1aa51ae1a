import asyncio

from clinicwatch.cli.options import Broker, ModelPath, Visits
from clinicwatch.cli.reading import Dates, Decimal, Encoding, Reader
from clinicwatch.cli.terminal import progress, stderr
from clinicwatch.model.directory import Model
from clinicwatch.stream import clients
from clinicwatch.stream.kafka import Kafka


def publish(
    visits: Visits,
    model: ModelPath,
    broker: Broker,
    dates: Dates = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
) -> None:
    """Send a file's visits to the visits topic, oldest first."""
    kafka = Kafka.at(broker)
    batches = Reader(dates, encoding, decimal).visits(visits, Model.load(model).profile)
    with progress("Publishing") as report:
        sent = asyncio.run(clients.publish(kafka, batches, lambda n: report(f"{n:,} visits")))
    stderr.print(f"Published {sent:,} visits to {kafka.topics.visits}.")
