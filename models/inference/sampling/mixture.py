"""A mixture of normalising maps, with a component for each mode and each long arm of a posterior.

It says which map suits a point. It only ever guides proposals, so it need not be accurate.
"""

from collections.abc import Sequence
from dataclasses import astuple, dataclass
from functools import cached_property
from typing import Self

import numpy as np

from .normalising import NormalisingMap, SinhArcsinh

_DEGREES_OF_FREEDOM = 8.0  # of each component, whose slow tails keep the borders gentle


@dataclass(frozen=True, eq=False)
class Mixture:
    maps: Sequence[NormalisingMap]
    weights: np.ndarray

    def normalised(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return z (..., k, size) under each of the k maps, and log |dx/dz| (..., k)."""
        marginals, means, inverse_factors, log_determinants = self._stacked
        y = marginals.forward(points[..., None, :])
        z = (inverse_factors @ (y - means)[..., None])[..., 0]
        return z, np.log(marginals.inverse(y)[1]).sum(-1) + log_determinants

    def log_responsibilities(self, z: np.ndarray, log_jacobians: np.ndarray) -> np.ndarray:
        """Return log rₖ (..., k) of `normalised` points, taking each component as Student's t."""
        power = (_DEGREES_OF_FREEDOM + z.shape[-1]) / 2
        log_densities = -power * np.log(_DEGREES_OF_FREEDOM + (z**2).sum(-1)) - log_jacobians
        log_densities += np.log(self.weights)
        return log_densities - np.logaddexp.reduce(log_densities, axis=-1, keepdims=True)

    def misfit(self, points: np.ndarray) -> float:
        """Return the points' mean z² under their nearest components, which is 1 for a good fit."""
        return float((self.normalised(points)[0] ** 2).mean(-1).min(-1).mean())

    def refitted(self, points: np.ndarray, gradients: np.ndarray) -> Self:
        """Make one step of the classification EM algorithm, on samples of the gradient."""
        if not len(points):
            return self
        labels = self.log_responsibilities(*self.normalised(points)).argmax(-1)
        maps = list(self.maps)
        for label in np.unique(labels):
            maps[label] = maps[label].refitted(points[labels == label], gradients[labels == label])
        counts = np.bincount(labels, minlength=len(maps)) + 1
        return type(self)(maps, counts / counts.sum())

    def with_component(self, mapping: NormalisingMap) -> Self:
        """Add a component, of the average weight until the next refit."""
        weights = np.append(self.weights, self.weights.mean())
        return type(self)([*self.maps, mapping], weights / weights.sum())

    @cached_property
    def _stacked(self) -> tuple[SinhArcsinh, np.ndarray, np.ndarray, np.ndarray]:
        marginals, means, _, inverse_factors, log_determinants = (
            np.array(field) for field in zip(*map(astuple, self.maps), strict=True)
        )
        return SinhArcsinh(*marginals.swapaxes(0, 1)), means, inverse_factors, log_determinants
