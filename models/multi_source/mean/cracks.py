"""The ways in which a small body can differ from a sphere: the deviatoric moment tensors."""

from collections.abc import Callable, Mapping

import numpy as np
import xarray as xr

from ...core.types import Draw
from ...forward.dislocation import okada
from .bodies import Placed, bodies_in
from .forward_models import ForwardModels, selected
from .projection import Projected

SPHERES = ("mogi", "mctigue")
# Strikes and dips. Their normals are an icosahedron's axes, so that they favour no direction.
_CRACKS = (0.0, 0.0), *((72.0 * turn, np.degrees(np.arctan(2))) for turn in range(5))
_SIDE = 0.01  # of a crack, over its depth
_PLACE = "east", "north", "poisson_ratio", "top_depth"
_ARGUMENTS = *_PLACE, "length", "width", "opening", "strike", "dip"


def shape_changes(
    models: ForwardModels, name: str, source: xr.Dataset, x: np.ndarray, box_means: bool
) -> Callable[[Placed, Mapping[str, np.ndarray]], np.ndarray]:
    """Return what a source sees (6, n) if a sphere's volume opens each crack at its centre instead.

    The six cracks together swell as a sphere does, so their mean is taken from each.
    """
    projected = Projected(ForwardModels(okada, [name]), {name: source}, {name: x}, box_means)
    seen = projected.numeric(dict.fromkeys(_ARGUMENTS, ()))
    lowest = float(source["elevation"].min()) if "elevation" in source else 0.0

    def at(sphere: Placed, theta: Mapping[str, np.ndarray]) -> np.ndarray:
        if sphere not in bodies_in(models.of(name)):
            return np.zeros((len(_CRACKS), len(x)))
        own: Draw = sphere.own(selected(theta, models.selection(name, theta)))
        side = _SIDE * abs(own["depth"] + lowest)
        place = own["east"], own["north"], own["poisson_ratio"], own["depth"], side, side
        each = [(*place, own["volume_change"] / side**2, *angles) for angles in np.array(_CRACKS)]
        cracks = np.array([seen(dict(zip(_ARGUMENTS, crack, strict=True))) for crack in each])
        return cracks - cracks.mean(0)

    return at
