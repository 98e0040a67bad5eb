"""Longitude and latitude in degrees: unit vectors, and wrapping around the globe."""

import numpy as np
from numpy.typing import ArrayLike

EARTH_RADIUS_KM = 6371.0


def unit_vectors(lon: ArrayLike, lat: ArrayLike) -> np.ndarray:
    """Return the points (..., 3) on the unit sphere at these longitudes and latitudes."""
    east, north = np.broadcast_arrays(*(np.radians(np.asarray(a, float)) for a in (lon, lat)))
    return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], -1)


def lon_lat(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the longitudes, in [-180, 180], and the latitudes of vectors (..., 3)."""
    x, y, z = np.moveaxis(points, -1, 0)
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))


def wrap[T: (np.ndarray, float)](lon: T, west: float = -180.0) -> T:
    """Wrap longitudes into [west, west + 360). Any that are already in that range stay exact.

    A longitude that is a rounding error short of ``west`` may round up to ``west + 360``.
    """
    turns = np.floor((lon - west) / 360)
    overshot = lon - 360 * turns < west  # the subtraction above rounded up to a whole turn
    return lon - 360 * (turns - overshot)


def may_be_degrees(units: object) -> bool:
    """Tell whether an axis's units, if it has any, are neither lengths nor radians."""
    return not str(units).casefold().startswith(("m", "k", "cm", "um", "nm", "f", "us", "rad"))


def eastward(lon: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct meridians in ascending order from the widest gap, and their indices."""
    wrapped, index = np.unique(wrap(np.round(lon.astype(float), 9), 0), return_index=True)
    first = np.argmax(np.diff(wrapped, prepend=wrapped[-1] - 360))
    wrapped[:first] += 360
    return np.roll(wrapped, -first), np.roll(index, -first)


def circles_globe(meridians: np.ndarray) -> bool:
    """Tell whether the gap between the ends of `eastward`'s meridians is only one more step."""
    return bool(360 - np.ptp(meridians) < 1.5 * np.diff(meridians).max(initial=0))


def unwrap_longitudes(lon: np.ndarray) -> np.ndarray:
    """Unwrap the longitudes of a region that straddles the ends of their range. Leave any other."""
    finite = lon[np.isfinite(lon)]
    meridians = eastward(finite)[0]
    gap = 360 - np.ptp(meridians)
    if circles_globe(meridians) or gap < 1.5 * (360 - np.ptp(finite)):
        return lon
    return wrap(lon, meridians[0] - gap / 2 - 360 * (finite.min() >= 0))


def normalised(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
