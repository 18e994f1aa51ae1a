"""The link between the scorer, which takes frames, and the alert rules, which take objects."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import count

import msgspec
import polars as pl

from clinicwatch.engine.scoring.assessment import Assessment, Assessments
from clinicwatch.engine.scoring.scorer import SCORED_COLUMNS, Scorer
from clinicwatch.engine.scoring.state import PatientStates
from clinicwatch.engine.versions.arrivals import Arrival
from clinicwatch.engine.versions.history import Version
from clinicwatch.messages.codec import measurements_json
from clinicwatch.model.features import read_values

_decode_numbers = msgspec.json.Decoder(dict[str, float]).decode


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
        self, arrivals: pl.DataFrame | None, earlier: pl.DataFrame | None, scorer: Scorer
    ) -> None:
        """`arrivals` has the column `row`. `earlier` has `sent`: the audited JSON of its values."""
        self._scorer = scorer
        self._arrivals = arrivals
        first_row = 0 if arrivals is None else len(arrivals)
        self._earlier = None if earlier is None else earlier.with_row_index("row", first_row)

    def arrivals(self, rows: pl.DataFrame) -> dict[str, list[Arrival]]:
        """Return these rows of the arrivals as objects, by patient."""
        circumstances = rows.select(
            "seq", pl.col("decided_at").to_physical(), pl.col("erasures").fill_null(0)
        )
        by_patient = defaultdict(list)
        for version, others in zip(self._read(rows), circumstances.iter_rows(), strict=True):
            by_patient[version.patient_id].append(Arrival(version, *others))
        return by_patient

    def earlier_versions(self) -> dict[str, list[Version]]:
        """Return the versions that arrived before this step as objects, by patient."""
        by_patient = defaultdict(list)
        for version in () if self._earlier is None else self._read(self._earlier):
            by_patient[version.patient_id].append(version)
        return by_patient

    def rows(self, visits: Sequence[Version]) -> pl.DataFrame:
        """Return the visits as the scorer takes them."""
        return self._frame[[visit.row for visit in visits]]

    def score(self, states: PatientStates, visits: Sequence[Version]) -> ScoredVisits:
        """Add the visits to their patients' states, and return their assessments."""
        assessments = self._scorer.score(states, self.rows(visits))
        return ScoredVisits((visit.row for visit in visits), assessments)

    def sent_values(self, version: Version) -> dict[str, float]:
        """Return a version's audited numbers, including any that the model in use does not know."""
        return _decode_numbers(self._sent[version.row])

    @cached_property
    def _frame(self) -> pl.DataFrame:
        parts = (part for part in (self._arrivals, self._earlier) if part is not None)
        return pl.concat((part.select(SCORED_COLUMNS) for part in parts), rechunk=True)

    @cached_property
    def _sent(self) -> list[str]:
        parts = [] if self._arrivals is None else [self._arrivals.select(sent=measurements_json())]
        parts += [] if self._earlier is None else [self._earlier.select("sent")]
        return pl.concat(parts)["sent"].to_list()

    def _read(self, rows: pl.DataFrame) -> list[Version]:
        values, _ = read_values(rows, self._scorer.model.profile)
        columns = (rows[name].to_physical().to_list() for name in Version._fields[:-1])
        return list(map(Version, *columns, values))
