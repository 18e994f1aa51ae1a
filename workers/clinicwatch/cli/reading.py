"""The options that describe a source, and the reader that they configure."""

from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import Annotated, Literal
from zoneinfo import ZoneInfo

import polars as pl
from typer import Option

from clinicwatch.cli.terminal import stderr
from clinicwatch.domain.diagnosis import Diagnosis
from clinicwatch.domain.measurements import Vocabulary
from clinicwatch.domain.visit import visit_schema
from clinicwatch.ingest.common.diagnostics import Diagnostics
from clinicwatch.ingest.common.feed_config import load_feed
from clinicwatch.ingest.common.roster import Roster
from clinicwatch.ingest.incidence import read_incidence
from clinicwatch.ingest.observations.code_mapping import CodeMapper
from clinicwatch.ingest.observations.types import Hints
from clinicwatch.ingest.patients import PatientMapper, read_roster
from clinicwatch.ingest.positives import LabTestMapper, read_diagnoses, read_positives
from clinicwatch.ingest.visits import read_visits

Dates = Annotated[
    Literal["dmy", "mdy", "ymd"] | None,
    Option("--dates", help="The order of day, month and year, where a file leaves it open."),
]
Encoding = Annotated[
    str | None,
    Option("--encoding", help="The code page of files that are not Unicode, such as cp1252."),
]
Decimal = Annotated[
    Literal["point", "comma"] | None,
    Option("--decimal", help="The decimal mark, where a file leaves it open."),
]
FeedPath = Annotated[
    Path | None,
    Option(
        "--feed",
        envvar="CLINICWATCH_FEED",
        help="A TOML file of the source's own codes, units, columns, zone and identifiers.",
    ),
]


class FileReader:
    """Reads the user's files, and reports on standard error what it could not use."""

    def __init__(
        self,
        dates: Dates = None,
        encoding: Encoding = None,
        decimal: Decimal = None,
        feed: FeedPath = None,
    ) -> None:
        self._hints = Hints(dates, encoding, decimal)
        self._feed = load_feed(feed)

    def visits(
        self, path: Path, vocabulary: Vocabulary, *, as_written: bool = False
    ) -> Iterator[pl.DataFrame]:
        """Return the batches of visits that `read_visits` yields."""
        mapper = CodeMapper(vocabulary, self._feed, self._hints, Diagnostics(stderr.print))
        return read_visits(path, mapper, as_written=as_written)

    def all_visits(self, path: Path, vocabulary: Vocabulary) -> pl.DataFrame:
        """Return all of an input's visits in one frame, in time order."""
        batches = [visit_schema(vocabulary).to_frame(), *self.visits(path, vocabulary)]
        return pl.concat(batches, how="diagonal")

    def positives(self, path: Path, vocabulary: Vocabulary) -> pl.DataFrame:
        """Return `patient_id` and `time` of each positive lab test or diagnosis, in time order."""
        return read_positives(path, self._lab_test_mapper(vocabulary))

    def diagnoses(self, path: Path, vocabulary: Vocabulary) -> list[Diagnosis]:
        """Return the positives, and the negatives and withdrawals that may replace earlier ones."""
        return read_diagnoses(path, self._lab_test_mapper(vocabulary))

    def roster(self, path: Path, vocabulary: Vocabulary, as_of: datetime | None = None) -> Roster:
        """Return the roster updates and merges. `as_of` dates those that have no time."""
        mapper = PatientMapper(vocabulary, self._feed, self._hints, Diagnostics(stderr.print))
        return read_roster(path, mapper, as_of)

    def zone(self, vocabulary: Vocabulary) -> ZoneInfo:
        """Return the zone of the times that name none."""
        return ZoneInfo(self._feed.zone or vocabulary.zone)

    def incidence(self, path: Path, populations: Path | None = None) -> pl.DataFrame:
        """Return each region's daily cases and population, or probability."""
        return read_incidence(path, populations, self._hints, Diagnostics(stderr.print))

    def _lab_test_mapper(self, vocabulary: Vocabulary) -> LabTestMapper:
        return LabTestMapper(vocabulary, self._feed, self._hints, Diagnostics(stderr.print))
