"""Naming the format of a message that is no visit, for whoever must mend its source."""

import re

_HEAD = 65_536  # bytes
# The first that matches wins.
_SIGNS = {
    "a whole Kafka batch, which cannot be unpacked or unpacks to too much": rb"\A\0.{15}\x02",
    "schema-registry framing": rb"\A\0.{5}",
    "HL7 v2": rb"\A(?:\xef\xbb\xbf)?\s*(?:MSH|FHS|BHS)[^\w\s]",
    "FHIR": rb'"resourceType"\s*:|xmlns="http://hl7\.org/fhir"',
    "a Debezium envelope": rb'\A(?=.*"op"\s*:)(?=.*"(?:after|before)"\s*:)',
    "a Kafka Connect envelope": rb'\A(?=.*"schema"\s*:)(?=.*"payload"\s*:)',
}


def format_of(value: bytes) -> str | None:
    head = value[:_HEAD]
    return next((name for name, sign in _SIGNS.items() if re.search(sign, head, re.DOTALL)), None)
