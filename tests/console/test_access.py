"""Which requests the console admits, and what it keeps out of its log."""

import logging
import os
import socket
import subprocess
import sys
from urllib.parse import urlsplit

import pytest

from clinicwatch.console import pages
from clinicwatch.console.access import Access
from clinicwatch.errors import InputError
from tests.console.client import Client, basic_auth, running_console

TOKEN = "tök:en-for-tests"
COMMAND = [sys.executable, "-m", "clinicwatch", "console"]


@pytest.mark.parametrize("address", ["0.0.0.0", "::", "", "192.0.2.1", "watch.example"])
def test_any_address_but_loopback_needs_a_token(address):
    for token in (None, ""):
        with pytest.raises(InputError, match="CLINICWATCH_TOKEN"):
            Access.of(address, token)
    assert Access.of(address, TOKEN).token == TOKEN


def test_name_behind_a_proxy_needs_a_token_and_must_be_a_name():
    with pytest.raises(InputError, match="CLINICWATCH_TOKEN"):
        Access.of("127.0.0.1", None, ["watch.example"])
    with pytest.raises(InputError, match="takes a name"):
        Access.of("127.0.0.1", TOKEN, ["https://watch.example/"])


def test_token_guards_every_route(audit, empty_database_url):
    alert = audit.alert("p-1")
    with running_console(empty_database_url, Access.of("127.0.0.1", TOKEN)) as console:
        for headers in ({}, basic_auth("wrong"), basic_auth(""), {"Authorization": "Basic é!"}):
            for path in ("/", "/feed", "/patient?id=p-1", "/static/console.js"):
                assert console.get(path, headers).status == 401
            assert console.answer(alert, headers=headers).status == 401
        assert audit.answers() == []
        assert "p-1" in console.get("/", basic_auth(TOKEN)).words


def test_only_known_host_names_are_answered_on_any_port(audit, empty_database_url):
    alert = audit.alert("p-1")
    with running_console(
        empty_database_url, Access.of("127.0.0.1", TOKEN, ["Watch.example"])
    ) as proxy:
        for host in ("localhost:9", "[::1]:80", "watch.example", "WATCH.example:8443"):
            assert proxy.get("/", basic_auth(TOKEN) | {"Host": host}).status == 200
        for host in ("other.example", "localhost.other.example", "localhost:1@other.example"):
            reply = proxy.get("/", basic_auth(TOKEN) | {"Host": host})
            assert reply.status == 421
            assert "p-1" not in reply.html
        through_tls = {"Host": "watch.example", "Origin": "https://watch.example"}
        assert proxy.answer(alert, headers=basic_auth(TOKEN) | through_tls).status == 303


def test_answer_from_another_origin_is_refused(audit, console):
    alert = audit.alert("p-1")
    for origin in (None, "null", "https://other.example", "http://127.0.0.1:1", console.url + "0"):
        assert console.answer(alert, headers={"Origin": origin}).status == 403
    assert console.get("/actions", alert=alert, action="dismissed", actor="x").status == 405
    assert audit.answers() == []


def test_every_response_has_the_security_headers(console):
    for reply in (console.get(), console.get("/none"), console.get("/", {"Host": "other.example"})):
        policy = reply.headers["Content-Security-Policy"]
        assert "default-src 'none'" in policy
        assert "frame-ancestors 'none'" in policy
        assert "unsafe" not in policy
        assert reply.headers["Cache-Control"] == "no-store"


def test_bad_input_gets_a_4xx_that_names_the_cause(audit, console):
    alert = audit.alert("p-1")
    cases = [
        (console.get("/patient"), 400, "id"),
        (console.get("/patient?id=%00"), 400, "NUL"),
        (console.get("/patient?id=%ff"), 400, "utf-8"),
        (console.get(clinic="\0"), 400, "NUL"),
        (console.get(page="two"), 400, "page"),
        (console.get(page=0), 400, "page"),
        (console.get(page=10**30), 400, "page"),
        (console.get("/static/..%2fpages.py"), 404, "Not Found"),
        (console.answer("unknown"), 404, "no such alert"),
        (console.answer(alert, "deleted"), 400, "action"),
        (console.answer(alert, actor="  "), 400, "give your name"),
        (console.answer(alert, note="x" * 2001), 400, "note"),
        (console.answer(alert, note="\0"), 400, "NUL"),
        (console.post(b"\xff=\xfe"), 400, "utf-8"),
        (console.post("{}", {"Content-Type": "application/json"}), 415, "URL-encoded"),
        (console.post("a=b", {"Content-Encoding": "gzip"}), 400, ""),
    ]
    for reply, status, cause in cases:
        assert reply.status == status, reply.words
        assert cause in reply.words
    assert audit.answers() == []


def test_log_holds_neither_patients_nor_the_token(audit, console, caplog, monkeypatch):
    def fail(connection, clinics, patient_id, model):
        raise KeyError(patient_id)

    caplog.set_level(logging.DEBUG)
    audit.alert("secret-patient")
    assert console.get("/patient", id="secret-patient").status == 200
    monkeypatch.setattr(pages, "read_patient", fail)
    assert console.get("/patient", id="secret-patient").status == 500
    for damaged in (
        b"GET /patient?id=secret-patient x HTTP/1.1\r\n\r\n",
        b"GET / HTTP/1.1\r\nAuthorization: secret-token\0\r\n\r\n",
    ):
        with socket.create_connection(("127.0.0.1", urlsplit(console.url).port)) as connection:
            connection.sendall(damaged)
            assert b" 400 " in connection.recv(100)
    assert "KeyError" in caplog.text
    assert "secret" not in caplog.text


@pytest.mark.slow
def test_command_serves_on_loopback_until_it_is_stopped(audit, empty_database_url):
    audit.alert("p-1")
    env = os.environ | {"CLINICWATCH_DATABASE": empty_database_url, "CLINICWATCH_TOKEN": TOKEN}
    with subprocess.Popen([*COMMAND, "--port=0"], env=env, stderr=subprocess.PIPE) as process:
        try:
            console = Client(process.stderr.readline().decode().split()[-1])
            address = urlsplit(console.url)
            assert address.hostname == "127.0.0.1"
            assert console.get().status == 401
            assert "p-1" in console.get("/", basic_auth(TOKEN)).words
            second = subprocess.run(
                [*COMMAND, f"--port={address.port}"], env=env, capture_output=True, text=True
            )
            assert second.returncode == 2
            assert "cannot listen" in second.stderr
        finally:
            process.terminate()
        assert (process.wait(), process.stderr.read()) == (0, b"")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("option", "cause"), [("--host=0.0.0.0", "CLINICWATCH_TOKEN"), ("--chart-url=x", "--chart-url")]
)
def test_command_refuses_a_bad_option_before_it_opens_anything(option, cause):
    result = subprocess.run(
        [*COMMAND, "--database=not-a-url", option], capture_output=True, text=True
    )
    assert result.returncode == 2
    assert cause in result.stderr
