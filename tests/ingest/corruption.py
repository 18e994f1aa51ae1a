"""Seeded damage to messages that were sound."""

import json
from copy import deepcopy

NOISE = [
    *(bytes([each]) for each in b'|^~\\&\r\n\0\x0b\x1c\xff\xe9"0. '),
    *(b"\\X00\\", b"\\Xzz\\", b"\\r", b"OBX|", b"\rOBX|1|SN|85354-9||^9^/^|", b"\rPID|", b"\rMSH|"),
    *(b"\rMRG|", b"\rSPM|", b"\rOBR||||||||||||||||||||||||||X", b"1e999", b"9" * 400, b"|" * 300),
    *(b"00000101000000+9999", b"99991231235959-2359", b"\xef\xbb\xbf", b"\xff\xfe", b"8859/1"),
]
ODD = [
    *(None, True, 0, -1, 1e308, 10**400, float("nan"), "", " ", "\0", "\ud800", "9" * 5000, "#"),
    *([], {}, [[]], [{}], [None], {"resourceType": []}, {"reference": "urn:uuid:"}, "Patient/"),
    *("0001-01-01T00:00:00+14:00", "9999-12-31T23:59:59-12:00", "Patient?identifier=|", "Bundle"),
    *("Observation", "Patient", "DELETE", "entered-in-error", {"resourceType": "Observation"}),
]
KEYS = ("id", "meta", "contained", "component", "focus", "entry", "request", "identifier", "link")


def damaged_text(content, rng):
    for _ in range(rng.choice([1, 1, 2, 5])):
        at = rng.randrange(len(content) + 1)
        content = content[:at] + rng.choice(NOISE) + content[at + rng.choice([0, 0, 1, 9]) :]
    return content


def damaged_json(resource, rng):
    resource = deepcopy(resource)
    for _ in range(rng.choice([1, 1, 2, 3])):
        holder = resource
        while rng.random() < 0.6:
            values = holder.values() if isinstance(holder, dict) else holder
            holder = rng.choice(
                [each for each in values if each and isinstance(each, dict | list)] or [holder]
            )
        keys = [*holder, rng.choice(KEYS)] if isinstance(holder, dict) else range(len(holder))
        holder[rng.choice(keys)] = deepcopy(rng.choice([*ODD, resource, [resource]]))
    content = json.dumps(resource).encode()
    return damaged_text(content, rng) if rng.random() < 0.1 else content
