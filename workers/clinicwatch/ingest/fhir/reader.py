"""The results in FHIR R4 Observations: alone, in Bundles, or contained in another resource."""

import re
from collections.abc import Iterator
from typing import Any

import msgspec

from clinicwatch.domain.visit import MAX_REVISION
from clinicwatch.ingest.fhir.references import ReferenceScope, context_of, search
from clinicwatch.ingest.fhir.resources import (
    UCUM,
    BundleEntry,
    Component,
    Concept,
    Condition,
    FhirReference,
    Meta,
    Observation,
)
from clinicwatch.ingest.observations.code_mapping import CodeMapper
from clinicwatch.ingest.observations.types import (
    CORRECTED,
    FINAL,
    PRELIMINARY,
    UNNAMED_DIAGNOSES,
    WITHDRAWN,
    Deletion,
    ParsedObservation,
    Part,
    Subject,
    Version,
    milliseconds,
)

WITHDRAWN_STATUSES = ("cancelled", "entered-in-error")
RANKS = {
    **dict.fromkeys(("registered", "preliminary", "unknown"), PRELIMINARY),
    "final": FINAL,
    **dict.fromkeys(("amended", "corrected", *WITHDRAWN_STATUSES), CORRECTED),
}
DEEPEST = 8  # Bundles within Bundles

_NOT_MEASURED = frozenset(
    ("invalid", "not-available", "calibration-ongoing", "test-data", "demo-data", "HTEST")
)
_MODIFIED = "results with a modifierExtension are left out"
_OBSERVATION = re.compile(r"(?:.*/)?Observation/([^/?]+)(?:/_history/([^/]+))?")


def is_resource(content: object) -> bool:
    return isinstance(content, dict) and "resourceType" in content


def read_observations(
    source: str,
    line: int,
    content: Any,
    interpreter: CodeMapper,
    scope: ReferenceScope,
    depth: int = 0,
) -> Iterator[ParsedObservation]:
    try:
        if not is_resource(content):
            raise ValueError("is not a FHIR resource")
        if depth > DEEPEST:
            raise ValueError("lies too deep within other resources")
        kind, contained = content["resourceType"], content.get("contained") or ()
        place = f"{source} {line}, entry".replace(", item 1, ", ", ")
        if kind == "Bundle":
            entries = _entries(content.get("entry") or [], place, interpreter)
            scope = scope.within(entries.values())
            for number, entry in entries.items():
                yield from _entry(place, number, entry, interpreter, scope, depth + 1)
            return
        if contained:  # whose ids mean nothing outside it
            inner = msgspec.convert(contained, list[dict[str, Any]])
            entries = {
                n: BundleEntry(f"#{each.get('id')}", each | {"id": ""})
                for n, each in enumerate(inner, 1)
            }
            scope = scope.within(entries.values())
            for number, entry in entries.items():
                yield from _entry(place, number, entry, interpreter, scope, depth + 1)
        if kind == "Observation":
            yield from _observation(source, line, content, interpreter, scope)
        elif kind == "Condition" and interpreter.reads_diagnoses:
            yield from _condition(source, line, content, interpreter, scope)
        elif kind == "Patient":
            _merges(source, line, content, interpreter, scope)
    except ValueError as error:  # msgspec's names a field, never its content
        interpreter.report.bad(source, line, str(error), _count(content))


def _count(content: Any) -> int:
    """The results in what could not be read, as far as that shows."""
    if not is_resource(content) or content["resourceType"] != "Observation":
        return 0
    parts = content.get("component")
    own = any(key.startswith("value") for key in content)
    return own + len(parts) if isinstance(parts, list) and parts else 1


def _entries(given: Any, place: str, interpreter: CodeMapper) -> dict[int, BundleEntry]:
    """One that cannot be read spoils no other."""
    entries = {}
    for number, each in enumerate(msgspec.convert(given, list[Any]), 1):
        try:
            entries[number] = msgspec.convert(each, BundleEntry)
        except ValueError as error:
            count = _count(each.get("resource")) if isinstance(each, dict) else 0
            interpreter.report.bad(place, number, str(error), count)
    return entries


def _entry(
    place: str,
    number: int,
    entry: BundleEntry,
    interpreter: CodeMapper,
    scope: ReferenceScope,
    depth: int,
) -> Iterator[ParsedObservation]:
    request, resource = entry.request, entry.resource
    address = _OBSERVATION.fullmatch(request.url) or _OBSERVATION.fullmatch(entry.full_url)
    asked = search(request.url) or search(request.if_none_exist)
    if request.method == "DELETE" and (address or "Observation" in request.url):
        name = address[1] if address else f"{asked[1].system}|{asked[1].value}" if asked else ""
        version = (address and address[2]) or entry.response.etag.strip('W/"')
        stamp = _stamp(Meta(version))
        revision = Version(name, True, CORRECTED, stamp, sent=MAX_REVISION).revision
        interpreter.delete(f"Observation {name}", Deletion(place, number, None, revision))
    elif resource:
        if resource.get("resourceType") == "Observation" and not resource.get("id") and address:
            resource = resource | {"id": address[1]}
        scope = scope.at(entry.full_url)
        yield from read_observations(place, number, resource, interpreter, scope, depth)


def _merges(
    source: str, line: int, content: Any, interpreter: CodeMapper, scope: ReferenceScope
) -> None:
    patient = context_of(content)
    own = ReferenceScope(near={"#": patient}).patient(FhirReference("#"))
    for link in patient.link:
        if link.type in ("replaced-by", "replaces"):
            other = scope.patient(link.other)
            old, new = (own, other) if link.type == "replaced-by" else (other, own)
            interpreter.merge(old, new, source, line)


def _observation(
    source: str, line: int, content: Any, interpreter: CodeMapper, scope: ReferenceScope
) -> list[ParsedObservation]:
    observation = msgspec.convert(content, Observation)
    if observation.status not in RANKS:
        raise ValueError("status is missing or is not one of FHIR's")
    excluded = _exclusion(observation, scope)
    is_panel = observation.component and _value(observation) is None
    parts = [
        _part(each, excluded) for each in (observation, *observation.component)[bool(is_panel) :]
    ]

    known = next(
        (f"{each.system}|{each.value}" for each in observation.identifier if each.value), ""
    )
    name = observation.id or known
    version = Version(
        name or ",".join(filter(None, (interpreter.code(part.codes) for part in parts))),
        is_named=bool(name),
        rank=RANKS[observation.status],
        changed=_stamp(observation.meta),
        sent=milliseconds(observation.issued),
        order=f"Observation {name}",
        is_global=bool(observation.id),
    )
    if excluded == WITHDRAWN and observation.id and observation.subject == FhirReference():
        interpreter.report.leave_out(WITHDRAWN, len(parts))
        interpreter.delete(version.order, Deletion(source, line, None, version.revision))
        return []

    def subject() -> Subject:
        period, patient = observation.effective_period, scope.follow(observation.subject)
        time = observation.effective_date_time or observation.effective_instant
        return Subject(
            scope.patient(observation.subject),
            time or period.start or period.end,
            scope.clinic(observation.encounter),
            region=patient.address[0].district if patient.address else "",
        )

    return interpreter.read(source, line, parts, version, subject)


def _condition(
    source: str, line: int, content: Any, interpreter: CodeMapper, scope: ReferenceScope
) -> list[ParsedObservation]:
    condition = msgspec.convert(content, Condition)
    status, codes = set(condition.verification_status.codes), condition.code.codes
    is_withdrawn = bool(status & {"refuted", "entered-in-error"})
    is_sure = not status or "confirmed" in status
    excluded = WITHDRAWN if is_withdrawn else _MODIFIED if condition.modifier_extension else ""
    part = Part(
        codes,
        "positive" if is_sure else "negative",
        excluded=excluded if interpreter.feed.positives.codes else UNNAMED_DIAGNOSES,
    )
    version = Version(
        f"Condition {condition.id or ','.join(codes)}",
        is_named=bool(condition.id),
        rank=CORRECTED if is_withdrawn else FINAL if is_sure else PRELIMINARY,
        changed=_stamp(condition.meta),
        is_global=bool(condition.id),
    )
    time = condition.onset_date_time or condition.onset_period.start or condition.recorded_date
    return interpreter.read(
        source, line, [part], version, lambda: Subject(scope.patient(condition.subject), time)
    )


def _exclusion(observation: Observation, scope: ReferenceScope) -> str:
    if observation.status in WITHDRAWN_STATUSES:
        return WITHDRAWN
    if not all(scope.is_same(focus, observation.subject) for focus in observation.focus):
        return "results whose focus is not the patient are left out"
    marks = [each.code for each in (*observation.meta.security, *observation.meta.tag)]
    return _doubt(observation, marks)


def _doubt(part: Component, marks: list[str]) -> str:
    if part.modifier_extension:
        return _MODIFIED
    given = part.interpretation
    flags = [
        code for each in ([given] if isinstance(given, Concept) else given) for code in each.codes
    ]
    if _NOT_MEASURED.intersection([*marks, *flags]):
        return "results that are flagged as invalid or as a test are left out"
    return ""


def _part(part: Component, excluded: str) -> Part:
    quantity = part.value_quantity
    coded = quantity.code if quantity.system == UCUM else ""
    unit = coded or quantity.unit or quantity.code
    return Part(
        [*part.code.codes, part.code.text],
        _value(part),
        [unit],
        part.code.label,
        excluded or _doubt(part, []),
    )


def _value(part: Component) -> float | str | None:
    if concept := part.value_codeable_concept:
        return "^".join(["coded", *concept.codes, concept.label])  # never to be taken for a number
    if part.value_range or part.value_ratio or part.value_sampled_data:
        return "not a quantity"
    if part.value_boolean is not None:
        return str(part.value_boolean).lower()
    numbers = part.value_quantity.value, part.value_integer
    return next((each for each in numbers if each is not None), part.value_string or None)


def _stamp(meta: Meta) -> int:
    """The server's number for this version, or else its time."""
    number = re.fullmatch(r"[0-9]{1,13}", str(meta.version_id))
    return int(number[0]) + 1 if number else milliseconds(meta.last_updated)
