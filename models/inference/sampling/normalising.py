"""A normalising map: the reparameterisation under which one mode is nearly a standard normal.

Its linear part is a dense mass matrix. The rest takes the skew and any heavy tails out of each
coordinate, by the sinh-arcsinh transformation (Jones and Pewsey 2009). The logarithm of a variance
has a wall above and a long tail below, and two variances that trade off lie on an L-shaped ridge.
With normal marginals, that ridge is nearly straight.

Both parts are fitted to samples of the gradient, by minimising the Fisher divergence, as nutpie
fits its mass matrix (Seyboldt, Carlson and Carpenter 2026). For a normal posterior that is exact
from as few samples as dimensions, where the draws' covariance would need hundreds.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import optimize

from ...ops.linalg.symmetric import symmetric_power, transport_matrix
from ..modes import Mode

# A refit counts the old map as this many samples, which fill the directions that the new ones miss.
_PRIOR_SAMPLES = 5.0
# On the skewness and the log of the tail weight, whose slopes then differ up to fifty-fold.
_SHAPE_BOUND = 2.0


@dataclass(frozen=True, eq=False)
class SinhArcsinh:
    """The elementwise map y = sinh(tail_weight·arcsinh(u) + skewness), u = (x − centre)/scale."""

    centre: np.ndarray
    scale: np.ndarray
    skewness: np.ndarray
    tail_weight: np.ndarray  # at most 1, so that a point beyond the samples is never far out in y

    def forward(self, x: np.ndarray) -> np.ndarray:
        u = (x - self.centre) / self.scale
        return np.sinh(self.tail_weight * np.arcsinh(u) + self.skewness)

    def inverse(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return x, the slope dx/dy, and the derivative in y of the slope's logarithm."""
        angle = (np.arcsinh(y) - self.skewness) / self.tail_weight
        cosh = np.hypot(1, y)
        slope = self.scale * np.cosh(angle) / (self.tail_weight * cosh)
        jacobian_gradient = (np.tanh(angle) / self.tail_weight - y / cosh) / cosh
        return self.centre + self.scale * np.sinh(angle), slope, jacobian_gradient

    def transformed(self, x: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return y and the gradient of its log-density, given x and the gradient of that."""
        y = self.forward(x)
        _, slope, jacobian_gradient = self.inverse(y)
        return y, gradient * slope + jacobian_gradient


@dataclass(frozen=True, eq=False)
class NormalisingMap:
    """The map from z to the point x for which ``marginals.forward(x) = mean + factor @ z``.

    ``factor`` is a square root of the inverse mass matrix.
    """

    marginals: SinhArcsinh
    mean: np.ndarray
    factor: np.ndarray
    inverse_factor: np.ndarray
    log_determinant: float  # of the factor

    @classmethod
    def of_normal(cls, marginals: SinhArcsinh, mean: np.ndarray, factor: np.ndarray) -> Self:
        return cls(marginals, mean, factor, np.linalg.inv(factor), np.linalg.slogdet(factor)[1])

    @classmethod
    def of_mode(cls, mode: Mode) -> Self:
        """Return the linear map of a mode's Laplace approximation."""
        scale = np.linalg.norm(mode.sqrt_covariance, axis=1)
        zeros = np.zeros(len(scale))
        marginals = SinhArcsinh(mode.point, scale, zeros, zeros + 1)
        return cls.of_normal(marginals, zeros, mode.sqrt_covariance / scale[:, None])

    def point(self, z: np.ndarray) -> np.ndarray:
        return self.marginals.inverse(self.mean + z @ self.factor.T)[0]

    def in_blocks(self, cheap: np.ndarray, coupled: bool) -> Self:
        """Return the map with a block-triangular factor, so that a cheap z moves no costly x.

        If ``coupled``, a costly z moves the cheap x by their regression on it, which makes the
        blocks of z independent. If not, the factor is block-diagonal. Each block's square root is
        symmetric, so that one z means a like point in every mode.
        """
        costly = ~cheap
        covariance = self.factor @ self.factor.T
        precision = self.inverse_factor.T @ self.inverse_factor
        factor = np.zeros_like(covariance)
        factor[np.ix_(cheap, cheap)] = symmetric_power(precision[np.ix_(cheap, cheap)], -0.5)
        if coupled:
            factor[:, costly] = covariance[:, costly] @ symmetric_power(
                covariance[costly][:, costly], -0.5
            )
        else:
            factor[np.ix_(costly, costly)] = symmetric_power(
                precision[np.ix_(costly, costly)], -0.5
            )
        return self.of_normal(self.marginals, self.mean, factor)

    def refitted(self, points: np.ndarray, gradients: np.ndarray) -> Self:
        """Return the map of least Fisher divergence at samples of the log-density's gradient.

        This is a regression, so the points need not be exact draws.
        """
        prior_points, prior_gradients = self._samples()
        weights = np.ones(len(points) + len(prior_points))
        weights[len(points) :] = _PRIOR_SAMPLES / len(prior_points)
        weights /= weights.sum()
        points = np.vstack([points, prior_points])
        gradients = np.vstack([gradients, prior_gradients])
        centre = weights @ points
        scale = np.sqrt(weights @ (points - centre) ** 2)

        def marginals_at(shape: np.ndarray) -> SinhArcsinh:
            skewness, log_tail_weight = np.split(shape, 2)
            return SinhArcsinh(centre, scale, skewness, np.exp(log_tail_weight))

        best = optimize.minimize(
            lambda shape: fisher_divergence(marginals_at(shape), points, gradients, weights),
            np.zeros(2 * len(centre)),
            jac=True,
            bounds=optimize.Bounds(-_SHAPE_BOUND, np.repeat([_SHAPE_BOUND, 0], len(centre))),
            tol=1e-3,
        )
        marginals = marginals_at(best.x)
        mean, covariance = _best_normal(*marginals.transformed(points, gradients), weights)
        return self.of_normal(marginals, mean, symmetric_power(covariance, 0.5))

    def _samples(self) -> tuple[np.ndarray, np.ndarray]:
        """Return points and gradients of the distribution that the map makes exactly normal."""
        size = len(self.mean)
        z = np.sqrt(size) * np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0]
        z = np.vstack([z, -z])
        points, slope, jacobian_gradient = self.marginals.inverse(self.mean + z @ self.factor.T)
        return points, (-z @ self.inverse_factor - jacobian_gradient) / slope


def fisher_divergence(
    marginals: SinhArcsinh, points: np.ndarray, gradients: np.ndarray, weights: np.ndarray
) -> tuple[float, np.ndarray]:
    """Return the mean of |z + gradient in z|² under the best normal, and its gradient.

    That is in the skewnesses and the log tail weights. The normal is optimal, so its change adds
    nothing to it.
    """
    y, scores = marginals.transformed(points, gradients)
    mean, covariance = _best_normal(y, scores, weights)
    residuals = scores + np.linalg.solve(covariance, (y - mean).T).T
    d_scores = 2 * residuals @ covariance
    cosh = np.hypot(1, y)
    d_skewness = 2 * residuals * cosh - d_scores * (scores * y / cosh + cosh**-3)
    d_log_tail_weight = d_skewness * (np.arcsinh(y) - marginals.skewness)
    d_log_tail_weight -= d_scores * (scores + y / cosh**2)
    value = weights @ (residuals * d_scores).sum(1) / 2
    return value, weights @ np.hstack([d_skewness, d_log_tail_weight])


def _best_normal(
    y: np.ndarray, scores: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the covariance Σ, which solves Σ·Cov(score)·Σ = Cov(y)."""
    spread, information = (
        np.atleast_2d(np.cov(x.T, aweights=weights, bias=True)) for x in (y, scores)
    )
    covariance = transport_matrix(information, spread)
    return weights @ y + covariance @ (weights @ scores), covariance
