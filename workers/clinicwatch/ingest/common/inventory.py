"""A list of every code and column in an input, mapped or not, which `inspect` prints."""

from math import isfinite
from typing import Literal

from msgspec import Struct

MAX_ITEMS = 5000  # A column of free text that is mistaken for codes must not fill the memory.

ItemKind = Literal["code", "column"]


class InventoryItem(Struct):
    """One code in one unit, or one column. The fields are keys of `inspect --json`.

    `low` and `high` are the range of the numbers as the source wrote them, before any conversion.
    """

    kind: ItemKind
    name: str
    label: str
    unit: str
    maps_to: str | None
    count: int = 0
    low: float | None = None
    high: float | None = None

    def add(self, count: int, *values: object) -> None:
        """Count occurrences, and widen the range to hold those `values` that are finite numbers."""
        self.count += count
        for value in values:
            if isinstance(value, float | int) and isfinite(value):
                self.low = value if self.low is None else min(value, self.low)
                self.high = value if self.high is None else max(value, self.high)


class Inventory:
    """The codes, columns and assigning authorities that have been met in one input."""

    def __init__(self) -> None:
        self.items: dict[tuple[str, str, str], InventoryItem] = {}  # By kind, name and unit.
        self.authorities: set[str] = set()

    def get_or_create(
        self, kind: ItemKind, name: str, label: str, unit: str, maps_to: str | None
    ) -> InventoryItem:
        """Return the item for a code or column. Beyond `MAX_ITEMS`, new ones share one item."""
        key = (kind, name, unit)
        if key not in self.items and len(self.items) >= MAX_ITEMS:
            overflow = InventoryItem(kind, "", "all others", "", None)
            return self.items.setdefault((kind, "", ""), overflow)
        return self.items.setdefault(key, InventoryItem(kind, name, label, unit, maps_to))
