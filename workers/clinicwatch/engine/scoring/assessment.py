"""What the scorer returns: an assessment of each visit, which depends on the history alone."""

from dataclasses import dataclass
from enum import StrEnum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray


class Outcome(StrEnum):
    """The audit's one-word summary of a decision. The first that applies is the outcome."""

    ALERT = auto()  # the arrival raised an alert, at its own visit or at another
    WITHDRAWN = auto()
    SUPERSEDED = auto()  # a higher revision had already arrived
    LATE = auto()  # the patient already has a newer visit
    MUTED = auto()  # the rule fires or a value is urgent, and an earlier alert suppresses it
    WARMING_UP = auto()  # the history is too short to show a change
    SCREENED_OUT = auto()  # the risk changed or is high, but did not rise clearly or far enough
    NO_CHANGE = auto()


class Figures(NamedTuple):
    """The numbers that the audit stores for a visit. Times are in epoch microseconds."""

    session: int  # when the visit's session began
    fires: bool  # the model's rule fires
    risk: float
    hazard: float
    onset: int
    change_probability: float
    baseline_risk: float | None  # these three are None if there is nothing to compare with
    screening_statistic: float | None
    screening_p_value: float | None


class Assessment(NamedTuple):
    """The assessment of one visit, with the other readings of its session so far."""

    figures: Figures
    outcome: Outcome  # unless the visit raises an alert, or is late
    steady: bool  # the rule fires on a high risk, with no clear rise
    urgent: dict[str, float]  # the values that are at or beyond an urgent limit
    features: NDArray[np.float32]  # [measurement, kind]

    @property
    def fires(self) -> bool:
        return self.figures.fires

    @property
    def risk(self) -> float:
        return self.figures.risk


@dataclass(frozen=True)
class Assessments:
    """The assessments of many visits, as columns. Indexing gives one `Assessment`."""

    figures: pl.DataFrame  # the fields of `Figures`, and then `outcome`
    steady: NDArray[np.bool_]
    urgent: NDArray[np.bool_]  # [visit, measurement]
    features: NDArray[np.float32]  # [visit, measurement, kind]
    measurements: pl.Series  # as they were sent

    @cached_property
    def flagged(self) -> NDArray[np.bool_]:
        """The visits that raise an alert unless it is suppressed."""
        return np.asarray(self.figures["fires"].to_numpy() | self.urgent.any(axis=1))

    def __getitem__(self, index: int) -> Assessment:
        *figures, outcome = self.figures.row(index)
        urgent = {}
        if self.urgent[index].any():
            values = zip(self.measurements[index].items(), self.urgent[index], strict=True)
            urgent = {name: value for (name, value), is_urgent in values if is_urgent}
        steady = bool(self.steady[index])
        return Assessment(Figures(*figures), Outcome(outcome), steady, urgent, self.features[index])
