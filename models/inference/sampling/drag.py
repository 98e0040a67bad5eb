"""A change of coordinates in which the two blocks are nearly independent, near one mode.

Blocks that take turns mix slowly where each depends on the other. A fault's rake shifts with the
bias's range, and an offset is only as well known as the bias is small. So a costly move drags the
cheap coordinates along: their centre in a line, and their widths in proportion. What it holds
still is the cheap part of the *undragged* point. Any drag leaves the posterior as it is.
"""

from dataclasses import dataclass

import numpy as np

from ..execution.jobs import Jobs
from ..modes import Mode
from .shapes import by_block

_STEP = 0.1  # standard deviations
_STEEPEST = 1.0  # the most that a width's logarithm may change in a costly standard deviation
_MOST_STRETCH = 2.0  # where that logarithm levels off, as a true width does at its prior's


@dataclass(frozen=True, eq=False)
class Drag:
    """The cheap coordinates centre + axes·z go to centre + axes·(shear·d + exp(w)·z).

    d is the costly ones' distance from the centre, and w is stretch·d until it levels off. The
    costly ones stay as they are.
    """

    cheap: np.ndarray
    centre: np.ndarray
    axes: np.ndarray  # (cheap, cheap)
    inverse_axes: np.ndarray
    shear: np.ndarray  # (cheap, costly)
    stretch: np.ndarray

    def applied(self, undragged: np.ndarray) -> np.ndarray:
        shift, log_widths, z = self._parts(undragged)
        return self._moved(undragged, shift + np.expm1(log_widths) * z)

    def undone(self, point: np.ndarray) -> np.ndarray:
        shift, log_widths, z = self._parts(point)
        return self._moved(point, np.expm1(-log_widths) * (z - shift) - shift)

    def jacobian(self, point: np.ndarray) -> np.ndarray:
        """That of `applied` within the cheap block. It is the same for the undragged point."""
        widening = self.axes * np.expm1(self._parts(point)[1])
        return np.eye(len(widening)) + widening @ self.inverse_axes

    def log_volume(self, point: np.ndarray) -> float:
        """The log-determinant of `jacobian`, which the undragged point's log-density gains."""
        return float(self._parts(point)[1].sum())

    def costly_gradient(self, undragged: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """That of the undragged point's log-density, from the whole gradient at the dragged one."""
        _, log_widths, z = self._parts(undragged)
        by_z = gradient[self.cheap] @ self.axes
        by_width = (by_z * np.exp(log_widths) * z + 1) * (1 - (log_widths / _MOST_STRETCH) ** 2)
        return gradient[~self.cheap] + by_z @ self.shear + by_width @ self.stretch

    def shape(self, mode: Mode) -> Mode:
        """The drag's own mode, undragged and block by block."""
        root = mode.root.copy()
        root[self.cheap] -= self.axes @ self.shear @ root[~self.cheap]
        return by_block(Mode(mode.point, mode.log_density, root), self.cheap)

    def _parts(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        away = point - self.centre
        costly = away[~self.cheap]
        log_widths = _MOST_STRETCH * np.tanh(self.stretch @ costly / _MOST_STRETCH)
        return self.shear @ costly, log_widths, self.inverse_axes @ away[self.cheap]

    def _moved(self, point: np.ndarray, change: np.ndarray) -> np.ndarray:
        point = point.copy()
        point[self.cheap] += self.axes @ change
        return point


def no_drag(mode: Mode, cheap: np.ndarray) -> Drag:
    axes, still = np.eye(cheap.sum()), np.zeros((cheap.sum(), (~cheap).sum()))
    return Drag(cheap, mode.point, axes, axes, still, still)


def find_drag(jobs: Jobs, mode: Mode) -> Drag:
    """The shear is the mode's regression, and the stretch is how its curvatures change."""
    cheap = jobs.cheap
    if cheap.all():
        return no_drag(mode, cheap)
    axes, spread = by_block(mode, cheap).root[cheap][:, cheap], mode.root[~cheap]
    inverse_axes = np.linalg.inv(axes)
    widths = np.linalg.norm(spread, axis=1)
    shear = inverse_axes @ mode.root[cheap] @ np.linalg.pinv(spread / widths[:, None]) / widths
    steps = _STEP * axes.T @ np.eye(len(cheap))[cheap]
    points = np.vstack([mode.point, mode.point + steps, mode.point - steps])
    middle, ahead, behind = np.split(jobs.gradients(points, np.nan)[:, ~cheap], [1, 1 + len(steps)])
    stretch = np.nan_to_num(ahead + behind - 2 * middle) / (2 * _STEP**2)
    steepness = np.linalg.norm(stretch @ spread, axis=1, keepdims=True)
    return Drag(
        cheap, mode.point, axes, inverse_axes, shear, stretch / np.maximum(steepness / _STEEPEST, 1)
    )
