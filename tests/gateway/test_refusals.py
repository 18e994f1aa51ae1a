"""Records that Kafka will never take, with and without a spool, on real Kafka."""

import asyncio
import json
from concurrent.futures import ThreadPoolExecutor

from clinicwatch.gateway.translation import OutgoingRecord
from clinicwatch.gateway.visits_topic import VisitsTopic
from clinicwatch.messages.codec import REFUSED_HEADER
from tests.gateway.process import running_gateway, wait_until
from tests.log import visit
from tests.pipeline.test_observations import hl7, obx

SMALL_RECORDS_ONLY = {"max.message.bytes": "1500"}
LARGE_VISIT = visit(1, "large", temperature=39.5, **{f"other_{n}": 1 for n in range(300)})


def test_record_that_kafka_refuses_is_answered_as_unusable_and_harms_no_other(rig):
    rig.configure(rig.topics.visits, SMALL_RECORDS_ONLY)
    rig.start()
    with running_gateway(rig) as gateway, ThreadPoolExecutor(4) as connections:
        bodies = [LARGE_VISIT if day % 5 == 0 else visit(day) for day in range(1, 21)]
        replies = list(connections.map(lambda body: gateway.http("POST", "/visits", body), bodies))
        assert [status for status, _ in replies] == [200, 200, 200, 200, 422] * 4
        assert "max.message.bytes" in replies[4][1]["issue"][0]["diagnostics"]
        # Its dead letter is too large for the topic, which is no reason to try again.
        assert gateway.hl7(hl7(obx(37), "OBX|1|NM|29463-7||12|st", "NTE|" + "x" * 5000))[0] == "AE"
        assert gateway.metric("kafka_refusals_total") == 5
    rig.drain()
    details = [detail for (detail,) in rig.sql("SELECT detail FROM audit.dead_letters")]
    assert len(details) == 5
    assert all("max.message.bytes" in detail and "only its first" in detail for detail in details)
    assert sum("cannot be converted" in detail for detail in details) == 1
    assert rig.count() == 17


def test_spool_keeps_a_refused_record_until_the_topic_takes_it(rig):
    def visit_ids():
        records = [record for record in rig.read(rig.topics.visits) if record.key == b"p"]
        return ["dead" if r.headers else json.loads(r.value)["visit_id"] for r in records]

    rig.configure(rig.topics.visits, SMALL_RECORDS_ONLY)
    lines = [*map(visit, range(1, 15)), LARGE_VISIT, *map(visit, range(15, 29))]
    in_order = [*(f"v{day}" for day in range(1, 15)), "dead", *(f"v{day}" for day in range(15, 29))]
    with running_gateway(rig, "--spool", rig.directory / "spool") as gateway:
        assert gateway.http("POST", "/visits", b"\n".join(lines))[0] == 200
        wait_until(lambda: gateway.metric("spool_refused_records") == 1)
        assert visit_ids() == in_order
        gateway.process.terminate()
        assert gateway.process.wait(30) == 0
        assert "1 records stay in the spool" in gateway.log

        rig.configure(rig.topics.visits, {"max.message.bytes": "100000"})
        gateway.start()
        wait_until(lambda: gateway.metric("spool_bytes") == 0)
        assert visit_ids() == [*in_order, "large"]


def test_invalid_record_and_one_over_the_clients_own_limit_become_dead_letters(rig):
    async def write(records):
        topic = VisitsTopic(rig.kafka, timeout_seconds=60)
        await topic.check()
        try:
            return await topic.write(records)
        finally:
            await topic.close()

    rig.configure(rig.topics.visits, {"cleanup.policy": "compact"})  # It needs keys.
    records = [(None, b"no key"), (b"a", b"x" * (3 << 20)), (b"b", b"fine")]
    refusals = asyncio.run(write([OutgoingRecord(*record) for record in records]))
    assert list(refusals) == [0, 1]
    stored = rig.read(rig.topics.visits)
    assert sorted((r.key, len(r.value), REFUSED_HEADER in dict(r.headers)) for r in stored) == [
        (b"", 6, True),
        (b"a", 3 << 18, True),
        (b"b", 4, False),
    ]
