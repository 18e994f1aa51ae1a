"""The `redrive` command."""

import asyncio
from typing import Annotated, get_args

from typer import Option

from clinicwatch.audit.db.migrations import connect
from clinicwatch.cli.options import Broker, Database
from clinicwatch.cli.terminal import stderr
from clinicwatch.kafka import commands
from clinicwatch.kafka.client import Kafka
from clinicwatch.messages.codec import Cause


def redrive(
    broker: Broker,
    database: Database,
    cause: Annotated[Cause | None, Option(help="Only dead letters with this cause.")] = None,
) -> None:
    """Send dead letters to the visits topic again. One that still fails becomes a new one."""
    causes = [cause] if cause else get_args(Cause)
    resent, too_large = asyncio.run(commands.redrive(Kafka.at(broker), connect(database), causes))
    note = f" Left {too_large:,} that Kafka would refuse as too large." if too_large else ""
    stderr.print(f"Resent {resent:,} dead letters.{note}")
