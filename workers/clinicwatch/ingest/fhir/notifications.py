"""The notifications of a FHIR Subscription, in R5's form and in its backport to R4."""

from typing import Any

SEND_RESOURCES = (
    "set the Subscription's payload (in R5, its contentType) to application/fhir+json and, if it "
    "has a topic, its content to full-resource"
)


def entries_of(bundle: Any) -> list[Any]:
    """Return the entries of a Bundle, or an empty list for any other JSON value."""
    is_bundle = isinstance(bundle, dict) and bundle.get("resourceType") == "Bundle"
    return bundle["entry"] if is_bundle and isinstance(bundle.get("entry"), list) else []


def notification_type(bundle: Any) -> str | None:
    """Return a notification's type, such as "handshake", or None if this is not a notification."""
    match entries_of(bundle):
        case [{"resource": {"resourceType": "SubscriptionStatus", "type": str(name)}}, *_]:
            return name
        case [{"resource": {"resourceType": "Parameters", "parameter": list(parameters)}}, *_]:
            for parameter in parameters:
                match parameter:
                    case {"name": "type", "valueCode": str(name)}:
                        return name
    return None


def lacks_payload(bundle: Any) -> bool:
    """Return whether this is a notification of events that has neither resources nor deletions."""
    if notification_type(bundle) not in ("event-notification", "query-event"):
        return False
    for entry in entries_of(bundle)[1:]:
        match entry:
            case {"resource": {"resourceType": _}} | {"request": {"method": "DELETE"}}:
                return False
    return True
