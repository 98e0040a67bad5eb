"""Least-squares fits of a compound source, as places to search for the posterior's modes from.

From a random start, one part of a sum tends to settle on nothing, while the Gaussian processes
take up the signal that it missed. Least squares has no such way out, and costs far less.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import pymc as pm
from scipy import optimize

from ..core.types import Draw
from ..priors.specs import INTERPRETED
from .built_in import AMPLITUDES, name_of
from .forward_model import Projected
from .layout import is_sparse, lay_out

if TYPE_CHECKING:
    from .model import MultiSourceModel

_SIMPLE = 5  # free parameters, up to which random starts do well
_OBSERVATIONS = 200  # of each source
_CANDIDATES, _POLISHED, _KEPT = 200, 8, 2
_STEPS = 30

type Misfit = Callable[[np.ndarray], np.ndarray]


def least_squares_starts(model: "MultiSourceModel") -> list[Draw]:
    free = [name for name in model._forward_names if name in model._calibration_names]
    if not name_of(model._forward) or len(free) <= _SIMPLE:
        return []
    variables = [model._value[name] for name in model._forward_names]
    try:
        columns = pm.draw(variables, _CANDIDATES, random_seed=0, mode=INTERPRETED)
    except NotImplementedError:  # an improper prior
        return []
    draws = dict(zip(model._forward_names, columns, strict=True))
    misfit = _misfit(model, free, {name: column[0] for name, column in draws.items()})
    candidates = np.column_stack([draws[name] for name in free])
    candidates = candidates[[np.isfinite(misfit(each)).all() for each in candidates]]
    if len(candidates) < _POLISHED:
        return []
    # Between buried sources, all are buried.
    low, high = candidates.min(0), candidates.max(0)
    linear = np.flatnonzero([name.endswith(AMPLITUDES) for name in free])
    scaled = [_rescaled(misfit, each, linear, high - low).clip(low, high) for each in candidates]
    scaled.sort(key=lambda each: np.square(misfit(each)).sum())
    fits = [
        optimize.least_squares(misfit, each, bounds=(low, high), x_scale="jac", max_nfev=_STEPS)
        for each in scaled[:_POLISHED]
    ]
    fits.sort(key=lambda fit: fit.cost)
    distinct = [f for i, f in enumerate(fits) if not i or f.cost > 1.01 * fits[i - 1].cost]
    return [dict(zip(free, map(np.asarray, fit.x), strict=True)) for fit in distinct[:_KEPT]]


def _misfit(model: "MultiSourceModel", free: list[str], fixed: Draw) -> Misfit:
    """The residuals of a part of each source, about its offset and over its spread."""
    rng = np.random.default_rng(0)
    sources = {
        name: source.isel(point=rng.permutation(source.sizes["point"])[:_OBSERVATIONS])
        for name, source in model._layout.sources.items()
    }
    layout = lay_out(sources)
    projected, values = Projected(model._forward, layout, list(fixed)), layout.column("value")
    which, counts = layout.source_index, np.diff(layout.starts)
    sparse = np.array([is_sparse(source) for source in sources.values()])
    centred = model._options.offset & ~sparse & ["tilt" not in s for s in sources.values()]
    spread = np.array([values[span].std() for span in layout.spans])
    scale = np.hypot(spread[which], layout.column("sd", 0.0))
    scale[scale == 0] = np.inf

    def misfit(parameters: np.ndarray) -> np.ndarray:
        left = values - projected(fixed | dict(zip(free, parameters, strict=True)))
        return (left - (centred * np.bincount(which, left) / counts)[which]) / scale

    return misfit


def _rescaled(misfit: Misfit, at: np.ndarray, linear: np.ndarray, width: np.ndarray) -> np.ndarray:
    """``at`` with the best values of the parameters in which the misfit is linear."""
    steps, left = np.diag(width)[linear], misfit(at)
    design = np.reshape([left - misfit(at + step) for step in steps], (len(steps), len(left)))
    return at + np.linalg.lstsq(design.T, left)[0] @ steps
