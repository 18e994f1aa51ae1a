"""A server on loopback that takes the messages of `notify`, in the place of a nurse's phone."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from threading import Thread
from typing import NamedTuple


class Message(NamedTuple):
    title: str
    lines: list[str]


class Receiver(NamedTuple):
    port: int
    messages: list[Message]  # It grows as they come.

    def routes_file(self, console_url: str | None) -> str:
        """Return the text of a routes file that sends every alert here."""
        console = f'console = "{console_url}"' if console_url else ""
        return f"""
            {console}
            [[route]]
            name = "the demo's terminal"
            to = "json://127.0.0.1:{self.port}"
            details = true
        """


@contextmanager
def receiving() -> Iterator[Receiver]:
    """Accept what Apprise sends to a json:// URL, during the block."""
    messages: list[Message] = []

    class Handler(BaseHTTPRequestHandler):
        timeout = 5

        def do_POST(self) -> None:
            try:
                body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
                messages.append(Message(body["title"], body["message"].splitlines()))
            except (ValueError, KeyError, TypeError):
                self.send_error(400)
            else:
                self.send_response(200)
                self.end_headers()

        def log_message(self, format: str, *args: object) -> None:
            """Keep the requests out of the terminal."""

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield Receiver(server.server_port, messages)
        finally:
            server.shutdown()
