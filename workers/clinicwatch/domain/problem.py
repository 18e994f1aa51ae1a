"""A problem: a reason to doubt that every visit is being checked and every alert heard."""

from typing import Literal, get_args

from msgspec import Struct

# Visits are going unchecked, or alerts unheard, now.
Grave = Literal[
    "audit_unreadable",
    "unattended",
    "stalled",
    "open_transaction",
    "refused",
    "visits_lost",
    "compacted_visits",
    "feed_silent",
    "alerts_unsent",
]
Lesser = Literal[
    "no_feed",
    "behind",
    "quiet_clinic",
    "implausible_values",
    "unkeyed",
    "split_patients",
    "updates_unsent",
    "dead_letters_unsent",
    "missing_topic",
    "missing_right",
    "few_replicas",
    "uncompacted_changelog",
]
GRAVE: tuple[str, ...] = get_args(Grave)
KINDS: tuple[str, ...] = GRAVE + get_args(Lesser)


class Problem(Struct, frozen=True):
    """The text's first sentence is for staff. The rest says what to do, and names no patient."""

    kind: str  # one of KINDS, or a kind that a newer worker knows
    text: str

    @classmethod
    def of(cls, kind: Grave | Lesser, *sentences: str) -> "Problem":
        return cls(kind, " ".join(sentences))

    @property
    def is_grave(self) -> bool:
        return self.kind in GRAVE
