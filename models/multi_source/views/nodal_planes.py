"""A fault's two nodal planes, and the weight that a fit gives to each."""

import numpy as np
import xarray as xr

from ...core.messages import Finding
from ...core.parameters import Parameters
from ...forward.fault import auxiliary_plane, plane_vectors
from ..mean.bodies import Placed

_ANGLES = ("strike", "dip", "rake")
_UNDECIDED = 0.05  # the lighter plane's weight, from which the data cannot choose


def nodal_planes(placed: Placed, parameters: Parameters, fit: xr.DataTree) -> xr.Dataset | None:
    """Return each plane's weight and median angles, heavier first, or None for a fixed plane.

    A draw belongs to the plane whose normal is nearer to the draw's. For a plane with no draws, the
    weight is that of its modes by Laplace's approximation.
    """
    names = [placed.name(angle) for angle in _ANGLES]
    is_free = set(names[:2]) <= set(parameters.calibration_names)
    if not is_free or any(map(parameters.shape, names)) or "modes" not in fit.children:
        return None
    modes = parameters.with_constants(fit["modes"].to_dataset())
    posterior = parameters.with_constants(parameters.posterior(fit))
    mode_angles, draw_angles = (
        np.array([dataset[name].values.ravel() for name in names]) for dataset in (modes, posterior)
    )
    weights = modes["mode_weight"].values
    best = mode_angles[:, weights.argmax()]

    def cosines(angles: np.ndarray) -> np.ndarray:
        """Return |cos| between each normal and those of the best mode's two planes, (n, 2)."""
        return abs(plane_vectors(*angles)[0] @ plane_vectors(*best).T)

    plane_of_draw = cosines(draw_angles).argmax(1)
    rows = []
    for plane in range(2):
        in_draws = plane_of_draw == plane
        in_modes = cosines(mode_angles)[:, plane] > 0.5**0.5
        if in_draws.any():
            rows.append([in_draws.mean(), *np.median(draw_angles[:, in_draws], axis=1)])
        elif in_modes.any():
            heaviest = mode_angles[:, in_modes][:, weights[in_modes].argmax()]
            rows.append([weights[in_modes].sum(), *heaviest])
        else:  # the optimisations that started on this plane left it
            rows.append([0.0, *auxiliary_plane(*best)])
    order = np.argsort([-row[0] for row in rows])
    weight, strike, dip, rake = np.array(rows)[order].T
    angles = {"strike": strike % 360, "dip": dip, "rake": (rake + 180) % 360 - 180}
    planes = xr.Dataset({k: ("plane", v, {"units": "degrees"}) for k, v in angles.items()})
    labels = np.argsort(order)[plane_of_draw].reshape(posterior.sizes["chain"], -1)
    planes["weight"] = "plane", weight / weight.sum()
    planes["plane_of_draw"] = ("chain", "draw"), labels
    return planes.assign_coords(chain=posterior["chain"], draw=posterior["draw"], plane=[0, 1])


def plane_finding(placed: Placed, planes: xr.Dataset) -> Finding:
    first, second = (
        f"strike {row.strike:.0f}°, dip {row.dip:.0f}°, rake {row.rake:.0f}°"
        for row in planes.drop_dims(["chain", "draw"]).to_dataframe().itertuples()
    )
    whose = f"{placed.label}'s" if placed.label else "the fault's"
    if planes["weight"].min() < _UNDECIDED:
        summary = f"Of {whose} nodal planes, uniform slip fits better on {first} than on {second}."
        advice = (
            "Uneven slip can reverse that for a buried fault, so weigh the geology and the "
            "aftershocks too."
        )
        return Finding("note", summary, advice)
    shares = (f"{weight:.0%}" for weight in planes["weight"].values)
    summary = (
        f"The data cannot choose between {whose} nodal planes: "
        + ", and ".join(
            f"{share} on {plane}" for share, plane in zip(shares, (first, second), strict=True)
        )
        + "."
    )
    advice = (
        f"Report both: fit[{placed.name('nodal_planes')!r}] says which each draw is on. To choose "
        "one from the geology or aftershocks, give the strike and dip priors."
    )
    return Finding("caution", summary, advice)
