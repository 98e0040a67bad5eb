"""The covariance of the observations: its fixed structure, and its parameters."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .kernels import Kernel
from .layout import Layout


class Covariance(NamedTuple):
    """Symbolic or numeric. Ranges have one entry if their kernel is isotropic."""

    noise: Any  # (N,) variances
    bias_sd: Any  # (k,)
    bias_range: Any  # (k, p)
    discrepancy_sd: Any  # ()
    discrepancy_range: Any  # (p,)


@dataclass(frozen=True)
class Structure:
    """Where the observations are, and which processes there are (None for an absent one).

    S-GaSP is a GaSP that has observed zero at each of the n points, with the variance τ²·n/λ_z.
    ``anchor`` is that n/λ_z, and zero for a GaSP.
    """

    layout: Layout
    bias: Kernel | None
    discrepancy: Kernel | None
    anchor: float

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
