"""The published schemas, made from the records: `python -m clinicwatch.events.schemas FOLDER`."""

import json
import sys
from pathlib import Path
from typing import Any, get_args

import msgspec

from clinicwatch.events.alert import Alert
from clinicwatch.events.message import MAX_MESSAGE_BYTES, Cause
from clinicwatch.events.visit import Visit

Schema = dict[str, Any]

# Draft 7 is what AsyncAPI 3 and most schema registries read.
DRAFT = "http://json-schema.org/draft-07/schema#"

_TIME = {"format": "date-time"}
_PROBABILITY = {"minimum": 0, "maximum": 1}
_CONSTRAINTS: dict[str, Schema] = {
    "Alert.alert_id": {"format": "uuid"},
    **{f"Alert.{name}": _TIME for name in ("time", "onset", "window_end")},
    **{f"Alert.{name}": _PROBABILITY for name in ("risk", "baseline_risk", "change_probability")},
    "Screening.p_value": _PROBABILITY,
    "Visit.time": {"pattern": r"^\d{4}-\d\d-\d\d[Tt ]\d\d:\d\d:\d\d"},  # the offset is optional
}
_MEANINGS = {
    "Visit.visit_id": "Unique for the patient. The same visit may safely be sent again.",
    "Visit.patient_id": "Also the record's key.",
    "Visit.time": "RFC 3339. Without an offset, it is read in the profile's zone.",
    "Visit.measurements": "By the profile's names or aliases, in its units. Null is missing. "
    "Text such as '<0.5' is read as its number. Unknown names are counted and ignored.",
    "Visit.clinic_id": "Where the visit took place.",
    "Visit.region": "The region whose incidence applies to the patient.",
    "Alert.alert_id": "Derived from the patient and the visit. Drop an id that you have seen.",
    "Alert.patient_id": "Also the record's key.",
    "Alert.clinic_id": "As the visit gave it.",
    "Alert.visit_id": "The visit that raised the alert.",
    "Alert.time": "The time of that visit.",
    "Alert.onset": "When the change most probably began.",
    "Alert.window_end": "The patient raises no further alert before this.",
    "Alert.risk": "The calibrated probability of illness at this visit.",
    "Alert.baseline_risk": "The patient's usual risk before the onset, where known.",
    "Alert.change_probability": "The probability of a recent change that passes screening.",
    "Alert.screening": "The test that risk rose. The data chose the onset, so it is a score.",
    "Alert.reasons": "What pushed the risk up, the strongest first.",
    "Alert.rule": "The alert rule, such as posterior, paper or threshold.",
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
    """Each file's name and content."""
    visit, alert = json_schema(Visit), json_schema(Alert)
    contents = {
        "visit.schema.json": {"$schema": DRAFT} | visit,
        "alert.schema.json": {"$schema": DRAFT} | alert,
        "asyncapi.json": asyncapi(visit, alert),
    }
    return {name: json.dumps(content, indent=2) + "\n" for name, content in contents.items()}


def json_schema(record: type) -> Schema:
    """Without references, so that it means the same wherever it is embedded."""
    _, definitions = msgspec.json.schema_components([record], ref_template="{name}")
    for name, definition in definitions.items():
        for field, schema in definition["properties"].items():
            schema["description"] = _MEANINGS[f"{name}.{field}"]
            schema |= _CONSTRAINTS.get(f"{name}.{field}", {})

    def inline(node: Any) -> Any:
        if isinstance(node, list):
            return list(map(inline, node))
        if not isinstance(node, dict):
            return node
        own = {key: inline(value) for key, value in node.items() if key != "$ref"}
        return inline(definitions[node["$ref"]]) | own if "$ref" in node else own

    return dict(inline(definitions[record.__name__]))


def asyncapi(visit: Schema, alert: Schema) -> Schema:
    """The three topics, as the worker sees them."""
    keyed = {"kafka": {"key": {"type": "string", "description": "The patient_id, in UTF-8."}}}
    as_json = {"contentType": "application/json", "bindings": keyed}
    cloud_event = _headers(
        {
            "ce_specversion": {"const": "1.0"},
            "ce_id": {"description": "The alert_id."},
            "ce_source": {"const": "/clinicwatch"},
            "ce_type": {"const": "clinicwatch.alert.v1"},
            "ce_time": _TIME | {"description": "The time of the visit."},
            "content-type": {"const": "application/json"},
        }
    )
    origin = _headers(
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
            {"alert": as_json | {"headers": cloud_event, "payload": alert}},
        ),
        "deadLetters": (
            "clinic.visits.dead",
            "Records that could not be used, with their original key, value and headers.",
            {"deadLetter": {"contentType": "application/octet-stream", "headers": origin}},
        ),
    }
    actions = {"visits": "receive", "alerts": "send", "deadLetters": "send"}
    return {
        "asyncapi": "3.0.0",
        "info": {
            "title": "clinicwatch",
            "version": "1.0.0",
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


def _headers(headers: dict[str, Schema]) -> Schema:
    properties = {name: {"type": "string"} | schema for name, schema in headers.items()}
    return {"type": "object", "properties": properties, "required": list(headers)}


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    (folder := Path(sys.argv[1])).mkdir(exist_ok=True)
    for file, text in documents().items():
        (folder / file).write_text(text, encoding="utf-8")
