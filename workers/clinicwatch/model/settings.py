"""Everything that `train` learns apart from the trees.

These records are the `settings` of model.json, so their field names are stored keys.
"""

from typing import Annotated, Literal, get_args

from msgspec import Meta, Struct

from clinicwatch.model.profile import Profile

RuleName = Literal["paper", "posterior", "threshold"]
FeatureSet = Literal["all", "latest"]
Positive = Annotated[float, Meta(gt=0)]
Probability = Annotated[float, Meta(ge=0, le=1)]


class Calibration(Struct, frozen=True):
    """A piecewise-linear map from the classifier's margin to the logit of the risk."""

    slope: float
    intercept: float
    bends: tuple[tuple[float, float], ...] = ()  # pairs of a knot and the slope added above it


class DetectorParameters(Struct, frozen=True):
    """The parameters of the `skf.Model` that describes the score of a patient who stays well."""

    range: Positive | None  # the exponential kernel's, in time units; None for independent scores
    nugget: Positive
    # The rest are those of `skf.ConjugatePrior`.
    mean: float
    strength: Positive
    shape: Positive
    scale: Positive


class Rule(Struct, frozen=True, kw_only=True):
    """The thresholds of an alert rule. Each rule reads only the ones that it needs."""

    rate: Positive  # the changepoints expected in one time unit, at typical incidence
    high_risk: Probability  # the risk that alerts without a significant rise
    risk: Probability = 1.0  # the risk that alerts after a probable and significant rise
    probability: Probability = 1.0  # a rise is probable from this probability up
    level: Probability = 0.05  # a rise is significant from this p-value down
    incidence_weight: Probability = 0.0  # the odds are scaled by relative incidence to this power


class Reference(Struct, frozen=True):
    """The distribution of one measurement over the training sessions."""

    mean: float | None  # None, like `sd`, if it was never measured
    sd: float | None
    present: Probability  # the share of sessions that had a value


class Settings(Struct, frozen=True, kw_only=True):
    """A model's profile and all of its fitted and tuned parameters."""

    profile: Profile
    features: FeatureSet = "all"  # the features that the trees were trained on
    calibration: Calibration
    calm: DetectorParameters
    rules: dict[RuleName, Rule]
    adopted: RuleName  # the rule that runs by default
    watch_limit: Probability | None = None  # the risk that puts a patient on the watch list
    typical_incidence: Positive  # cases per person per day
    reference: dict[str, Reference]  # by measurement

    def __post_init__(self) -> None:
        if set(self.rules) != set(get_args(RuleName)):
            raise ValueError(f"there must be a rule for each of {', '.join(get_args(RuleName))}")
