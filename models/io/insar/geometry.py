"""Look vectors, (east, north, up) from the ground to the satellite, from each way to give them.

A few pixels whose geometry cannot be become NaN. If many are so, it was given wrongly.
"""

from collections.abc import Callable, Collection

import numpy as np

type Values = float | np.ndarray  # one for the scene, or one for each pixel
type Way = tuple[str, ...]

COMPONENTS = ("look_east", "look_north", "look_up")
_MOST_SPOILT = 0.25


def from_components(east: Values, north: Values, up: Values) -> np.ndarray:
    look = _vector(east, north, up)
    length = np.sqrt(np.einsum("...i,...i", look, look))
    known = length > 0  # processors fill their rasters with zeros outside the swath
    for good, complaint in (
        (np.abs(length - 1) <= 0.02, "is not a unit vector. Give (east, north, up)"),
        (look[..., 2] >= 0, "points down. Negate it, to point from the ground to the satellite"),
    ):
        if (first := _first_of_many(~good, known)) is not None:
            shown = tuple(look.reshape(-1, 3)[first].round(3).tolist())
            raise ValueError(f"the look vector {shown} {complaint}")
        known = known & good
    look[~known] = np.nan
    return look


def from_azimuth(azimuth: Values, incidence: Values) -> np.ndarray:
    """From degrees: the satellite's direction anticlockwise from north, and from the vertical."""
    incidence = np.asarray(incidence)
    good = is_incidence(incidence)
    if (first := _first_of_many(~good, np.abs(incidence) > 0)) is not None:
        raise ValueError(
            f"an incidence of {incidence.flat[first]:g} is not a radar's. Give it in degrees from "
            "the vertical; for HyP3's angles in radians, pass lv_theta= and lv_phi="
        )
    a, i = np.radians(azimuth), np.radians(np.where(good, incidence, np.nan))
    return _vector(-np.sin(a) * np.sin(i), np.cos(a) * np.sin(i), np.cos(i))


def from_heading(heading: Values, incidence: Values) -> np.ndarray:
    """From degrees: the flight of a radar that looks right, clockwise from north."""
    return from_azimuth(90 - heading, incidence)


def from_elevation(theta: Values, phi: Values) -> np.ndarray:
    """From HyP3's and GAMMA's radians: above the horizontal, and anticlockwise from east."""
    theta, phi = np.broadcast_arrays(theta, phi)
    good = (theta >= 0) & (theta <= np.pi / 2 + 1e-6) & (np.abs(phi) <= 2 * np.pi)
    known = (np.abs(theta) > 0) & ~np.isnan(phi) if theta.ndim else good
    if _first_of_many(~good, known) is not None:
        raise ValueError(
            "lv_theta= and lv_phi= must be in radians, as HyP3 writes them, with lv_theta above "
            "the horizontal"
        )
    theta = np.where(good & known, theta, np.nan)
    return _vector(np.cos(theta) * np.cos(phi), np.cos(theta) * np.sin(phi), np.sin(theta))


WAYS: dict[Way, Callable[..., np.ndarray]] = {
    COMPONENTS: from_components,
    ("lv_theta", "lv_phi"): from_elevation,
    ("azimuth", "incidence"): from_azimuth,
    ("heading", "incidence"): from_heading,
}


def way_of(given: Collection[str], stated: Collection[str]) -> Way | None:
    """The first way that uses all that the user has given, and what it needs of the file's."""
    return next((way for way in WAYS if set(given) <= set(way) <= {*given, *stated}), None)


def is_incidence(angle: Values) -> np.ndarray:
    """Those under π/2 are radians, or were averaged with the zeros outside the swath."""
    return np.greater_equal(angle, np.pi / 2) & np.less(angle, 90)


def _first_of_many(bad: np.ndarray, known: np.ndarray) -> int | None:
    if np.ndim(bad) == 0:
        return 0 if bad else None
    bad = bad & known
    return int(np.argmax(bad)) if bad.sum() > _MOST_SPOILT * known.sum() else None


def _vector(east: Values, north: Values, up: Values) -> np.ndarray:
    return np.stack(np.broadcast_arrays(east, north, up), axis=-1).astype(float, copy=False)
