"""What an InSAR file holds before any convention is applied, and its look vectors.

A look vector is (east, north, up) from the ground to the satellite. Processors give it by angles.
"""

from dataclasses import dataclass, field

import numpy as np

from ...geo.projection import LONLAT, transform
from ...geo.sphere import wrap

type Values = float | np.ndarray  # one for the scene, or one for each pixel


@dataclass
class Scene:
    """A raster (rows, columns) with its axes x and y, or points (n,) with their coordinates."""

    file: str
    values: np.ndarray  # NaN for no data
    x: np.ndarray
    y: np.ndarray
    crs: str | None = None
    # A raster's axes, times this (2, 3) affine matrix, are its pixels' centres.
    affine: np.ndarray = field(default_factory=lambda: np.eye(2, 3))
    units: str | None = None
    positive: str | None = None
    wavelength: float | None = None
    look: np.ndarray | None = None  # (3,) or one per point
    declares_nodata: bool = True
    layers: dict[str, np.ndarray] = field(default_factory=dict)  # sd, weight or coherence

    def centres(self, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates of the values at these flat indices."""
        if self.values.ndim == 1:
            return self.x[index], self.y[index]
        row, column = np.divmod(index, len(self.x))
        return _apply(self.affine, self.x[column], self.y[row])

    def has_grid_of(self, other: "Scene") -> bool:
        alike = (self.values.shape, self.crs) == (other.values.shape, other.crs)
        pairs = ((self.x, other.x), (self.y, other.y), (self.affine, other.affine))
        return alike and all(np.array_equal(*pair) for pair in pairs)

    def sample(self, x: np.ndarray, y: np.ndarray, crs: str) -> tuple[np.ndarray, np.ndarray]:
        """The raster's value in the pixel under each point, and which points it covers."""
        x, y = transform(x, y, crs, self.crs or crs)
        if (self.crs or crs) == LONLAT:
            middle = float(_apply(self.affine, self.x.mean(), self.y.mean())[0])
            if (far := np.abs(x - middle) > 180).any():
                x = np.where(far, wrap(x, middle - 180), x)
        x, y = _apply(np.linalg.inv(np.vstack([self.affine, [0, 0, 1]])), x, y)
        (column, in_x), (row, in_y) = _nearest(self.x, x), _nearest(self.y, y)
        covered = in_x & in_y
        return np.where(covered, self.values[row, column], np.nan), covered


def _apply(affine: np.ndarray, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    (a, b, c), (d, e, f) = affine[:2]
    if b == d == 0:
        return a * x + c, e * y + f
    return a * x + b * y + c, d * x + e * y + f


def _nearest(axis: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nearest node, and whether its pixel covers the point. `bracket` would load Numba."""
    order = np.argsort(axis)
    ordered = axis[order]
    half = np.diff(ordered)[[0, -1]] / 2 if len(axis) > 1 else (0.5, 0.5)
    index = np.searchsorted((ordered[1:] + ordered[:-1]) / 2, at)
    # A grid that is registered half a pixel away still covers the scene's edge.
    return order[index], (at >= ordered[0] - 1.01 * half[0]) & (at <= ordered[-1] + 1.01 * half[1])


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


def _vector(east: Values, north: Values, up: Values) -> np.ndarray:
    return np.stack(np.broadcast_arrays(east, north, up), axis=-1).astype(float, copy=False)
