"""Where to look for the posterior's modes, and which of them are one answer."""

from collections import ChainMap
from collections.abc import Callable
from itertools import product

import numpy as np
from scipy import optimize

from ..core.interfaces import Search
from ..core.types import Draw
from ..forward.fault import magnitude_of, moment_of
from ..forward.sums import in_order
from ..ops.correlation import Kernel
from .data import MultiSourceData, column, is_sparse
from .mean.bodies import AMPLITUDES, name_of, other_planes
from .mean.projection import AtDraw
from .mean.trials import theta_draws, theta_shapes
from .parameters import lowest_over, scales_of

type Misfit = Callable[[np.ndarray], np.ndarray]

_SIMPLE = 5  # free parameters, up to which random starts do well
_OBSERVATIONS = 200  # of each source
_CANDIDATES, _POLISHED, _KEPT = 200, 8, 2
_STEPS = 30
_WALL = 1e3  # standard deviations


class MultiSourceSearch(Search[MultiSourceData]):
    @property
    def coarser(self) -> MultiSourceData | None:
        return self.data.coarser

    def relabelled(self, draw: Draw) -> Draw:
        for placed in self.data.bodies:
            if placed.body.is_unusual(**placed.own(draw)):
                draw = draw | placed.renamed(placed.body.mirror(**placed.own(draw)))
        forward, *others = self.data.models.functions
        if others or any(theta_shapes(self.parameters).values()):
            return draw
        free = {name: draw[name] for name in self.parameters.calibration_names}
        return draw if (ordered := in_order(forward, free)) is free else draw | ordered

    def mirrors(self, draw: Draw) -> list[Draw]:
        changes = [each.renamed(each.body.mirror(**each.own(draw))) for each in self.data.bodies]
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

    def covariance_starts(self) -> list[Draw]:
        """A small discrepancy of short range, and a large one of long. Each may be a mode."""
        structure = self.data.solver.structure
        sources = list(self.data.sources.values())
        spread = scales_of(self.data, [s for s in sources if "tilt" not in s] or sources).spread

        def ranges(kernel: Kernel | None, share: float) -> np.ndarray:
            extent = share * self.data.layout.extent
            return extent.max() if kernel and kernel.isotropic else extent

        return [
            {
                "discrepancy_sd": np.array(size * spread),
                "discrepancy_range": ranges(structure.discrepancy, reach),
                "bias_range": ranges(structure.bias, own),
            }
            for size, reach, own in [(0.3, 0.1, 0.3), (3.0, 1.0, 0.1)]
        ]

    def starts(self) -> list[Draw]:
        """The best least-squares fits of a built-in forward model with many parameters.

        From a random start, one part of a sum tends to settle on nothing, while the Gaussian
        processes take up the signal that it missed. Least squares has no such way out, and costs
        far less.
        """
        free = self.parameters.calibration_names
        shapes = {name: self.parameters.shape(name) for name in free}
        owners = [name for name, shape in shapes.items() for _ in np.ndindex(shape)]
        if not all(map(name_of, self.data.models.functions)) or len(owners) <= _SIMPLE:
            return []
        if (draws := theta_draws(self.parameters, _CANDIDATES)) is None:
            return []
        # A fault's displacement is linear in its moment's two parts, which stand in for these.
        pairs = [(each.name("rake"), each.name("magnitude")) for each in self.data.faults]
        pairs = [(a, b) for a, b in pairs if shapes.get(a, "fixed") == shapes.get(b)]
        candidates = np.column_stack([_in_moments(draws, pairs)[name] for name in free])
        of_draw = _misfit(self.data, {name: each[0] for name, each in draws.items()})

        def as_draw(at: np.ndarray) -> Draw:
            parts = {name: at[np.equal(owners, name)].reshape(s) for name, s in shapes.items()}
            return _from_moments(parts, pairs)

        def misfit(at: np.ndarray) -> np.ndarray:
            return of_draw(as_draw(at))

        def walled(at: np.ndarray) -> np.ndarray:
            """Between two buried bodies may be one that is not, and SciPy refuses NaN."""
            return np.nan_to_num(misfit(at), nan=_WALL)

        candidates = candidates[[np.isfinite(misfit(each)).all() for each in candidates]]
        if len(candidates) < _POLISHED:
            return []
        low, high = candidates.min(0), candidates.max(0)
        linear = np.flatnonzero(
            [name.endswith(AMPLITUDES) or any(name in pair for pair in pairs) for name in owners]
        )
        scaled = [_rescaled(misfit, at, linear, high - low).clip(low, high) for at in candidates]
        scaled.sort(key=lambda at: np.square(walled(at)).sum())
        fits = [
            optimize.least_squares(walled, at, bounds=(low, high), x_scale="jac", max_nfev=_STEPS)
            for at in scaled[:_POLISHED]
        ]
        fits.sort(key=lambda fit: fit.cost)
        distinct = [f for i, f in enumerate(fits) if not i or f.cost > 1.01 * fits[i - 1].cost]
        return [as_draw(fit.x) for fit in distinct[:_KEPT]]


def _in_moments(draw: Draw, pairs: list[tuple[str, str]]) -> Draw:
    for rake, magnitude in pairs:
        moment = moment_of(draw[magnitude]) * np.exp(1j * np.radians(draw[rake]))
        draw = draw | {rake: moment.real, magnitude: moment.imag}
    return draw


def _from_moments(draw: Draw, pairs: list[tuple[str, str]]) -> Draw:
    for rake, magnitude in pairs:
        moment = draw[rake] + 1j * draw[magnitude]
        draw = draw | {rake: np.angle(moment, deg=True), magnitude: magnitude_of(abs(moment) + 1)}
    return draw


def _misfit(data: MultiSourceData, fixed: Draw) -> AtDraw:
    """The residuals of a part of each source, about its offset and over its spread."""
    rng = np.random.default_rng(0)
    data = data.subset(rng.permutation(size)[:_OBSERVATIONS] for size in data.layout.sizes)
    sources, values = data.sources.values(), data.values
    forward = data.forward_at_data.numeric({name: np.shape(x) for name, x in fixed.items()})
    which, counts = data.layout.source_index, data.layout.sizes
    centred = [data.options.offset and not is_sparse(s) and "tilt" not in s for s in sources]
    spread = np.array([values[span].std() for span in data.layout.spans])
    scale = np.hypot(spread[which], column(sources, "sd", 0.0))
    scale[scale == 0] = np.inf

    def misfit(draw: Draw) -> np.ndarray:
        left = values - forward(fixed | draw)
        return (left - (centred * np.bincount(which, left) / counts)[which]) / scale

    return misfit


def _rescaled(misfit: Misfit, at: np.ndarray, linear: np.ndarray, width: np.ndarray) -> np.ndarray:
    """``at`` with the best values of the parameters in which the misfit is linear."""
    steps, left = np.diag(width)[linear], misfit(at)
    design = np.reshape([left - misfit(at + step) for step in steps], (len(steps), len(left)))
    return at + np.linalg.lstsq(design.T, left)[0] @ steps
