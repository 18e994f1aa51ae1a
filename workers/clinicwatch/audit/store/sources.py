"""The table `audit.sources`: when each source last sent something of ours, and what came since."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from sqlalchemy import Connection, text

from clinicwatch.domain.source import SOURCE_HEADER, UNKNOWN_CODES
from clinicwatch.messages.codec import IGNORED_HEADER, KafkaRecord

_MAX_NAME_LENGTH = 128
_FORGET_AFTER = "60 days"  # without a message


class Traffic(NamedTuple):
    """Which sources a batch's records came from."""

    matched: Collection[str] = ()  # the sources that sent a visit or a test
    ignored: Mapping[str, int] = {}  # how many records of each source held nothing of ours
    is_all_ignored: bool = False
    with_unknown_codes: Collection[str] = ()  # the sources that sent only such results in a message


def count_traffic(records: Sequence[KafkaRecord], ignored: Mapping[str, int]) -> Traffic:
    """Return the traffic of a batch, given the number of its ignored records by source."""
    names = {value for record in records for key, value in record.headers if key == SOURCE_HEADER}
    matched = {_storable(name.decode(errors="replace")) for name in names if name is not None}
    counts: Counter[str] = Counter()
    for source, count in ignored.items():
        counts[_storable(source)] += count
    unknown = IGNORED_HEADER, UNKNOWN_CODES.encode()
    with_unknown_codes = {
        _storable((record.value or b"").decode(errors="replace"))
        for record in (records if counts else ())
        if unknown in record.headers
    }
    return Traffic(matched, counts, counts.total() == len(records), with_unknown_codes)


def store_traffic(connection: Connection, traffic: Traffic) -> None:
    """Add a batch's traffic to the table, and forget the sources that have long been silent."""
    # The rows are locked in the order of their names, so that two workers cannot deadlock.
    names = sorted({*traffic.matched, *traffic.ignored})
    if not names:
        return
    connection.execute(
        text("""
            INSERT INTO audit.sources AS own
                (source, matched_at, ignored, ignored_since, seen_at, sends_results)
            SELECT source, CASE WHEN ignored = 0 THEN now() END, ignored,
                   CASE WHEN ignored > 0 THEN now() END, now(),
                   source = ANY(CAST(:unknown AS text[]))
            FROM unnest(CAST(:names AS text[]), CAST(:counts AS bigint[])) AS sent (source, ignored)
            ON CONFLICT (source) DO UPDATE SET
                matched_at = coalesce(excluded.matched_at, own.matched_at),
                ignored = CASE
                    WHEN excluded.ignored > 0 THEN own.ignored + excluded.ignored ELSE 0
                END,
                ignored_since = CASE
                    WHEN excluded.ignored > 0 THEN coalesce(own.ignored_since, now())
                END,
                seen_at = now(),
                sends_results = own.sends_results OR excluded.sends_results
        """),
        {
            "names": names,
            "unknown": list(traffic.with_unknown_codes),
            "counts": [0 if name in traffic.matched else traffic.ignored[name] for name in names],
        },
    )
    connection.execute(
        text(f"""
            DELETE FROM audit.sources WHERE source IN (
                SELECT source FROM audit.sources WHERE seen_at < now() - interval '{_FORGET_AFTER}'
                FOR UPDATE SKIP LOCKED
            )
        """)
    )


def _storable(name: str) -> str:
    """Return a name without what Postgres refuses, since any producer can set a header."""
    return "".join(filter(str.isprintable, name[:_MAX_NAME_LENGTH]))
