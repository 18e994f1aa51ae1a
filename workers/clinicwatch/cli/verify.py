from typing import Annotated

import msgspec
from typer import Exit, Option

from clinicwatch.audit import verify as audit
from clinicwatch.audit.schema import connect
from clinicwatch.cli.options import Database
from clinicwatch.cli.terminal import progress, stderr
from clinicwatch.errors import InputError


def verify(
    database: Database,
    patient: Annotated[str | None, Option(help="Check this patient alone.")] = None,
) -> None:
    """Recompute the audit. Prints each difference as a JSON line, and exits 1 if there is any."""
    checked, differing = 0, set()
    with progress("Verifying") as report:

        def count(decisions: int) -> None:
            nonlocal checked
            checked = decisions
            report(f"{checked:,} decisions")

        for difference in audit.verify(connect(database), count, patient):
            print(msgspec.json.encode(difference._asdict()).decode())
            differing.add((difference.patient_id, difference.visit_id))
    if patient and not checked and not differing:
        raise InputError("the audit has no such patient")
    stderr.print(f"Recomputed {checked:,} decisions; {len(differing):,} differ.")
    raise Exit(1 if differing else 0)
