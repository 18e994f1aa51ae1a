"""The `positives` command, which loads lab tests and diagnoses into the audit as labels."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import polars as pl
from typer import Argument, Option

from clinicwatch.audit.db.connection import LONG_TIMEOUT
from clinicwatch.audit.db.migrations import connect
from clinicwatch.audit.store.labels import (
    ImplausiblePositive,
    implausible_positives,
    store_diagnoses,
    stored_positives,
)
from clinicwatch.cli.cohort import MAX_NAMED, profile_in_use, warn_of_unmatched_positives
from clinicwatch.cli.options import Database
from clinicwatch.cli.reading import Dates, Decimal, Encoding, FeedPath, FileReader
from clinicwatch.cli.terminal import stderr
from clinicwatch.domain.diagnosis import Diagnosis
from clinicwatch.ingest.positives import patients_and_times, withdrawal_of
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
    if profile:
        file_profile = load_profile(profile)
    elif model:
        file_profile = TrainedModel.load(model).profile
    else:
        file_profile = profile_in_use(audit)
    diagnoses = FileReader(dates, encoding, decimal, feed).diagnoses(file, file_profile)
    if withdraw:
        diagnoses = [withdrawal_of(diagnosis) for diagnosis in diagnoses if diagnosis.positive]
    with audit.transaction(deadline=LONG_TIMEOUT) as connection:
        before = stored_positives(connection)
        store_diagnoses(connection, diagnoses)
        after = stored_positives(connection)
        patient_ids = (diagnosis.patient_id for diagnosis in diagnoses if diagnosis.positive)
        implausible = implausible_positives(connection, patient_ids)

    _warn_of_ineffective_rows(diagnoses, before, after)
    _warn_of_implausible_dates(implausible)
    added = len(after.join(before, _KEY, "anti"))
    removed = len(before.join(after, _KEY, "anti"))
    stderr.print(
        f"Added {added:,} positives and withdrew {removed:,}; the audit has {len(after):,}."
    )


def _warn_of_implausible_dates(positives: Sequence[ImplausiblePositive]) -> None:
    for patient, time, first_visit in positives[:MAX_NAMED]:
        stderr.print(
            f"implausible: patient {patient!r} is positive on {time:%Y-%m-%d}, "
            f"and first came on {first_visit:%Y-%m-%d}"
        )
    if positives:
        stderr.print(
            f"warning: {len(positives):,} positives are dated over a year before the patient's "
            "first visit, and label no visit; if a date is wrong, take it out with --withdraw"
        )


def _warn_of_ineffective_rows(
    diagnoses: list[Diagnosis], before: pl.DataFrame, after: pl.DataFrame
) -> None:
    """Warn of the rows that label no visit, given the audit's positives before and after."""
    positive_rows = patients_and_times([row for row in diagnoses if row.positive])
    warn_of_unmatched_positives(
        after.join(positive_rows, _KEY, "semi").filter(~pl.col("has_visits"))
    )
    if count := len(positive_rows.join(after, _KEY, "anti")):
        stderr.print(f"warning: {count:,} of these do not count: a later version withdrew them")

    # A row that is not positive and has no result id withdraws all at its patient and time.
    withdrawals = patients_and_times(
        [row for row in diagnoses if not row.positive and not row.result_id]
    )
    if count := len(withdrawals.join(before, _KEY, "anti")):
        stderr.print(f"warning: {count:,} withdrawals match the patient and time of no positive")
    if count := len(withdrawals.join(after, _KEY, "semi")):
        stderr.print(f"warning: {count:,} withdrawals change nothing: a higher `revision` stands")
