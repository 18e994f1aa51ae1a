"""A problem is a reason to doubt that every visit is being checked and every alert heard.

`clinicwatch status`, the console's bar and each worker's metric `clinicwatch_problem` show the same
list, for the whole deployment. A critical problem is red: visits are going unchecked, or alerts
unheard, at this moment. The others are amber.
"""

from typing import Literal, NamedTuple, get_args

from msgspec import Struct

CriticalKind = Literal[
    "audit_unreadable",
    "unattended",
    "stalled",
    "schema_registry",
    "open_transaction",
    "refused",
    "visits_lost",
    "compacted_visits",
    "feed_silent",
    "alerts_unsent",
    "undelivered",
]
WarningKind = Literal[
    "no_feed",
    "behind",
    "quiet_clinic",
    "implausible_values",
    "unreadable_values",
    "empty_visits",
    "unmatched_source",
    "unkeyed",
    "split_patients",
    "updates_unsent",
    "dead_letters_unsent",
    "missing_topic",
    "missing_right",
    "few_replicas",
    "uncompacted_changelog",
]
CRITICAL_KINDS: tuple[str, ...] = get_args(CriticalKind)
KINDS: tuple[str, ...] = CRITICAL_KINDS + get_args(WarningKind)


class Explanation(NamedTuple):
    """When a kind of problem is raised, and what to do about it.

    A name in braces is a constant of `audit.health`, whose value the manual shows in its place.
    """

    cause: str
    advice: str


EXPLANATIONS: dict[CriticalKind | WarningKind, Explanation] = {
    "audit_unreadable": Explanation(
        "A worker or `notify` cannot read Postgres. `status` and the console show an error.",
        "Read its log. It goes on by itself when Postgres is back.",
    ),
    "unattended": Explanation(
        "No worker has reported on a partition for {partitions.HEARTBEAT_TIMEOUT}.",
        "Start a worker. If one is running, its log says what it waits for.",
    ),
    "stalled": Explanation(
        "A partition has a worker and records, but has not moved for {problems.OVERDUE_AFTER}.",
        "Read that worker's log, and look for locks in Postgres.",
    ),
    "schema_registry": Explanation(
        "A worker needs an Avro schema, and the registry does not answer or refuses it. "
        "The partition waits, and is soon `stalled` too.",
        "Mend the cause that the text gives. The worker then goes on, and nothing is lost.",
    ),
    "open_transaction": Explanation(
        "A partition cannot move, because a producer has left a transaction open.",
        "Have the producer commit, or stop it. Kafka aborts the transaction after the producer's "
        "`transaction.timeout.ms`.",
    ),
    "refused": Explanation(
        "About one message in {refusals.ONE_IN}, or more, becomes a dead letter, and at least "
        "{refusals.MIN_REFUSALS} have. It ends once the last of them is {refusals.RECOVERY_TIME} "
        "old and over {refusals.RECOVERY_MESSAGES} messages have followed, or else after "
        "{refusals.LOOKBACK}.",
        "The text gives the latest cause. Mend the source, and have it send the visits again.",
    ),
    "visits_lost": Explanation(
        "Records expired unread, or Kafka's log shrank. "
        "It is listed for {problems.INCIDENT_RETENTION}.",
        "Have the sources send their recent visits again. See docs/how-to/recover.md.",
    ),
    "compacted_visits": Explanation(
        "The visits topic is compacted, so Kafka drops all but each patient's last visit.",
        "Set its `cleanup.policy` to `delete`, and send the visits again.",
    ),
    "feed_silent": Explanation(
        "Nothing but ignored messages has arrived for {problems.NIGHT}. If those hours were also "
        "silent in one of the last two weeks, it must last {clinics.QUIET_AFTER} time units too.",
        "Unless the clinics are closed, as on a holiday, check the source.",
    ),
    "alerts_unsent": Explanation(
        "An alert has waited {problems.OVERDUE_AFTER} for the alerts topic.",
        "Watch the console, which shows it. A worker's log says why Kafka refuses.",
    ),
    "undelivered": Explanation(
        "For {problems.OVERDUE_AFTER}, a route has failed to take a message, or no `notify` has "
        "served it. It cannot appear before `notify` has first run.",
        "Watch the console. The log of `notify` says why, and nothing is lost. "
        "If the route has ended, retire it. See docs/how-to/notify.md.",
    ),
    "no_feed": Explanation(
        "The audit has never had a live feed.",
        "Run `init`, and start a worker.",
    ),
    "behind": Explanation(
        "More than {problems.MAX_LAG} messages are waiting.",
        "If it lasts, add a worker.",
    ),
    "quiet_clinic": Explanation(
        "A clinic has sent nothing for {clinics.QUIET_AFTER} time units before the feed's newest "
        "visit, unless it was just as silent in both of the last two weeks. It leaves the list "
        "after {clinics.CLOSED_AFTER} time units.",
        "Unless it is closed, check its link.",
    ),
    "implausible_values": Explanation(
        "At least {clinics.MIN_BAD_VALUES} of a clinic's last {clinics.LATEST_VALUES} values of a "
        "measurement are outside the profile's range. They come from at least "
        "{clinics.MIN_PATIENTS} patients, within {clinics.LOOKBACK} time units.",
        "Check the unit in which the clinic sends it.",
    ),
    "unreadable_values": Explanation(
        "As `implausible_values`, but for values that are not numbers.",
        "Have the source send numbers. `audit.record.unreadable` has what it sent.",
    ),
    "empty_visits": Explanation(
        "At least {clinics.MIN_EMPTY} of a clinic's last {clinics.LATEST_VALUES} visits hold none "
        "of the profile's measurements. They come from at least {clinics.MIN_PATIENTS} patients.",
        "Have the source use the profile's names. A worker's log lists those that it sends.",
    ),
    "unmatched_source": Explanation(
        "A source of results has sent at least {sources.MIN_IGNORED} messages, and all were "
        "ignored, for {clinics.QUIET_AFTER} time units and at least {problems.NIGHT}. Until the "
        "first live visit, any source counts, after {sources.FIRST_VISIT_DUE}.",
        "Run `inspect` on a sample, and add its codes to the feed file. "
        "`audit.sources` has the counts.",
    ),
    "unkeyed": Explanation(
        "A visit came without a key. It is listed for {problems.INCIDENT_RETENTION}.",
        "Use the `patient_id` as the key.",
    ),
    "split_patients": Explanation(
        "A patient's visits came on several partitions. The one move that follows added "
        "partitions does not count. It is listed for {problems.INCIDENT_RETENTION}.",
        "Give every producer the same key and partitioner. See docs/reference/visits.md.",
    ),
    "updates_unsent": Explanation(
        "A retraction or an answer has waited {problems.OVERDUE_AFTER} for the updates topic.",
        "The console shows it. A worker's log says why Kafka refuses.",
    ),
    "dead_letters_unsent": Explanation(
        "A dead letter has waited {problems.OVERDUE_AFTER} for its topic. It is in the audit.",
        "If there were very many, wait. Otherwise a worker's log says why.",
    ),
    "missing_topic": Explanation(
        "One of the topics does not exist.",
        "Run `init`.",
    ),
    "missing_right": Explanation(
        "The workers lack a permission in Kafka, but can check visits without it.",
        "Grant the permission that the text names.",
    ),
    "few_replicas": Explanation(
        "A topic has fewer replicas than there are brokers, up to three, or its "
        "`min.insync.replicas` is too low.",
        "Reassign its partitions with `kafka-reassign-partitions.sh`, and set "
        "`min.insync.replicas`.",
    ),
    "uncompacted_changelog": Explanation(
        "The changelog is not compacted, so a new worker recovers slowly.",
        "Set its `cleanup.policy` to `compact`, or delete it. A starting worker creates it again.",
    ),
}


class Problem(Struct, frozen=True):
    """One problem, as the console and the commands show it.

    The first sentence of the text is for staff, and the rest says what to do. It names no patient.
    """

    kind: str  # one of KINDS, or a kind that a newer worker knows
    text: str

    @classmethod
    def of(cls, kind: CriticalKind | WarningKind, *sentences: str) -> "Problem":
        return cls(kind, " ".join(sentences))

    @property
    def is_critical(self) -> bool:
        """Whether the problem is critical, and not just a warning."""
        return self.kind in CRITICAL_KINDS
