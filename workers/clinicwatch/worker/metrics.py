"""The worker's Prometheus metrics. They are counted once a batch, and no label names a patient."""

from collections.abc import Iterable

from prometheus_client import Counter, Gauge, Histogram, Info

from clinicwatch.domain.problem import KINDS, Problem
from clinicwatch.messages import foreign_fields
from clinicwatch.pipeline import BatchResult

DECISIONS = Counter("clinicwatch_decisions_total", "Versions of visits audited.", ["outcome"])
REPEATS = Counter("clinicwatch_repeats_total", "Visits received again and dropped.")
DEAD_LETTERS = Counter("clinicwatch_dead_letters_total", "Messages refused.", ["cause"])
UNKNOWN_MEASUREMENTS = Counter(
    "clinicwatch_unknown_measurements_total", "Values that the profile lacks."
)
IGNORED_FIELDS = Counter(
    "clinicwatch_ignored_fields_total", "Fields ignored for a value that cannot be ours.", ["field"]
)
IGNORED_RECORDS = Counter(
    "clinicwatch_ignored_records_total", "Sound messages with nothing to store."
)
ALERTS_SENT = Counter("clinicwatch_alerts_sent_total", "Alerts that Kafka acknowledged.")
UPDATES_SENT = Counter("clinicwatch_updates_sent_total", "Updates that Kafka acknowledged.")
RETRACTIONS = Counter("clinicwatch_retractions_total", "Alerts that were retracted.")
RECOMPUTED = Counter("clinicwatch_reworked_total", "Late, revised or withdrawn visits.")
CAUGHT_UP = Counter("clinicwatch_states_caught_up_total", "States restored from the audit.")
REREAD = Counter("clinicwatch_records_reread_total", "Records read outside Faust to fill a gap.")
RETRIES = Counter("clinicwatch_retries_total", "Attempts that were repeated.", ["reason"])
BATCH_SECONDS = Histogram("clinicwatch_batch_duration_seconds", "From bytes to stored states.")
LAG = Gauge("clinicwatch_lag_records", "Offsets not yet audited.", ["partition"])
PROBLEM = Gauge("clinicwatch_problem", "1 while there is a problem of this kind.", ["kind"])
MODEL = Info("clinicwatch_model", "The model in use.")


def count_batch(result: BatchResult) -> None:
    """Add a committed batch to the counters."""
    decided = result.batch.result
    for outcome, visits in decided.decisions["outcome"].value_counts().iter_rows():
        DECISIONS.labels(outcome).inc(visits)
    RECOMPUTED.inc(int((~decided.decisions["in_order"]).sum()))
    RETRACTIONS.inc(len(decided.retractions) + result.merged.retracted)
    for letter in result.batch.dead_letters:
        DEAD_LETTERS.labels(letter.cause).inc()
    REPEATS.inc(result.repeats)
    IGNORED_RECORDS.inc(sum(result.batch.traffic.ignored.values()))
    for name, count in result.unknown.items():
        if name in foreign_fields.WARNINGS:
            IGNORED_FIELDS.labels(name.removeprefix("$.")).inc(count)
        else:
            UNKNOWN_MEASUREMENTS.inc(count)
    CAUGHT_UP.inc(result.caught_up)


def set_problems(problems: Iterable[Problem]) -> None:
    """Set the gauge to 1 for the kinds of these problems, and to 0 for all other kinds."""
    present = {problem.kind for problem in problems}
    for kind in KINDS:
        PROBLEM.labels(kind).set(kind in present)
