"""Every metric of the gateway. No label holds anything that a sender wrote."""

from prometheus_client import Counter, Gauge

_NAME = "clinicwatch_gateway"

MESSAGES = Counter(f"{_NAME}_messages_total", "Messages answered.", ["door", "answer"])
RESULTS = Counter(f"{_NAME}_results_total", "Results in HL7 and FHIR.", ["fate"])
CONNECTIONS = Gauge(f"{_NAME}_connections", "Connections that are open.", ["door"])
TURNED_AWAY = Counter(f"{_NAME}_turned_away_total", "Connections ended.", ["door", "reason"])
READY = Gauge(f"{_NAME}_ready", "1 while Kafka can take results.")
