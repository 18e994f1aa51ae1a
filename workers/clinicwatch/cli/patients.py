"""The `patients` command, which loads the roster into the audit."""

from collections.abc import Sequence
from datetime import UTC, datetime
from operator import attrgetter
from pathlib import Path
from typing import Annotated
from zoneinfo import ZoneInfo

from sqlalchemy import Connection, text
from typer import Argument, Option

from clinicwatch.audit.db.connection import LONG_TIMEOUT
from clinicwatch.audit.db.connection import Database as Audit
from clinicwatch.audit.db.migrations import connect
from clinicwatch.audit.health.partitions import model_in_use
from clinicwatch.audit.store.models import stored_model
from clinicwatch.audit.store.roster import (
    count_without_visits,
    current_statuses,
    store_roster_updates,
    without_known_merges,
)
from clinicwatch.cli.merge import apply_merges
from clinicwatch.cli.options import Database
from clinicwatch.cli.reading import Dates, Encoding, FeedPath, FileReader
from clinicwatch.cli.terminal import stderr
from clinicwatch.domain.roster import RosterUpdate
from clinicwatch.domain.visit import CLOCK_SKEW, EARLIEST
from clinicwatch.errors import InputError
from clinicwatch.model.directory import TrainedModel
from clinicwatch.model.profile import Profile, load_profile


def patients(
    file: Annotated[Path, Argument(exists=True, help="A table, HL7 ADT or FHIR Patients.")],
    database: Database,
    as_of: Annotated[
        str | None,
        Option(metavar="T", help="The date or time of whatever has none in the file."),
    ] = None,
    model: Annotated[
        Path | None,
        Option(show_default="the one in use", help="Whose zone and columns to read it by."),
    ] = None,
    profile: Annotated[str | None, Option(help="In place of --model.")] = None,
    feed: FeedPath = None,
    dates: Dates = None,
    encoding: Encoding = None,
) -> None:
    """Tell the audit who the patients are, and who is away or has left. Safe to repeat."""
    audit = connect(database)
    file_profile = _profile(audit, model, profile)
    reader = FileReader(dates, encoding, feed=feed)
    time = _parse_as_of(as_of, reader.zone(file_profile)) if as_of else None
    roster = reader.roster(file, file_profile, time)
    patient_ids = {update.patient_id for update in roster.updates}
    patient_ids |= {merge.merged_into for merge in roster.merges if merge.merged_into}
    with audit.transaction(deadline=LONG_TIMEOUT) as connection:
        stored = store_roster_updates(connection, roster.updates)
        overruled = _count_overruled(connection, roster.updates)
        # Without a time, a merge that is loaded again would outrank its own undoing.
        merges = [*roster.dated_merges, *without_known_merges(connection, roster.undated_merges)]
        actor = connection.execute(text("SELECT session_user")).scalar_one()
    merged = apply_merges(audit, merges, actor)
    with audit.transaction(deadline=LONG_TIMEOUT) as connection:
        unmatched = count_without_visits(connection, patient_ids)

    if overruled:
        stderr.print(
            f"warning: {overruled:,} of these patients keep another status, from a newer visit or "
            "update, or a death; if the file is right, give --as-of with the time of its export"
        )
    if unmatched:
        stderr.print(
            f"warning: {unmatched:,} of these patients have no visit yet; if they should, "
            "compare the ids with those of the visits, such as their leading zeros"
        )
    stderr.print(
        f"Read {len(patient_ids):,} patients, stored {stored:,} updates and merged {merged:,} ids."
    )


def _count_overruled(connection: Connection, updates: Sequence[RosterUpdate]) -> int:
    """Return for how many patients the roster differs from the last status in the updates."""
    in_order = sorted(updates, key=attrgetter("time"))
    stated = {update.patient_id: update.status for update in in_order if update.status}
    current = current_statuses(connection, stated)
    return sum(status != stated[patient_id] for patient_id, status in current.items())


def _profile(audit: Audit, model: Path | None, name: str | None) -> Profile:
    """Return the profile by which to read the file. A roster may come before any model has run."""
    if name:
        return load_profile(name)
    if model:
        return TrainedModel.load(model).profile
    with audit.transaction() as connection:
        if version := model_in_use(connection):
            return stored_model(connection, version).profile
    stderr.print("warning: the audit has no model yet, so this is read as with --profile dialysis")
    return load_profile("dialysis")


def _parse_as_of(option: str, zone: ZoneInfo) -> datetime:
    try:
        time = datetime.fromisoformat(option)
    except ValueError:
        example = "such as 2026-03-01 or 2026-03-01T12:00Z"
        raise InputError(f"--as-of takes a date or a time {example}, not {option!r}") from None
    time = time.replace(tzinfo=time.tzinfo or zone)
    if not EARLIEST <= time <= datetime.now(UTC) + CLOCK_SKEW:
        raise InputError(f"--as-of is before {EARLIEST.year}, or more than a day ahead")
    return time
