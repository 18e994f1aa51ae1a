"""Tests and diagnoses, from a table, HL7 or FHIR."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import polars as pl

from clinicwatch.domain.diagnosis import Diagnosis
from clinicwatch.domain.visit import MAX_IDENTIFIER_LENGTH, with_defaults
from clinicwatch.errors import InputError
from clinicwatch.ingest.observations.code_mapping import CodeMapper
from clinicwatch.ingest.observations.grouping import VisitGrouper
from clinicwatch.ingest.observations.types import ParsedObservation, Part, Value
from clinicwatch.ingest.table_reader import Input
from clinicwatch.ingest.tables.columns import Form, Table
from clinicwatch.ingest.visits import as_truths, patient_and_time, timed
from clinicwatch.messages.codec import from_micros, time_column

_POSITIVE = ("positive", "pos", "detected", "1", "true", "yes", "+")
_NEGATIVE = ("negative", "neg", "not detected", "0", "false", "no", "-")
# In a message any result may be 1 or true, so only these count. The numbers are SNOMED CT's.
_FOUND = frozenset(("positive", "pos", "detected", "10828004", "260373001"))
_NOT_FOUND = frozenset(("negative", "neg", "not detected", "260385009", "260415000"))
_OTHER_KIND = "codes and types that the feed's [positives] does not name are left out"
_MOST_REVISIONS = 10**9


class LabTests(CodeMapper):
    """Takes each code for a measurement, which is 1 if it was found and 0 if it was not."""

    reads_diagnoses = True

    def code(self, codes: Sequence[str]) -> str | None:
        usable = (code for code in codes if code.isprintable() and code)
        return next(filter(self.feed.positives.has_code, usable), None)

    def measurement(self, code: str) -> None:
        return None

    def unknown(self, part: Part) -> None:
        self.report.leave_out(_OTHER_KIND)

    def values(self, source: str, line: int, code: str, part: Part) -> list[Value]:
        words = {word.strip() for word in str(part.value).lower().split("^")}
        if bool(words & _FOUND) != bool(words & _NOT_FOUND):
            return [Value(code, 0, float(bool(words & _FOUND)))]
        if self.feed.positives.codes:  # it must still replace a preliminary positive
            self.report.warn("results that are neither positive nor negative count as negative")
            return [Value(code, 0, 0.0)]
        self.report.leave_out("results that are neither positive nor negative are left out")
        return []

    def diagnoses(self, results: Iterable[ParsedObservation]) -> list[Diagnosis]:
        """The newest version of each result in one input."""
        joiner, found = VisitGrouper(self), []
        for result in joiner.standing(results):
            self.report.used += len(result.values)
            code, _, is_found = max(result.values, key=lambda it: it.number, default=("", 0, 0))
            if is_found and not self.feed.positives.codes:
                self.report.warn(_counts_for_want_of("code", code), noun="result")
            version = result.result_id, result.revision, result.corrects
            about = result.patient_id, from_micros(result.time), bool(is_found), _short(code)
            found.append(Diagnosis(*about, *version))
        joiner.finish()
        return found


def read_diagnoses(path: Path, interpreter: LabTests) -> list[Diagnosis]:
    """With the negatives and withdrawals that may replace what an earlier input gave."""
    if path.is_dir():  # its visits have a patient and a time too, and would pass for tests
        raise InputError(f"{path} is a folder; name the file of positive tests")
    vocabulary, report = interpreter.vocabulary, interpreter.report
    source = Input(path, _form(interpreter), vocabulary.zone, interpreter.hints, report)
    rows, results = list[Diagnosis](), []
    for part in source.parts(interpreter):
        if isinstance(part, Table):
            rows += _of_table(part, source, interpreter)
        else:
            results += part
    found = list(dict.fromkeys([*rows, *interpreter.diagnoses(results)]))
    report.conclude(len(found), f"{path} has no usable positive test")
    return found


def read_positives(path: Path, interpreter: LabTests) -> pl.DataFrame:
    """`patient_id` and `time` of each positive that stands, in time order."""
    versions = sorted(read_diagnoses(path, interpreter), key=lambda each: each.revision)
    standing = {(each.patient_id, each.result_id, each.time): each for each in versions}
    if (found := as_frame([each for each in standing.values() if each.positive])).is_empty():
        raise InputError(f"{path} has no usable positive test: all are negative or withdrawn")
    return found


def as_frame(found: Sequence[Diagnosis]) -> pl.DataFrame:
    patients = pl.Series("patient_id", [each.patient_id for each in found], pl.String)
    times = time_column("time", [each.time for each in found])
    return pl.DataFrame([patients, times]).unique().sort("time", "patient_id")


def withdrawal(of: Diagnosis) -> Diagnosis:
    """As a table would say it. One of its rows outranks that row, and no later revision."""
    return Diagnosis(
        of.patient_id, of.time, False, of.code, revision=1 if of.result_id else of.revision | 1
    )


def _form(interpreter: LabTests) -> Form:
    feed, names = interpreter.feed, patient_and_time(interpreter.vocabulary)
    # Among results of all kinds, a value means something only once the codes are named.
    values = (feed.columns.value or "value",) if feed.positives.codes else ()
    names |= {
        "time": (*names["time"], "test_time", "onset", "condition_start_datetime"),
        "date": (*names["date"], "test_date", "diagnosis_date", "condition_start_date", "start"),
        "result": ("result", "test_result", *values),
        "test": (feed.columns.code or "code", "code", "condition_source_value"),
        "type": ("type",),
        "revision": ("revision",),
        "withdrawn": ("withdrawn",),
    }
    needs = {"patient_id": ["patient_id"], "time": ["time", "date", "elapsed"]}
    return Form("positive tests", names, needs, ["elapsed", "revision", "withdrawn"])


def _of_table(table: Table, source: Input, interpreter: LabTests) -> Iterator[Diagnosis]:
    report, counts = interpreter.report, interpreter.feed.positives
    rows = as_truths(table.rows)
    tests = {"test": counts.has_code, "type": counts.has_type}
    kinds = [name for name in tests if name in rows]
    if len(kinds) == 1 and not (counts.codes and counts.types):  # an export calls it either
        tests = dict.fromkeys(kinds, counts.has_code if counts.codes else counts.has_type)
    rows = rows.with_columns(pl.col(kinds).cast(pl.String).fill_null("").str.strip_chars())
    for name in kinds:
        kept = rows.filter(pl.col(name).is_in([*filter(tests[name], rows[name].unique())]))
        report.leave_out(_OTHER_KIND, len(rows) - len(kept), "row")
        rows = kept
    rows = source.numbers(table._replace(rows=rows))
    rows = source.identifiers(rows, "patient_id", needed=True)
    rows = timed(_versions(rows, interpreter), source, interpreter.vocabulary, report)
    for row in rows.iter_rows(named=True):
        kind = next(filter(None, map(row.get, kinds)), "")
        if kind and row["positive"] and not (counts.codes or counts.types):
            report.warn(_counts_for_want_of("code" if row.get("test") else "type", kind))
        report.used += 1
        revision = 2 * int(row["revision"]) + (not row["positive"])
        about = row["patient_id"], row["time"], row["positive"], _short(kind)
        yield Diagnosis(*about, revision=revision)


def _versions(rows: pl.DataFrame, interpreter: LabTests) -> pl.DataFrame:
    """A laboratory's export lists every test. A negative withdraws only as a later revision."""
    report, revision, withdrawn = interpreter.report, pl.col("revision"), pl.col("withdrawn")
    rows = with_defaults(
        rows, {"revision": pl.lit(0), "withdrawn": pl.lit(0), "result": pl.lit("+")}
    )
    is_whole = revision.is_between(0, _MOST_REVISIONS) & (revision % 1 == 0)
    rows = report.reject(rows, ~is_whole, "revision", "is not a whole number from 0")
    rows = report.reject(
        rows, ~withdrawn.cast(int).is_in([0, 1]), "withdrawn", "is not true or false"
    )
    rows = rows.with_columns(revision.fill_null(0), withdrawn.fill_null(0) == 1)

    result = pl.col("result").cast(pl.String).fill_null("").str.to_lowercase()
    result = result.str.replace("(qualifier value)", "", literal=True).str.strip_chars()
    unclear = ~result.is_in(_POSITIVE + _NEGATIVE) & ~withdrawn
    rows = report.reject(rows, unclear, "result", "is neither positive nor negative")
    rows = rows.with_columns(positive=result.is_in(_POSITIVE) & ~withdrawn)
    kept = rows.filter(pl.col("positive") | withdrawn | (revision > 0))
    report.leave_out("negative tests are left out", len(rows) - len(kept), "row")
    return kept


def _counts_for_want_of(noun: str, kind: str) -> str:
    return f"every positive of {noun} {kind[:64]!r} counts; a feed's [positives] can narrow that"


def _short(code: str) -> str | None:
    return code[:MAX_IDENTIFIER_LENGTH].replace("\0", "") or None
