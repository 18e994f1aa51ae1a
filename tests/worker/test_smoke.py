"""The one test with Kafka that `make test` runs. It is kept as cheap as possible."""

import json

import pytest

from tests.engine import examples
from tests.rig import deployment


@pytest.mark.smoke
def test_fever_goes_through_kafka_and_a_worker_to_an_alert(broker, empty_database_url, tmp_path):
    examples.model().save(tmp_path / "model")
    visits = examples.visits([*examples.calm(10), 40.0])
    with deployment(broker, empty_database_url, tmp_path / "model", tmp_path, partitions=1) as rig:
        rig.start()
        rig.publish(visits)
        rig.wait(lambda: rig.count() == len(visits) and rig.count("outbox") == 0)

        [record] = rig.read(rig.topics.alerts)
        alert = json.loads(record.value)
        assert (alert["patient_id"], alert["visit_id"]) == ("p", "v-10")
        assert rig.sql("SELECT alert_id FROM audit.alerts") == [(alert["alert_id"],)]
        assert rig.sql("SELECT visit_id FROM audit.decisions WHERE outcome = 'alert'") == [
            ("v-10",)
        ]
