"""The link between the scorer, which takes frames, and the alert rules, which take objects."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import count

import polars as pl

from clinicwatch.engine.scoring.assessment import Assessment, Assessments
from clinicwatch.engine.scoring.scorer import SCORED_COLUMNS, Scorer
from clinicwatch.engine.scoring.state import PatientStates
from clinicwatch.engine.versions.arrivals import Arrival
from clinicwatch.engine.versions.history import Version
from clinicwatch.model.features import read_values


class ScoredVisits:
    """The assessments of some visits, looked up by their versions."""

    def __init__(self, rows: Iterable[int], assessments: Assessments) -> None:
        self._index = dict(zip(rows, count()))
        self._assessments = assessments

    def __getitem__(self, visit: Version) -> Assessment:
        return self._assessments[self._index[visit.row]]

    def is_flagged(self, visit: Version) -> bool:
        return bool(self._assessments.flagged[self._index[visit.row]])


class VersionTable:
    """The versions of one step: its arrivals, and then any earlier versions that it needs."""

    def __init__(
        self, arrivals: pl.DataFrame, earlier: pl.DataFrame | None, scorer: Scorer
    ) -> None:
        self._arrivals, self._scorer = arrivals, scorer
        self._earlier = None if earlier is None else earlier.with_row_index("row", len(arrivals))

    def arrivals(self, rows: pl.DataFrame) -> dict[str, list[Arrival]]:
        """Return these rows of the arrivals as objects, by patient."""
        circumstances = rows.select(pl.col("decided_at").to_physical(), "live", "dismissed").rows()
        by_patient = defaultdict(list)
        for version, (now, live, alert_ids) in zip(self._read(rows), circumstances, strict=True):
            dismissed = alert_ids.split(",") if alert_ids else ()
            by_patient[version.patient_id].append(Arrival(version, now, live, dismissed))
        return by_patient

    def earlier_versions(self) -> dict[str, list[Version]]:
        """Return the versions that arrived before this step as objects, by patient."""
        by_patient = defaultdict(list)
        for version in () if self._earlier is None else self._read(self._earlier):
            by_patient[version.patient_id].append(version)
        return by_patient

    def score(self, states: PatientStates, visits: Sequence[Version]) -> ScoredVisits:
        """Add the visits to their patients' states, and return their assessments."""
        rows = [visit.row for visit in visits]
        return ScoredVisits(rows, self._scorer.score(states, self._frame[rows]))

    def assess_last(self, history: Sequence[Version]) -> Assessment:
        """Return the assessment of the last visit of a history, scored from its first."""
        return self.score(self._scorer.new_states(), history)[history[-1]]

    @cached_property
    def _frame(self) -> pl.DataFrame:
        parts = [self._arrivals] if self._earlier is None else [self._arrivals, self._earlier]
        return pl.concat((part.select(SCORED_COLUMNS) for part in parts), rechunk=True)

    def _read(self, rows: pl.DataFrame) -> list[Version]:
        values, _ = read_values(rows, self._scorer.model.profile)
        columns = (rows[name].to_physical().to_list() for name in Version._fields[:-1])
        return list(map(Version, *columns, values))
