"""`clinicwatch listen` in a process of its own, and simple clients for it."""

import json
import os
import re
import socket
import subprocess
import sys
import time
from contextlib import closing, contextmanager
from http.client import HTTPConnection, HTTPException

from hl7.client import MLLPClient

from clinicwatch.local.kafka import free_port


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.05)


class Gateway:
    """A gateway on the rig's Kafka. `feed` is the text of its feed file."""

    def __init__(self, rig, *flags, feed=None):
        self.mllp_port, self.http_port, self.metrics_port = free_port(), free_port(), free_port()
        self.log_file = rig.directory / "gateway.log"
        self.env = os.environ | rig.env | {"CLINICWATCH_METRICS_PORT": str(self.metrics_port)}
        ports = "--mllp-port", self.mllp_port, "--http-port", self.http_port
        self.command = [sys.executable, "-m", "clinicwatch", "listen", *map(str, (*ports, *flags))]
        if feed:
            (rig.directory / "feed.toml").write_text(feed)
            self.command += ["--feed", rig.directory / "feed.toml"]

    def start(self):
        self.deadline = time.monotonic() + 180
        with self.log_file.open("w") as log:
            self.process = subprocess.Popen(self.command, env=self.env, stderr=log)
        wait_until(lambda: "HTTP is at" in self.log or self.process.poll() is not None)
        assert self.process.poll() is None, self.log

    def kill(self):
        self.process.kill()
        self.process.wait()

    @property
    def log(self):
        return self.log_file.read_text()

    def connect(self, port=None):
        return socket.create_connection(("127.0.0.1", port or self.mllp_port), timeout=20)

    def hl7(self, message):
        """Send a message over MLLP, and return the fields of the acknowledgement's MSA."""
        with MLLPClient("127.0.0.1", self.mllp_port) as client:
            return msa_fields(client.send_message(message))

    def http(self, method, path, body=None, headers=None, port=None):
        """Send a request, and return the reply's status and body."""
        with closing(HTTPConnection("127.0.0.1", port or self.http_port, timeout=20)) as connection:
            connection.request(method, path, body, headers or {})
            reply = connection.getresponse()
            content = reply.read().decode()
        is_json = "json" in reply.headers.get("Content-Type", "")
        return reply.status, json.loads(content) if is_json else content

    def metric(self, name, **labels):
        """Return the sum of a metric's matching series, without using a listener's connections."""
        _, text = self.http("GET", "/metrics", port=self.metrics_port)
        series = re.findall(rf"^clinicwatch_gateway_{name}({{.*}})? (.*)$", text, re.MULTILINE)
        return sum(
            float(number)
            for series_labels, number in series
            if all(f'{label}="{value}"' in series_labels for label, value in labels.items())
        )

    def send_until_accepted(self, message):
        """Resend a message as an interface engine does, and return the refusals that it got."""
        refusals = []
        while time.monotonic() < self.deadline:
            try:
                is_hl7 = message.startswith("MSH")
                answer = self.hl7(message)[0] if is_hl7 else self.http("POST", "/fhir", message)[0]
            except (OSError, HTTPException, IndexError):
                answer = "no answer"
            if answer in ("AA", 200):
                return refusals
            assert answer in ("AR", 503, "no answer"), answer
            refusals.append(answer)
            time.sleep(0.2)
        raise TimeoutError(f"{refusals[-1:]}\n{self.log}")


def msa_fields(reply):
    return reply.decode("latin-1").split("\rMSA|")[1].split("\r")[0].split("|")


@contextmanager
def running_gateway(rig, *flags, feed=None):
    gateway = Gateway(rig, *flags, feed=feed)
    try:
        gateway.start()
        yield gateway
    finally:
        gateway.kill()
