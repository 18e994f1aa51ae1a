"""Reading a table of lab tests or diagnoses."""

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

import polars as pl

from clinicwatch.domain.diagnosis import Diagnosis
from clinicwatch.domain.measurements import normalize_name
from clinicwatch.domain.numbers import is_missing
from clinicwatch.domain.visit import MAX_IDENTIFIER_LENGTH, with_defaults
from clinicwatch.ingest.common.diagnostics import Diagnostics
from clinicwatch.ingest.lab_results import INCONCLUSIVE, NOT_UNDERSTOOD, Outcome, outcome_of
from clinicwatch.ingest.observations.code_mapping import CodeMapper
from clinicwatch.ingest.observations.types import NO_VALUE, WITHDRAWN
from clinicwatch.ingest.table_reader import (
    TableReader,
    booleans_to_digits,
    ignore_cells,
)
from clinicwatch.ingest.tables.columns import (
    OTHER_PREFIX,
    TIME_ROLES,
    Table,
    TableSpec,
    header_of,
    ignore_other_columns,
    patient_and_time_headers,
)
from clinicwatch.ingest.tables.lab_columns import LabColumns, Samples, find_lab_columns
from clinicwatch.ingest.tables.statuses import fhir_status, unknown_status_warning

NOT_SELECTED = "codes and types that the feed's [positives] does not name are left out"
_NEGATIVE = "negative tests are left out"
_MAX_REVISION = 10**9
_MAX_SAMPLES = 1000  # The number of a column's distinct texts by which it is judged.
# Of one test's rows, only those with the highest of these ranks count.
_STATUS_RANKS = {"preliminary": 0, "final": 1, "corrected": 2, "entered-in-error": 3}
# What OMOP's `value_as_concept_id` says.
_WORDING_BY_OMOP_CONCEPT = {
    **dict.fromkeys(("9191", "45884084", "4126681", "45877985", "45881802"), "positive"),
    **dict.fromkeys(("4181412", "45879438"), "positive"),  # These two are "present".
    **dict.fromkeys(("9189", "9190", "45878583", "45880296", "45884092", "45878003"), "negative"),
    **dict.fromkeys(("45884087", "45884091", "45877990"), "inconclusive"),
    "0": "",  # The source's value has no concept.
}
# A row's `outcome` is the name of an `Outcome`, or one of these.
_EMPTY, _UNKNOWN, _CONFLICT = "empty", "unknown", "conflict"
# `noun` is what messages call the row's code: "code" or "type".
_PARSED_COLUMNS = "patient_id", "time", "code", "noun", "revision", "withdrawn", "status", "outcome"


class LabTableReader:
    """Collects the rows of one file's tables, and then gives them as diagnoses."""

    def __init__(self, path: Path, mapper: CodeMapper) -> None:
        self._path = path
        self._vocabulary = mapper.vocabulary
        self._feed = mapper.feed
        self._diagnostics = mapper.diagnostics
        self._columns: dict[tuple[str, ...], LabColumns] = {}  # By the table's column names.
        self._rows: list[pl.DataFrame] = []
        self.reader = TableReader(
            path, _table_spec(mapper), mapper.vocabulary.zone, mapper.hints, mapper.diagnostics
        )

    def add(self, table: Table) -> None:
        """Parse a batch from `reader`, and report its bad rows."""
        diagnostics = self._diagnostics
        columns = self._columns_of(table.rows)
        used = [*columns.tests, *columns.results, columns.status]
        rows = ignore_other_columns(table.rows, diagnostics, keep=used)
        rows = self._select_tests(booleans_to_digits(rows), columns)
        rows = self.reader.parse_numbers(table._replace(rows=rows))
        rows = self.reader.parse_identifiers(rows, "patient_id", required=True)
        rows = self._parse_versions(rows)
        rows = self._parse_statuses(rows, columns)
        rows = self._parse_results(rows, columns)
        if not columns.status:  # Then most negatives replace nothing, and need no time.
            rows = self._drop_irrelevant(rows)
        if "elapsed" in rows and (warning := self._vocabulary.check_time_unit()):
            diagnostics.warn(warning, rows.height)
        rows = self.reader.parse_times(rows, self._vocabulary)
        self._rows.append(rows.select(_PARSED_COLUMNS))

    def diagnoses(self) -> Iterator[Diagnosis]:
        """Yield the positives, and the rows that may replace a positive that is stored."""
        if not self._rows:
            return
        selection = self._feed.positives
        rows = self._drop_irrelevant(self._apply_statuses(pl.concat(self._rows)))
        for row in rows.iter_rows(named=True):
            outcome = None if row["withdrawn"] else Outcome[row["outcome"]]
            positive = outcome is Outcome.POSITIVE
            if row["code"] and positive and not (selection.codes or selection.types):
                self._diagnostics.warn(unfiltered_warning(row["noun"], row["code"]))
            self._diagnostics.used += 1
            yield Diagnosis(
                patient_id=row["patient_id"],
                time=row["time"],
                positive=positive,
                code=storable_code(row["code"]),
                revision=stored_revision(row["revision"], positive),
                inconclusive=outcome is Outcome.INCONCLUSIVE,
            )

    def _columns_of(self, rows: pl.DataFrame) -> LabColumns:
        names = tuple(rows.columns)
        if names not in self._columns:
            has_others = any(name.startswith(OTHER_PREFIX) for name in names)
            samples = self._samples[names] if has_others else dict.fromkeys(names, ())
            self._columns[names] = find_lab_columns(
                str(self._path), samples, self._feed, self._diagnostics
            )
        return self._columns[names]

    @cached_property
    def _samples(self) -> dict[tuple[str, ...], Samples]:
        """The samples of each kind of table, from a pass over the whole input.

        One batch is not enough to judge by, since an export may be sorted by its result.
        """
        samples = defaultdict[tuple[str, ...], dict[str, set[str]]](dict)
        for table in self.reader.tables(Diagnostics.silent()):
            for column in table.rows:
                cells = samples[tuple(table.rows.columns)].setdefault(column.name, set())
                if column.name.startswith(OTHER_PREFIX) and len(cells) < _MAX_SAMPLES:
                    commonest = column.drop_nulls().value_counts(sort=True).head(_MAX_SAMPLES)
                    cells.update(
                        text.strip() for text in commonest[column.name] if not is_missing(text)
                    )
        return dict(samples)

    def _select_tests(self, rows: pl.DataFrame, columns: LabColumns) -> pl.DataFrame:
        """Return the rows that match the feed's `[positives]`, with the column `code`."""
        selection = self._feed.positives
        tests = columns.tests
        types = ["type"] if "type" in rows else []
        rows = rows.with_columns(_clean(name) for name in tests + types)
        code = pl.coalesce(*(pl.col(name).replace("", None) for name in tests + types), pl.lit(""))
        rows = rows.with_columns(code=code, noun=pl.lit("code" if tests else "type"))
        # Exports call the same column a code or a type, so the feed's one list applies to either.
        if not tests and not selection.types:
            tests, types = types, []
        elif not types and not selection.codes and tests == ["test"]:
            tests, types = [], tests
        for names, matches in ((tests, selection.matches_code), (types, selection.matches_type)):
            if names:
                selected = rows.filter(
                    pl.any_horizontal(
                        pl.col(name).is_in(list(filter(matches, rows[name].unique())))
                        for name in names
                    )
                )
                self._diagnostics.leave_out(NOT_SELECTED, len(rows) - len(selected), "row")
                rows = selected
        return rows

    def _parse_versions(self, rows: pl.DataFrame) -> pl.DataFrame:
        rows = with_defaults(rows, {"revision": pl.lit(0.0), "withdrawn": pl.lit(0.0)})
        revision = pl.col("revision")
        warning = f"revision is over {_MAX_REVISION:,}, and is ignored"
        rows = ignore_cells(rows, "revision", revision > _MAX_REVISION, warning, self._diagnostics)
        return rows.with_columns(
            revision.fill_null(0).cast(pl.Int64), pl.col("withdrawn").fill_null(0) == 1
        )

    def _parse_statuses(self, rows: pl.DataFrame, columns: LabColumns) -> pl.DataFrame:
        """Add the column `status` in FHIR's words, and drop the tests that have no result yet."""
        if not columns.status:
            return rows.with_columns(status=pl.lit("final"))
        texts = rows.select(_clean(columns.status)).to_series()
        statuses = {
            text: fhir_status(text) if len(text) != 1 or columns.status_has_letters else None
            for text in texts.unique()
        }
        status = texts.replace_strict(statuses, return_dtype=pl.String)
        if count := status.null_count():
            self._diagnostics.warn(unknown_status_warning(header_of(columns.status)), count)
        rows = rows.with_columns(status=status.cast(pl.String).fill_null("final"))
        # A cancelled order withdraws nothing, since it is often a duplicate of one that was done.
        has_result = pl.col("status").is_in(list(_STATUS_RANKS)) | pl.col("withdrawn")
        return self._keep(rows, has_result, INCONCLUSIVE)

    def _parse_results(self, rows: pl.DataFrame, columns: LabColumns) -> pl.DataFrame:
        """Add the column `outcome`, and reject the rows whose result is not understood."""
        if not columns.results:
            return rows.with_columns(outcome=pl.lit(Outcome.POSITIVE.name))
        rows = rows.with_columns(_clean(name) for name in columns.results)
        wordings = rows.select(columns.results).unique()
        outcomes = [self._outcome(cells, columns) for cells in wordings.iter_rows(named=True)]
        wordings = wordings.with_columns(outcome=pl.Series(outcomes, dtype=pl.String))
        rows = rows.join(wordings, columns.results, maintain_order="left")
        stands = ~pl.col("withdrawn") & (pl.col("status") != "entered-in-error")
        headers = ", ".join(header_of(name)[:64] for name in columns.results)
        causes = {
            _UNKNOWN: NOT_UNDERSTOOD,
            _CONFLICT: f"differs between {headers}; a feed's [columns] can `ignore` one",
        }
        for outcome, cause in causes.items():
            is_bad = stands & (pl.col("outcome") == outcome)
            rows = self._diagnostics.reject(rows, is_bad, "result", cause)
        return self._keep(rows, ~stands | (pl.col("outcome") != _EMPTY), NO_VALUE)

    def _outcome(self, cells: dict[str, str], columns: LabColumns) -> str:
        """Return the `outcome` of a row, given its cells in the columns of results."""
        outcomes: set[str] = set()
        is_empty = True
        for name, cell in cells.items():
            text = cell
            if normalize_name(header_of(name)) == "valueasconceptid":
                text = _WORDING_BY_OMOP_CONCEPT.get(cell.removesuffix(".0"), cell)
            is_empty = is_empty and is_missing(text)
            allow_answers = name in columns.answers and not outcomes
            if outcome := outcome_of(text, self._feed.positives, allow_answers=allow_answers):
                outcomes.add(outcome.name)
        if not outcomes:
            return _EMPTY if is_empty else _UNKNOWN
        return outcomes.pop() if len(outcomes) == 1 else _CONFLICT

    def _apply_statuses(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Drop the rows that a later status of their test replaces, and mark the withdrawals.

        A withdrawal applies to every positive at its patient and time. A status therefore makes
        none where another test is positive.
        """
        rank = pl.col("status").replace_strict(_STATUS_RANKS, default=1, return_dtype=pl.Int8)
        is_latest = rank == rank.max().over("patient_id", "time", "code", "revision")
        cause = "results that a later status replaces are left out"
        rows = self._keep(rows, is_latest | pl.col("withdrawn"), cause)
        is_error = pl.col("status") == "entered-in-error"
        is_positive = (pl.col("outcome") == Outcome.POSITIVE.name) & ~is_error
        withdraws = (is_error | (pl.col("status") == "corrected")) & ~is_positive.any().over(
            "patient_id", "time"
        )
        rows = rows.with_columns(pl.col("withdrawn") | withdraws)
        return self._keep(rows, ~is_error | pl.col("withdrawn"), WITHDRAWN)

    def _drop_irrelevant(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Drop the rows that are not positive and cannot replace a positive.

        A laboratory's export lists every test, so a negative withdraws a positive only as a later
        revision of it.
        """
        replaces = pl.col("withdrawn") | (pl.col("revision") > 0)
        for outcome, cause in ((Outcome.NEGATIVE, _NEGATIVE), (Outcome.INCONCLUSIVE, INCONCLUSIVE)):
            rows = self._keep(rows, replaces | (pl.col("outcome") != outcome.name), cause)
        return rows

    def _keep(self, rows: pl.DataFrame, condition: pl.Expr, cause: str) -> pl.DataFrame:
        """Return the rows that meet a condition, and count the others as left out."""
        kept = rows.filter(condition)
        self._diagnostics.leave_out(cause, len(rows) - len(kept), "row")
        return kept


def stored_revision(table_revision: int, is_positive: bool) -> int:
    """Return a row's revision as stored, where a negative outranks a positive of equal revision."""
    return 2 * table_revision + (0 if is_positive else 1)


def unfiltered_warning(noun: str, code: str) -> str:
    return f"every positive of {noun} {code[:64]!r} counts; a feed's [positives] can narrow that"


def storable_code(code: str) -> str | None:
    return code[:MAX_IDENTIFIER_LENGTH].replace("\0", "") or None


def _clean(name: str) -> pl.Expr:
    """Return a column as trimmed text. Data frames write a numeric code 7 as 7.0."""
    text = pl.col(name).cast(pl.String).fill_null("").str.strip_chars()
    return text if name in ("test", "type") else text.str.replace(r"^(\d+)\.0$", "${1}")


def _table_spec(mapper: CodeMapper) -> TableSpec:
    feed = mapper.feed
    # An export of all kinds of observation has a column of values. It surely holds the tests'
    # results only if the feed names the column, or says which codes are tests.
    value_header = feed.columns.value or ("value" if feed.positives.codes else "result")
    headers = patient_and_time_headers(mapper.vocabulary)
    omop_times = "condition_start_datetime", "measurement_datetime"
    omop_dates = "condition_start_date", "measurement_date"
    headers |= {
        "time": (*headers["time"], "test_time", "onset", *omop_times),
        "date": (*headers["date"], "test_date", "diagnosis_date", *omop_dates, "start"),
        "result": ("result", "test_result", value_header),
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
        keeps_other_columns=True,
    )
