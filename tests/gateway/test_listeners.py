"""What each listener replies, and whom it admits, on real Kafka."""

import gzip
import json
import ssl
import subprocess
from contextlib import ExitStack, closing, suppress
from http.client import HTTPSConnection

import pytest

from clinicwatch.errors import InputError
from clinicwatch.gateway.framing import END, START
from clinicwatch.gateway.settings import ListenerSettings, tls_context
from tests.gateway.process import msa_fields, running_gateway, wait_until
from tests.log import visit
from tests.pipeline.test_observations import PULSE, fhir, hl7, obx
from tests.servers import need


def framed(message):
    return START + message.encode() + END + b"\r"


def is_closed(connection):
    with suppress(ConnectionError):
        return connection.recv(1000) == b""
    return True


def test_each_listener_stores_visits_corrections_and_dead_letters(rig):
    worker = rig.start()
    with running_gateway(rig) as gateway:
        for message in (hl7(PULSE, obx(39.9)), hl7(PULSE, obx(39.9)), hl7(obx(36.9, "C"))):
            assert gateway.hl7(message) == ["AA", "1"]
        partly_usable = hl7("OBX|1|NM|9279-1||20|/min", "OBX|2|NM|29463-7||12|st", order="o2")
        other_authority = hl7(obx(41)).replace("^^^A^", "^^^B^")
        merge = "MSH|^~\\&|||||2021||ADT^A40|7|P|2.5\rPID|||p\r"
        for message, cause in {
            partly_usable: "line 5: weight: the unit 'st' cannot be converted",
            other_authority: "the authorities 'A' and 'B' give out the same id",
            merge: "a merge has no MRG segment",
            hl7(obx(37)).replace("ORU^R01", "MDM^T02"): "results are read only from",
            "secret": "no readable MSH",
        }.items():
            code, _, text = gateway.hl7(message)
            assert (code, cause in text) == ("AE", True), text

        def for_patient(patient, resource):
            return resource.replace("Patient/p", f"Patient/{patient}")

        without_id = for_patient("f", fhir(37.5, updated="02")).replace('"id": "t", ', "")
        requests = [
            ("POST", "/fhir", for_patient("f", fhir(37.9)), 200),
            ("PUT", "/fhir/Observation/t", without_id, 200),
            ("PUT", "/fhir/Observation/other", for_patient("f", fhir(41)), 422),
            ("POST", "/fhir", "<Observation/>", 422),
            ("DELETE", "/fhir/Observation?code=8310-5", None, 422),
            ("POST", "/visits", json.dumps(json.loads(visit(1, patient="v")), indent=1), 200),
            ("POST", "/visits", visit(2, patient="v") + b"\r\n\n{\n" + visit(3, patient="v"), 422),
            ("POST", "/elsewhere", "", 404),
        ]
        for method, path, body, expected in requests:
            status, outcome = gateway.http(method, path, body)
            assert (status, outcome["resourceType"]) == (expected, "OperationOutcome"), outcome
        compressed = gzip.compress(visit(4, patient="v"))
        assert gateway.http("POST", "/visits", compressed, {"Content-Encoding": "gzip"})[0] == 200
        assert gateway.http("POST", "/visits", visit(5), {"Origin": "https://a.example"})[0] == 403
        assert gateway.http("GET", "/readyz") == (200, "ready\n")
        metrics = gateway.http("GET", "/metrics")[1]
        assert 'clinicwatch_gateway_messages_total{answer="stored",door="mllp"} 3' in metrics
        rig.drain()

        assert rig.sql("SELECT patient_id, measurements FROM audit.record ORDER BY 1, time") == [
            ("f", {"temperature": 37.5}),
            ("p", {"temperature": 36.9, "pulse": 70, "respiration": 20}),
            *[("v", {"temperature": 36.5})] * 4,
        ]
        assert rig.count("retractions") == 1
        dead_letters = rig.sql("SELECT value, key, detail FROM audit.dead_letters")
        assert len(dead_letters) == len(rig.read(rig.topics.dead)) == 9
        assert (partly_usable.encode(), b"p") in [letter[:2] for letter in dead_letters]
        assert all(detail.startswith("the gateway refused it: ") for _, _, detail in dead_letters)
        assert "secret" not in gateway.log + worker.log + metrics
        gateway.process.terminate()
        assert gateway.process.wait(10) == 0


def test_oversized_messages_and_http_on_the_mllp_port_are_refused(rig):
    with running_gateway(rig, "--max-bytes", 2000) as gateway:
        with gateway.connect() as connection:
            connection.sendall(START + hl7(obx(37), "NTE|" + "x" * 3000).encode())
            assert msa_fields(connection.recv(1000)) == ["AE", "1", "it is over 2000 bytes"]
            connection.sendall(b"x" * 3000 + END + b"\r" + framed(hl7(obx(37))))
            assert msa_fields(connection.recv(1000)) == ["AA", "1"]
        inflating = gzip.compress(b" " * 1_000_000)
        assert gateway.http("POST", "/fhir", inflating, {"Content-Encoding": "gzip"})[0] == 413
        assert gateway.http("POST", "/fhir", None, {"Content-Length": "9999999999"})[0] == 413
        with gateway.connect() as connection:
            connection.sendall(b"POST / HTTP/1.1\r\n\r\n" + framed(hl7(obx(41))))
            assert is_closed(connection)
        assert gateway.hl7(hl7(obx(37)))[0] == "AA"
        assert "Traceback" not in gateway.log


def test_http_connections_over_the_limit_are_refused_until_others_close(rig):
    with running_gateway(rig, "--max-connections", 2) as gateway:
        with ExitStack() as admitted:
            for _ in range(2):
                admitted.enter_context(gateway.connect(gateway.http_port))
            wait_until(lambda: gateway.metric("connections") == 2)
            with gateway.connect(gateway.http_port) as extra:
                assert is_closed(extra)
            assert gateway.metric("turned_away_total", door="http", reason="too_many") == 1

            statuses = []

            def post_is_answered():
                """On a busy machine, the gateway may close the connection before it reads it."""
                with suppress(ConnectionError):
                    statuses.append(gateway.http("POST", "/visits", visit(1))[0])
                    return True
                statuses.append(None)
                return False

            wait_until(post_is_answered)
            assert statuses[-1] == 503
            refused = gateway.metric("turned_away_total", door="http", reason="too_many")
            assert refused == 1 + len(statuses)

        wait_until(lambda: gateway.metric("connections") == 0)
        assert gateway.hl7(hl7(obx(37)))[0] == "AA"
        assert gateway.http("POST", "/visits", visit(1))[0] == 200
        assert "Traceback" not in gateway.log


def test_connection_whose_message_never_ends_is_closed_as_idle(rig):
    with running_gateway(rig, "--idle-seconds", 1, "--max-connections", 2) as gateway:
        for listener, port, beginning in [
            ("mllp", gateway.mllp_port, START + b"MSH"),
            ("http", gateway.http_port, b"POST /fh"),
        ]:
            with gateway.connect(port) as first, gateway.connect(port) as second:
                first.sendall(beginning)
                second.sendall(beginning)
                assert is_closed(first)
                assert is_closed(second)
            assert gateway.metric("turned_away_total", door=listener, reason="idle") == 2
        gateway.send_until_accepted(hl7(obx(37)))  # Their places are free again.
        assert "Traceback" not in gateway.log


@pytest.fixture
def certificates(tmp_path):
    """Two self-signed certificates, each in one file with its key."""
    for name in ("trusted", "untrusted"):
        request = f"req -x509 -newkey rsa:2048 -nodes -subj /CN={name} -keyout - -out -"
        openssl = subprocess.run(
            [need("openssl"), *request.split(), "-addext", "subjectAltName=IP:127.0.0.1"],
            check=True,
            capture_output=True,
        )
        (tmp_path / name).write_bytes(openssl.stdout)
    return tmp_path / "trusted", tmp_path / "untrusted"


@pytest.mark.slow
def test_any_address_but_loopback_needs_tls_and_authentication(certificates):
    trusted, _ = certificates
    tls = tls_context(trusted, None, None)
    mutual = tls_context(trusted, None, trusted)
    for ports, options, cause in [
        ((None, 1), {"token": "t"}, "needs TLS"),
        ((None, 1), {"tls": tls}, "--token or --client-ca"),
        ((1, 1), {"tls": tls, "token": "t"}, "MLLP has no tokens"),
    ]:
        with pytest.raises(InputError, match=cause):
            ListenerSettings("0.0.0.0", *ports, **options)
    ListenerSettings("0.0.0.0", None, 1, tls=tls, token="t")
    ListenerSettings("0.0.0.0", 1, 1, tls=mutual)


@pytest.mark.slow
def test_sender_needs_its_certificate_and_the_token(rig, certificates):
    trusted, untrusted = certificates

    def client_context(certificate):
        context = ssl.create_default_context(cafile=trusted)
        if certificate:
            context.load_cert_chain(certificate)
        return context

    with running_gateway(
        rig, "--tls-cert", trusted, "--client-ca", trusted, "--token", "t0ken"
    ) as gateway:

        def send(certificate):
            context = client_context(certificate)
            with context.wrap_socket(gateway.connect(), server_hostname="127.0.0.1") as secure:
                secure.sendall(framed(hl7(obx(37))))
                return msa_fields(secure.recv(1000))[0]

        def post(token):
            context = client_context(trusted)
            with closing(HTTPSConnection("127.0.0.1", gateway.http_port, context=context)) as https:
                https.request("POST", "/visits", visit(1), {"Authorization": f"Bearer {token}"})
                return https.getresponse().status

        assert (send(trusted), post("t0ken"), post("wrong"), post("é")) == ("AA", 200, 401, 401)
        for certificate in (untrusted, None):
            with pytest.raises((OSError, IndexError)):
                send(certificate)
        assert len(rig.read(rig.topics.visits)) == 2


def test_lab_tests_that_the_feed_file_names_reach_the_audit_and_can_be_corrected(rig):
    def swab(value, status="F", code="94500-6"):
        return f"OBX|3|CWE|{code}||{value}||||||{status}"

    def positives():
        rig.drain()
        return rig.sql("SELECT patient_id, code, has_visits FROM audit.positives ORDER BY 1")

    condition = {
        "resourceType": "Condition",
        "code": {"coding": [{"code": "U07.1"}]},
        "subject": {"reference": "Patient/q"},
        "onsetDateTime": "2021-01-04",
    }
    rig.start()
    with running_gateway(rig, feed='[positives]\ncodes = ["94500-6", "U07.1"]') as gateway:
        for _ in range(2):
            assert gateway.hl7(hl7(PULSE, swab("Detected")))[0] == "AA"
        assert gateway.http("PUT", "/fhir/Condition/c1", json.dumps(condition))[0] == 200
        assert gateway.hl7(hl7(swab("Positive", code="882-1"), order="o2"))[0] == "AA"
        assert positives() == [("p", "94500-6", True), ("q", "U07.1", False)]
        assert gateway.hl7(hl7(swab("Not detected", "C")))[0] == "AA"
        assert positives() == [("q", "U07.1", False)]
        assert "94500-6" not in gateway.log
    assert (rig.count("test_results"), rig.count("dead_letters"), rig.count()) == (3, 0, 1)
