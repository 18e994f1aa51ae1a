"""The options that `train` and `evaluate` share, and reading their cohort from files or audit."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Annotated
from zoneinfo import ZoneInfo

import polars as pl
from typer import Argument, Option

from clinicwatch.audit.db.connection import LONG_TIMEOUT, Database
from clinicwatch.audit.db.migrations import connect
from clinicwatch.audit.health.partitions import model_in_use
from clinicwatch.audit.store import labels
from clinicwatch.audit.store.incidence import applies_to_any_visit, stored_incidence
from clinicwatch.audit.store.models import stored_model, stored_models
from clinicwatch.cli.reading import FileReader
from clinicwatch.cli.terminal import stderr
from clinicwatch.errors import InputError
from clinicwatch.model.directory import TrainedModel
from clinicwatch.model.profile import Profile
from clinicwatch.model.settings import FeatureSet
from clinicwatch.offline.cohort.labels import Period

MAX_NAMED = 50  # the most unmatched positives that a warning lists

VisitsOrAudit = Annotated[
    Path | None,
    Argument(metavar="VISITS", exists=True, help="A file of visits, or a folder of them."),
]
FromAudit = Annotated[
    bool, Option("--from-audit", help="Take the visits and the positives from the audit.")
]
AuditUrl = Annotated[
    str | None, Option("--database", envvar="CLINICWATCH_DATABASE", help="For --from-audit.")
]
Since = Annotated[
    str | None, Option(metavar="T", help="From this date or time on, such as 2026-03-01.")
]
Until = Annotated[str | None, Option(metavar="T", help="Before this date or time.")]
ProfileName = Annotated[
    str | None,
    Option("--profile", help="dialysis, sepsis, or a TOML file. The audit's own by default."),
]
AlertBudget = Annotated[
    float | None,
    Option(
        metavar="N",
        help="Tune for at most N alerts in 100 patient-days, not for F1. "
        "That is 7 × N a week for 100 patients.",
    ),
]
Features = Annotated[
    FeatureSet | None,
    Option(show_default="all", help="`latest` hides each patient's baseline from the classifier."),
]


@dataclass(frozen=True)
class CohortInputs:
    """Everything that was read for training or evaluation."""

    visits: Iterator[pl.DataFrame]  # batches of versions, which are read lazily
    positives: pl.DataFrame | None
    incidence: pl.DataFrame | None
    period: Period
    # Only the audit has these: the alerts that were raised, what the watch list showed, and its
    # models by version.
    alerts: pl.DataFrame | None = None
    listings: pl.DataFrame | None = None
    models: dict[str, TrainedModel] = field(default_factory=dict)


def open_source(visits: Path | None, from_audit: bool, url: str | None) -> Path | Database:
    """Return the path of the visits, or a connection to the audit, as the options ask."""
    if bool(visits) == from_audit:
        raise InputError("give either a file of visits or --from-audit")
    if not (visits or url):
        raise InputError("--from-audit needs --database or CLINICWATCH_DATABASE")
    return visits or connect(str(url))


def profile_in_use(source: Path | Database) -> Profile:
    """Return the profile of the audit's current model. Raise `InputError` if there is none."""
    if not isinstance(source, Database):
        raise InputError("give --profile: dialysis, sepsis, or a TOML file")
    with source.transaction() as connection:
        if version := model_in_use(connection):
            return stored_model(connection, version).profile
    raise InputError("the audit has no model yet, whose profile to take; give --profile")


def parse_period(since: str | None, until: str | None, profile: Profile) -> Period:
    """Parse --since and --until. A time without an offset is in the profile's time zone."""

    def parse_time(option: str, text: str | None) -> datetime | None:
        if text is None:
            return None
        try:
            time = datetime.fromisoformat(text)
        except ValueError:
            example = "such as 2026-03-01 or 2026-03-01T12:00Z"
            raise InputError(f"{option} takes a date or a time {example}, not {text!r}") from None
        return time.replace(tzinfo=time.tzinfo or ZoneInfo(profile.zone))

    period = Period(parse_time("--since", since), parse_time("--until", until))
    if period.since and period.until and period.since >= period.until:
        raise InputError("--since must be earlier than --until")
    return period


def read_cohort(
    source: Path | Database,
    profile: Profile,
    period: Period,
    reader: FileReader,
    positives_file: Path | None,
    incidence_file: Path | None,
) -> CohortInputs:
    """Read the positives and the incidence, and open the visits, from files or from the audit."""
    incidence = reader.incidence(incidence_file) if incidence_file else None
    if isinstance(source, Path):
        positives = reader.positives(positives_file, profile) if positives_file else None
        return CohortInputs(reader.visits(source, profile), positives, incidence, period)
    if positives_file:
        raise InputError("--from-audit takes the audit's positives; load a file with `positives`")
    return _read_audit(source, profile, period, incidence)


def _read_audit(
    database: Database, profile: Profile, period: Period, incidence: pl.DataFrame | None
) -> CohortInputs:
    """Read a cohort from the audit, ending the period where outcomes are not yet known."""

    def versions() -> Iterator[pl.DataFrame]:
        with database.transaction(deadline=LONG_TIMEOUT) as connection:
            yield from labels.all_versions(connection, profile)

    with database.transaction(deadline=LONG_TIMEOUT) as connection:
        positives = labels.stored_positives(connection)
        clock = labels.known_until(connection)
        if positives.is_empty():
            raise InputError("the audit has no positives; load some with `clinicwatch positives`")
        if not clock:
            raise InputError("the audit has no visits")
        if incidence is None and applies_to_any_visit(connection):
            incidence = stored_incidence(connection)
        alerts = labels.all_alerts(connection)
        listings = labels.watch_listings(connection)
        models = stored_models(connection)
    period = period.with_known_outcomes(clock, profile)
    return CohortInputs(versions(), positives, incidence, period, alerts, listings, models)


def warn_of_unmatched_positives(positives: pl.DataFrame) -> None:
    """Warn of positive tests that match no patient, and name the first of them.

    Seeing the ids often shows the cause, such as leading zeros that were lost.
    """
    for patient, time in positives.select("patient_id", "time").head(MAX_NAMED).iter_rows():
        stderr.print(f"unmatched: no visit names patient {patient!r}, positive on {time:%Y-%m-%d}")
    if count := len(positives):
        more = f"; the first {MAX_NAMED} are named" if count > MAX_NAMED else ""
        stderr.print(f"warning: {count:,} of the positives match no patient{more}")
