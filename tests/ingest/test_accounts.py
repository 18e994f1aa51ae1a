"""Results in = used + left out, for every reader and whatever the damage; and no crash or hang."""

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
from clinicwatch.model.profile import load_profile
from tests.ingest.corruption import damaged_json, damaged_text
from tests.ingest.test_cases import CASES

PROFILE = load_profile("dialysis")
HL7 = [path.read_bytes() for path in sorted(CASES.glob("hl7-*.hl7"))]
FHIR = [
    json.loads(line)
    for path in sorted(CASES.rglob("*.ndjson"))
    for line in path.read_text().splitlines()
]


def interpreter():
    return CodeMapper(PROFILE, Feed(qualify=True), Hints(), Diagnostics(lambda _: None))


def account(path):
    """The numbers that came out, and the report."""
    reader, numbers, rows = interpreter(), 0, 0
    try:
        for batch in read_visits(Path(path), reader):
            numbers += sum(column.count() for column in batch["measurements"].struct.unnest())
            rows += len(batch)
    except InputError as error:
        assert "no usable visit" in str(error)  # noqa: PT017
    return numbers, rows, reader.report


def in_hl7(content):
    """Each OBX, and one more for a pressure that holds two."""
    return content.count(b"OBX|") + len(re.findall(rb"\|\^\d+\^/\^\d+\|", content))


def in_fhir(resource):
    if resource["resourceType"] == "Bundle":
        return sum(in_fhir(each["resource"]) for each in resource["entry"] if "resource" in each)
    return (
        len(resource.get("component", [None])) if resource["resourceType"] == "Observation" else 0
    )


@pytest.mark.parametrize("path", sorted(CASES.glob("[fh]*")), ids=lambda path: path.name)
def test_every_result_of_each_case_is_used_or_has_a_cause(path):
    files = sorted(path.iterdir()) if path.is_dir() else [path]
    lines = (line for file in files for line in file.read_text().splitlines())
    given = (
        in_hl7(path.read_bytes())
        if path.suffix == ".hl7"
        else sum(in_fhir(json.loads(each)) for each in lines)
    )
    numbers, _, report = account(path)
    assert (report.used, report.used + report.left_out.total()) == (numbers, given)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("kind", ["hl7", "fhir", "long", "wide"])
def test_every_result_of_a_random_input_is_used_or_has_a_cause(kind, seed, save):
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
        return (header + "OBX||NM|{code}||{value}|{unit}|||||").format(**row) + "FFCWP"[
            row["status"]
        ]

    def fhir(row):
        is_text = isinstance(row["value"], str)
        quantity = {"valueQuantity": {"value": row["value"], "code": row["unit"]}}
        part = {"code": {"coding": [{"code": row["code"]}]}}
        part |= {"valueString": row["value"]} if is_text else quantity
        status = ["final", "final", "corrected", "entered-in-error", "?"][row["status"]]
        about = {
            "subject": {"reference": f"Patient/{row['patient']}"},
            "effectiveInstant": row["time"],
        }
        resource = {"resourceType": "Observation", "id": row["name"], "status": status} | about
        return json.dumps(resource | {"component": [part, part]})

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
    numbers, visits, report = account(save(text))
    assert report.used == (visits if kind == "wide" else numbers) > 0
    assert report.used + report.left_out.total() == len(rows) * (2 if kind == "fhir" else 1)
    assert len(report.left_out) >= 4


def stored_and_left(reading):
    """Any fault is kept as a dead letter, and anything else is a visit that the worker takes."""
    records = [SimpleNamespace(partition=0, offset=0, **each._asdict()) for each in reading.records]
    decoded = codec.decode(records, PROFILE)
    assert records
    assert len(decoded.dead_letters) == bool(reading.fault)
    return sum(column.count() for column in decoded.visits["measurements"].struct.unnest())


def test_damaged_hl7_is_stored_or_refused_and_accounted_for():
    rng, stored = random.Random(0), 0
    for _ in range(1500):
        content = damaged_text(rng.choice(HL7)[:1500], rng)
        reading = Translator(interpreter()).hl7(content)
        stored += (numbers := stored_and_left(reading))
        if report := reading.report:
            assert report.used == numbers
            assert report.used + report.left_out.total() >= len(
                re.findall(rb"[\r\n]OBX\|", content)
            )
    assert stored > 1500


def test_damaged_fhir_is_stored_or_refused():
    rng, stored = random.Random(0), 0
    for _ in range(1500):
        reading = Translator(interpreter()).fhir(damaged_json(rng.choice(FHIR), rng))
        stored += (numbers := stored_and_left(reading))
        assert not reading.report or reading.report.used == numbers
    assert stored > 200


def test_damaged_file_is_read_or_refused(save):
    rng, visits = random.Random(0), 0
    for _ in range(150):
        for content in (damaged_text(rng.choice(HL7), rng), damaged_json(rng.choice(FHIR), rng)):
            with suppress(InputError):
                visits += sum(map(len, read_visits(save(content), interpreter())))
    assert visits > 150
