"""Resolving FHIR references to patients and clinics within an input. No server is ever asked."""

import dataclasses
import re
from collections import ChainMap
from collections.abc import Callable, Iterable, Mapping, MutableMapping
from contextlib import suppress
from typing import Any, NamedTuple, Self
from urllib.parse import unquote

import msgspec

from clinicwatch.ingest.fhir.resources import (
    BundleEntry,
    CodeableConcept,
    Coding,
    FhirIdentifier,
    FhirReference,
    ReferencedResource,
)
from clinicwatch.ingest.observations.patient_ids import MEDICAL_RECORD_NUMBER, Identifier

# The fields that are read from each type of resource. Other types use some of the same names for
# other structures, which would fail validation.
_FIELDS_BY_TYPE = {"Patient": ("address", "identifier", "link"), "Encounter": ("serviceProvider",)}
# A literal reference, such as https://example.org/fhir/Patient/7/_history/2.
_LITERAL = re.compile(
    r"(?:(?P<server>.*)/)?(?P<type>[A-Z][A-Za-z]+)/(?P<id>[^/?]+)(?:/_history/[^/]+)?"
)
# A conditional reference, such as Patient?identifier=urn:mrn|4410.
_CONDITIONAL = re.compile(
    r"(?:.*/)?(?:(?P<type>[A-Z][A-Za-z]+)\?)?identifier=(?:(?P<system>[^|&,]*)\|)?(?P<id>[^|&,]+)"
)
_UUID_PREFIX = "urn:uuid:"
_UUID_OR_EMPTY = re.compile(r"(?:(?:urn:uuid:)?[0-9a-fA-F]{8}-[0-9a-fA-F-]{27})?")
_RECORD_NUMBER_TYPE = CodeableConcept((Coding(MEDICAL_RECORD_NUMBER),))


class IdentifierSearch(NamedTuple):
    """What a conditional reference or a conditional request searches for."""

    resource_type: str
    identifier: FhirIdentifier


def parse_search(url: str) -> IdentifierSearch | None:
    """Return the search in a conditional reference or request, or None if the URL is not one."""
    if not (match := _CONDITIONAL.fullmatch(unquote(url))):
        return None
    return IdentifierSearch(match["type"] or "", FhirIdentifier(match["id"], match["system"] or ""))


def parse_referenced(resource: Mapping[str, Any]) -> ReferencedResource:
    """Return the fields of a resource that references need. Raise `ValueError` if one is bad."""
    fields = "resourceType", "id", *_FIELDS_BY_TYPE.get(str(resource.get("resourceType")), ())
    present = {name: resource[name] for name in fields if name in resource}
    return msgspec.convert(present, ReferencedResource)


def index_resources(documents: Iterable[object]) -> dict[str, ReferencedResource]:
    """Return the Patients and Encounters among JSON documents, by relative URL ("Patient/7").

    The entries of a Bundle are included, but not those of a Bundle inside another.
    """
    index = {}
    for document in documents:
        entries = _bundle_resources(document)
        for resource in [document] if entries is None else entries:
            if not isinstance(resource, dict) or _bundle_resources(resource) is not None:
                continue
            # A tuple is searched, because a malformed type may not be hashable.
            if resource.get("resourceType") in tuple(_FIELDS_BY_TYPE):
                with suppress(ValueError):
                    parsed = parse_referenced(resource)
                    index[f"{parsed.resource_type}/{parsed.id}"] = parsed
    return index


@dataclasses.dataclass(frozen=True)
class ReferenceScope:
    """The resources that a reference can lead to: the enclosing Bundles', and then the input's."""

    # Returns `index_resources` of the whole input. It is lazy because it reads the input again.
    input_index: Callable[[], Mapping[str, ReferencedResource]] = dict
    # The entries of the enclosing Bundles and the contained resources, or None if there are none.
    local: MutableMapping[str, ReferencedResource] | None = None
    server: str = ""  # The base URL of relative references.
    has_results: bool = False  # Whether an enclosing resource is, or has, an Observation.

    def with_server_of(self, full_url: str) -> Self:
        """Return the scope of an entry, whose relative references mean the server in its URL."""
        literal = _LITERAL.fullmatch(full_url)
        if literal and literal["server"]:
            return dataclasses.replace(self, server=literal["server"])
        return self

    def with_entries(self, entries: Iterable[BundleEntry]) -> Self:
        """Return the scope inside a Bundle, whose entries take precedence over those outside."""
        local: dict[str, ReferencedResource] = {}
        for entry in entries:
            try:
                resource = parse_referenced(entry.resource)
            except ValueError:
                continue  # The reader reports this entry when it reaches it.
            urls = filter(None, (entry.full_url, f"{resource.resource_type}/{resource.id}"))
            local |= dict.fromkeys(urls, apply_conditional_request(resource, entry))
        return dataclasses.replace(self, local=ChainMap(local, self.local) if self.local else local)

    def resolve(self, reference: FhirReference) -> ReferencedResource:
        """Return a reference's target. For an absent one, return what the reference itself says."""
        url = reference.reference
        local = self.local or {}
        if url in local:
            return local[url]
        if literal := _LITERAL.fullmatch(url):
            relative_url = f"{literal['type']}/{literal['id']}"
            return (
                local.get(relative_url)
                or self.input_index().get(relative_url)
                or ReferencedResource(literal["type"], literal["id"])
            )
        if search := parse_search(url):
            return ReferencedResource(search.resource_type, identifier=(search.identifier,))
        # Inside a Bundle a UUID is a temporary name, but outside one it is the resource's real id.
        resource_id = _uuid_in(url) if self.local is None else ""
        if resource_id:
            index = self.input_index()
            if target := index.get(f"Patient/{resource_id}") or index.get(
                f"Encounter/{resource_id}"
            ):
                return target
        return ReferencedResource(reference.type.rpartition("/")[2], resource_id)

    def patient_identifiers(self, reference: FhirReference) -> list[Identifier]:
        """Return the `patient_identifiers` of a reference's target, and the reference's own."""
        literal = _LITERAL.fullmatch(reference.reference)
        server = (literal["server"] or self.server) if literal else ""
        identifiers = patient_identifiers(self.resolve(reference), server)
        return [*identifiers, _to_identifier(reference.identifier)]

    def is_same_target(self, first: FhirReference, second: FhirReference) -> bool:
        """Return whether two references are equal, or lead to one resource that has an identity."""
        target = self.resolve(first)
        has_identity = bool(target.id or target.identifier)
        return first == second or (has_identity and target == self.resolve(second))

    def clinic_id(self, encounter: FhirReference) -> str:
        """Return the id of an Encounter's service provider, or an empty string if it has none."""
        return self.organization_id(self.resolve(encounter).service_provider)

    def organization_id(self, reference: FhirReference) -> str:
        """Return the id of a reference's target, or else its identifier, or an empty string."""
        provider = self.resolve(reference)
        identifier = provider.identifier[0] if provider.identifier else reference.identifier
        return provider.id or _uuid_in(reference.reference) or identifier.value


def patient_identifiers(patient: ReferencedResource, server: str = "") -> list[Identifier]:
    """Return a Patient's resource id, as a record number that `server` assigns, and its others.

    Raise `ValueError` if the resource is of another type.
    """
    if patient.resource_type not in ("Patient", ""):
        raise ValueError("subject is not a Patient")
    resource_id = Identifier(patient.id, server, MEDICAL_RECORD_NUMBER)
    return [resource_id, *map(_to_identifier, patient.identifier)]


def _to_identifier(identifier: FhirIdentifier) -> Identifier:
    return Identifier(identifier.value, identifier.system, next(iter(identifier.type.codes), ""))


def apply_conditional_request(
    resource: ReferencedResource, entry: BundleEntry
) -> ReferencedResource:
    """Identify a Patient by the identifier that its entry's request searches for, if it does.

    Such a request leaves it to the server to find the patient, so a UUID is only a temporary id.
    """
    search = parse_search(entry.request.if_none_exist) or parse_search(entry.request.url)
    if not (
        search and resource.resource_type == "Patient" and _UUID_OR_EMPTY.fullmatch(resource.id)
    ):
        return resource
    record_number = msgspec.structs.replace(search.identifier, type=_RECORD_NUMBER_TYPE)
    return msgspec.structs.replace(
        resource, id="", identifier=(record_number, *resource.identifier)
    )


def _bundle_resources(document: object) -> list[object] | None:
    """Return the resources in a document's entries, or None if it has no list of entries."""
    entries = document.get("entry") if isinstance(document, dict) else None
    if not isinstance(entries, list):
        return None
    return [entry.get("resource") for entry in entries if isinstance(entry, dict)]


def _uuid_in(url: str) -> str:
    return url.removeprefix(_UUID_PREFIX) if url.startswith(_UUID_PREFIX) else ""
