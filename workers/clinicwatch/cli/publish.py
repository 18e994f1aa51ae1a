"""The `publish` command."""

import asyncio
from typing import Annotated

from typer import Option

from clinicwatch.cli.options import Broker, ModelPath, Visits
from clinicwatch.cli.reading import Dates, Decimal, Encoding, FeedPath, FileReader
from clinicwatch.cli.terminal import progress, stderr
from clinicwatch.kafka import commands
from clinicwatch.kafka.client import Kafka
from clinicwatch.model.directory import TrainedModel


def publish(
    visits: Visits,
    model: ModelPath,
    broker: Broker,
    feed: FeedPath = None,
    dates: Dates = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    in_file_order: Annotated[
        bool, Option("--in-file-order", help="Send every version, in the order of the rows.")
    ] = False,
) -> None:
    """Send a file's visits to the visits topic, oldest first."""
    kafka = Kafka.at(broker)
    profile = TrainedModel.load(model).profile
    batches = FileReader(dates, encoding, decimal, feed).visits(
        visits, profile, as_written=in_file_order
    )
    with progress("Publishing") as show_progress:
        sent = asyncio.run(
            commands.publish(kafka, batches, lambda total: show_progress(f"{total:,} visits"))
        )
    stderr.print(f"Published {sent:,} visits to {kafka.topics.visits}.")
