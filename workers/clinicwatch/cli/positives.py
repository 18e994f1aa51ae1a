from pathlib import Path
from typing import Annotated

import polars as pl
from typer import Argument, Option

from clinicwatch.audit.db.connection import LONG_TIMEOUT
from clinicwatch.audit.db.migrations import connect
from clinicwatch.audit.store.labels import store_diagnoses, stored_positives
from clinicwatch.cli.cohort import name_unmatched, profile_in_use
from clinicwatch.cli.options import Database
from clinicwatch.cli.reading import Dates, Decimal, Encoding, FeedPath, FileReader
from clinicwatch.cli.terminal import stderr
from clinicwatch.ingest.positives import as_frame, withdrawal
from clinicwatch.model.directory import TrainedModel
from clinicwatch.model.profile import load_profile

_KEY = "patient_id", "time"


def positives(
    file: Annotated[Path, Argument(exists=True, help="Tests or diagnoses: a table, HL7 or FHIR.")],
    database: Database,
    withdraw: Annotated[
        bool, Option("--withdraw", help="Take the file's positives out of the audit instead.")
    ] = False,
    model: Annotated[
        Path | None,
        Option(show_default="the one in use", help="Whose zone and columns to read it by."),
    ] = None,
    profile: Annotated[str | None, Option(help="In place of --model.")] = None,
    feed: FeedPath = None,
    dates: Dates = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
) -> None:
    """Tell the audit who fell ill. Safe to repeat."""
    audit = connect(database)
    given = (
        load_profile(profile) if profile else TrainedModel.load(model).profile if model else None
    )
    found = FileReader(dates, encoding, decimal, feed).diagnoses(
        file, given or profile_in_use(audit)
    )
    if withdraw:
        found = [withdrawal(each) for each in found if each.positive]
    with audit.transaction(deadline=LONG_TIMEOUT) as connection:
        before = stored_positives(connection)
        store_diagnoses(connection, found)
        after = stored_positives(connection)

    claimed = as_frame([each for each in found if each.positive])
    name_unmatched(after.join(claimed, _KEY, "semi").filter(~pl.col("has_visits")))
    if overruled := len(claimed.join(after, _KEY, "anti")):
        stderr.print(f"warning: {overruled:,} of these do not count: a later version withdrew them")
    taken_back = as_frame([each for each in found if not (each.positive or each.result_id)])
    if idle := len(taken_back.join(before, _KEY, "anti")):
        stderr.print(f"warning: {idle:,} withdrawals match the patient and time of no positive")
    if kept := len(taken_back.join(after, _KEY, "semi")):
        stderr.print(f"warning: {kept:,} withdrawals change nothing: a higher `revision` stands")
    added, removed = len(after.join(before, _KEY, "anti")), len(before.join(after, _KEY, "anti"))
    stderr.print(
        f"Added {added:,} positives and withdrew {removed:,}; the audit has {len(after):,}."
    )
