"""Reading observations, diagnoses, deletions and patients from FHIR R4 resources.

A resource may stand alone, be an entry of a Bundle, or be contained in another resource.
"""

import dataclasses
import re
from collections.abc import Iterator
from typing import Any

import msgspec
from msgspec.structs import replace

from clinicwatch.domain.visit import MAX_REVISION
from clinicwatch.ingest.common.diagnostics import Diagnostics
from clinicwatch.ingest.fhir.notifications import SEND_RESOURCES
from clinicwatch.ingest.fhir.patients import read_patient
from clinicwatch.ingest.fhir.references import (
    ReferenceScope,
    parse_search,
)
from clinicwatch.ingest.fhir.resources import (
    UCUM,
    BundleEntry,
    CodeableConcept,
    Component,
    Condition,
    FhirReference,
    Meta,
    Observation,
)
from clinicwatch.ingest.observations.code_mapping import CodeMapper
from clinicwatch.ingest.observations.types import (
    CORRECTED,
    DIAGNOSES_NEED_CODES,
    FINAL,
    PRELIMINARY,
    WITHDRAWN,
    Deletion,
    ParsedObservation,
    RawValue,
    SourceVersion,
    Subject,
    epoch_milliseconds,
)

WITHDRAWN_STATUSES = ("cancelled", "entered-in-error")
STATUS_RANKS = {
    **dict.fromkeys(("registered", "preliminary", "unknown"), PRELIMINARY),
    "final": FINAL,
    **dict.fromkeys(("amended", "corrected", *WITHDRAWN_STATUSES), CORRECTED),
}
MAX_DEPTH = 8  # How deeply Bundles and contained resources may be nested.

# These interpretations, tags and security labels mean that a value is not a real measurement.
_INVALID_FLAGS = frozenset(
    ("invalid", "not-available", "calibration-ongoing", "test-data", "demo-data", "HTEST")
)
# A modifier extension may change what a resource means, so FHIR forbids ignoring an unknown one.
_HAS_MODIFIER = "results with a modifierExtension are left out"
_RESOURCE_URL = re.compile(
    r"(?:[^?]*/)?(?P<type>Observation|Condition)"
    r"(?:/(?P<id>[^/?]+)(?:/_history/(?P<version>[^/?]+))?)?/?(?:\?.*)?"
)


def is_resource(content: object) -> bool:
    return isinstance(content, dict) and "resourceType" in content


def read_observations(
    source: str,
    line: int,
    content: Any,
    mapper: CodeMapper,
    scope: ReferenceScope,
    depth: int = 0,
    entry: BundleEntry | None = None,
) -> Iterator[ParsedObservation]:
    """Yield the observations in one decoded JSON resource and in the resources within it.

    Patients and deletions are noted in `mapper`. An invalid resource is reported as a bad row, at
    `source` and `line`, and the resources around it are still read. `entry` has the request with
    which the resource came, if any.
    """
    try:
        if not is_resource(content):
            raise ValueError("is not a FHIR resource")
        if depth > MAX_DEPTH:
            raise ValueError("lies too deep within other resources")
        resource_type = content["resourceType"]
        # "item 1" says nothing about a file that holds a single document.
        entry_source = f"{source} {line}, entry".replace(", item 1, ", ", ")
        if resource_type == "Bundle":
            entries = _bundle_entries(content, entry_source, mapper.diagnostics)
        else:
            entries = _contained_entries(content)
        if entries:
            scope = scope.with_entries(entries.values())
            types = [
                resource_type,
                *(each.resource.get("resourceType") for each in entries.values()),
            ]
            if "Observation" in types or "Condition" in types:
                scope = dataclasses.replace(scope, has_results=True)
        for number, inner in entries.items():
            yield from _read_entry(entry_source, number, inner, mapper, scope, depth + 1)
        if resource_type == "Observation":
            yield from _read_observation(source, line, content, mapper, scope)
        elif resource_type == "Condition" and mapper.reads_diagnoses:
            yield from _read_condition(source, line, content, mapper, scope)
        elif resource_type == "Patient":
            read_patient(
                source, line, replace(entry or BundleEntry(), resource=content), mapper, scope
            )
    except ValueError as error:
        # msgspec's errors are safe to show: they name a field and never quote its content.
        mapper.diagnostics.bad_row(source, line, str(error), _count_values(content))


def _bundle_entries(
    bundle: dict[str, Any], source: str, diagnostics: Diagnostics
) -> dict[int, BundleEntry]:
    """Return a Bundle's valid entries by their number from 1, and report the others."""
    entries = {}
    for number, entry in enumerate(msgspec.convert(bundle.get("entry") or [], list[Any]), 1):
        try:
            entries[number] = msgspec.convert(entry, BundleEntry)
        except ValueError as error:
            count = _count_values(entry.get("resource")) if isinstance(entry, dict) else 0
            diagnostics.bad_row(source, number, str(error), count)
    return entries


def _contained_entries(container: dict[str, Any]) -> dict[int, BundleEntry]:
    """Return contained resources as entries, by their number from 1.

    Their ids mean nothing outside the container, so each id is moved to a URL such as "#id".
    """
    if not container.get("contained"):
        return {}
    resources = msgspec.convert(container["contained"], list[dict[str, Any]])
    return {
        number: BundleEntry(f"#{resource.get('id')}", resource | {"id": ""})
        for number, resource in enumerate(resources, 1)
    }


def _count_values(content: Any) -> int:
    """Return how many values an invalid resource seems to hold, to count them as left out."""
    if not is_resource(content) or content["resourceType"] != "Observation":
        return 0
    components = content.get("component")
    if not (isinstance(components, list) and components):
        return 1
    has_value = any(key.startswith("value") for key in content)
    return len(components) + int(has_value)


def _read_entry(
    source: str,
    number: int,
    entry: BundleEntry,
    mapper: CodeMapper,
    scope: ReferenceScope,
    depth: int,
) -> Iterator[ParsedObservation]:
    request, resource = entry.request, entry.resource
    urls = list(filter(None, map(_RESOURCE_URL.fullmatch, (request.url, entry.full_url))))
    url = max(urls, key=lambda url: bool(url["id"]), default=None)
    if url and url["type"] == "Condition" and not mapper.reads_diagnoses:
        url = None
    if url and request.method == "DELETE":
        version = _deletion_version(entry, url)
        mapper.add_deletion(version.order, Deletion(source, number, None, version.revision))
    elif url and request.method == "PATCH":
        mapper.diagnostics.bad_row(
            source, number, "a PATCH is not read; send the whole resource", 0
        )
    elif resource:
        if url and url["id"] and resource.get("resourceType") == url["type"] == "Observation":
            resource = resource | {"id": resource.get("id") or url["id"]}
        scope = scope.with_server_of(entry.full_url)
        yield from read_observations(source, number, resource, mapper, scope, depth, entry)
    elif url and request.method in ("POST", "PUT", ""):
        mapper.diagnostics.bad_row(source, number, f"it has no resource; {SEND_RESOURCES}", 0)


def _deletion_version(entry: BundleEntry, url: re.Match[str]) -> SourceVersion:
    """Return the version that a DELETE entry amounts to. Without a number, it outranks all."""
    if url["id"]:
        name = url["id"]
    elif search := parse_search(entry.request.url) or parse_search(entry.request.if_none_exist):
        name = f"{search.identifier.system}|{search.identifier.value}"
    else:
        name = ""
    version_id = url["version"] or entry.response.etag.strip('W/"')
    return SourceVersion(
        name,
        has_id=True,
        rank=CORRECTED,
        changed=_version_stamp(Meta(version_id)),
        sent=MAX_REVISION,
        order=f"{url['type']} {name}",
    )


def deleted_result_id(order: str) -> str | None:
    """Return the `result_id` that a deletion means, or None if it does not name a resource's id."""
    named = re.fullmatch(r"Observation ([\w.-]+)|(Condition [\w.-]+)", order)
    return named and (named[1] or named[2])


def _read_observation(
    source: str, line: int, content: Any, mapper: CodeMapper, scope: ReferenceScope
) -> list[ParsedObservation]:
    observation = msgspec.convert(content, Observation)
    if observation.status not in STATUS_RANKS:
        raise ValueError("status is missing or is not one of FHIR's")
    exclusion = _exclusion(observation, scope)
    # A panel, such as a blood pressure, has values only in its components.
    is_panel = observation.component and _value_of(observation) is None
    components = observation.component if is_panel else (observation, *observation.component)
    raw_values = [_raw_value(component, exclusion) for component in components]

    identifiers = (f"{id_.system}|{id_.value}" for id_ in observation.identifier if id_.value)
    name = observation.id or next(identifiers, "")
    known_codes = filter(None, (mapper.choose_code(raw.codes) for raw in raw_values))
    version = SourceVersion(
        name or ",".join(known_codes),
        has_id=bool(name),
        rank=STATUS_RANKS[observation.status],
        changed=_version_stamp(observation.meta),
        sent=epoch_milliseconds(observation.issued),
        order=f"Observation {name}",
        is_global=bool(observation.id),
    )
    if exclusion == WITHDRAWN and observation.id and observation.subject == FhirReference():
        # A withdrawal that names no patient can only be matched by its id, as a deletion is.
        mapper.diagnostics.leave_out(WITHDRAWN, len(raw_values))
        mapper.add_deletion(version.order, Deletion(source, line, None, version.revision))
        return []
    return mapper.map_observation(
        source, line, raw_values, version, lambda: _subject(observation, scope)
    )


def _subject(observation: Observation, scope: ReferenceScope) -> Subject:
    patient = scope.resolve(observation.subject)
    period = observation.effective_period
    instant = observation.effective_date_time or observation.effective_instant
    return Subject(
        scope.patient_identifiers(observation.subject),
        time=instant or period.start or period.end,
        clinic_id=scope.clinic_id(observation.encounter),
        region=patient.address[0].district if patient.address else "",
    )


def _read_condition(
    source: str, line: int, content: Any, mapper: CodeMapper, scope: ReferenceScope
) -> list[ParsedObservation]:
    """Read a diagnosis as a lab test, which is positive unless its status leaves it in doubt."""
    condition = msgspec.convert(content, Condition)
    statuses = set(condition.verification_status.codes)
    is_confirmed = not statuses or "confirmed" in statuses
    if statuses & {"refuted", "entered-in-error"}:
        rank = CORRECTED
        exclusion = WITHDRAWN
    else:
        rank = FINAL if is_confirmed else PRELIMINARY
        exclusion = _HAS_MODIFIER if condition.modifier_extension else ""
    raw = RawValue(
        condition.code.codes,
        "positive" if is_confirmed else "negative",
        exclusion=exclusion if mapper.feed.positives.codes else DIAGNOSES_NEED_CODES,
    )
    version = SourceVersion(
        f"Condition {condition.id or ','.join(raw.codes)}",
        has_id=bool(condition.id),
        rank=rank,
        changed=_version_stamp(condition.meta),
        order=f"Condition {condition.id}" if condition.id else "",
        is_global=bool(condition.id),
    )
    time = condition.onset_date_time or condition.onset_period.start or condition.recorded_date

    def get_subject() -> Subject:
        return Subject(scope.patient_identifiers(condition.subject), time)

    return mapper.map_observation(source, line, [raw], version, get_subject)


def _exclusion(observation: Observation, scope: ReferenceScope) -> str:
    """Return the reason why none of an Observation's values may be used, or an empty string."""
    if observation.status in WITHDRAWN_STATUSES:
        return WITHDRAWN
    if not all(scope.is_same_target(focus, observation.subject) for focus in observation.focus):
        return "results whose focus is not the patient are left out"
    tags = [coding.code for coding in (*observation.meta.security, *observation.meta.tag)]
    return _component_exclusion(observation, tags)


def _component_exclusion(component: Component, tags: list[str]) -> str:
    if component.modifier_extension:
        return _HAS_MODIFIER
    interpretations = component.interpretation
    if isinstance(interpretations, CodeableConcept):
        interpretations = (interpretations,)
    flags = [code for interpretation in interpretations for code in interpretation.codes]
    if _INVALID_FLAGS.intersection([*tags, *flags]):
        return "results that are flagged as invalid or as a test are left out"
    return ""


def _raw_value(component: Component, observation_exclusion: str) -> RawValue:
    quantity = component.value_quantity
    ucum_code = quantity.code if quantity.system == UCUM else ""
    return RawValue(
        codes=[*component.code.codes, component.code.text],
        value=_value_of(component),
        units=[ucum_code or quantity.unit or quantity.code],
        label=component.code.label,
        exclusion=observation_exclusion or _component_exclusion(component, []),
    )


def _value_of(component: Component) -> float | str | None:
    """Return whichever `value[x]` a component has, as a number or as text."""
    if concept := component.value_codeable_concept:
        # The prefix keeps a numeric code from being read as a number. The carets are HL7's, so
        # that `LabTests` can split the coded values of both formats in one way.
        return "^".join(["coded", *concept.codes, concept.label])
    if component.has_value_of_other_type:
        return "not a quantity"
    if component.value_boolean is not None:
        return str(component.value_boolean).lower()
    if component.value_quantity.value is not None:
        return component.value_quantity.value
    if component.value_integer is not None:
        return component.value_integer
    return component.value_string or None


def _version_stamp(meta: Meta) -> int:
    """Return `SourceVersion.changed`: the server's version number, or else its time, or else 0."""
    number = re.fullmatch(r"[0-9]{1,13}", str(meta.version_id))
    # One is added because 0 means that there is no stamp.
    return int(number[0]) + 1 if number else epoch_milliseconds(meta.last_updated)
