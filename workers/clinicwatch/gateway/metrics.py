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
READY = Gauge(f"{_PREFIX}_ready", "1 while Kafka can take results.")
