"""Reading who a patient is, their death and their merges from a FHIR Patient."""

import re
from typing import Any

import msgspec
from msgspec.structs import replace

from clinicwatch.ingest.fhir.references import (
    ReferenceScope,
    apply_conditional_request,
    parse_referenced,
    patient_identifiers,
)
from clinicwatch.ingest.fhir.resources import BundleEntry, Demographics, PatientState
from clinicwatch.ingest.observations.code_mapping import CodeMapper
from clinicwatch.ingest.observations.patient_facts import PatientFacts, note_patient, statement_time

_PATIENT_URL = re.compile(r"(?:[^?]*/)?Patient/([^/?]+)(?:/_history/[^/?]+)?")
_NAME_USES = ("official", "usual", "", "nickname", "temp", "anonymous")  # The best comes first.


def read_patient(
    source: str, line: int, entry: BundleEntry, mapper: CodeMapper, scope: ReferenceScope
) -> None:
    """Note the merges of an entry's Patient, and add it to the mapper's roster if there is one.

    Raise `ValueError` if the resource is invalid.
    """
    patient = parse_referenced(entry.resource)
    if not patient.id and (url := _PATIENT_URL.fullmatch(entry.request.url or entry.full_url)):
        patient = replace(patient, id=url[1])
    identifiers = patient_identifiers(apply_conditional_request(patient, entry), scope.server)
    time = None
    if mapper.roster:
        state = _state(entry.resource, mapper, scope)
        time = statement_time(mapper, state.meta.last_updated)
        demographics = _demographics(entry.resource, mapper)
        # A Patient with a time of its own is stored once, however many results it comes with.
        in_passing = scope.has_results and not time
        facts = PatientFacts(
            lambda: identifiers,
            time,
            _name_parts(demographics),
            demographics.birth_date,
            "" if in_passing else scope.organization_id(demographics.managing_organization),
            is_deceased=state.deceased_boolean,
            death_date=state.deceased_date_time,
            in_passing=in_passing,
        )
        note_patient(mapper, source, line, facts)
    for link in patient.link:
        if link.type in ("replaced-by", "replaces"):
            other = scope.patient_identifiers(link.other)
            old, new = (other, identifiers) if link.type == "replaces" else (identifiers, other)
            mapper.merge_patients(old, new, source, line, time)


def _state(resource: dict[str, Any], mapper: CodeMapper, scope: ReferenceScope) -> PatientState:
    """Return whether a patient has died. A fault raises `ValueError`, unless results come too."""
    try:
        return msgspec.convert(resource, PatientState)
    except ValueError:
        if not scope.has_results:
            raise
        mapper.diagnostics.warn("a Patient's deceased or meta is not valid", noun="patient")
        return PatientState()


def _demographics(resource: dict[str, Any], mapper: CodeMapper) -> Demographics:
    """Return the fields whose faults must not cost a message its results, or a death."""
    try:
        return msgspec.convert(resource, Demographics)
    except ValueError:
        warning = "a Patient's name, birth date or organization is not valid, and all are ignored"
        mapper.diagnostics.warn(warning, noun="patient")
        return Demographics()


def _name_parts(demographics: Demographics) -> list[str]:
    """Return the parts of the best of a patient's current names."""
    current = [name for name in demographics.name if name.use in _NAME_USES]
    if not current:
        return []
    name = min(current, key=lambda name: (bool(name.period.end), _NAME_USES.index(name.use)))
    family = [name.family] if isinstance(name.family, str) else name.family
    parts = [part for part in (*name.given, *family) if part]
    return parts or [name.text]
