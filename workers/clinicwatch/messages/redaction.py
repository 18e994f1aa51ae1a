"""Removing names and birth dates from a message that is to become a dead letter.

The message was refused, so it may be malformed in any way. A name that is cut short is removed with
all that follows it. Everything else stays, since no other copy of its values may exist.
"""

import json
import re
from typing import Any

from clinicwatch.domain.measurements import normalize_name

_NOTE = "; names are removed"

# FHIR's elements, where `div` is a narrative in free text, and the usual columns of a row.
_PERSONAL_KEY = (
    "family|given|div|dob|surname|forename|birth_?date|date_?of_?birth"
    "|(?:pat(?:ient)?_?)?(?:first|middle|last|given|family|full)_?name|pat(?:ient)?_?name"
)
# In text that cannot be parsed, nothing says whether these two are a person's or a result's.
_DOUBTFUL_KEY = f"{_PERSONAL_KEY}|name|display"

_PEOPLE = ("Patient", "Person", "RelatedPerson")
_KEPT_ELEMENTS = (
    *("resourceType", "id", "meta", "identifier", "active", "deceasedBoolean", "deceasedDateTime"),
    *("address", "managingOrganization", "link"),
)
_REFERENCES_TO_PEOPLE = ("subject", "patient", "other", "beneficiary", "subscriber", "focus")

# A key and its value in broken JSON. A list or an object may hold one more of its kind.
_JSON_MEMBER = re.compile(
    rb"""
    (?P<key> \\?["'] (?:%b) \\?["'] \s*:\s* )
    (?: \\" .*? (?:\\"|\Z)
      | " (?:[^"\\]|\\.)*+ "?
      | ' (?:[^'\\]|\\.)*+ '?
      | \[ (?:[^][] | \[[^]]*+\]?)*+ \]?
      | \{ (?:[^{}] | \{[^}]*+\}?)*+ \}?
      | [^,}]*+
    )"""
    % _DOUBTFUL_KEY.encode(),
    re.VERBOSE | re.IGNORECASE | re.DOTALL,
)
_XML = re.compile(rb"\A\W*<[?\w]|xmlns")
# An element of FHIR, of HL7 v2 or of a row, in XML.
_XML_ELEMENT = re.compile(
    rb"<((?:\w+:)?(?:%b|PID\.[5679]|MRG\.7|NK1|GT1|IN[123]))(?=[\s/>])(?:[^>]*/>|.*?(?:</\1>|\Z))"
    % _DOUBTFUL_KEY.encode(),
    re.IGNORECASE | re.DOTALL,
)

_HL7_DELIMITER = re.compile(rb"MSH([^\w\s])[^\w\s]{2}|PID(\|)")
# The fields that are kept of the HL7 segments that describe a person. Other such segments, which
# are about relatives, guarantors and insurance or are a site's own, keep none.
_KEPT_FIELDS = {b"PID": (1, 2, 3, 11, 12, 29, 30), b"MRG": (1, 4)}
# Segments may share a line, as when a sender writes a backslash and "r" for a carriage return.
_LINE_START = rb"(?:\A|(?<=[\r\n\x0b\x1c])|(?<=\\[rn]))"
_WORD_START = rb"(?:%b|(?<=[\s>\\]))" % _LINE_START
_PERSONAL_SEGMENT = b"|".join(
    [
        rb"(?<![A-Za-z])PID",
        _WORD_START + rb"(?:PID|MRG|NK1|GT1|IN[123])",
        _LINE_START + rb"Z[A-Z0-9]{2}",
    ]
)
_OTHER_SEGMENT = _WORD_START + rb"(?:MSH|EVN|PD1|PV[12]|OB[RX]|ORC|SPM|NTE|DG1|AL1|ROL|[BF][HT]S)"


def without_names(content: bytes, fault: str) -> tuple[bytes, str]:
    """Return a message without its names and birth dates, and its fault, which then says so."""
    redacted = _redact(content)
    return redacted, fault if redacted == content else fault.removesuffix(_NOTE) + _NOTE


def _redact(content: bytes) -> bytes:
    try:
        document = json.loads(content)
        redacted = _redact_json(document, "")
    except (ValueError, RecursionError):
        return _redact_text(content)
    if redacted == document:
        return content
    # Ids stay in UTF-8, in which erasure looks for them. Half a surrogate pair stays an escape.
    return json.dumps(redacted, ensure_ascii=False).encode(errors="backslashreplace")


def _redact_text(content: bytes) -> bytes:
    """Return HL7, XML or broken JSON without what names a person."""
    text = content.replace(b"\0", b"")  # This makes UTF-16 and UTF-32 readable enough.
    redacted = _JSON_MEMBER.sub(rb"\g<key>null", _redact_hl7(text))
    if _XML.search(text):
        redacted = _XML_ELEMENT.sub(b"", redacted)
    return content if redacted == text else redacted


def _redact_hl7(content: bytes) -> bytes:
    if not (header := _HL7_DELIMITER.search(content)):
        return content
    delimiter = header[1] or header[2]
    start = rb"(?:%b)%b" % (_PERSONAL_SEGMENT, re.escape(delimiter))
    # A personal segment runs up to the next known one, since a line may be broken inside a name.
    end = rb"(?:%b|%b)%b" % (_PERSONAL_SEGMENT, _OTHER_SEGMENT, re.escape(delimiter))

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
        content = value.encode(errors="replace")
        redacted = _redact_text(content)
        return value if redacted == content else redacted.decode(errors="replace")
    if not isinstance(value, dict):
        return value
    is_person = value.get("resourceType") in _PEOPLE
    is_reference = "reference" in value or key in _REFERENCES_TO_PEOPLE
    # A row's `name` is its patient's, unless the row is of one result, which it may name.
    columns = set(map(normalize_name, value))
    is_row = not columns.isdisjoint(("patientid", "patient", "mrn")) and "value" not in columns
    has_persons_name = is_row or key in _REFERENCES_TO_PEOPLE

    def is_personal(name: str, item: Any) -> bool:
        if is_person:
            return name not in _KEPT_ELEMENTS
        if name.lower() == "name":
            return has_persons_name or isinstance(item, list | dict)
        if name == "display":
            return is_reference
        return bool(re.fullmatch(_PERSONAL_KEY, normalize_name(name)))

    return {
        name: _redact_json(item, name)
        for name, item in value.items()
        if not is_personal(name, item)
    }
