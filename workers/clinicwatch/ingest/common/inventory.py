"""Every code and column that a source has, whether it is understood or not."""

from math import inf, isfinite
from typing import Literal

from msgspec import Struct

MOST_ITEMS = 5000  # a column of free text, taken for codes, must not fill the memory


class InventoryItem(Struct):
    """A code in one unit, or a column. The range is of the numbers as the source wrote them."""

    kind: Literal["code", "column"]
    name: str
    label: str
    unit: str
    maps_to: str | None
    count: int = 0
    low: float | None = None
    high: float | None = None

    def add(self, count: int, *numbers: object) -> None:
        self.count += count
        for number in numbers:
            if isinstance(number, float | int) and isfinite(number):
                self.low = min(number, inf if self.low is None else self.low)
                self.high = max(number, -inf if self.high is None else self.high)


class Inventory:
    def __init__(self) -> None:
        self.items: dict[tuple[str, str, str], InventoryItem] = {}
        self.authorities: dict[str, None] = {}

    def item(
        self, kind: Literal["code", "column"], name: str, label: str, unit: str, maps_to: str | None
    ) -> InventoryItem:
        if (key := (kind, name, unit)) not in self.items and len(self.items) >= MOST_ITEMS:
            return self.items.setdefault(
                (kind, "", ""), InventoryItem(kind, "", "all others", "", None)
            )
        return self.items.setdefault(key, InventoryItem(kind, name, label, unit, maps_to))
