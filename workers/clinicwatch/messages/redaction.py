"""Removing names and birth dates from a message that is to become a dead letter.

The message was refused, so it may be malformed in any way. What is doubtful is removed.
"""

import json
import re
from typing import Any

from clinicwatch.domain.measurements import normalize_name

# The fields that are kept of the HL7 segments that describe a person. Other such segments, which
# are about relatives, guarantors and insurance or are a site's own, keep none.
_KEPT_FIELDS = {b"PID": (1, 2, 3, 11, 12, 29, 30), b"MRG": (1, 4)}
_PERSONAL = rb"PID|MRG|NK1|GT1|IN[123]|Z[A-Z0-9]{2}"
_IMPERSONAL = rb"MSH|EVN|PD1|PV[12]|OB[RX]|ORC|SPM|NTE|DG1|AL1|ROL|[BF][HT]S"
# Segments may share a line, as when a sender writes a backslash and "r" for a carriage return.
_BOUNDARY = rb"(?:\A|(?<=[\s\x0b\x1c>\\])|(?<=\\[rn]))"

_PEOPLE = ("Patient", "Person", "RelatedPerson")
_KEPT_ELEMENTS = (
    *("resourceType", "id", "meta", "identifier", "active", "deceasedBoolean", "deceasedDateTime"),
    *("address", "managingOrganization", "link"),
)
# FHIR's elements, where `div` is a narrative in free text, and the usual columns of a row.
_PERSONAL_KEY = (
    "family|given|div|dob|surname|forename|birth_?date|date_?of_?birth"
    "|(?:pat(?:ient)?_?)?(?:first|middle|last|given|family|full)_?name|pat(?:ient)?_?name"
)
_REFERENCES_TO_PEOPLE = ("subject", "patient", "other", "beneficiary", "subscriber", "focus")
# This finds what may be a name in XML, or in JSON that cannot be parsed.
_PERSONAL_MARKUP = re.compile(
    rb"""["'](?:%(key)b|display|(?-i:Patient))\\?["']|<(?:\w+:)?(?:%(key)b|display|Patient|PID)\b"""
    % {b"key": _PERSONAL_KEY.encode()},
    re.IGNORECASE,
)
_HL7_DELIMITER = re.compile(rb"MSH([^\w\s])[^\w\s]{2}|PID(\|)")


def without_names(content: bytes, fault: str) -> tuple[bytes, str]:
    """Return a message without its names and birth dates, and its fault, which then says so."""
    redacted = _redact(content)
    if redacted == content:
        return content, fault
    note = "names are removed" if redacted else "it may hold names, and is not kept"
    return redacted, f"{fault}; {note}"


def _redact(content: bytes) -> bytes:
    try:
        document = json.loads(content)
        redacted = _redact_json(document, "")
    except (ValueError, RecursionError):
        text = content.replace(b"\0", b"")  # This makes UTF-16 and UTF-32 readable enough.
        if _PERSONAL_MARKUP.search(text):
            return b""
        redacted_text = _redact_hl7(text)
        return content if redacted_text == text else redacted_text
    return content if redacted == document else json.dumps(redacted).encode()


def _redact_hl7(content: bytes) -> bytes:
    if not (header := _HL7_DELIMITER.search(content)):
        return content
    delimiter = header[1] or header[2]
    escaped = re.escape(delimiter)
    start = rb"(?:%b(?:%b)|(?<![A-Za-z])PID)%b" % (_BOUNDARY, _PERSONAL, escaped)
    # A personal segment runs up to the next known one, since a line may be broken inside a name.
    end = rb"%b(?:%b|%b)%b" % (_BOUNDARY, _PERSONAL, _IMPERSONAL, escaped)

    def redact(segment: re.Match[bytes]) -> bytes:
        text = segment[0].rstrip(b"\r\n")
        name, *fields = text.split(delimiter)
        kept = _KEPT_FIELDS.get(name, ())
        fields = [field if number in kept else b"" for number, field in enumerate(fields, 1)]
        return delimiter.join([name, *fields]) + segment[0][len(text) :]

    return re.sub(rb"%b.*?(?=%b|\Z)" % (start, end), redact, content, flags=re.DOTALL)


def _redact_json(value: Any, key: str) -> Any:
    """Return a JSON value, which stands under `key`, without what names a person."""
    if isinstance(value, list):
        return [_redact_json(item, key) for item in value]
    if isinstance(value, str):  # It may be a whole message that was wrapped in JSON.
        return _redact_hl7(value.encode(errors="replace")).decode() if "PID|" in value else value
    if not isinstance(value, dict):
        return value
    is_person = value.get("resourceType") in _PEOPLE
    is_reference = "reference" in value or key in _REFERENCES_TO_PEOPLE
    # A row's `name` is its patient's, unless the row is of one result, which it may name.
    columns = set(map(normalize_name, value))
    is_patients_row = not columns.isdisjoint(("patientid", "patient")) and "value" not in columns
    return {
        name: _redact_json(item, name)
        for name, item in value.items()
        if (name in _KEPT_ELEMENTS or not is_person)
        and not re.fullmatch(_PERSONAL_KEY, normalize_name(name))
        and not (name == "display" and is_reference)
        and not (name.lower() == "name" and (is_patients_row or isinstance(item, list | dict)))
    }
