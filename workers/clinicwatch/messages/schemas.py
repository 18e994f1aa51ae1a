"""Generate the published schemas from the message types.

Usage: python -m clinicwatch.messages.schemas FOLDER
"""

import json
import sys
from pathlib import Path
from typing import Any, get_args

import msgspec

from clinicwatch.domain.alert import Alert, Update
from clinicwatch.domain.visit import Visit
from clinicwatch.messages.codec import Cause
from clinicwatch.messages.validation import MAX_MESSAGE_BYTES

Schema = dict[str, Any]

# Draft 7 is what AsyncAPI 3 and most schema registries read.
DRAFT = "http://json-schema.org/draft-07/schema#"

# Code generators name their classes by title, so a published title must not follow a renamed class.
_TITLES = {"SourceObservation": "SourceResult"}

_TIME = {"format": "date-time"}
_PROBABILITY = {"minimum": 0, "maximum": 1}
# Both tables are keyed by a schema's title and one of its fields.
_CONSTRAINTS: dict[str, Schema] = {
    **{f"{name}.alert_id": {"format": "uuid"} for name in ("Alert", "Update")},
    "Update.time": _TIME,
    **{f"Alert.{name}": _TIME for name in ("time", "onset", "window_end")},
    **{f"Alert.{name}": _PROBABILITY for name in ("risk", "baseline_risk", "change_probability")},
    "Screening.p_value": _PROBABILITY,
    "Visit.time": {"pattern": r"^\d{4}-\d\d-\d\d[Tt ]\d\d:\d\d:\d\d"},  # the offset is optional
}
_DESCRIPTIONS = {
    "Visit.visit_id": "Unique for the patient. The same visit may safely be sent again.",
    "Visit.patient_id": "Also the record's key.",
    "Visit.time": "RFC 3339. Without an offset, it is read in the profile's zone.",
    "Visit.measurements": "By the profile's names or aliases, in its units. Null is missing. "
    "Text such as '<0.5' is read as its number; anything else is audited, and counts as missing. "
    "Unknown names are counted and ignored.",
    "Visit.revision": "0 if absent. A higher one replaces the visit whole, its time included. "
    "Here and in the next two fields, a value of another type is counted and ignored.",
    "Visit.withdrawn": "With a higher revision, true takes the visit out of the history.",
    "Visit.results": "In place of `revision`, for a source that corrects one result at a time: "
    "each result by its id. A patient's results at one instant are a visit.",
    "Visit.source_position": "Set by the gateway for a database's change: its place in the log, as "
    "numbers joined by dots, or empty if unknown. `revision` then stands for the change's time.",
    "SourceResult.revision": "Replaces the lower ones of that id at this time.",
    "SourceResult.corrects": "It also replaces an equal revision, and may move the result in time.",
    "SourceResult.exact": "Its id names one reading, so a move in time may retract an alert.",
    "SourceResult.sender": "Internal: the FHIR server that sent it to the gateway.",
    "SourceResult.accepted_at": "Internal: when the gateway accepted it, in epoch microseconds.",
    "SourceResult.measurements": "The names of its values in this message; none if withdrawn.",
    "Visit.clinic_id": "Where the visit took place.",
    "Visit.region": "The region whose incidence applies to the patient.",
    "Alert.alert_id": "The same at every delivery. Drop an id that you have seen.",
    "Alert.patient_id": "Also the record's key.",
    "Alert.clinic_id": "As the visit gave it.",
    "Alert.visit_id": "The visit that raised the alert.",
    "Alert.time": "The time of that visit.",
    "Alert.onset": "When the change most probably began.",
    "Alert.window_end": "Until then only a far higher risk, or an urgent value, alerts again.",
    "Alert.risk": "The calibrated probability of illness at this visit.",
    "Alert.baseline_risk": "The patient's usual risk before the onset, where known.",
    "Alert.change_probability": "The probability of a change within the alert window.",
    "Alert.screening": "The test that risk rose. The data chose the onset, so it is a score.",
    "Alert.reasons": "What pushed the risk up, the strongest first.",
    "Alert.rule": "The alert rule, such as posterior, paper or threshold; or limit.",
    "Alert.limits": "The measurements at or beyond an urgent limit, if the rule is limit.",
    "Update.alert_id": "The alert, which may reach you after this.",
    "Update.patient_id": "Also the record's key.",
    "Update.time": "When it happened. The latest update is the alert's status.",
    "Update.status": "Retracted, which is final, means that a correction removed its cause.",
    "Update.usual": "True if staff dismissed its urgent values as usual for this patient; else "
    "absent. A later update ends that.",
    "Alert.model_version": "A hash of the model's content.",
    "Screening.statistic": "Student's t for the rise in risk.",
    "Screening.p_value": "One-sided.",
    "Reason.measurement": "Its name in the profile.",
    "Reason.value": "Its latest value, in the profile's unit.",
    "Reason.baseline": "What is usual for this patient.",
    "Reason.contribution": "How much it raised the classifier's log-odds.",
    "Reason.text": "The same, in words for staff.",
}


def documents() -> dict[str, str]:
    """Return the text of each file in schemas/, by its name."""
    visit, alert, update = map(json_schema, (Visit, Alert, Update))
    # Only a withdrawal may omit its time and measurements.
    visit["if"] = {"required": ["withdrawn"], "properties": {"withdrawn": {"const": True}}}
    visit["else"] = {"required": ["time", "measurements"]}
    contents = {
        "visit.schema.json": {"$schema": DRAFT} | visit,
        "alert.schema.json": {"$schema": DRAFT} | alert,
        "update.schema.json": {"$schema": DRAFT} | update,
        "asyncapi.json": asyncapi(visit, alert, update),
    }
    return {name: json.dumps(content, indent=2) + "\n" for name, content in contents.items()}


def json_schema(message_type: type) -> Schema:
    """Return a type's schema without references, so that it can be embedded anywhere."""
    _, definitions = msgspec.json.schema_components([message_type], ref_template="{name}")
    for name, definition in definitions.items():
        title = definition["title"] = _TITLES.get(name, name)
        for field, schema in definition["properties"].items():
            schema["description"] = _DESCRIPTIONS[f"{title}.{field}"]
            schema |= _CONSTRAINTS.get(f"{title}.{field}", {})

    def inline_references(node: Any) -> Any:
        if isinstance(node, list):
            return [inline_references(item) for item in node]
        if not isinstance(node, dict):
            return node
        inlined = {key: inline_references(value) for key, value in node.items() if key != "$ref"}
        if "$ref" in node:
            return inline_references(definitions[node["$ref"]]) | inlined
        return inlined

    return dict(inline_references(definitions[message_type.__name__]))


def asyncapi(visit: Schema, alert: Schema, update: Schema) -> Schema:
    """Return the AsyncAPI document of the topics, from the worker's point of view."""
    keyed = {"kafka": {"key": {"type": "string", "description": "The patient_id, in UTF-8."}}}
    as_json = {"contentType": "application/json", "bindings": keyed}
    alert_headers = _cloud_event_headers(
        Alert.EVENT_TYPE, "The alert_id.", "The time of the visit."
    )
    update_headers = _cloud_event_headers(
        Update.EVENT_TYPE, "The same at every delivery.", "Its time."
    )
    dead_letter_headers = _headers(
        {
            "clinicwatch.cause": {"examples": list(get_args(Cause))},
            "clinicwatch.detail": {"description": "The cause, in words."},
            "clinicwatch.topic": {"description": "The topic that held the record."},
            "clinicwatch.partition": {"pattern": "^[0-9]+$"},
            "clinicwatch.offset": {"pattern": "^[0-9]+$"},
        }
    )
    topics = {
        "visits": (
            "clinic.visits",
            f"One visit a record, of at most {MAX_MESSAGE_BYTES} bytes.",
            {"visit": as_json | {"payload": visit}},
        ),
        "alerts": (
            "clinic.alerts",
            "CloudEvents in binary mode, delivered at least once.",
            {"alert": as_json | {"headers": alert_headers, "payload": alert}},
        ),
        "updates": (
            "clinic.alerts.updates",
            "What becomes of those alerts, delivered in the same way.",
            {"update": as_json | {"headers": update_headers, "payload": update}},
        ),
        "deadLetters": (
            "clinic.visits.dead",
            "Records that could not be used, with their original key, value and headers.",
            {
                "deadLetter": {
                    "contentType": "application/octet-stream",
                    "headers": dead_letter_headers,
                }
            },
        ),
    }
    actions = dict.fromkeys(topics, "send") | {"visits": "receive"}
    return {
        "asyncapi": "3.0.0",
        "info": {
            "title": "clinicwatch",
            "version": "1.1.0",
            "description": "Visits in, alerts out. Fields may be added: ignore unknown ones.",
        },
        "channels": {
            name: {"address": address, "description": description, "messages": messages}
            for name, (address, description, messages) in topics.items()
        },
        "operations": {
            action + name[0].upper() + name[1:]: {
                "action": action,
                "channel": {"$ref": f"#/channels/{name}"},
            }
            for name, action in actions.items()
        },
    }


def _cloud_event_headers(event_type: str, id_description: str, time_description: str) -> Schema:
    return _headers(
        {
            "ce_specversion": {"const": "1.0"},
            "ce_id": {"description": id_description},
            "ce_source": {"const": "/clinicwatch"},
            "ce_type": {"const": event_type},
            "ce_time": _TIME | {"description": time_description},
            "content-type": {"const": "application/json"},
        }
    )


def _headers(headers: dict[str, Schema]) -> Schema:
    """Return the schema of Kafka headers that are all required and all strings."""
    properties = {name: {"type": "string"} | schema for name, schema in headers.items()}
    return {"type": "object", "properties": properties, "required": list(headers)}


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    folder = Path(sys.argv[1])
    folder.mkdir(exist_ok=True)
    for file, text in documents().items():
        (folder / file).write_text(text, encoding="utf-8")
