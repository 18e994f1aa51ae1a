"""TLS and SASL against a broker that demands them."""

import subprocess

import pytest

from clinicwatch.errors import InputError
from clinicwatch.kafka.client import Kafka
from clinicwatch.local.kafka import free_port
from tests import servers
from tests.rig import deployment, run

PASSWORD = "correct-horse"


@pytest.fixture(scope="module")
def secured(need_kafka, tmp_path_factory):
    """Give the plain listener's address, and the environment for the SASL and mutual TLS ones."""
    folder = tmp_path_factory.mktemp("tls")
    key, certificate, both = (folder / name for name in ("key.pem", "cert.pem", "both.pem"))
    request = (
        "req -x509 -newkey rsa:2048 -nodes -subj /CN=kafka -addext subjectAltName=IP:127.0.0.1"
    )
    command = ["openssl", *request.split(), "-keyout", key, "-out", certificate]
    subprocess.run(command, check=True, capture_output=True)
    both.write_text(key.read_text() + certificate.read_text())
    sasl, mutual = (f"127.0.0.1:{free_port()}" for _ in range(2))
    login = "org.apache.kafka.common.security.plain.PlainLoginModule required"
    settings = {
        "listeners": f"SASL_SSL://{sasl},SSL://{mutual}",
        "listener.security.protocol.map": (
            "CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT,SSL:SSL,SASL_SSL:SASL_SSL"
        ),
        "sasl.enabled.mechanisms": "PLAIN",
        "listener.name.sasl_ssl.plain.sasl.jaas.config": f'{login} user_clinic="{PASSWORD}";',
        "listener.name.ssl.ssl.client.auth": "required",
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": both,
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": certificate,
    }
    server = need_kafka(servers.local_kafka(settings))

    def env(broker, **values):
        named = {f"CLINICWATCH_KAFKA_{name}": str(value) for name, value in values.items()}
        return named | {"CLINICWATCH_BROKER": broker, "CLINICWATCH_KAFKA_CA_FILE": str(certificate)}

    yield {
        "plain": server.broker,
        "sasl": env(sasl, USERNAME="clinic", PASSWORD=PASSWORD),
        "mutual": env(mutual, CERT_FILE=certificate, KEY_FILE=key),
    }
    server.stop()


def test_secured_listeners_work_and_refuse_without_showing_the_password(
    secured, empty_database_url, model_dir, feed, dialysis_engine, tmp_path
):
    with deployment(secured["plain"], empty_database_url, model_dir, tmp_path) as rig:
        half = len(feed.visits) // 2
        for listener, part in zip(
            ("sasl", "mutual"), feed.visits.iter_slices(half + 1), strict=True
        ):
            rig.publish(part)
            worker = rig.start(env=secured[listener])
            rig.drain()
            assert run("alerts", "--exit", env=rig.env | secured[listener]).stdout
            assert worker.stop() == 0
            assert PASSWORD not in worker.log
        rig.assert_undisturbed(dialysis_engine, feed.visits)

        wrong = secured["sasl"] | {"CLINICWATCH_KAFKA_PASSWORD": "wrong-horse"}
        worker = rig.start("wrong", env=wrong)
        assert worker.process.wait(120) == 2
        assert "Authentication" in worker.log
        assert "horse" not in worker.log

        untrusting = secured["sasl"] | {"CLINICWATCH_KAFKA_CA_FILE": ""}
        refusal = run("alerts", "--exit", env=untrusting, status=2).stderr
        assert "certificate" in refusal
        assert "horse" not in refusal


def test_password_implies_tls_and_is_never_shown(monkeypatch):
    monkeypatch.setenv("CLINICWATCH_KAFKA_USERNAME", "clinic")
    with pytest.raises(InputError, match="CLINICWATCH_KAFKA_PASSWORD"):
        Kafka.at("127.0.0.1:9092")
    monkeypatch.setenv("CLINICWATCH_KAFKA_PASSWORD", PASSWORD)
    kafka = Kafka.at("127.0.0.1:9092")
    assert kafka.protocol == "SASL_SSL"
    assert PASSWORD not in repr(kafka)


@pytest.mark.parametrize("broker", ["", "kafka", "a:1,", "a:99999", "kafka://user:secret@a:1"])
def test_bad_broker_is_refused_without_being_repeated(broker):
    with pytest.raises(InputError, match=r"^the broker must be HOST:PORT, or several with commas$"):
        Kafka.at(broker)
