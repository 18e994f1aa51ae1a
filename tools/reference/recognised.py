"""The headers, words, codes and units that the readers know, from the readers' own tables."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from clinicwatch.domain import numbers, units
from clinicwatch.domain.measurements import Measurement, Vocabulary
from clinicwatch.ingest import incidence, lab_results
from clinicwatch.ingest.common.diagnostics import Diagnostics
from clinicwatch.ingest.common.feed_config import Feed, Positives
from clinicwatch.ingest.fhir import reader as fhir_reader
from clinicwatch.ingest.hl7 import patients as hl7_patients
from clinicwatch.ingest.hl7 import reader as hl7_reader
from clinicwatch.ingest.observations import code_mapping, patient_ids
from clinicwatch.ingest.observations.types import Hints
from clinicwatch.ingest.tables import lab_tests, patients, statuses
from clinicwatch.ingest.visits import visits_table_spec
from clinicwatch.messages.rows import _LONG_COLUMNS
from tools.reference import markdown

# In a pattern: an innermost group, a class or an optional character.
_CHOICE = re.compile(r"(?:\(\?:(?P<group>[^()]*)\)|\[(?P<letters>\w+)\])\??|(?P<letter>[\w ])\?")


def page() -> str:
    """Return docs/reference/recognised.md."""
    blocks = [
        "[Input formats](formats.md) says how these are used. Headers, missing values, units and "
        "words match in any letter case.",
        "## Headers",
        "If a table has several of the headers for one column, the first listed is used.",
        *_headers(),
        "## Missing values",
        markdown.code_list(sorted(text.upper() for text in numbers.MISSING if text)),
        "## Units",
        "A unit converts to any other of its row. Six-digit spellings are MDC codes.",
        _units(),
        "## Results of tests",
        _results(),
        "## Statuses of results",
        _table("status", "words", _by_meaning(statuses._WORDINGS.values(), statuses.fhir_status)),
        "## Statuses of patients",
        _table("status", "words", patients._WORDS_BY_STATUS),
        "## HL7 and FHIR codes",
        _standard_codes(),
    ]
    return markdown.page("Recognised headers, words and units", "the readers' tables", blocks)


def _table(subject: str, title: str, words: Mapping[Any, Iterable[str]]) -> str:
    rows = ([str(key), markdown.code_list(dict.fromkeys(each))] for key, each in words.items())
    return markdown.table([subject, title], (row for row in rows if row[1]))


def _headers() -> list[str]:
    """Return each kind of table's headers, where neither a profile nor a feed names any."""
    vocabulary = Vocabulary(measurements={"pulse": Measurement()})
    mapper = code_mapping.CodeMapper(vocabulary, Feed(), Hints(), Diagnostics.silent())
    visits = visits_table_spec(mapper)
    tables = {
        "Visits": visits.headers,
        "Long tables": visits.long_headers,
        "Long rows from Kafka Connect": _LONG_COLUMNS,
        "Positive tests": lab_tests._table_spec(mapper).headers,
        "The roster": patients._table_spec(mapper).headers,
        "Incidence": incidence._HEADERS,
    }
    return [
        f"### {title}\n\n{_table('column', 'headers', roles)}" for title, roles in tables.items()
    ]


def _units() -> str:
    by_base = defaultdict(list)
    for spellings, unit in units._SPELLINGS.items():
        first, *others = spellings.split()
        by_base[unit.base].append(f"`{first}`" + f" ({markdown.code_list(others)})" * bool(others))
    rows = ([", ".join(each)] for each in by_base.values())
    return markdown.table(["units, with their other spellings"], rows)


def _results() -> str:
    def outcome(text: str, *, allow_answers: bool = False) -> str | None:
        found = lab_results.outcome_of(text, Positives(), allow_answers=allow_answers)
        return found.name.lower() if found else None

    words = _by_meaning((lab_results._PHRASES[letter] for letter in "PNI"), outcome)

    def cell(texts: Iterable[str], name: str) -> str:
        return markdown.code_list(
            text.upper() if text.startswith("la") else text
            for text in texts
            if outcome(text, allow_answers=True) == name
        )

    rows = (
        [
            name,
            markdown.code_list(words[name]),
            cell(lab_results._NAME_BY_CODE, name),
            cell(lab_results._ANSWERS, name),
        ]
        for name in words
    )
    return markdown.table(["outcome", "words", "SNOMED CT and LOINC codes", "short answers"], rows)


def _standard_codes() -> str:
    events = hl7_reader._OBSERVATION_EVENTS
    codes = {
        "HL7 messages with observations": [
            *(f"{kind}^{event}" for kind in events for event in events[kind] if event),
            "ADT",
        ],
        "ADT events that merge patients": hl7_patients.MERGE_EVENTS,
        "ADT events that cancel another": sorted(hl7_patients._CANCELLATIONS),
        "OBX-11 that withdraws": hl7_reader.WITHDRAWN_STATUSES,
        "OBX-11 that has no value": hl7_reader._NO_VALUE_STATUSES,
        "OBX-8 flags of values that are left out": sorted(hl7_reader._INVALID_FLAGS),
        "FHIR statuses that withdraw": fhir_reader.WITHDRAWN_STATUSES,
        "FHIR flags of values that are left out": sorted(fhir_reader._INVALID_FLAGS),
        "types of identifier that do not name a person": sorted(patient_ids._NON_PERSON_TYPES),
        "panels whose value may be `120/80`": sorted(code_mapping._BLOOD_PRESSURE_PANELS),
    }
    return _table("kind", "codes", codes)


def _by_meaning(
    patterns: Iterable[str], meaning_of: Callable[[str], str | None]
) -> dict[str, list[str]]:
    """Return the texts that the patterns match, under the meaning that the reader gives to each.

    A text is left out if it only adds words to another of the same meaning, or drops its spaces.
    """
    texts = defaultdict(list)
    for pattern in patterns:
        for text in sorted(_expand(f"(?:{pattern})".replace(r".*\b", "").replace(r"\b.*", ""))):
            if text and (meaning := meaning_of(text)):
                texts[meaning].append(text)
    return {
        meaning: [text for text in each if not any(_is_variant(text, other) for other in each)]
        for meaning, each in texts.items()
    }


def _is_variant(text: str, other: str) -> bool:
    return text != other and (f" {other} " in f" {text} " or text == other.replace(" ", ""))


def _expand(pattern: str) -> set[str]:
    """Return every text that a pattern of groups, classes and optional parts matches."""
    if not (choice := _CHOICE.search(pattern)):
        return {pattern}
    options = list(choice["letters"] or choice["letter"] or choice["group"].split("|"))
    options += [""] * choice[0].endswith("?")
    before, after = pattern[: choice.start()], pattern[choice.end() :]
    return {text for option in options for text in _expand(before + option + after)}
