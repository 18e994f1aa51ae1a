"""FHIR R4 Observations: alone, in Bundles, or one a line."""

import math
import re
from collections.abc import Iterator
from typing import Any

import msgspec
from msgspec import Struct

from clinicwatch.events.results import CORRECTED, FINAL, PRELIMINARY, revision_of
from clinicwatch.events.values import read_value
from clinicwatch.events.vocabulary import Vocabulary
from clinicwatch.feeds.objects import Document
from clinicwatch.feeds.report import Report
from clinicwatch.feeds.results import (
    Result,
    Value,
    known_code,
    milliseconds,
    unreadable,
    value,
)

_UCUM = "http://unitsofmeasure.org"
_WITHDRAWN = ("cancelled", "entered-in-error")
_RANKS = {
    **dict.fromkeys(("registered", "preliminary", "unknown"), PRELIMINARY),
    "final": FINAL,
    **dict.fromkeys(("amended", "corrected", *_WITHDRAWN), CORRECTED),
}
_REFERENCE = re.compile(r"(?:.*/)?([A-Z][A-Za-z]+)/([^/]+)(?:/_history/[^/]+)?")


class _Element(Struct, frozen=True, rename="camel"):
    """The few parts of FHIR that are read. The rest is passed over."""


class Identifier(_Element, frozen=True):
    value: str = ""


class Reference(_Element, frozen=True):
    reference: str = ""
    identifier: Identifier = Identifier()


class Coding(_Element, frozen=True):
    code: str = ""


class Concept(_Element, frozen=True):
    coding: tuple[Coding, ...] = ()


class Quantity(_Element, frozen=True):
    value: float | None = None  # with a comparator, the limit, as in a table
    unit: str = ""
    system: str = _UCUM
    code: str = ""


class Period(_Element, frozen=True):
    start: str = ""
    end: str = ""


class Component(_Element, frozen=True):
    code: Concept = Concept()
    value_quantity: Quantity = Quantity()
    value_integer: int | None = None
    value_string: str = ""
    value_codeable_concept: Any = None
    value_range: Any = None
    value_ratio: Any = None
    value_sampled_data: Any = None


class Observation(Component, frozen=True):
    id: str = ""
    meta: Any = None
    issued: Any = None
    status: str = ""
    subject: Reference = Reference()
    encounter: Reference = Reference()
    effective_date_time: str = ""
    effective_instant: str = ""
    effective_period: Period = Period()
    component: tuple[Component, ...] = ()


class Address(_Element, frozen=True):
    district: str = ""


class Context(_Element, frozen=True):
    """A resource that an Observation refers to."""

    resource_type: str = ""
    id: str = ""
    service_provider: Reference = Reference()
    address: tuple[Address, ...] = ()


class Entry(_Element, frozen=True):
    full_url: str = ""
    resource: dict[str, Any] = {}


class Bundle(_Element, frozen=True):
    entry: tuple[Entry, ...] = ()


def is_resource(content: object) -> bool:
    return isinstance(content, dict) and "resourceType" in content


def results(
    document: Document, vocabulary: Vocabulary, report: Report, known: dict[str, Context]
) -> Iterator[Result]:
    """The results in a resource. `known` holds the other resources of its Bundle."""
    source, line, content = document
    try:
        if not is_resource(content):
            raise ValueError("is not a FHIR resource")
        if content["resourceType"] == "Bundle":
            entries = msgspec.convert(content, Bundle).entry
            known = known | dict(_contexts(entries))
            place = f"{source} {line}, entry".replace(", item 1, ", ", ")
            for number, entry in enumerate(entries, 1):
                if entry.resource:
                    yield from results((place, number, entry.resource), vocabulary, report, known)
        elif content["resourceType"] == "Observation":
            observation = msgspec.convert(content, Observation)
            if observation.status not in _RANKS:
                raise ValueError("status is missing or is not one of FHIR's")
            withdrawn = observation.status in _WITHDRAWN
            values = [] if withdrawn else list(_values(observation, vocabulary, report))
            if withdrawn:
                report.warn("withdrawn results are left out", noun="result")
            texts = [each.measurement for each in values if isinstance(each.number, str)]
            report.unreadable(source, line, texts)
            if values or (_RANKS[observation.status] == CORRECTED and observation.id):
                yield _result(source, line, observation, values, known)
    except (ValueError, OverflowError) as error:  # msgspec's names a field, never its content
        report.bad(source, line, str(error))


def _contexts(entries: tuple[Entry, ...]) -> Iterator[tuple[str, Context]]:
    wanted = {"Patient": "address", "Encounter": "serviceProvider", "Organization": "id"}
    for entry in entries:
        kind = str(entry.resource.get("resourceType"))
        fields = ("resourceType", "id", wanted.get(kind))
        context = msgspec.convert({k: v for k, v in entry.resource.items() if k in fields}, Context)
        yield from ((url, context) for url in (entry.full_url, f"{kind}/{context.id}") if url)


def _follow(reference: Reference, known: dict[str, Context]) -> Context:
    url = reference.reference
    if url in known:
        return known[url] if known[url].id else msgspec.structs.replace(known[url], id=_uuid(url))
    if match := _REFERENCE.fullmatch(url):
        return known.get(f"{match[1]}/{match[2]}", Context(match[1], match[2]))
    return Context(id=_uuid(url) or reference.identifier.value)


def _uuid(url: str) -> str:
    return url.removeprefix("urn:uuid:") if url.startswith("urn:uuid:") else ""


def _result(
    source: str, line: int, observation: Observation, values: list[Value], known: dict[str, Context]
) -> Result:
    patient = _follow(observation.subject, known)
    if patient.resource_type not in ("Patient", ""):
        raise ValueError("subject is not a Patient")
    clinic = _follow(_follow(observation.encounter, known).service_provider, known)
    period = observation.effective_period
    time = observation.effective_date_time or observation.effective_instant
    return Result(
        source,
        line,
        patient_id=patient.id,
        time=time or period.start or period.end,
        clinic_id=clinic.id,
        region=patient.address[0].district if patient.address else "",
        result_id=observation.id or ",".join(value.measurement for value in values),
        is_named=bool(observation.id),
        revision=revision_of(_RANKS[observation.status], _stamp(observation)),
        values=values,
    )


def _stamp(observation: Observation) -> int:
    """The server's mark of this version; or failing that, when a correction was issued."""
    meta = observation.meta if observation.id and isinstance(observation.meta, dict) else {}
    number = re.fullmatch(r"[0-9]{1,12}", str(meta.get("versionId")))
    issued = observation.issued if _RANKS[observation.status] == CORRECTED else None
    updated = milliseconds(meta.get("lastUpdated"))
    return updated or (int(number[0]) if number else milliseconds(issued))


def _values(observation: Observation, vocabulary: Vocabulary, report: Report) -> Iterator[Value]:
    for part in (observation, *observation.component):
        number, quantity = part.value_quantity.value, part.value_quantity
        other = part.value_codeable_concept or part.value_range or part.value_ratio
        other = other or part.value_sampled_data
        if number is None and part.value_integer is None and not (part.value_string or other):
            continue  # a panel, or an absent value
        if not (code := known_code([c.code for c in part.code.coding], vocabulary, report)):
            continue
        if number is None:
            number = part.value_integer
        try:
            number = read_value(part.value_string) if number is None else float(number)
            if other or (number is not None and not math.isfinite(number)):
                raise ValueError
        except ValueError:
            yield unreadable(code, part.value_string or "not a quantity", vocabulary)
            continue
        if number is not None:
            coded = quantity.system == _UCUM and quantity.code
            yield value(code, number, coded or quantity.unit or quantity.code, vocabulary)
