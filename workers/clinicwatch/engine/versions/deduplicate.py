"""Sort a batch of arrivals into new versions of visits, repeats and conflicts.

This module converts between frames and objects, and settles the common cases a batch at a time.
The rules are in `visit_versions` and, for messages with observations, in `observed_visits`.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import msgspec
import polars as pl

from clinicwatch.domain.measurements import Vocabulary
from clinicwatch.domain.observation import ObservationVersion
from clinicwatch.domain.visit import OPTIONAL_COLUMNS, VISIT_KEY, SourceObservation, with_defaults
from clinicwatch.engine.versions.observed_visits import ObservedVisits
from clinicwatch.engine.versions.visit_versions import VisitVersion, VisitVersions
from clinicwatch.messages import codec

_decode_numbers = msgspec.json.Decoder(dict[str, float]).decode
_decode_observations = msgspec.json.Decoder(dict[str, SourceObservation]).decode


class Deduplicated(NamedTuple):
    """What a batch adds to the audit, and what it does not."""

    # The versions in order of arrival. They have a column for each field of
    # `VisitVersion`, and `is_first`, which marks each visit's first version.
    new: pl.DataFrame
    observations: Sequence[ObservationVersion]  # the versions of observations that are new
    conflicts: pl.DataFrame  # the arrivals whose revision is known with other content
    repeats: int  # how many other arrivals made no new version
    # The patient id and visit id of each visit that was only ever backfilled, and that the batch
    # repeated without changing it.
    repeated_backfills: Sequence[tuple[str, str]] = ()


def observation_keys(arrivals: pl.DataFrame) -> list[tuple[str, str, int]]:
    """Return the patient id, observation id and epoch microseconds of each observation sent."""
    if "results" not in arrivals:
        return []
    messages = arrivals.select("patient_id", "results", pl.col("time").to_physical()).drop_nulls()
    return [
        (patient_id, observation_id, time)
        for patient_id, observations, time in messages.iter_rows()
        for observation_id in _decode_observations(observations)
    ]


def deduplicate(
    arrivals: pl.DataFrame,
    known: pl.DataFrame | None,
    known_observations: Sequence[ObservationVersion],
    vocabulary: Vocabulary,
    *,
    revise_on_conflict: bool = False,
) -> Deduplicated:
    """Return what the arrivals add to the audit, as if they were taken one at a time.

    `known_observations` holds the audited observations that the arrivals' observations can affect.
    `known` holds every audited version of the arrivals' visits, of the visits of
    `known_observations`, and of the visits whose ids begin with the time of an arriving
    observation. It is None if there are none. With `revise_on_conflict`, a conflict becomes its
    visit's next revision.
    """
    defaults = {"is_first": pl.lit(True), "source_position": pl.lit(None, pl.String)}
    arrivals = with_defaults(arrivals, OPTIONAL_COLUMNS | defaults)
    arrivals = arrivals.with_columns(source_revision="revision", presumed=False)
    is_independent = _is_independent(arrivals)
    if known is None and is_independent.all():
        return Deduplicated(arrivals, (), arrivals.clear(), 0)

    # Most arrivals are still new visits or exact repeats, which two joins can find.
    rows = flatten(arrivals).with_row_index("arrival")
    known_rows = rows.clear() if known is None else flatten(known)
    new_visits = rows.filter(is_independent).join(known_rows, VISIT_KEY, "anti")
    is_numbered = pl.col("results").is_null() & pl.col("source_position").is_null()
    exact_repeats = rows.filter(is_numbered).join(
        _as_sent(known_rows),
        [*VISIT_KEY, "revision", "withdrawn", "time", "clinic_id", "region", "measurements"],
        "semi",
        nulls_equal=True,
    )
    settled = [*new_visits["arrival"], *exact_repeats["arrival"]]
    remaining = rows.filter(~pl.col("arrival").is_in(settled))

    # The remaining arrivals are taken one at a time.
    known_versions = list(as_versions(known_rows)) if len(remaining) else []
    versions = VisitVersions(known_versions, revise_on_conflict)
    observed = ObservedVisits(versions, known_observations, vocabulary)
    sources: list[int] = []  # the arrival that made each of `versions.added`
    conflicts: list[int] = []
    unnumbered = set(remaining.filter("unnumbered")["arrival"] if "unnumbered" in rows else ())
    repeats = len(exact_repeats)
    repeated: list[tuple[str, str]] = []
    for arrival, message, observations in zip(
        remaining["arrival"], as_versions(remaining), remaining["results"], strict=True
    ):
        if observations:
            visit_ids = observed.receive(message, _decode_observations(observations))
        elif versions.receive(message, is_unnumbered=arrival in unnumbered):
            visit_ids = [message.visit_id]
        else:
            conflicts.append(arrival)
            continue
        repeated += [(message.patient_id, visit_id) for visit_id in visit_ids]
        if added_count := len(versions.added) - len(sources):
            sources += [arrival] * added_count
        else:
            repeats += 1

    new = pl.concat([new_visits, _with_versions(rows[sources], versions)])
    new = new.sort("arrival", maintain_order=True).drop("arrival")
    measurements = [_decode_numbers(text) for text in new["measurements"].to_list()]
    new = new.with_columns(
        codec.measurements_column(measurements, vocabulary),
        pl.col("time").cast(arrivals.schema["time"]),
    )
    repeated_visits = exact_repeats.select(VISIT_KEY)
    repeated_visits = repeated_visits.vstack(
        pl.DataFrame(repeated, repeated_visits.schema, orient="row")
    )
    backfills = _backfills(known_rows, repeated_visits.join(new, VISIT_KEY, "anti"))
    return Deduplicated(new, observed.added, arrivals[conflicts], repeats, backfills)


def _as_sent(known: pl.DataFrame) -> pl.DataFrame:
    """Return audited versions under the revisions that their sources would send them with."""
    # Rows without `presumed` are from releases that had one number for both purposes.
    is_old = pl.col("presumed").is_null()
    return known.with_columns(
        revision=pl.when(is_old).then("revision").otherwise("source_revision")
    )


def _backfills(known: pl.DataFrame, visits: pl.DataFrame) -> list[tuple[str, str]]:
    """Return those of the visits that are audited, but have no version that came through Kafka."""
    if "kafka_partition" in known:
        known = known.filter(pl.col("kafka_partition").is_null().all().over(VISIT_KEY))
    backfills = known.select(VISIT_KEY).join(visits, VISIT_KEY, "semi")
    return backfills.unique().sort(VISIT_KEY).rows()


def _is_independent(arrivals: pl.DataFrame) -> pl.Series:
    """Return, for each arrival, whether it is certain that no other arrival affects its visit."""
    # Hashes are quicker to compare than pairs of ids, and a collision only costs the shortcut.
    visit_hashes = arrivals["patient_id"].hash(1) ^ arrivals["visit_id"].hash(2)
    # An observation can end up in another visit than the one that its message names.
    has_observations = arrivals["results"].is_not_null().any()
    return visit_hashes.is_unique() & (not has_observations)


def flatten(versions: pl.DataFrame) -> pl.DataFrame:
    """Return the versions with times as epoch microseconds and measurements as JSON text."""
    return versions.with_columns(
        pl.col("time").to_physical(), measurements=codec.measurements_json()
    )


def as_versions(rows: pl.DataFrame) -> Iterator[VisitVersion]:
    """Yield each row of a flattened frame as an object."""
    for row in rows.select(VisitVersion._fields).iter_rows(named=True):
        row["measurements"] = _decode_numbers(row["measurements"])
        yield VisitVersion(**row)


def _with_versions(rows: pl.DataFrame, versions: VisitVersions) -> pl.DataFrame:
    """Return flattened rows with the added versions written over them, one version a row.

    The rows keep their other columns, such as the Kafka offset.
    """
    added = versions.added
    columns = {name: [getattr(version, name) for version in added] for name in VisitVersion._fields}
    columns["measurements"] = [msgspec.json.encode(v.measurements).decode() for v in added]
    columns["is_first"] = [versions.is_first(version) for version in added]
    return rows.with_columns(
        pl.Series(name, values, rows.schema[name]) for name, values in columns.items()
    )
