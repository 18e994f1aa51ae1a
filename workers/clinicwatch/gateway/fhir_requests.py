"""What a FHIR request asks for, apart from the observations in it, and the replies to it."""

import json
import re
from codecs import BOM_UTF8
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from clinicwatch.errors import InputError
from clinicwatch.ingest.common.diagnostics import Diagnostics
from clinicwatch.ingest.fhir.notifications import SEND_RESOURCES, entries_of, lacks_payload
from clinicwatch.ingest.fhir.reader import is_resource
from clinicwatch.ingest.fhir.references import parse_search
from clinicwatch.ingest.fhir.resources import BundleEntry, EntryRequest

RESOURCE_TYPE = re.compile("[A-Z][A-Za-z]+")
CAPABILITY_STATEMENT = {
    "resourceType": "CapabilityStatement",
    "status": "active",
    "date": "2026-12-20",
    "kind": "instance",
    "fhirVersion": "4.0.1",
    "implementation": {"description": "clinicwatch takes resources, and gives none back"},
    "format": ["json"],
    "rest": [{"mode": "server", "interaction": [{"code": "transaction"}, {"code": "batch"}]}],
}
_ISSUE_CODES = {
    200: "informational",
    401: "login",
    403: "forbidden",
    404: "not-found",
    413: "too-long",
    503: "transient",
}


class Target(NamedTuple):
    """The resource that the URL of a PUT names, by its id or else by a search."""

    resource_type: str
    resource_id: str = ""
    identifier: str = ""  # the search parameter, as "system|value"

    def entry(self) -> BundleEntry:
        """Return the entry of a transaction that makes the same request."""
        name = f"/{self.resource_id}" if self.resource_id else f"?identifier={self.identifier}"
        return BundleEntry(request=EntryRequest("PUT", self.resource_type + name))


class BundleResult(NamedTuple):
    """What the reply to a transaction or a batch needs."""

    bundle_type: str
    entry_count: int
    faults: Mapping[int, str]  # by the number of the entry, from 1


class EntryDiagnostics(Diagnostics):
    """Diagnostics that also note the first fault in each entry of the outermost Bundle."""

    def __init__(self, emit: Callable[[str], None], faults: dict[int, str]) -> None:
        super().__init__(emit)
        self._faults = faults

    def bad_row(self, source: str, line: int, cause: str, observations: int = 1) -> None:
        super().bad_row(source, line, cause, observations)
        self._note(f"{source} {line}", cause)

    def bad_value(self, source: str, line: int, cause: str) -> None:
        super().bad_value(source, line, cause)
        self._note(f"{source} {line}", cause)

    def _note(self, location: str, cause: str) -> None:
        if entry := re.match(r"message, entry (\d+)", location):
            self._faults.setdefault(int(entry[1]), cause)


def read_resource(content: bytes, target: Target | None = None) -> dict[str, Any]:
    """Return the resource in a request's body, or raise `InputError` with the cause and its cure.

    The resource must match `target`, and takes that id or identifier if it has none.
    """
    text = content.removeprefix(BOM_UTF8).strip()
    if text.startswith(b"<"):
        raise InputError(f"it is XML, and only JSON is read; {SEND_RESOURCES}")
    try:
        resource = json.loads(content) if text else {}
    except (ValueError, RecursionError):
        raise InputError("it is not JSON, the only form of FHIR that is read") from None
    if resource == {} or lacks_payload(resource):
        raise InputError(f"it holds no resource, and none is ever fetched; {SEND_RESOURCES}")
    if not (is_resource(resource) and RESOURCE_TYPE.fullmatch(str(resource["resourceType"]))):
        raise InputError("it is not a FHIR resource")
    if target:
        resource_type, resource_id, identifier = target
        if resource["resourceType"] != resource_type or (
            resource_id and resource.setdefault("id", resource_id) != resource_id
        ):
            raise InputError(f"it is not the {resource_type} that the address names")
        if search := parse_search(f"identifier={identifier}"):
            system, value = search.identifier.system, search.identifier.value
            resource.setdefault("identifier", [{"system": system, "value": value}])
    return dict(resource)


def deletion_bundle(url: str) -> bytes:
    """Return the Bundle that means the same as a DELETE of a URL such as "Observation/7"."""
    entry = {"request": {"method": "DELETE", "url": url}}
    return json.dumps({"resourceType": "Bundle", "type": "history", "entry": [entry]}).encode()


def bundle_result(resource: dict[str, Any], faults: Mapping[int, str]) -> BundleResult | None:
    """Return the result of a transaction or a batch, or None for any other resource."""
    if resource["resourceType"] == "Bundle" and resource.get("type") in ("transaction", "batch"):
        return BundleResult(resource["type"], len(entries_of(resource)), faults)
    return None


def response_bundle(result: BundleResult) -> dict[str, Any]:
    """Return a `transaction-response` or a `batch-response`, with an entry for each one sent."""
    entries: list[dict[str, Any]] = [{"response": {"status": "200 OK"}}] * result.entry_count
    for number, fault in result.faults.items():
        response = {"status": "422 Unprocessable Entity", "outcome": operation_outcome(422, fault)}
        entries[number - 1] = {"response": response}
    bundle = {"resourceType": "Bundle", "type": f"{result.bundle_type}-response"}
    return {**bundle, "entry": entries} if entries else bundle  # FHIR forbids an empty array.


def operation_outcome(status: int, text: str) -> dict[str, Any]:
    """Return an OperationOutcome with one issue."""
    issue = {
        "severity": "information" if status == 200 else "error",
        "code": _ISSUE_CODES.get(status, "invalid"),
        "diagnostics": text,
    }
    return {"resourceType": "OperationOutcome", "issue": [issue]}
