"""A split cohort and its merges, as HL7 through `listen` and Kafka, while a worker is killed."""

import json
import random
import signal

from clinicwatch.cli.merge import apply_merges
from clinicwatch.offline.simulation.charting import chart
from clinicwatch.offline.simulation.cohort import simulate
from tests.cli.calls import call
from tests.gateway.messages import FEED_CONFIG, as_hl7
from tests.gateway.process import running_gateway
from tests.log import differences
from tests.merging import merged, scattered, split_among_ids
from tests.rig import latest_risks
from tests.worker.faults import TIMEOUTS


def a40(merge):
    return (
        f"MSH|^~\\&|ADT|north|||{merge.time:%Y%m%d%H%M%S%z}||ADT^A40|{merge.patient_id}|P|2.5.1\r"
        f"PID|1||{merge.merged_into}^^^NORTH^MR\rMRG|{merge.patient_id}^^^NORTH^MR\r"
    )


def test_merges_among_visits_survive_a_killed_worker_and_can_be_undone(
    database, rig, dialysis_engine
):
    rng = random.Random(5)
    whole = chart(simulate(patients=12, days=50, seed=5).visits, 5, in_pieces=False, mistakes=5)
    split, merges = split_among_ids(whole, rng)
    messages = scattered(as_hl7(split), map(a40, merges * 2), rng)
    half = len(messages) // 2

    def assert_risks_of(versions):
        rig.drain()
        expected = [(name, *rest) for name, _, *rest in latest_risks(dialysis_engine, versions)]
        assert sorted(rig.sql("SELECT patient_id, time, risk FROM audit.patients")) == expected
        assert differences(database) == []

    workers = [rig.start(name, timeouts=TIMEOUTS) for name in "ab"]
    with running_gateway(rig, feed=FEED_CONFIG) as gateway:
        rig.wait(lambda: all("clinicwatch_lag_records{" in w.get("/metrics") for w in workers))
        for number, message in enumerate(messages):
            assert gateway.hl7(message)[0] == "AA"
            if number == half:
                rig.wait(lambda: rig.count("merges"))
                assert rig.count("merges") < len(merges)
                workers[0].kill()
    assert workers[0].process.returncode == -signal.SIGKILL
    assert_risks_of(whole)
    assert rig.count("dead_letters") == 0

    published = "SELECT alert_id FROM audit.alert_status WHERE published"
    sent = {json.loads(record.value)["alert_id"] for record in rig.read(rig.topics.alerts)}
    assert sent == {alert_id for (alert_id,) in rig.sql(published)} != set()

    first, *others = (merge.patient_id for merge in merges)
    assert call("merge", first, "--undo", "--database", rig.url) == 0
    apply_merges(database, [merged(other, None) for other in others], "test")
    assert_risks_of(split)
