"""Look vectors, (east, north, up) from the ground to the satellite, from each convention.

A few pixels with an impossible geometry become NaN. Many mean that it was given wrongly.
"""

from collections.abc import Callable, Collection

import numpy as np

from ...geo.sphere import EARTH_RADIUS_KM

type Values = float | np.ndarray  # one for the scene, or one for each pixel
type Convention = tuple[str, ...]  # the names of the quantities that give a look vector

COMPONENTS = ("look_east", "look_north", "look_up")
_MAX_BAD_FRACTION = 0.25


def from_components(east: Values, north: Values, up: Values) -> np.ndarray:
    look = _vector(east, north, up)
    length = np.sqrt(np.einsum("...i,...i", look, look))
    valid = length > 0  # processors fill their rasters with zeros outside the swath
    for good, complaint in (
        (np.abs(length - 1) <= 0.02, "is not a unit vector. Give (east, north, up)"),
        (look[..., 2] >= 0, "points down. Negate it, to point from the ground to the satellite"),
    ):
        if (first := _first_bad_if_many(~good, valid)) is not None:
            shown = tuple(look.reshape(-1, 3)[first].round(3).tolist())
            raise ValueError(f"the look vector {shown} {complaint}")
        valid = valid & good
    look[~valid] = np.nan
    return look


def from_azimuth(azimuth: Values, incidence: Values) -> np.ndarray:
    """Return look vectors from the azimuth and the incidence, in degrees.

    The azimuth is the satellite's direction, anticlockwise from north. The incidence is from the
    vertical.
    """
    incidence = np.asarray(incidence)
    good = is_incidence(incidence)
    if (first := _first_bad_if_many(~good, np.abs(incidence) > 0)) is not None:
        raise ValueError(
            f"an incidence of {incidence.flat[first]:g} is not a radar's. Give it in degrees from "
            "the vertical; for HyP3's angles in radians, pass lv_theta= and lv_phi="
        )
    a, i = np.radians(azimuth), np.radians(np.where(good, incidence, np.nan))
    return _vector(-np.sin(a) * np.sin(i), np.cos(a) * np.sin(i), np.cos(i))


def from_heading(heading: Values, incidence: Values) -> np.ndarray:
    """Return look vectors from a right-looking radar's heading and incidence, in degrees.

    The heading is the direction of flight, clockwise from north.
    """
    return from_azimuth(90 - heading, incidence)


def from_elevation(theta: Values, phi: Values) -> np.ndarray:
    """Return look vectors from HyP3's and GAMMA's angles, in radians.

    ``theta`` is the elevation above the horizontal, and ``phi`` is anticlockwise from east.
    """
    theta, phi = np.broadcast_arrays(theta, phi)
    good = (theta >= 0) & (theta <= np.pi / 2 + 1e-6) & (np.abs(phi) <= 2 * np.pi)
    valid = (np.abs(theta) > 0) & ~np.isnan(phi) if theta.ndim else good
    if _first_bad_if_many(~good, valid) is not None:
        raise ValueError(
            "lv_theta= and lv_phi= must be in radians, as HyP3 writes them, with lv_theta above "
            "the horizontal"
        )
    theta = np.where(good & valid, theta, np.nan)
    return _vector(np.cos(theta) * np.cos(phi), np.cos(theta) * np.sin(phi), np.sin(theta))


CONVENTIONS: dict[Convention, Callable[..., np.ndarray]] = {
    COMPONENTS: from_components,
    ("lv_theta", "lv_phi"): from_elevation,
    ("azimuth", "incidence"): from_azimuth,
    ("heading", "incidence"): from_heading,
}


def convention_of(given: Collection[str], stated: Collection[str]) -> Convention | None:
    """Return the first convention that uses all the user gave, and that the file can complete."""
    for convention in CONVENTIONS:
        if set(given) <= set(convention) <= {*given, *stated}:
            return convention
    return None


def across_swath(look: np.ndarray, x: np.ndarray, radius_ratio: float) -> np.ndarray:
    """Return the look vectors at ``x``, in metres from the place where ``look`` holds.

    The Earth is a sphere, and ``radius_ratio`` is its radius over the orbit's.
    """
    sine = np.hypot(*look[:2])
    toward = look[:2] / sine
    from_nadir = np.arcsin(sine) - np.arcsin(radius_ratio * sine)  # at the Earth's centre
    from_nadir = from_nadir - x @ toward / (1e3 * EARTH_RADIUS_KM)
    incidence = np.arctan2(np.sin(from_nadir), np.cos(from_nadir) - radius_ratio)
    return np.column_stack([np.outer(np.sin(incidence), toward), np.cos(incidence)])


def is_from_orbit(look: np.ndarray, latitude: float) -> bool:
    """Tell whether a satellite in a near-polar orbit could look this way, at this latitude.

    Its track leaves the meridian by asin(cos(inclination) / cos(latitude)), with an inclination
    of up to 100°. The margins are for its distance from the scene, and for the Earth's spin.
    """
    cosine = np.cos(np.radians(min(abs(latitude) + 5, 80)))
    max_angle = max(45, 15 + np.degrees(np.arcsin(min(np.sin(np.radians(10)) / cosine, 1))))
    east, north, up = np.abs(look.T)
    is_oblique = (up > 0.1) & (up < 0.99)  # components and along-track offsets may point anywhere
    is_impossible = is_oblique & (np.degrees(np.arctan2(north, east)) > max_angle)
    return bool(is_impossible.mean() <= _MAX_BAD_FRACTION)


def is_incidence(angle: Values) -> np.ndarray:
    """Flag the angles that can be an incidence in degrees.

    Any under π/2 are in radians, or were averaged with the zeros outside the swath.
    """
    return np.greater_equal(angle, np.pi / 2) & np.less(angle, 90)


def _first_bad_if_many(bad: np.ndarray, valid: np.ndarray) -> int | None:
    """Return the index of the first bad pixel if too many valid ones are bad, and else None."""
    if np.ndim(bad) == 0:
        return 0 if bad else None
    bad = bad & valid
    return int(np.argmax(bad)) if bad.sum() > _MAX_BAD_FRACTION * valid.sum() else None


def _vector(east: Values, north: Values, up: Values) -> np.ndarray:
    return np.stack(np.broadcast_arrays(east, north, up), axis=-1).astype(float, copy=False)
