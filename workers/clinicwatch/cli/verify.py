"""The `verify` command, which recomputes the audit, and writes and checks its seals."""

from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

import msgspec
from typer import Exit, Option

from clinicwatch.audit import integrity
from clinicwatch.audit.db.connection import Database
from clinicwatch.audit.db.migrations import connect
from clinicwatch.audit.integrity.seal import Seal, check_against_seal, create_seal
from clinicwatch.audit.integrity.verify import Difference
from clinicwatch.cli import options
from clinicwatch.cli.terminal import progress, stderr
from clinicwatch.errors import InputError


def verify(
    database: options.Database,
    patient: Annotated[str | None, Option(help="Check this patient alone.")] = None,
    write_seal: Annotated[
        Path | None, Option(metavar="FILE", help="Seal the audit as it is, in a new file to keep.")
    ] = None,
    check_seal: Annotated[
        Path | None, Option(metavar="FILE", help="Show any change to what that seal covers.")
    ] = None,
) -> None:
    """Recompute the audit. Prints each difference as a JSON line, and exits 1 if there is any."""
    if patient and (write_seal or check_seal):
        raise InputError("a seal is of the whole audit; leave out --patient")
    if write_seal and (write_seal.exists() or not write_seal.parent.is_dir()):
        raise InputError(f"{write_seal} must be a new file, in a folder that exists")
    audit = connect(database)
    old_seal = Seal.load(check_seal) if check_seal else None
    # The new seal is written before the old one is checked, so that no change between the two
    # steps can escape both.
    if write_seal:
        _write_seal(audit, write_seal)
    broken = _check_seal(audit, old_seal) if old_seal else 0
    differing = _recompute(audit, patient)
    raise Exit(1 if broken or differing else 0)


def _write_seal(audit: Database, path: Path) -> None:
    with progress("Sealing") as report:
        seal = create_seal(audit, lambda patients: report(f"{patients:,} patients"))
    try:
        path.write_bytes(msgspec.json.encode(seal) + b"\n")
    except OSError as error:
        raise InputError(f"cannot write the seal to {path}: {error.strerror}") from None
    stderr.print(f"The seal is in {path}. Keep it where the audit's owner cannot change it.")


def _check_seal(audit: Database, seal: Seal) -> int:
    """Print the changes and erasures since the seal, and return the number of changes."""
    with progress("Checking the seal") as report:
        check = check_against_seal(audit, seal, lambda patients: report(f"{patients:,} patients"))
    _print_differences(check.differences)
    for erasure in check.erasures:
        stderr.print(
            f"Erasure {erasure.id}, by {erasure.erased_by!r} on {erasure.erased_at:%Y-%m-%d}, "
            f"removed {erasure.decisions:,} decisions and {erasure.looks:,} looks: "
            f"{erasure.reason!r}"
        )
    state = f"is broken in {len(check.differences):,} places" if check.differences else "holds"
    stderr.print(f"The seal of {seal.sealed_at:%Y-%m-%d %H:%M %Z} {state}.")
    return len(check.differences)


def _recompute(audit: Database, patient: str | None) -> int:
    """Print where the audit differs from its recomputation, and return the number of visits."""
    checked = 0
    with progress("Verifying") as report:

        def on_progress(decisions: int) -> None:
            nonlocal checked
            checked = decisions
            report(f"{checked:,} decisions")

        differing = _print_differences(integrity.verify.verify(audit, on_progress, patient))
    if patient and not checked and not differing:
        raise InputError("the audit has no such patient")
    stderr.print(f"Recomputed {checked:,} decisions; {differing:,} differ.")
    return differing


def _print_differences(differences: Iterable[Difference]) -> int:
    """Print each difference as a JSON line, and return the number of visits that they concern."""
    visits = set()
    for difference in differences:
        print(msgspec.json.encode(difference._asdict()).decode())
        visits.add((difference.patient_id, difference.visit_id))
    return len(visits)
