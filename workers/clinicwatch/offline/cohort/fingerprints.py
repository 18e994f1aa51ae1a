"""Telling whether a model was trained on some visits, without its knowing whose they were.

A visit's mark is a hash of its time and values and those of the few before it. A model keeps the
lowest marks of its training visits: a random sample, which any other cohort can be compared with.
"""

import msgspec
import numpy as np
from numpy.typing import NDArray

from clinicwatch.ingest.observations.grouping import mix_hash
from clinicwatch.model.directory import TrainedModel
from clinicwatch.offline.cohort.labels import LabelledCohort

MARKS = "marks.json"
KEPT = 4096
_RUN, _LEAST_VALUES = 5, 8  # fewer values could be alike in two patients by chance
_CHANCE = 0.02  # and a share so small may be chance all the same
_NO_MARK = np.iinfo(np.uint64).max


def marks(cohort: LabelledCohort) -> NDArray[np.uint64]:
    own, known = mix_hash(cohort.time.view(np.uint64)), np.zeros(len(cohort.time), np.int64)
    for column in cohort.values.T:
        present = ~np.isnan(column)
        own = mix_hash(own ^ np.where(present, column + 0.0, np.inf).view(np.uint64))
        known += present
    found, values, numbers = own, known, np.arange(len(own))
    for back in range(1, _RUN):
        has_one = numbers - back >= cohort.starts[cohort.patient]
        found = mix_hash(found + np.roll(own, back) * has_one)
        values = values + np.roll(known, back) * has_one
    return np.where(values >= _LEAST_VALUES, found, _NO_MARK)


def lowest(*each: NDArray[np.uint64]) -> NDArray[np.uint64]:
    every = np.unique(np.concatenate(each))
    return np.asarray(every[every != _NO_MARK][:KEPT])


def trained_share(model: TrainedModel, given: NDArray[np.uint64]) -> float | None:
    """About what share of these marks' visits it was trained on. None if that cannot be told."""
    kept = np.array(msgspec.json.decode(model.files.get(MARKS, b"[]")), np.uint64)
    comparable = given[given <= kept[-1]] if len(kept) else given[:0]
    if not len(comparable):
        return None
    share = float(np.isin(comparable, kept).mean())
    return share if share >= _CHANCE else 0.0
