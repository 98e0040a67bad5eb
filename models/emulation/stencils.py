"""Linear interpolation along an axis, among scattered nodes, and on the sphere.

With ``extend``, points up to about a cell beyond the nodes take the edge's values, and do not count
as outside.
"""

from typing import Literal, NamedTuple

import cftime
import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage, spatial

from ..geo.grids import bracket
from ..geo.sphere import circles_globe, eastward, wrap
from ..prepare.coordinates import in_terms_of

_ROUNDING = 1e-6  # Coordinates are often stored in single precision.
_POLAR = 60.0  # Nodes all round a pole cover it if they reach this latitude.


class Stencil(NamedTuple):
    """An interpolation stencil for n points: cells (n, c), weights, and a mask of those outside."""

    cells: np.ndarray
    weights: np.ndarray
    outside: np.ndarray


def is_time(values: np.ndarray) -> bool:
    """Tell whether values are durations, or dates in any calendar."""
    return values.dtype.kind in "mM" or isinstance(next(values.flat, None), cftime.datetime)


def is_continuous(values: np.ndarray) -> bool:
    """Tell numbers and times from labels."""
    return values.dtype.kind in "iuf" or is_time(values)


def as_numbers(
    values: np.ndarray, unit: Literal["s", "D"], origin: np.ndarray | None = None
) -> np.ndarray:
    """Return coordinates as floats. Times are counted from the origin, or else the earliest."""
    if not is_time(values):
        return values.astype(float)
    elapsed = values - (values.min() if origin is None else origin)
    durations = np.asarray(elapsed, "m8[us]" if values.dtype == object else None)
    return durations / np.timedelta64(1, unit)


def single_cell(cells: np.ndarray) -> Stencil:
    """Return the stencil that gives each point one cell, where −1 marks a point outside."""
    return Stencil(cells.clip(0)[:, None], np.ones((len(cells), 1)), cells < 0)


def along_axis(
    coordinate: xr.DataArray, points: np.ndarray, extend: bool, is_longitude: bool = False
) -> Stencil:
    """Interpolate along one axis in any order, or look the points up if it holds labels."""
    name, nodes = coordinate.name, coordinate.values
    if points.dtype.kind not in "iuf":
        points = in_terms_of(xr.DataArray(points), coordinate)
    if nodes.shape == points.shape and nodes.dtype == points.dtype and (nodes == points).all():
        return single_cell(np.arange(len(nodes)))
    if not pd.Index(nodes).is_unique:
        raise ValueError(f"The simulator's coordinate {name!r} repeats values. Make them distinct.")
    if not is_continuous(nodes):
        return single_cell(pd.Index(nodes.astype(str)).get_indexer(pd.Index(points.astype(str))))
    try:
        if is_time(nodes) != is_time(points):
            raise TypeError
        axis, targets = (as_numbers(x, "s", nodes[0]) for x in (nodes, points))
    except (TypeError, ValueError):
        raise ValueError(
            f"The points' {name!r} has values like {points[0]!r}, and the simulator's like "
            f"{nodes[0]!r}. Give them the same type."
        ) from None
    axis, order = eastward(axis) if is_longitude else (np.sort(axis), np.argsort(axis))
    if is_longitude:
        if circles_globe(axis):
            axis, order = np.append(axis, axis[0] + 360), np.append(order, order[0])
        targets = wrap(targets, (axis[0] + axis[-1]) / 2 - 180)
    position = np.zeros(len(targets))
    if axis[-1] > axis[0]:  # Not if there is one node, or one is NaN.
        position = np.add(*bracket(np.nan_to_num(axis), np.nan_to_num(targets)))
    position = np.where(np.abs(position - position.round()) < _ROUNDING, position.round(), position)
    before = position.astype(int)
    after = np.minimum(before + 1, len(axis) - 1)
    slack = _ROUNDING * np.ptp(axis) + 1e-7 * np.abs(axis).max()
    ends = np.pad(axis, int(extend), mode="reflect", reflect_type="odd")
    return Stencil(
        order[np.column_stack([before, after])],
        np.column_stack([1 - (position - before), position - before]),
        ~((targets >= ends[0] - slack) & (targets <= ends[-1] + slack)),
    )


def scattered(nodes: np.ndarray, points: np.ndarray, extend: bool) -> Stencil:
    """Interpolate points (n, d) on the Delaunay triangles of a list or a grid of nodes (..., d)."""
    finite_nodes = np.flatnonzero(np.isfinite(nodes).all(axis=-1))
    flat = nodes.reshape(-1, nodes.shape[-1])[finite_nodes]
    origin, size = flat.min(axis=0), np.ptp(flat, axis=0)
    size[size == 0] = 1.0
    undefined = ~np.isfinite(points).all(axis=1)
    flat, points = (flat - origin) / size, np.nan_to_num((points - origin) / size)
    tree = spatial.KDTree(flat)
    distance, nearest = tree.query(points)
    outside = distance > _ROUNDING
    cells = np.tile(nearest[:, None], flat.shape[1] + 1)
    weights = np.full(cells.shape, 1 / cells.shape[1])
    if outside.any() and np.linalg.matrix_rank(flat - flat[0]) == flat.shape[1]:
        mesh = spatial.Delaunay(flat)
        simplex = mesh.find_simplex(points, tol=_ROUNDING)
        affine, corners = mesh.transform[simplex], mesh.simplices[simplex]
        leading = np.einsum("nij,nj->ni", affine[:, :-1], points - affine[:, -1])
        barycentric = np.column_stack([leading, 1 - leading.sum(axis=1)])
        between = outside & (simplex >= 0)
        if nodes.ndim > 2 and _is_ordered(nodes):
            # A triangle much larger than the grid's cells spans a bay or a hole in it.
            cell = ndimage.morphological_gradient(nodes / size, [3] * (nodes.ndim - 1) + [1])
            corner_distance = np.sum(
                barycentric * np.linalg.norm(flat[corners] - points[:, None], axis=-1), 1
            )
            between &= corner_distance <= np.linalg.norm(cell, axis=-1).ravel()[nearest]
        cells[between], weights[between] = corners[between], barycentric[between]
        outside &= ~between
    if extend:
        outside &= distance > tree.query(flat[nearest], [min(len(flat), 9)])[0][:, 0]
    return Stencil(finite_nodes[cells], weights, outside | undefined)


def _is_ordered(nodes: np.ndarray) -> bool:
    """Tell whether no row or column of a grid doubles back, so that neighbours are close."""
    steps = (np.diff(np.moveaxis(nodes, axis, 0), axis=0) for axis in range(nodes.ndim - 1))
    return all((np.sum(step[1:] * step[:-1], axis=-1) >= 0).all() for step in steps)


def on_sphere(nodes: np.ndarray, points: np.ndarray, extend: bool) -> Stencil:
    """Interpolate as `scattered` does, where the first two coordinates are longitude and latitude.

    A region is triangulated in degrees about its middle. Nodes that surround the Earth's axis
    are triangulated on an azimuthal equidistant map of each hemisphere.
    """
    meridians = eastward(nodes[..., 0][np.isfinite(nodes[..., 0])])[0]

    def project(places: np.ndarray, pole: int = 0) -> np.ndarray:
        lon, lat, *others = np.moveaxis(places, -1, 0)
        if not pole:
            return np.stack([wrap(lon, meridians[[0, -1]].mean() - 180), lat, *others], -1)
        radius, angle = np.where(abs(lat) <= 90.001, 90 - pole * lat, np.nan), np.radians(lon)
        return np.stack([radius * np.cos(angle), radius * np.sin(angle), *others], -1)

    if np.ptp(meridians) < 180:
        return scattered(project(nodes), project(points), extend)
    north = points[:, 1] >= 0
    parts = []
    for pole, hemisphere in (1, points[north]), (-1, points[~north]):
        parts.append(scattered(project(nodes, pole), project(hemisphere, pole), extend))
        if (edge := np.nanmax(pole * nodes[..., 1])) < _POLAR:
            slack = 360 / np.sqrt(nodes.size) if extend else 90 * _ROUNDING
            parts[-1].outside[pole * hemisphere[:, 1] > edge + slack] = True
    order = np.argsort(np.argsort(~north, kind="stable"))
    return Stencil(*(np.concatenate(halves)[order] for halves in zip(*parts, strict=True)))
