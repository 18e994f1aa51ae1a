"""Finding which columns of a table of lab tests hold the test, its result and its status.

Laboratories share no headers, and to overlook the result would make every row a positive. So each
column that has no role yet is judged by its header and by what it holds.
"""

import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

from clinicwatch.domain.measurements import normalize_name
from clinicwatch.errors import InputError
from clinicwatch.ingest.common.diagnostics import Diagnostics
from clinicwatch.ingest.common.feed_config import Feed, Positives
from clinicwatch.ingest.lab_results import Outcome, outcome_of
from clinicwatch.ingest.tables.columns import OTHER_PREFIX, header_of
from clinicwatch.ingest.tables.statuses import fhir_status, is_status_header

# Some of the distinct texts of each column, by the column's name.
Samples = Mapping[str, Collection[str]]

# The patterns are for headers in lower case and without word breaks.
_BEFORE = "(?:lab|test|culture|final|ord|obs|observation|qual|qualitative|text|string|is)*"
_AFTER = "(?:s|value|val|text|txt|string|char|code|coded|desc|description|display|snomed)*"
_RESULT = (
    f"{_BEFORE}(?:result|rslt|interpretation|positive|detected){_AFTER}|"
    "value(?:asconceptid|asstring|sourcevalue)"
)
_RESULT_IF_IT_HOLDS_ONE = f"{_BEFORE}(?:value|outcome|finding|answer|(?:result)?status){_AFTER}"
_ORGANISM = "(?:org|organism|microorganism|pathogen|isolate)(?:name|identified|isolated)?"
_TEST_CODE = (
    "(?:lab|test|observation|component|diagnosis|dx|icd(?:9|10)?)+code|loinc(?:code|num)?|"
    "icd(?:9|10)?|itemid|measurement(?:sourcevalue|conceptid)|conditionconceptid"
)
_TEST_NAME = (
    "(?:lab|test|assay|analyte|component|observation|procedure|diagnosis)+(?:name|type|desc)?|"
    "resultname"
)
# These columns say "negative" of something other than the test.
_NOT_THIS_TEST = (
    ".*(?:previous|prior|expected|control|reference|normal|range|gram|rhesus|blood(?:group|type)).*|"
    "rh(?:d|factor|type)?"
)


class LabColumns(NamedTuple):
    """The names of the columns that hold each thing."""

    tests: list[str]  # A row is selected if any of these has one of the feed's codes.
    results: list[str]  # If there is none, every row is a positive.
    answers: list[str]  # Those of `results` in which "yes" and "1" mean positive.
    status: str | None
    status_has_letters: bool  # Whether "D" is HL7's "deleted", and not "discharged" or "dead".


def find_lab_columns(
    source: str, samples: Samples, feed: Feed, diagnostics: Diagnostics
) -> LabColumns:
    """Return what the columns hold. Raise `InputError` if that is in doubt.

    `samples` has the columns `test`, `type` and `result` if the table does, and every other column.
    """
    others = {
        name: cells
        for name, cells in samples.items()
        if name.startswith(OTHER_PREFIX) and not feed.columns.ignores(header_of(name))
    }
    tests = ["test"] if "test" in samples else []
    tests += _test_columns(source, others, feed.positives, diagnostics, is_needed=not tests)
    others = {name: cells for name, cells in others.items() if name not in tests}
    results = _result_columns(source, others, feed.positives, has_result="result" in samples)
    answers = [name for name in results if _holds_only_answers(name, others[name], feed.positives)]
    if "result" in samples:
        results.insert(0, "result")
        answers.insert(0, "result")

    candidates = [name for name in others if name not in results]
    statuses = [
        *_matching(candidates, re.escape(normalize_name(feed.columns.status or "\0"))),
        *(name for name in candidates if is_status_header(header_of(name))),
    ]
    if statuses:
        return LabColumns(tests, results, answers, statuses[0], status_has_letters=True)
    for name in [] if feed.columns.status else _matching(candidates, "status"):
        has_letters = "F" in others[name]
        if has_letters or any(len(cell) > 1 and fhir_status(cell) for cell in others[name]):
            return LabColumns(tests, results, answers, name, has_letters)
    return LabColumns(tests, results, answers, None, status_has_letters=False)


def _test_columns(
    source: str, samples: Samples, feed: Positives, diagnostics: Diagnostics, *, is_needed: bool
) -> list[str]:
    """Return the columns that say which test a row is. `is_needed` if no role says so already."""
    codes = _matching(samples, _TEST_CODE)
    names = _matching(samples, _TEST_NAME)
    if not feed.codes:
        return (codes + names)[:1] if is_needed else []
    likely = _matching(samples, ".*(?:code|test|loinc|name|type|diagnos|concept).*")
    with_feed_codes = [
        name
        for name in dict.fromkeys(codes + names + likely)
        if any(map(feed.matches_code, samples[name]))
    ]
    if codes or with_feed_codes or not is_needed:
        return list(dict.fromkeys(with_feed_codes + codes))
    for name in names:
        header = header_of(name)[:64]
        if len(samples[name]) > 1:
            raise InputError(
                f"{source}: column {header!r} names several tests, and the feed's [positives] "
                "none of them; add those that count to `codes`, or the column to [columns] `ignore`"
            )
        diagnostics.warn(
            f"column {header!r} has none of the feed's codes; its one test counts", 1, "test"
        )
    return []


def _result_columns(
    source: str, samples: Samples, feed: Positives, *, has_result: bool
) -> list[str]:
    """Return the columns that give the result, beside the column `result` if there is one."""
    outcomes = {name: [outcome_of(cell, feed) for cell in cells] for name, cells in samples.items()}
    says_outcome = [
        name for name in samples if {Outcome.POSITIVE, Outcome.NEGATIVE} & set(outcomes[name])
    ]
    results = _matching(samples, _RESULT) + _matching(says_outcome, _RESULT_IF_IT_HOLDS_ONE)
    results += [
        name
        for name in _matching(samples, f"{_BEFORE}value")
        if name not in results and _holds_only_answers(name, samples[name], feed)
    ]
    if has_result:
        return results
    # Beside a result, an organism may be only what was looked for. In a table of cultures, an
    # interpretation is that of an antibiotic.
    if results == _matching(results, "interpretation"):
        results += _matching(samples, _ORGANISM)
    if results:
        return results
    unrelated = _matching(samples, _NOT_THIS_TEST)
    related = [name for name in samples if name not in unrelated]
    if results := _matching(related, ".*results?"):
        return results
    for name in related:
        known = list(filter(None, outcomes[name]))
        if Outcome.NEGATIVE in known and 2 * len(known) >= len(outcomes[name]):
            raise InputError(
                f"{source}: column {header_of(name)[:64]!r} seems to hold results, and not all are "
                "positive; in a --feed file's [columns], give it as `value`, or list it in `ignore`"
            )
    return []


def _holds_only_answers(name: str, cells: Collection[str], feed: Positives) -> bool:
    """Return whether a column has no quantity or concept id, beside which 1 would be one too."""
    numbers = [cell for cell in cells if re.fullmatch(r"[<>=\d.,\s]+", cell)]
    return (
        not _matching([name], ".*conceptid")
        and any(outcome_of(cell, feed, allow_answers=True) for cell in cells)
        and all(outcome_of(cell, feed, allow_answers=True) for cell in numbers)
    )


def _matching(names: Collection[str], pattern: str) -> list[str]:
    return [name for name in names if re.fullmatch(pattern, normalize_name(header_of(name)))]
