"""A problem: a reason to doubt that every visit is being checked and every alert heard."""

from typing import Literal, get_args

from msgspec import Struct

# A critical problem means that visits are going unchecked, or alerts unheard, at this moment.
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
