"""Read numbers that are written as text, with either decimal mark."""

import math
import re

# The spellings of a missing value, in lower case.
MISSING = frozenset(
    ("", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "(null)", "\\n", "none", "nil")
) | {"missing", "unknown", "not done", "-", "--", "–", "—", ".", "?"}

# Typographic and full-width signs, marks and spaces, with their ASCII equivalents.
_TO_ASCII = str.maketrans("−–．，\u00a0\u2009\u202f’", "--.,   '")
_COMPARATOR = re.compile(r"^(?:[<>]=?|[≤≥]) *")
# Integers and scientific notation mean the same under both decimal marks.
_UNAMBIGUOUS = re.compile(r"[+-]?(?:\d+|(?:\d+(?:[.,]\d*)?|[.,]\d+)[eE][+-]?\d+)")
# Under each decimal mark, thousands may be grouped by the other mark, a space or an apostrophe.
_PATTERNS = {
    name: re.compile(rf"[+-]?(?=.*\d)(?:\d*|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+)(?:[{mark}]\d*)?")
    for name, mark, group in (("point", ".", ","), ("comma", ",", "."))
}
# These drop the grouping, and leave text that `float` reads.
_TO_PLAIN = {"point": str.maketrans("", "", ", '"), "comma": str.maketrans(",", ".", ". '")}


def is_missing(text: str) -> bool:
    return text.strip().lower() in MISSING


def read_value(text: str) -> float | None:
    """Return the number in a text that uses a decimal point, or None if it spells "missing".

    A value beyond what the laboratory can measure is read as that limit: "<0.5" is 0.5. Any other
    text raises `ValueError`. So does a comma, because a single value cannot show whether "1,250" is
    about one or about a thousand.
    """
    if is_missing(text):
        return None
    value = interpretations(text).get("point")
    if value is None or "," in text.translate(_TO_ASCII):
        raise ValueError("not a number")
    return value


def interpretations(text: str) -> dict[str, float]:
    """Return the text's finite value under each decimal mark, "point" or "comma", that fits it."""
    text = _COMPARATOR.sub("", text.translate(_TO_ASCII).strip())
    if _UNAMBIGUOUS.fullmatch(text):
        values = dict.fromkeys(_PATTERNS, float(text.replace(",", ".")))
    else:
        marks = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(text)]
        values = {mark: float(text.translate(_TO_PLAIN[mark])) for mark in marks}
    return {mark: value for mark, value in values.items() if math.isfinite(value)}
