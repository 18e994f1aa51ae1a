"""What each message is: a new version of a visit, a repeat, or a conflict.

A message with `results` numbers those and not its visit. A patient's results at one instant are a
visit, and whenever they come to something else, that is the visit's next revision.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, count
from operator import attrgetter
from typing import Any, NamedTuple

import msgspec
import polars as pl

from clinicwatch.domain.measurements import Vocabulary
from clinicwatch.domain.observation import ObservationVersion, current_observations
from clinicwatch.domain.visit import (
    ID_TIME,
    OPTIONAL_COLUMNS,
    VISIT_KEY,
    SourceObservation,
    with_defaults,
)
from clinicwatch.messages import codec
from clinicwatch.messages.validation import unreadable_json

Row = dict[str, Any]  # a version, with its time in microseconds and its measurements as JSON

_UNPLACED = ""  # in place of a visit's id
_PLACE = "clinic_id", "region"
_CONTENT = "time", *_PLACE, "measurements"
_numbers = msgspec.json.Decoder(dict[str, float]).decode
_results = msgspec.json.Decoder(dict[str, SourceObservation]).decode


class Deduplicated(NamedTuple):
    new: pl.DataFrame  # in order, with `is_first` for the first version of its visit
    results: Sequence[ObservationVersion]
    conflicts: pl.DataFrame
    repeats: int


def observation_keys(arrivals: pl.DataFrame) -> list[tuple[str, str, int]]:
    """The patient, id and time of each result that the arrivals name."""
    if "results" not in arrivals:
        return []
    coded = arrivals.select("patient_id", "results", pl.col("time").to_physical()).drop_nulls()
    return [(who, name, time) for who, text, time in coded.iter_rows() for name in _results(text)]


def deduplicate(
    arrivals: pl.DataFrame,
    known: pl.DataFrame | None,
    known_results: Sequence[ObservationVersion],
    vocabulary: Vocabulary,
    *,
    revise_on_conflict: bool = False,
) -> Deduplicated:
    """`known` has every version of the arrivals' visits, and of those of `known_results`."""
    arrivals = with_defaults(arrivals, OPTIONAL_COLUMNS | {"is_first": pl.lit(True)})
    is_coded = arrivals["results"].is_not_null()
    hashes = arrivals["patient_id"].hash(1) ^ arrivals["visit_id"].hash(2)
    is_alone = hashes.is_unique()
    if known is None and is_alone.all() and not is_coded.any():
        return Deduplicated(arrivals, (), arrivals.clear(), 0)

    # Most are new visits or plain repeats even so. Only the others need looking at one by one,
    # unless there are results, which can end up in any visit.
    rows = _as_rows(arrivals).with_row_index("number")
    earlier = rows.clear() if known is None else _as_rows(with_defaults(known))
    plain = rows.filter(is_alone & (not is_coded.any())).join(earlier, VISIT_KEY, "anti")
    same = [*VISIT_KEY, "revision", "withdrawn", *_CONTENT]
    repeats = rows.filter(~is_coded).join(earlier, same, "semi", nulls_equal=True)
    rest = rows.filter(~pl.col("number").is_in([*plain["number"], *repeats["number"]]))

    desk = _VersionResolver(vocabulary, revise_on_conflict)
    desk.recall(earlier.iter_rows(named=True) if len(rest) else (), known_results)
    for row in rest.iter_rows(named=True):
        desk.take(row)
    new = pl.concat([plain, pl.DataFrame(desk.new, rows.schema)]).sort(
        "number", maintain_order=True
    )
    numbers = list(map(_numbers, new["measurements"].to_list()))
    new = new.drop("number").with_columns(
        codec.measurements_column(numbers, vocabulary),
        pl.col("time").cast(arrivals.schema["time"]),
    )
    return Deduplicated(
        new, desk.new_results, arrivals[desk.conflicts], len(repeats) + desk.repeats
    )


def _as_rows(versions: pl.DataFrame) -> pl.DataFrame:
    return versions.with_columns(
        pl.col("time").to_physical(), measurements=codec.measurements_json()
    )


def _content(row: Row) -> object:
    """Withdrawals are all alike. Text that is no number changes no decision, and is left out."""
    return row["withdrawn"] or [*map(row.get, _CONTENT[:-1]), _numbers(row["measurements"])]


def _values(results: Iterable[ObservationVersion], visit_id: str) -> dict[str, float | str]:
    own = (result for result in results if result.visit_id == visit_id)
    return {name: value for result in own for name, value in result.measurements.items()}


class _VersionResolver:
    def __init__(self, vocabulary: Vocabulary, revise_on_conflict: bool) -> None:
        self._vocabulary, self._revise_on_conflict = vocabulary, revise_on_conflict
        self._versions: defaultdict[tuple[str, str], dict[int, Row]] = defaultdict(dict)
        self._by_id: defaultdict[tuple[str, str], list[ObservationVersion]] = defaultdict(list)
        self._by_time: defaultdict[tuple[str, int], list[ObservationVersion]] = defaultdict(list)
        self._known_at: defaultdict[tuple[str, int], set[str]] = defaultdict(set)
        self.new: list[Row] = []
        self.new_results: list[ObservationVersion] = []
        self.conflicts: list[int] = []
        self.repeats = 0

    def recall(self, versions: Iterable[Row], results: Iterable[ObservationVersion]) -> None:
        for row in versions:
            self._versions[row["patient_id"], row["visit_id"]][row["revision"]] = row
            self._known_at[row["patient_id"], row["time"]].add(row["visit_id"])
        for result in results:
            self._file(result)

    def take(self, row: Row) -> None:
        before = len(self.new) + len(self.conflicts)
        (self._take_results if row["results"] else self._take_version)(row)
        self.repeats += before == len(self.new) + len(self.conflicts)

    def _take_version(self, row: Row) -> None:
        versions = self._versions[row["patient_id"], row["visit_id"]]
        if (namesake := versions.get(row["revision"])) is None:
            self._add(row)
        elif self._revise_on_conflict:
            if _content(row) not in map(_content, versions.values()):
                self._add(row | {"revision": max(versions) + 1})
        elif _content(row) != _content(namesake):
            self.conflicts.append(row["number"])

    def _add(self, row: Row) -> None:
        versions = self._versions[row["patient_id"], row["visit_id"]]
        if row["withdrawn"] and versions:  # it need not say where and when the visit was
            row = row | {name: versions[max(versions)][name] for name in _CONTENT[:-1]}
        self.new.append(row | {"is_first": not versions})
        versions[row["revision"]] = row

    def _take_results(self, row: Row) -> None:
        patient, time = row["patient_id"], row["time"]
        fresh = [each for each in self._results_in(row) if not self._is_known(each)]
        if not fresh:
            return
        visit_id = self._place(row, fresh)
        touched = {visit_id: time}
        for result in fresh:
            touched |= {e.visit_id: e.time for e in self._by_id[patient, result.result_id]}
            self._file(result := result._replace(visit_id=visit_id))
            self.new_results.append(result)
        # A result that has moved leaves its old visit first, so that it is never counted twice.
        for each in sorted(touched, key=lambda each: each == visit_id):
            self._bring_up_to_date(row | {"visit_id": each, "time": touched[each]})

    def _results_in(self, row: Row) -> Iterator[ObservationVersion]:
        values = msgspec.json.decode(row["unreadable"] or "{}") | _numbers(row["measurements"])
        for name, result in _results(row["results"]).items():
            names = map(self._vocabulary.resolve, result.measurements)
            own = {each: values[each] for each in names if each and each in values}
            identity = row["patient_id"], name, result.revision, row["time"]
            yield ObservationVersion(*identity, own, visit_id=_UNPLACED, corrects=result.corrects)

    def _is_known(self, result: ObservationVersion) -> bool:
        others = self._by_id[result.patient_id, result.result_id]
        content = attrgetter("revision", "time", "measurements")
        return content(result) in map(content, others)

    def _place(self, row: Row, fresh: list[ObservationVersion]) -> str:
        """The visit at their instant with which the results agree, or else one of their own."""
        patient, own = row["patient_id"], row["visit_id"]
        visits = sorted({each.visit_id for each in self._by_time[patient, row["time"]]})
        # A visit that was sent before results had ids, when perhaps fewer of them could be read.
        without_ids = self._known_at[patient, row["time"]] - set(visits)
        for visit_id in sorted(without_ids & {own} or without_ids):
            versions = self._versions[patient, visit_id]
            had = _numbers(versions[max(versions)]["measurements"])
            if had and had.items() <= _numbers(row["measurements"]).items():
                return visit_id
        standing = self._standing(patient, row["time"], fresh)
        given = _values(standing, _UNPLACED).items()
        for visit_id in visits:
            held = _values(standing, visit_id)
            if all(held.get(name, value) == value for name, value in given):
                return visit_id
        # Every visit whose id begins with its instant is known here, so such an id is surely free.
        start = f"{codec.from_micros(row['time']):{ID_TIME}}"
        names = chain([own], (f"{start}{number}" for number in count(1)))
        return next(
            each for each in names if each not in visits and not self._versions[patient, each]
        )

    def _standing(
        self, patient: str, time: int, coming: Sequence[ObservationVersion] = ()
    ) -> list[ObservationVersion]:
        """The results that stand at an instant, or that will once others have come."""
        names = {each.result_id for each in (*self._by_time[patient, time], *coming)}
        versions = [each for name in sorted(names) for each in self._by_id[patient, name]]
        return [each for each in current_observations([*versions, *coming]) if each.time == time]

    def _bring_up_to_date(self, row: Row) -> None:
        versions = self._versions[row["patient_id"], row["visit_id"]]
        values = _values(self._standing(row["patient_id"], row["time"]), row["visit_id"])
        texts = {name: value for name, value in values.items() if isinstance(value, str)}
        numbers = {name: value for name, value in values.items() if name not in texts}
        row = row | {
            "revision": max(versions, default=-1) + 1,
            "withdrawn": not values,
            "measurements": msgspec.json.encode(numbers).decode(),
            "unreadable": unreadable_json(texts) if texts else None,
        }
        if not versions:
            is_changed = bool(values)
        else:
            last = versions[max(versions)]
            is_changed = _content(row | {name: last[name] for name in _PLACE}) != _content(last)
            row |= {name: last[name] or row[name] for name in _PLACE}
        if is_changed:
            self._add(row)

    def _file(self, result: ObservationVersion) -> None:
        """Under this model's names for its measurements."""
        named = ((self._vocabulary.resolve(n), value) for n, value in result.measurements.items())
        result = result._replace(measurements={name: value for name, value in named if name})
        self._by_id[result.patient_id, result.result_id].append(result)
        self._by_time[result.patient_id, result.time].append(result)
