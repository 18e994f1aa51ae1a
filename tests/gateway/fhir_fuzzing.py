"""The HTTP listener without Kafka, and seeded fuzzing of its FHIR routes.

For a long run: python -m tests.gateway.fhir_fuzzing SEED REQUESTS
"""

import asyncio
import json
import random
import sys
from collections import Counter
from contextlib import asynccontextmanager
from pathlib import Path
from types import SimpleNamespace

from aiohttp import ClientSession, ClientTimeout
from yarl import URL

from clinicwatch.gateway.http import SENDER_HEADER, HttpListener
from clinicwatch.gateway.producer import Producer
from clinicwatch.ingest.common.feed_config import Positives
from clinicwatch.messages import codec
from clinicwatch.messages.deletions import separate_deletions
from tests.gateway.test_translation import PROFILE, new_translator
from tests.ingest.corruption import damaged_json

CASES = Path(__file__).with_name("cases")
SEGMENTS = (
    *("Observation", "Condition", "Patient", "Bundle", "metadata", "_history", "1", "o42", ""),
    *("%00", "%ff", "%0A", "%2F", "%ED%A0%80", "x" * 300, "?identifier=a|b", "?identifier=%00|"),
)


def read_case(path):
    """Return the method, path, body and headers of each request in a file."""
    requests = [json.loads(line) for line in path.read_text().splitlines()]
    return [(each["method"], each["path"], each["body"], each["headers"]) for each in requests]


def as_body(body):
    return json.dumps(body) if isinstance(body, dict) else body


class Client:
    """A client of the listener, which also stands in for its Kafka."""

    def __init__(self):
        self.records = []

    def is_ready(self):
        return True

    async def write(self, records):
        self.records += records
        return {}

    async def send(self, method, path, body=None, headers=None):
        """Return the reply's status, and its JSON if it has any."""
        self.records = []
        url = URL(self.url + path, encoded=True)
        async with self.session.request(method, url, data=as_body(body), headers=headers) as reply:
            content = await reply.read()
        return reply.status, json.loads(content) if content.startswith(b"{") else None


@asynccontextmanager
async def listening():
    client = Client()
    limits = SimpleNamespace(connections=10, stall_seconds=300, message_bytes=1 << 20)
    translator = new_translator(positives=Positives(codes=("94500-6",)))
    listener = HttpListener(translator, Producer(client), SimpleNamespace(limits=limits, token=""))
    server = await asyncio.get_running_loop().create_server(listener, "127.0.0.1", 0)
    client.url = f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}"
    async with server, ClientSession(timeout=ClientTimeout(60)) as client.session:
        yield client


def damaged_request(samples, rng):
    method, path, body, headers = rng.choice(samples)
    odd_path = "/".join(rng.choices(SEGMENTS, k=rng.randrange(5)))
    if isinstance(body, dict) and body and rng.random() < 0.7:
        return method, path, damaged_json(body, rng), headers
    if rng.random() < 0.3:
        name = rng.choice([SENDER_HEADER, "X-Medplum-Deleted-Resource"])
        return method, path, body, {name: odd_path + rng.choice(["", "é"])}
    return rng.choice(["POST", "PUT", "DELETE", "HEAD", "GET"]), f"/fhir/{odd_path}", body, headers


async def fuzz(seed, requests):
    """Send damaged requests, check that a worker can read what they store, and count statuses."""
    rng = random.Random(seed)
    samples = [request for path in sorted(CASES.glob("*.http")) for request in read_case(path)]
    bodies = [body for _, _, body, _ in samples if isinstance(body, dict)]
    entries = [
        *({"resource": body} for body in bodies[:6]),
        *(
            {"request": {"method": "DELETE", "url": url}}
            for url in ("Observation/1", "Condition/1")
        ),
    ]
    batch = {"resourceType": "Bundle", "type": "batch", "entry": entries}
    samples += [("POST", "/fhir", batch, {})] * 5
    statuses = Counter()
    async with listening() as client:
        for _ in range(requests):
            request = damaged_request(samples, rng)
            status, _ = await client.send(*request)
            assert status in (200, 404, 422), request
            records = [
                SimpleNamespace(partition=0, offset=0, **record._asdict())
                for record in client.records
                if codec.REFUSED_HEADER not in dict(record.headers)
            ]
            if others := separate_deletions(records)[1]:
                assert not codec.decode(others, PROFILE).dead_letters, request
            statuses[status] += 1
    return statuses


if __name__ == "__main__":
    print(dict(asyncio.run(fuzz(*map(int, sys.argv[1:])))))
