"""Where `train` and `evaluate` get their patients: from files, or from the audit."""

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

NAMED = 50  # positives that match no patient

VisitsOrAudit = Annotated[
    Path | None,
    Argument(metavar="[VISITS]", exists=True, help="A file of visits, or a folder of them."),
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
    Option(metavar="N", help="Tune for at most N alerts per 100 patient-days, not for F1."),
]
Features = Annotated[
    FeatureSet | None,
    Option(show_default="all", help="`latest` hides each patient's baseline from the classifier."),
]


@dataclass(frozen=True)
class Sources:
    visits: Iterator[pl.DataFrame]  # read as they are asked for
    positives: pl.DataFrame | None
    incidence: pl.DataFrame | None
    period: Period
    alerts: pl.DataFrame | None = None  # those that were really raised, and by these models
    models: dict[str, TrainedModel] = field(default_factory=dict)


def choose(visits: Path | None, from_audit: bool, url: str | None) -> Path | Database:
    if bool(visits) == from_audit:
        raise InputError("give either a file of visits or --from-audit")
    if not (visits or url):
        raise InputError("--from-audit needs --database or CLINICWATCH_DATABASE")
    return visits or connect(str(url))


def profile_in_use(source: Path | Database) -> Profile:
    if isinstance(source, Database):
        with source.transaction() as connection:
            if version := model_in_use(connection):
                return stored_model(connection, version).profile
        raise InputError("the audit has no model yet, whose profile to take; give --profile")
    raise InputError("give --profile: dialysis, sepsis, or a TOML file")


def read_period(since: str | None, until: str | None, profile: Profile) -> Period:
    def moment(option: str, text: str | None) -> datetime | None:
        try:
            time = None if text is None else datetime.fromisoformat(text)
        except ValueError:
            example = "such as 2026-03-01 or 2026-03-01T12:00Z"
            raise InputError(f"{option} takes a date or a time {example}, not {text!r}") from None
        return time and time.replace(tzinfo=time.tzinfo or ZoneInfo(profile.zone))

    period = Period(moment("--since", since), moment("--until", until))
    if period.since and period.until and period.since >= period.until:
        raise InputError("--since must be earlier than --until")
    return period


def read_cohort(
    source: Path | Database,
    profile: Profile,
    period: Period,
    reader: FileReader,
    positives: Path | None,
    incidence_file: Path | None,
) -> Sources:
    incidence = reader.incidence(incidence_file) if incidence_file else None
    if isinstance(source, Path):
        tests = reader.positives(positives, profile) if positives else None
        return Sources(reader.visits(source, profile), tests, incidence, period)
    if positives:
        raise InputError("--from-audit takes the audit's positives; load a file with `positives`")

    def versions() -> Iterator[pl.DataFrame]:
        with source.transaction(deadline=LONG_TIMEOUT) as connection:
            yield from labels.all_versions(connection, profile)

    with source.transaction(deadline=LONG_TIMEOUT) as connection:
        stored, clock = labels.stored_positives(connection), labels.known_until(connection)
        if stored.is_empty() or not clock:
            lack = "visits" if len(stored) else "positives; load some with `clinicwatch positives`"
            raise InputError(f"the audit has no {lack}")
        if incidence is None and applies_to_any_visit(connection):
            incidence = stored_incidence(connection)
        alerts, models = labels.all_alerts(connection), stored_models(connection)
    return Sources(versions(), stored, incidence, period.known_at(clock, profile), alerts, models)


def name_unmatched(positives: pl.DataFrame) -> None:
    """Often an id is written another way, as with its leading zeros lost."""
    for patient, time in positives.select("patient_id", "time").head(NAMED).iter_rows():
        stderr.print(f"unmatched: no visit names patient {patient!r}, positive on {time:%Y-%m-%d}")
    if count := len(positives):
        more = f"; the first {NAMED} are named" if count > NAMED else ""
        stderr.print(f"warning: {count:,} of the positives match no patient{more}")
