"""A normalising map: the reparameterisation under which one mode is nearly a standard normal.

Its linear part is a dense mass matrix. The rest takes the skew out of each coordinate, by the
sinh-arcsinh transformation (Jones and Pewsey 2009). The logarithm of a variance has a wall above
and a long tail below, and two variances that trade off lie on an L-shaped ridge. Without their
skew, that ridge is nearly straight.

Both parts are fitted to samples of the gradient, by minimising the Fisher divergence, as nutpie
fits its mass matrix (Seyboldt, Carlson and Carpenter 2026). For a normal posterior that is exact
from as few samples as dimensions, where the draws' covariance would need hundreds.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import optimize

from ..modes import Mode

# The skew's bend is this many standard deviations wide. From 1.5 to 3 fits equally well.
_BEND = 2.0
# A refit counts the old map as this many samples, which fill the directions that the new ones miss.
_PRIOR_SAMPLES = 5.0


@dataclass(frozen=True, eq=False)
class Skew:
    """The elementwise map y = sinh(arcsinh(u) + skewness), for u = (x − centre)/width."""

    centre: np.ndarray
    width: np.ndarray
    skewness: np.ndarray

    def forward(self, x: np.ndarray) -> np.ndarray:
        return np.sinh(np.arcsinh((x - self.centre) / self.width) + self.skewness)

    def inverse(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return x, the slope dx/dy, and the derivative in y of the slope's logarithm."""
        u = np.sinh(np.arcsinh(y) - self.skewness)
        cosh_u, cosh_y = np.hypot(1, u), np.hypot(1, y)
        slope = self.width * cosh_u / cosh_y
        return self.centre + self.width * u, slope, (u / cosh_u - y / cosh_y) / cosh_y

    def transformed(self, x: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return y and the gradient of its log-density, given x and the gradient of that."""
        y = self.forward(x)
        _, slope, jacobian_gradient = self.inverse(y)
        return y, gradient * slope + jacobian_gradient


@dataclass(frozen=True, eq=False)
class NormalisingMap:
    """The map from z to the point x for which ``skew.forward(x) = mean + factor @ z``.

    ``factor`` is a square root of the inverse mass matrix.
    """

    skew: Skew
    mean: np.ndarray
    factor: np.ndarray
    inverse_factor: np.ndarray
    log_determinant: float  # of the factor

    @classmethod
    def of_normal(cls, skew: Skew, mean: np.ndarray, factor: np.ndarray) -> Self:
        return cls(skew, mean, factor, np.linalg.inv(factor), np.linalg.slogdet(factor)[1])

    @classmethod
    def of_mode(cls, mode: Mode) -> Self:
        """Return the linear map of a mode's Laplace approximation."""
        width = _BEND * np.linalg.norm(mode.sqrt_covariance, axis=1)
        zeros = np.zeros(len(width))
        factor = mode.sqrt_covariance / width[:, None]
        return cls.of_normal(Skew(mode.point, width, zeros), zeros, factor)

    def point(self, z: np.ndarray) -> np.ndarray:
        return self.skew.inverse(self.mean + z @ self.factor.T)[0]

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
        factor[np.ix_(cheap, cheap)] = _power(precision[np.ix_(cheap, cheap)], -0.5)
        if coupled:
            factor[:, costly] = covariance[:, costly] @ _power(covariance[costly][:, costly], -0.5)
        else:
            factor[np.ix_(costly, costly)] = _power(precision[np.ix_(costly, costly)], -0.5)
        return self.of_normal(self.skew, self.mean, factor)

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
        unskewed = Skew(centre, _BEND * np.sqrt(weights @ (points - centre) ** 2), 0 * centre)

        def objective(skewness: np.ndarray) -> tuple[float, np.ndarray]:
            return fisher_divergence(
                replace(unskewed, skewness=skewness), points, gradients, weights
            )

        best = optimize.minimize(
            objective, unskewed.skewness, jac=True, method="L-BFGS-B", tol=1e-3
        )
        skew = replace(unskewed, skewness=best.x)
        mean, covariance = _best_normal(*skew.transformed(points, gradients), weights)
        return self.of_normal(skew, mean, _power(covariance, 0.5))

    def _samples(self) -> tuple[np.ndarray, np.ndarray]:
        """Return points and gradients of the distribution that the map makes exactly normal."""
        size = len(self.mean)
        z = np.sqrt(size) * np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0]
        z = np.vstack([z, -z])
        points, slope, jacobian_gradient = self.skew.inverse(self.mean + z @ self.factor.T)
        return points, (-z @ self.inverse_factor - jacobian_gradient) / slope


def fisher_divergence(
    skew: Skew, points: np.ndarray, gradients: np.ndarray, weights: np.ndarray
) -> tuple[float, np.ndarray]:
    """Return the mean of |z + gradient in z|² under the best normal, and its gradient in the skew.

    That normal is optimal, so its own change adds nothing to the gradient.
    """
    y, scores = skew.transformed(points, gradients)
    mean, covariance = _best_normal(y, scores, weights)
    residuals = scores + np.linalg.solve(covariance, (y - mean).T).T
    scaled_residuals = residuals @ covariance
    # A change of the skewness by ε moves y by ε·cosh, and stretches it by ε·y/cosh.
    cosh = np.hypot(1, y)
    d_scores = -scores * y / cosh - cosh**-3
    gradient = 2 * weights @ (scaled_residuals * d_scores + residuals * cosh)
    return weights @ (residuals * scaled_residuals).sum(1), gradient


def _best_normal(
    y: np.ndarray, scores: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the covariance Σ, which solves Σ·Cov(score)·Σ = Cov(y)."""
    spread, information = (
        np.atleast_2d(np.cov(x.T, aweights=weights, bias=True)) for x in (y, scores)
    )
    half = _power(spread, 0.5)
    covariance = half @ _power(half @ information @ half, -0.5) @ half
    return weights @ y + covariance @ (weights @ scores), covariance


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    """Return a power of a symmetric matrix that is positive definite but for rounding."""
    values, vectors = np.linalg.eigh(matrix)
    floor = np.finfo(float).eps * values.max(initial=0)
    return (vectors * np.maximum(values, floor) ** exponent) @ vectors.T
