"""How a number written as text is read."""

import math
import re

MISSING = frozenset(
    ("", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "(null)", "\\n", "none", "nil")
) | {"missing", "unknown", "not done", "-", "--", "–", "—", ".", "?"}

_TYPOGRAPHY = str.maketrans("−–．，\u00a0\u2009\u202f’", "--.,   '")
_COMPARATOR = re.compile(r"^(?:[<>]=?|[≤≥]) *")
_PLAIN = re.compile(r"[+-]?(?:\d+|(?:\d+(?:[.,]\d*)?|[.,]\d+)[eE][+-]?\d+)")
_MARKED = {
    name: re.compile(rf"[+-]?(?=.*\d)(?:\d*|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+)(?:[{mark}]\d*)?")
    for name, mark, group in (("point", ".", ","), ("comma", ",", "."))
}
_DIGITS = {"point": str.maketrans("", "", ", '"), "comma": str.maketrans(",", ".", ". '")}


def is_missing(text: str) -> bool:
    return text.strip().lower() in MISSING


def read_value(text: str) -> float | None:
    """A number with a decimal point, or None for a spelling of "missing".

    A result beyond what the laboratory can measure is read as that limit: "<0.5" is 0.5. A comma
    is refused, because one value cannot show whether "1,250" is about one or about a thousand.
    """
    if is_missing(text):
        return None
    if "," in text.translate(_TYPOGRAPHY) or (value := interpretations(text).get("point")) is None:
        raise ValueError("not a number")
    return value


def interpretations(text: str) -> dict[str, float]:
    """The value of a text under each decimal mark, "point" or "comma", that can explain it."""
    text = _COMPARATOR.sub("", text.translate(_TYPOGRAPHY).strip())
    if _PLAIN.fullmatch(text):
        values = dict.fromkeys(_MARKED, float(text.replace(",", ".")))
    else:
        marks = [mark for mark, pattern in _MARKED.items() if pattern.fullmatch(text)]
        values = {mark: float(text.translate(_DIGITS[mark])) for mark in marks}
    return {mark: value for mark, value in values.items() if math.isfinite(value)}
