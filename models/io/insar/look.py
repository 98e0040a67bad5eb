"""Look vectors, (east, north, up) from the ground to the satellite, from processors' angles."""

import numpy as np

type Values = float | np.ndarray


def _vector(east: Values, north: Values, up: Values) -> np.ndarray:
    return np.stack(np.broadcast_arrays(east, north, up), axis=-1).astype(float, copy=False)


def from_components(east: Values, north: Values, up: Values) -> np.ndarray:
    look = _vector(east, north, up)
    # Processors fill the look rasters with zeros outside the swath.
    return np.where(look.any(axis=-1, keepdims=True), look, np.nan) if look.ndim > 1 else look


def from_azimuth(azimuth: Values, incidence: Values) -> np.ndarray:
    """From degrees: the satellite's direction anticlockwise from north, and from the vertical."""
    if np.ndim(incidence):
        incidence = np.where(incidence == 0, np.nan, incidence)
    angles = np.atleast_1d(incidence)
    bad = (angles < np.pi / 2) | (angles >= 90)
    if bad.any():
        raise ValueError(
            f"An incidence of {angles[bad][0]:g} is not a radar's. Give it in degrees from the "
            "vertical; for HyP3's angles in radians, pass lv_theta= and lv_phi=."
        )
    a, i = np.radians(azimuth), np.radians(incidence)
    return _vector(-np.sin(a) * np.sin(i), np.cos(a) * np.sin(i), np.cos(i))


def from_heading(heading: Values, incidence: Values, *, looks_left: bool = False) -> np.ndarray:
    """From degrees: the direction of flight clockwise from north, and the incidence."""
    return from_azimuth((-90 if looks_left else 90) - heading, incidence)


def from_elevation(theta: Values, phi: Values) -> np.ndarray:
    """From HyP3's and GAMMA's radians: above the horizontal, and anticlockwise from east."""
    if np.ndim(theta):
        theta = np.where(theta == 0, np.nan, theta)
    if np.any(np.abs(theta) > np.pi / 2 + 1e-6) or np.any(np.abs(phi) > 2 * np.pi):
        raise ValueError("lv_theta= and lv_phi= must be in radians, as HyP3 writes them.")
    return _vector(np.cos(theta) * np.cos(phi), np.cos(theta) * np.sin(phi), np.sin(theta))


def check_look(file: str, look: np.ndarray) -> None:
    vectors = look.reshape(-1, 3)
    lengths = np.sqrt(np.einsum("ij,ij->i", vectors, vectors))
    for good, complaint in (
        (np.abs(lengths - 1) <= 0.02, "is not a unit vector. Give (east, north, up)"),
        (vectors[:, 2] >= 0, "points down. It must point from the ground to the satellite"),
    ):
        if not good.all():
            shown = tuple(vectors[np.argmin(good)].round(3).tolist())
            raise ValueError(f"{file}: the look vector {shown} {complaint}.")
