from pathlib import Path
from typing import Annotated

import polars as pl
from typer import Option

from clinicwatch.cli.options import Visits
from clinicwatch.cli.reading import Dates, Decimal, Encoding, Reader
from clinicwatch.cli.terminal import progress
from clinicwatch.model.profile import load_profile
from clinicwatch.study import train as training


def train(
    visits: Visits,
    profile: Annotated[str, Option(help="dialysis, sepsis, or a TOML file.")],
    out: Annotated[Path, Option(help="The directory to write the model to.")],
    positives: Annotated[Path | None, Option(exists=True, help="Positive tests.")] = None,
    hazard: Annotated[Path | None, Option(exists=True, help="Local incidence.")] = None,
    dates: Dates = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
) -> None:
    """Fit the classifier, its calibration, the detector and the alert rules."""
    cohort, reader = load_profile(profile), Reader(dates, encoding, decimal)
    with progress("Training") as report:
        trained = training.train(
            pl.concat(reader.visits(visits, cohort)),
            cohort,
            reader.positives(positives, cohort) if positives else None,
            reader.incidence(hazard) if hazard else None,
            progress=report,
        )
    trained.model.save(out)
    print(trained.model.version, trained.validation)
