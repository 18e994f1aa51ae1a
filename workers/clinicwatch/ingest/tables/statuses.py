"""Reading the status of a table's row, which each laboratory system words in its own way."""

import re
from functools import lru_cache

from clinicwatch.domain.measurements import normalize_name

_HEADER = re.compile(
    r"(?:(?:lab|test|results?|obs|observation|obx|report|verification)+status(?:code|name|text)?|"
    r"obx11)"
)
# The words for each of FHIR's statuses. HL7's letters are included. The first to match wins.
_WORDINGS = {
    "entered-in-error": r"[dw]|.*\b(?:error|erroneous|deleted|void(?:ed)?|retracted|withdrawn|"
    r"refuted|wrong)\b.*",
    "cancelled": r"x|.*\b(?:cancell?ed|rejected|invalid|not (?:done|performed)|ruled out)\b.*",
    "registered": r"[ino]|registered|ordered|collected|received|pending|in (?:progress|process)|"
    r"provisional|unconfirmed|suspected|differential",
    "preliminary": r"[prs]|(?:prelim|preliminary|partial|interim|unverified)(?: result| report)?",
    "corrected": r"[ca]|(?:corrected|amended|modified|edited|revised)(?: result| report)?"
    r"(?: final)?",
    "final": r"[fuvb]?|unknown|(?:final|completed?|resulted|reported|confirmed|valid|validated|"
    r"(?:auth )?verified)(?: result| report)?",
}


def is_status_header(header: str) -> bool:
    """Return whether a header names a result's status. A bare "status" may be the patient's."""
    return bool(_HEADER.fullmatch(normalize_name(header)))


@lru_cache(256)
def fhir_status(text: str) -> str | None:
    """Return FHIR's word for a status, or None if it is not known. An empty one is final."""
    words = " ".join(re.findall(r"[^\W_]+", text[:100].casefold()))
    return next((status for status, form in _WORDINGS.items() if re.fullmatch(form, words)), None)


def unknown_status_warning(header: str) -> str:
    return f"column {header[:64]!r} has statuses that are not known, and are taken as final"
