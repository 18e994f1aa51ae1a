"""The link from a patient's page to the site's own health record."""

import re
from dataclasses import dataclass
from urllib.parse import quote

from clinicwatch.errors import InputError

PLACEHOLDER = "{patient_id}"
_SITE = re.compile(r"https?://[^\s/?#@\\{}]+[/?#]", re.IGNORECASE)


@dataclass(frozen=True)
class ChartUrl:
    """An address with a placeholder for the patient's id."""

    template: str

    def __post_init__(self) -> None:
        if PLACEHOLDER not in self.template:
            fault = f"has no {PLACEHOLDER}"
        elif not _SITE.match(self.template):
            fault = "must begin with https:// or http://, and a fixed host without a password"
        elif re.search(r"[{}\s]", self.template.replace(PLACEHOLDER, "")):
            fault = f"may hold no space, and no braces but those of {PLACEHOLDER}"
        else:
            return
        raise InputError(
            f"--chart-url {fault}; an example is https://ehr.example/chart?mrn={PLACEHOLDER}"
        )

    def of(self, patient_id: str) -> str | None:
        """Return a patient's address, or None if a browser would take the id for a folder."""
        if patient_id in (".", ".."):
            return None
        return self.template.replace(PLACEHOLDER, quote(patient_id, safe=""))
