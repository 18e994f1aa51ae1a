"""Choosing a patient id from the identifiers that come with an observation.

Any doubt stops the reading, because a wrong guess could merge two patients or split one.
"""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from clinicwatch.domain.numbers import is_missing
from clinicwatch.domain.visit import MAX_IDENTIFIER_LENGTH
from clinicwatch.errors import InputError
from clinicwatch.ingest.common.feed_config import Feed
from clinicwatch.ingest.common.files import REPLACEMENT_CHARACTER

MEDICAL_RECORD_NUMBER = "MR"
# These identifier types, from HL7's table 0203, name a machine, a stay, an order or a specimen.
_NON_PERSON_TYPES = frozenset(("U", "SNO", "UDI", "VN", "AN", "ACSN", "PLAC", "FILL", "SID"))
_NAME_THE_AUTHORITY = "in a --feed file, name the `authority` whose ids to use"


class UndecodableError(ValueError):
    """An identifier has bytes that did not decode, which the right code page would fix."""


class Identifier(NamedTuple):
    """One of a patient's identifiers, such as one repetition of PID-3."""

    value: str
    authority: str = ""  # The name of the assigning authority.
    type_code: str = ""  # From HL7's table 0203.
    oid: str = ""  # The assigning authority's universal id, which is another name for it.

    @property
    def key(self) -> tuple[str, str]:
        return self.value, self.authority


def clean_identifier(text: str) -> str | None:
    """Return an identifier trimmed but otherwise as written, or None if it is missing.

    Leading zeros are kept. Raise `ValueError` if the text cannot serve as an identifier.
    """
    # Spreadsheets write ="007" to keep zeros, data frames write 7.0 for 7, and macOS stores accents
    # apart from their letters.
    text = re.sub(r'^(?:="(.*)"|([0-9]+)\.0)$', r"\1\2", text.strip())
    text = unicodedata.normalize("NFC", text)
    if REPLACEMENT_CHARACTER in text:
        raise UndecodableError("is not in the --encoding")
    if re.search("[\0\ud800-\udfff]", text):
        raise ValueError("contains NUL or is not text")
    if len(text) > MAX_IDENTIFIER_LENGTH:
        raise ValueError(f"is over {MAX_IDENTIFIER_LENGTH} characters long")
    if re.fullmatch(r"\d([.,]\d+)?[Ee]\+\d+", text):  # Rounded ids would merge patients.
        raise ValueError("was rounded by a spreadsheet, as in 1.2E+11")
    return None if is_missing(text) else text


class PatientIdResolver:
    """Chooses the patient ids of one input, tracks merges, and detects conflicting ids.

    `earlier_authorities` has the authority of each id in earlier inputs, so that two authorities
    that assign the same id are also caught across inputs.
    """

    def __init__(self, feed: Feed, earlier_authorities: Mapping[str, str] = {}) -> None:
        self._feed_authorities = feed.authorities
        self._qualify = feed.qualify
        self._earlier_authorities = earlier_authorities
        self.authority_by_patient: dict[str, str] = {}
        self.resolved_ids: set[str] = set()  # Every patient id that has been resolved.
        self._merged_into: dict[str, str] = {}
        # The patient id that each chosen identifier became, by `Identifier.key`.
        self._chosen: dict[tuple[str, str], str] = {}
        # Where each identifier that was not chosen was seen, with the patient id chosen instead.
        self._alternates: dict[tuple[Identifier, str], str] = {}

    def resolve(self, identifiers: Sequence[Identifier], location: str) -> str:
        """Return the patient id: the medical record number, or else the first usable identifier.

        Raise `ValueError` if there is none, and `InputError` if two authorities assign that id.
        """
        candidates = self._candidates(identifiers)
        chosen = _best(candidates)
        patient_id = clean_identifier(chosen.value)
        authority = chosen.authority or chosen.oid
        if patient_id and self._qualify and authority:
            patient_id = clean_identifier(f"{authority}/{patient_id}")
        if not patient_id:
            raise ValueError("is missing")
        if not self._feed_authorities:  # The ids of a single authority cannot conflict.
            if authority:
                self._claim(patient_id, authority, location)
            self._chosen[chosen.key] = patient_id
            for candidate in candidates:
                if candidate != chosen:
                    self._alternates[candidate, patient_id] = location
        self.resolved_ids.add(patient_id)
        return patient_id

    def changes_other_identifier(
        self, old: Sequence[Identifier], new: Sequence[Identifier]
    ) -> bool:
        """Return whether a merge is of identifiers that are not patient ids, such as a passport's.

        The old one could equal some other patient's id.
        """
        try:
            old_type, new_type = (_best(self._candidates(each)).type_code for each in (old, new))
        except ValueError:
            return False
        return old_type not in ("", new_type) and any(id_.type_code == old_type for id_ in new)

    def merge(self, old_id: str, new_id: str) -> None:
        """Note that `old_id` is replaced by `new_id`."""
        if self.after_merges(new_id) == old_id:  # This undoes or reverses an earlier merge.
            self._merged_into.pop(new_id, None)
        if old_id != new_id:
            self._merged_into[old_id] = new_id

    def after_merges(self, patient_id: str) -> str:
        """Return the id that a patient has after all merges."""
        while patient_id in self._merged_into:
            patient_id = self._merged_into[patient_id]
        return patient_id

    def check_conflicts(self) -> None:
        """Raise `InputError` if the identifiers show that one person was given two patient ids."""
        patient_by_key = dict(self._chosen)
        for (alternate, patient_id), location in self._alternates.items():
            if alternate.authority and alternate.type_code in (MEDICAL_RECORD_NUMBER, ""):
                patient_by_key.setdefault(alternate.key, patient_id)
            other_id = patient_by_key.get(alternate.key, patient_id)
            if self.after_merges(other_id) != self.after_merges(patient_id):
                raise InputError(
                    f"{location}: this patient goes by another id elsewhere; {_NAME_THE_AUTHORITY}"
                )

    def _candidates(self, identifiers: Sequence[Identifier]) -> list[Identifier]:
        """Return the identifiers that could be the patient id. Raise `ValueError` for none."""
        present = [id_ for id_ in identifiers if not is_missing(id_.value)]
        if not present:
            raise ValueError("is missing")
        if self._feed_authorities:
            candidates = [
                id_ for id_ in present if {id_.authority, id_.oid} & self._feed_authorities
            ]
            cause = "has no identifier of the feed's `authority`"
        else:
            candidates = [id_ for id_ in present if id_.type_code not in _NON_PERSON_TYPES]
            cause = "is missing: its identifier's type is not a person's"
        if not candidates:
            raise ValueError(cause)
        return candidates

    def _claim(self, patient_id: str, authority: str, location: str) -> None:
        """Note which authority assigns an id. Raise `InputError` if another one already does."""
        known = self._earlier_authorities.get(patient_id, authority)
        earlier = self.authority_by_patient.setdefault(patient_id, known)
        if earlier != authority:
            raise InputError(
                f"{location}: the authorities {earlier[:80]!r} and {authority[:80]!r} give out the "
                f"same id; {_NAME_THE_AUTHORITY}, or set `qualify = true`"
            )


def _best(candidates: Sequence[Identifier]) -> Identifier:
    """Return the first medical record number, or else the first identifier."""
    record_numbers = (id_ for id_ in candidates if id_.type_code == MEDICAL_RECORD_NUMBER)
    return next(record_numbers, candidates[0])
