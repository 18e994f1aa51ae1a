"""Avro from confluent-kafka's serializer, through a schema registry and a real worker."""

import json
import ssl
from datetime import UTC, datetime
from decimal import Decimal

import pytest
from confluent_kafka.schema_registry import (
    Schema,
    SchemaReference,
    SchemaRegistryClient,
    header_schema_id_serializer,
)
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.serialization import MessageField, SerializationContext

from clinicwatch.errors import InputError, UnavailableError
from clinicwatch.worker.schema_registry import SchemaRegistry
from tests.kafka.hosted import self_signed_certificate
from tests.log import visit
from tests.messages.test_avro import DECIMAL, VARIABLE, as_record, logical, record_type
from tests.rig import SHORT_TIMEOUTS
from tests.worker.schema_registry import LOGIN, PASSWORD, USERNAME, running_registry

TIME = datetime(2021, 1, 1, 8, tzinfo=UTC)
IDS = {"patient_id": "string", "visit_id": "string"}
FIRST = b"\0\0\0\0\x01\x02p"  # a message with the first schema that was registered


@pytest.fixture
def registry(monkeypatch):
    for name, value in LOGIN.items():
        monkeypatch.setenv(name, value)
    with running_registry() as registry:
        yield registry


def serialize(registry, schema, content, *, references=(), in_header=False):
    """Return the value and the headers that Confluent's serializer makes."""
    client = SchemaRegistryClient(
        {"url": registry.url, "basic.auth.user.info": f"{USERNAME}:{PASSWORD}"}
    )
    settings = {"subject.name.strategy.type": "TOPIC"}
    if in_header:
        settings["schema.id.serializer"] = header_schema_id_serializer
    serializer = AvroSerializer(
        client, Schema(json.dumps(schema), "AVRO", list(references)), conf=settings
    )
    context = SerializationContext("visits", MessageField.VALUE, [])
    return serializer(content, context), context.headers


def test_worker_reads_avro_beside_json_and_waits_for_the_registry(rig, registry):
    def send(value, headers=None, partition=0):
        rig.produce([(b"k", value)], partition=partition, headers=headers)

    def temperatures():
        query = "SELECT patient_id, (measurements -> 'temperature')::float FROM audit.record"
        return dict(rig.sql(query))

    def plain(patient, measurements_type, measurements, **options):
        time = logical("long", "timestamp-millis")
        schema = record_type("Visit", **IDS, time=time, measurements=measurements_type)
        content = {"patient_id": patient, "visit_id": "v", "time": TIME}
        return serialize(registry, schema, content | {"measurements": measurements}, **options)

    def change(op, position, row):
        time = logical("long", "io.debezium.time.MicroTimestamp")
        value = record_type("Value", **IDS, time=time, temperature=["null", VARIABLE])
        source = record_type("Source", connector="string", ts_ms="long", lsn="long")
        rows = {"before": ["null", value], "after": ["null", "Value"]}
        schema = record_type("db.visits.Envelope", **rows, source=source, op="string")
        origin = {"connector": "postgresql", "ts_ms": 1_700_000_000_000 + position, "lsn": position}
        side = "before" if op == "d" else "after"
        content = dict.fromkeys(rows) | {side: row, "source": origin, "op": op}
        return serialize(registry, schema, content)

    def row(patient, tenths):
        ids = {"patient_id": patient, "visit_id": "v", "time": int(TIME.timestamp()) * 10**6}
        return ids | {"temperature": {"scale": 1, "value": tenths.to_bytes(2)}}

    numbers = {"type": "map", "values": "float"}
    first, _ = plain("map", numbers, {"temperature": 36.6})
    vitals = record_type("shared.Vitals", temperature=DECIMAL)
    registry.register("shared vitals", {"schema": json.dumps(vitals)})
    references = [SchemaReference("shared.Vitals", "shared vitals", 1)]
    decimals = {"temperature": Decimal("36.7")}
    messages = [
        (first, None),
        plain("reference", "shared.Vitals", decimals, references=references),
        plain("header", numbers, {"temperature": 36.8}, in_header=True),
        change("c", 1, row("updated", 365)),
        change("u", 2, row("updated", 369)),
        change("c", 3, row("deleted", 365)),
        change("d", 4, row("deleted", 365)),
    ]
    assert messages[2][1], "the id should be in a header"
    conflict, _ = plain("map", numbers, {"temperature": 37.0})
    refused = [b"\0\0\0\x01\x00" + first[5:], first[:-3], conflict]
    send(visit(1, patient="ahead"))
    for value, headers in [*messages, *((value, None) for value in refused)]:
        send(value, headers)

    # Only the partition with Avro waits. The relays go on, and the worker stays in its group.
    registry.failure = 401
    worker = rig.start("a", "--schema-registry", registry.url, timeouts=SHORT_TIMEOUTS)
    rig.wait(lambda: "credentials" in rig.problems().get("schema_registry", ""))
    registry.failure = 503
    send(b"\0\0\0\0\x63" + visit(1, patient="fever", temperature=39.9), partition=1)
    send(None, partition=1)
    rig.wait(lambda: "HTTP 503" in rig.problems().get("schema_registry", ""))
    rig.wait(lambda: worker.metric("clinicwatch_alerts_sent_total"))
    rig.wait(lambda: worker.metric("clinicwatch_ignored_records_total") == 1)
    rig.wait(lambda: worker.metric('clinicwatch_problem{kind="schema_registry"}'))
    assert temperatures() == {"ahead": 36.5, "fever": 39.9}
    assert rig.count("dead_letters") == 0

    registry.failure = None
    rig.drain()
    rig.wait(lambda: "schema_registry" not in rig.problems())
    from_avro = {"map": 36.6, "reference": 36.7, "header": 36.8, "updated": 36.9}
    assert temperatures() == {"ahead": 36.5, "fever": 39.9} | from_avro
    assert rig.sql("SELECT time FROM audit.record WHERE patient_id = 'map'") == [(TIME,)]
    letters = rig.sql("SELECT value, cause, detail FROM audit.dead_letters ORDER BY kafka_offset")
    assert letters[:2] == [
        (refused[0], "malformed", "schema id 256: the schema registry does not know it"),
        (refused[1], "malformed", "the Avro body does not fit schema id 1"),
    ]
    assert [letter[:2] for letter in letters[2:]] == [(conflict, "conflict")]
    for text in (PASSWORD, "Basic ", "starting over"):
        assert text not in worker.log


def first_schema(url):
    schemas = {}
    SchemaRegistry(url).add_schemas([as_record(FIRST)], schemas)
    return schemas[1]


def test_wrong_url_or_redirect_is_waited_out_and_not_taken_for_an_unknown_id(registry):
    assert "does not know" in first_schema(registry.url).refusal
    with pytest.raises(UnavailableError, match="check its URL"):
        first_schema(f"{registry.url}/wrong")
    registry.failure = 302
    with pytest.raises(UnavailableError, match="HTTP 302"):
        first_schema(registry.url)


def test_protobuf_and_a_missing_reference_are_refused(registry):
    entry = registry.register("visits", {"schema": "", "schemaType": "PROTOBUF"})
    assert "Protobuf" in first_schema(registry.url).refusal
    entry |= {"schemaType": "AVRO", "references": [{"subject": "gone", "version": 1}]}
    assert "refers to" in first_schema(registry.url).refusal


def test_certificate_is_trusted_only_with_its_ca(registry, tmp_path, monkeypatch):
    key, certificate = self_signed_certificate(tmp_path)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(certificate, key)
    with running_registry(tls) as secured:
        secured.register("visits", {"schema": '"string"'})
        with pytest.raises(UnavailableError, match="CLINICWATCH_SCHEMA_REGISTRY_CA_FILE"):
            first_schema(secured.url)
        monkeypatch.setenv("CLINICWATCH_SCHEMA_REGISTRY_CA_FILE", str(certificate))
        assert first_schema(secured.url).avro
    with pytest.raises(UnavailableError, match="does not answer"):
        first_schema(secured.url)


def test_login_in_the_url_is_refused_without_being_repeated():
    with pytest.raises(InputError, match="_PASSWORD") as raised:
        SchemaRegistry("https://worker:secret@127.0.0.1")
    assert "secret" not in str(raised.value)
