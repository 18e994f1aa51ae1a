"""Reading long tables, which hold one observation in each row, as databases export them."""

import json
import re
from collections.abc import Iterator, Mapping
from typing import Any

import polars as pl

from clinicwatch.domain.measurements import normalize_name
from clinicwatch.domain.numbers import is_missing
from clinicwatch.domain.units import base, is_unit
from clinicwatch.ingest.common.diagnostics import Diagnostics
from clinicwatch.ingest.common.feed_config import FeedColumns
from clinicwatch.ingest.common.files import REPLACEMENT_CHARACTER
from clinicwatch.ingest.fhir import reader as fhir_reader
from clinicwatch.ingest.hl7 import reader as hl7_reader
from clinicwatch.ingest.observations.code_mapping import CodeMapper
from clinicwatch.ingest.observations.types import (
    CORRECTED,
    WITHDRAWN,
    ParsedObservation,
    RawValue,
    SourceVersion,
    Value,
)
from clinicwatch.ingest.tables.columns import OTHER_PREFIX, header_of, ignore_other_columns
from clinicwatch.ingest.tables.statuses import fhir_status, is_status_header, unknown_status_warning

# OMOP's standard concept ids serve for a table whose source codes and units are local ones.
# fmt: off
_LOINC_BY_OMOP_CONCEPT = {
    "3020891": "8310-5", "3027018": "8867-4", "3024171": "9279-1", "3025315": "29463-7",
    "3004249": "8480-6", "3012888": "8462-4", "21492239": "76534-7", "21492240": "76535-4",
    "3027598": "8478-0", "21492241": "76536-2", "3016502": "2708-6", "40762499": "59408-5",
    "3024561": "1751-7", "3001122": "2276-4", "3019550": "2951-2", "3000285": "2947-0",
    "3006906": "17861-6", "3032503": "49765-1", "3016723": "2160-0", "3051825": "38483-4",
    "3004501": "2345-7", "3000483": "2339-0", "3013682": "3094-0", "3004295": "6299-2",
    "3023103": "2823-3", "3005456": "6298-4", "3014576": "2075-0", "3001420": "19123-9",
    "3013721": "1920-8", "3035995": "6768-6", "3024128": "1975-2", "3020716": "3150-0",
    "3000963": "718-7", "3023314": "4544-3", "3000905": "6690-2", "3024929": "777-3",
}
_UCUM_BY_OMOP_CONCEPT = {
    "586323": "Cel", "8541": "/min", "8876": "mm[Hg]", "8554": "%", "9529": "kg",
    "8713": "g/dL", "8636": "g/L", "8840": "mg/dL", "8748": "ug/L", "8753": "mmol/L",
    "8848": "10*3/uL", "8482": "pH",
}
# fmt: on

# A `status` column may use FHIR's words or HL7's letters. Both are compared in lower case.
_STATUS_RANKS = fhir_reader.STATUS_RANKS | {
    letter.lower(): rank for letter, rank in hl7_reader.STATUS_RANKS.items()
}
_WITHDRAWN_STATUSES = (
    *fhir_reader.WITHDRAWN_STATUSES,
    *(letter.lower() for letter in hl7_reader.WITHDRAWN_STATUSES),
)
_TEXT_ROLES = "code", "concept", "unit", "unit_concept", "description", "result_id", "status"
# A code may begin with its system, as in MEDS's "LOINC/8310-5", and end with "//" and a unit.
_CODE_WITH_SYSTEM = re.compile(
    r"(?:loinc|ln|http://loinc\.org)[/:|]+(\d+-\d)(?://.*)?", re.IGNORECASE
)
_LIKELY_UNIT_HEADER = re.compile(r"unit|uom|ucum|measurename")


def headers(feed_columns: FeedColumns) -> dict[str, tuple[str, ...]]:
    """Return the accepted headers of each role that only a long table has.

    A header that the feed file gives for a role replaces the usual ones.
    """
    accepted = {
        "code": ("code", "measurement_source_value"),
        "value": ("value", "value_as_number"),
        "unit": ("unit", "units", "unit_source_value"),
        "concept": ("measurement_concept_id",),
        "unit_concept": ("unit_concept_id",),
        "description": ("description",),
        "result_id": ("result_id",),
        "status": ("status",),
    }
    for role in accepted:
        if header := getattr(feed_columns, role, None):
            accepted[role] = (header,)
    return accepted


def keep_known_codes(rows: pl.DataFrame, mapper: CodeMapper) -> pl.DataFrame:
    """Return the rows whose code is known, with the columns `known_code` and `needs_unit`.

    The other rows are counted and dropped before their cells are validated, so that a fault in an
    observation that is not used causes no error.
    """
    # An empty cell under a unit's usual header is a fault. Elsewhere, the unit is then assumed.
    needs_unit = "unit" in rows or "unit_concept" in rows
    rows = _adopt_other_columns(rows, mapper)
    rows = rows.with_columns(
        (pl.col(role).fill_null("").str.strip_chars() if role in rows else pl.lit("")).alias(role)
        for role in _TEXT_ROLES
    )
    # Spreadsheets write ="007" to keep zeros, and data frames write 7.0 for 7.
    codes = pl.col("code", "concept", "unit_concept")
    rows = rows.with_columns(
        codes.str.replace(r'^(?:="(.*)"|(\d+)\.0)$', "${1}${2}"),
        needs_unit=pl.lit(needs_unit),
    )
    pairs = rows.select("code", "concept").unique()
    known_codes = [_choose_code(code, concept, mapper) for code, concept in pairs.iter_rows()]
    pairs = pairs.with_columns(known_code=pl.Series(known_codes, dtype=pl.String))
    rows = rows.join(pairs, ["code", "concept"], maintain_order="left")
    _report_unknown_codes(rows.filter(pl.col("known_code").is_null()), mapper.diagnostics)
    return rows.drop_nulls("known_code")


def read_observations(rows: pl.DataFrame, mapper: CodeMapper) -> Iterator[ParsedObservation]:
    """Yield the observations in rows from `keep_known_codes` whose cells have been parsed."""
    for row in rows.with_columns(pl.col("time").to_physical()).iter_rows(named=True):
        status: str | None = row["status"].lower()
        if status not in _STATUS_RANKS:
            status = fhir_status(row["status"])
        if status is None:
            mapper.diagnostics.bad_row(
                row["source"], row["line"], "status is not one of FHIR's or HL7's"
            )
            continue
        code = row["known_code"]
        is_withdrawn = row.get("withdrawn") or status in _WITHDRAWN_STATUSES
        revision = row.get("revision") or 0
        version = SourceVersion(
            name=f"{row['result_id']}|{code}",
            has_id=bool(row["result_id"]),
            rank=CORRECTED if is_withdrawn or revision else _STATUS_RANKS[status],
            sent=revision,
        )
        raw = RawValue(
            codes=[code, row["code"]],
            value=_value_of(row),
            units=_unit_spellings(row, mapper),
            label=row["description"],
            exclusion=WITHDRAWN if is_withdrawn else "",
        )
        values = mapper.usable_values(row["source"], row["line"], raw, code)
        _warn_of_implausible(values, code, mapper)
        if values or version.corrects:
            yield mapper.new_observation(
                row["patient_id"], row["time"], row["clinic_id"], row["region"], version, values
            )


def _adopt_other_columns(rows: pl.DataFrame, mapper: CodeMapper) -> pl.DataFrame:
    """Take `unit` and `status`, if the table lacks them, from a column that looks like them."""
    feed_columns = mapper.feed.columns
    others = [
        name
        for name in rows.columns
        if name.startswith(OTHER_PREFIX) and not feed_columns.ignores(header_of(name))
    ]
    for name in [] if "unit" in rows else others:
        # A code page's degree sign does not decode, and nothing else comes before a lone C or F.
        cells = rows[name].str.replace(f"^{REPLACEMENT_CHARACTER}+([CF])$", "°${1}")
        if _holds_units(cells):
            rows = rows.drop(name).with_columns(unit=cells)
            break
    statuses = [name for name in others if name in rows and is_status_header(header_of(name))]
    if statuses and "status" not in rows and not feed_columns.status:
        texts = rows[statuses[0]]
        unknown = [text for text in texts.drop_nulls().unique() if not fhir_status(text)]
        if unknown:
            warning = unknown_status_warning(header_of(texts.name))
            mapper.diagnostics.warn(warning, int(texts.is_in(unknown).sum()))
        rows = rows.drop(texts.name).with_columns(status=texts.replace(unknown, ""))
    return ignore_other_columns(rows, mapper.diagnostics)


def _holds_units(column: pl.Series) -> bool:
    """Return whether a column holds units, and not a hospital's unit or a patient's sex."""
    cells = column.drop_nulls().unique(maintain_order=True).head(100).to_list()
    units = [cell for cell in cells if is_unit(cell)]
    if _LIKELY_UNIT_HEADER.search(normalize_name(header_of(column.name))):
        # Wards may be called A, C, D and F, which are also units.
        is_ward = re.search("care|ward|nurs|hosp|icu", header_of(column.name), re.IGNORECASE)
        return bool(units) and not is_ward
    return 2 * sum(len(unit) > 2 or "°" in unit for unit in units) > len(cells)


def _warn_of_implausible(values: list[Value], code: str, mapper: CodeMapper) -> None:
    """Warn of a value outside its plausible range, since each code may have its own unit."""
    for name, _, number in values:
        measurement = mapper.vocabulary.measurements[name]
        if measurement.range and not isinstance(number, str):
            low, high = measurement.range
            if not low <= number <= high:
                mapper.diagnostics.warn(
                    f"code {code[:64]!r} has values outside {name}'s plausible range of {low:g} to "
                    f"{high:g} {measurement.symbol}, which count as missing; check its unit, or "
                    "give one in a feed's [code_units]",
                    noun="value",
                )


def _choose_code(code: str, concept: str, mapper: CodeMapper) -> str | None:
    """Return a row's known code, if any. In a table, a measurement's name or alias is one too."""
    with_system = _CODE_WITH_SYSTEM.fullmatch(code)
    loinc = with_system[1] if with_system else _LOINC_BY_OMOP_CONCEPT.get(concept, "")
    if known_code := mapper.choose_code([code, concept, loinc]):
        return known_code
    return code if mapper.vocabulary.resolve(code) else None


def _report_unknown_codes(rows: pl.DataFrame, diagnostics: Diagnostics) -> None:
    number = pl.col("value").cast(pl.Float64, strict=False).fill_nan(None)
    code_or_concept = pl.when(pl.col("code") == "").then("concept").otherwise("code")
    groups = rows.group_by(code_or_concept.alias("name"), "unit", maintain_order=True).agg(
        pl.first("description"), pl.len(), low=number.min(), high=number.max()
    )
    for code, unit, label, count, low, high in groups.iter_rows():
        diagnostics.unknown_code(code, count)
        if diagnostics.inventory:
            item = diagnostics.inventory.get_or_create("code", code, label, unit, maps_to=None)
            item.add(count, low, high)


def _value_of(row: Mapping[str, Any]) -> float | str | None:
    """Return a row's number, or the text that could not be parsed as one."""
    value: float | str | None = json.loads(row.get("unreadable") or "{}").get("value", row["value"])
    return value


def _unit_spellings(row: Mapping[str, Any], mapper: CodeMapper) -> list[str]:
    """Return the spellings of a row's unit.

    A table without a unit column is in the feed's units or else the profile's, as a wide one is.
    """
    unit = "" if is_missing(row["unit"]) else row["unit"]
    if row["needs_unit"]:
        return [unit, _UCUM_BY_OMOP_CONCEPT.get(row["unit_concept"], "")]
    name = mapper.measurement_for(row["known_code"])
    if name is None:  # The code is that of a blood pressure panel.
        return [unit if is_unit(unit) else "mm[Hg]"]
    measurement = mapper.vocabulary.measurements[name]
    if is_unit(unit) or (
        unit and base(unit) in map(base, (measurement.unit, *measurement.factors))
    ):
        return [unit]
    default = mapper.default_units.get(name, [row["known_code"], row["code"]])
    if unit:
        assumed = default or measurement.symbol
        mapper.diagnostics.warn(
            f"{name}: the unit {unit[:32]!r} is not known, and is taken as {assumed}"
        )
    # The mapper applies the default unit itself.
    return [] if default else [measurement.unit]
