"""Finding a table's header, and the role of each of its columns.

A *role* is what a column holds, such as `patient_id`, `time` or `measurements.pulse`. A *wide*
table has a column for each measurement. A *long* table has a code and a value in each row.
"""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import NamedTuple

import polars as pl

from clinicwatch.domain.measurements import Vocabulary, normalize_name
from clinicwatch.domain.numbers import is_missing
from clinicwatch.domain.units import Unit, conversion, is_unit
from clinicwatch.errors import InputError
from clinicwatch.ingest.common.diagnostics import MEASUREMENT_PREFIX, Diagnostics
from clinicwatch.ingest.common.feed_config import DefaultUnits, FeedVocabulary
from clinicwatch.ingest.common.files import REPLACEMENT_CHARACTER
from clinicwatch.ingest.common.inventory import Inventory

MAX_HEADER_LINE = 50  # A header is looked for in this many lines, since a title may precede it.
TIME_ROLES = ("time", "date", "elapsed")
# No column has this role. A table has it if it can hold withdrawals, which need no time or value.
WITHDRAWALS = "withdrawals"
# A column without a role is named by this prefix, its position, a space and its header, in a table
# whose reader judges such columns by their content.
OTHER_PREFIX = "other."
_TEXT_TYPES = pl.String, pl.Categorical, pl.Enum, pl.Boolean, pl.Null
# A header with a unit, such as "Temp (°F)" or "weight [lb]".
_NAME_AND_UNIT = re.compile(r"(.+?)(?:\((.+)\)|\[(.+)\])\s*")


class WrongKindError(InputError):
    """A file does not hold the kind of data being read. In a folder, such a file is skipped."""


class Table(NamedTuple):
    """A batch of a table's rows, whose cells have not been validated yet."""

    # The columns are `source`, `line`, `stem` (of the file's name), and one for each role.
    rows: pl.DataFrame
    conversions: Mapping[str, Unit] = {}  # By role, for columns not in the profile's unit.
    may_use_decimal_comma: bool = False  # True for text separated by semicolons or tabs.


class HeaderMatch(NamedTuple):
    """How one cell of a header matches one role."""

    preference: int  # The header's index among those accepted for the role. 0 is the best.
    unit: str  # The unit that the header states, if any.


@dataclass(frozen=True)
class ColumnLayout:
    """The roles and units of the columns under one header. Each mapping is keyed by role."""

    header: tuple[str, ...]
    positions: dict[str, int]
    conversions: dict[str, Unit]
    unit_spellings: dict[str, str]
    keeps_other_columns: bool  # If so, the table's reader must call `ignore_other_columns`.
    time_unit_warning: str | None

    def to_table(
        self, cells: pl.DataFrame, locations: pl.DataFrame, diagnostics: Diagnostics
    ) -> Table:
        """Name the columns by role, warn about those without one, and drop empty rows.

        `cells` has the file's columns in order. `locations` has each row's `source`, `line` and
        `stem`.
        """
        columns = cells.get_columns()
        named = [columns[position].alias(role) for role, position in self.positions.items()]
        for position in sorted(set(range(cells.width)) - set(self.positions.values())):
            name = self.header[position].strip() if position < len(self.header) else ""
            column = columns[position]
            has_text_form = column.dtype in _TEXT_TYPES or column.dtype.is_numeric()
            if self.keeps_other_columns and name and has_text_form:
                # Half of a surrogate pair, which a JSON key may hold, cannot name a column.
                alias = f"{OTHER_PREFIX}{position} {name.encode(errors='replace').decode()}"
                named.append(column.cast(pl.String).alias(alias))
            elif column.count() or name:
                _warn_of_ignored(repr(name[:64]) if name else position + 1, column, diagnostics)
        if self.time_unit_warning:
            diagnostics.warn(self.time_unit_warning, cells.height)
        if diagnostics.inventory:
            self._add_to_inventory(diagnostics.inventory, columns)
        rows = locations.hstack(named)
        has_content = cells.select(pl.any_horizontal(pl.all().is_not_null())).to_series()
        return Table(rows if has_content.all() else rows.filter(has_content), self.conversions)

    def _add_to_inventory(self, inventory: Inventory, columns: Sequence[pl.Series]) -> None:
        roles = {position: role for role, position in self.positions.items()}
        for position, (name, cells) in enumerate(zip(self.header, columns, strict=False)):
            role = roles.get(position, "")
            item = inventory.get_or_create(
                "column",
                name=name.strip(),
                label="",
                unit=self.unit_spellings.get(role, ""),
                maps_to=role.removeprefix(MEASUREMENT_PREFIX) or None,
            )
            # A column with any other role than a measurement gets no range: it could show ids.
            if (role and not role.startswith(MEASUREMENT_PREFIX)) or cells.dtype.is_nested():
                item.add(cells.count())
            else:
                numbers = cells.cast(pl.String).str.replace(",", ".").cast(pl.Float64, strict=False)
                item.add(cells.count(), numbers.min(), numbers.max())


@dataclass
class TableSpec:
    """A kind of table, such as visits: the roles that its columns may have, and must have.

    Wherever a method takes `file_name`, it is only for error messages.
    """

    kind: str  # What messages call the table's content.
    headers: Mapping[str, Sequence[str]]  # The accepted headers of each role, the best first.
    # Each requirement, as messages word it, with the roles of which any one satisfies it.
    required: Mapping[str, Sequence[str]]
    numeric_roles: Sequence[str] = ()
    vocabulary: FeedVocabulary | None = None  # Given if the table holds measurements.
    default_units: DefaultUnits = field(default_factory=DefaultUnits)
    # Like `headers`, for the roles that only a long table has.
    long_headers: Mapping[str, Sequence[str]] = field(default_factory=dict)
    prefers_long: bool = False  # Whether a table that could be either wide or long is long.
    keeps_other_columns: bool = False  # See `OTHER_PREFIX`. A long table always keeps them.
    date_roles: Sequence[str] = ("time",)  # Together, these show the order of day and month.

    def __post_init__(self) -> None:
        self._normalized_headers = {
            role: list(map(normalize_name, headers))
            for role, headers in {**self.headers, **self.long_headers}.items()
        }
        # These are cached because a folder may hold thousands of files with the same header.
        self._roles_in = lru_cache(256)(self._find_roles)
        self._layouts: dict[tuple[str, ...], ColumnLayout] = {}

    def find_header(self, file_name: str, rows: Iterable[Sequence[str]]) -> int:
        """Return the index of the first row that has every required column.

        If none has, raise `WrongKindError` with what the closest row lacks.
        """
        fewest_missing = list(self.required)
        is_empty = True
        for index, row in enumerate(rows):
            present = self._roles_in(tuple(row))
            missing = [name for name, roles in self.required.items() if present.isdisjoint(roles)]
            if not missing:
                return index
            fewest_missing = min(fewest_missing, missing, key=len)
            is_empty = is_empty and not "".join(row).strip()
        cause = f"not a table of {self.kind}: no column for {' or for '.join(fewest_missing)}"
        raise WrongKindError(f"{file_name}: {'it is empty' if is_empty else cause}")

    def match_roles(self, cell: str) -> dict[str, HeaderMatch]:
        """Return each role that one cell of a header could name."""
        key = normalize_name(cell)
        matches = {
            role: HeaderMatch(headers.index(key), "")
            for role, headers in self._normalized_headers.items()
            if key in headers
        }
        if self.vocabulary:
            # A measurement's own name may end in brackets, which are then not a unit.
            split = None if key in self.vocabulary.names else _NAME_AND_UNIT.fullmatch(cell)
            name, unit = (split[1], split[2] or split[3]) if split else (cell, "")
            if measurement := self.vocabulary.resolve(name):
                matches[MEASUREMENT_PREFIX + measurement] = HeaderMatch(0, unit)
        return matches

    def layout(self, file_name: str, header: Sequence[str]) -> ColumnLayout:
        """Return a header's layout. Raise `InputError` for a duplicate column or a bad unit."""
        header = tuple(header)
        if header not in self._layouts:
            self._layouts[header] = self._build_layout(file_name, header)
        return self._layouts[header]

    def layout_with_unit_row(
        self, file_name: str, layout: ColumnLayout, row: Sequence[str]
    ) -> ColumnLayout | None:
        """Return the layout with the units in the row below its header, or None if that is data."""
        cells = {
            role: row[position].strip()
            for role, position in layout.positions.items()
            if position < len(row)
        }
        if any(re.search(r"\d", cells.get(role, "")) for role in TIME_ROLES):
            return None
        row_units = {
            role: _strip_brackets(cell)
            for role, cell in cells.items()
            if role.startswith(MEASUREMENT_PREFIX) and not is_missing(cell)
        }
        if not any(map(is_unit, row_units.values())):
            return None
        spellings = layout.unit_spellings | row_units
        conversions = self._conversions(file_name, spellings)
        return replace(layout, conversions=conversions, unit_spellings=spellings)

    def _find_roles(self, header: tuple[str, ...]) -> set[str]:
        """Return the roles in a header. A table is wide or long, and never has both's roles."""
        counts = Counter(role for cell in header for role in self.match_roles(cell))
        # Two columns of one of these names cannot both be ours, so the table is read without them.
        roles = set(counts) - {role for role in ("revision", "withdrawn") if counts[role] > 1}
        measurements = {role for role in roles if role.startswith(MEASUREMENT_PREFIX)}
        if {"visit_id", "revision", "withdrawn"} <= roles:
            roles.add(WITHDRAWALS)
        could_be_long = "value" in roles and not roles.isdisjoint(("code", "concept"))
        if could_be_long and (self.prefers_long or not measurements):
            return roles - measurements - {"visit_id", "label"}
        return roles - set(self.long_headers)

    def _build_layout(self, file_name: str, header: tuple[str, ...]) -> ColumnLayout:
        roles = self._roles_in(header)
        positions: dict[str, int] = {}
        best: dict[str, HeaderMatch] = {}
        for position, cell in enumerate(header):
            for role, match in self.match_roles(cell).items():
                if role not in roles:
                    continue
                if role not in best or match.preference < best[role].preference:
                    best[role] = match
                    positions[role] = position
                elif match.preference == best[role].preference:
                    raise InputError(
                        f"{file_name}: columns {positions[role] + 1} and {position + 1} both give "
                        f"{role.removeprefix(MEASUREMENT_PREFIX)}; rename one"
                    )
        spellings = {}
        for role, match in best.items():
            if role.startswith(MEASUREMENT_PREFIX):
                name, cell = role.removeprefix(MEASUREMENT_PREFIX), header[positions[role]].strip()
                if spelling := match.unit or self.default_units.get(name, [cell]):
                    spellings[role] = spelling
        vocabulary = self.vocabulary if "elapsed" in positions else None
        return ColumnLayout(
            header,
            positions,
            self._conversions(file_name, spellings),
            spellings,
            keeps_other_columns=self.keeps_other_columns or "value" in positions,
            time_unit_warning=vocabulary.check_time_unit() if vocabulary else None,
        )

    def _conversions(self, file_name: str, spellings: dict[str, str]) -> dict[str, Unit]:
        """Return the conversion for each role whose unit differs from the profile's."""
        conversions = {}
        for role, spelling in spellings.items():
            assert self.vocabulary  # Only measurements have units.
            name = role.removeprefix(MEASUREMENT_PREFIX)
            try:
                unit = conversion(spelling, self.vocabulary.measurements[name])
            except ValueError as error:
                is_garbled = REPLACEMENT_CHARACTER in spelling
                advice = "give --encoding" if is_garbled else "add it to `factors`"
                raise InputError(f"{file_name}: {name}: {error}; mend it, or {advice}") from None
            if (unit.factor, unit.offset) != (1, 0):
                conversions[role] = unit
        return conversions


def patient_and_time_headers(vocabulary: Vocabulary) -> dict[str, tuple[str, ...]]:
    """Return the headers that any table about patients may use for the patient and the time.

    They include the keys of a visit message, whatever the profile calls its columns.
    """
    columns = vocabulary.columns
    usual_times = ("time", "datetime", "timestamp")
    headers = {
        "patient_id": (columns.patient, "patient_id", "patient", "person_id"),
        "date": ("date",),
    }
    if columns.epoch:  # The profile's time column counts time units from the epoch.
        other_times = tuple(name for name in usual_times if name != columns.time)
        return headers | {"elapsed": (columns.time,), "time": other_times}
    if columns.time == "date":
        return headers | {"time": usual_times}
    return headers | {"time": (columns.time, *usual_times)}


def header_of(column: str) -> str:
    """Return the header of a column without a role, or else the role."""
    return column.partition(" ")[2] if column.startswith(OTHER_PREFIX) else column


def ignore_other_columns(
    rows: pl.DataFrame, diagnostics: Diagnostics, keep: Collection[str | None] = ()
) -> pl.DataFrame:
    """Warn about the columns without a role and drop them, except for those in `keep`."""
    ignored = [name for name in rows.columns if name.startswith(OTHER_PREFIX) and name not in keep]
    for name in ignored:
        _warn_of_ignored(repr(header_of(name)[:64]), rows[name], diagnostics)
    return rows.drop(ignored)


def _warn_of_ignored(label: str | int, column: pl.Series, diagnostics: Diagnostics) -> None:
    diagnostics.warn(f"column {label} is not known, and is ignored", column.count(), "value")


def _strip_brackets(unit: str) -> str:
    """Remove the brackets around a unit, unless they are part of a UCUM code such as [lb_av]."""
    return unit[1:-1] if re.fullmatch(r"\(.+\)|\[.+\]", unit) and "_" not in unit else unit
