"""Reading HL7 v2's types for identifiers and timestamps."""

import re
from contextlib import suppress
from datetime import datetime

from clinicwatch.ingest.hl7.parser import Segment
from clinicwatch.ingest.observations.code_mapping import CodeMapper
from clinicwatch.ingest.observations.patient_ids import Identifier

_TIMESTAMP = re.compile(r"(\d{4})(\d\d)(\d\d)(\d\d)?(\d\d)?(\d\d(?:\.\d+)?)?([+-]\d{4})?")


def identifiers(segment: Segment, field: int) -> list[Identifier]:
    """Return the identifiers in a field of type CX. Raise `ValueError` for an unknown escape."""
    # The part that cannot be decoded could be all that tells two patients apart.
    if not segment.delimiters.can_unescape(segment.raw(field)):
        raise ValueError(f"{segment.name}-{field} has an escape sequence that cannot be read")
    return [
        Identifier(
            value=segment.component_of(repetition),
            authority=segment.component_of(repetition, 4),
            type_code=segment.component_of(repetition, 5).upper(),
            oid=segment.component_of(repetition, 4, 2),
        )
        for repetition in segment.repetitions(field)
    ]


def to_iso(timestamp: str) -> str:
    """Return an HL7 timestamp in ISO 8601. Any other text is returned as it is."""
    if not (match := _TIMESTAMP.fullmatch(timestamp)):
        return timestamp
    year, month, day, hour, minute, second = match.groups("00")[:6]
    return f"{year}-{month}-{day}T{hour}:{minute}:{second}{match[7] or ''}"


def iso_time(timestamp: str, msh: Segment, mapper: CodeMapper) -> str:
    """Return a timestamp in ISO 8601, with MSH-7's offset if it has no offset of its own.

    The standard makes that offset the default for the whole message. Some senders write MSH-7
    in UTC and the rest in local time, so a zone in the feed file overrides the rule.
    """
    offset = re.search(r"[+-]\d{4}$", msh.get(7))
    if not offset or mapper.feed.zone or not re.fullmatch(r"\d{10,14}(\.\d+)?", timestamp):
        return to_iso(timestamp)
    iso = to_iso(timestamp + offset[0])
    with suppress(ValueError):  # The mapper reports an invalid time.
        time = datetime.fromisoformat(iso)
        if time.utcoffset() != time.replace(tzinfo=mapper.zone).utcoffset():
            mapper.diagnostics.warn(
                "times without a zone take MSH-7's offset, which is not that of "
                f"{mapper.zone}; if they are local, give `zone` in a --feed file",
                noun="result",
            )
    return iso
