"""A posterior's modes: climbing to them, telling them apart, and their normal approximations."""

from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass
from functools import partial

import numpy as np
from scipy import optimize, special

from ..ops.linalg.curvature import principal_curvatures
from .execution.jobs import Jobs
from .log_density import Density

type Start = tuple[np.ndarray, np.ndarray]  # a point, and a guess at `Mode.root`
type Optimum = tuple[np.ndarray, float]  # a point, and its height

# An optimum this far below the best cannot carry weight, whatever its width.
_HOPELESS = 25.0
# Laplace weights can be wrong by a good factor, so modes are kept well below relevance.
_NEGLIGIBLE_WEIGHT = 1e-3
_MOST_MODES = 8
_MOST_RESTARTS = 4
_STRETCHES = 8  # of a chain
# A flat direction is given a few prior widths, not an infinite one.
_WIDEST = 3.0
# The slopes at which a climb ends.
_ROUGHLY, _CLOSELY = 0.3, 0.01


@dataclass(frozen=True, eq=False)
class Mode:
    """A local maximum. Near it, the posterior is ``point + root @ z`` for standard normal z."""

    point: np.ndarray
    log_density: float
    root: np.ndarray

    @property
    def log_volume(self) -> float:
        return float(np.linalg.slogdet(self.root)[1])

    def distance(self, point: np.ndarray) -> float:
        """How many standard deviations away ``point`` is."""
        return float(np.linalg.norm(np.linalg.solve(self.root, point - self.point)))


def laplace_weights(modes: Sequence[Mode]) -> np.ndarray:
    return special.softmax([mode.log_density + mode.log_volume for mode in modes])


def heavy_modes(modes: Sequence[Mode], least: float = _NEGLIGIBLE_WEIGHT) -> list[Mode]:
    """Those that carry weight, heaviest first."""
    weights = laplace_weights(modes)
    return [modes[i] for i in np.argsort(-weights)[:_MOST_MODES] if weights[i] >= least]


def missed_modes(jobs: Jobs, known: Sequence[Mode], points: np.ndarray, smooth: bool) -> list[Mode]:
    """Those not yet ``known``, from the stretches of the chains that lie furthest from any that is.

    ``points`` is (chain, draw, size). Their own spread stands in for the prior's widths.
    """
    if len(known) >= _MOST_MODES:
        return []
    stretches = [part.mean(0) for chain in points for part in np.array_split(chain, _STRETCHES)]
    stretches.sort(key=lambda point: -min(mode.distance(point) for mode in known))
    widths = np.maximum(points.std(axis=(0, 1)), np.linalg.norm(known[0].root, axis=1))
    climber = Climber(jobs, widths, smooth)
    optima = climber.climb_all([(point, known[0].root) for point in stretches[:2]], lambda: None)
    return [mode for mode in climber.distinct_modes(optima, known) if mode not in known]


def as_arrays(modes: Sequence[Mode]) -> tuple[np.ndarray, ...]:
    """An array for each field, as a job returns them."""
    return tuple(map(np.array, zip(*map(astuple, modes), strict=True)))


@dataclass(frozen=True)
class Climber:
    """Climbs one density, and tells its modes apart."""

    jobs: Jobs
    scale: np.ndarray  # each coordinate's prior width
    smooth: bool  # whether the gradient is free of jumps
    least_weight: float = _NEGLIGIBLE_WEIGHT
    hopeless: float = _HOPELESS

    def climb_all(self, starts: Sequence[Start], advance: Callable[[], object]) -> list[Optimum]:
        def ascend(start: Start) -> Optimum:
            point, height, ended = self.jobs.run(climb, *start, _ROUGHLY)
            for _ in range(_MOST_RESTARTS):
                if not ended:  # the guess was a poor scale here, so take the curvature
                    point, height, ended = self.jobs.run(climb, point, self._root(point), _ROUGHLY)
            advance()
            return point, float(height)

        return self.jobs.map(ascend, starts)

    def distinct_modes(self, optima: Sequence[Optimum], known: Sequence[Mode]) -> list[Mode]:
        """Those that carry weight, heaviest first, of the ``known`` modes and the optima's."""
        modes = list(known)
        best = max((height for _, height in optima), default=-np.inf)
        for point, height in sorted(optima, key=lambda optimum: -optimum[1]):
            if height <= best - self.hopeless or len(modes) == 2 * _MOST_MODES:
                break
            if not any(_same_mode(self.jobs, mode, point, height) for mode in modes):
                found = self._polish(point)
                if not any(_same_mode(self.jobs, m, found.point, found.log_density) for m in modes):
                    modes.append(found)
        return heavy_modes(modes, self.least_weight) if modes else []

    def _polish(self, point: np.ndarray) -> Mode:
        """Finish a search in whitened coordinates, where badly scaled problems converge too."""
        for _attempt in range(4):
            root = self._root(point)
            top, height, _ = self.jobs.run(climb, point, root, _CLOSELY)
            mode = Mode(top, float(height), root)
            if mode.distance(point) < 0.3:
                break
            point = mode.point
        return mode

    def _root(self, point: np.ndarray) -> np.ndarray:
        return self._covariance_root(point) if self.smooth else self._secant_root(point)

    def _covariance_root(self, point: np.ndarray) -> np.ndarray:
        """The symmetric root of the inverse Hessian, by differences of the gradient."""
        gradients = partial(self.jobs.gradients, outside=np.nan)
        curvature, axes = principal_curvatures(gradients, point, np.diag(self.scale), 1e-5)
        widths = np.maximum(abs(curvature), _WIDEST**-2) ** -0.5
        return self.scale[:, None] * (axes * widths) @ axes.T

    def _secant_root(self, point: np.ndarray) -> np.ndarray:
        """The same for a gradient with small jumps, by differences over one sd each way."""
        root, gradients = np.diag(0.02 * self.scale), partial(self.jobs.gradients, outside=0.0)
        for _ in range(8):
            curvature, axes = principal_curvatures(gradients, point, root, 1.0, central=True)
            root = root @ axes / np.sqrt(np.maximum(abs(curvature), 0.04))
            if ((curvature > 0.3) & (curvature < 3)).all():
                break
        axes, widths, _ = np.linalg.svd(root / self.scale[:, None])
        return self.scale[:, None] * (axes * np.minimum(widths, _WIDEST)) @ axes.T


def climb(
    density: Density, start: np.ndarray, root: np.ndarray, tolerance: float
) -> tuple[np.ndarray, float, bool]:
    """Maximise over ``start + root @ z``. Also says whether it ended before its budget did."""
    height, gradient = density(start)
    if not np.isfinite(height):
        return start, -np.inf, True

    def objective(z: np.ndarray) -> tuple[float, np.ndarray]:
        logp, slope = density(start + root @ z) if z.any() else (height, gradient)
        if np.isfinite(logp):
            return -logp, -root.T @ slope
        # L-BFGS gives up on an infinity. A finite wall makes it take a shorter step.
        return -height + 1 + abs(height) * 1e-3 + z @ z, 2 * z

    options = {"gtol": tolerance, "ftol": 1e-10, "maxcor": 40, "maxfun": 50 + 2 * len(start)}
    result = optimize.minimize(
        objective, np.zeros(len(start)), jac=True, method="L-BFGS-B", options=options
    )
    return start + root @ result.x, -result.fun, result.status != 1


def _same_mode(jobs: Jobs, mode: Mode, point: np.ndarray, height: float) -> bool:
    """Whether a lower optimum lies on a mode's slope, with no valley between them."""
    if mode.distance(point) < 1:
        return True
    if height > mode.log_density + 1:
        return False
    between = (mode.point + t * (point - mode.point) for t in (0.5, 0.8, 0.25, 0.95))
    return all(jobs.height(x) > min(height, mode.log_density) - 0.1 for x in between)
