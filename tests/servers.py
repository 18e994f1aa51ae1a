"""The servers that the tests run against.

`postgres` and `kafka` use an address from the environment if there is one, else a container if
Docker answers, else a local process. Tests that restart or secure a server use the `local_` ones.
"""

import os
import shutil
import socket
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from functools import cache
from pathlib import Path
from uuid import uuid4

import docker
import psycopg
import pytest
from sqlalchemy import make_url

from clinicwatch.local.kafka import LocalKafka, free_port
from clinicwatch.local.postgres import embedded_postgres


@cache
def docker_answers():
    try:
        with closing(docker.from_env(timeout=5)) as client:
            return client.ping()
    except (docker.errors.DockerException, OSError):
        return False


@contextmanager
def postgres():
    """Yield the URL of a Postgres server, for its superuser."""
    if url := os.environ.get("CLINICWATCH_TEST_DATABASE"):
        yield url
    elif docker_answers():
        from testcontainers.postgres import PostgresContainer

        with PostgresContainer("postgres:17.6", driver=None) as container:
            yield container.get_connection_url()
    else:
        with local_postgres() as server:
            yield server.get_uri()


@contextmanager
def kafka():
    """Yield the address of a Kafka broker."""
    if broker := os.environ.get("CLINICWATCH_TEST_BROKER"):
        yield broker
    elif docker_answers():
        from testcontainers.kafka import KafkaContainer

        container = KafkaContainer("confluentinc/cp-kafka:7.6.0").with_kraft()
        container.with_env("KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR", "1")
        container.with_env("KAFKA_TRANSACTION_STATE_LOG_MIN_ISR", "1")
        container.with_env("KAFKA_AUTO_CREATE_TOPICS_ENABLE", "false")
        with container:
            yield container.get_bootstrap_server()
    else:
        with local_kafka() as server:
            yield server.broker


@contextmanager
def local_postgres():
    with tempfile.TemporaryDirectory() as scratch, embedded_postgres(Path(scratch, "pg")) as server:
        yield server


@contextmanager
def local_kafka(settings=None):
    with tempfile.TemporaryDirectory() as scratch, LocalKafka(Path(scratch), settings) as server:
        yield server


class LocalCluster:
    """Several local brokers, with the same interface as one `LocalKafka`."""

    def __init__(self, nodes):
        self.nodes = nodes
        self.broker = ",".join(node.broker for node in nodes)

    def start(self):
        with ThreadPoolExecutor() as pool:  # No broker is ready until a majority is up.
            list(pool.map(LocalKafka.start, self.nodes))

    def stop(self):
        for node in self.nodes:
            node.stop()


@contextmanager
def local_cluster(size=3):
    """Yield a running cluster. As by default in Kafka, it auto-creates topics with one replica."""
    controllers = [f"127.0.0.1:{free_port()}" for _ in range(size)]
    voters = [f"{number}@{address}" for number, address in enumerate(controllers)]
    settings = {
        "controller.quorum.voters": ",".join(voters),
        "auto.create.topics.enable": "true",
        "offsets.topic.replication.factor": size,
        "transaction.state.log.replication.factor": size,
    }
    with tempfile.TemporaryDirectory() as scratch:
        cluster = LocalCluster(
            [
                LocalKafka(Path(scratch, str(number)), settings | {"node.id": number}, controller)
                for number, controller in enumerate(controllers)
            ]
        )
        try:
            cluster.start()
            yield cluster
        finally:
            cluster.stop()


def skip_or_fail(reason):
    """Skip a test that lacks a program or a server. In CI, which must run every test, fail it."""
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)


def need(program):
    """Return the path of a program. If it is not installed, skip the test, or fail it in CI."""
    search_path = os.pathsep.join([os.environ["PATH"], "/usr/sbin"])
    if not (path := shutil.which(program, path=search_path)):
        skip_or_fail(f"{program} is not installed")
    return path


@contextmanager
def pgbouncer(server):
    """Run PgBouncer in transaction mode in front of an embedded Postgres, and yield its URL."""
    port = free_port()
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch).chmod(0o755)
        Path(scratch, "users").write_text('"postgres" ""\n')
        Path(scratch, "pgbouncer.ini").write_text(
            f"[databases]\n* = host={make_url(server.get_uri()).query['host']}\n"
            f"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n"
            f"auth_type = trust\nauth_file = {scratch}/users\nserver_login_retry = 1\n"
            # With round robin, no client can rely on getting the same backend twice.
            "pool_mode = transaction\nserver_round_robin = 1\nmin_pool_size = 3\n"
        )
        command = [need("pgbouncer"), "--quiet", f"{scratch}/pgbouncer.ini"]
        with subprocess.Popen(command, user=server.system_user) as process:  # It refuses root.
            try:
                while process.poll() is None:
                    with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                        break
                yield f"postgresql://postgres@127.0.0.1:{port}/postgres"
            finally:
                process.kill()


@contextmanager
def scratch_database(server_url, template_url=None):
    """Yield the URL of a new database, empty or a copy of the template, and then drop it."""
    name = f"clinicwatch_test_{uuid4().hex[:12]}"
    template = f"TEMPLATE {make_url(template_url).database}" if template_url else ""
    sql(server_url, f"CREATE DATABASE {name} {template}")
    try:
        yield make_url(server_url).set(database=name).render_as_string(hide_password=False)
    finally:
        sql(server_url, f"DROP DATABASE {name} WITH (FORCE)")


def sql(url, query, *parameters):
    """Run a statement as an outside client would, and return its rows."""
    with psycopg.connect(url, autocommit=True) as connection:
        cursor = connection.execute(query, parameters or None)
        return cursor.fetchall() if cursor.description else None
