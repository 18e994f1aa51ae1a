"""Every option that more than one command takes, declared once."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

Visits = Annotated[
    Path, Argument(metavar="VISITS", exists=True, help="A file of visits, or a folder of them.")
]
ModelPath = Annotated[
    Path, Option("--model", envvar="CLINICWATCH_MODEL", help="A directory written by `train`.")
]
Broker = Annotated[
    str, Option(envvar="CLINICWATCH_BROKER", help="Kafka as HOST:PORT, or several with commas.")
]
Database = Annotated[str, Option(envvar="CLINICWATCH_DATABASE", help="A postgresql:// URL.")]
