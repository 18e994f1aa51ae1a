"""The commands of docker-compose.yml, run outside containers with the file's own environment."""

import os
import re
import shlex
import subprocess
import sys
import urllib.request
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest
import yaml
from psycopg.sql import Literal
from sqlalchemy import make_url

from clinicwatch.audit.db.migrations import migrate
from clinicwatch.local.kafka import free_port
from tests import servers
from tests.console.client import basic_auth
from tests.notify.routes_file import write_routes
from tests.rig import ROOT, wait_until

SECRET = "p@ss:w/o?r#d%41 '\"\\$x&é"
VARIABLES = {"POSTGRES_PASSWORD": SECRET, "CLINICWATCH_TOKEN": SECRET}
SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]


@contextmanager
def running_service(name, replacements, env=None):
    """Run a service, after replacing its containers' paths and addresses. Yield the process."""

    def local(text):
        for inside, outside in ({"0.0.0.0": "127.0.0.1"} | replacements).items():
            text = text.replace(inside, str(outside))
        return re.sub(r"\$\{(\w+):-(.*?)\}", lambda match: VARIABLES.get(*match.groups()), text)

    service = SERVICES[name]
    if "entrypoint" in service:
        command = [*service["entrypoint"], *map(local, service["command"])]
    else:
        command = ["clinicwatch", *shlex.split(local(service["command"]))]
    environment = {key: local(value) for key, value in service["environment"].items()}
    environment["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    with subprocess.Popen(command, env=os.environ | environment | (env or {})) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def postgres_with_password():
    """Run a Postgres whose user clinicwatch needs the password. Yield its socket's directory."""
    with servers.local_postgres() as server:
        url = server.get_uri()
        password = Literal(SECRET).as_string()
        servers.sql(url, f"CREATE USER clinicwatch SUPERUSER PASSWORD {password}")
        servers.sql(url, "CREATE DATABASE clinicwatch")
        [(rules,)] = servers.sql(url, "SHOW hba_file")
        Path(rules).write_text("local all postgres trust\nlocal all all scram-sha-256\n")
        servers.sql(url, "SELECT pg_reload_conf()")
        yield make_url(url).query["host"]


def first_reply(process, url, headers=None):
    """Wait until a service answers with success, and return the body."""
    bodies = []

    def has_answered():
        assert process.poll() is None
        request = urllib.request.Request(url, headers=headers or {})
        with suppress(OSError), urllib.request.urlopen(request, timeout=20) as reply:
            bodies.append(reply.read().decode())
        return bodies

    wait_until(has_answered)
    return bodies[0]


def test_no_published_port_is_open_to_the_network_or_takes_that_of_a_local_postgres():
    ports = [port for service in SERVICES.values() for port in service.get("ports", ())]
    assert all(port.startswith("127.0.0.1:") for port in ports)
    assert not any(port.startswith("127.0.0.1:5432:") for port in ports)


@pytest.mark.slow
@pytest.mark.postgres
def test_password_and_token_may_hold_any_character():
    port = free_port()
    with postgres_with_password() as host:
        migrate(f"postgresql://postgres@/clinicwatch?host={host}").engine.dispose()
        address = {"@postgres/clinicwatch": f"@/clinicwatch?host={host}"}
        with running_service("console", address, {"CLINICWATCH_PORT": str(port)}) as console:
            assert "<html" in first_reply(console, f"http://127.0.0.1:{port}/", basic_auth(SECRET))


@pytest.mark.slow
def test_notify_becomes_ready(database, empty_database_url, tmp_path):
    port = free_port()
    ehr = f"http://127.0.0.1:{port}"  # The audit is empty, so nothing is sent.
    replacements = {
        "9100": port,
        "/routes.toml": write_routes(tmp_path / "routes.toml", {"fhir": ehr}),
    }
    env = {"CLINICWATCH_DATABASE": empty_database_url}
    with running_service("notify", replacements, env) as notify:
        assert first_reply(notify, f"http://127.0.0.1:{port}/readyz") == "ready\n"


@pytest.mark.slow
def test_gateway_is_ready_without_kafka_and_can_be_scraped(model_dir, tmp_path):
    servers.need("openssl")
    assert "--metrics-host 0.0.0.0" in SERVICES["gateway"]["command"][0]
    assert any(port.endswith(":9100") for port in SERVICES["gateway"]["ports"])
    port = free_port()
    replacements = {
        "9100": port,
        "kafka:29092": f"127.0.0.1:{free_port()}",
        "/spool": tmp_path / "spool",
        "/demo/gateway.pem": tmp_path / "gateway.pem",
        "/demo/model": model_dir,
    }
    env = {"CLINICWATCH_LISTEN_MLLP_PORT": "0", "CLINICWATCH_LISTEN_HTTP_PORT": "0"}
    with running_service("gateway", replacements, env) as gateway:
        metrics = first_reply(gateway, f"http://127.0.0.1:{port}/metrics")
    assert "clinicwatch_gateway_ready 1" in metrics
    assert "clinicwatch_gateway_kafka_up 0" in metrics
