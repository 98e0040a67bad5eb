"""Integration of a posterior of a few dimensions whose log-density is costly.

As in INLA (Rue, Martino and Chopin 2009), the density is evaluated at a few dozen points around
its mode, in axes scaled by the curvature there, and interpolated between them. The points are not
a fixed design, though. Each round evaluates the density where the interpolant is least supported,
which both measures its error and reduces it, so a skewed posterior gets more points than a normal
one. Each parameter's tails are then followed outward, since a scale that may be zero leaves a long,
low plateau of which the bulk shows nothing. The draws come from the interpolant, by importance
resampling, and are independent.
"""

from collections.abc import Sequence
from itertools import cycle
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, ndtri, softmax

from ..core.parallel import parallel_map
from ..ops.linalg.curvature import principal_curvatures
from .log_density import Density

_TOLERANCE = 0.03  # in the log-density, so about the relative error of a probability
_MOST_EVALUATIONS = 60  # for each mode and dimension
_SOFTENING = 10.0  # larger drops in log-density are compressed, or the spline would oscillate
_TRUSTED_WITHIN = 2.5  # standard deviations of an evaluated point
_TAIL_DROP = 11.0  # a tail is followed until the log-density has fallen this far
_EXPLORED_WITHIN = 1.25  # standard deviations of an evaluated point
_TAIL_EXCESS = 0.5  # a tail whose log-density exceeds the prediction by this is followed on
_START_TAILS_AFTER = 36  # evaluations per dimension, even if the bulk has not converged
_BATCH_SIZE = 2**12  # proposal points that one round looks at


class Integral(NamedTuple):
    """The result of `integrate`."""

    draws: np.ndarray  # (draws, d), independent
    log_evidence: float  # the log of the density's integral
    mode_weights: np.ndarray  # each mode's share of it
    evaluations: int
    error: float  # the interpolant's typical error in log-density, at points it had not seen
    converged: bool


def integrate(
    logp_and_grad: Density,
    modes: Sequence[np.ndarray],
    covariances: Sequence[np.ndarray],
    *,
    draws: int,
    rng: np.random.Generator,
) -> Integral:
    """Integrate an unnormalised density over all of Rᵈ, for d up to about five.

    Parameters
    ----------
    logp_and_grad
        The log-density and its gradient (d,) at a point (d,). It is called from several threads.
    modes, covariances
        The distinct maxima, each (d,), and the inverse of minus the Hessian at each, (d, d).
        Both may be rough, at the price of more evaluations.
    """
    basins = [_Basin(logp_and_grad, *pair) for pair in zip(modes, covariances, strict=True)]
    proposal = _Proposal(len(modes[0]), max(2**16, 16 * draws), rng)
    clouds, log_weights = [], []
    for basin in basins:
        basin.refine(basins, proposal)
        cloud, log_density, log_proposal = basin.map_proposal(proposal.sample, basins)
        clouds.append(cloud)
        log_weights.append(log_density - log_proposal - np.log(len(cloud)))

    log_masses = np.array([logsumexp(weights) for weights in log_weights])
    mode_weights = softmax(log_masses)
    # Systematic resampling repeats a point only if it weighs more than a whole draw.
    cumulative = np.cumsum(softmax(np.concatenate(log_weights)))
    chosen = np.searchsorted(cumulative, (np.arange(draws) + rng.random()) / draws * cumulative[-1])
    error = float(mode_weights @ [basin.error for basin in basins])
    return Integral(
        draws=np.concatenate(clouds)[rng.permutation(chosen)],
        log_evidence=float(logsumexp(log_masses)),
        mode_weights=mode_weights,
        evaluations=sum(len(basin.points) for basin in basins),
        error=error,
        converged=error < 4 * _TOLERANCE,
    )


class _Proposal:
    """At least ``count`` quasi-random points of a Student t with two degrees of freedom."""

    def __init__(self, size: int, count: int, rng: np.random.Generator) -> None:
        uniform = stats.qmc.Sobol(size + 1, rng=rng).random_base2(int(np.ceil(np.log2(count))))
        uniform = np.clip(uniform, 1e-10, 1 - 1e-10)
        points = ndtri(uniform[:, 1:]) / np.sqrt(-np.log(uniform[:, :1]))
        log_density = stats.multivariate_t(np.zeros(size), df=2).logpdf(points)
        self.sample = points, log_density
        # Each of these runs of a Sobol sequence is evenly spread too.
        batches = (np.split(array, len(points) // _BATCH_SIZE) for array in self.sample)
        self.batches = cycle(zip(*batches, strict=True))


class _Basin:
    """The density around one mode: the evaluations so far, and the interpolant through them."""

    def __init__(self, logp_and_grad: Density, mode: np.ndarray, covariance: np.ndarray) -> None:
        self.logp_and_grad = logp_and_grad
        self.mode = np.asarray(mode, float)
        self.points: list[np.ndarray] = []
        self.values: list[float] = []
        self.gradients: list[np.ndarray] = []
        self.error = np.inf
        if not np.isfinite(self._evaluate(self.mode[None])[0]):
            raise ValueError(f"The log-density is not finite at the mode {self.mode}.")

        cholesky = np.linalg.cholesky(covariance)
        curvatures, axes = principal_curvatures(
            self._gradients, self.mode, cholesky, 1.5, central=True
        )
        self.laplace_sqrt_covariance = cholesky @ axes / np.sqrt(np.clip(curvatures, 0.1, 10))
        # The affine frame adapts to the posterior's mean and covariance as these become known.
        self.centre, self.sqrt_covariance = self.mode, self.laplace_sqrt_covariance
        self._interpolate()

    def refine(self, basins: Sequence["_Basin"], proposal: _Proposal) -> None:
        """Add points until the interpolant predicts the latest well, and the tails are seen."""
        size = self.mode.size
        errors: list[float] = []
        error_weights: list[float] = []
        tails_seen = False
        while len(self.points) < _MOST_EVALUATIONS * size:
            cloud, log_density, log_proposal = self.map_proposal(next(proposal.batches), basins)
            if np.isneginf(log_density).all():  # a higher mode covers this one
                self.error = 0.0
                return
            if self.error <= _TOLERANCE or len(self.points) > _START_TAILS_AFTER * size:
                if not tails_seen:
                    tails_seen = self._follow_tails(cloud, log_density)
                    continue
                if self.error <= _TOLERANCE:
                    return
            peak = max(self.values)
            new = self._least_supported(cloud, log_density, size + 1)
            for value, expected in zip(self._evaluate(cloud[new]), log_density[new], strict=True):
                errors.append(min(abs(value - expected), 3.0))
                # Tempered, because there is more room far from the mode than near it.
                error_weights.append(np.exp(min(max(value, expected) - peak, 0) / 2))
            latest = max(3 * (size + 1), len(errors) // 4)
            if len(errors) >= latest:
                self.error = float(np.average(errors[-latest:], weights=error_weights[-latest:]))
            self._move_frame(cloud, softmax(log_density - log_proposal))
            self._interpolate()

    def map_proposal(
        self, proposed: tuple[np.ndarray, np.ndarray], basins: Sequence["_Basin"]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Map proposal points into this frame, and return them with two log-densities.

        The first is the interpolant's, or −∞ in another mode's basin. The second is the proposal's.
        """
        standard, log_proposal = proposed
        cloud = self.centre + standard @ self.sqrt_covariance.T
        parts = np.array_split(cloud, len(cloud) // 2**11)
        log_density = np.concatenate([self._log_density(part) for part in parts])
        laplace = [basin.values[0] - basin.laplace_drop(cloud)[0] for basin in basins]
        owner = np.argmax(laplace, axis=0)
        log_density[owner != basins.index(self)] = -np.inf
        return cloud, log_density, log_proposal - np.linalg.slogdet(self.sqrt_covariance)[1]

    def _evaluate(self, points: np.ndarray) -> list[float]:
        self.points.extend(points)
        for value, gradient in parallel_map(self.logp_and_grad, points):
            finite = np.isfinite(value) and np.isfinite(gradient).all()
            self.values.append(float(value) if finite else -np.inf)
            self.gradients.append(np.array(gradient, float) if finite else np.zeros(self.mode.size))
        return self.values[-len(points) :]

    def _gradients(self, points: np.ndarray) -> np.ndarray:
        self._evaluate(points)
        return np.array(self.gradients[-len(points) :])

    def _standardised(self, points: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.sqrt_covariance, (points - self.centre).T).T

    def laplace_drop(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the Laplace approximation's log-density drop from its peak, and its gradient."""
        whitening = np.linalg.inv(self.laplace_sqrt_covariance)
        standard = (points - self.mode) @ whitening.T
        return np.sum(standard**2, axis=1) / 2, standard @ whitening

    def _interpolate(self) -> None:
        """Fit a spline to the softened difference between the density and Laplace's."""
        points = np.array(self.points)
        self.peak = max(self.values)
        drop = np.nan_to_num(self.peak - np.array(self.values), posinf=5 * _SOFTENING)
        laplace, laplace_slope = self.laplace_drop(points)
        values = np.log((_SOFTENING + drop) / (_SOFTENING + laplace))
        slopes = -np.array(self.gradients) / (_SOFTENING + drop)[:, None]
        slopes -= laplace_slope / (_SOFTENING + laplace)[:, None]
        self.spline = _HermiteSpline(
            self._standardised(points), values, slopes @ self.sqrt_covariance
        )

    def _log_density(self, points: np.ndarray) -> np.ndarray:
        """Return the interpolated log-density, penalised far from any evaluated point."""
        difference, distance = self.spline(self._standardised(points))
        softened = (_SOFTENING + self.laplace_drop(points)[0]) * np.exp(np.minimum(difference, 30))
        return self.peak - (softened - _SOFTENING) - np.maximum(distance - _TRUSTED_WITHIN, 0) ** 2

    def _least_supported(self, cloud: np.ndarray, log_density: np.ndarray, count: int) -> list[int]:
        """Return indices of cloud points that are probable and far from any evaluated point."""
        standard = self._standardised(cloud)
        distance = cdist(standard, self.spline.points).min(axis=1)
        tempered_density = np.exp((log_density - log_density.max()) / 5)
        chosen = []
        for _ in range(count):
            chosen.append(int(np.argmax(tempered_density * distance)))
            distance = np.minimum(distance, np.linalg.norm(standard - standard[chosen[-1]], axis=1))
        return chosen

    def _follow_tails(self, cloud: np.ndarray, log_density: np.ndarray) -> bool:
        """Evaluate where each parameter's two tails seem to end, and say whether they do."""
        inside = np.flatnonzero(log_density >= min(self.peak - _TAIL_DROP, log_density.max()))
        ends = np.unique(inside[np.r_[cloud[inside].argmin(axis=0), cloud[inside].argmax(axis=0)]])
        ends = ends[self.spline(self._standardised(cloud[ends]))[1] > _EXPLORED_WITHIN]
        if not ends.size:
            return True
        excess = self._evaluate(cloud[ends]) - log_density[ends]
        self._interpolate()
        return bool(excess.max() < _TAIL_EXCESS)

    def _move_frame(self, cloud: np.ndarray, weights: np.ndarray) -> None:
        """Move the frame only halfway to the cloud's moments, lest a poor spline collapse it."""
        mean = weights @ cloud
        spread = (cloud - mean).T * weights @ (cloud - mean)
        self.centre = (self.centre + mean) / 2
        self.sqrt_covariance = np.linalg.cholesky(
            (self.sqrt_covariance @ self.sqrt_covariance.T + spread) / 2
        )


class _HermiteSpline:
    """The cubic polyharmonic spline with given values (n,) and gradients (n, d) at points (n, d).

    SciPy's radial basis functions take no gradients, and here those are most of the information.
    """

    def __init__(self, points: np.ndarray, values: np.ndarray, gradients: np.ndarray) -> None:
        n, d = points.shape
        offsets = points[:, None] - points
        distance = np.linalg.norm(offsets, axis=2)
        direction = offsets / np.maximum(distance, 1e-300)[..., None]
        first = (-3 * distance[..., None] * offsets).reshape(n, n * d)
        outer = direction[..., :, None] * direction[..., None, :]
        second = (-3 * distance[..., None, None] * (np.eye(d) + outer)).transpose(0, 2, 1, 3)
        kernel = np.block([[distance**3, first], [first.T, second.reshape(n * d, n * d)]])
        kernel += 1e-9 * np.eye(len(kernel))
        linear = np.block(
            [[np.ones((n, 1)), points], [np.zeros((n * d, 1)), np.tile(np.eye(d), (n, 1))]]
        )
        system = np.block([[kernel, linear], [linear.T, np.zeros((d + 1, d + 1))]])
        right = np.concatenate([values, gradients.ravel(), np.zeros(d + 1)])
        solution = np.linalg.solve(system, right)
        self.points = points
        self.value_weights = solution[:n]
        self.gradient_weights = solution[n : -d - 1].reshape(n, d)
        self.trend = solution[-d - 1 :]

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the spline at each point, and that point's distance to the nearest knot."""
        distance = cdist(points, self.points)
        along = points @ self.gradient_weights.T - np.vecdot(self.points, self.gradient_weights)
        radial = (distance * distance * distance) @ self.value_weights - 3 * np.vecdot(
            distance, along
        )
        return radial + self.trend[0] + points @ self.trend[1:], distance.min(axis=1)
