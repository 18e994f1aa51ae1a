"""The options and arguments that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

Visits = Annotated[
    Path, Argument(metavar="VISITS", exists=True, help="A file of visits, or a folder of them.")
]
ModelPath = Annotated[
    Path, Option("--model", envvar="CLINICWATCH_MODEL", help="A directory written by `train`.")
]
Positives = Annotated[
    Path | None, Option(exists=True, help="Positive tests, unless the visits carry labels.")
]
IncidenceFile = Annotated[
    Path | None, Option("--hazard", exists=True, help="Daily incidence by region.")
]
Broker = Annotated[
    str, Option(envvar="CLINICWATCH_BROKER", help="Kafka as HOST:PORT, or several with commas.")
]
Database = Annotated[str, Option(envvar="CLINICWATCH_DATABASE", help="A postgresql:// URL.")]
MetricsPort = Annotated[
    int | None,
    Option(
        envvar="CLINICWATCH_METRICS_PORT",
        min=1,
        max=65535,
        help="Serve /healthz, /readyz and /metrics.",
    ),
]
MetricsHost = Annotated[
    str, Option(envvar="CLINICWATCH_METRICS_HOST", help="The address to serve them on.")
]
