"""Seeded random corruption of valid HL7 and JSON, for fuzz tests."""

import json
from copy import deepcopy

NOISE = [
    *(bytes([byte]) for byte in b'|^~\\&\r\n\0\x0b\x1c\xff\xe9"0. '),
    *(b"\\X00\\", b"\\Xzz\\", b"\\r", b"OBX|", b"\rOBX|1|SN|85354-9||^9^/^|", b"\rPID|", b"\rMSH|"),
    *(b"\rMRG|", b"\rSPM|", b"\rOBR||||||||||||||||||||||||||X", b"1e999", b"9" * 400, b"|" * 300),
    *(b"00000101000000+9999", b"99991231235959-2359", b"\xef\xbb\xbf", b"\xff\xfe", b"8859/1"),
]
ODD_VALUES = [
    *(None, True, 0, -1, 1e308, 10**400, float("nan"), "", " ", "\0", "\ud800", "9" * 5000, "#"),
    *([], {}, [[]], [{}], [None], {"resourceType": []}, {"reference": "urn:uuid:"}, "Patient/"),
    *("0001-01-01T00:00:00+14:00", "9999-12-31T23:59:59-12:00", "Patient?identifier=|", "Bundle"),
    *("Observation", "Patient", "DELETE", "entered-in-error", {"resourceType": "Observation"}),
]
FHIR_KEYS = (
    "id",
    "meta",
    "contained",
    "component",
    "focus",
    "entry",
    "request",
    "identifier",
    "link",
)


def damaged_text(content, rng):
    """Return bytes with noise inserted, or written over them, in a few places."""
    for _ in range(rng.choice([1, 1, 2, 5])):
        offset = rng.randrange(len(content) + 1)
        content = (
            content[:offset] + rng.choice(NOISE) + content[offset + rng.choice([0, 0, 1, 9]) :]
        )
    return content


def damaged_json(resource, rng):
    """Return a resource as JSON bytes, with a few values offset any depth replaced by odd ones."""
    resource = deepcopy(resource)
    for _ in range(rng.choice([1, 1, 2, 3])):
        container = resource
        while rng.random() < 0.6:
            values = container.values() if isinstance(container, dict) else container
            children = [value for value in values if value and isinstance(value, dict | list)]
            container = rng.choice(children or [container])
        keys = (
            [*container, rng.choice(FHIR_KEYS)]
            if isinstance(container, dict)
            else range(len(container))
        )
        container[rng.choice(keys)] = deepcopy(rng.choice([*ODD_VALUES, resource, [resource]]))
    content = json.dumps(resource).encode()
    return damaged_text(content, rng) if rng.random() < 0.1 else content
