import asyncio
from contextlib import aclosing
from typing import Annotated

import msgspec
from typer import Option

from clinicwatch.cli.options import Broker
from clinicwatch.events.risk_assessment import risk_assessment
from clinicwatch.stream.clients import read_alerts
from clinicwatch.stream.kafka import Kafka


def alerts(
    broker: Broker,
    fhir: Annotated[bool, Option("--fhir", help="Print FHIR R4 RiskAssessment resources.")] = False,
    new: Annotated[bool, Option("--new", help="Skip the alerts already on the topic.")] = False,
    exit_: Annotated[bool, Option("--exit", help="Stop at the topic's present end.")] = False,
) -> None:
    """Follow the alerts topic as JSON lines, each alert once."""

    async def follow() -> None:
        async with aclosing(read_alerts(Kafka.at(broker), new=new, follow=not exit_)) as stream:
            async for alert in stream:
                line = msgspec.json.encode(risk_assessment(alert) if fhir else alert)
                print(line.decode(), flush=True)

    asyncio.run(follow())
