"""Finds the sources that keep sending, but send nothing of ours."""

from collections.abc import Sequence
from datetime import timedelta

from sqlalchemy import Connection, text

MIN_IGNORED = 20  # messages in a row
FIRST_VISIT_DUE = timedelta(hours=1)  # after a new deployment's first message


def read_unmatched(
    connection: Connection, quiet_after: timedelta, closed_after: timedelta
) -> Sequence[str]:
    """Return the sources that are still sending, and whose messages have long all been ignored.

    A source that has never sent a result, such as a feed of admissions, is returned only if no live
    visit has ever come from anywhere. One that has been ignored beyond `closed_after` is left out.
    """
    query = text(f"""
        SELECT source FROM audit.sources
        WHERE ignored >= {MIN_IGNORED} AND seen_at > now() - :quiet AND CASE
            WHEN matched_at IS NOT NULL
                THEN seen_at - ignored_since > :quiet AND matched_at > now() - :closed
            WHEN EXISTS (
                SELECT FROM audit.counts WHERE since = '-infinity' AND kafka_partition >= 0
            ) THEN sends_results AND seen_at - ignored_since BETWEEN :quiet AND :closed
            ELSE now() - ignored_since > :due
        END
        ORDER BY source
    """)
    spans = {"quiet": quiet_after, "closed": closed_after, "due": FIRST_VISIT_DUE}
    return connection.scalars(query, spans).all()
