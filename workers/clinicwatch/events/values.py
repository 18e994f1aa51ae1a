"""How a value written as text is read."""

import math

MISSING = frozenset(("", "na", "n/a", "nan", "null", "none", "-", "."))


def read_value(text: str) -> float | None:
    """A number, or None for a spelling of "missing". "<0.5" is read as its limit, 0.5."""
    text = text.strip()
    if text.lower() in MISSING:
        return None
    value = float(text.lstrip("<>=≤≥ "))
    if not math.isfinite(value):
        raise ValueError("not a number")
    return value
