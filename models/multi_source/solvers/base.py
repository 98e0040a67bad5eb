"""The covariance of the observations: its structure, its parameters, and what solves it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self

import numpy as np
from pytensor.tensor import TensorVariable

from ...core.normal import ObservationNormal
from ...core.types import Tensor
from ...ops.correlation import Kernel
from .layout import Layout, Targets

# For a source and m targets: the discrepancy and its bias, given each of d residuals, (d, 2, m).
type Means = Callable[[int, Targets], np.ndarray]
# For a source and points (m, p): those of the discrepancy, its bias and their sum, (3, m).
type Variances = Callable[[int, np.ndarray], np.ndarray]


class Covariance(NamedTuple):
    """Symbolic or numeric. Ranges have one entry if their kernel is isotropic."""

    noise: Tensor  # (N,) variances
    bias_sd: Tensor  # (k,)
    bias_range: Tensor  # (k, p)
    discrepancy_sd: Tensor  # ()
    discrepancy_range: Tensor  # (p,)

    def of(self, rows: np.ndarray, sources: np.ndarray | slice = slice(None)) -> Self:
        """That of some observations, and of some sources."""
        return self._replace(
            noise=self.noise[rows],
            bias_sd=self.bias_sd[sources],
            bias_range=self.bias_range[sources],
        )


@dataclass(frozen=True)
class Structure:
    """Where the observations are, and which processes there are (None for an absent one).

    S-GaSP is a GaSP with a pseudo-observation of zero at each of the n points, of the variance
    τ²·n/λ_z. ``pseudo_variance`` is that n/λ_z, and zero for a GaSP. In a part of a larger model,
    a point's pseudo-observation may count ``pseudo_weight`` times.
    """

    layout: Layout
    has_length_unit: np.ndarray  # (k,) whether all the axes of a source's x have one
    bias: Kernel | None
    discrepancy: Kernel | None
    pseudo_variance: float
    pseudo_weight: np.ndarray | float = 1.0

    def op_parameters(self, covariance: Covariance) -> tuple[Tensor, ...]:
        """The ops' differentiable arguments after the residual."""
        axes = np.ones(self.layout.points.shape[1])
        own, shared = (axes * (k.rate if k else 1) for k in (self.bias, self.discrepancy))
        variance = covariance.discrepancy_sd**2
        return (
            covariance.noise,
            covariance.bias_sd**2,
            own / covariance.bias_range,
            variance,
            shared / covariance.discrepancy_range,
            variance * self.pseudo_variance,
        )

    @property
    def op_shapes(self) -> list[np.ndarray]:
        return [k.shape if k else np.empty(0) for k in (self.bias, self.discrepancy)]


class Solver(Protocol):
    """Residuals are the observations less their mean, (N,)."""

    structure: Structure
    # Whether conditioning costs so much that a prediction uses one covariance for all its draws.
    pools_draws: bool

    def log_density(self, residual: Tensor, covariance: Covariance) -> TensorVariable: ...

    def draw(self, rng: np.random.Generator, covariance: Covariance) -> np.ndarray:
        """A residual: discrepancy, bias and noise, from their priors."""

    def condition(self, residual: np.ndarray, covariance: Covariance) -> ObservationNormal: ...

    def means(self, residuals: np.ndarray, covariance: Covariance) -> Means:
        """The processes' means, given each of d residuals (d, N)."""

    def variances(self, covariance: Covariance) -> Variances: ...
