"""Real receivers on loopback, which a test can make fail or hang."""

import asyncio
import json
import logging
import threading
import time
from base64 import b64encode
from email import message_from_bytes, policy
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple

from aiosmtpd.controller import Controller
from aiosmtpd.smtp import AuthResult
from standardwebhooks import Webhook

from clinicwatch.local.kafka import free_port

SECRET = "whsec_" + b64encode(b"the secret of the test's webhook").decode()
PASSWORD = "smtp-Passw0rd"
HANG = "hang"

logging.getLogger("mail.log").setLevel(logging.ERROR)  # aiosmtpd warns at every login.


class Request(NamedTuple):
    method: str
    path: str
    headers: dict
    body: bytes
    status: object  # what it was answered with, or HANG
    at: float

    @property
    def json(self):
        return json.loads(self.body)

    def verified(self, secret=SECRET):
        """Return a webhook's body, once the reference library has checked its signature."""
        return Webhook(secret).verify(self.body, self.headers)


class HttpReceiver:
    """Answers each request with `status`, which may be a function of its body."""

    def __init__(self, status=200):
        self.status, self.requests, self._closing = status, [], threading.Event()
        receiver = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                body = self.rfile.read(int(self.headers["Content-Length"]))
                status = receiver.status(body) if callable(receiver.status) else receiver.status
                receiver.requests.append(
                    Request(self.command, self.path, dict(self.headers), body, status, time.time())
                )
                if status == HANG:
                    receiver._closing.wait()
                    return
                self.send_response(status)
                self.send_header("Location", "/elsewhere")
                self.send_header("Content-Length", "0")
                self.end_headers()

            do_PUT = do_POST

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.address = f"127.0.0.1:{self._server.server_port}"
        self.url = f"http://{self.address}"
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()

    @property
    def accepted(self):
        return [request for request in self.requests if request.status == 200]

    def webhooks(self):
        return [request.verified() for request in self.accepted]

    def told(self):
        """Return the event and the patient of each webhook that was accepted."""
        return [(body["type"], body["data"].get("patient_id")) for body in self.webhooks()]

    def close(self):
        self._closing.set()
        self._server.shutdown()
        self._server.server_close()


class Mail(NamedTuple):
    to: list
    subject: str
    text: str
    html: str
    headers: list
    at: float


class MailServer:
    """An SMTP server that takes PASSWORD. `reply` may be a function of the recipient."""

    def __init__(self, reply="250 OK"):
        self.reply, self.mails = reply, []
        self._controller = Controller(
            self,
            hostname="127.0.0.1",
            port=free_port(),
            ready_timeout=60,
            server_hostname="localhost",
            auth_require_tls=False,
            authenticator=lambda *given: AuthResult(
                success=given[-1].password == PASSWORD.encode(), handled=False
            ),
        )
        self._controller.start()

    def url(self, to="nurse@clinic.example", password=PASSWORD):
        server = f"watch:{password}@127.0.0.1:{self._controller.port}"
        return f"mailto://{server}?mode=insecure&from=watch@clinic.example&to={to}"

    async def handle_DATA(self, server, session, envelope):
        reply = self.reply(envelope.rcpt_tos[0]) if callable(self.reply) else self.reply
        if reply == HANG:
            await asyncio.Event().wait()
        if reply.startswith("250"):
            message = message_from_bytes(envelope.content, policy=policy.default)
            parts = (message.get_body([kind]) for kind in ("plain", "html"))
            text, html = (part and part.get_content() for part in parts)
            self.mails.append(
                Mail(envelope.rcpt_tos, message["Subject"], text, html, message.keys(), time.time())
            )
        return reply

    def subjects(self):
        return [mail.subject for mail in self.mails]

    def close(self):
        self._controller.stop()
