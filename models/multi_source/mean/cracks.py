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
_CRACKS = (0.0, 0.0), *((72.0 * i, np.degrees(np.arctan(2))) for i in range(5))
_SIDE = 0.01  # of a crack, over its depth
_PLACE = "east", "north", "poisson_ratio", "top_depth"
_ARGUMENTS = *_PLACE, "length", "width", "opening", "strike", "dip"


def deviatoric_signals(
    models: ForwardModels, name: str, source: xr.Dataset, x: np.ndarray, box_means: bool
) -> Callable[[Placed, Mapping[str, np.ndarray]], np.ndarray]:
    """Return a function for the signals (6, n) at a source of six deviatoric moment tensors.

    Each is a crack at a sphere's centre, which opens by the sphere's volume change. The six
    together swell as a sphere does, so their mean is subtracted from each.
    """
    projected = Projected(ForwardModels(okada, [name]), {name: source}, {name: x}, box_means)
    crack_signal = projected.numeric(dict.fromkeys(_ARGUMENTS, ()))
    lowest = float(source["elevation"].min()) if "elevation" in source else 0.0

    def at(sphere: Placed, theta: Mapping[str, np.ndarray]) -> np.ndarray:
        if sphere not in bodies_in(models.of(name)):
            return np.zeros((len(_CRACKS), len(x)))
        body: Draw = sphere.arguments(selected(theta, models.selection(name, theta)))
        side = _SIDE * abs(body["depth"] + lowest)
        place = body["east"], body["north"], body["poisson_ratio"], body["depth"], side, side
        cracks = [
            (*place, body["volume_change"] / side**2, *angles) for angles in np.array(_CRACKS)
        ]
        signals = np.array(
            [crack_signal(dict(zip(_ARGUMENTS, crack, strict=True))) for crack in cracks]
        )
        return signals - signals.mean(0)

    return at
