"""The `hazard` command, which loads each region's daily incidence into the audit."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from clinicwatch.audit.db.connection import LONG_TIMEOUT
from clinicwatch.audit.db.migrations import connect
from clinicwatch.audit.store.incidence import store_incidence
from clinicwatch.cli.options import Database
from clinicwatch.cli.reading import Dates, Decimal, Encoding, FileReader
from clinicwatch.cli.terminal import stderr


def hazard(
    file: Annotated[
        Path, Argument(exists=True, help="Daily cases or probabilities, by region and date.")
    ],
    database: Database,
    populations: Annotated[
        Path | None, Option(exists=True, help="Each region's population, if FILE lacks it.")
    ] = None,
    dates: Dates = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
) -> None:
    """Load local incidence. Running workers take it up within seconds."""
    incidence = FileReader(dates, encoding, decimal).incidence(file, populations)
    with connect(database).transaction(deadline=LONG_TIMEOUT) as connection:
        store_incidence(connection, incidence)
    days = incidence["day"].sort()
    regions = incidence["region"].n_unique()
    stderr.print(f"Loaded {len(days):,} rows for {regions:,} regions, {days[0]} to {days[-1]}.")
