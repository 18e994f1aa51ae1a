"""Finding Kafka and Postgres: an address in the environment, a container, or a local process."""

import os
import tempfile
from contextlib import closing, contextmanager
from functools import cache
from pathlib import Path
from uuid import uuid4

import docker
import psycopg
from sqlalchemy import make_url

from clinicwatch.audit.embedded import embedded_postgres
from clinicwatch.stream.local import LocalKafka


@cache
def docker_answers():
    try:
        with closing(docker.from_env(timeout=5)) as client:
            return client.ping()
    except (docker.errors.DockerException, OSError):
        return False


@contextmanager
def postgres():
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


@contextmanager
def scratch_database(server_url):
    name = f"clinicwatch_test_{uuid4().hex[:12]}"
    sql(server_url, f"CREATE DATABASE {name}")
    try:
        yield make_url(server_url).set(database=name).render_as_string(hide_password=False)
    finally:
        sql(server_url, f"DROP DATABASE {name} WITH (FORCE)")


def sql(url, query, *parameters):
    """Run a statement as an outside client would, and return its rows."""
    with psycopg.connect(url, autocommit=True) as connection:
        cursor = connection.execute(query, parameters or None)
        return cursor.fetchall() if cursor.description else None
