"""Following a FHIR reference to a patient or a clinic."""

import re
from collections import ChainMap
from collections.abc import Callable, Iterable, Mapping, MutableMapping
from contextlib import suppress
from dataclasses import dataclass
from dataclasses import replace as changed
from typing import Any, Self
from urllib.parse import unquote

import msgspec
from msgspec.structs import replace

from clinicwatch.ingest.fhir import resources
from clinicwatch.ingest.fhir.resources import BundleEntry, Context, FhirReference
from clinicwatch.ingest.observations import patient_ids
from clinicwatch.ingest.observations.patient_ids import RECORD_NUMBER

_FIELDS = {"Patient": ("address", "identifier", "link"), "Encounter": ("serviceProvider",)}
_LITERAL = re.compile(r"(?:(.*)/)?([A-Z][A-Za-z]+)/([^/?]+)(?:/_history/[^/]+)?")
_SEARCH = re.compile(r"(?:.*/)?(?:([A-Z][A-Za-z]+)\?)?identifier=(?:([^|&,]*)\|)?([^|&,]+)")
_UUID = "urn:uuid:"
_TEMPORARY = re.compile(r"(?:(?:urn:uuid:)?[0-9a-fA-F]{8}-[0-9a-fA-F-]{27})?")
_RECORD_NUMBER = resources.Concept((resources.Coding(RECORD_NUMBER),))


def context_of(resource: Mapping[str, Any]) -> Context:
    fields = "resourceType", "id", *_FIELDS.get(str(resource.get("resourceType")), ())
    return msgspec.convert({name: resource[name] for name in fields if name in resource}, Context)


def directory(found: Iterable[object], *, is_nested: bool = False) -> dict[str, Context]:
    """The Patients and Encounters among resources and in their Bundles, by relative address."""
    known: dict[str, Context] = {}
    for resource in found:
        if isinstance(resource, dict) and isinstance(entries := resource.get("entry"), list):
            inner = (each.get("resource") for each in entries if isinstance(each, dict))
            known |= {} if is_nested else directory(inner, is_nested=True)
        elif isinstance(resource, dict) and resource.get("resourceType") in tuple(_FIELDS):
            with suppress(ValueError):
                context = context_of(resource)
                known[f"{context.resource_type}/{context.id}"] = context
    return known


def search(text: str) -> tuple[str, resources.FhirIdentifier] | None:
    """The type and the identifier in a conditional reference or request."""
    if found := _SEARCH.fullmatch(unquote(text)):
        return found[1] or "", resources.FhirIdentifier(found[3], found[2] or "")
    return None


@dataclass(frozen=True)
class ReferenceScope:
    """The resources that a reference can mean: those around it, and else the input's others."""

    elsewhere: Callable[[], Mapping[str, Context]] = dict
    near: MutableMapping[str, Context] | None = None  # None outside any Bundle
    server: str = ""  # against which a relative reference is read

    def at(self, url: str) -> Self:
        literal = _LITERAL.fullmatch(url)
        return changed(self, server=literal[1]) if literal and literal[1] else self

    def within(self, entries: Iterable[BundleEntry]) -> Self:
        near: dict[str, Context] = {}
        for entry in entries:
            with suppress(ValueError):  # the entry itself is named when its turn comes
                context = context_of(entry.resource)
                names = entry.full_url, f"{context.resource_type}/{context.id}"
                asked = search(entry.request.if_none_exist) or search(entry.request.url)
                # The server is to find the patient, so a UUID here is a name for the while.
                if (
                    asked
                    and context.resource_type == "Patient"
                    and _TEMPORARY.fullmatch(context.id)
                ):
                    own = replace(asked[1], type=_RECORD_NUMBER)
                    context = replace(context, id="", identifier=(own, *context.identifier))
                near |= dict.fromkeys(filter(None, names), context)
        return changed(self, near=ChainMap(near, self.near) if self.near else near)

    def follow(self, reference: FhirReference) -> Context:
        url, near = reference.reference, self.near or {}
        if url in near:
            return near[url]
        if literal := _LITERAL.fullmatch(url):
            name = f"{literal[2]}/{literal[3]}"
            return near.get(name) or self.elsewhere().get(name) or Context(literal[2], literal[3])
        if asked := search(url):
            return Context(asked[0], identifier=(asked[1],))
        # Outside a Bundle, a UUID is no name for the while but the resource's own.
        own = url.removeprefix(_UUID) if url.startswith(_UUID) and self.near is None else ""
        known = own and (
            self.elsewhere().get(f"Patient/{own}") or self.elsewhere().get(f"Encounter/{own}")
        )
        return known or Context(reference.type.rpartition("/")[2], own)

    def patient(self, reference: FhirReference) -> list[patient_ids.Identifier]:
        """The resource's id, and then its identifiers. Raises `ValueError` if it is no Patient."""
        found = self.follow(reference)
        if found.resource_type not in ("Patient", ""):
            raise ValueError("subject is not a Patient")
        literal = _LITERAL.fullmatch(reference.reference)
        server = (literal[1] or self.server) if literal else ""
        return [
            patient_ids.Identifier(found.id, server, RECORD_NUMBER),
            *(
                patient_ids.Identifier(each.value, each.system, next(iter(each.type.codes), ""))
                for each in (*found.identifier, reference.identifier)
            ),
        ]

    def is_same(self, one: FhirReference, other: FhirReference) -> bool:
        found = self.follow(one)
        return one == other or (bool(found.id or found.identifier) and found == self.follow(other))

    def clinic(self, encounter: FhirReference) -> str:
        provider = self.follow(encounter).service_provider
        found, url = self.follow(provider), provider.reference
        temporary = url.removeprefix(_UUID) if url.startswith(_UUID) else ""
        return found.id or temporary or (*found.identifier, provider.identifier)[0].value
