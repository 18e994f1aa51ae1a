"""What a segment is believed to look like: a kernel, a nugget, and a prior for μ and σ²."""

from dataclasses import dataclass
from typing import Literal

from skf import _checks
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
    density (variance · (1 + nugget))^−½. The second follows Theorem 1 with `two_point="paper"`,
    and the authors' R package with `two_point="skfcpd"`.
    """

    variance: float = 1.0
    two_point: Literal["paper", "skfcpd"] = "paper"

    def __post_init__(self) -> None:
        _checks.positive_fields(self, "variance")
        if self.two_point not in ("paper", "skfcpd"):
            raise ValueError(f"two_point must be 'paper' or 'skfcpd', not {self.two_point!r}")


@dataclass(frozen=True)
class Model:
    """Within a segment, y ~ N(μ, σ² (R + nugget · I)), where the kernel gives R."""

    kernel: Kernel
    nugget: float
    prior: ConjugatePrior | ObjectivePrior

    def __post_init__(self) -> None:
        if not isinstance(self.kernel, Kernel):
            raise TypeError(f"kernel must be one such as Exponential(range), not {self.kernel!r}")
        if not isinstance(self.prior, ConjugatePrior | ObjectivePrior):
            raise TypeError(f"prior must be a ConjugatePrior or ObjectivePrior, not {self.prior!r}")
        _checks.positive_fields(self, "nugget")
