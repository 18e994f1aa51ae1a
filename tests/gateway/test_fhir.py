"""What FHIR servers and clients really send, and the answers that they need."""

import asyncio
import json
from pathlib import Path

import pytest

from clinicwatch.domain.deletion import DELETION_HEADER as DELETION
from clinicwatch.domain.source import SOURCE_HEADER as VISIT
from clinicwatch.messages.codec import IGNORED_HEADER as IGNORED
from clinicwatch.messages.codec import REFUSED_HEADER as REFUSED
from tests import hapi
from tests.gateway.fhir_fuzzing import CASES, as_body, fuzz, listening, read_case
from tests.gateway.process import running_gateway, wait_until
from tests.pipeline.test_deletions import observation


def exchange(*requests):
    """Return the status, the reply and the kinds of the records stored, for each request."""

    async def send_all():
        async with listening() as client:
            return [
                (*await client.send(*request), [*map(kind, client.records)]) for request in requests
            ]

    return asyncio.run(send_all())


def kind(record):
    return record.headers[0][0]


def post_bundle(bundle_type, *entries):
    return "POST", "/fhir", {"resourceType": "Bundle", "type": bundle_type, "entry": entries}


def entry(method, url, **more):
    return {"request": {"method": method, "url": url}, **more}


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("conditional_put_and_head_probe_404", [[], [VISIT]]),
        ("handshake_and_heartbeat_422", [[], [], []]),
        ("hapi_delete_leaves_value", [[VISIT], [DELETION]]),
        ("medplum_delete_leaves_value", [[VISIT], [DELETION]]),
        ("height_observation_422", [[IGNORED], [VISIT]]),  # The second empties an earlier version.
        ("transaction_answered_with_outcome", [[VISIT]]),
    ],
)
def test_ordinary_request_is_accepted(name, expected):
    replies = exchange(*read_case(CASES / f"fhir_{name}.http"))
    assert [(status, kinds) for status, _, kinds in replies] == [(200, each) for each in expected]


@pytest.mark.parametrize("name", ["id_only_and_empty_422", "xml_refused"])
def test_refusal_says_what_to_set_in_the_subscription(name):
    for status, outcome, kinds in exchange(*read_case(CASES / f"fhir_{name}.http")):
        assert (status, kinds) == (422, [REFUSED])
        assert "Subscription's payload" in outcome["issue"][0]["diagnostics"]


def test_other_resources_are_ignored_but_nothing_of_ours_is_lost_in_silence():
    patient = {"resourceType": "Patient", "id": "p"}
    odd_value = observation("t") | {"valueQuantity": {}, "valueDecimal": 39.9}
    cases = [
        (("PUT", "/fhir/Patient/p", patient), 200, [IGNORED]),
        (("DELETE", "/fhir/Patient/p"), 200, [IGNORED]),
        (("HEAD", "/fhir"), 200, []),
        (("GET", "/fhir/metadata"), 200, []),
        (("PUT", "/fhir/Observation/t/_history/1", observation("t")), 200, [VISIT]),
        (("POST", "/fhir", odd_value), 422, [VISIT, REFUSED]),
        (("POST", "/fhir", {"resourceType": "observation"}), 422, [REFUSED]),
        (("DELETE", "/fhir/Observation?identifier=a%7C1"), 422, [REFUSED]),
        (post_bundle("transaction", entry("PATCH", "Observation/t")), 422, [REFUSED]),
        (post_bundle("history", entry("PUT", "Observation/t")), 422, [REFUSED]),
    ]
    replies = exchange(*(request for request, _, _ in cases))
    assert [(status, kinds) for status, _, kinds in replies] == [case[1:] for case in cases]


def test_each_entry_is_answered_and_only_a_batch_may_fail_in_part():
    good = [
        entry("PUT", "Observation/t", resource=observation("t")),
        entry("POST", "Patient", resource={"resourceType": "Patient"}),
        entry("DELETE", "Observation/old"),
    ]
    bad = [entry("POST", "Observation", resource=observation("u", "q", "hot"))] * 101
    transaction, failed, batch = exchange(
        post_bundle("transaction", *good),
        post_bundle("transaction", *good, *bad),
        post_bundle("batch", *good, *bad),
    )
    reply = {"type": "transaction-response", "entry": [{"response": {"status": "200 OK"}}] * 3}
    assert transaction == (200, {"resourceType": "Bundle", **reply}, [VISIT, DELETION])
    assert (failed[0], failed[1]["resourceType"]) == (422, "OperationOutcome")
    assert (batch[0], batch[1]["type"], batch[2][-1]) == (200, "batch-response", REFUSED)
    responses = [each["response"] for each in batch[1]["entry"]]
    assert [response["status"][:3] for response in responses] == ["200"] * 3 + ["422"] * 101
    assert "temperature is not a number" in json.dumps(responses[-1])


def test_damaged_requests_are_answered():
    assert asyncio.run(fuzz(seed=0, requests=200)).keys() == {200, 404, 422}


def test_hapi_and_medplum_delete_through_a_spool(rig):
    rig.start()
    with running_gateway(rig, "--spool", rig.directory / "spool") as gateway:
        source = Path(__file__).with_name("FhirSender.java")
        replies = hapi.run_java(source, hapi.FHIR, f"http://127.0.0.1:{gateway.http_port}/fhir")
        assert replies.splitlines() == ["transaction-response 3", "batch-response 1"]
        for name in ("hapi", "medplum"):
            for method, path, body, headers in read_case(
                CASES / f"fhir_{name}_delete_leaves_value.http"
            ):
                assert gateway.http(method, path, as_body(body), headers)[0] == 200
        wait_until(lambda: gateway.metric("spool_bytes") == 0)
    rig.drain()
    assert rig.sql("SELECT patient_id FROM audit.record") == [("kept",)]
    assert (rig.count("alerts") - rig.count("retractions"), rig.count("dead_letters")) == (1, 0)
    assert rig.sql("SELECT max(split_at), max(unkeyed_at) FROM audit.offsets") == [(None, None)]
