"""Points that are one answer: angles a turn apart, and mirror images that the model names.

The search counts them once. Sampling then keeps each angle to one turn about the modes.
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
from .log_density import TURN, LogDensity, Window
from .modes import Mode, Optimum

_ALIKE = TURN / 8


@dataclass(frozen=True)
class Symmetries:
    density: LogDensity
    jobs: Jobs
    scale: np.ndarray  # each coordinate's prior width

    def nearest(self, point: np.ndarray, anchors: Sequence[np.ndarray]) -> np.ndarray:
        """The image of ``point`` that is nearest to any of the ``anchors``."""
        hints = internals(self.density.model).search
        if not len(anchors):
            return point
        images = [point, *map(self.density.unconstrain, hints.mirrors(self.draw(point)))]
        pairs = [(self._toward(image, anchor), anchor) for image in images for anchor in anchors]
        distances = [np.linalg.norm((image - anchor) / self.scale) for image, anchor in pairs]
        for i in np.argsort(distances):
            if i < len(anchors) or self._are_equally_high(pairs[i][0], point):
                break
        return pairs[i][0]

    def gathered(self, optima: Sequence[Optimum], known: Sequence[np.ndarray]) -> list[Optimum]:
        """Each as its image nearest to those before it, so that one mode is not found twice."""
        moved: list[Optimum] = []
        for point, height in optima:
            anchors = [*known, *(each for each, _ in moved)]
            if np.isfinite(height):
                usual = self._changed(point, internals(self.density.model).search.relabelled)
                point = self.nearest(point if usual is None else usual, anchors)
            moved.append((point, height))
        return moved

    def described(self, modes: Sequence[Mode]) -> list[Mode]:
        """Each the usual way; or like a heavier one, if it then has much the same angles."""
        hints, wraps = internals(self.density.model).search, self.density.wraps
        done: list[Mode] = []
        for mode in modes:
            count = len(hints.mirrors(self.draw(mode.point)))
            ways = [partial(_mirror, hints, i) for i in range(count + 1)]
            images = (self._image(mode, way) for way in ways if done and wraps.any())
            alike = (
                image
                for image, other in product(images, done)
                if (abs(self._toward(image.point, other.point) - other.point)[wraps] < _ALIKE).all()
            )
            done.append(next(alike, None) or self._image(mode, hints.relabelled))
        return done

    def _changed(self, point: np.ndarray, way: Callable[[Draw], Draw]) -> np.ndarray | None:
        """The point described another way, if it is another, and the priors too make it as high."""
        if (changed := way(draw := self.draw(point))) is draw:
            return None
        image = self.density.unconstrain(changed)
        return image if self._are_equally_high(image, point) else None

    def _image(self, mode: Mode, way: Callable[[Draw], Draw]) -> Mode:
        if (centre := self._changed(mode.point, way)) is None:
            return mode
        point, root = carried_over(
            mode, lambda x: self._toward(self.density.unconstrain(way(self.draw(x))), centre)
        )
        return replace(mode, point=point, root=root)

    def draw(self, point: np.ndarray) -> Draw:
        fixed = internals(self.density.model).parameters.fixed_values()
        return self.density.constrain(point) | fixed

    def _toward(self, point: np.ndarray, anchor: np.ndarray) -> np.ndarray:
        return turned_toward(point, anchor, self.density.wraps)

    def _are_equally_high(self, one: np.ndarray, other: np.ndarray) -> bool:
        return bool(
            np.isclose(self.jobs.height(one), self.jobs.height(other), rtol=1e-9, atol=1e-3)
        )


def _mirror(hints: Search, index: int, draw: Draw) -> Draw:
    return [draw, *hints.mirrors(draw)][index]


def turned_toward(point: np.ndarray, anchor: np.ndarray, wraps: np.ndarray) -> np.ndarray:
    return point - wraps * TURN * np.round((point - anchor) / TURN)


def carried_over(
    mode: Mode, mapping: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """A mode's point and root, in other coordinates."""
    step = 1e-3
    point, *moved = map(mapping, [mode.point, *(mode.point + step * mode.root.T)])
    root = (moved - point).T / step
    # A value outside the target's bounds is centred, and would have no room to move.
    lost = ~root.any(axis=1)
    root[lost] = mode.root[lost]
    return point, root


def in_one_turn(jobs: Jobs, modes: list[Mode], wraps: np.ndarray) -> tuple[Jobs, list[Mode]]:
    """With each angle's ends as far from the modes as can be."""
    if not wraps.any():
        return jobs, modes
    centre = opposite_widest_gap(np.array([mode.point for mode in modes]), TURN)
    moved = [replace(mode, point=turned_toward(mode.point, centre, wraps)) for mode in modes]
    return replace(jobs, window=Window(wraps, centre)), moved
