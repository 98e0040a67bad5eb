"""Starting points for the search for modes, and the symmetries that make modes equivalent."""

from collections import ChainMap
from itertools import product

import numpy as np

from ..core.interfaces import HiddenError, Search
from ..core.types import Draw
from ..forward.sums import sort_parts
from ..ops.correlation import Kernel
from .data import MultiSourceData
from .least_squares import best_fits
from .mean.bodies import Placed, auxiliary_planes, builtin_name
from .mean.trials import theta_shapes
from .mean.uneven_slip import MIRROR, SLIP_ERROR
from .parameters import lowest_elevation, scales_of


class MultiSourceSearch(Search[MultiSourceData]):
    @property
    def coarser(self) -> MultiSourceData | None:
        return self.data.coarser

    def relabelled(self, draw: Draw) -> Draw:
        for placed in self.data.bodies:
            if placed.body.is_mirrored(**placed.arguments(draw)):
                draw = draw | _mirrored(placed, draw)
        forward, *others = self.data.models.functions
        if others or any(theta_shapes(self.parameters).values()):
            return draw
        free = {name: draw[name] for name in self.parameters.calibration_names}
        if (ordered := sort_parts(forward, free)) is free:
            return draw
        relabelled, faults = draw | ordered, self.data.uneven_faults
        for new, old in product(faults, faults):  # each fault's error goes with it
            if new.arguments(relabelled) == old.arguments(draw):
                relabelled[new.name(SLIP_ERROR)] = draw[old.name(SLIP_ERROR)]
        return relabelled

    def mirrors(self, draw: Draw) -> list[Draw]:
        changes = [_mirrored(placed, draw) for placed in self.data.bodies]
        choices = product(*(({}, change) for change in changes if change))
        return [draw | dict(ChainMap(*choice)) for choice in choices][1:]

    def rivals(self, draw: Draw) -> list[Draw]:
        free = set(self.parameters.calibration_names)
        return [
            draw | placed.renamed(plane)
            for placed in self.data.faults
            if free >= set(map(placed.name, ("strike", "dip")))
            for plane in auxiliary_planes(
                lowest_elevation(self.data, placed), **placed.arguments(draw)
            )
        ]

    def hidden_errors(self) -> dict[str, HiddenError]:
        parameters = self.parameters
        return {
            piece: error
            for name, error in self.data.hidden_errors(parameters.variables).items()
            for piece in parameters.split_by_label(name, np.zeros(parameters.shape(name)))
        }

    def covariance_starts(self) -> list[Draw]:
        """Return starts with a small and with a large discrepancy, since each may be a mode.

        For a scalar field, the small one has a short range and the large one a long range.
        """
        if first_fit := self.data.displacement:
            return [
                {"discrepancy_sd": np.array(fraction * first_fit.peak)} for fraction in (0.03, 0.3)
            ]
        errors, sources = self.data.errors, list(self.data.sources.values())
        spread = scales_of(self.data, [s for s in sources if "tilt" not in s] or sources).spread

        def ranges(kernel: Kernel | None, fraction: float) -> np.ndarray:
            extent = fraction * self.data.layout.extent
            return extent.max() if kernel and kernel.isotropic else extent

        return [
            {
                "discrepancy_sd": np.array(size * spread),
                "discrepancy_range": ranges(errors.discrepancy, discrepancy_fraction),
                "bias_range": ranges(errors.bias, bias_fraction),
            }
            for size, discrepancy_fraction, bias_fraction in [(0.3, 0.1, 0.3), (3.0, 1.0, 0.1)]
        ]

    def starts(self) -> list[Draw]:
        """Return the best least-squares fits of a built-in forward model.

        From a random start, a body tends to settle on nothing, while the Gaussian processes take
        up the signal that it missed. Least squares has no such way out, and costs far less.
        """
        if self.parameters.calibration_names and all(map(builtin_name, self.data.models.functions)):
            return best_fits(self.data, self.parameters)
        return []


def _mirrored(placed: Placed, draw: Draw) -> Draw:
    """Return the changes of parameters that give the other description of the same body."""
    changes = placed.body.mirror(**placed.arguments(draw))
    if placed.kind == "fault" and placed.name(SLIP_ERROR) in draw:
        changes[SLIP_ERROR] = MIRROR * draw[placed.name(SLIP_ERROR)]
    return placed.renamed(changes)
