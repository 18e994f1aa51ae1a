"""Many values as one parameter of a query."""

from collections.abc import Iterable


def instant(micros: str) -> str:
    """In two parts, since an interval is multiplied in double precision."""
    whole, rest = f"{micros} / 1000000 * interval '1 s'", f"{micros} % 1000000 * interval '1 us'"
    return f"'epoch'::timestamptz + {whole} + {rest}"


def array(name: str, kind: str) -> str:
    return f"CAST(:{name} AS {kind}[])"


def literal(values: Iterable[str] | Iterable[int]) -> str:
    """An array as one parameter. The driver's own adapter takes a microsecond an element."""
    joined = "\0".join(map(str, values))  # no identifier holds NUL
    escaped = joined.replace("\\", "\\\\").replace('"', '\\"').replace("\0", '","')
    return f'{{"{escaped}"}}' if escaped else "{}"
