"""Whether measurements of the ground's motion could be true, however they were read."""

import numpy as np
import xarray as xr

from ..core.messages import warn
from .units import parse_units

_MOST_METRES = 20.0  # in all, or in a year: more than most points move in any earthquake
_SAMPLE = 10_000


def warn_if_implausible(source: xr.Dataset) -> None:
    if "look" not in source:
        return
    some = source.isel(point=slice(None, None, max(1, source.sizes["point"] // _SAMPLE)))
    for doubt in (_of_look(some), _of_size(some), _of_place(some)):
        if doubt:
            warn(doubt)


def _of_look(source: xr.Dataset) -> str | None:
    look = source["look"].to_numpy().reshape(-1, 3)
    east, north, up = look.T
    # GNSS components and along-track offsets are level or upright, and may point anywhere.
    along_orbit = (np.abs(north) > np.abs(east)) & (up > 0.1) & (up < 0.99)
    if along_orbit.mean() > 0.25:
        return (
            f"The look vector {_shown(look, along_orbit)} points north or south, where a "
            "satellite's points east or west, except near a pole. Check that it is (east, north, "
            "up). ISCE's and MintPy's angle, anticlockwise from north, is azimuth=, not heading=."
        )
    if (up < -0.1).any():
        return (
            f"The look vector {_shown(look, up < -0.1)} points down, so values are taken as "
            "positive away from the satellite. If they are positive toward it, negate the vector."
        )
    return None


def _of_size(source: xr.Dataset) -> str | None:
    units = parse_units(source["value"].attrs.get("units"))
    size = np.quantile(np.abs(source["value"].to_numpy()), 0.95)
    if units is None or units.length == "rad" or size * units.metres < _MOST_METRES:
        return None
    return (
        f"The ground moves by {size:,.0f} {units}, which is too much for anything but ice or a "
        "landslide. Check units=, and that the right column or band was read."
    )


def _of_place(source: xr.Dataset) -> str | None:
    x = source["x"].to_numpy()
    extent = np.ptp(x, axis=0).max()
    in_range = x.shape[1] == 2 and (np.abs(x) <= [360, 90]).all()
    if not (in_range and 0 < extent < min(10, np.abs(x).max() / 5)):
        return None
    return (
        f"Coordinates such as ({x[0, 0]:g}, {x[0, 1]:g}) look like degrees, but are taken as "
        "lengths. Convert them with tc.to_local, or read the file with crs='EPSG:4326'."
    )


def _shown(look: np.ndarray, doubtful: np.ndarray) -> tuple[float, ...]:
    return tuple(look[np.argmax(doubtful)].round(2).tolist())
