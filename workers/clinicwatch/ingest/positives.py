"""Reading lab tests and diagnoses, which say who really fell ill, from a table, HL7 or FHIR."""

from collections.abc import Iterable, Iterator, Sequence
from operator import attrgetter
from pathlib import Path

import polars as pl

from clinicwatch.domain.diagnosis import Diagnosis
from clinicwatch.domain.visit import MAX_IDENTIFIER_LENGTH, with_defaults
from clinicwatch.errors import InputError
from clinicwatch.ingest.common.diagnostics import Diagnostics
from clinicwatch.ingest.common.feed_config import Positives
from clinicwatch.ingest.observations.code_mapping import CodeMapper
from clinicwatch.ingest.observations.grouping import VisitGrouper
from clinicwatch.ingest.observations.types import ParsedObservation, RawValue, Value
from clinicwatch.ingest.table_reader import (
    TableReader,
    booleans_to_digits,
    reject_invalid_revisions,
)
from clinicwatch.ingest.tables.columns import (
    TIME_ROLES,
    Table,
    TableSpec,
    patient_and_time_headers,
)
from clinicwatch.messages.codec import from_micros, time_column

_POSITIVE_IN_TABLE = ("positive", "pos", "detected", "1", "true", "yes", "+")
_NEGATIVE_IN_TABLE = ("negative", "neg", "not detected", "0", "false", "no", "-")
# In HL7 and FHIR, any observation may be 1 or true, so fewer words count. The codes are SNOMED CT.
_POSITIVE_IN_MESSAGE = frozenset(("positive", "pos", "detected", "10828004", "260373001"))
_NEGATIVE_IN_MESSAGE = frozenset(("negative", "neg", "not detected", "260385009", "260415000"))
_NOT_SELECTED = "codes and types that the feed's [positives] does not name are left out"
_MAX_TABLE_REVISION = 10**9


class LabTestMapper(CodeMapper):
    """A mapper for lab tests and diagnoses in place of the profile's measurements.

    It treats each code that the feed's `[positives]` selects as a measurement, whose value is 1
    for a positive and 0 for a negative. Versions and withdrawals then work as they do for visits.
    """

    reads_diagnoses = True

    def choose_code(self, codes: Sequence[str]) -> str | None:
        usable = (code for code in codes if code and code.isprintable())
        return next(filter(self.feed.positives.matches_code, usable), None)

    def measurement_for(self, code: str) -> None:
        return None

    def report_unmapped(self, raw: RawValue) -> None:
        self.diagnostics.leave_out(_NOT_SELECTED)

    def convert(self, source: str, line: int, code: str, raw: RawValue) -> list[Value]:
        words = {word.strip() for word in str(raw.value).lower().split("^")}
        is_positive = bool(words & _POSITIVE_IN_MESSAGE)
        is_negative = bool(words & _NEGATIVE_IN_MESSAGE)
        if is_positive != is_negative:
            return [Value(code, 0, float(is_positive))]
        if self.feed.positives.codes:  # An inconclusive test must replace a preliminary positive.
            self.diagnostics.warn(
                "results that are neither positive nor negative count as negative"
            )
            return [Value(code, 0, 0.0)]
        self.diagnostics.leave_out("results that are neither positive nor negative are left out")
        return []

    def diagnoses(self, observations: Iterable[ParsedObservation]) -> list[Diagnosis]:
        """Return the current version of each of one input's observations, as a `Diagnosis`.

        An observation with several values is positive if any of them is.
        """
        grouper = VisitGrouper(self)
        diagnoses = []
        for observation in grouper.current_versions(observations):
            self.diagnostics.used += len(observation.values)
            highest = max(observation.values, key=attrgetter("number"), default=Value("", 0, 0))
            code = highest.measurement
            if highest.number and not self.feed.positives.codes:
                self.diagnostics.warn(_unfiltered_warning("code", code), noun="result")
            diagnoses.append(
                Diagnosis(
                    patient_id=observation.patient_id,
                    time=from_micros(observation.time),
                    positive=bool(highest.number),
                    code=_storable_code(code),
                    result_id=observation.result_id,
                    revision=observation.revision,
                    corrects=observation.corrects,
                )
            )
        grouper.finish()
        return diagnoses


def read_diagnoses(path: Path, mapper: LabTestMapper) -> list[Diagnosis]:
    """Return a file's positives, and the negatives and withdrawals that may replace earlier ones.

    Raise `InputError` if the file has none of those, or if the path is a folder.
    """
    # A folder may also hold visits, which have a patient and a time and would pass for tests.
    if path.is_dir():
        raise InputError(f"{path} is a folder; name the file of positive tests")
    spec = _table_spec(mapper)
    reader = TableReader(path, spec, mapper.vocabulary.zone, mapper.hints, mapper.diagnostics)
    diagnoses: list[Diagnosis] = []
    observations: list[ParsedObservation] = []
    for batch in reader.batches(mapper):
        if isinstance(batch, Table):
            diagnoses += _read_table(batch, reader, mapper)
        else:
            observations += batch
    diagnoses += mapper.diagnoses(observations)
    distinct = list(dict.fromkeys(diagnoses))
    mapper.diagnostics.finish(len(distinct), f"{path} has no usable positive test")
    return distinct


def read_positives(path: Path, mapper: LabTestMapper) -> pl.DataFrame:
    """Return `patient_id` and `time` of each positive that no later revision replaces, by time."""
    versions = sorted(read_diagnoses(path, mapper), key=attrgetter("revision"))
    highest = {
        (version.patient_id, version.result_id, version.time): version for version in versions
    }
    positives = patients_and_times(
        [diagnosis for diagnosis in highest.values() if diagnosis.positive]
    )
    if positives.is_empty():
        raise InputError(f"{path} has no usable positive test: all are negative or withdrawn")
    return positives


def patients_and_times(diagnoses: Sequence[Diagnosis]) -> pl.DataFrame:
    """Return the distinct pairs of `patient_id` and `time`, in time order."""
    patients = pl.Series("patient_id", [diagnosis.patient_id for diagnosis in diagnoses], pl.String)
    times = time_column("time", [diagnosis.time for diagnosis in diagnoses])
    return pl.DataFrame([patients, times]).unique().sort("time", "patient_id")


def withdrawal_of(positive: Diagnosis) -> Diagnosis:
    """Return the negative with which a table would withdraw a positive.

    For a positive from a table, it outranks that row but no later revision of it: see
    `_stored_revision`. For one from HL7 or FHIR, it is a table's negative with revision 0.
    """
    revision = _stored_revision(0 if positive.result_id else positive.revision // 2, False)
    return Diagnosis(positive.patient_id, positive.time, False, positive.code, revision=revision)


def _stored_revision(table_revision: int, is_positive: bool) -> int:
    """Return a row's revision as stored, where a negative outranks a positive of equal revision."""
    return 2 * table_revision + (0 if is_positive else 1)


def _table_spec(mapper: LabTestMapper) -> TableSpec:
    feed = mapper.feed
    # An export of all kinds of observation has a column of values. It holds the tests' results only
    # if the feed says which codes are tests.
    value_headers = (feed.columns.value or "value",) if feed.positives.codes else ()
    headers = patient_and_time_headers(mapper.vocabulary)
    headers |= {
        "time": (*headers["time"], "test_time", "onset", "condition_start_datetime"),
        "date": (*headers["date"], "test_date", "diagnosis_date", "condition_start_date", "start"),
        "result": ("result", "test_result", *value_headers),
        "test": (feed.columns.code or "code", "code", "condition_source_value"),
        "type": ("type",),
        "revision": ("revision",),
        "withdrawn": ("withdrawn",),
    }
    return TableSpec(
        kind="positive tests",
        headers=headers,
        required={"patient_id": ["patient_id"], "time": TIME_ROLES},
        numeric_roles=["elapsed", "revision", "withdrawn"],
    )


def _read_table(table: Table, reader: TableReader, mapper: LabTestMapper) -> Iterator[Diagnosis]:
    diagnostics = mapper.diagnostics
    selection = mapper.feed.positives
    rows = _select_tests(booleans_to_digits(table.rows), selection, diagnostics)
    rows = reader.parse_numbers(table._replace(rows=rows))
    rows = reader.parse_identifiers(rows, "patient_id", required=True)
    rows = _parse_results(rows, diagnostics)
    rows = reader.parse_times(rows, mapper.vocabulary)
    for row in rows.iter_rows(named=True):
        code = row.get("test") or row.get("type") or ""
        if code and row["positive"] and not (selection.codes or selection.types):
            diagnostics.warn(_unfiltered_warning("code" if row.get("test") else "type", code))
        diagnostics.used += 1
        yield Diagnosis(
            patient_id=row["patient_id"],
            time=row["time"],
            positive=row["positive"],
            code=_storable_code(code),
            revision=_stored_revision(int(row["revision"]), row["positive"]),
        )


def _select_tests(
    rows: pl.DataFrame, selection: Positives, diagnostics: Diagnostics
) -> pl.DataFrame:
    """Return the rows whose code (the column `test`) and type match the feed's `[positives]`."""
    matchers = {"test": selection.matches_code, "type": selection.matches_type}
    columns = [name for name in matchers if name in rows]
    if len(columns) == 1 and not (selection.codes and selection.types):
        # Exports call the same column a code or a type, so the feed's one list applies to either.
        matchers[columns[0]] = selection.matches_code if selection.codes else selection.matches_type
    rows = rows.with_columns(pl.col(columns).cast(pl.String).fill_null("").str.strip_chars())
    for name in columns:
        matching = list(filter(matchers[name], rows[name].unique()))
        selected = rows.filter(pl.col(name).is_in(matching))
        diagnostics.leave_out(_NOT_SELECTED, len(rows) - len(selected), "row")
        rows = selected
    return rows


def _parse_results(rows: pl.DataFrame, diagnostics: Diagnostics) -> pl.DataFrame:
    """Add the column `positive`, and drop the negatives that cannot replace a positive.

    A laboratory's export lists every test, so a negative withdraws a positive only as a later
    revision of it. In a table without the column `result`, every row is a positive.
    """
    reject = diagnostics.reject
    revision = pl.col("revision")
    withdrawn = pl.col("withdrawn")
    defaults = {"revision": pl.lit(0), "withdrawn": pl.lit(0), "result": pl.lit("+")}
    rows = with_defaults(rows, defaults)
    rows = reject_invalid_revisions(rows, _MAX_TABLE_REVISION, diagnostics)
    rows = reject(rows, ~withdrawn.cast(int).is_in([0, 1]), "withdrawn", "is not true or false")
    rows = rows.with_columns(revision.fill_null(0), withdrawn.fill_null(0) == 1)

    result = pl.col("result").cast(pl.String).fill_null("").str.to_lowercase()
    # SNOMED CT's full names end in this tag, as in "Detected (qualifier value)".
    result = result.str.replace("(qualifier value)", "", literal=True).str.strip_chars()
    is_unclear = ~result.is_in(_POSITIVE_IN_TABLE + _NEGATIVE_IN_TABLE) & ~withdrawn
    rows = reject(rows, is_unclear, "result", "is neither positive nor negative")
    rows = rows.with_columns(positive=result.is_in(_POSITIVE_IN_TABLE) & ~withdrawn)
    relevant = rows.filter(pl.col("positive") | withdrawn | (revision > 0))
    diagnostics.leave_out("negative tests are left out", len(rows) - len(relevant), "row")
    return relevant


def _unfiltered_warning(noun: str, code: str) -> str:
    return f"every positive of {noun} {code[:64]!r} counts; a feed's [positives] can narrow that"


def _storable_code(code: str) -> str | None:
    return code[:MAX_IDENTIFIER_LENGTH].replace("\0", "") or None
