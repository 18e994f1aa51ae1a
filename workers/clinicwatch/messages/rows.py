"""Put a database's row in the shape of a visit.

A wide table has a visit in each row. A long table has one result in each row, which becomes a visit
of its own, so that a change to the row touches no other result.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from hashlib import sha256
from typing import Any, NamedTuple

import msgspec

from clinicwatch.domain import units
from clinicwatch.domain.measurements import Vocabulary, normalize_name
from clinicwatch.domain.numbers import read_value
from clinicwatch.domain.visit import MAX_IDENTIFIER_LENGTH, VISIT_KEY
from clinicwatch.messages import foreign_fields

Row = dict[str, Any]

LOG_WHOLE_ROWS = (
    "have the database log whole rows: ALTER TABLE ... REPLICA IDENTITY FULL in Postgres, "
    "binlog_row_image=FULL in MySQL"
)
# Debezium sends this for a large value that an update left alone, which Postgres does not log.
_PLACEHOLDER = "__debezium_unavailable_value"
_ID_FIELDS = *VISIT_KEY, "clinic_id", "region"
_VISIT_FIELDS = *_ID_FIELDS, "time", "measurements", "revision", "withdrawn", "results"
# The usual columns of a long table, by role. The first that a row has is used.
_LONG_COLUMNS = {
    "code": ("code", "measurement_source_value"),
    "value": ("value", "value_as_number"),
    "unit": ("unit", "units", "uom", "value_uom", "value_unit", "result_unit", "unit_source_value"),
    "result_id": ("result_id", "observation_id", "measurement_id", "id"),
    "status": ("result_status", "status"),
}
_WITHDRAWN_STATUS = re.compile(
    r"[dwx]|.*(?:error|cancel|delete|void|retract|withdraw|reject|invalid).*", re.IGNORECASE
)
_DATE = re.compile(r"\d{4}-\d\d-\d\d")


class _Layout(NamedTuple):
    """What the columns of one table hold."""

    column_by_role: dict[str, str]  # A role is a field of a visit, or a key of `_LONG_COLUMNS`.
    measurement_by_column: dict[str, str]
    is_long: bool


class RowFormat:
    """The columns, codes and units in which a database's rows are read.

    `columns` gives, by role, the names that replace the usual ones. `default_unit` returns the unit
    of a measurement under some codes, for a value that states none, or else an empty string.
    """

    def __init__(
        self,
        vocabulary: Vocabulary,
        columns: Mapping[str, str] | None = None,
        default_unit: Callable[[str, Sequence[str]], str] = lambda name, codes: "",
    ) -> None:
        self.vocabulary = vocabulary
        self._columns = columns or {}
        self._default_unit = lru_cache(1024)(default_unit)
        self._layout = lru_cache(64)(self._find_layout)

    def has_values(self, row: Row) -> bool:
        """Return whether an object has values as a row holds them, and not as a visit does."""
        layout = self._layout(tuple(row))
        if column := layout.column_by_role.get("measurements"):
            return isinstance(row[column], str)
        return layout.is_long or bool(layout.measurement_by_column)

    def foreign_code(self, row: Row) -> str | None:
        """Return the code of a long table's row, if it stands for none of our measurements."""
        layout, fields = self._read(row)
        code = fields["code"] if layout.is_long else ""
        return code if code and not self._measurement_for(code) else None

    def clinic_id(self, row: Row) -> Any:
        return self._read(row)[1].get("clinic_id")

    def old_visit(self, row: Row) -> Row | None:
        """Return the ids and revision of a row as it was before a change, or None if it lacks ids.

        Unless the database logs whole rows, Debezium fills the columns outside the primary key with
        null, or where that is not allowed with "", 0 or the first day of 1970.
        """
        layout, fields = self._read(row)
        is_whole = not str(fields.get("time") or "1970-01-01").startswith("1970-01-01")
        needed = ["patient_id", "visit_id"]
        if layout.is_long:
            has_id = "result_id" in fields
            if not (has_id or is_whole):
                return None
            needed = ["patient_id", "code", *(["result_id"] if has_id else [])]
            fields["visit_id"] = _id_of_result(fields)
        fillers = (None, "") if is_whole else (None, "", "0")
        if any(fields.get(role) in fillers for role in needed):
            return None
        return {field: fields.get(field) for field in (*VISIT_KEY, "revision")}

    def visit(self, row: Row) -> Row:
        """Return a row in the shape of a visit. Raise `ValueError` if it cannot be read."""
        layout, fields = self._read(row)
        for column in (*layout.column_by_role.values(), *layout.measurement_by_column):
            if row[column] == _PLACEHOLDER:
                raise ValueError(
                    f"the column {column[:64]} holds Debezium's placeholder {_PLACEHOLDER}, for a "
                    f"large (TOAST) value that the update left alone; {LOG_WHOLE_ROWS}"
                )
        if type(fields.get("time")) in (int, float):
            raise ValueError(
                "`$.time` is a bare number, and only a schema can say what it counts; set "
                "value.converter.schemas.enable=true, or use a column of times with a zone"
            )
        visit = {field: fields[field] for field in _VISIT_FIELDS if field in fields}
        if layout.is_long:
            visit |= self._result(fields)
        elif "measurements" not in visit:
            visit["measurements"] = self._wide_measurements(row, layout)
        elif isinstance(visit["measurements"], str):
            visit["measurements"] = msgspec.json.decode(visit["measurements"])
        return foreign_fields.set_aside(visit)

    def _read(self, row: Row) -> tuple[_Layout, Row]:
        """Return a row's layout, and its values by role, with ids and codes as text."""
        layout = self._layout(tuple(row))
        fields = {role: row[column] for role, column in layout.column_by_role.items()}
        for role in (*_ID_FIELDS, "result_id"):
            if type(fields.get(role)) is int:
                fields[role] = str(fields[role])
        if layout.is_long:
            fields["code"] = "" if fields["code"] is None else str(fields["code"]).strip()
        if isinstance(time := fields.get("time"), str) and _DATE.fullmatch(time):
            fields["time"] = f"{time}T00:00:00"
        return layout, fields

    def _find_layout(self, columns: tuple[str, ...]) -> _Layout:
        # Where the names are as a visit spells them, a column such as "Region" is the source's own.
        has_exact_names = "patient_id" in columns
        by_normal_name = {normalize_name(column): column for column in columns}

        def find(role: str, usual: Sequence[str]) -> str | None:
            if role in _VISIT_FIELDS and role not in self._columns and has_exact_names:
                return role if role in columns else None
            names = [self._columns[role]] if role in self._columns else usual
            found = (by_normal_name.get(normalize_name(name)) for name in names)
            return next(filter(None, found), role if role in columns else None)

        roles = {field: column for field in _VISIT_FIELDS if (column := find(field, [field]))}
        if "measurements" in roles:
            return _Layout(roles, {}, is_long=False)
        others = (column for column in columns if column not in roles.values())
        measured = {column: name for column in others if (name := self.vocabulary.resolve(column))}
        long = {
            role: found for role, usual in _LONG_COLUMNS.items() if (found := find(role, usual))
        }
        # A wide table may have a "code" and a "value" too, unless the feed says what those are.
        if long.keys() >= {"code", "value"} and (not measured or "code" in self._columns):
            return _Layout(roles | long, {}, is_long=True)
        return _Layout(roles, measured, is_long=False)

    def _wide_measurements(self, row: Row, layout: _Layout) -> Row:
        taken = layout.column_by_role.values()
        measurements = {column: value for column, value in row.items() if column not in taken}
        for column, name in layout.measurement_by_column.items():
            if unit := self._default_unit(name, (column,)):
                measurements[column] = self._converted(name, row[column], unit)
        return measurements

    def _result(self, fields: Row) -> Row:
        """Return the fields of the visit that a long table's row makes."""
        name = self._measurement_for(fields["code"])
        if not name:
            raise ValueError("its row has no code")
        visit_id = _id_of_result(fields)
        if _WITHDRAWN_STATUS.fullmatch(str(fields.get("status")).strip()[:100]):
            return {"visit_id": visit_id, "withdrawn": True}
        value = fields["value"]
        unit = str(fields.get("unit") or "").strip() or self._default_unit(name, (fields["code"],))
        # Only a table without a column of units is taken to be in the profile's.
        if unit or "unit" in fields:
            value = self._converted(name, value, unit)
        return {"visit_id": visit_id, "measurements": {name: value}}

    def _measurement_for(self, code: str) -> str | None:
        return self.vocabulary.codes.get(code) or self.vocabulary.resolve(code)

    def _converted(self, name: str, value: Any, unit: str) -> Any:
        """Return a value in the profile's unit. One that is not a number stays as it is."""
        try:
            number = read_value(str(value)) if type(value) in (str, int, float) else None
        except ValueError:
            number = None
        if number is None:
            return value
        try:
            _, factor, offset = units.conversion(unit, self.vocabulary.measurements[name])
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
        return round(number * factor + offset, units.DECIMALS)


def _id_of_result(fields: Row) -> str:
    """Return the visit id for a long table's row, which stays the same when its value changes."""
    if fields.get("result_id") is not None:
        parts = [fields["result_id"], fields["code"]]
    else:
        parts = [fields.get("visit_id"), fields["code"], fields.get("time")]
    name = "|".join(str(part) for part in parts if part is not None)
    return name if len(name) <= MAX_IDENTIFIER_LENGTH else sha256(name.encode()).hexdigest()
