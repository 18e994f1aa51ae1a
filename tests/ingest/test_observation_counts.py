"""Every reader counts each observation as used or left out, and survives corrupt input."""

import json
import random
import re
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import pytest

from clinicwatch.errors import InputError
from clinicwatch.gateway.translation import Translator
from clinicwatch.ingest.common.diagnostics import Diagnostics
from clinicwatch.ingest.common.feed_config import Feed
from clinicwatch.ingest.observations.code_mapping import CodeMapper
from clinicwatch.ingest.observations.types import Hints
from clinicwatch.ingest.visits import read_visits
from clinicwatch.messages import codec
from clinicwatch.messages.deletions import separate_deletions
from clinicwatch.model.profile import load_profile
from tests.ingest.corruption import damaged_json, damaged_text
from tests.ingest.samples import CASES

PROFILE = load_profile("dialysis")
HL7 = [path.read_bytes() for path in sorted(CASES.glob("hl7-*.hl7"))]
FHIR = [
    json.loads(line)
    for path in sorted(CASES.rglob("*.ndjson"))
    for line in path.read_text().splitlines()
]


def new_mapper():
    return CodeMapper(PROFILE, Feed(qualify=True), Hints(), Diagnostics.silent())


def read_and_count(path):
    """Return how many numbers and visits were read from a path, and the diagnostics."""
    mapper = new_mapper()
    numbers = rows = 0
    try:
        for batch in read_visits(Path(path), mapper):
            numbers += sum(column.count() for column in batch["measurements"].struct.unnest())
            rows += len(batch)
    except InputError as error:
        assert "no usable visit" in str(error)  # noqa: PT017
    return numbers, rows, mapper.diagnostics


def count_hl7_values(content):
    """Count each OBX, and a blood pressure with two numbers twice."""
    return content.count(b"OBX|") + len(re.findall(rb"\|\^\d+\^/\^\d+\|", content))


def count_fhir_values(resource):
    if resource["resourceType"] == "Bundle":
        return sum(
            count_fhir_values(entry["resource"])
            for entry in resource["entry"]
            if "resource" in entry
        )
    return (
        len(resource.get("component", [None])) if resource["resourceType"] == "Observation" else 0
    )


@pytest.mark.parametrize("path", sorted(CASES.glob("[fh]*")), ids=lambda path: path.name)
def test_every_observation_of_each_sample_is_used_or_has_a_cause(path):
    files = sorted(path.iterdir()) if path.is_dir() else [path]
    lines = (line for file in files for line in file.read_text().splitlines())
    expected = (
        count_hl7_values(path.read_bytes())
        if path.suffix == ".hl7"
        else sum(count_fhir_values(json.loads(line)) for line in lines)
    )
    numbers, _, diagnostics = read_and_count(path)
    assert (diagnostics.used, diagnostics.used + diagnostics.left_out.total()) == (
        numbers,
        expected,
    )


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("kind", ["hl7", "fhir", "long", "wide"])
def test_every_observation_of_a_random_input_is_used_or_has_a_cause(kind, seed, save):
    pick = random.Random(seed).choice
    rows = [
        {
            "patient": pick(["a", "b", "b", ""]),
            "time": pick(["20210104083000", "20210105083000", "20210106083000", "soon"]),
            "code": pick(["8310-5", "8331-1", "8867-4", "8302-2"]),
            "value": pick([36.5, 37, 39, "", "high"]),
            "unit": pick(["Cel", "Cel", "/min", ""]),
            "name": pick(["", *"12345"]),
            "status": pick(range(5)),
        }
        for _ in range(300)
    ]

    def hl7(row):
        header = "MSH|^~\\&|||||2021||ORU^R01|1|P|2.5\rPID|||{patient}\rOBR|||{name}||||{time}\r"
        status = "FFCWP"[row["status"]]
        return (header + "OBX||NM|{code}||{value}|{unit}|||||").format(**row) + status

    def fhir(row):
        is_text = isinstance(row["value"], str)
        quantity = {"valueQuantity": {"value": row["value"], "code": row["unit"]}}
        component = {"code": {"coding": [{"code": row["code"]}]}}
        component |= {"valueString": row["value"]} if is_text else quantity
        status = ["final", "final", "corrected", "entered-in-error", "?"][row["status"]]
        fields = {
            "subject": {"reference": f"Patient/{row['patient']}"},
            "effectiveInstant": row["time"],
        }
        resource = {"resourceType": "Observation", "id": row["name"], "status": status} | fields
        return json.dumps(resource | {"component": [component, component]})

    text = {
        "hl7": "\r".join(map(hl7, rows)),
        "fhir": "\n".join(map(fhir, rows)),
        "long": "\n".join(
            ["patient,time,code,value,unit,result_id,revision"]
            + [",".join(map(str, row.values())) for row in rows]
        ),
        "wide": "\n".join(
            ["patient,time,note,temp,unit,visit_id,revision"]
            + [",".join(map(str, row.values())) for row in rows]
        ),
    }[kind]
    numbers, visits, diagnostics = read_and_count(save(text))
    assert diagnostics.used == (visits if kind == "wide" else numbers) > 0
    assert diagnostics.used + diagnostics.left_out.total() == len(rows) * (
        2 if kind == "fhir" else 1
    )
    assert len(diagnostics.left_out) >= 4


def count_stored_numbers(translation):
    """Check that the worker finds a dead letter only for a fault, and count the numbers."""
    records = [
        SimpleNamespace(partition=0, offset=0, **record._asdict()) for record in translation.records
    ]
    decoded = codec.decode(separate_deletions(records)[1], PROFILE)
    assert records
    assert len(decoded.dead_letters) == bool(translation.fault)
    return sum(column.count() for column in decoded.visits["measurements"].struct.unnest())


@pytest.mark.slow
def test_damaged_hl7_is_stored_or_refused_and_its_observations_are_counted():
    rng, stored = random.Random(0), 0
    for _ in range(1500):
        content = damaged_text(rng.choice(HL7)[:1500], rng)
        translation = Translator(new_mapper()).hl7(content)
        parts = translation.parts or [translation]
        numbers = sum(count_stored_numbers(part) for part in parts if not part.ignored)
        stored += numbers
        has_other_delimiter = re.search(rb"MSH[^|]\|", content)  # Then "OBX|" is no segment.
        if all(part.diagnostics for part in parts) and not has_other_delimiter:
            assert sum(part.diagnostics.used for part in parts) == numbers
            left_out = sum(part.diagnostics.left_out.total() for part in parts)
            assert numbers + left_out >= len(re.findall(rb"[\r\n]OBX\|", content))
    assert stored > 1500


@pytest.mark.slow
def test_damaged_fhir_is_stored_or_refused():
    rng, stored = random.Random(0), 0
    for _ in range(1500):
        translation = Translator(new_mapper()).fhir(damaged_json(rng.choice(FHIR), rng))
        numbers = count_stored_numbers(translation)
        stored += numbers
        assert not translation.diagnostics or translation.diagnostics.used == numbers
    assert stored > 200


@pytest.mark.slow
def test_damaged_file_is_read_or_refused(save):
    rng, visits = random.Random(0), 0
    for _ in range(150):
        for content in (damaged_text(rng.choice(HL7), rng), damaged_json(rng.choice(FHIR), rng)):
            with suppress(InputError):
                visits += sum(map(len, read_visits(save(content), new_mapper())))
    assert visits > 150
