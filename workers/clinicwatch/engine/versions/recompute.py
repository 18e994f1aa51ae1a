"""What each arrival makes of a patient's record, and so which readings must be folded.

A record is the standing version of each visit, by time and then by id. A visit that goes at its
end is folded onto the patient's state. Any other arrival has the whole record folded anew.
"""

from bisect import bisect_left, insort
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from clinicwatch.engine.scoring.scorer import VisitArrays
from clinicwatch.engine.scoring.state import States

NOWHERE = -1
MOST_READINGS = 50_000  # folded at once, to bound the memory that long histories take


class Edits(NamedTuple):
    """One entry an arrival. A *place* counts along the readings of its `Plan`."""

    arrival: NDArray[np.int64]  # its number in the batch
    place: NDArray[np.int64]  # its own, or NOWHERE if it is not part of the record
    start: NDArray[np.int64]  # the first place of its record, if the plan has it whole
    affected: NDArray[np.int64]  # the first place whose findings it may have changed
    stop: NDArray[np.int64]  # just after the record's newest reading
    replaced: NDArray[np.int64]  # the version that it took out of the record, or NOWHERE
    in_order: NDArray[np.bool_]  # it is a new visit, at the record's end
    superseded: NDArray[np.bool_]  # a higher revision had come already


class Plan(NamedTuple):
    """Readings to fold, each onto a lane's state."""

    versions: NDArray[np.int64]
    lanes: NDArray[np.int64]
    changes: Edits


def in_order(
    states: States, rows: NDArray[np.int64], readings: VisitArrays, plain: NDArray[np.bool_]
) -> NDArray[np.bool_]:
    """Which arrivals surely go at the record's end, as did their patient's before them.

    `plain` marks those that neither revise nor withdraw.
    """
    order = np.argsort(rows, kind="stable")
    patient, time, name = rows[order], readings.time[order], readings.id_start[order]
    is_first = np.diff(patient, prepend=-1) != 0
    last_time = np.where(is_first, states.newest_time[patient], np.roll(time, 1))
    last_name = np.where(is_first, states.newest_id[patient], np.roll(name, 1))
    follows = (last_name == b"") | (time > last_time) | ((time == last_time) & (name > last_name))
    stray = order[~(follows & plain[order])]
    first_stray = np.full(len(states), len(rows))
    np.minimum.at(first_stray, rows[stray], stray)
    return np.asarray(np.arange(len(rows)) < first_stray[rows])


def appended(arrivals: NDArray[np.int64], rows: NDArray[np.int64]) -> Plan:
    """For arrivals that are in order. Their lanes are their patients' own rows."""
    place, yes = np.arange(len(arrivals)), np.ones(len(arrivals), np.bool_)
    nothing = np.full(len(arrivals), NOWHERE)
    return Plan(arrivals, rows, Edits(arrivals, place, place, place, place + 1, nothing, yes, ~yes))


@dataclass
class _Planner:
    """Collects lanes, each a record from its beginning, and the arrivals that made them."""

    versions: list[int] = field(default_factory=list)
    starts: list[int] = field(default_factory=list)
    rows: list[int] = field(default_factory=list)
    changes: list[tuple[int, ...]] = field(default_factory=list)

    def finish(self) -> tuple[Plan, NDArray[np.int64]]:
        lanes = np.repeat(np.arange(len(self.rows)), np.diff([*self.starts, len(self.versions)]))
        *places, is_in_order, superseded = np.array(self.changes, np.int64).T
        changes = Edits._make([*places, is_in_order > 0, superseded > 0])
        return Plan(np.array(self.versions, np.int64), lanes, changes), np.array(self.rows)


def reworked(
    versions: pl.DataFrame, earlier: NDArray[np.bool_], rows: NDArray[np.int64]
) -> Iterator[tuple[Plan, NDArray[np.int64]]]:
    """Plans whose lanes start from nothing, each with the row of every lane's patient.

    `versions` begins with the batch, whose patients' rows are `rows`, and holds all that came
    before for those whose arrivals are not all `earlier`, which means dealt with already.
    """
    times, names = versions["time"].to_physical().to_list(), versions["visit_id"].to_list()
    revisions, withdrawn = versions["revision"].to_list(), versions["withdrawn"].to_list()
    waiting = versions.select("patient_id", number=pl.int_range(pl.len()), earlier=earlier)
    patients = waiting.group_by("patient_id", maintain_order=True).agg(
        known=pl.col("number").filter("earlier"), new=pl.col("number").filter(~pl.col("earlier"))
    )

    def entry(version: int) -> tuple[int, str, int]:
        return times[version], names[version], version

    planner = _Planner()
    for _, known, new in patients.filter(pl.col("new").list.len() > 0).iter_rows():
        highest = {names[each]: each for each in sorted(known, key=revisions.__getitem__)}
        record = sorted(entry(each) for each in highest.values() if not withdrawn[each])
        has_lane = False
        for arrival in new:
            before = highest.get(names[arrival])
            superseded = before is not None and revisions[before] >= revisions[arrival]
            replaced, changed = NOWHERE, []
            if not superseded:
                highest[names[arrival]] = arrival
                if before is not None and not withdrawn[before]:
                    record.remove(entry(replaced := before))
                    changed.append(entry(before))
                if not withdrawn[arrival]:
                    insort(record, entry(arrival))
                    changed.append(entry(arrival))
            stands = entry(arrival) in changed
            at_end = stands and before is None and record[-1] == entry(arrival)

            if has_lane and at_end:
                planner.versions.append(arrival)
            else:
                if len(planner.versions) > MOST_READINGS:
                    yield planner.finish()
                    planner = _Planner()
                planner.starts.append(len(planner.versions))
                planner.rows.append(rows[arrival])
                planner.versions += [version for _, _, version in record]
                has_lane = True
            start, stop = planner.starts[-1], len(planner.versions)
            place = start + bisect_left(record, entry(arrival)) if stands else NOWHERE
            affected = start + bisect_left(record, min(changed)[:2]) if changed else stop
            planner.changes.append(
                (arrival, place, start, affected, stop, replaced, at_end, superseded)
            )
    if planner.changes:
        yield planner.finish()
