"""The parts of FHIR R4 that are read, as structs. All other elements are ignored.

Each field's name, in camel case, is its JSON key. Every field has an empty default, so that the
readers can reach into an absent element without checking for None.
"""

from typing import Any

from msgspec import Struct

UCUM = "http://unitsofmeasure.org"


class _Element(Struct, frozen=True, rename="camel"):
    """The base class that maps field names to FHIR's camel case."""


class Coding(_Element, frozen=True):
    code: str = ""
    display: str = ""


class CodeableConcept(_Element, frozen=True):
    coding: tuple[Coding, ...] = ()
    text: str = ""

    @property
    def codes(self) -> list[str]:
        return [coding.code for coding in self.coding]

    @property
    def label(self) -> str:
        return self.text or next((coding.display for coding in self.coding), "")


class FhirIdentifier(_Element, frozen=True):
    value: str = ""
    system: str = ""
    type: CodeableConcept = CodeableConcept()


class FhirReference(_Element, frozen=True):
    reference: str = ""
    type: str = ""
    identifier: FhirIdentifier = FhirIdentifier()


class Quantity(_Element, frozen=True):
    value: float | None = None  # A comparator is ignored, so "<0.5" is 0.5, as it is in a table.
    unit: str = ""
    system: str = UCUM
    code: str = ""


class FhirPeriod(_Element, frozen=True):
    start: str = ""
    end: str = ""


class Meta(_Element, frozen=True):
    version_id: str | int = ""
    last_updated: str = ""
    security: tuple[Coding, ...] = ()
    tag: tuple[Coding, ...] = ()


class Component(_Element, frozen=True):
    """A code with a value: the fields that an Observation shares with its components."""

    code: CodeableConcept = CodeableConcept()
    modifier_extension: Any = None
    interpretation: tuple[CodeableConcept, ...] | CodeableConcept = ()  # A single one before R4.
    value_quantity: Quantity = Quantity()
    value_integer: int | None = None
    value_string: str = ""
    value_boolean: bool | None = None
    value_codeable_concept: CodeableConcept | None = None
    value_range: Any = None
    value_ratio: Any = None
    value_sampled_data: Any = None
    value_time: Any = None
    value_date_time: Any = None
    value_period: Any = None
    value_attachment: Any = None
    value_reference: Any = None
    value_decimal: Any = None  # FHIR has no such element here, but senders write it.

    @property
    def has_value_of_other_type(self) -> bool:
        """Whether it has a `value[x]` of a type that is not read."""
        numeric = self.value_range, self.value_ratio, self.value_sampled_data, self.value_decimal
        times = self.value_time, self.value_date_time, self.value_period
        return any((*numeric, *times, self.value_attachment, self.value_reference))


class Observation(Component, frozen=True):
    id: str = ""
    meta: Meta = Meta()
    identifier: tuple[FhirIdentifier, ...] = ()
    issued: str = ""
    status: str = ""
    subject: FhirReference = FhirReference()
    focus: tuple[FhirReference, ...] = ()
    encounter: FhirReference = FhirReference()
    effective_date_time: str = ""
    effective_instant: str = ""
    effective_period: FhirPeriod = FhirPeriod()
    component: tuple[Component, ...] = ()


class Condition(_Element, frozen=True):
    id: str = ""
    meta: Meta = Meta()
    modifier_extension: Any = None
    code: CodeableConcept = CodeableConcept()
    verification_status: CodeableConcept = CodeableConcept()
    subject: FhirReference = FhirReference()
    onset_date_time: str = ""
    onset_period: FhirPeriod = FhirPeriod()
    recorded_date: str = ""


class Address(_Element, frozen=True):
    district: str = ""


class PatientLink(_Element, frozen=True):
    type: str = ""
    other: FhirReference = FhirReference()


class HumanName(_Element, frozen=True):
    use: str = ""
    text: str = ""
    family: str | tuple[str, ...] = ""  # A list before STU3.
    given: tuple[str | None, ...] = ()  # A null stands in for a part that has only an extension.
    period: FhirPeriod = FhirPeriod()


class Demographics(_Element, frozen=True):
    """The fields of a Patient that say who it is."""

    name: tuple[HumanName, ...] = ()
    birth_date: str = ""
    managing_organization: FhirReference = FhirReference()


class PatientState(_Element, frozen=True):
    """The fields of a Patient that say whether it has died, and as of when."""

    meta: Meta = Meta()
    deceased_boolean: bool | None = None
    deceased_date_time: str = ""


class ReferencedResource(_Element, frozen=True):
    """What is needed of a Patient, an Encounter or another resource that a reference leads to."""

    resource_type: str = ""
    id: str = ""
    identifier: tuple[FhirIdentifier, ...] = ()
    service_provider: FhirReference = FhirReference()
    address: tuple[Address, ...] = ()
    link: tuple[PatientLink, ...] = ()


class EntryRequest(_Element, frozen=True):
    method: str = ""
    url: str = ""
    if_none_exist: str = ""


class EntryResponse(_Element, frozen=True):
    etag: str = ""
    last_modified: str = ""


class BundleEntry(_Element, frozen=True):
    full_url: str = ""
    resource: dict[str, Any] = {}
    request: EntryRequest = EntryRequest()
    response: EntryResponse = EntryResponse()
