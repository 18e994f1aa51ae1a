"""An outage of Kafka and a killed gateway, as a sender that never resends would meet them."""

import time
from operator import itemgetter
from typing import NamedTuple

from clinicwatch.gateway.translation import Translator
from clinicwatch.ingest.common.diagnostics import Diagnostics
from clinicwatch.ingest.common.feed_config import load_feed
from clinicwatch.ingest.observations.code_mapping import CodeMapper
from clinicwatch.ingest.observations.types import Hints
from clinicwatch.model.profile import load_profile
from tests.gateway.messages import FEED_CONFIG, as_hl7
from tests.gateway.process import running_gateway, wait_until
from tests.rig import latest_risks


class Outage(NamedTuple):
    """What happened during an outage."""

    seconds: float
    spooled_records: int
    spooled_bytes: int
    age_seconds: float  # of the oldest record, just before Kafka came back
    repeated_records: int


def send_through_outage(rig, kafka, engine, versions, seconds):
    """Send each version once as HL7, and check that the topic and the audit get all, in order.

    Kafka is killed after a quarter of the messages, and the next half is spread over `seconds`.
    The gateway is killed in the middle of those, and again once Kafka is back.
    """
    messages = list(as_hl7(versions))
    quarter = len(messages) // 4
    spool = rig.directory / "spool"
    with running_gateway(rig, "--spool", spool, feed=FEED_CONFIG) as gateway:

        def send(part, over_seconds=0):
            began = time.monotonic()
            for number, message in enumerate(part, 1):
                assert gateway.hl7(message)[0] == "AA"
                time.sleep(max(0, began + over_seconds * number / len(part) - time.monotonic()))

        rig.start()
        send(messages[:quarter])
        kafka.stop()
        stopped_at = time.monotonic()
        try:
            send(messages[quarter : 2 * quarter], seconds / 2)
            gateway.kill()
            gateway.start()
            send(messages[2 * quarter : 3 * quarter], seconds / 2)
            assert gateway.http("GET", "/readyz")[0] == 200
            assert gateway.metric("kafka_up") == 0
            spooled, age = gateway.metric("spool_records"), gateway.metric("spool_age_seconds")
            size = gateway.metric("spool_bytes")
            assert spooled >= 2 * quarter
            assert age > seconds / 2  # It counts from before the restart.
            outage_seconds = time.monotonic() - stopped_at
        finally:
            kafka.start()
        wait_until(lambda: gateway.metric("spool_records") < spooled)
        gateway.kill()
        gateway.start()
        send(messages[3 * quarter :])
        wait_until(lambda: gateway.metric("spool_bytes") == 0)
        assert gateway.metric("spool_records") == gateway.metric("spool_age_seconds") == 0
        patient_ids = [patient.encode() for patient in versions["patient_id"].unique()]

        def holds_patient_data():
            content = b"".join(path.read_bytes() for path in spool.iterdir())
            return any(patient in content for patient in patient_ids)

        wait_until(lambda: not holds_patient_data())
        assert "Traceback" not in gateway.log

    rig.drain()
    records = rig.read(rig.topics.visits)
    # Delivery is at least once, so the order is that of each record's first copy.
    first_copies = dict.fromkeys((record.key, record.value) for record in records)
    feed = load_feed(rig.directory / "feed.toml")
    mapper = CodeMapper(load_profile("dialysis"), feed, Hints(), Diagnostics.silent())
    translator = Translator(mapper)
    sent = [r[:2] for message in messages for r in translator.hl7(message.encode()).records]
    assert len(sent) == len(messages)
    assert sorted(first_copies, key=itemgetter(0)) == sorted(sent, key=itemgetter(0))

    observations = versions["measurements"].struct.unnest()
    assert rig.count("results") == sum(column.count() for column in observations)
    assert rig.sql("SELECT patient_id, time, risk FROM audit.patients ORDER BY 1") == [
        (patient, at, risk) for patient, _, at, risk in latest_risks(engine, versions)
    ]
    assert rig.count("dead_letters") == 0
    return Outage(outage_seconds, int(spooled), int(size), age, len(records) - len(messages))
