"""The load that a model's urgent limits put on a clinic."""

import numpy as np

from clinicwatch.engine.engine import Engine
from clinicwatch.model.directory import TrainedModel
from clinicwatch.offline.cohort.labels import LabelledCohort
from clinicwatch.offline.cohort.replay import REPLAY_BATCH, replay


def urgent_load(model: TrainedModel, cohort: LabelledCohort) -> float:
    """Return the urgent alerts that the engine raises in 100 patient-days of the whole cohort."""
    bounds = [measurement.urgent_bounds for measurement in model.profile.measurements.values()]
    low, high = np.array(bounds).T
    values, session = cohort.values, cohort.sessions.opener
    is_urgent = ((values <= low) | (values >= high)).any(axis=1)
    # An urgent alert depends on its own session alone, so the other sessions need no replay.
    visits = cohort.visits.filter(np.isin(session, session[is_urgent]))
    results = replay(Engine(model), visits.iter_slices(REPLAY_BATCH))
    alerts = sum(bool(alert.limits) for result in results for alert in result.alert_records)
    return float(100 * alerts / cohort.patient_days.sum())
