"""Points that are one answer: angles a period apart, and mirror images that the model names.

The search counts them once. Sampling then keeps each angle to one period about the modes.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np

from ..core.interfaces import Search
from ..core.model import internals
from ..core.types import Draw
from ..priors.distributions import opposite_widest_gap
from .execution.jobs import Jobs
from .log_density import PERIOD, LogDensity, Window
from .modes import Mode, Optimum, Start

type Symmetry = Callable[[Draw], Draw]

_SIMILAR_ANGLES = PERIOD / 8


@dataclass(frozen=True)
class Symmetries:
    density: LogDensity
    jobs: Jobs
    scale: np.ndarray  # each coordinate's prior width

    def draw(self, point: np.ndarray) -> Draw:
        """Return every parameter's value at a point, the fixed ones included."""
        fixed = internals(self.density.model).parameters.fixed_values()
        return self.density.constrain(point) | fixed

    def nearest(self, point: np.ndarray, anchors: Sequence[np.ndarray]) -> np.ndarray:
        """Return the image of ``point`` that is nearest to any of the ``anchors``."""
        if not len(anchors):
            return point
        images = [point, *map(self.density.unconstrain, self._hints.mirrors(self.draw(point)))]
        pairs = [(self._toward(image, anchor), anchor) for image in images for anchor in anchors]
        distances = [np.linalg.norm((image - anchor) / self.scale) for image, anchor in pairs]
        for i in np.argsort(distances):
            if i < len(anchors) or self._are_equally_likely(pairs[i][0], point):
                break
        return pairs[i][0]

    def aligned(self, optima: Sequence[Optimum], known: Sequence[np.ndarray]) -> list[Optimum]:
        """Move each optimum to its image nearest the earlier ones, so that no mode counts twice."""
        moved: list[Optimum] = []
        for point, log_density in optima:
            if np.isfinite(log_density):
                relabelled = self._image_of_point(point, self._hints.relabelled)
                anchors = [*known, *(optimum.point for optimum in moved)]
                point = self.nearest(point if relabelled is None else relabelled, anchors)
            moved.append(Optimum(point, log_density))
        return moved

    def canonical(self, modes: Sequence[Mode]) -> list[Mode]:
        """Describe each mode the usual way, or like a heavier one that has much the same angles."""
        periodic = self.density.periodic
        done: list[Mode] = []

        def is_similar(mode: Mode, other: Mode) -> bool:
            gaps = self._toward(mode.point, other.point) - other.point
            return bool((abs(gaps[periodic]) < _SIMILAR_ANGLES).all())

        for mode in modes:
            images = []
            if done and periodic.any():
                count = len(self._hints.mirrors(self.draw(mode.point)))
                images = [self._image(mode, partial(self._mirror, i)) for i in range(count + 1)]
            similar = (image for image, other in product(images, done) if is_similar(image, other))
            done.append(next(similar, None) or self._image(mode, self._hints.relabelled))
        return done

    @property
    def _hints(self) -> Search:
        return internals(self.density.model).search

    def _mirror(self, index: int, draw: Draw) -> Draw:
        return [draw, *self._hints.mirrors(draw)][index]

    def _image_of_point(self, point: np.ndarray, symmetry: Symmetry) -> np.ndarray | None:
        """Return None if the symmetry leaves the point alone, or if the priors break it."""
        draw = self.draw(point)
        if (changed := symmetry(draw)) is draw:
            return None
        image = self.density.unconstrain(changed)
        return image if self._are_equally_likely(image, point) else None

    def _image(self, mode: Mode, symmetry: Symmetry) -> Mode:
        if (centre := self._image_of_point(mode.point, symmetry)) is None:
            return mode
        point, sqrt_covariance = mapped_start(
            mode, lambda x: self._toward(self.density.unconstrain(symmetry(self.draw(x))), centre)
        )
        return Mode(point, mode.log_density, sqrt_covariance)

    def _toward(self, point: np.ndarray, anchor: np.ndarray) -> np.ndarray:
        return wrapped_toward(point, anchor, self.density.periodic)

    def _are_equally_likely(self, one: np.ndarray, other: np.ndarray) -> bool:
        first, second = map(self.jobs.log_density, (one, other))
        return bool(np.isclose(first, second, rtol=1e-9, atol=1e-3))


def wrapped_toward(point: np.ndarray, anchor: np.ndarray, periodic: np.ndarray) -> np.ndarray:
    """Shift the periodic coordinates by whole periods, to lie nearest the ``anchor``'s."""
    return point - periodic * PERIOD * np.round((point - anchor) / PERIOD)


def mapped_start(mode: Mode, mapping: Callable[[np.ndarray], np.ndarray]) -> Start:
    """Carry a mode's point and covariance into other coordinates, by the delta method."""
    step = 1e-3
    point, *moved = map(mapping, [mode.point, *(mode.point + step * mode.sqrt_covariance.T)])
    sqrt_covariance = (moved - point).T / step
    # A value outside the target's bounds is centred, and would have no room to move.
    lost = ~sqrt_covariance.any(axis=1)
    sqrt_covariance[lost] = mode.sqrt_covariance[lost]
    return Start(point, sqrt_covariance)


def in_one_period(jobs: Jobs, modes: list[Mode], periodic: np.ndarray) -> tuple[Jobs, list[Mode]]:
    """Keep each angle to one period, whose ends are as far from the modes as can be."""
    if not periodic.any():
        return jobs, modes
    centre = opposite_widest_gap(np.array([mode.point for mode in modes]), PERIOD)
    moved = [replace(mode, point=wrapped_toward(mode.point, centre, periodic)) for mode in modes]
    return replace(jobs, window=Window(periodic, centre)), moved
