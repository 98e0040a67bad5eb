"""Matching of the pixels that several sources share, whatever their grids."""

from collections.abc import Mapping

import numba
import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from ..geo.projection import unproject
from .observations import checked, in_lengths
from .origins import Source, placed, share_origin
from .units import units_of

# The match radius, in pixels. A point inside a pixel is at most 0.71 from its centre, and the next
# centre is at 1.
_RADIUS = 0.75
_PATCH = 4000  # points from which the spacing is estimated
_DENSE = 10_000  # points above which even scattered ones count as pixels


def prepare_maps(sources: Mapping[str, Source]) -> dict[str, xr.Dataset]:
    """Check that the sources are maps, and give them one origin and one unit of length."""
    if not isinstance(sources, Mapping) or isinstance(sources, xr.Dataset) or not sources:
        raise ValueError("Pass a dict of sources, as in {'asc': scene}.")
    maps = {n: checked(s, f"Source {n!r}") for n, s in share_origin(sources).items()}
    for name, source in maps.items():
        if (shape := source["x"].shape)[1] != 2:
            raise ValueError(f"Source {name!r} is not a map: x has shape {shape}, not (n, 2).")
    lengths = {units_of(source["x"]) for source in maps.values()}
    units = lengths.pop() if len(lengths) == 1 else "m"
    return {name: in_lengths(source, units, f"Source {name!r}") for name, source in maps.items()}


def bounds(*points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the corners of the points' bounding box. Going by column is several times faster."""
    low = [min(x[:, axis].min() for x in points) for axis in (0, 1)]
    high = [max(x[:, axis].max() for x in points) for axis in (0, 1)]
    return np.array(low), np.array(high)


def pixel_size(x: np.ndarray) -> np.ndarray:
    """Estimate the spacing in x and y from nearest neighbours. Sparse, scattered points give 0."""
    patch = x
    if len(x) > _PATCH:
        sample = x[:: max(1, len(x) // 1000)]
        middle = sample[np.argmin(np.abs(sample - np.median(sample, axis=0)).sum(axis=1))]
        distance = np.maximum(np.abs(x[:, 0] - middle[0]), np.abs(x[:, 1] - middle[1]))
        patch = x[distance <= np.partition(distance, _PATCH)[_PATCH]]
    patch = np.unique(patch, axis=0)
    if len(patch) < 2:
        return np.zeros(2)
    distance, neighbour = KDTree(patch).query(patch, k=range(2, min(25, len(patch)) + 1))
    step = np.abs(patch[neighbour] - patch[:, None])
    across = step[..., 0] > step[..., 1]
    nearest = [np.where(side, distance, np.inf).min(axis=1) for side in (across, ~across)]
    size = np.array([np.quantile(distances, 0.4, method="lower") for distances in nearest])
    size = np.where(np.isfinite(size), size, size.min())
    regular = (np.mean(np.abs(d / s - 1) < 0.03) for d, s in zip(nearest, size, strict=True))
    on_grid = all(share > 0.3 for share in regular)
    at_grid_steps = np.abs(distance[:, 0] / size.min() - 1) < 0.03
    return size if len(x) > _DENSE or (on_grid and at_grid_steps.mean() > 0.7) else np.zeros(2)


def shared_pixels(sources: Mapping[str, xr.Dataset]) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return the coarsest source's pixels that all cover, (m, 2), and their indices in each."""
    points = {name: np.ascontiguousarray(s["x"].to_numpy(), float) for name, s in sources.items()}
    first = next(iter(points.values()))
    if all(np.array_equal(x, first) for x in points.values()):
        return first, dict.fromkeys(points, np.arange(len(first)))
    sizes = {name: pixel_size(x) for name, x in points.items()}
    areas = {name: size.prod() or np.inf for name, size in sizes.items()}
    reference = next(name for name, area in areas.items() if area >= 0.98 * max(areas.values()))
    x = points[reference]
    indices = {reference: np.arange(len(x))}
    for name in sources:
        if name == reference:
            continue
        low, high = bounds(points[name])
        # Scattered points match only where they coincide, but for rounding.
        size = sizes[name] if sizes[name].all() else np.full(2, 2e-5 * (high - low).max() or 1e-9)
        match = _nearest(x, points[name], low, high, size)
        is_matched = match >= 0
        x = x[is_matched]
        indices = {other: k[is_matched] for other, k in indices.items()} | {name: match[is_matched]}
    return x, {name: indices[name] for name in sources}


@numba.njit(cache=True, nogil=True)
def _nearest(
    queries: np.ndarray, points: np.ndarray, low: np.ndarray, high: np.ndarray, size: np.ndarray
) -> np.ndarray:
    """Return each query's nearest neighbour within the match radius, or -1, by a cell list."""
    width, height = (high[0] - low[0]) / size[0], (high[1] - low[1]) / size[1]
    cell = max(2 * _RADIUS, (width * height / len(points)) ** 0.5, (width + height) / len(points))
    columns, rows = int(width / cell) + 1, int(height / cell) + 1
    head = np.full(columns * rows, -1, np.int32)
    next_in_cell = np.empty(len(points), np.int32)
    for k in range(len(points)):
        i = int((points[k, 0] - low[0]) / size[0] / cell)
        j = int((points[k, 1] - low[1]) / size[1] / cell)
        next_in_cell[k] = head[j * columns + i]
        head[j * columns + i] = k
    match = np.full(len(queries), -1, np.int64)
    for q in range(len(queries)):
        u, v = (queries[q, 0] - low[0]) / size[0], (queries[q, 1] - low[1]) / size[1]
        if not (-1 < u < width + 1 and -1 < v < height + 1):
            continue
        best = _RADIUS**2
        for j in range(max(0, int((v - _RADIUS) / cell)), min(rows, int((v + _RADIUS) / cell) + 1)):
            last = min(columns, int((u + _RADIUS) / cell) + 1)
            for i in range(max(0, int((u - _RADIUS) / cell)), last):
                k = head[j * columns + i]
                while k >= 0:
                    du = (points[k, 0] - queries[q, 0]) / size[0]
                    dv = (points[k, 1] - queries[q, 1]) / size[1]
                    if du * du + dv * dv < best:
                        best, match[q] = du * du + dv * dv, k
                    k = next_in_cell[k]
    return match


def at_points(source: xr.Dataset, x: np.ndarray) -> xr.Dataset:
    """Return the source with these coordinates, and longitude and latitude to match."""
    source = source.assign_coords(x=(source["x"].dims, x, source["x"].attrs))
    if "origin" not in source.attrs:
        return source
    origin = source.attrs["origin"]
    return placed(source, *unproject(x[:, 0], x[:, 1], origin), origin)


def source_like(source: xr.Dataset, x: np.ndarray, **variables: np.ndarray) -> xr.Dataset:
    """Return new observations at x, with the source's units and origin."""
    new = source.drop_dims("point").assign_coords(x=(source["x"].dims, x, source["x"].attrs))
    for name, values in variables.items():
        attrs = source[name].attrs if name in source else {}
        new[name] = ("point", "component")[: values.ndim], values, attrs
    return at_points(new, x)
