"""The coordinates of a simulator's output, and linear interpolation from them to other points."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import xarray as xr
from scipy import sparse

from ..geo.axes import EASTWARD, NORTHWARD
from ..geo.sphere import circles_globe, eastward, may_be_degrees, unbroken
from ..io.netcdf import axis_role
from ..prepare.coordinates import in_terms_of, synonyms
from ..prepare.labels import at_cells
from ..prepare.units import units_of
from .stencils import Stencil, along, as_numbers, on_sphere, scattered, single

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
        """(..., time, place) from a field on this grid."""
        values = field.transpose(..., *self.order).values
        return values.reshape(*values.shape[: values.ndim - len(self.order)], len(self.times), -1)

    def label(self, values: np.ndarray, *leading: str) -> xr.DataArray:
        """A field on this grid from (*leading, time, place), with NaN where it is masked."""
        shape = [*values.shape[:-2], *(self.template.sizes[dim] for dim in self.order)]
        field = xr.DataArray(
            np.where(self.valid, values, np.nan).reshape(shape),
            coords=self.template.coords,
            dims=[*leading, *self.order],
            attrs=self.attrs,
        )
        return field.transpose(*leading, *self.template.dims)

    def axes(self) -> list[str]:
        """The coordinates that locate a cell: each dimension's own, or those lying along it."""
        names: list[str] = []
        for dim in map(str, self.template.dims):
            along = self.auxiliary(dim)
            numbered = len(along) > 1 and self.template[dim].dtype.kind in "iu"
            if not along or (dim in self.template.indexes and not numbered):
                along = [dim]
            names += [name for name in along if name not in names]
        # Maps are stored as (y, x), but points are written (x, y). Indices stay (row, column).
        east = [i for i, name in enumerate(names) if name.lower() in EASTWARD]
        north = [i for i, name in enumerate(names) if name.lower() in set(NORTHWARD) - {"row"}]
        if east and north and north[0] < east[0]:
            names[north[0]], names[east[0]] = names[east[0]], names[north[0]]
        return names

    @cached_property
    def geographic(self) -> dict[str, str]:
        """Whether a coordinate is "lon" or "lat", by name, for those that are either in degrees."""
        return {
            str(name): role
            for name, x in self.template.coords.items()
            if x.ndim and x.dtype.kind in "iuf" and (role := axis_role(x)) in ("lon", "lat")
            if not (abs(x.values) > 720).any() and may_be_degrees(units_of(x))
        }

    def rejoined(self) -> xr.DataArray:
        """Return the template with longitudes that have no jump within a region."""
        cut = [self.template[name] for name, role in self.geographic.items() if role == "lon"]
        return self.template.assign_coords({x.name: x.copy(data=unbroken(x.values)) for x in cut})

    def columns(self) -> dict[str, np.ndarray]:
        """Every dimension and coordinate at each cell, in the order (time, place)."""
        field = self.rejoined().transpose(*self.order)
        return {str(name): at_cells(field[name], field) for name in [*field.dims, *field.coords]}

    def locate_times(self, points: Points, count: int, reach: bool = False) -> Stencil:
        if self.time is None:
            return single(np.zeros(count, int))
        return self._locate_along(self.time, points, reach)

    def locate_places(
        self, points: Points, count: int, reach: bool = False
    ) -> tuple[sparse.csr_array, np.ndarray]:
        """Weights (n, place), and which points are outside (those take the edge).

        A masked point has no weights, and without ``reach`` it counts as outside too.
        """
        spelt = synonyms(list(points), list(self.template.coords))
        points = {str(spelt.get(name, name)): column for name, column in points.items()}
        for name, x in self.template.coords.items():
            if name in points and axis_role(x) in ("lon", "lat") and "rad" in str(units_of(x)):
                x = x.copy(data=np.degrees(x.values)).assign_attrs(units="degrees")
                layout = OutputLayout(self.template.assign_coords({name: x.variable}), self.time)
                points[str(name)] = np.degrees(points[str(name)])
                return layout.locate_places(points, count, reach)
        sides = [(self._places(p, count, reach), share) for p, share in self._over_poles(points)]
        cells = np.hstack([side.cells for side, _ in sides])
        weights = np.hstack([side.weights * share for side, share in sides])
        weights = weights * self.valid.any(axis=0)[cells]
        total = weights.sum(axis=1)
        weights /= np.where(total > 0, total, 1.0)[:, None]
        rows = np.repeat(np.arange(count), cells.shape[1])
        shape = (count, self.valid.shape[1])
        matrix = sparse.csr_array((weights.ravel(), (rows, cells.ravel())), shape=shape)
        matrix.eliminate_zeros()
        return matrix, sides[0][0].outside | ((total <= 0) & (not reach))

    def _over_poles(self, points: Points) -> list[tuple[Points, np.ndarray | float]]:
        """Share a point beyond a global grid's last row between its meridian and the opposite."""
        given = {role: self.template[n] for n, role in self.geographic.items() if n in points}
        axes = {role: x for role, x in given.items() if x.ndim == 1}
        is_regular = len({x.dims for x in axes.values()}) == 2
        if not is_regular or not circles_globe(eastward(axes["lon"].values)[0]):
            return [(points, 1.0)]
        lon, lat, rows = str(axes["lon"].name), str(axes["lat"].name), np.sort(axes["lat"].values)
        wanted = points[lat].astype(float)
        edge = wanted.clip(rows[0], rows[-1])
        gap = 90 - np.sign(wanted - edge) * edge
        polar = (abs(wanted) <= 90) & (gap <= 1.01 * np.diff(rows).max(initial=0)) & (gap > 0)
        share = np.divide(abs(wanted - edge), 2 * gap, np.zeros(len(gap)), where=polar)[:, None]
        near = {**points, lat: np.where(polar, edge, wanted)}
        return [(near, 1 - share), (near | {lon: points[lon].astype(float) + 180}, share)]

    def _places(self, points: Points, count: int, reach: bool) -> Stencil:
        sizes = [self.template.sizes[dim] for dim in self.space]
        strides = {dim: int(np.prod(sizes[i + 1 :])) for i, dim in enumerate(self.space)}
        cells, weights, outside = single(np.zeros(count, int))
        remaining = list(self.space)
        while remaining:
            dims, part = self._locate(remaining[0], points, reach)
            indices = np.unravel_index(part.cells, [self.template.sizes[dim] for dim in dims])
            offsets = sum(index * strides[dim] for index, dim in zip(indices, dims, strict=True))
            cells = (cells[:, :, None] + np.asarray(offsets)[:, None]).reshape(count, -1)
            weights = (weights[:, :, None] * part.weights[:, None]).reshape(count, -1)
            outside = outside | part.outside
            remaining = [dim for dim in remaining if dim not in dims]
        return Stencil(cells, weights, outside)

    def _locate(self, dim: str, points: Points, reach: bool) -> tuple[list[str], Stencil]:
        names = [name for name in self.auxiliary(dim) if name in points]
        pair = [n for role in ("lon", "lat") for n in names if self.geographic.get(n) == role]
        is_map = [self.geographic[name] for name in pair] == ["lon", "lat"]
        # Positions say more than stations' numbers, or than another grid's projected axes.
        kinds = "iuf" if is_map and reach else "iu"
        numbered = len(names) > 1 and self.template[dim].dtype.kind in kinds
        if not names or (dim in points and dim in self.template.indexes and not numbered):
            return [dim], self._locate_along(dim, points, reach)
        if is_map:
            # The cells of a map need no third coordinate, such as their area.
            alone = reach or self.template[pair[0]].ndim > 1
            names = pair + [name for name in names if name not in pair and not alone]
        coordinates = xr.broadcast(*(self.template[name] for name in names))
        dims = list(map(str, coordinates[0].dims))
        if len(names) == 1:
            return dims, self._locate_along(names[0], points, reach)
        nodes = np.stack([x.values for x in coordinates], axis=-1).astype(float)
        wanted = np.column_stack([points[name] for name in names]).astype(float)
        return dims, (on_sphere if is_map else scattered)(nodes, wanted, reach)

    def auxiliary(self, dim: str) -> list[str]:
        """The numeric coordinates that lie along a dimension in space, besides its own."""
        return [
            str(name)
            for name, coordinate in self.template.coords.items()
            if name != dim and coordinate.dtype.kind in "iuf"
            if dim in coordinate.dims and self.time not in coordinate.dims
        ]

    def place(self, points: Points, index: int | np.integer) -> str:
        """Say where one of the points lies, for a message."""
        return ", ".join(f"{name} = {points[name][index]}" for name in self._among(points))

    def extent(self, points: Points) -> str:
        """Say how far the grid reaches in the points' coordinates, for a message."""
        nodes = {n: np.sort(self.rejoined()[n].values, axis=None) for n in self._among(points)}
        return ", ".join(f"{name} from {each[0]} to {each[-1]}" for name, each in nodes.items())

    def _among(self, points: Points) -> list[str]:
        return [name for name in dict.fromkeys([*self.axes(), *self.order]) if name in points]

    def _locate_along(self, dim: str, points: Points, reach: bool) -> Stencil:
        if dim not in points:
            raise ValueError(
                f"The points have the coordinates {list(points)}, which do not say where they lie "
                f"along the simulator's dimension {dim!r}. Give each of {self.axes()}."
            )
        nodes = self.template[dim]
        nodes = xr.DataArray(nodes.values.ravel(), name=dim, attrs=nodes.attrs)
        return along(nodes, points[dim], reach, self.geographic.get(dim) == "lon")


def regrid(outputs: xr.DataArray, grid: OutputLayout, strict: bool = False) -> np.ndarray:
    """Return runs on another grid as (run, time, place) on this one, with NaN under their mask.

    Beyond its edge the other grid gives its edge values, and the difference between the fidelities
    takes up what that misses. If ``strict``, more than a cell beyond it is refused.
    """
    target, own = grid.template, OutputLayout(outputs.isel(run=0, drop=True), None)
    by_role = {role: name for name, role in grid.geographic.items()}
    spelt = {
        n: by_role.get(role, n) for n, role in own.geographic.items() if n not in target.coords
    }
    outputs = outputs.rename(synonyms(outputs.dims, target.dims) | spelt)
    if set(outputs.dims) != {"run", *target.dims}:
        raise ValueError(
            f"The fidelities' outputs have the dimensions {own.template.dims} and {target.dims}. "
            "Give them the same names; their coordinates may differ."
        )
    source = OutputLayout(outputs.isel(run=0, drop=True).transpose(*target.dims), grid.time)
    values, template = source.flatten(outputs), source.template
    shared = [name for name, x in template.coords.items() if x.ndim and name in target.coords]
    wanted = {name: in_terms_of(target[name], template[name]) for name in shared}
    if template.shape == target.shape and all(
        np.array_equal(in_terms_of(template[name], template[name]), x) for name, x in wanted.items()
    ):
        return values
    times, places = grid.valid.shape
    cells = target.transpose(*grid.order)
    columns = {str(n): at_cells(xr.Variable(target[n].dims, x), cells) for n, x in wanted.items()}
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
    if strict and (bare := (outside | steps.outside[:, None]) & grid.valid).any():
        raise ValueError(
            f"The cheaper fidelity's grid lacks {bare.sum():,} of the costliest one's "
            f"{grid.valid.sum():,} cells, such as {grid.place(grid.columns(), bare.argmax())}. It "
            f"has {source.extent(columns)}. Check the coordinates' attrs['units'], or cut the "
            "costly outputs to it with .sel or .where, and emulate the rest from those runs alone."
        )

    def moved(field: np.ndarray) -> np.ndarray:
        return (matrix @ np.sum(field[steps.cells] * steps.weights[..., None], axis=1).T).T

    cover, result = moved(source.valid), np.full((len(values), times, places), np.nan)
    for run, field in zip(result, values, strict=True):
        np.divide(moved(np.where(source.valid, field, 0.0)), cover, run, where=cover > 0)
    return result
