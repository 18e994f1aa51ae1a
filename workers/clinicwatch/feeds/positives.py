"""Positive tests, from a table, HL7 or FHIR."""

from collections.abc import Sequence
from pathlib import Path

import polars as pl

from clinicwatch.errors import InputError
from clinicwatch.events.message import time_column
from clinicwatch.events.visit import Visit
from clinicwatch.feeds.cells import Input
from clinicwatch.feeds.interpreter import Interpreter
from clinicwatch.feeds.joining import Joiner
from clinicwatch.feeds.layout import Form, Table
from clinicwatch.feeds.report import Report
from clinicwatch.feeds.results import Part, Value
from clinicwatch.feeds.visits import patient_and_time, timed

_POSITIVE = ("positive", "pos", "detected", "1", "true", "yes", "+")
_NEGATIVE = ("negative", "neg", "not detected", "0", "false", "no", "-")
# In a message any result may be 1 or true, so only these count. The numbers are SNOMED CT's.
_FOUND = frozenset(("positive", "pos", "detected", "10828004", "260373001"))
_NOT_FOUND = frozenset(("negative", "neg", "not detected", "260385009", "260415000"))


class Tests(Interpreter):
    """Takes each code for a measurement, which is 1 if it was found and 0 if it was not."""

    def code(self, codes: Sequence[str]) -> str | None:
        return next((code for code in codes if code.isprintable() and code), None)

    def measurement(self, code: str) -> None:
        return None

    def values(self, source: str, line: int, code: str, part: Part) -> list[Value]:
        words = {word.strip() for word in str(part.value).lower().split("^")}
        if bool(words & _FOUND) != bool(words & _NOT_FOUND):
            return [Value(code, 0, float(bool(words & _FOUND)))]
        self.report.leave_out("results that are neither positive nor negative are left out")
        return []


def read_positives(path: Path, interpreter: Tests) -> pl.DataFrame:
    """`patient_id` and `time` of each positive test, in time order."""
    vocabulary, report = interpreter.vocabulary, interpreter.report
    names = patient_and_time(vocabulary)
    names |= {
        "time": (*names["time"], "test_time"),
        "date": (*names["date"], "test_date"),
        "result": ("result", "test_result"),
    }
    needs = {"patient_id": ["patient_id"], "time": ["time", "date", "elapsed"]}
    if path.is_dir():  # its visits have a patient and a time too, and would pass for tests
        raise InputError(f"{path} is a folder; name the file of positive tests")
    form = Form("positive tests", names, needs, ["elapsed"])
    source, parts, results = Input(path, form, vocabulary.zone, interpreter.hints, report), [], []
    for part in source.parts(interpreter):
        if not isinstance(part, Table):
            results += part
            continue
        rows = source.identifiers(source.numbers(part), "patient_id", needed=True)
        if "result" in rows:
            rows = _only_positive(rows, report)
        parts.append(timed(rows, source, vocabulary, report).select("patient_id", "time"))
    parts.append(_found(Joiner(interpreter).join(results), report))
    report.conclude(sum(map(len, parts)), f"{path} has no usable positive test")
    return pl.concat(parts).unique().sort("time", "patient_id")


def _found(visits: Sequence[Visit], report: Report) -> pl.DataFrame:
    patients, times = [], []
    for visit in visits:
        for code, is_found in (visit.measurements or {}).items():
            if is_found:
                report.warn(f"every positive result of code {code[:64]!r} counts", noun="result")
                patients.append(visit.patient_id)
                times.append(visit.time or None)
            else:
                report.warn("negative tests are left out", noun="result")
    return pl.DataFrame([pl.Series("patient_id", patients, pl.String), time_column("time", times)])


def _only_positive(rows: pl.DataFrame, report: Report) -> pl.DataFrame:
    """A laboratory's export lists every test."""
    result = pl.col("result").fill_null("").str.strip_chars().str.to_lowercase()
    unclear = ~result.is_in(_POSITIVE + _NEGATIVE)
    rows = report.reject(rows, unclear, "result", "is neither positive nor negative")
    positive = rows.filter(result.is_in(_POSITIVE))
    if negatives := rows.height - positive.height:
        report.warn("negative tests are left out", negatives)
    return positive
