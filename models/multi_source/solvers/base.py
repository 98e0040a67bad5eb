"""The covariance of the observations: its structure, its parameters, and what solves it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from pytensor.tensor import TensorVariable

from ...core.normal import ObservationNormal
from ...ops.correlation import Kernel
from ..layout import Layout
from ..targets import Targets


class Covariance(NamedTuple):
    """Symbolic or numeric. Ranges have one entry if their kernel is isotropic."""

    noise: Any  # (N,) variances
    bias_sd: Any  # (k,)
    bias_range: Any  # (k, p)
    discrepancy_sd: Any  # ()
    discrepancy_range: Any  # (p,)

    def of(self, rows: np.ndarray, sources: Any = slice(None)) -> Self:
        """That of some observations, and of some sources."""
        return self._replace(
            noise=self.noise[rows],
            bias_sd=self.bias_sd[sources],
            bias_range=self.bias_range[sources],
        )


@dataclass(frozen=True)
class Structure:
    """Where the observations are, and which processes there are (None for an absent one).

    S-GaSP is a GaSP that has observed zero at each of the n points, with the variance τ²·n/λ_z.
    ``anchor`` is that n/λ_z, and zero for a GaSP. In a part of a larger model, a point's anchor
    may count ``anchor_weight`` times.
    """

    layout: Layout
    bias: Kernel | None
    discrepancy: Kernel | None
    anchor: float
    anchor_weight: Any = 1.0

    def op_parameters(self, covariance: Covariance) -> tuple[Any, ...]:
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
            variance * self.anchor,
        )

    @property
    def op_shapes(self) -> list[np.ndarray]:
        return [k.shape if k else np.empty(0) for k in (self.bias, self.discrepancy)]


class ConditionalMeans(Protocol):
    def at(self, source: int, targets: Targets, /) -> np.ndarray:
        """The discrepancy and a source's bias for each of d residuals, (d, 2, m)."""


class Solver(Protocol):
    """Residuals are the observations less their mean, (N,)."""

    structure: Structure
    # Whether conditioning costs so much that a prediction uses one covariance for all its draws.
    pools_draws: bool

    def log_density(self, residual: Any, covariance: Covariance) -> TensorVariable: ...

    def draw(self, rng: np.random.Generator, covariance: Covariance) -> np.ndarray:
        """A residual: discrepancy, bias and noise, from their priors."""

    def condition(self, residual: np.ndarray, covariance: Covariance) -> ObservationNormal: ...

    def means(self, residuals: np.ndarray, covariance: Covariance) -> ConditionalMeans:
        """The processes' means, given each of d residuals (d, N)."""

    def variances(self, covariance: Covariance) -> Callable[[int, np.ndarray], np.ndarray]:
        """For a source and points (m, p): those of the discrepancy, bias and their sum, (3, m)."""
