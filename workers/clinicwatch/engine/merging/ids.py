"""Which ids are one patient, given every statement that has been made about them."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from operator import attrgetter
from typing import NamedTuple

from clinicwatch.domain.roster import Merge


class Resolution(NamedTuple):
    """What some statements come to."""

    survivors: dict[str, str]  # for each merged id, the id by which its patient is now known
    cycles: list[list[Merge]]  # each begins with the statement that was passed over


def resolve(statements: Iterable[Merge]) -> Resolution:
    """Apply statements in the order of their times, and pass over any that would close a cycle.

    Statements with the same time count in the order given.
    """
    in_force: dict[str, Merge] = {}

    def chain_from(statement: Merge) -> list[Merge]:
        chain = [statement]
        while chain[-1].merged_into in in_force and chain[-1].merged_into != statement.patient_id:
            chain.append(in_force[str(chain[-1].merged_into)])
        return chain

    cycles = []
    for statement in sorted(statements, key=attrgetter("time")):
        if statement.merged_into is None:
            in_force.pop(statement.patient_id, None)
        elif (chain := chain_from(statement))[-1].merged_into == statement.patient_id:
            cycles.append(chain)
        else:
            in_force[statement.patient_id] = statement
    survivors = {old: str(chain_from(merge)[-1].merged_into) for old, merge in in_force.items()}
    return Resolution(survivors, cycles)


class MergedId(NamedTuple):
    """An id that a merge has named. It is a row of `audit.merged_ids`."""

    number: int  # stands for the id in other patients' rows, which its erasure does not remove
    survivor: str  # the id itself, unless it is merged now
    changes: int


class MergedIds(dict[str, MergedId]):
    """Some ids that merges have named, together with all the other ids of their patients."""

    def survivor(self, patient_id: str) -> str:
        return self[patient_id].survivor if patient_id in self else patient_id

    def by_survivor(self) -> dict[str, set[str]]:
        """Return each patient's ids."""
        ids = defaultdict(set)
        for patient_id, merged in self.items():
            ids[merged.survivor].add(patient_id)
        return dict(ids)

    def with_survivors(self, survivors: Mapping[str, str]) -> "MergedIds":
        """Return the same ids, of which only these are merged."""
        return MergedIds(
            (patient_id, merged._replace(survivor=survivors.get(patient_id, patient_id)))
            for patient_id, merged in self.items()
        )
