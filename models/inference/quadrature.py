"""Integration of a posterior of a few dimensions whose log-density is costly.

As in INLA (Rue, Martino and Chopin 2009), the density is evaluated at a few dozen points around
its mode, in axes scaled by the curvature there, and interpolated between them. The points are not
a fixed design, though. Each round evaluates the density where the interpolant is least supported,
which both measures its error and reduces it, so a skewed posterior gets more points than a normal
one. Each parameter's tails are then followed outward, since a scale that may be zero leaves a long,
low shelf of which the middle shows nothing. The draws come from the interpolant, and are
independent.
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
_SOFTENING = 10.0  # falls in log-density beyond this are compressed, so that cliffs do not ring
_TRUSTED_WITHIN = 2.5  # standard deviations of an evaluated point
_TAIL_FALL = 11.0  # a tail is followed until the log-density has fallen this far
_SURVEYED_WITHIN = 1.25  # standard deviations of an evaluated point
_SURPRISE = 0.5  # a tail that is this much higher than was expected is followed further
_TAILS_BY = 36  # the tails' turn comes after this many a dimension, if the middle is unsettled
_SURVEY = 2**12  # points of the cloud that one round looks at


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
        cloud, log_density, log_proposal = basin.scatter(proposal.whole, basins)
        clouds.append(cloud)
        log_weights.append(log_density - log_proposal - np.log(len(cloud)))

    log_masses = np.array([logsumexp(weights) for weights in log_weights])
    shares = softmax(log_masses)
    # Systematic resampling repeats a point only if it weighs more than a whole draw.
    cumulative = np.cumsum(softmax(np.concatenate(log_weights)))
    chosen = np.searchsorted(cumulative, (np.arange(draws) + rng.random()) / draws * cumulative[-1])
    error = float(shares @ [basin.error for basin in basins])
    return Integral(
        draws=np.concatenate(clouds)[rng.permutation(chosen)],
        log_evidence=float(logsumexp(log_masses)),
        mode_weights=shares,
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
        self.whole = points, log_density
        # Each of these runs of a Sobol sequence is evenly spread too.
        parts = (np.split(each, len(points) // _SURVEY) for each in self.whole)
        self.parts = cycle(zip(*parts, strict=True))


class _Basin:
    """The density around one mode: the evaluations so far, and the interpolant through them."""

    def __init__(self, logp_and_grad: Density, mode: np.ndarray, covariance: np.ndarray) -> None:
        self.logp_and_grad, self.mode = logp_and_grad, np.asarray(mode, float)
        self.points: list[np.ndarray] = []
        self.values: list[float] = []
        self.gradients: list[np.ndarray] = []
        self.error = np.inf
        if not np.isfinite(self._evaluate(self.mode[None])[0]):
            raise ValueError(f"The log-density is not finite at the mode {self.mode}.")

        root = np.linalg.cholesky(covariance)
        curvatures, axes = principal_curvatures(self._gradients, self.mode, root, 1.5, central=True)
        self.laplace_root = root @ axes / np.sqrt(np.clip(curvatures, 0.1, 10))
        # The frame follows the posterior's own mean and spread as these become known.
        self.centre, self.root = self.mode, self.laplace_root
        self._interpolate()

    def refine(self, basins: Sequence["_Basin"], proposal: _Proposal) -> None:
        """Add points until the interpolant predicts the latest well, and the tails are seen."""
        size = self.mode.size
        misses: list[float] = []
        relevance: list[float] = []
        tails_seen = False
        while len(self.points) < _MOST_EVALUATIONS * size:
            cloud, log_density, log_proposal = self.scatter(next(proposal.parts), basins)
            if np.isneginf(log_density).all():  # a higher mode covers this one
                self.error = 0.0
                return
            if self.error <= _TOLERANCE or len(self.points) > _TAILS_BY * size:
                if not tails_seen:
                    tails_seen = self._follow_tails(cloud, log_density)
                    continue
                if self.error <= _TOLERANCE:
                    return
            top = max(self.values)
            new = self._least_supported(cloud, log_density, size + 1)
            for value, expected in zip(self._evaluate(cloud[new]), log_density[new], strict=True):
                misses.append(min(abs(value - expected), 3.0))
                # Tempered, because there is more room far from the mode than near it.
                relevance.append(np.exp(min(max(value, expected) - top, 0) / 2))
            latest = max(3 * (size + 1), len(misses) // 4)
            if len(misses) >= latest:
                self.error = float(np.average(misses[-latest:], weights=relevance[-latest:]))
            self._move_frame(cloud, softmax(log_density - log_proposal))
            self._interpolate()

    def scatter(
        self, proposed: tuple[np.ndarray, np.ndarray], basins: Sequence["_Basin"]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A proposal's points in this frame, their log-density, and that of the proposal."""
        standard, log_proposal = proposed
        cloud = self.centre + standard @ self.root.T
        parts = np.array_split(cloud, len(cloud) // 2**11)
        log_density = np.concatenate([self._log_density(part) for part in parts])
        owner = np.argmax([basin.values[0] - basin.normal_fall(cloud)[0] for basin in basins], 0)
        log_density[owner != basins.index(self)] = -np.inf
        return cloud, log_density, log_proposal - np.linalg.slogdet(self.root)[1]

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
        return np.linalg.solve(self.root, (points - self.centre).T).T

    def normal_fall(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far Laplace's approximation lies below its peak, and the gradient of that."""
        whitening = np.linalg.inv(self.laplace_root)
        standard = (points - self.mode) @ whitening.T
        return np.sum(standard**2, axis=1) / 2, standard @ whitening

    def _interpolate(self) -> None:
        """Fit a spline to the softened difference between the density and Laplace's."""
        points, self.top = np.array(self.points), max(self.values)
        fall = np.nan_to_num(self.top - np.array(self.values), posinf=5 * _SOFTENING)
        normal, normal_slope = self.normal_fall(points)
        values = np.log((_SOFTENING + fall) / (_SOFTENING + normal))
        slopes = -np.array(self.gradients) / (_SOFTENING + fall)[:, None]
        slopes -= normal_slope / (_SOFTENING + normal)[:, None]
        self.spline = _HermiteSpline(self._standardised(points), values, slopes @ self.root)

    def _log_density(self, points: np.ndarray) -> np.ndarray:
        difference, distance = self.spline(self._standardised(points))
        softened = (_SOFTENING + self.normal_fall(points)[0]) * np.exp(np.minimum(difference, 30))
        return self.top - (softened - _SOFTENING) - np.maximum(distance - _TRUSTED_WITHIN, 0) ** 2

    def _least_supported(self, cloud: np.ndarray, log_density: np.ndarray, count: int) -> list[int]:
        """Points of the cloud that are both probable and far from any evaluated point."""
        standard = self._standardised(cloud)
        distance = cdist(standard, self.spline.points).min(axis=1)
        appeal = np.exp((log_density - log_density.max()) / 5)
        chosen = []
        for _ in range(count):
            chosen.append(int(np.argmax(appeal * distance)))
            distance = np.minimum(distance, np.linalg.norm(standard - standard[chosen[-1]], axis=1))
        return chosen

    def _follow_tails(self, cloud: np.ndarray, log_density: np.ndarray) -> bool:
        """Evaluate where each parameter's two tails seem to end, and say whether they do."""
        inside = np.flatnonzero(log_density >= min(self.top - _TAIL_FALL, log_density.max()))
        ends = np.unique(inside[np.r_[cloud[inside].argmin(axis=0), cloud[inside].argmax(axis=0)]])
        ends = ends[self.spline(self._standardised(cloud[ends]))[1] > _SURVEYED_WITHIN]
        if not ends.size:
            return True
        surprises = self._evaluate(cloud[ends]) - log_density[ends]
        self._interpolate()
        return bool(surprises.max() < _SURPRISE)

    def _move_frame(self, cloud: np.ndarray, weights: np.ndarray) -> None:
        """Go halfway to the cloud's moments, so that one poor interpolant cannot collapse it."""
        mean = weights @ cloud
        spread = (cloud - mean).T * weights @ (cloud - mean)
        self.centre = (self.centre + mean) / 2
        self.root = np.linalg.cholesky((self.root @ self.root.T + spread) / 2)


class _HermiteSpline:
    """The cubic polyharmonic spline with given values (n,) and gradients (n, d) at points (n, d).

    SciPy's radial basis functions take no gradients, and here those are most of the information.
    """

    def __init__(self, points: np.ndarray, values: np.ndarray, gradients: np.ndarray) -> None:
        n, d = points.shape
        apart = points[:, None] - points
        distance = np.linalg.norm(apart, axis=2)
        direction = apart / np.maximum(distance, 1e-300)[..., None]
        first = (-3 * distance[..., None] * apart).reshape(n, n * d)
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
        self.points, self.of_values, self.trend = points, solution[:n], solution[-d - 1 :]
        self.of_gradients = solution[n : -d - 1].reshape(n, d)

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The spline at each point, and the distance to the nearest point that it was given."""
        distance = cdist(points, self.points)
        along = points @ self.of_gradients.T - np.vecdot(self.points, self.of_gradients)
        radial = (distance * distance * distance) @ self.of_values - 3 * np.vecdot(distance, along)
        return radial + self.trend[0] + points @ self.trend[1:], distance.min(axis=1)
