"""`clinicwatch listen` in a process of its own, and plain senders."""

import json
import os
import socket
import subprocess
import sys
import time
from contextlib import closing, contextmanager
from http.client import HTTPConnection, HTTPException

from hl7.client import MLLPClient

from clinicwatch.local.kafka import free_port


class Gateway:
    def __init__(self, rig, *flags, feed=None):
        self.mllp_port, self.http_port = free_port(), free_port()
        self.log_file, self.env = rig.directory / "gateway.log", os.environ | rig.env
        ports = "--mllp-port", self.mllp_port, "--http-port", self.http_port
        self.command = [sys.executable, "-m", "clinicwatch", "listen", *map(str, (*ports, *flags))]
        if feed:
            (rig.directory / "feed.toml").write_text(feed)
            self.command += ["--feed", rig.directory / "feed.toml"]

    def start(self):
        self.deadline = time.monotonic() + 180
        with self.log_file.open("w") as log:
            self.process = subprocess.Popen(self.command, env=self.env, stderr=log)
        while "HTTP is at" not in self.log:
            assert self.process.poll() is None, self.log
            time.sleep(0.05)

    def kill(self):
        self.process.kill()
        self.process.wait()

    @property
    def log(self):
        return self.log_file.read_text()

    def connect(self, port=None):
        return socket.create_connection(("127.0.0.1", port or self.mllp_port), timeout=20)

    def hl7(self, message):
        """The fields of the acknowledgement's MSA."""
        with MLLPClient("127.0.0.1", self.mllp_port) as client:
            return msa(client.send_message(message))

    def http(self, method, path, body=None, headers=None):
        with closing(HTTPConnection("127.0.0.1", self.http_port, timeout=20)) as connection:
            connection.request(method, path, body, headers or {})
            reply = connection.getresponse()
            content = reply.read().decode()
        is_json = "json" in reply.headers.get("Content-Type", "")
        return reply.status, json.loads(content) if is_json else content

    def insist(self, message):
        """Send until it is accepted, as an interface engine does. Returns the refusals."""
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


def msa(reply):
    return reply.decode("latin-1").split("\rMSA|")[1].split("\r")[0].split("|")


@contextmanager
def listening(rig, *flags, feed=None):
    gateway = Gateway(rig, *flags, feed=feed)
    try:
        gateway.start()
        yield gateway
    finally:
        gateway.kill()
