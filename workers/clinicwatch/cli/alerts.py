"""The `alerts` command."""

import asyncio
from contextlib import aclosing
from typing import Annotated, Any

import msgspec
from typer import Option

from clinicwatch.cli.options import Broker
from clinicwatch.domain.alert import Alert, Update
from clinicwatch.errors import InputError
from clinicwatch.kafka.client import Kafka
from clinicwatch.kafka.commands import read_events
from clinicwatch.messages.fhir_alert import risk_assessment


def alerts(
    broker: Broker,
    fhir: Annotated[bool, Option("--fhir", help="Print FHIR R4 RiskAssessment resources.")] = False,
    new: Annotated[bool, Option("--new", help="Skip the alerts already on the topic.")] = False,
    exit_: Annotated[bool, Option("--exit", help="Stop at the topic's present end.")] = False,
    updates: Annotated[
        bool, Option("--updates", help="Follow retractions and staff's answers instead.")
    ] = False,
) -> None:
    """Follow the alerts topic as JSON lines, each alert once."""
    if fhir and updates:
        raise InputError("updates have no FHIR form; give --fhir or --updates")
    event_type: Any = Update if updates else Alert

    async def follow() -> None:
        events = read_events(Kafka.at(broker), event_type, new=new, follow=not exit_)
        async with aclosing(events):
            async for event in events:
                line = msgspec.json.encode(risk_assessment(event) if fhir else event)
                print(line.decode(), flush=True)

    asyncio.run(follow())
