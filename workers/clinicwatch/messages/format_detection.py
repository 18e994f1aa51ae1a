"""Recognise the format of a message that is not a visit, to help whoever must fix its source."""

import re

_SEARCHED_BYTES = 65_536
# Each format as a dead letter describes it, with its pattern. The first that matches wins.
_PATTERNS = {
    "a whole Kafka batch, which cannot be unpacked or unpacks to too much": rb"\A\0.{15}\x02",
    "schema-registry framing": rb"\A\0.{5}",
    "HL7 v2": rb"\A(?:\xef\xbb\xbf)?\s*(?:MSH|FHS|BHS)[^\w\s]",
    "FHIR": rb'"resourceType"\s*:|xmlns="http://hl7\.org/fhir"',
    "a Debezium envelope": rb'\A(?=.*"op"\s*:)(?=.*"(?:after|before)"\s*:)',
    "a Kafka Connect envelope": rb'\A(?=.*"schema"\s*:)(?=.*"payload"\s*:)',
}


def detect_format(value: bytes) -> str | None:
    """Return a description of the format that a message appears to be in, if it is recognised."""
    start = value[:_SEARCHED_BYTES]
    for description, pattern in _PATTERNS.items():
        if re.search(pattern, start, re.DOTALL):
            return description
    return None
