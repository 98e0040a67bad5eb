"""A posterior's modes: optimising to them, telling them apart, and their Laplace approximations."""

from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from ..ops.linalg.curvature import principal_curvatures
from .execution.jobs import Jobs
from .log_density import Density

# An optimum whose log-density is this far below the best has no weight, whatever its width.
_HOPELESS_GAP = 25.0
# Laplace weights can be wrong by a good factor, so modes are kept well below relevance.
_NEGLIGIBLE_WEIGHT = 1e-3
_MAX_MODES = 8
_MAX_RESTARTS = 4
_STRETCHES_PER_CHAIN = 8
# A flat direction is given a few prior widths, not an infinite one.
_MAX_WIDTH = 3.0
# The largest gradient, in preconditioned coordinates, at which an optimisation ends.
_ROUGH_TOLERANCE, _FINE_TOLERANCE = 0.3, 0.01


class Start(NamedTuple):
    """A starting point, with a guess at `Mode.sqrt_covariance`."""

    point: np.ndarray
    preconditioner: np.ndarray


class Optimum(NamedTuple):
    point: np.ndarray
    log_density: float


@dataclass(frozen=True, eq=False)
class Mode:
    """A local maximum. Near it, a draw is ``point + sqrt_covariance @ z`` for standard normal z."""

    point: np.ndarray
    log_density: float
    sqrt_covariance: np.ndarray

    @property
    def log_volume(self) -> float:
        return float(np.linalg.slogdet(self.sqrt_covariance)[1])

    def distance(self, point: np.ndarray) -> float:
        """Return the Mahalanobis distance of ``point``."""
        return float(np.linalg.norm(np.linalg.solve(self.sqrt_covariance, point - self.point)))

    def conditional_sqrt_covariance(self, block: np.ndarray) -> np.ndarray:
        """Return a square root of some coordinates' covariance, given the others."""
        whitening = np.linalg.inv(self.sqrt_covariance)[:, block]
        return np.linalg.inv(np.linalg.qr(whitening, mode="r"))


def laplace_weights(modes: Sequence[Mode]) -> np.ndarray:
    return special.softmax([mode.log_density + mode.log_volume for mode in modes])


def heavy_modes(modes: Sequence[Mode], min_weight: float = _NEGLIGIBLE_WEIGHT) -> list[Mode]:
    """Return the modes that carry weight, heaviest first."""
    weights = laplace_weights(modes)
    return [modes[i] for i in np.argsort(-weights)[:_MAX_MODES] if weights[i] >= min_weight]


def missed_modes(jobs: Jobs, known: Sequence[Mode], points: np.ndarray, smooth: bool) -> list[Mode]:
    """Return new modes, optimised from the stretches of the chains furthest from the known ones.

    ``points`` is (chain, draw, size). Their spread serves as the prior's widths.
    """
    if len(known) >= _MAX_MODES:
        return []
    centres = [x.mean(0) for chain in points for x in np.array_split(chain, _STRETCHES_PER_CHAIN)]
    centres.sort(key=lambda point: -min(mode.distance(point) for mode in known))
    preconditioner = known[0].sqrt_covariance
    widths = np.maximum(points.std(axis=(0, 1)), np.linalg.norm(preconditioner, axis=1))
    optimiser = MultistartOptimiser(jobs, widths, smooth)
    optima = optimiser.optima([Start(point, preconditioner) for point in centres[:2]])
    return [mode for mode in optimiser.distinct_modes(optima, known) if mode not in known]


def as_arrays(modes: Sequence[Mode]) -> tuple[np.ndarray, ...]:
    """Return an array of each field, which a job can return and a checkpoint can hold."""
    return tuple(map(np.array, zip(*map(astuple, modes), strict=True)))


def from_arrays(arrays: Sequence[np.ndarray]) -> list[Mode]:
    """Undo `as_arrays`."""
    return [Mode(*fields) for fields in zip(*arrays, strict=True)]


@dataclass(frozen=True)
class MultistartOptimiser:
    """An optimiser of one density from many starts, which groups its results into modes."""

    jobs: Jobs
    scale: np.ndarray  # each coordinate's prior width
    smooth: bool  # whether the gradient is continuous
    min_weight: float = _NEGLIGIBLE_WEIGHT
    hopeless_gap: float = _HOPELESS_GAP

    def optima(
        self, starts: Sequence[Start], on_each: Callable[[], object] = lambda: None
    ) -> list[Optimum]:
        """Return the rough optimum that each start leads to."""

        def optimum(start: Start) -> Optimum:
            point, log_density, converged = self.jobs.run(maximise, *start, _ROUGH_TOLERANCE)
            for _ in range(_MAX_RESTARTS):
                if converged:
                    break
                start = Start(point, self._sqrt_covariance(point))  # the guess was poor here
                point, log_density, converged = self.jobs.run(maximise, *start, _ROUGH_TOLERANCE)
            on_each()
            return Optimum(point, float(log_density))

        return self.jobs.map(optimum, starts)

    def distinct_modes(self, optima: Sequence[Optimum], known: Sequence[Mode] = ()) -> list[Mode]:
        """Return the ``known`` modes and the optima's that carry weight, heaviest first."""
        modes = list(known)

        def is_new(point: np.ndarray, log_density: float) -> bool:
            return not any(_is_on_slope(self.jobs, mode, point, log_density) for mode in modes)

        best = max((optimum.log_density for optimum in optima), default=-np.inf)
        for point, log_density in sorted(optima, key=lambda optimum: -optimum.log_density):
            if log_density <= best - self.hopeless_gap or len(modes) == 2 * _MAX_MODES:
                break
            if is_new(point, log_density):
                mode = self._polished(point)
                if is_new(mode.point, mode.log_density):
                    modes.append(mode)
        return heavy_modes(modes, self.min_weight) if modes else []

    def _polished(self, point: np.ndarray) -> Mode:
        """Finish an optimisation in whitened coordinates, where badly scaled ones converge too."""
        for _ in range(_MAX_RESTARTS):
            sqrt_covariance = self._sqrt_covariance(point)
            best, log_density, _ = self.jobs.run(maximise, point, sqrt_covariance, _FINE_TOLERANCE)
            mode = Mode(best, float(log_density), sqrt_covariance)
            if mode.distance(point) < _ROUGH_TOLERANCE:
                break
            point = mode.point
        return mode

    def _sqrt_covariance(self, point: np.ndarray) -> np.ndarray:
        """Return a square root of the inverse of the observed information, minus the Hessian."""
        if not self.smooth:
            return self._secant_sqrt_covariance(point)
        gradients = partial(self.jobs.gradients, outside=np.nan)
        curvature, axes = principal_curvatures(gradients, point, np.diag(self.scale), 1e-5)
        widths = np.maximum(abs(curvature), _MAX_WIDTH**-2) ** -0.5
        return self.scale[:, None] * (axes * widths) @ axes.T

    def _secant_sqrt_covariance(self, point: np.ndarray) -> np.ndarray:
        """Difference the gradient over one standard deviation each way, to average its jumps."""
        basis = np.diag(0.02 * self.scale)
        gradients = partial(self.jobs.gradients, outside=0.0)
        for _ in range(8):
            curvature, axes = principal_curvatures(gradients, point, basis, 1.0, central=True)
            basis = basis @ axes / np.sqrt(np.maximum(abs(curvature), 0.04))
            if ((curvature > 0.3) & (curvature < 3)).all():
                break
        axes, widths, _ = np.linalg.svd(basis / self.scale[:, None])
        return self.scale[:, None] * (axes * np.minimum(widths, _MAX_WIDTH)) @ axes.T


def maximise(
    density: Density, start: np.ndarray, preconditioner: np.ndarray, tolerance: float
) -> tuple[np.ndarray, float, bool]:
    """Run L-BFGS over ``start + preconditioner @ z``.

    Returns the best point, its log-density, and whether it converged within its budget.
    """
    at_start = density(start)
    if not np.isfinite(at_start[0]):
        return start, -np.inf, True
    # L-BFGS gives up on an infinity. A finite wall makes it take a shorter step.
    wall = -at_start[0] + 1 + abs(at_start[0]) * 1e-3

    def objective(z: np.ndarray) -> tuple[float, np.ndarray]:
        log_density, gradient = density(start + preconditioner @ z) if z.any() else at_start
        if np.isfinite(log_density):
            return -log_density, -gradient @ preconditioner
        return wall + z @ z, 2 * z

    options = {"gtol": tolerance, "ftol": 1e-10, "maxcor": 40, "maxfun": 50 + 2 * len(start)}
    result = optimize.minimize(
        objective, np.zeros(len(start)), jac=True, method="L-BFGS-B", options=options
    )
    return start + preconditioner @ result.x, -result.fun, result.status != 1


def _is_on_slope(jobs: Jobs, mode: Mode, point: np.ndarray, log_density: float) -> bool:
    """Return whether an optimum belongs to a mode, with no valley between them."""
    if mode.distance(point) < 1:
        return True
    if log_density > mode.log_density + 1:
        return False
    between = (mode.point + t * (point - mode.point) for t in (0.5, 0.8, 0.25, 0.95))
    return all(jobs.log_density(x) > min(log_density, mode.log_density) - 0.1 for x in between)
