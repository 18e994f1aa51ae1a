"""The few parts of FHIR R4 that are read. The rest is passed over."""

from typing import Any

from msgspec import Struct

UCUM = "http://unitsofmeasure.org"


class _Element(Struct, frozen=True, rename="camel"):
    pass


class Coding(_Element, frozen=True):
    code: str = ""
    display: str = ""


class Concept(_Element, frozen=True):
    coding: tuple[Coding, ...] = ()
    text: str = ""

    @property
    def codes(self) -> list[str]:
        return [each.code for each in self.coding]

    @property
    def label(self) -> str:
        return self.text or next((each.display for each in self.coding), "")


class FhirIdentifier(_Element, frozen=True):
    value: str = ""
    system: str = ""
    type: Concept = Concept()


class FhirReference(_Element, frozen=True):
    reference: str = ""
    type: str = ""
    identifier: FhirIdentifier = FhirIdentifier()


class Quantity(_Element, frozen=True):
    value: float | None = None  # with a comparator, the limit, as in a table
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
    code: Concept = Concept()
    modifier_extension: Any = None
    interpretation: tuple[Concept, ...] | Concept = ()  # one, before R4
    value_quantity: Quantity = Quantity()
    value_integer: int | None = None
    value_string: str = ""
    value_boolean: bool | None = None
    value_codeable_concept: Concept | None = None
    value_range: Any = None
    value_ratio: Any = None
    value_sampled_data: Any = None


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
    code: Concept = Concept()
    verification_status: Concept = Concept()
    subject: FhirReference = FhirReference()
    onset_date_time: str = ""
    onset_period: FhirPeriod = FhirPeriod()
    recorded_date: str = ""


class Address(_Element, frozen=True):
    district: str = ""


class Link(_Element, frozen=True):
    type: str = ""
    other: FhirReference = FhirReference()


class Context(_Element, frozen=True):
    """A resource that an Observation refers to."""

    resource_type: str = ""
    id: str = ""
    identifier: tuple[FhirIdentifier, ...] = ()
    service_provider: FhirReference = FhirReference()
    address: tuple[Address, ...] = ()
    link: tuple[Link, ...] = ()


class Request(_Element, frozen=True):
    method: str = ""
    url: str = ""
    if_none_exist: str = ""


class Response(_Element, frozen=True):
    etag: str = ""
    last_modified: str = ""


class BundleEntry(_Element, frozen=True):
    full_url: str = ""
    resource: dict[str, Any] = {}
    request: Request = Request()
    response: Response = Response()
