"""The coordinates of a simulator's output, and linear interpolation from them to other points."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import xarray as xr
from scipy import sparse

from ..geo.axes import EASTWARD, NORTHWARD
from ..geo.sphere import circles_globe, eastward, may_be_degrees, unwrap_longitudes
from ..io.netcdf import axis_role
from ..prepare.coordinates import in_terms_of, synonyms
from ..prepare.labels import at_cells
from ..prepare.units import units_of
from .stencils import Stencil, along_axis, as_numbers, on_sphere, scattered, single_cell

# The coordinates of some points, each (n,), by name.
type Points = Mapping[str, np.ndarray]


class OutputLayout:
    """The layout of one run's output, seen as (time, place).

    ``template`` is such an output. ``time`` names its dimension that Gaussian processes run over,
    and all others are flattened into places.
    """

    def __init__(self, template: xr.DataArray, time: str | None) -> None:
        self.template, self.time = template, time
        self.space = [str(dim) for dim in template.dims if dim != time]
        self.order = [time, *self.space] if time else self.space
        times = template[time].values if time else np.zeros(1)
        self.times = as_numbers(times, "s", times[0])
        self.valid = np.isfinite(self.flatten(template))
        # The attributes that predictions inherit.
        self.attrs = {key: value for key, value in template.attrs.items() if key == "units"}

    def flatten(self, field: xr.DataArray) -> np.ndarray:
        """Reshape a field on this grid to (..., time, place)."""
        values = field.transpose(..., *self.order).values
        return values.reshape(*values.shape[: values.ndim - len(self.order)], len(self.times), -1)

    def label(self, values: np.ndarray, *leading: str) -> xr.DataArray:
        """Turn values (*leading, time, place) into a field on this grid, with NaN if masked."""
        shape = [*values.shape[:-2], *(self.template.sizes[dim] for dim in self.order)]
        field = xr.DataArray(
            np.where(self.valid, values, np.nan).reshape(shape),
            coords=self.template.coords,
            dims=[*leading, *self.order],
            attrs=self.attrs,
        )
        return field.transpose(*leading, *self.template.dims)

    def axes(self) -> list[str]:
        """Return the coordinates that locate a cell: each dimension's index or auxiliary ones."""
        names: list[str] = []
        for dim in map(str, self.template.dims):
            dim_axes = self.auxiliary(dim)
            numbered = len(dim_axes) > 1 and self.template[dim].dtype.kind in "iu"
            if not dim_axes or (dim in self.template.indexes and not numbered):
                dim_axes = [dim]
            names += [name for name in dim_axes if name not in names]
        # Maps are stored as (y, x), but points are written (x, y). Indices stay (row, column).
        east = [i for i, name in enumerate(names) if name.lower() in EASTWARD]
        north = [i for i, name in enumerate(names) if name.lower() in set(NORTHWARD) - {"row"}]
        if east and north and north[0] < east[0]:
            names[north[0]], names[east[0]] = names[east[0]], names[north[0]]
        return names

    @cached_property
    def geographic(self) -> dict[str, str]:
        """The role, "lon" or "lat", of each geographic coordinate in degrees, by name."""
        return {
            str(name): role
            for name, x in self.template.coords.items()
            if x.ndim and x.dtype.kind in "iuf" and (role := axis_role(x)) in ("lon", "lat")
            if not (abs(x.values) > 720).any() and may_be_degrees(units_of(x))
        }

    def unwrapped(self) -> xr.DataArray:
        """Return the template with its longitudes unwrapped, so that a region has no jump."""
        longitudes = [
            self.template[name] for name, role in self.geographic.items() if role == "lon"
        ]
        return self.template.assign_coords(
            {x.name: x.copy(data=unwrap_longitudes(x.values)) for x in longitudes}
        )

    def columns(self) -> dict[str, np.ndarray]:
        """Return every dimension and coordinate at each cell, in the order (time, place)."""
        field = self.unwrapped().transpose(*self.order)
        return {str(name): at_cells(field[name], field) for name in [*field.dims, *field.coords]}

    def locate_times(self, points: Points, count: int, extend: bool = False) -> Stencil:
        if self.time is None:
            return single_cell(np.zeros(count, int))
        return self._locate_along(self.time, points, extend)

    def locate_places(
        self, points: Points, count: int, extend: bool = False
    ) -> tuple[sparse.csr_array, np.ndarray]:
        """Return interpolation weights (n, place), and a mask of the points outside the grid.

        Points outside take the edge's values. A masked point has no weights, and without ``extend``
        it counts as outside too.
        """
        aliases = synonyms(list(points), list(self.template.coords))
        points = {str(aliases.get(name, name)): column for name, column in points.items()}
        for name, x in self.template.coords.items():
            if name in points and axis_role(x) in ("lon", "lat") and "rad" in str(units_of(x)):
                x = x.copy(data=np.degrees(x.values)).assign_attrs(units="degrees")
                layout = OutputLayout(self.template.assign_coords({name: x.variable}), self.time)
                points[str(name)] = np.degrees(points[str(name)])
                return layout.locate_places(points, count, extend)
        sides = [
            (self._spatial_stencil(p, count, extend), share)
            for p, share in self._split_over_poles(points)
        ]
        cells = np.hstack([side.cells for side, _ in sides])
        weights = np.hstack([side.weights * share for side, share in sides])
        weights = weights * self.valid.any(axis=0)[cells]
        total = weights.sum(axis=1)
        weights /= np.where(total > 0, total, 1.0)[:, None]
        rows = np.repeat(np.arange(count), cells.shape[1])
        shape = (count, self.valid.shape[1])
        matrix = sparse.csr_array((weights.ravel(), (rows, cells.ravel())), shape=shape)
        matrix.eliminate_zeros()
        return matrix, sides[0][0].outside | ((total <= 0) & (not extend))

    def _split_over_poles(self, points: Points) -> list[tuple[Points, np.ndarray | float]]:
        """Share a point beyond a global grid's last row between its meridian and the opposite."""
        given = {role: self.template[n] for n, role in self.geographic.items() if n in points}
        axes = {role: x for role, x in given.items() if x.ndim == 1}
        is_regular = len({x.dims for x in axes.values()}) == 2
        if not is_regular or not circles_globe(eastward(axes["lon"].values)[0]):
            return [(points, 1.0)]
        lon, lat, rows = str(axes["lon"].name), str(axes["lat"].name), np.sort(axes["lat"].values)
        latitudes = points[lat].astype(float)
        edge = latitudes.clip(rows[0], rows[-1])
        gap = 90 - np.sign(latitudes - edge) * edge
        polar = (abs(latitudes) <= 90) & (gap <= 1.01 * np.diff(rows).max(initial=0)) & (gap > 0)
        share = np.divide(abs(latitudes - edge), 2 * gap, np.zeros(len(gap)), where=polar)[:, None]
        near = {**points, lat: np.where(polar, edge, latitudes)}
        return [(near, 1 - share), (near | {lon: points[lon].astype(float) + 180}, share)]

    def _spatial_stencil(self, points: Points, count: int, extend: bool) -> Stencil:
        sizes = [self.template.sizes[dim] for dim in self.space]
        strides = {dim: int(np.prod(sizes[i + 1 :])) for i, dim in enumerate(self.space)}
        cells, weights, outside = single_cell(np.zeros(count, int))
        remaining = list(self.space)
        while remaining:
            dims, stencil = self._locate(remaining[0], points, extend)
            indices = np.unravel_index(stencil.cells, [self.template.sizes[dim] for dim in dims])
            offsets = sum(index * strides[dim] for index, dim in zip(indices, dims, strict=True))
            cells = (cells[:, :, None] + np.asarray(offsets)[:, None]).reshape(count, -1)
            weights = (weights[:, :, None] * stencil.weights[:, None]).reshape(count, -1)
            outside = outside | stencil.outside
            remaining = [dim for dim in remaining if dim not in dims]
        return Stencil(cells, weights, outside)

    def _locate(self, dim: str, points: Points, extend: bool) -> tuple[list[str], Stencil]:
        names = [name for name in self.auxiliary(dim) if name in points]
        pair = [n for role in ("lon", "lat") for n in names if self.geographic.get(n) == role]
        is_map = [self.geographic[name] for name in pair] == ["lon", "lat"]
        # Positions say more than stations' numbers, or than another grid's projected axes.
        kinds = "iuf" if is_map and extend else "iu"
        numbered = len(names) > 1 and self.template[dim].dtype.kind in kinds
        if not names or (dim in points and dim in self.template.indexes and not numbered):
            return [dim], self._locate_along(dim, points, extend)
        if is_map:
            # The cells of a map need no third coordinate, such as their area.
            lon_lat_only = extend or self.template[pair[0]].ndim > 1
            names = pair + [name for name in names if name not in pair and not lon_lat_only]
        coordinates = xr.broadcast(*(self.template[name] for name in names))
        dims = list(map(str, coordinates[0].dims))
        if len(names) == 1:
            return dims, self._locate_along(names[0], points, extend)
        nodes = np.stack([x.values for x in coordinates], axis=-1).astype(float)
        targets = np.column_stack([points[name] for name in names]).astype(float)
        return dims, (on_sphere if is_map else scattered)(nodes, targets, extend)

    def auxiliary(self, dim: str) -> list[str]:
        """Return the numeric coordinates along a spatial dimension, other than its index."""
        return [
            str(name)
            for name, coordinate in self.template.coords.items()
            if name != dim and coordinate.dtype.kind in "iuf"
            if dim in coordinate.dims and self.time not in coordinate.dims
        ]

    def place(self, points: Points, index: int | np.integer) -> str:
        """Say where one of the points lies, for a message."""
        return ", ".join(
            f"{name} = {points[name][index]}" for name in self._shared_coordinates(points)
        )

    def extent(self, points: Points) -> str:
        """Say how far the grid reaches in the points' coordinates, for a message."""
        nodes = {
            n: np.sort(self.unwrapped()[n].values, axis=None)
            for n in self._shared_coordinates(points)
        }
        return ", ".join(
            f"{name} from {values[0]} to {values[-1]}" for name, values in nodes.items()
        )

    def _shared_coordinates(self, points: Points) -> list[str]:
        return [name for name in dict.fromkeys([*self.axes(), *self.order]) if name in points]

    def _locate_along(self, dim: str, points: Points, extend: bool) -> Stencil:
        if dim not in points:
            raise ValueError(
                f"The points have the coordinates {list(points)}, which do not say where they lie "
                f"along the simulator's dimension {dim!r}. Give each of {self.axes()}."
            )
        nodes = self.template[dim]
        nodes = xr.DataArray(nodes.values.ravel(), name=dim, attrs=nodes.attrs)
        return along_axis(nodes, points[dim], extend, self.geographic.get(dim) == "lon")


def regrid(outputs: xr.DataArray, grid: OutputLayout, strict: bool = False) -> np.ndarray:
    """Return runs on another grid as (run, time, place) on this one, with NaN under their mask.

    Beyond its edge the other grid gives its edge values, and the difference between the fidelities
    takes up what that misses. If ``strict``, more than a cell beyond it is refused.
    """
    target = grid.template
    original = OutputLayout(outputs.isel(run=0, drop=True), None)
    by_role = {role: name for name, role in grid.geographic.items()}
    aliases = {
        n: by_role.get(role, n) for n, role in original.geographic.items() if n not in target.coords
    }
    outputs = outputs.rename(synonyms(outputs.dims, target.dims) | aliases)
    if set(outputs.dims) != {"run", *target.dims}:
        raise ValueError(
            f"The fidelities' outputs have the dimensions {original.template.dims} and "
            f"{target.dims}. Give them the same names; their coordinates may differ."
        )
    source = OutputLayout(outputs.isel(run=0, drop=True).transpose(*target.dims), grid.time)
    values, template = source.flatten(outputs), source.template
    shared = [name for name, x in template.coords.items() if x.ndim and name in target.coords]
    target_coords = {name: in_terms_of(target[name], template[name]) for name in shared}
    if template.shape == target.shape and all(
        np.array_equal(in_terms_of(template[name], template[name]), x)
        for name, x in target_coords.items()
    ):
        return values
    times, places = grid.valid.shape
    cells = target.transpose(*grid.order)
    columns = {
        str(n): at_cells(xr.Variable(target[n].dims, x), cells) for n, x in target_coords.items()
    }
    for dim in set(map(str, target.dims)) - {dim for name in shared for dim in target[name].dims}:
        if template.sizes[dim] != target.sizes[dim]:
            raise ValueError(
                f"The fidelities have {template.sizes[dim]} and {target.sizes[dim]} values along "
                f"{dim!r}. Give both as DataArrays with coordinates, to be matched by."
            )
        columns[dim] = at_cells(template[dim], cells)
    at_places = {name: column[:places] for name, column in columns.items()}
    matrix, outside = source.locate_places(at_places, places, True)
    steps = source.locate_times({k: v[::places] for k, v in columns.items()}, times, True)
    if strict and (uncovered := (outside | steps.outside[:, None]) & grid.valid).any():
        example = grid.place(grid.columns(), uncovered.argmax())
        raise ValueError(
            f"The cheaper fidelity's grid lacks {uncovered.sum():,} of the costliest one's "
            f"{grid.valid.sum():,} cells, such as {example}. It "
            f"has {source.extent(columns)}. Check the coordinates' attrs['units'], or cut the "
            "costly outputs to it with .sel or .where, and emulate the rest from those runs alone."
        )

    def interpolate(field: np.ndarray) -> np.ndarray:
        return (matrix @ np.sum(field[steps.cells] * steps.weights[..., None], axis=1).T).T

    valid_weight = interpolate(source.valid)
    result = np.full((len(values), times, places), np.nan)
    for run, field in zip(result, values, strict=True):
        total = interpolate(np.where(source.valid, field, 0.0))
        np.divide(total, valid_weight, run, where=valid_weight > 0)
    return result
