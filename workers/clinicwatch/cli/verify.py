from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

import msgspec
from typer import Exit, Option

from clinicwatch.audit.db.connection import Database as Audit
from clinicwatch.audit.db.migrations import connect
from clinicwatch.audit.integrity import seal
from clinicwatch.audit.integrity import verify as recomputing
from clinicwatch.audit.integrity.verify import Difference
from clinicwatch.cli.options import Database
from clinicwatch.cli.terminal import progress, stderr
from clinicwatch.errors import InputError


def verify(
    database: Database,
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
    audit, kept = connect(database), check_seal and seal.Seal.load(check_seal)
    # The new seal comes first, so that nothing can change unseen between the two.
    if write_seal:
        _write(audit, write_seal)
    broken = _check(audit, kept) if kept else 0
    raise Exit(1 if _recompute(audit, patient) + broken else 0)


def _write(audit: Audit, path: Path) -> None:
    with progress("Sealing") as report:
        made = seal.make(audit, lambda done: report(f"{done:,} patients"))
    try:
        path.write_bytes(msgspec.json.encode(made) + b"\n")
    except OSError as error:
        raise InputError(f"cannot write the seal to {path}: {error.strerror}") from None
    stderr.print(f"The seal is in {path}. Keep it where the audit's owner cannot change it.")


def _check(audit: Audit, kept: seal.Seal) -> int:
    with progress("Checking the seal") as report:
        found = seal.check(audit, kept, lambda done: report(f"{done:,} patients"))
    _print(found.differences)
    for each in found.erasures:
        stderr.print(
            f"Erasure {each.id}, by {each.erased_by!r} on {each.erased_at:%Y-%m-%d}, removed "
            f"{each.decisions:,} decisions and {each.looks:,} looks: {each.reason!r}"
        )
    state = f"is broken in {len(found.differences):,} places" if found.differences else "holds"
    stderr.print(f"The seal of {kept.sealed_at:%Y-%m-%d %H:%M %Z} {state}.")
    return len(found.differences)


def _recompute(audit: Audit, patient: str | None) -> int:
    checked = 0
    with progress("Verifying") as report:

        def count(decisions: int) -> None:
            nonlocal checked
            checked = decisions
            report(f"{checked:,} decisions")

        differing = _print(recomputing.verify(audit, count, patient))
    if patient and not checked and not differing:
        raise InputError("the audit has no such patient")
    stderr.print(f"Recomputed {checked:,} decisions; {differing:,} differ.")
    return differing


def _print(differences: Iterable[Difference]) -> int:
    """Returns the number of visits that they are about."""
    visits = set()
    for difference in differences:
        print(msgspec.json.encode(difference._asdict()).decode())
        visits.add((difference.patient_id, difference.visit_id))
    return len(visits)
