"""The visits at which the watch list flags a patient. A patient counts once an alert window."""

from datetime import timedelta

import numpy as np
import polars as pl
from numpy.typing import NDArray

from clinicwatch.model.profile import Profile
from clinicwatch.offline.cohort.detections import unsuppressed_alerts
from clinicwatch.offline.cohort.labels import LabelledCohort

_FLAGS_PER_WINDOW = 3.5  # for 100 patients, as in the dialysis profile


def watch_budget(profile: Profile) -> float:
    """Return the profile's watch budget, or else a default, in flags per 100 patient-days."""
    window_days = profile.alert_window * profile.unit / timedelta(days=1)
    return profile.watch_budget or _FLAGS_PER_WINDOW / window_days


def watch_flags(cohort: LabelledCohort, is_listed: NDArray[np.bool_]) -> NDArray[np.int64]:
    """Return the sorted indices of the flags among the visits at which a patient is on the list."""
    # Equal scores never escalate, so only the end of the window brings another flag.
    return unsuppressed_alerts(cohort, is_listed, np.zeros(len(is_listed)))


def audited_flags(cohort: LabelledCohort, listings: pl.DataFrame) -> pl.DataFrame:
    """Return the flags among the audit's listings, in order, with the visit's index as `visit`.

    `listings` is as `audit.store.labels.watch_listings` returns it. One whose visit has since been
    withdrawn, or moved to another time, is left out.
    """
    keys = "patient_id", "time"
    indices = cohort.visits.select(*keys, visit=pl.int_range(pl.len(), dtype=pl.Int64))
    listed = listings.join(indices.unique(keys, keep="last"), on=keys).sort("visit", "told")
    listed = listed.filter(pl.col("visit").is_first_distinct())
    is_listed = np.zeros(len(indices), np.bool_)
    is_listed[listed["visit"].to_numpy()] = True
    flags = pl.Series(watch_flags(cohort, is_listed))
    return listed.filter(pl.col("visit").is_in(flags.implode()))
