"""What each door answers, and whom it lets in, on real Kafka."""

import gzip
import json
import ssl
import subprocess
import time
from contextlib import ExitStack, closing, suppress
from http.client import HTTPSConnection

import pytest

from clinicwatch.errors import InputError
from clinicwatch.gateway.mllp import END, START
from clinicwatch.gateway.settings import ListenerSettings, tls_context
from tests.gateway.gateway import listening, msa
from tests.log import visit
from tests.pipeline.test_revisions import PULSE, fhir, hl7, obx


def framed(message):
    return START + message.encode() + END + b"\r"


def is_closed(connection):
    with suppress(ConnectionError):
        return connection.recv(1000) == b""
    return True


def test_each_door_stores_corrects_and_keeps_what_it_cannot_use(rig):
    worker = rig.start()
    with listening(rig) as gateway:
        for message in (hl7(PULSE, obx(39.9)), hl7(PULSE, obx(39.9)), hl7(obx(36.9, "C"))):
            assert gateway.hl7(message) == ["AA", "1"]
        partly = hl7("OBX|1|NM|9279-1||20|/min", "OBX|2|NM|29463-7||12|st", order="o2")
        other = hl7(obx(41)).replace("^^^A^", "^^^B^")
        merge = "MSH|^~\\&|||||2021||ADT^A40|7|P|2.5\rPID|||p\rMRG|q\r"
        for message, words in {
            partly: "line 5: weight: the unit 'st' cannot be converted",
            other: "the authorities 'A' and 'B' give out the same id",
            merge: "a merge of patients cannot be applied",
            hl7("OBX|1|NM|8302-2||170|cm"): "the code is not in the profile",
            "secret": "no readable MSH",
        }.items():
            code, _, text = gateway.hl7(message)
            assert (code, words in text) == ("AE", True), text

        def of(patient, resource):
            return resource.replace("Patient/p", f"Patient/{patient}")

        bare = of("f", fhir(37.5, updated="02")).replace('"id": "t", ', "")
        requests = [
            ("POST", "/fhir", of("f", fhir(38.5)), 200),
            ("PUT", "/fhir/Observation/t", bare, 200),
            ("PUT", "/fhir/Observation/other", of("f", fhir(41)), 422),
            ("POST", "/fhir", "<Observation/>", 422),
            ("DELETE", "/fhir/Observation/t", None, 422),
            ("POST", "/visits", json.dumps(json.loads(visit(1, patient="v")), indent=1), 200),
            ("POST", "/visits", visit(2, patient="v") + b"\r\n\n{\n" + visit(3, patient="v"), 422),
            ("POST", "/elsewhere", "", 404),
        ]
        for method, path, body, expected in requests:
            status, outcome = gateway.http(method, path, body)
            assert (status, outcome["resourceType"]) == (expected, "OperationOutcome"), outcome
        packed = gzip.compress(visit(4, patient="v"))
        assert gateway.http("POST", "/visits", packed, {"Content-Encoding": "gzip"})[0] == 200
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
        letters = rig.sql("SELECT value, key, detail FROM audit.dead_letters")
        assert len(letters) == len(rig.read(rig.topics.dead)) == 9
        assert (partly.encode(), b"p") in [letter[:2] for letter in letters]
        assert all(detail.startswith("the gateway refused it: ") for _, _, detail in letters)
        assert "secret" not in gateway.log + worker.log + metrics
        gateway.process.terminate()
        assert gateway.process.wait(10) == 0


def test_limits_refuse_quickly_and_leave_the_doors_open(rig):
    flags = "--max-bytes", 2000, "--max-connections", 2, "--idle-seconds", 3
    with listening(rig, *flags) as gateway:
        with gateway.connect() as connection:
            connection.sendall(START + hl7(obx(37), "NTE|" + "x" * 3000).encode())
            assert msa(connection.recv(1000)) == ["AE", "1", "it is over 2000 bytes"]
            connection.sendall(b"x" * 3000 + END + b"\r" + framed(hl7(obx(37))))
            assert msa(connection.recv(1000)) == ["AA", "1"]
        bomb = gzip.compress(b" " * 1_000_000)
        assert gateway.http("POST", "/fhir", bomb, {"Content-Encoding": "gzip"})[0] == 413
        assert gateway.http("POST", "/fhir", None, {"Content-Length": "9999999999"})[0] == 413
        with gateway.connect() as connection:
            connection.sendall(b"POST / HTTP/1.1\r\n\r\n" + framed(hl7(obx(41))))
            assert is_closed(connection)

        for port in (gateway.mllp_port, gateway.http_port):
            time.sleep(0.3)
            with ExitStack() as stack:
                *admitted, extra = (stack.enter_context(gateway.connect(port)) for _ in range(3))
                assert is_closed(extra)
                if port == gateway.http_port:
                    assert gateway.http("POST", "/visits", visit(1))[0] == 503
                for connection in admitted:  # a message that never ends
                    connection.sendall(b"\x0bMSH" if port == gateway.mllp_port else b"POST /fh")
                assert all(map(is_closed, admitted))
        assert gateway.hl7(hl7(obx(37)))[0] == "AA"
        turned_away = gateway.http("GET", "/metrics")[1]
        for door in ("mllp", "http"):
            assert f'door="{door}",reason="too_many"}} {1 + (door == "http")}' in turned_away
            assert f'door="{door}",reason="idle"}} 2' in turned_away
        assert "Traceback" not in gateway.log


@pytest.fixture
def certificates(tmp_path):
    """Two that sign themselves, each in one file with its key."""
    for name in ("ours", "strange"):
        request = f"req -x509 -newkey rsa:2048 -nodes -subj /CN={name} -keyout - -out -"
        made = subprocess.run(
            ["openssl", *request.split(), "-addext", "subjectAltName=IP:127.0.0.1"],
            check=True,
            capture_output=True,
        )
        (tmp_path / name).write_bytes(made.stdout)
    return tmp_path / "ours", tmp_path / "strange"


def test_any_address_but_loopback_needs_tls_and_a_way_to_know_the_sender(certificates):
    tls, mutual = (
        tls_context(certificates[0], None, None),
        tls_context(certificates[0], None, certificates[0]),
    )
    for ports, more, cause in [
        ((None, 1), {"token": "t"}, "needs TLS"),
        ((None, 1), {"tls": tls}, "--token or --client-ca"),
        ((1, 1), {"tls": tls, "token": "t"}, "MLLP has no tokens"),
    ]:
        with pytest.raises(InputError, match=cause):
            ListenerSettings("0.0.0.0", *ports, **more)
    ListenerSettings("0.0.0.0", None, 1, tls=tls, token="t")
    ListenerSettings("0.0.0.0", 1, 1, tls=mutual)


def test_sender_needs_its_certificate_and_the_token(rig, certificates):
    ours, strange = certificates

    def context(own):
        made = ssl.create_default_context(cafile=ours)
        if own:
            made.load_cert_chain(own)
        return made

    with listening(rig, "--tls-cert", ours, "--client-ca", ours, "--token", "t0ken") as gateway:

        def send(own):
            with context(own).wrap_socket(gateway.connect(), server_hostname="127.0.0.1") as secure:
                secure.sendall(framed(hl7(obx(37))))
                return msa(secure.recv(1000))[0]

        def post(token):
            with closing(
                HTTPSConnection("127.0.0.1", gateway.http_port, context=context(ours))
            ) as to:
                to.request("POST", "/visits", visit(1), {"Authorization": f"Bearer {token}"})
                return to.getresponse().status

        assert (send(ours), post("t0ken"), post("wrong"), post("é")) == ("AA", 200, 401, 401)
        for own in (strange, None):
            with pytest.raises((OSError, IndexError)):
                send(own)
        assert len(rig.read(rig.topics.visits)) == 2


def test_tests_that_the_feed_names_reach_the_audit_and_can_be_corrected(rig):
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
    with listening(rig, feed='[positives]\ncodes = ["94500-6", "U07.1"]') as gateway:
        for _ in range(2):
            assert gateway.hl7(hl7(PULSE, swab("Detected")))[0] == "AA"
        assert gateway.http("PUT", "/fhir/Condition/c1", json.dumps(condition))[0] == 200
        assert gateway.hl7(hl7(swab("Positive", code="882-1"), order="o2"))[0] == "AE"
        assert positives() == [("p", "94500-6", True), ("q", "U07.1", False)]
        assert gateway.hl7(hl7(swab("Not detected", "C")))[0] == "AA"
        assert positives() == [("q", "U07.1", False)]
        assert "94500-6" not in gateway.log
    assert (rig.count("test_results"), rig.count("dead_letters"), rig.count()) == (3, 1, 1)
