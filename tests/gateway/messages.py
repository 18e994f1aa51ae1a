"""The versions of simulated visits, as the HL7 and FHIR messages that a clinic would send."""

import json

from clinicwatch.model.profile import load_profile

MEASUREMENTS = load_profile("dialysis").measurements
FEED_CONFIG = 'authority = ["NORTH", "urn:example:north"]\ncodes.weight_gain = ["IDWG"]\n'


def _observations(row):
    """Yield the name, code, value and unit of each measurement of a version."""
    for name, value in row["measurements"].items():
        if value is not None:
            yield name, (*MEASUREMENTS[name].codes, "IDWG")[0], value, MEASUREMENTS[name].unit


def as_hl7(versions):
    for number, row in enumerate(versions.iter_rows(named=True)):
        status = "W" if row["withdrawn"] else "C" if row["revision"] else "F"
        segments = [
            f"MSH|^~\\&|CHART|{row['clinic_id']}|||{row['sent']:%Y%m%d%H%M%S}||"
            f"ORU^R01^ORU_R01|{number}|P|2.5.1",
            f"PID|1||{row['patient_id']}^^^NORTH^MR",
            f"OBR|1||{row['visit_id']}|panel|||{row['time']:%Y%m%d%H%M%S%z}",
            *(
                f"OBX|{index}|NM|{code}||{value}|{unit}|||||{status}"
                for index, (_, code, value, unit) in enumerate(_observations(row), 1)
            ),
        ]
        yield "".join(f"{segment}\r" for segment in segments)


def as_fhir(versions):
    for row in versions.iter_rows(named=True):
        common_fields = {
            "resourceType": "Observation",
            "meta": {"versionId": str(row["revision"] + 1)},
            "status": "entered-in-error" if row["withdrawn"] else "final",
            "subject": {"identifier": {"system": "urn:example:north", "value": row["patient_id"]}},
            "effectiveDateTime": row["time"].isoformat(),
        }
        resources = [
            common_fields
            | {
                "id": f"{row['visit_id']}-{name}".replace("_", "-"),
                "code": {"coding": [{"code": code}]},
                "valueQuantity": {
                    "value": value,
                    "system": "http://unitsofmeasure.org",
                    "code": unit,
                },
            }
            for name, code, value, unit in _observations(row)
        ]
        entries = [{"resource": resource} for resource in resources]
        yield json.dumps({"resourceType": "Bundle", "type": "collection", "entry": entries})
