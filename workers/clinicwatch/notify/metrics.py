"""Every Prometheus metric of `notify`. The label `route` is a route's name."""

from prometheus_client import Counter, Gauge, Histogram

_PREFIX = "clinicwatch_notify"

DELIVERIES = Counter(f"{_PREFIX}_deliveries_total", "Events delivered.", ["route", "event"])
FAILURES = Counter(f"{_PREFIX}_failures_total", "Attempts that failed.", ["route"])
WAITING = Gauge(f"{_PREFIX}_waiting", "Events that are due and not yet delivered.", ["route"])
WAITING_SECONDS = Gauge(f"{_PREFIX}_waiting_seconds", "How long the oldest has waited.", ["route"])
DELAY_SECONDS = Histogram(
    f"{_PREFIX}_delay_seconds",
    "From an event, or the time of its escalation, to its delivery.",
    buckets=(0.5, 1, 2, 5, 15, 60, 300, 1800),
)
READY = Gauge(f"{_PREFIX}_ready", "1 while the audit is being read for alerts.")
