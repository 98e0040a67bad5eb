"""Where to look for the posterior's modes, and which of them are one answer."""

from collections import ChainMap
from itertools import product

import numpy as np

from ..core.interfaces import HiddenError, Search
from ..core.types import Draw
from ..forward.sums import in_order
from ..ops.correlation import Kernel
from .data import MultiSourceData
from .least_squares import best_fits
from .mean.bodies import Placed, name_of, other_planes
from .mean.trials import theta_shapes
from .mean.uneven_slip import MIRROR, UNEVEN
from .parameters import lowest_over, scales_of


class MultiSourceSearch(Search[MultiSourceData]):
    @property
    def coarser(self) -> MultiSourceData | None:
        return self.data.coarser

    def relabelled(self, draw: Draw) -> Draw:
        for placed in self.data.bodies:
            if placed.body.is_unusual(**placed.own(draw)):
                draw = draw | _mirrored(placed, draw)
        forward, *others = self.data.models.functions
        if others or any(theta_shapes(self.parameters).values()):
            return draw
        free = {name: draw[name] for name in self.parameters.calibration_names}
        if (ordered := in_order(forward, free)) is free:
            return draw
        relabelled, faults = draw | ordered, self.data.uneven_faults
        for new, old in product(faults, faults):  # each fault's error goes with it
            if new.own(relabelled) == old.own(draw):
                relabelled[new.name(UNEVEN)] = draw[old.name(UNEVEN)]
        return relabelled

    def mirrors(self, draw: Draw) -> list[Draw]:
        changes = [_mirrored(each, draw) for each in self.data.bodies]
        choices = product(*(({}, change) for change in changes if change))
        return [draw | dict(ChainMap(*choice)) for choice in choices][1:]

    def rivals(self, draw: Draw) -> list[Draw]:
        free = set(self.parameters.calibration_names)
        return [
            draw | placed.renamed(plane)
            for placed in self.data.faults
            if free >= set(map(placed.name, ("strike", "dip")))
            for plane in other_planes(lowest_over(self.data, placed), **placed.own(draw))
        ]

    def hidden_errors(self) -> dict[str, HiddenError]:
        parameters = self.parameters
        return {
            piece: error
            for name, error in self.data.hidden_errors(parameters.variables).items()
            for piece in parameters.in_pieces(name, np.zeros(parameters.shape(name)))
        }

    def covariance_starts(self) -> list[Draw]:
        """A small discrepancy of short range, and a large one of long. Each may be a mode."""
        if first_fit := self.data.displacement:
            return [{"discrepancy_sd": np.array(share * first_fit.peak)} for share in (0.03, 0.3)]
        errors, sources = self.data.errors, list(self.data.sources.values())
        spread = scales_of(self.data, [s for s in sources if "tilt" not in s] or sources).spread

        def ranges(kernel: Kernel | None, share: float) -> np.ndarray:
            extent = share * self.data.layout.extent
            return extent.max() if kernel and kernel.isotropic else extent

        return [
            {
                "discrepancy_sd": np.array(size * spread),
                "discrepancy_range": ranges(errors.discrepancy, reach),
                "bias_range": ranges(errors.bias, own),
            }
            for size, reach, own in [(0.3, 0.1, 0.3), (3.0, 1.0, 0.1)]
        ]

    def starts(self) -> list[Draw]:
        """Return the best least-squares fits of a built-in forward model.

        From a random start, a body tends to settle on nothing, while the Gaussian processes take
        up the signal that it missed. Least squares has no such way out, and costs far less.
        """
        is_own = self.parameters.calibration_names and all(map(name_of, self.data.models.functions))
        return best_fits(self.data, self.parameters) if is_own else []


def _mirrored(placed: Placed, draw: Draw) -> Draw:
    """Return the changes that describe the same body otherwise."""
    changes = placed.body.mirror(**placed.own(draw))
    if placed.kind == "fault" and placed.name(UNEVEN) in draw:
        changes[UNEVEN] = MIRROR * draw[placed.name(UNEVEN)]
    return placed.renamed(changes)
