"""Estimating whether a model was trained on some visits, without storing any patient's id.

A visit's fingerprint is a hash of its time and values, and of those of the few visits before it. A
model stores the smallest fingerprints of its training visits (a bottom-k sketch). They are a random
sample, with which any other cohort can be compared.
"""

import msgspec
import numpy as np
from numpy.typing import NDArray

from clinicwatch.ingest.observations.grouping import mix_hash
from clinicwatch.model.directory import TrainedModel
from clinicwatch.offline.cohort.labels import LabelledCohort

FINGERPRINTS_FILE = "marks.json"
SKETCH_SIZE = 4096

_VISITS_HASHED = 5  # the visit itself and the four before it
_MIN_VALUES = 8  # with fewer values, two patients' visits could be equal by chance
_MIN_SHARE = 0.02  # a smaller overlap may still be chance, and is reported as none
_NO_FINGERPRINT = np.iinfo(np.uint64).max


def visit_fingerprints(cohort: LabelledCohort) -> NDArray[np.uint64]:
    """Return each visit's fingerprint, or a placeholder if it would cover too few values."""
    visit_hash = mix_hash(cohort.time.view(np.uint64))
    visit_values = np.zeros(len(cohort.time), np.int64)
    for column in cohort.values.T:
        present = ~np.isnan(column)
        # Equal values must have equal bits: adding zero turns -0.0 into 0.0, and NaN has many.
        bits = np.where(present, column + 0.0, np.inf).view(np.uint64)
        visit_hash = mix_hash(visit_hash ^ bits)
        visit_values += present

    earlier_visits = np.arange(len(cohort.time)) - cohort.patient_offsets[cohort.patient]
    fingerprints = visit_hash
    values_covered = visit_values
    for lag in range(1, _VISITS_HASHED):
        same_patient = earlier_visits >= lag
        fingerprints = mix_hash(fingerprints + np.roll(visit_hash, lag) * same_patient)
        values_covered = values_covered + np.roll(visit_values, lag) * same_patient
    return np.where(values_covered >= _MIN_VALUES, fingerprints, _NO_FINGERPRINT)


def add_to_sketch(
    sketch: NDArray[np.uint64], fingerprints: NDArray[np.uint64]
) -> NDArray[np.uint64]:
    """Return the `SKETCH_SIZE` smallest distinct fingerprints of the two arrays, sorted."""
    distinct = np.unique(np.concatenate([sketch, fingerprints]))
    return np.asarray(distinct[distinct != _NO_FINGERPRINT][:SKETCH_SIZE])


def trained_on_share(model: TrainedModel, fingerprints: NDArray[np.uint64]) -> float | None:
    """Estimate the share of these fingerprints' visits that the model was trained on.

    Return None if the model has no sketch, or if no fingerprint falls within its range.
    """
    sketch = np.array(msgspec.json.decode(model.files.get(FINGERPRINTS_FILE, b"[]")), np.uint64)
    if not len(sketch):
        return None
    comparable = fingerprints[fingerprints <= sketch[-1]]
    if not len(comparable):
        return None
    share = float(np.isin(comparable, sketch).mean())
    return share if share >= _MIN_SHARE else 0.0
