"""The figures for the clinical lead. They take a pass over the whole audit."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import lru_cache, partial
from typing import Any

import polars as pl
from sqlalchemy import Connection

from clinicwatch.audit.store import labels
from clinicwatch.console.forms import Slice
from clinicwatch.console.viewer import Clinics
from clinicwatch.domain.visit import EARLIEST
from clinicwatch.model.directory import TrainedModel
from clinicwatch.offline.cohort.labels import ALWAYS, Period
from clinicwatch.offline.evaluation.live_outcomes import (
    BANDS,
    GROUPS,
    LiveOutcomes,
    measure_live_outcomes,
)

PAGE = 50  # missed episodes
MOST_GROUPS = 60  # of one kind

Rows = list[dict[str, Any]]


@dataclass(frozen=True)
class Outcomes:
    computed_at: datetime
    until: datetime | None  # outcomes are known; None if the audit has heard of no test
    unmatched: int
    # Of some clinics. Screens ask for the same one again and again, so the latest are kept.
    sheet: Callable[[tuple[str, ...] | None, Slice], "Sheet"]


@dataclass(frozen=True)
class Sheet:
    total: dict[str, Any]
    groups: dict[str, tuple[Rows, int]]  # of each kind: some, and how many there are
    calibration: Rows
    missed: Rows
    page: int
    pages: int


def read_outcomes(connection: Connection, model: TrainedModel) -> Outcomes:
    now, clock = datetime.now(UTC), labels.known_until(connection)
    positives, alerts = labels.stored_positives(connection), labels.all_alerts(connection)
    period = ALWAYS.known_at(clock, model.profile) if clock else Period(None, EARLIEST)
    versions = labels.all_versions(connection, None) if clock else ()
    found = measure_live_outcomes(versions, alerts, positives, model.profile, period)
    unmatched = int((~positives["has_visits"]).sum())
    return Outcomes(now, clock and period.until, unmatched, lru_cache(partial(_sheet, found)))


def _sheet(whole: LiveOutcomes, clinics: Clinics, chosen: Slice) -> Sheet:
    tests = [
        pl.col(name) == value for name in GROUPS if (value := getattr(chosen, name)) is not None
    ]
    if clinics is not None:
        tests.append(pl.col("clinic").is_in(clinics))
    part = whole.where(pl.all_horizontal(tests)) if tests else whole
    missed, groups = part.missed(), {}
    for kind in GROUPS:
        rows = part.figures(kind)
        # The latest months, and the clinics and models with the most episodes.
        shown = rows.top_k(MOST_GROUPS, by=kind if kind == "month" else ["episodes", kind])
        groups[kind] = shown.sort(kind, descending=kind == "month").to_dicts(), len(rows)
    edges = 0, *BANDS, 1
    bands = [
        row | {"low": edges[row["band"]], "high": edges[row["band"] + 1]}
        for row in part.calibration().to_dicts()
    ]
    pages = max(-(-len(missed) // PAGE), 1)
    page = min(chosen.page, pages)
    listed = missed.slice((page - 1) * PAGE, PAGE).to_dicts()
    return Sheet(part.figures().to_dicts()[0], groups, bands, listed, page, pages)
