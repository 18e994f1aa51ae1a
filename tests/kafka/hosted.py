"""What makes a local Kafka like a hosted one: a token endpoint, a topic policy and a proxy."""

import hmac
import json
import secrets
import socket
import struct
import subprocess
import threading
import time
from base64 import b64decode, urlsafe_b64encode
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from socketserver import StreamRequestHandler, ThreadingTCPServer
from typing import NamedTuple
from urllib.parse import parse_qs, unquote_plus

from aiokafka.protocol.produce import ProduceRequest_v7, ProduceResponse_v7

from clinicwatch.local.kafka import LocalKafka, fetch_jars, free_port
from tests.servers import need

SECRET = "correct+horse: 100%"
SIGNING_KEY = secrets.token_bytes(32)


def base64url(data):
    return urlsafe_b64encode(data).rstrip(b"=").decode()


def signed_token(lifetime, audience="kafka"):
    """Return a JWT that lasts at least `lifetime` seconds."""
    now = int(time.time())
    claims = {"sub": "clinic", "aud": audience, "iat": now, "exp": now + lifetime + 1}
    parts = {"alg": "HS256", "kid": "test"}, claims | {"iss": "test", "jti": secrets.token_hex(8)}
    signed = ".".join(base64url(json.dumps(part).encode()) for part in parts)
    return f"{signed}.{base64url(hmac.digest(SIGNING_KEY, signed.encode(), 'sha256'))}"


@contextmanager
def serving(server):
    server.daemon_threads = True
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    with server:
        try:
            yield server
        finally:
            server.shutdown()


class IdentityProvider(ThreadingHTTPServer):
    """A token endpoint. The scope that a client asks for becomes its token's audience."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _TokenHandler)
        self.lifetime = 3600
        self.fixed_reply = None  # a status and a body, to give in place of a token
        self.requests = 0
        self.issued = []
        self.env = {
            f"CLINICWATCH_KAFKA_OAUTHBEARER_{name}": value
            for name, value in {
                "TOKEN_ENDPOINT_URL": f"http://127.0.0.1:{self.server_port}/token",
                "CLIENT_ID": "clinic",
                "CLIENT_SECRET": SECRET,
                "SCOPE": "kafka",
            }.items()
        }

    def answer(self, authorization, form):
        self.requests += 1
        if self.fixed_reply:
            return self.fixed_reply
        login = b64decode(authorization.removeprefix("Basic ")).decode().split(":")
        if list(map(unquote_plus, login)) != ["clinic", SECRET]:
            return 401, {"error": "invalid_client", "error_description": f"not {login}"}
        if form["grant_type"] != ["client_credentials"]:
            return 400, {"error": "unsupported_grant_type"}
        self.issued.append(token := signed_token(self.lifetime, *form["scope"]))
        return 200, {"access_token": token, "token_type": "Bearer", "expires_in": self.lifetime}


class _TokenHandler(BaseHTTPRequestHandler):
    def do_POST(self):
        form = parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode())
        status, body = self.server.answer(self.headers["Authorization"], form)
        self.send_response(status)
        self.send_header("Location", "/elsewhere")
        self.end_headers()
        self.wfile.write(json.dumps(body).encode())

    def log_message(self, *_):
        pass


class CompressionRefuser(ThreadingTCPServer):
    """A proxy for a broker. Unlike Kafka, it answers a compressed batch with `error_code`."""

    def __init__(self, broker_port):
        super().__init__(("127.0.0.1", 0), _ProxyHandler)
        self.broker_port = broker_port
        self.address = f"127.0.0.1:{self.server_address[1]}"
        self.error_code = 0

    def refusal(self, request):
        """Return the response to a request that holds a compressed batch, or else None."""
        api_key, _, correlation_id, name_length = struct.unpack_from(">hhih", request)
        if api_key != ProduceRequest_v7.API_KEY:
            return None
        [(topic, batches)] = ProduceRequest_v7.decode(request[10 + name_length :]).topics
        if not any(batch[22] & 7 for _, batch in batches):  # These bits give the compression.
            return None
        answers = [(partition, self.error_code, -1, -1, -1) for partition, _ in batches]
        response = ProduceResponse_v7([(topic, answers)], 0)
        return struct.pack(">i", correlation_id) + response.encode()


class _ProxyHandler(StreamRequestHandler):
    def handle(self):
        with (
            suppress(OSError),
            socket.create_connection(("127.0.0.1", self.server.broker_port)) as broker,
            broker.makefile("rb") as replies,
        ):
            while request := _read_frame(self.rfile):
                if not (response := self.server.refusal(request)):
                    broker.sendall(len(request).to_bytes(4) + request)
                    response = _read_frame(replies)
                self.wfile.write(len(response).to_bytes(4) + response)


def _read_frame(stream):
    return stream.read(int.from_bytes(stream.read(4)))


class HostedKafka(NamedTuple):
    """One broker, which applies RefusingPolicy.java however it is reached."""

    plain: str
    oauth_env: dict[str, str]  # for its listener with TLS and OAUTHBEARER
    proxy: CompressionRefuser


@contextmanager
def hosted_kafka(folder):
    policy = Path(__file__).with_name("RefusingPolicy.java")
    compile_policy = [need("javac"), "-cp", f"{fetch_jars()}/*", "-d", folder / "plugins", policy]
    subprocess.run(compile_policy, check=True, capture_output=True)
    key, certificate = self_signed_certificate(folder)
    (folder / "both.pem").write_text(key.read_text() + certificate.read_text())
    jwks = folder / "jwks.json"
    signing_key = {"kty": "oct", "kid": "test", "k": base64url(SIGNING_KEY)}
    jwks.write_text(json.dumps({"keys": [signing_key]}))
    oauth = f"127.0.0.1:{free_port()}"
    package = "org.apache.kafka.common.security.oauthbearer"
    with serving(CompressionRefuser(free_port())) as proxy:
        settings = {
            "listeners": f"SASL_SSL://{oauth},PROXIED://127.0.0.1:{proxy.broker_port}",
            "listener.security.protocol.map": (
                "CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT,PROXIED:PLAINTEXT,SASL_SSL:SASL_SSL"
            ),
            "ssl.keystore.type": "PEM",
            "ssl.keystore.location": folder / "both.pem",
            "sasl.enabled.mechanisms": "OAUTHBEARER",
            "listener.name.sasl_ssl.oauthbearer.sasl.jaas.config": (
                f"{package}.OAuthBearerLoginModule required;"
            ),
            "listener.name.sasl_ssl.oauthbearer.sasl.server.callback.handler.class": (
                f"{package}.OAuthBearerValidatorCallbackHandler"
            ),
            "sasl.oauthbearer.jwks.endpoint.url": jwks.as_uri(),
            "sasl.oauthbearer.expected.audience": "kafka",
            "sasl.oauthbearer.expected.issuer": "test",
            "sasl.oauthbearer.clock.skew.seconds": 0,
            # Without this, a broker keeps a connection whose token has expired.
            "connections.max.reauth.ms": 3_600_000,
            "create.topic.policy.class.name": "RefusingPolicy",
        }
        allow_jwks = f"-Dorg.apache.kafka.sasl.oauthbearer.allowed.urls={jwks.as_uri()}"
        server = LocalKafka(folder, settings, java_options=[allow_jwks])
        advertised = f"PLAINTEXT://{server.broker},SASL_SSL://{oauth},PROXIED://{proxy.address}"
        with (folder / "server.properties").open("a") as properties:
            properties.write(f"advertised.listeners={advertised}\n")
        with server:
            env = {"CLINICWATCH_BROKER": oauth, "CLINICWATCH_KAFKA_CA_FILE": str(certificate)}
            yield HostedKafka(server.broker, env, proxy)


def self_signed_certificate(folder):
    """Return the files of a new key and of its certificate for 127.0.0.1."""
    key, certificate = folder / "key.pem", folder / "cert.pem"
    request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    command = [need("openssl"), *request.split(), "-keyout", key, "-out", certificate]
    subprocess.run(command, check=True, capture_output=True)
    return key, certificate
