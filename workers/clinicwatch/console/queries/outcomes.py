"""The outcomes page's figures, which take a full scan of the audit."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import lru_cache, partial
from math import ceil
from typing import Any

import polars as pl
from sqlalchemy import Connection, text

from clinicwatch.audit.store import labels
from clinicwatch.console.forms import OutcomesQuery
from clinicwatch.console.viewer import ClinicFilter
from clinicwatch.domain.visit import EARLIEST
from clinicwatch.model.directory import TrainedModel
from clinicwatch.offline.cohort.labels import ALWAYS, Period
from clinicwatch.offline.evaluation.live_outcomes import (
    BANDS,
    GROUPS,
    LiveOutcomes,
    measure_live_outcomes,
)

PAGE_SIZE = 50  # missed episodes
MAX_GROUPS = 60  # rows in each of the tables by month, clinic and model

Rows = list[dict[str, Any]]


@dataclass(frozen=True)
class Outcomes:
    """The result of one scan of the audit."""

    computed_at: datetime
    until: datetime | None  # Labels are known up to here. None if the audit holds no lab test.
    unmatched: int  # positives of patients who have no visits
    implausible: list[str]  # the patients with a positive from long before their first visit
    # Returns the tables for some clinics and filters. It is memoised, because open pages poll.
    tables: Callable[[tuple[str, ...] | None, OutcomesQuery], "OutcomeTables"]


@dataclass(frozen=True)
class OutcomeTables:
    """The page's figures, for one choice of filters."""

    total: dict[str, Any]
    groups: dict[str, tuple[Rows, int]]  # by month, clinic, model: the rows shown, and the total
    calibration: Rows
    missed: Rows  # one page of the missed episodes
    page: int
    pages: int


def read_outcomes(connection: Connection, model: TrainedModel) -> Outcomes:
    """Measure every alert in the audit, and its watch list, against the positives that it holds."""
    now = datetime.now(UTC)
    clock = labels.known_until(connection)
    positives = labels.stored_positives(connection)
    alerts = labels.all_alerts(connection)
    listings = labels.watch_listings(connection)
    period = ALWAYS.with_known_outcomes(clock, model.profile) if clock else Period(None, EARLIEST)
    versions = labels.all_versions(connection, None) if clock else ()
    outcomes = measure_live_outcomes(versions, alerts, listings, positives, model.profile, period)
    unmatched = int((~positives["has_visits"]).sum())
    until = period.until if clock else None
    return Outcomes(
        now, until, unmatched, _implausible(connection), lru_cache(partial(_tables, outcomes))
    )


def _implausible(connection: Connection) -> list[str]:
    # Only a patient with a positive from before the first audited visit needs a closer look.
    suspects = connection.scalars(
        text("""
            SELECT patient_id FROM audit.positives AS positive WHERE time < (
                SELECT time FROM audit.decisions WHERE (patient_id, seq) = (positive.patient_id, 1)
            )
        """)
    ).all()
    return [positive.patient_id for positive in labels.implausible_positives(connection, suspects)]


def _tables(
    outcomes: LiveOutcomes, clinics: ClinicFilter, selection: OutcomesQuery
) -> OutcomeTables:
    filters = [
        pl.col(name) == value for name in GROUPS if (value := getattr(selection, name)) is not None
    ]
    if clinics is not None:
        filters.append(pl.col("clinic").is_in(clinics))
    selected = outcomes.where(pl.all_horizontal(filters)) if filters else outcomes

    groups = {}
    for kind in GROUPS:
        rows = selected.figures(kind)
        # Keep the latest months, and the clinics and models with the most episodes.
        shown = rows.top_k(MAX_GROUPS, by=kind if kind == "month" else ["episodes", kind])
        groups[kind] = shown.sort(kind, descending=kind == "month").to_dicts(), len(rows)

    edges = 0, *BANDS, 1
    bands = [
        row | {"low": edges[row["band"]], "high": edges[row["band"] + 1]}
        for row in selected.calibration().to_dicts()
    ]

    missed = selected.missed()
    pages = max(ceil(len(missed) / PAGE_SIZE), 1)
    page = min(selection.page, pages)
    missed_page = missed.slice((page - 1) * PAGE_SIZE, PAGE_SIZE).to_dicts()
    return OutcomeTables(selected.figures().to_dicts()[0], groups, bands, missed_page, page, pages)
