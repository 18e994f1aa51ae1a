"""What was sent under the ids that merges have named, and what their histories hold."""

from collections import defaultdict
from collections.abc import Collection, Iterable

import msgspec
import polars as pl
from sqlalchemy import Connection, text

from clinicwatch.audit.store.history import Columns, selection, versions_frame
from clinicwatch.audit.store.known_versions import KNOWN
from clinicwatch.domain.measurements import Vocabulary
from clinicwatch.domain.visit import SourceObservation
from clinicwatch.engine.merging.duplicates import family
from clinicwatch.engine.merging.ids import MergedIds
from clinicwatch.engine.merging.placement import SUFFIX, Key, Stored
from clinicwatch.engine.versions.deduplicate import as_versions, flatten
from clinicwatch.messages.codec import from_micros, to_micros

_decode_observations = msgspec.json.Decoder(dict[str, SourceObservation]).decode

_IN_HISTORY: Columns = {
    "sender": (
        "CASE WHEN derived_by IS NULL THEN patient_id ELSE coalesce("
        "(SELECT patient_id FROM audit.merged_ids WHERE id = sent_as), '') END",
        pl.String,
    ),
    "sent_visit_id": ("coalesce(sent_visit_id, visit_id)", pl.String),
    "is_derived": ("derived_by IS NOT NULL", pl.Boolean),
    "is_set_aside": ("false", pl.Boolean),
    "live": (
        "kafka_partition IS NOT NULL OR EXISTS (SELECT FROM audit.live_copies "
        "WHERE (patient_id, visit_id) = (version.patient_id, version.visit_id) OFFSET 0)",
        pl.Boolean,
    ),
    "dismissed": ("array_to_string(dismissed, ',')", pl.String),
    "usual": ("array_to_string(usual, ',')", pl.String),
}
_SET_ASIDE = "patient_id, visit_id, false, true, kafka_partition IS NOT NULL, NULL, NULL"


def read_everything(
    connection: Connection, patient_ids: Collection[str], vocabulary: Vocabulary
) -> list[Stored]:
    """Return all the versions of these ids."""
    source = "unnest(CAST(:patients AS text[])) AS wanted (patient)"
    return _read(connection, source, "true", {"patients": list(patient_ids)}, vocabulary)


def read_families(
    connection: Connection, visits: Iterable[Key], ids: MergedIds, vocabulary: Vocabulary
) -> list[Stored]:
    """Return the versions, under any id of their patients, of the families of these visits."""
    members, ranges = ids.by_survivor(), set()
    for patient_id, visit_id in visits:
        # After the suffix come digits, which sort before ':'. Hexadecimal ones sort before 'g'.
        bounds = [(visit_id, visit_id), (visit_id + SUFFIX, f"{visit_id}{SUFFIX}:")]
        if (prefix := family(visit_id)) != visit_id:
            bounds = [(prefix, prefix + "g")]
        ranges |= {(other, *each) for other in members[ids.survivor(patient_id)] for each in bounds}
    source = """
        unnest(CAST(:patients AS text[]), CAST(:lows AS text[]), CAST(:highs AS text[]))
            AS wanted (patient, low, high)
    """
    values = {
        name: [each[index] for each in ranges]
        for index, name in enumerate(("patients", "lows", "highs"))
    }
    return _read(connection, source, "visit_id BETWEEN low AND high", values, vocabulary)


def readdress_results(connection: Connection, visits: pl.DataFrame, ids: MergedIds) -> pl.DataFrame:
    """Give each message that repeats or corrects another id's results that id in place of its own.

    After a merge, a source sends its corrections under the surviving id. They must meet the results
    that they correct.
    """
    members = ids.by_survivor()
    merged = [name for name in ids if len(members[ids.survivor(name)]) > 1]
    if "results" not in visits or not merged:
        return visits
    rows = visits.with_row_index().filter(pl.col("patient_id").is_in(merged))
    rows = rows.select("index", "patient_id", pl.col("time").to_physical(), "results").drop_nulls()
    messages = [
        (index, name, time, _decode_observations(sent)) for index, name, time, sent in rows.rows()
    ]
    known = _result_times(
        connection,
        {
            (member, result_id, time, source.exact)
            for _, patient_id, time, sources in messages
            for member in members[ids.survivor(patient_id)]
            for result_id, source in sources.items()
        },
    )

    def has(patient_id: str, time: int, sources: dict[str, SourceObservation]) -> bool:
        found = [
            source
            for result_id, source in sources.items()
            if time in known[patient_id, result_id]
            or (source.exact and known[patient_id, result_id])
        ]
        return len(found) == len(sources) or any(each.corrects or each.exact for each in found)

    patient_ids = visits["patient_id"].to_list()
    for index, own, time, sources in messages:
        candidates = own, *sorted(members[ids.survivor(own)])
        patient_ids[index] = next((name for name in candidates if has(name, time, sources)), own)
        for result_id in sources:
            known[patient_ids[index], result_id].add(time)
    return visits.with_columns(pl.Series("patient_id", patient_ids))


def _result_times(
    connection: Connection, wanted: Collection[tuple[str, str, int, bool]]
) -> defaultdict[tuple[str, str], set[int]]:
    """Return the audited times of results, each sought at one time or, if it is exact, at any."""
    times = defaultdict(set)
    query = text("""
        SELECT found.* FROM unnest(
            CAST(:patients AS text[]), CAST(:results AS text[]),
            CAST(:times AS timestamptz[]), CAST(:exact AS boolean[])
        ) AS wanted (patient, result, instant, exact), LATERAL (
            SELECT patient_id, result_id, time FROM audit.results
            WHERE (patient_id, result_id) = (patient, result) AND (exact OR time = instant) LIMIT 1
        ) AS found
    """)
    values = {
        "patients": [patient_id for patient_id, *_ in wanted],
        "results": [result_id for _, result_id, *_ in wanted],
        "times": [from_micros(time) for *_, time, _ in wanted],
        "exact": [exact for *_, exact in wanted],
    }
    for patient_id, result_id, time in connection.execute(query, values):
        times[patient_id, result_id].add(to_micros(time))
    return times


def _read(
    connection: Connection,
    source: str,
    condition: str,
    values: dict[str, list[str]],
    vocabulary: Vocabulary,
) -> list[Stored]:
    query = text(f"""
        SELECT found.* FROM {source}, LATERAL (
            SELECT {selection(KNOWN)}, {selection(_IN_HISTORY)} FROM audit.versions AS version
            WHERE patient_id = patient AND {condition} UNION ALL
            SELECT {selection(KNOWN)}, {_SET_ASIDE} FROM audit.sent_versions AS version
            WHERE patient_id = patient AND {condition}
        ) AS found
    """)
    rows = connection.execute(query, values).all()
    if not rows:
        return []
    frame = versions_frame(rows, {**KNOWN, **_IN_HISTORY}, vocabulary)
    frame = frame.with_columns(pl.col("presumed").fill_null(False))
    return [
        Stored(version, (sender, visit_id), *rest)
        for version, (sender, visit_id, *rest) in zip(
            as_versions(flatten(frame)), frame.select(list(_IN_HISTORY)).iter_rows(), strict=True
        )
    ]
