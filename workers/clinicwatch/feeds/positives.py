"""A table of positive tests."""

from pathlib import Path

import polars as pl

from clinicwatch.errors import InputError
from clinicwatch.events.vocabulary import Vocabulary
from clinicwatch.feeds.cells import Hints, Input
from clinicwatch.feeds.layout import Form
from clinicwatch.feeds.report import Report
from clinicwatch.feeds.visits import patient_and_time, timed

_POSITIVE = ("positive", "pos", "detected", "1", "true", "yes", "+")
_NEGATIVE = ("negative", "neg", "not detected", "0", "false", "no", "-")


def read_positives(
    path: Path, vocabulary: Vocabulary, hints: Hints, report: Report
) -> pl.DataFrame:
    """`patient_id` and `time` of each positive test, in time order."""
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
    source, parts = Input(path, form, vocabulary.zone, hints, report), []
    for table in source.tables():
        rows = source.identifiers(source.numbers(table), "patient_id", needed=True)
        if "result" in rows:
            rows = _only_positive(rows, report)
        parts.append(timed(rows, source, vocabulary, report).select("patient_id", "time"))
    report.conclude(sum(map(len, parts)), f"{path} has no usable positive test")
    return pl.concat(parts).unique().sort("time", "patient_id")


def _only_positive(rows: pl.DataFrame, report: Report) -> pl.DataFrame:
    """A laboratory's export lists every test."""
    result = pl.col("result").fill_null("").str.strip_chars().str.to_lowercase()
    unclear = ~result.is_in(_POSITIVE + _NEGATIVE)
    rows = report.reject(rows, unclear, "result", "is neither positive nor negative")
    positive = rows.filter(result.is_in(_POSITIVE))
    if negatives := rows.height - positive.height:
        report.warn("negative tests are left out", negatives)
    return positive
