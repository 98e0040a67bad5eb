"""Regions of the sphere as rings of vertices, and quadrature over them.

A ring is an array (k, 2) of longitudes and latitudes, joined by lines that are straight in those
coordinates, as in GeoJSON. Its longitudes are continuous, so they may pass 180 or 360.
Anticlockwise rings add area, and clockwise ones (holes) take it away.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from .axes import geographic_axis
from .grids import LonLatGrid
from .sphere import wrap

type Region = list[np.ndarray]

_GAUSS_POINTS = (1 + np.array([-1, 1]) / np.sqrt(3)) / 2  # on [0, 1], of weight ½ each
_MAX_PANELS = 100_000
_MAX_BANDS = 400


def as_region(spec: object, label: str) -> Region:
    """Read bounds (west, east, south, north), vertices (k, 2), a GeoJSON shape or a mask."""
    if isinstance(spec, xr.DataArray):
        return _mask_rings(read_mask(spec, label))
    spec = getattr(spec, "__geo_interface__", spec)
    if isinstance(spec, Mapping):
        shape = spec.get("geometry") or spec
        if shape.get("type") not in ("Polygon", "MultiPolygon"):
            raise ValueError(f"{label} is a {shape.get('type')}; pass a Polygon or MultiPolygon.")
        parts = [shape["coordinates"]] if shape["type"] == "Polygon" else shape["coordinates"]
        rings = [
            _ring(_numbers(ring, label)[..., :2], label)[:: -1 if is_hole else 1]
            for part in parts
            for is_hole, ring in enumerate(part)
        ]
        if sum(map(_signed_area, rings)) <= 0:
            raise ValueError(f"{label} encloses no area. Check its coordinates.")
        return rings
    if isinstance(spec, pd.DataFrame) and {"lon", "lat"} <= set(map(geographic_axis, spec)):
        spec = spec.rename(columns=geographic_axis)[["lon", "lat"]]
    numbers = _numbers(spec, label)
    return [box(*numbers, label=label) if numbers.shape == (4,) else _ring(numbers, label)]


def read_mask(mask: xr.DataArray, label: str) -> LonLatGrid:
    """Return a mask as a grid of ones and zeros. Missing values count as zero."""
    grid = LonLatGrid(mask, label)
    if not np.isin(np.nan_to_num(grid.values), (0, 1)).all():
        raise ValueError(f"{label} must be true or false in each cell, as `abs(grid) < 0.1` is.")
    if not np.any(grid.values == 1):
        raise ValueError(f"{label} is false everywhere. Mark at least one cell, or leave it out.")
    return grid


def region_quadrature(region: Region, step: float) -> tuple[np.ndarray, ...]:
    """Return Gauss–Legendre nodes over a region: longitudes, latitudes and weights (steradians).

    The rule is composite, with two by two nodes in each panel of ``step`` degrees.
    """
    area = sum(abs(_signed_area(ring)) for ring in region)
    step = max(step, np.sqrt(area / _MAX_PANELS))
    parts = [_ring_quadrature(ring, step) for ring in region]
    return tuple(np.concatenate(column) for column in zip(*parts, strict=True))


def _numbers(spec: object, label: str) -> np.ndarray:
    try:
        numbers = np.ma.array(spec, float).filled(np.nan)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if not np.isfinite(numbers).all() or numbers.ndim == 0:
        raise ValueError(
            f"{label} must be (west, east, south, north), an array (k, 2) of longitudes and "
            "latitudes, a GeoJSON or Shapely polygon, or a mask, with no NaN coordinate."
        )
    return numbers


def box(west: float, east: float, south: float, north: float, *, label: str) -> np.ndarray:
    """Return the ring that runs east from ``west`` to ``east``, across the date line if need be."""
    width = east - west if 0 < east - west <= 360 else wrap(east - west, 0)
    if not -90 <= south < north <= 90 or width == 0 or max(abs(west), abs(east)) > 720:
        raise ValueError(
            f"{label} has west={west:g}, east={east:g}, south={south:g}, north={north:g}. Give "
            "degrees in that order, with south below north, both within ±90, and west not east."
        )
    return np.array([[west, south], [west + width, south], [west + width, north], [west, north]])


def _ring(vertices: np.ndarray, label: str) -> np.ndarray:
    """Return an anticlockwise ring. Each edge goes the short way, unless it spans the whole map."""
    if vertices.ndim != 2 or vertices.shape[1] != 2 or len(vertices) < 3:
        raise ValueError(
            f"{label} has shape {vertices.shape}. A polygon is at least three rows of longitude "
            "and latitude; bounds are (west, east, south, north)."
        )
    lon, lat = np.concatenate([vertices, vertices[:1]]).T
    if np.abs(lat).max() > 90:
        raise ValueError(
            f"{label} has a latitude of {lat[np.abs(lat).argmax()]:g}, beyond ±90. "
            "Are the columns swapped? Longitude comes first."
        )
    raw_steps = np.diff(lon)
    steps = np.where(np.abs(raw_steps) <= 180, raw_steps, wrap(raw_steps))
    spans_map = np.isclose(np.abs(raw_steps), 360)
    if spans_map.sum() == 2 and not steps.any():  # a band, given by its four corners
        steps = raw_steps
    ring = np.column_stack([lon[0] + np.append(0, np.cumsum(steps)), lat])
    if abs(steps.sum()) > 180:  # it circles a pole: close it there
        at_pole = lat[np.abs(lat) == 90]
        side = at_pole[0] if at_pole.size else steps @ (lat[1:] + lat[:-1]) / steps.sum()
        pole = 90 if side >= 0 else -90
        ring = np.concatenate([ring, [[ring[-1, 0], pole], [ring[0, 0], pole]]])
    if abs(area := _signed_area(ring)) < 1e-12:
        raise ValueError(
            f"{label} encloses no area. List its vertices in order around it, with less than "
            "180° of longitude between neighbours."
        )
    return ring if area > 0 else ring[::-1]


def _mask_rings(mask: LonLatGrid) -> Region:
    """Return one box for each run of marked cells along a row."""
    lats, lons = mask.cell_edges()
    changes = np.diff(np.pad(mask.values == 1, [(0, 0), (1, 1)]).astype(int), axis=1)
    rows, starts = np.nonzero(changes > 0)
    _, stops = np.nonzero(changes < 0)
    return [
        np.column_stack([lons[[start, stop, stop, start]], lats[[row, row, row + 1, row + 1]]])
        for row, start, stop in zip(rows, starts, stops, strict=True)
    ]


def _signed_area(ring: np.ndarray) -> float:
    """Return the signed area in the plane of longitude and latitude, by the shoelace formula."""
    x, y = (ring - ring[0]).T
    return float(x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2


def _ring_quadrature(ring: np.ndarray, step: float) -> tuple[np.ndarray, ...]:
    """Return quadrature nodes and weights inside a ring, by scan lines along parallels.

    The bands end at the vertices' latitudes, since between those the ring's sides are straight.
    """
    step = min(step, np.ptp(ring, axis=0).max() / 2)
    levels = np.unique(ring[:, 1])
    if levels.size > _MAX_BANDS:
        levels = np.linspace(levels[0], levels[-1], _MAX_BANDS)
    lat, height, _ = _gauss_panels(levels[:-1], levels[1:], step)

    start, end = ring, np.roll(ring, -1, axis=0)
    line, edge = np.nonzero((start[:, 1] < lat[:, None]) != (end[:, 1] < lat[:, None]))
    run, rise = (end - start)[edge].T
    crossing = start[edge, 0] + (lat[line] - start[edge, 1]) * run / rise
    west, east = crossing[np.lexsort([crossing, line])].reshape(-1, 2).T
    lon, width, chord = _gauss_panels(west, east, step)
    line = line[::2][chord]
    weight = np.radians(width) * np.radians(height[line]) * np.cos(np.radians(lat[line]))
    return lon, lat[line], weight * np.sign(_signed_area(ring))


def _gauss_panels(low: np.ndarray, high: np.ndarray, step: float) -> tuple[np.ndarray, ...]:
    """Return composite two-point Gauss–Legendre nodes, their weights, and each one's interval."""
    counts = np.maximum(np.ceil((high - low) / step).astype(int), 1)
    interval = np.repeat(np.arange(low.size), counts)
    panel = np.arange(interval.size) - (np.cumsum(counts) - counts)[interval]
    size = ((high - low) / counts)[interval]
    points = low[interval, None] + size[:, None] * (panel[:, None] + _GAUSS_POINTS)
    return points.ravel(), np.repeat(size / 2, 2), np.repeat(interval, 2)
