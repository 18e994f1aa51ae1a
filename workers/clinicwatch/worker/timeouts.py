"""The worker's timeouts and intervals."""

from dataclasses import dataclass

from clinicwatch.audit.db.connection import STATEMENT_TIMEOUT
from clinicwatch.audit.store.outbox import LEASE_SECONDS


@dataclass(frozen=True)
class Timeouts:
    """All values are in seconds. The command uses the defaults, and tests pass shorter ones."""

    # How long a dead worker keeps its partitions. By default a broker allows no less than 6.
    group_session: float = 10.0
    # Between heartbeats to the consumer group, from which a worker also learns of a rebalance.
    group_heartbeat_interval: float = 1.0
    # For a partition to answer one of the worker's own fetch requests.
    partition_fetch: float = 5.0
    # For Postgres to run one statement.
    statement: int = STATEMENT_TIMEOUT
    # The longest pause between attempts to reach a server that is unavailable.
    max_retry_pause: float = 5.0

    # Between heartbeats to the audit.
    heartbeat_interval: float = 2.0
    # How long a worker stays ready after Postgres and all of its partitions last answered.
    readiness: float = 10.0
    # How long records may wait without progress before the watchdog stops waiting for Faust.
    stalled_partition: float = 6.0
    # Between checks of the topics' settings and of the worker's permissions.
    preflight_interval: float = 10.0
    # Between updates of the gauge of problems.
    problems_interval: float = 5.0

    # How long an outbox entry is reserved for the worker that claimed it.
    outbox_lease: float = LEASE_SECONDS
    # Between looks at an outbox that had nothing to send.
    outbox_poll_interval: float = 1.0
    # The pause after Kafka has refused a dead letter.
    dead_letter_pause: float = 5.0

    # For the current batch and the last alerts, when the worker stops.
    shutdown: float = 15.0
    # The pause before the process restarts itself.
    restart_pause: float = 1.0
