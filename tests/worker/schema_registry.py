"""A small schema registry on loopback: enough for confluent-kafka's serializer and a worker."""

import json
import threading
from base64 import b64encode
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit
from uuid import uuid4

USERNAME, PASSWORD = "worker", "p@ss-w0rd"
LOGIN = {
    "CLINICWATCH_SCHEMA_REGISTRY_USERNAME": USERNAME,
    "CLINICWATCH_SCHEMA_REGISTRY_PASSWORD": PASSWORD,
}


class Registry(ThreadingHTTPServer):
    """While `failure` is set, it answers every request with that HTTP status."""

    def __init__(self, tls=None):
        super().__init__(("127.0.0.1", 0), Handler)
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True)
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.server_port}"
        self.failure = None
        self.replies = {"/schemas/types": ["AVRO", "JSON", "PROTOBUF"]}
        self.entries = []

    def register(self, subject, schema):
        version = 1 + sum(entry["subject"] == subject for entry in self.entries)
        ids = {"id": len(self.entries) + 1, "guid": str(uuid4())}
        entry = schema | ids | {"subject": subject, "version": version}
        self.entries.append(entry)
        self.replies[f"/schemas/ids/{entry['id']}"] = entry
        self.replies[f"/schemas/guids/{entry['guid']}"] = entry
        self.replies[f"/subjects/{subject}/versions/{version}"] = entry
        return entry


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.answer(self.server.replies.get(self.route))

    def do_POST(self):
        schema = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        self.answer(self.server.register(self.route.split("/")[2], schema))

    @property
    def route(self):
        return unquote(urlsplit(self.path).path)

    def answer(self, reply):
        login = b64encode(f"{USERNAME}:{PASSWORD}".encode()).decode()
        status = 200 if reply else 404
        if self.headers["Authorization"] != f"Basic {login}":
            status = 401
        status = self.server.failure or status
        error = {"error_code": status, "message": f"Not for {self.headers['Authorization']}"}
        body = json.dumps(reply if status == 200 else error).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/vnd.schemaregistry.v1+json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *arguments):
        pass


@contextmanager
def running_registry(tls=None):
    with Registry(tls) as registry:
        threading.Thread(target=registry.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield registry
        finally:
            registry.shutdown()
