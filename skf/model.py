"""The model of one segment: a kernel, a nugget, a prior for μ and σ², a season and a warp."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from skf import _checks
from skf._jit import Floats
from skf.kernels import Kernel


@dataclass(frozen=True)
class ConjugatePrior:
    """σ² ~ inverse-gamma(shape, scale) and μ | σ² ~ N(mean, σ² / strength), for each segment.

    It is proper, so it copes with ties, and once fitted it does not depend on the units of y.
    """

    mean: float
    strength: float
    shape: float
    scale: float

    def __post_init__(self) -> None:
        if not abs(self.mean) <= _checks.LARGEST:
            raise ValueError(f"mean must be finite and within ±{_checks.LARGEST}, not {self.mean}")
        object.__setattr__(self, "mean", float(self.mean))
        _checks.positive_fields(self, "strength", "shape", "scale")


@dataclass(frozen=True)
class ObjectivePrior:
    """The paper's p(μ, σ²) ∝ 1/σ². Results depend on the units of y, and ties look like changes.

    The prior is improper, so a segment's first two points need rules of their own. The first has
    density (variance · (1 + nugget))^−½. The second follows Theorem 1 (Equation 10) with
    `two_point="paper"`. With `two_point="skfcpd"` it follows the authors' R package, which has
    exp(−S/2) in place of S^−½, and one factor of 0.2.
    """

    variance: float = 1.0
    two_point: Literal["paper", "skfcpd"] = "paper"

    def __post_init__(self) -> None:
        _checks.positive_fields(self, "variance")
        if self.two_point not in ("paper", "skfcpd"):
            raise ValueError(f"two_point must be 'paper' or 'skfcpd', not {self.two_point!r}")


@dataclass(frozen=True)
class Season:
    """A periodic component that all segments share. `period` is in units of t.

    Its value is Σ cosines[k] cos(x) + sines[k] sin(x), where x = 2π (k + 1) t / period.
    """

    period: float
    cosines: tuple[float, ...] = field(repr=False)
    sines: tuple[float, ...] = field(repr=False)

    def __post_init__(self) -> None:
        _checks.positive_fields(self, "period")
        for name in ("cosines", "sines"):
            amplitudes = _checks.numbers(name, getattr(self, name))
            if (
                amplitudes.shape != (len(self.cosines),)
                or not (np.abs(amplitudes) <= _checks.LARGEST).all()
            ):
                raise ValueError("cosines and sines must be finite numbers, as many of each")
            object.__setattr__(self, name, tuple(amplitudes.tolist()))

    def at(self, t: ArrayLike) -> Floats:
        """Return the season's value at each time."""
        angle = 2 * np.pi * (np.asarray(t, float) % self.period) / self.period
        wave = np.zeros(angle.shape)
        for k, (cosine, sine) in enumerate(zip(self.cosines, self.sines, strict=True), 1):
            if cosine or sine:
                wave += cosine * np.cos(k * angle) + sine * np.sin(k * angle)
        return wave


@dataclass(frozen=True)
class Warp:
    """The transform asinh((y − origin) / width), for skewed values.

    It acts like a logarithm far from the origin, but is defined for every value. With a warp, the
    baselines that a `Bank` reports are in warped units.
    """

    origin: float
    width: float

    def __post_init__(self) -> None:
        if not abs(self.origin) <= _checks.LARGEST:
            raise ValueError(f"origin must be finite and within ±{_checks.LARGEST}")
        object.__setattr__(self, "origin", float(self.origin))
        _checks.positive_fields(self, "width")

    def of(self, y: ArrayLike) -> Floats:
        """Return the transformed values."""
        return np.asarray(np.arcsinh((np.asarray(y, float) - self.origin) / self.width))


@dataclass(frozen=True)
class Model:
    """Within a segment, warp(y − season) ~ N(μ, σ² (R + nugget · I)), where the kernel gives R.

    This is the covariance of Equation 6, whose η is the nugget. With the probability `outliers`, a
    value is an outlier instead, and says nothing about its segment. It then comes from a Cauchy
    distribution about the prior's mean, three times as wide as a segment's first value. That needs
    a `ConjugatePrior`. A segment's first value is never an outlier, so one extreme value is an
    outlier, and a few alike are a segment.
    """

    kernel: Kernel
    nugget: float
    prior: ConjugatePrior | ObjectivePrior
    outliers: float = 0.0
    season: Season | None = None
    warp: Warp | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.kernel, Kernel):
            raise TypeError(f"kernel must be one such as Exponential(range), not {self.kernel!r}")
        if not isinstance(self.prior, ConjugatePrior | ObjectivePrior):
            raise TypeError(f"prior must be a ConjugatePrior or ObjectivePrior, not {self.prior!r}")
        _checks.positive_fields(self, "nugget")
        if not 0 <= self.outliers < 0.5:
            raise ValueError(f"outliers must be at least 0 and below 0.5, not {self.outliers}")
        if self.outliers and not isinstance(self.prior, ConjugatePrior):
            raise ValueError("outliers need a ConjugatePrior, which sets their scale")
        if not isinstance(self.season, Season | None):
            raise TypeError(f"season must be a Season or None, not {self.season!r}")
        if not isinstance(self.warp, Warp | None):
            raise TypeError(f"warp must be a Warp or None, not {self.warp!r}")
        object.__setattr__(self, "outliers", float(self.outliers))
