"""Local incidence: how common the illness is where a patient lives."""

import numpy as np
import polars as pl
from numpy.typing import NDArray

from clinicwatch.model.profile import Profile

# A region and a day make one sortable key: the region's number times this, plus the day.
_DAYS = 1 << 32


class Incidence:
    """Each region's daily probability of infection, averaged over a trailing week."""

    def __init__(self, frame: pl.DataFrame) -> None:
        """Read `region`, `day`, and either `probability` or `cases` and `population`."""
        daily = pl.coalesce("probability", pl.col("cases") / pl.col("population"))
        weekly = (
            frame.select("region", "day", daily=daily.cast(pl.Float64))
            .filter(pl.col("daily").is_finite())
            .unique(["region", "day"], keep="last")
            .sort("region", "day")
            # Each window is summed afresh: a running sum would carry rounding from older days.
            .rolling("day", period="7d", group_by="region")
            .agg("daily")
            .sort("region", "day")
        )
        self._regions = pl.Enum(weekly["region"].unique(maintain_order=True))
        means = weekly["daily"].list.mean().to_numpy()
        # A correction larger than the week's cases leaves the week unknown.
        self._means = np.append(np.nan, np.where(means < 0, np.nan, means))
        # The first entry is what a key before all the others finds.
        self._keys = np.append(-2 * _DAYS, self._key(weekly["region"], weekly["day"]))

    def before(self, visits: pl.DataFrame, profile: Profile) -> NDArray[np.float64]:
        """Return each visit's local incidence, or NaN if it is unknown or stale.

        That is the mean of the week that ends at the last report before the visit's local day.
        """
        days = visits["time"].dt.convert_time_zone(profile.zone).dt.date()
        keys = self._key(visits["region"], days)
        last = np.searchsorted(self._keys, keys) - 1
        is_fresh = keys - self._keys[last] <= profile.constants.stale_days
        return np.where(is_fresh, self._means[last], np.nan)

    def _key(self, regions: pl.Series, days: pl.Series) -> NDArray[np.int64]:
        numbers = regions.cast(self._regions, strict=False).to_physical().cast(pl.Int64)
        return np.asarray(numbers.fill_null(-1).to_numpy() * _DAYS + days.to_physical().to_numpy())
