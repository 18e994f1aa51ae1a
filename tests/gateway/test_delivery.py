"""A charted cohort from a sender to the audit, while the gateway dies and Kafka stops."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from clinicwatch.offline.simulation.charting import chart
from clinicwatch.offline.simulation.cohort import simulate
from tests import servers
from tests.gateway import senders
from tests.gateway.gateway import listening
from tests.rig import deployment, latest_risks


@pytest.fixture(scope="module")
def own_kafka(need_kafka):
    kafka = need_kafka(servers.local_kafka())
    yield kafka
    kafka.stop()


@pytest.mark.parametrize("form", [senders.as_hl7, senders.as_fhir], ids=["HL7", "FHIR"])
def test_nothing_is_lost_or_doubled(
    form, own_kafka, empty_database_url, model_dir, dialysis_engine, tmp_path
):
    versions = chart(simulate(patients=30, days=30, seed=4).visits, 4, mistakes=30)
    messages = list(form(versions))
    with (
        deployment(own_kafka.broker, empty_database_url, model_dir, tmp_path) as rig,
        listening(rig, feed=senders.FEED) as gateway,
        ThreadPoolExecutor(4) as connections,
    ):
        rig.start()
        sending = [connections.submit(gateway.insist, each) for each in messages]
        sending[len(sending) // 3].result()
        gateway.kill()
        gateway.start()
        sending[2 * len(sending) // 3].result()
        own_kafka.stop()
        while gateway.http("GET", "/readyz")[0] != 503:
            time.sleep(0.2)
        time.sleep(1)
        own_kafka.start()
        refusals = {answer for each in sending for answer in each.result(180)}
        assert len(refusals) == 2  # no answer, and "try again"
        rig.drain()
        once = rig.count(), rig.count("results")
        assert not any(connections.map(gateway.insist, messages[::5]))
        rig.drain()

        assert (rig.count(), rig.count("results")) == once
        assert once[1] == sum(each.count() for each in versions["measurements"].struct.unnest())
        found = rig.sql("SELECT patient_id, time, risk FROM audit.patients ORDER BY 1")
        assert found == [
            (p, time, risk) for p, _, time, risk in latest_risks(dialysis_engine, versions)
        ]
        assert rig.count("dead_letters") == 0
        assert rig.run("verify").stdout == ""
