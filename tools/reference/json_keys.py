"""The keys of every JSON and TOML document, and the columns of `replay --decisions`."""

import subprocess
import sys
import tarfile
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import msgspec
from msgspec import inspect

from clinicwatch.messages.fhir_alert import risk_assessment
from tools.reference.discovery import record_with

# Each document, with enough of its keys to tell its record type from all others.
DOCUMENTS = {
    "visit": ("visit_id", "measurements", "results", "region"),
    "alert": ("alert_id", "screening", "window_end"),
    "update": ("alert_id", "patient_id", "time", "status"),
    "evaluate --json": ("methods", "unmatched_positives", "patient_days"),
    "inspect --json": ("refusal", "feed_file"),
    "status --json": ("problems", "lag", "open_alerts", "unsent"),
    "verify": ("column", "audited", "recomputed"),
    "seal": ("sealed_at", "entries"),
    "model.json": ("sha256", "settings"),
    "feed file": ("authority", "qualify"),
    "profile": ("label_window", "alert_window", "measurements"),
}
_RELEASED = Path(__file__).parents[2] / "tests/released/80f4eb6.tar.xz"


def facts() -> Iterator[str]:
    """Yield a line for each key's type, default and allowed value. `*` stands for any key."""
    for document, keys in DOCUMENTS.items():
        for fact in type_facts("$", inspect.type_info(record_with(*keys))):
            yield f"{document}: {fact}"
    for path in _paths("$", risk_assessment(_example_alert())):
        yield f"alerts --fhir: {path}"
    for position, column in enumerate(_decision_columns(), 1):
        yield f"replay --decisions: column {position:02} is {column}"


def type_facts(path: str, node: inspect.Type) -> Iterator[str]:
    """Yield what the value at `path` may be, and the same for everything within it."""
    match node:
        case inspect.Metadata():
            yield from type_facts(path, node.type)
        case inspect.UnionType():
            for member in node.types:
                yield from type_facts(path, member)
        case inspect.StructType() | inspect.NamedTupleType() | inspect.DataclassType():
            for position, field in enumerate(node.fields):
                is_positional = getattr(node, "array_like", False)
                child = f"{path}[{position}]" if is_positional else f"{path}.{field.encode_name}"
                yield from type_facts(child, field.type)
                if not field.required:
                    yield f"{child} is optional"
                if isinstance(field.default, str | int | float):
                    yield f"{child} defaults to {msgspec.json.encode(field.default).decode()}"
        case inspect.DictType():
            yield from type_facts(f"{path}.*", node.value_type)
            if isinstance(node.key_type, inspect.LiteralType):
                yield from (f"{path} may have the key {key}" for key in node.key_type.values)
        case inspect.CollectionType():
            yield from type_facts(f"{path}[]", node.item_type)
        case inspect.TupleType():
            for position, item in enumerate(node.item_types):
                yield from type_facts(f"{path}[{position}]", item)
        case inspect.LiteralType():
            yield from (f'{path} may be "{value}"' for value in node.values)
        case inspect.EnumType():
            yield from (f'{path} may be "{member.value}"' for member in node.cls)
        case inspect.NoneType():
            yield f"{path} may be null"
        case _:
            yield f"{path} is {type(node).__name__.removesuffix('Type').lower()}"


def _paths(path: str, value: Any) -> Iterator[str]:
    if isinstance(value, dict):
        for key, child in value.items():
            yield from _paths(f"{path}.{key}", child)
    elif isinstance(value, list):
        for child in value:
            yield from _paths(f"{path}[]", child)
    else:
        yield path


def _example_alert() -> Any:
    """Return an alert that fills every optional part of a FHIR RiskAssessment."""
    reason = {"measurement": "pulse", "value": 120, "baseline": 80, "contribution": 1, "text": "x"}
    alert: dict[str, Any] = {"screening": {"statistic": 3, "p_value": 0.01}, "reasons": [reason]}
    alert |= dict.fromkeys(["alert_id", "patient_id", "clinic_id", "visit_id"], "x")
    alert |= dict.fromkeys(["rule", "model_version"], "x")
    alert |= dict.fromkeys(["time", "onset", "window_end"], "2021-01-04T00:00:00Z")
    alert |= dict.fromkeys(["risk", "baseline_risk", "change_probability"], 0.5)
    return msgspec.convert(alert, record_with(*DOCUMENTS["alert"]))


def _decision_columns() -> list[str]:
    """Replay one visit with a recorded release's model, and return the header that it writes."""
    with TemporaryDirectory() as temporary, tarfile.open(_RELEASED) as archive:
        folder = Path(temporary)
        archive.extractall(folder, filter="data")
        model = next(folder.rglob("model.json")).parent
        visits, decisions = folder / "one-visit.csv", folder / "its-decision.csv"
        visits.write_text("patient_id,time,pulse\np-1,2021-01-04T08:00:00Z,80\n")
        replay = ["replay", visits, "--model", model, "--decisions", decisions, "--database", ""]
        command = [sys.executable, "-m", "clinicwatch", *map(str, replay)]
        result = subprocess.run(command, capture_output=True, text=True)
        if result.returncode:
            raise RuntimeError(f"replay failed: {result.stderr}")
        return decisions.read_text().splitlines()[0].split(",")
