"""A posterior's modes: climbing to them, their normal approximations, and merging near ones."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations

import numpy as np
from scipy import optimize, special

from ..ops.linalg.curvature import principal_curvatures
from .execution.jobs import Density, Jobs

type Start = tuple[np.ndarray, np.ndarray]  # a point, and a guess at `Mode.root`
type Optimum = tuple[np.ndarray, float]  # a point, and its height

# An optimum this far below the best cannot carry weight, whatever its width.
_HOPELESS = 25.0
# Laplace weights can be wrong by a good factor, so modes are kept well below relevance.
_NEGLIGIBLE_WEIGHT = 1e-3
_MOST_MODES = 8
_MOST_RESTARTS = 4
# A flat direction is given a few prior widths, not an infinite one.
_WIDEST = 3.0
# The slopes at which a climb ends.
_ROUGHLY, _CLOSELY = 0.1, 0.01
_SHALLOW = 4.0  # a valley between modes, in log-density


@dataclass(frozen=True)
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


@dataclass(frozen=True)
class Climber:
    """Climbs one density, and tells its modes apart."""

    jobs: Jobs
    scale: np.ndarray  # each coordinate's prior width
    smooth: bool  # whether the gradient is free of jumps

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
        best = max(height for _, height in optima)
        for point, height in sorted(optima, key=lambda optimum: -optimum[1]):
            if height <= best - _HOPELESS or len(modes) == 2 * _MOST_MODES:
                break
            if not any(_same_mode(self.jobs, mode, point, height) for mode in modes):
                found = self._polish(point)
                if not any(_same_mode(self.jobs, m, found.point, found.log_density) for m in modes):
                    modes.append(found)
        if not modes:
            return []
        weights = laplace_weights(modes)
        heaviest = np.argsort(-weights)[:_MOST_MODES]
        return [modes[i] for i in heaviest if weights[i] > _NEGLIGIBLE_WEIGHT]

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
        gradients = partial(self._gradients, np.nan)
        curvature, axes = principal_curvatures(gradients, point, np.diag(self.scale), 1e-5)
        widths = np.maximum(abs(curvature), _WIDEST**-2) ** -0.5
        return self.scale[:, None] * (axes * widths) @ axes.T

    def _secant_root(self, point: np.ndarray) -> np.ndarray:
        """The same for a gradient with small jumps, by differences over one sd each way."""
        root, gradients = np.diag(0.02 * self.scale), partial(self._gradients, 0.0)
        for _ in range(8):
            curvature, axes = principal_curvatures(gradients, point, root, 1.0, central=True)
            root = root @ axes / np.sqrt(np.maximum(abs(curvature), 0.04))
            if ((curvature > 0.3) & (curvature < 3)).all():
                break
        axes, widths, _ = np.linalg.svd(root / self.scale[:, None])
        return self.scale[:, None] * (axes * np.minimum(widths, _WIDEST)) @ axes.T

    def _gradients(self, outside: float, points: np.ndarray) -> np.ndarray:
        """At each of the points, with ``outside`` where the density is zero."""
        heights, gradients = zip(*self.jobs.map(self.jobs, points), strict=True)
        return np.where(np.isfinite(heights)[:, None], gradients, outside)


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


def _same_mode(density: Density, mode: Mode, point: np.ndarray, height: float) -> bool:
    """Whether a lower optimum lies on a mode's slope, with no valley between them."""
    if mode.distance(point) < 1:
        return True
    if height > mode.log_density + 1:
        return False
    between = (mode.point + t * (point - mode.point) for t in (0.5, 0.8, 0.25, 0.95))
    return all(density(x)[0] > min(height, mode.log_density) - 0.1 for x in between)


def merge_modes(jobs: Jobs, modes: list[Mode]) -> list[Mode]:
    """One mode, with their moments and weight, for each group that only shallow valleys part.

    NUTS crosses such a valley unaided, the more easily the more dimensions there are to go round
    it. Each mode that is kept would cost one more evaluation a step.
    """
    labels, merged = np.arange(len(modes)), []
    pairs = sorted(
        combinations(range(len(modes)), 2), key=lambda p: modes[p[0]].distance(modes[p[1]].point)
    )
    for i, j in pairs:
        if labels[i] != labels[j] and jobs.run(_has_pass, modes[i], modes[j])[0]:
            labels[labels == labels[j]] = labels[i]
    for label in np.unique(labels):
        group = [mode for mode, own in zip(modes, labels, strict=True) if own == label]
        weights, points = laplace_weights(group), np.array([mode.point for mode in group])
        offsets = points - weights @ points
        within = np.tensordot(weights, [mode.root @ mode.root.T for mode in group], 1)
        root = np.linalg.cholesky(within + (offsets.T * weights) @ offsets)
        mass = special.logsumexp([mode.log_density + mode.log_volume for mode in group])
        whole = Mode(weights @ points, mass - np.log(np.diag(root)).sum(), root)
        merged.append(whole if len(group) > 1 else group[0])
    return sorted(merged, key=lambda mode: -mode.log_density - mode.log_volume)


def _has_pass(density: Density, a: Mode, b: Mode) -> tuple[bool]:
    """Whether a high way joins two modes. Ridges curve, so it is sought beside the line too."""
    floor = min(a.log_density, b.log_density) - min(_SHALLOW, len(a.point) / 2)
    along = np.linalg.solve(a.root, b.point - a.point)
    sideways = a.root @ (np.eye(len(along)) - np.outer(along, along) / (along @ along))
    for share in (0.5, 0.35, 0.65, 0.2, 0.8):
        point = a.point + share * (b.point - a.point)
        if density(point)[0] < floor and climb(density, point, sideways, tolerance=0.1)[1] < floor:
            return (False,)
    return (True,)
