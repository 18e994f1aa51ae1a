"""What `train` learns, apart from the trees: the content of model.json."""

from typing import Annotated, Literal, get_args

from msgspec import Meta, Struct

from clinicwatch.model.profile import Profile

RuleName = Literal["paper", "posterior", "threshold"]
FeatureSet = Literal["all", "latest"]
Positive = Annotated[float, Meta(gt=0)]
Probability = Annotated[float, Meta(ge=0, le=1)]


class Calibration(Struct, frozen=True):
    """The logit of the risk, as a line in a classifier's margin that may bend."""

    slope: float
    intercept: float
    bends: tuple[tuple[float, float], ...] = ()  # a margin, and what is added to the slope above it


class DetectorParameters(Struct, frozen=True):
    """How the score moves in a patient who stays well: an skf.Model's parameters."""

    range: Positive | None  # of the exponential kernel; null for independent scores
    nugget: Positive
    mean: float
    strength: Positive
    shape: Positive
    scale: Positive


class Rule(Struct, frozen=True, kw_only=True):
    """The limits of an alert rule. Each rule reads the ones that it needs."""

    rate: Positive  # changes expected in one time unit, at typical incidence
    high_risk: Probability  # needs no significant change
    risk: Probability = 1.0  # enough, after a probable and significant rise
    probability: Probability = 1.0  # what counts as probable
    level: Probability = 0.05  # and as significant
    incidence_weight: Probability = 0.0  # the power of relative incidence that scales the odds


class Reference(Struct, frozen=True):
    """One measurement among the training visits. Mean and sd are null if it never appeared."""

    mean: float | None
    sd: float | None
    present: Probability


class Settings(Struct, frozen=True, kw_only=True):
    profile: Profile
    features: FeatureSet = "all"  # those that the trees were shown
    calibration: Calibration
    calm: DetectorParameters
    rules: dict[RuleName, Rule]
    adopted: RuleName
    typical_incidence: Positive
    reference: dict[str, Reference]

    def __post_init__(self) -> None:
        if set(self.rules) != set(get_args(RuleName)):
            raise ValueError(f"there must be a rule for each of {', '.join(get_args(RuleName))}")
