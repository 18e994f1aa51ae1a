"""Every Prometheus metric of the gateway.

The label `door` names the listener or, for messages over HTTP, the endpoint. No label holds text
that a sender wrote.
"""

from prometheus_client import Counter, Gauge

_PREFIX = "clinicwatch_gateway"

MESSAGES = Counter(f"{_PREFIX}_messages_total", "Messages answered.", ["door", "answer"])
OBSERVATIONS = Counter(f"{_PREFIX}_results_total", "Results in HL7 and FHIR.", ["fate"])
CONNECTIONS = Gauge(f"{_PREFIX}_connections", "Connections that are open.", ["door"])
TURNED_AWAY = Counter(f"{_PREFIX}_turned_away_total", "Connections ended.", ["door", "reason"])
READY = Gauge(f"{_PREFIX}_ready", "1 while results are accepted: by the spool, or else by Kafka.")
KAFKA_UP = Gauge(f"{_PREFIX}_kafka_up", "1 while Kafka can take results.")
REFUSED_BY_KAFKA = Counter(f"{_PREFIX}_kafka_refusals_total", "Records that Kafka will never take.")

SPOOL_RECORDS = Gauge(f"{_PREFIX}_spool_records", "Records that wait in the spool.")
SPOOL_AGE = Gauge(f"{_PREFIX}_spool_age_seconds", "How long the oldest of them has waited.")
SPOOL_BYTES = Gauge(f"{_PREFIX}_spool_bytes", "The size of all the records in the spool.")
SPOOL_LIMIT = Gauge(f"{_PREFIX}_spool_limit_bytes", "The spool's limit, or 0 without a spool.")
SPOOL_REFUSED = Gauge(f"{_PREFIX}_spool_refused_records", "Records kept since Kafka refused them.")
