"""Delivery from a sender to the audit, while the gateway is killed and Kafka is stopped."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest

from clinicwatch.offline.simulation.charting import chart
from clinicwatch.offline.simulation.cohort import simulate
from tests import servers
from tests.gateway.messages import FEED_CONFIG, as_fhir, as_hl7
from tests.gateway.outage import send_through_outage
from tests.gateway.process import running_gateway, wait_until
from tests.rig import deployment, latest_risks


@pytest.fixture(scope="module")
def stoppable_kafka(need_kafka):
    kafka = need_kafka(servers.local_kafka())
    yield kafka
    kafka.stop()


@pytest.mark.parametrize("encode", [as_hl7, as_fhir], ids=["HL7", "FHIR"])
def test_no_message_is_lost_or_duplicated(
    encode, stoppable_kafka, empty_database_url, model_dir, dialysis_engine, tmp_path
):
    versions = chart(simulate(patients=30, days=30, seed=4).visits, 4, mistakes=30)
    messages = list(encode(versions))
    with (
        deployment(stoppable_kafka.broker, empty_database_url, model_dir, tmp_path) as rig,
        running_gateway(rig, feed=FEED_CONFIG) as gateway,
        ThreadPoolExecutor(4) as connections,
    ):
        rig.start()
        send = partial(connections.submit, gateway.send_until_accepted)
        # The last message is held back, so that one is sure to be sent while Kafka is down.
        deliveries = [send(message) for message in messages[:-1]]
        deliveries[len(deliveries) // 3].result()
        gateway.kill()
        gateway.start()
        deliveries[2 * len(deliveries) // 3].result()
        stoppable_kafka.stop()
        wait_until(lambda: gateway.http("GET", "/readyz")[0] == 503)
        deliveries.append(send(messages[-1]))
        wait_until(lambda: gateway.metric("messages_total", answer="try_again"))
        stoppable_kafka.start()
        refusals = {answer for delivery in deliveries for answer in delivery.result(180)}
        assert len(refusals) == 2  # no answer, and "try again"
        rig.drain()
        counts = rig.count(), rig.count("results")
        assert not any(connections.map(gateway.send_until_accepted, messages[::5]))
        rig.drain()

        assert (rig.count(), rig.count("results")) == counts
        assert counts[1] == sum(
            column.count() for column in versions["measurements"].struct.unnest()
        )
        audited = rig.sql("SELECT patient_id, time, risk FROM audit.patients ORDER BY 1")
        assert audited == [
            (patient, time, risk)
            for patient, _, time, risk in latest_risks(dialysis_engine, versions)
        ]
        assert rig.count("dead_letters") == 0
        assert rig.run("verify").stdout == ""


def test_with_a_spool_a_sender_that_never_resends_loses_nothing(
    stoppable_kafka, empty_database_url, model_dir, dialysis_engine, tmp_path
):
    versions = chart(simulate(patients=8, days=20, seed=4).visits, 4, mistakes=10)
    with deployment(stoppable_kafka.broker, empty_database_url, model_dir, tmp_path) as rig:
        send_through_outage(rig, stoppable_kafka, dialysis_engine, versions, seconds=0)
