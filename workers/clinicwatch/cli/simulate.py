"""The `simulate` command."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Option

from clinicwatch.cli.terminal import progress
from clinicwatch.offline.simulation.charting import chart
from clinicwatch.offline.simulation.cohort import simulate as simulate_cohort


def simulate(
    out: Annotated[Path, Option(help="The folder for visits.csv, positives.csv and hazard.csv.")],
    patients: Annotated[int, Option(min=1, help="How many patients.")] = 2000,
    days: Annotated[int, Option(min=1, max=1825, help="How many days.")] = 220,
    seed: Annotated[int, Option(min=0, help="The same seed gives the same cohort.")] = 0,
    charted: Annotated[
        bool,
        Option(
            "--charted", help="In pieces, with late labs, typos and corrections, as they arrive."
        ),
    ] = False,
) -> None:
    """Write a simulated dialysis cohort."""
    with progress("Simulating"):
        cohort = simulate_cohort(patients, days, seed)
        visits = chart(cohort.visits, seed) if charted else cohort.visits
        replace(cohort, visits=visits).write(out)
    print(f"{len(cohort.visits):,} visits and {len(cohort.positives):,} positive tests in {out}")
