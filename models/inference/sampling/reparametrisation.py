"""A change of variables that makes a posterior with one mode more nearly a standard normal.

Whitening leaves two faults that slow NUTS. A range that the data bound only from below is skewed,
and an offset's width grows with the scale of the errors, as in a funnel. Both are measured around
the mode, and taken out by a smooth one-to-one map. Its Jacobian is counted, so a poor measurement
costs efficiency, and never accuracy.
"""

from dataclasses import astuple, dataclass, replace
from itertools import count

import numpy as np
from scipy import integrate, interpolate, special

from ..execution.jobs import Density, Jobs
from ..modes import Mode

_KNEE = 2.0  # standard deviations, beyond which a bent axis is straight again
_MOST_BEND = 0.8  # of the stretch; at 1 the map would stop rising
_DEPTH, _FARTHEST = 7.0, 30.0  # a profile ends this far down, or this many sd out
_CHECKPOINT_KEY = "straightening"  # files hold it, so it stays


@dataclass(frozen=True)
class Reparametrisation:
    """The map from w to the unconstrained point. It takes a density of points to one of w.

    Each w is bent, and moves the point from ``centre`` along its column of ``axes``. Then, for a
    move δ, each ``residual @ δ`` is widened by exp(tanh(``widening @ δ``)). That levels off,
    since a prior soon stops a funnel from widening.
    """

    centre: np.ndarray
    axes: np.ndarray
    bends: np.ndarray  # (3, size): the weights of 1, w and √(knee² + w²) − knee
    residual: np.ndarray
    widening: np.ndarray  # zero in the columns of the coordinates that are widened

    def points(self, w: np.ndarray) -> np.ndarray:
        """For w (..., size)."""
        move, log_widths = self._move(w, np.hypot(_KNEE, w))
        return self.centre + move + np.expm1(log_widths) * (move @ self.residual.T)

    def __call__(self, density: Density, w: np.ndarray) -> tuple[float, np.ndarray]:
        radius = np.hypot(_KNEE, w)
        move, log_widths = self._move(w, radius)
        residual, growth = self.residual @ move, np.expm1(log_widths)
        logp, by_point = density(self.centre + move + growth * residual)
        if logp == -np.inf:
            return logp, by_point
        by_growth = by_point * growth
        by_width = ((by_point + by_growth) * residual + 1) * (1 - log_widths**2)
        by_move = by_point + by_growth @ self.residual + by_width @ self.widening
        turn = self.bends[2] / radius
        slope = self.bends[1] + turn * w
        gradient = by_move @ self.axes * slope + turn * (_KNEE / radius) ** 2 / slope
        return logp + (log_widths + np.log(slope)).sum(), gradient

    def _move(self, w: np.ndarray, radius: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        bends = self.bends
        move = (bends[0] + bends[1] * w + bends[2] * (radius - _KNEE)) @ self.axes.T
        return move, np.tanh(move @ self.widening.T)


def reparametrise(jobs: Jobs, mode: Mode) -> Reparametrisation:
    """It takes about eight gradients for each parameter."""

    def measure() -> tuple[np.ndarray, ...]:
        size, covariance = len(mode.point), mode.root @ mode.root.T
        precisions = (np.linalg.inv(mode.root) ** 2).sum(0)
        straight = np.repeat([[0.0], [1.0], [0.0]], size, axis=1)
        funnels = _funnels(jobs, mode.point, covariance, precisions**-0.5)
        unbent = Reparametrisation(mode.point, _axes(mode.root, precisions), straight, *funnels)
        through = jobs.through(unbent)
        bends = jobs.map(lambda axis: through.run(_bend, axis), np.eye(size))
        return astuple(replace(unbent, bends=np.array(bends).T))

    return Reparametrisation(*jobs.kept(_CHECKPOINT_KEY, measure))


def _axes(root: np.ndarray, precisions: np.ndarray) -> np.ndarray:
    """Cholesky's factor, taking first the coordinates on ridges, so that a ridge is one axis."""
    axes, left = [], list(range(len(root)))
    while left:
        variances = (root**2).sum(1)
        left.remove(pivot := max(left, key=(variances * precisions).__getitem__))
        direction = root[pivot] / np.sqrt(variances[pivot])
        axes.append(root @ direction)
        root = root - np.outer(axes[-1], direction)
    return np.array(axes).T


def _funnels(
    jobs: Jobs, centre: np.ndarray, covariance: np.ndarray, steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """``residual`` and ``widening``, for the coordinates that are normal given the others."""
    size, gradient = len(centre), jobs(centre)[1]
    points = centre + np.vstack([np.diag(steps), -np.diag(steps)])
    heights, slopes = zip(*jobs.map(jobs, points), strict=True)
    up, down = np.reshape(slopes, (2, size, size))
    # Over a step in coordinate i: its curvature, and how every coordinate changes that.
    curvature, change = np.diag(down - up) * steps / 2, up + down - 2 * gradient
    normal = np.isfinite(heights).reshape(2, size).all(0)
    normal &= abs(np.diag(change)) * steps < 1e-5 * curvature
    residual, widening, rest = np.diag(normal * 1.0), np.zeros((size, size)), ~normal
    widening[np.ix_(normal, rest)] = change[normal][:, rest] / (2 * curvature[normal, None])
    # Measured from the ridge, so that only the distance from it is widened.
    ridge = np.linalg.solve(covariance[rest][:, rest], covariance[rest][:, normal])
    residual[np.ix_(normal, rest)] = -ridge.T
    return residual, widening


def _bend(density: Density, axis: np.ndarray) -> tuple[float, float, float]:
    """The ``bends`` that give the density along an axis its median and 95% interval."""
    profile = {0.0: density(0 * axis)}
    for side in (-1.5, 1.5):
        for power in count():
            t = side * 1.7**power
            profile[t] = density(t * axis)
            if not np.isfinite(profile[t][0]) or abs(t) > _FARTHEST:
                return 0.0, 1.0, 0.0
            if profile[t][0] < profile[0][0] - _DEPTH:
                break
    knots = sorted(profile)
    heights, slopes = np.array([(profile[t][0], profile[t][1] @ axis) for t in knots]).T
    grid = np.linspace(knots[0], knots[-1], 1001)
    curve = interpolate.CubicHermiteSpline(knots, heights, slopes)(grid).clip(max=heights.max() + 1)
    mass = integrate.cumulative_trapezoid(np.exp(curve - curve.max()), initial=0)
    low, shift, high = np.interp(special.ndtr([-2, 0, 2]) * mass[-1], mass, grid)
    stretch, bend = (high - low) / 4, ((high + low) / 2 - shift) / (np.hypot(_KNEE, 2) - _KNEE)
    return shift, stretch, np.clip(bend, -_MOST_BEND * stretch, _MOST_BEND * stretch)
