"""Set aside a `revision`, `withdrawn` or `results` to which a source gives its own meaning.

Release 0.1 did not read these fields, so its producers may use the names for anything. A value of
another type than ours is dropped. A marker takes its place among the measurements, where it passes
through the gateway and is counted like any name that the profile lacks.
"""

from typing import Any

import msgspec

from clinicwatch.domain.visit import Visit

FOREIGN_REVISION = "$.revision"
# What to tell the operator, by marker.
WARNINGS = {
    FOREIGN_REVISION: "a `revision` that is not a whole number from 0 is ignored, so a correction "
    "that relies on it is refused as a conflict; number it, or use --revise-on-conflict",
    "$.withdrawn": "a `withdrawn` that is not true or false is ignored, and the visit is scored",
    "$.results": "a `results` that is not an object of observations by id is ignored",
    "$.source_position": "a `source_position` that is not numbers joined by dots is ignored",
}
_TYPES = {
    field.name: field.type
    for field in msgspec.structs.fields(Visit)
    if f"$.{field.name}" in WARNINGS
}


def set_aside(visit: dict[str, Any]) -> dict[str, Any]:
    """Return a decoded visit with a marker in place of each field whose value cannot be ours."""
    foreign = [name for name in _TYPES if name in visit and not _fits(visit[name], _TYPES[name])]
    if not foreign:
        return visit
    kept = {name: value for name, value in visit.items() if name not in foreign}
    measurements = kept.get("measurements", {} if kept.get("withdrawn") else None)
    if isinstance(measurements, dict):
        kept["measurements"] = measurements | {f"$.{name}": "ignored" for name in foreign}
    return kept


def _fits(value: Any, field_type: Any) -> bool:
    try:
        msgspec.convert(value, field_type)
    except msgspec.ValidationError:
        return False
    return True
