"""What each column of a table is for, as told by its header."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import polars as pl

from clinicwatch.domain.measurements import Vocabulary, normalize_name
from clinicwatch.domain.numbers import is_missing
from clinicwatch.domain.units import Unit, conversion, is_unit
from clinicwatch.errors import InputError
from clinicwatch.ingest.common.diagnostics import MEASUREMENT, Diagnostics
from clinicwatch.ingest.common.files import UNDECODABLE
from clinicwatch.ingest.common.inventory import Inventory

HEADER_LINES = 50  # how far down a header may be
WITHDRAWALS = "withdrawals"  # no column, but a table that can hold them needs no time or value
_WITH_UNIT = re.compile(r"(.+?)(?:\((.+)\)|\[(.+)\])\s*")


class WrongKindError(InputError):
    """A file holds something other than what is being read. In a folder, it is passed over."""


class Table(NamedTuple):
    """Some rows: `source`, `line`, and a column for each role that the file has."""

    rows: pl.DataFrame
    units: Mapping[str, Unit] = {}
    maybe_comma: bool = False  # from a format that suits decimal commas


@dataclass(frozen=True)
class Layout:
    header: tuple[str, ...]
    positions: dict[str, int]  # of each role
    units: dict[str, Unit]
    stated: dict[str, str]  # the spellings of the units

    def table(self, cells: pl.DataFrame, places: pl.DataFrame, report: Diagnostics) -> Table:
        """Give the file's columns their roles, and count the values in those that have none."""
        columns = cells.get_columns()
        for position in sorted(set(range(cells.width)) - set(self.positions.values())):
            name = self.header[position].strip() if position < len(self.header) else ""
            if (count := columns[position].count()) or name:
                label = repr(name[:64]) if name else position + 1
                report.warn(f"column {label} is not known, and is ignored", count, "value")
        if report.census:
            self._count(columns, report.census)
        rows = places.hstack([columns[at].alias(role) for role, at in self.positions.items()])
        filled = cells.select(pl.any_horizontal(pl.all().is_not_null())).to_series()
        return Table(rows if filled.all() else rows.filter(filled), self.units)

    def _count(self, columns: Sequence[pl.Series], census: Inventory) -> None:
        roles = {position: role for role, position in self.positions.items()}
        for position, (name, cells) in enumerate(zip(self.header, columns, strict=False)):
            role = roles.get(position, "")
            meaning = role.removeprefix(MEASUREMENT)
            item = census.item(
                "column", name.strip(), "", self.stated.get(role, ""), meaning or None
            )
            if role == meaning != "" or cells.dtype.is_nested():  # no range of identifiers
                item.add(cells.count())
            else:
                numbers = cells.cast(pl.String).str.replace(",", ".").cast(pl.Float64, strict=False)
                item.add(cells.count(), numbers.min(), numbers.max())


@dataclass
class Form:
    """A kind of table: the roles that its columns can have, and which it cannot do without."""

    kind: str
    names: Mapping[str, Sequence[str]]  # the headers for each role, the most fitting first
    needs: Mapping[str, Sequence[str]]  # each need, with the roles that meet it
    numeric: Sequence[str] = ()
    vocabulary: Vocabulary | None = None  # where the table holds measurements
    default_units: Mapping[str, str] = field(default_factory=dict)  # by measurement
    long: Mapping[str, Sequence[str]] = field(default_factory=dict)  # roles of a long table alone
    prefers_long: bool = False  # even if the table has a column for a measurement too

    def __post_init__(self) -> None:
        self._keys = {
            role: list(map(normalize_name, names))
            for role, names in {**self.names, **self.long}.items()
        }
        # A folder may hold thousands of files with one header.
        self._found = lru_cache(256)(self._roles_in)
        self._layouts: dict[tuple[str, ...], Layout] = {}

    def find(self, name: str, rows: Iterable[Sequence[str]]) -> int:
        """Which of a file's first rows is the header."""
        fewest, empty = list(self.needs), True
        for index, row in enumerate(rows):
            found = self._found(tuple(row))
            lacks = [need for need, roles in self.needs.items() if found.isdisjoint(roles)]
            if not lacks:
                return index
            fewest, empty = min(fewest, lacks, key=len), empty and not "".join(row).strip()
        cause = f"not a table of {self.kind}: no column for {' or for '.join(fewest)}"
        raise WrongKindError(f"{name}: {'it is empty' if empty else cause}")

    def _roles_in(self, header: tuple[str, ...]) -> set[str]:
        """A table is wide or long, and never has the roles of both."""
        found = {role for cell in header for role in self.roles(cell)}
        wide = {role for role in found if role.startswith(MEASUREMENT)}
        if {"visit_id", "revision", "withdrawn"} <= found:
            found.add(WITHDRAWALS)
        is_coded = "value" in found and not found.isdisjoint(("code", "concept"))
        if is_coded and (self.prefers_long or not wide):
            return found - wide - {"visit_id", "label"}
        return found - set(self.long)

    def roles(self, cell: str) -> dict[str, tuple[int, str]]:
        """The roles that a header could have, each with its fit, from 0, and its stated unit."""
        key = normalize_name(cell)
        roles = {role: (keys.index(key), "") for role, keys in self._keys.items() if key in keys}
        if self.vocabulary:
            split = None if key in self.vocabulary.names else _WITH_UNIT.fullmatch(cell)
            if measurement := self.vocabulary.resolve(split[1] if split else cell):
                roles[MEASUREMENT + measurement] = 0, split[2] or split[3] if split else ""
        return roles

    def layout(self, name: str, header: Sequence[str]) -> Layout:
        key = tuple(header)
        if key not in self._layouts:
            best: dict[str, tuple[int, int, str]] = {}
            for position, cell in enumerate(header):
                for role, (fit, unit) in self.roles(cell).items():
                    if role not in self._found(key):
                        continue
                    if role in best and best[role][0] == fit:
                        twins = f"columns {best[role][1] + 1} and {position + 1}"
                        meaning = role.removeprefix(MEASUREMENT)
                        raise InputError(f"{name}: {twins} both give {meaning}; rename one")
                    best[role] = min(best.get(role, (fit, position, unit)), (fit, position, unit))
            positions = {role: position for role, (_, position, _) in best.items()}
            stated = {MEASUREMENT + each: unit for each, unit in self.default_units.items()}
            stated = {role: unit or stated.get(role, "") for role, (_, _, unit) in best.items()}
            stated = {role: unit for role, unit in stated.items() if unit}
            self._layouts[key] = Layout(key, positions, self._conversions(name, stated), stated)
        return self._layouts[key]

    def with_units(self, name: str, layout: Layout, row: Sequence[str]) -> Layout | None:
        """The layout, if the row below its header is a row of units."""
        clocks = (layout.positions.get(role, len(row)) for role in ("time", "date", "elapsed"))
        if any(re.search(r"\d", row[at]) for at in clocks if at < len(row)):
            return None
        cells = {role: row[at].strip() for role, at in layout.positions.items() if at < len(row)}
        stated = {
            role: cell[1:-1] if re.fullmatch(r"\(.+\)|\[.+\]", cell) and "_" not in cell else cell
            for role, cell in cells.items()
            if role.startswith(MEASUREMENT) and not is_missing(cell)
        }
        if not any(map(is_unit, stated.values())):
            return None
        stated = layout.stated | stated
        return Layout(layout.header, layout.positions, self._conversions(name, stated), stated)

    def _conversions(self, name: str, stated: dict[str, str]) -> dict[str, Unit]:
        conversions = {}
        for role, unit in stated.items():
            assert self.vocabulary  # only measurements have units
            measurement = role.removeprefix(MEASUREMENT)
            try:
                found = conversion(unit, self.vocabulary.measurements[measurement])
            except ValueError as error:
                cure = "give --encoding" if UNDECODABLE in unit else "add it to `factors`"
                raise InputError(f"{name}: {measurement}: {error}; mend it, or {cure}") from None
            if (found.factor, found.offset) != (1, 0):
                conversions[role] = found
        return conversions
