"""Long tables: one row a result, as databases export them."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import polars as pl

from clinicwatch.domain.numbers import is_missing
from clinicwatch.ingest.common.feed_config import FeedColumns
from clinicwatch.ingest.fhir import reader as fhir
from clinicwatch.ingest.hl7 import reader as hl7v2
from clinicwatch.ingest.observations.code_mapping import CodeMapper
from clinicwatch.ingest.observations.types import (
    CORRECTED,
    WITHDRAWN,
    ParsedObservation,
    Part,
    Version,
)

# OMOP's standard concepts, for a table whose source values are local: as LOINC, and as UCUM.
_CONCEPTS = {
    **{"3020891": "8310-5", "3027018": "8867-4", "3024171": "9279-1", "3025315": "29463-7"},
    **{"3004249": "8480-6", "3012888": "8462-4", "21492239": "76534-7", "21492240": "76535-4"},
    **{"3027598": "8478-0", "21492241": "76536-2", "3016502": "2708-6", "40762499": "59408-5"},
    **{"3024561": "1751-7", "3001122": "2276-4", "3019550": "2951-2", "3000285": "2947-0"},
    **{"3006906": "17861-6", "3032503": "49765-1", "3016723": "2160-0", "3051825": "38483-4"},
    **{"3004501": "2345-7", "3000483": "2339-0", "3013682": "3094-0", "3004295": "6299-2"},
    **{"3023103": "2823-3", "3005456": "6298-4", "3014576": "2075-0", "3001420": "19123-9"},
    **{"3013721": "1920-8", "3035995": "6768-6", "3024128": "1975-2", "3020716": "3150-0"},
    **{"3000963": "718-7", "3023314": "4544-3", "3000905": "6690-2", "3024929": "777-3"},
}
_UNITS = {
    **{"586323": "Cel", "8541": "/min", "8876": "mm[Hg]", "8554": "%", "9529": "kg"},
    **{"8713": "g/dL", "8636": "g/L", "8840": "mg/dL", "8748": "ug/L", "8753": "mmol/L"},
    **{"8848": "10*3/uL", "8482": "pH"},
}
_RANKS = fhir.RANKS | {letter.lower(): rank for letter, rank in hl7v2.RANKS.items()}
_WITHDRAWN = (*fhir.WITHDRAWN_STATUSES, "d", "w")


def headers(columns: FeedColumns) -> dict[str, tuple[str, ...]]:
    """The roles that only a long table has. A header that the feed gives is the only one."""
    usual = {
        "code": ("code", "measurement_source_value"),
        "value": ("value", "value_as_number"),
        "unit": ("unit", "units", "unit_source_value"),
        "concept": ("measurement_concept_id",),
        "unit_concept": ("unit_concept_id",),
        "description": ("description",),
        "result_id": ("result_id",),
        "status": ("status",),
    }
    given = {role: getattr(columns, role, None) for role in usual}
    return usual | {role: (header,) for role, header in given.items() if header}


def recognised(rows: pl.DataFrame, interpreter: CodeMapper) -> pl.DataFrame:
    """The rows whose code is known, with it as `known`. The others' cells are never looked at."""
    texts = "code", "concept", "unit", "unit_concept", "description", "result_id", "status"
    stated = pl.lit("unit" in rows or "unit_concept" in rows)
    rows = rows.with_columns(
        (pl.col(name).fill_null("").str.strip_chars() if name in rows else pl.lit("")).alias(name)
        for name in texts
    )
    whole = pl.col("code", "concept", "unit_concept").str.replace(
        r'^(?:="(.*)"|(\d+)\.0)$', "${1}${2}"
    )
    rows = rows.with_columns(whole, has_units=stated)
    pairs = rows.select("code", "concept").unique()
    known = [_code(code, concept, interpreter) for code, concept in pairs.iter_rows()]
    pairs = pairs.with_columns(known=pl.Series(known, dtype=pl.String))
    rows = rows.join(pairs, ["code", "concept"], maintain_order="left")

    others, report = rows.filter(pl.col("known").is_null()), interpreter.report
    number = pl.col("value").cast(pl.Float64, strict=False).fill_nan(None)
    name = pl.when(pl.col("code") == "").then("concept").otherwise("code")
    groups = others.group_by(name.alias("name"), "unit", maintain_order=True).agg(
        pl.first("description"), pl.len(), low=number.min(), high=number.max()
    )
    for code, unit, label, count, *ends in groups.iter_rows():
        report.unknown(code, count)
        if report.census:
            report.census.item("code", code, label, unit, None).add(count, *ends)
    return rows.drop_nulls("known")


def _code(code: str, concept: str, interpreter: CodeMapper) -> str | None:
    """A measurement's name or alias serves as a code too."""
    return interpreter.code([code, concept, _CONCEPTS.get(concept, "")]) or (
        code if interpreter.vocabulary.resolve(code) else None
    )


def results(rows: pl.DataFrame, interpreter: CodeMapper) -> Iterator[ParsedObservation]:
    """Of rows whose identifiers, numbers and times have been read."""
    for row in rows.with_columns(pl.col("time").to_physical()).iter_rows(named=True):
        place, status = (row["source"], row["line"]), row["status"].lower()
        if status not in _RANKS:
            interpreter.report.bad(*place, "status is not one of FHIR's or HL7's")
            continue
        is_withdrawn = row.get("withdrawn") or status in _WITHDRAWN
        number = row.get("revision") or 0
        rank = CORRECTED if is_withdrawn or number else _RANKS[status]
        version = Version(
            f"{row['result_id']}|{row['known']}", bool(row["result_id"]), rank, sent=number
        )
        part = Part(
            [row["known"]],
            _value(row),
            _units(row, interpreter),
            row["description"],
            WITHDRAWN if is_withdrawn else "",
        )
        values = interpreter.usable(*place, part, row["known"])
        if values or version.corrects:
            yield interpreter.result(
                row["patient_id"], row["time"], row["clinic_id"], row["region"], version, values
            )


def _value(row: Mapping[str, Any]) -> float | str | None:
    value: float | str | None = json.loads(row.get("unreadable") or "{}").get("value", row["value"])
    return value


def _units(row: Mapping[str, Any], interpreter: CodeMapper) -> list[str]:
    """A table with no column for units is in the feed's or the profile's, as a wide one is."""
    if row["has_units"]:
        unit = "" if is_missing(row["unit"]) else row["unit"]
        return [unit, _UNITS.get(row["unit_concept"], "")]
    name = interpreter.measurement(row["known"])
    if name is None or name in interpreter.default_units:
        return [] if name else ["mm[Hg]"]
    return [interpreter.vocabulary.measurements[name].unit]
