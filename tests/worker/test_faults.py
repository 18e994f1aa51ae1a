"""Two workers reach the same decisions as a replay, whatever goes wrong. See faults.py."""

import zlib

import pytest
from aiokafka.admin import NewPartitions

from clinicwatch.offline.simulation.cohort import simulate
from tests import servers
from tests.rig import deployment
from tests.worker import faults
from tests.worker.faults import Trial


@pytest.fixture(scope="module")
def visits():
    return simulate(patients=1000, days=150, seed=3).visits


# Several faults share a deployment, since starting one takes longer than most faults.
@pytest.mark.parametrize("names", [list(faults.OTHERS)[n::5] for n in range(5)], ids=" ".join)
def test_decisions_are_undisturbed_by(names, rig, visits, dialysis_engine):
    trial = Trial(rig, visits, slices=24)
    for name in names:
        faults.OTHERS[name](trial)
        trial.rig.drain()
        trial.settle()
    trial.finish(dialysis_engine)
    assert not trial.logged("LOG SHRANK")


@pytest.mark.parametrize("first", range(3))
def test_decisions_are_undisturbed_by_a_crash_at_each_point(first, rig, visits, dialysis_engine):
    trial = Trial(rig, visits, slices=20)
    for crash in list(faults.CRASHES.values())[first::3]:
        crash(trial)
    trial.finish(dialysis_engine)


def test_decisions_are_undisturbed_by_outages(
    need_kafka, visits, model_dir, dialysis_engine, tmp_path
):
    kafka = need_kafka(servers.local_kafka())  # The test stops its servers, so it has its own.
    with (
        servers.local_postgres() as postgres,
        deployment(kafka.broker, postgres.get_uri(), model_dir, tmp_path) as rig,
    ):
        trial = Trial(rig, visits, slices=24, outage=8, kafka=kafka, postgres=postgres)
        for outage in faults.OUTAGES.values():
            outage(trial)
        trial.finish(dialysis_engine)
    kafka.stop()


def test_every_visit_in_a_truncated_log_is_audited(
    need_kafka, empty_database_url, visits, model_dir, dialysis_engine, tmp_path
):
    kafka = need_kafka(servers.local_cluster(size=1))
    with deployment(kafka.broker, empty_database_url, model_dir, tmp_path) as rig:
        trial = Trial(rig, visits, slices=40, kafka=kafka)
        rig.produce([(b"k", b"garbage"), (b"k", b"")])
        for truncate in faults.TRUNCATIONS.values():
            truncate(trial)
        trial.finish(dialysis_engine)
        # Each is stored once, although it is read again.
        assert rig.count("dead_letters WHERE cause <> 'rewound'") == 2
        assert trial.logged("LOG SHRANK") >= rig.count("dead_letters") - 2
        assert not trial.logged("AUDIT WAS REWOUND")
    kafka.stop()


def crc32_partitioner(key, partitions, available):
    """Choose a partition as librdkafka does, and not as Java's clients and aiokafka do."""
    return partitions[zlib.crc32(key) % len(partitions)]


def test_visit_is_audited_once_when_its_patient_is_split_over_partitions(rig, visits):
    trial = Trial(rig, visits, slices=20)
    with trial.backlog():
        rig.admin(lambda admin: admin.create_partitions({rig.topics.visits: NewPartitions(6)}))
        for part in trial.next_slice().iter_slices(2000):
            rig.produce(part, partitioner=crc32_partitioner)
            rig.produce(part)
    rig.drain()
    published = visits.head(trial.published).select("patient_id", "visit_id").rows()
    assert sorted(rig.sql("SELECT patient_id, visit_id FROM audit.decisions")) == sorted(published)
    assert rig.count("dead_letters") == 0
    assert "split_patients" in rig.problems()
    assert rig.run("verify").stdout == ""
