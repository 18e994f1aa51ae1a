"""Who a result's patient is. A doubt stops the reading: a guess could merge two, or split one."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from clinicwatch.domain.numbers import is_missing
from clinicwatch.domain.visit import MAX_IDENTIFIER_LENGTH
from clinicwatch.errors import InputError
from clinicwatch.ingest.common.feed_config import Feed
from clinicwatch.ingest.common.files import UNDECODABLE

RECORD_NUMBER = "MR"
# Types of identifier, from HL7's table 0203, that name a machine, a stay, an order or a specimen.
_NO_PERSON = frozenset(("U", "SNO", "UDI", "VN", "AN", "ACSN", "PLAC", "FILL", "SID"))
_CURE = "in a --feed file, name the `authority` whose ids to use, or set `qualify = true`"


class UndecodableError(ValueError):
    """Text that the right code page would mend."""


class Identifier(NamedTuple):
    value: str
    authority: str = ""
    kind: str = ""
    oid: str = ""  # the authority's other name


def identifier(text: str) -> str | None:
    """Trimmed, and otherwise as written: leading zeros stay. None if it is missing."""
    # Spreadsheets write ="007" to keep zeros, data frames write 7.0 for 7, and macOS stores accents
    # apart from their letters.
    text = re.sub(r'^(?:="(.*)"|([0-9]+)\.0)$', r"\1\2", text.strip())
    text = unicodedata.normalize("NFC", text)
    if UNDECODABLE in text:
        raise UndecodableError("is not in the --encoding")
    if re.search("[\0\ud800-\udfff]", text):
        raise ValueError("contains NUL or is not text")
    if len(text) > MAX_IDENTIFIER_LENGTH:
        raise ValueError(f"is over {MAX_IDENTIFIER_LENGTH} characters long")
    if re.fullmatch(r"\d([.,]\d+)?[Ee]\+\d+", text):  # it would merge patients
        raise ValueError("was rounded by a spreadsheet, as in 1.2E+11")
    return None if is_missing(text) else text


class PatientIdResolver:
    """The patients of one input. `authorities` may outlive it, to catch a clash between inputs."""

    def __init__(self, feed: Feed, authorities: dict[str, str] | None = None) -> None:
        self._wanted, self._qualify = feed.authorities, feed.qualify
        self.authorities = {} if authorities is None else authorities  # by patient id
        self.named: set[str] = set()
        self.merges: dict[str, str] = {}
        self._chosen: dict[tuple[str, str], str] = {}
        self._passed_over: dict[tuple[Identifier, str], str] = {}  # with the id chosen, to a place

    def patient(self, identifiers: Sequence[Identifier], place: str) -> str:
        """Their record number, or else their first identifier. Raises `ValueError` without one."""
        given = [each for each in identifiers if not is_missing(each.value)]
        if self._wanted:
            fitting = [each for each in given if {each.authority, each.oid} & self._wanted]
            lack = "has no identifier of the feed's `authority`"
        else:
            fitting = [each for each in given if each.kind not in _NO_PERSON]
            lack = "is missing: its identifier's type is not a person's"
        if not fitting:
            raise ValueError(lack if given else "is missing")
        chosen = next((each for each in fitting if each.kind == RECORD_NUMBER), fitting[0])
        name, authority = identifier(chosen.value), chosen.authority or chosen.oid
        if name and self._qualify and authority:
            name = identifier(f"{authority}/{name}")
        if not name:
            raise ValueError("is missing")
        if not self._wanted:
            if authority and (other := self.authorities.setdefault(name, authority)) != authority:
                both = f"{other[:80]!r} and {authority[:80]!r}"
                raise InputError(f"{place}: the authorities {both} give out the same id; {_CURE}")
            self._chosen[chosen[:2]] = name
            self._passed_over |= {(each, name): place for each in fitting if each != chosen}
        self.named.add(name)
        return name

    def merge(self, old: str, new: str) -> None:
        if self.final(new) == old:  # the merge is undone, or turned round
            self.merges.pop(new, None)
        if old != new:
            self.merges[old] = new

    def final(self, patient: str) -> str:
        while patient in self.merges:
            patient = self.merges[patient]
        return patient

    def check(self) -> None:
        """Refuse an input in which one person goes by two ids."""
        owners = dict(self._chosen)
        for (other, name), place in self._passed_over.items():
            if other.authority and other.kind in (RECORD_NUMBER, ""):
                owners.setdefault(other[:2], name)
            if self.final(owners.get(other[:2], name)) != self.final(name):
                cure = "in a --feed file, name the `authority` whose ids to use"
                raise InputError(f"{place}: this patient goes by another id elsewhere; {cure}")
