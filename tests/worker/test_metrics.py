"""What a batch adds to the worker's metrics."""

from prometheus_client import REGISTRY

from clinicwatch.worker.metrics import count_batch
from tests.log import visit


def test_foreign_field_is_counted_apart_from_unknown_measurements(log):
    def counts():
        return (
            REGISTRY.get_sample_value("clinicwatch_ignored_fields_total", {"field": "revision"})
            or 0,
            REGISTRY.get_sample_value("clinicwatch_unknown_measurements_total"),
        )

    fields, measurements = counts()
    count_batch(log.send([visit(1, more={"revision": "A"}, pulse=70, mood=3, height=170)]))
    assert counts() == (fields + 1, measurements + 2)
