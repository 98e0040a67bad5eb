"""An emulator interpolated to some points: fixed ones here, warped in the deformation model."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
import pandas as pd
from pytensor.tensor import TensorVariable

from ..core.types import Tensor
from ..emulation.outputs import OutputLayout, Points, as_numbers
from ..emulation.projection import LinearEmulator
from ..emulation.stencils import is_continuous
from ..emulation.surrogate import Surrogate
from ..geo.sphere import wrap
from ..ops.kriging import as_shared
from ..ops.reduced_normal import ReducedNormal
from .discrepancy import Hyperparameters, Places


class State(NamedTuple):
    """The values at a draw that one record's likelihood needs. Only a warp uses the last four."""

    centre: Tensor  # of the loadings (k, mode)
    variance: Tensor
    noise_sd: Tensor
    discrepancy_sd: Tensor
    discrepancy_range: Tensor
    discrepancy_tilt: Tensor
    beta0: Tensor = np.array(0.0)
    beta1: Tensor = np.array(1.0)
    coefficients: Tensor = np.array(0.0)  # of the spline (time, landmark, 2)
    when: Tensor = np.array(0.0)  # the simulator's time that belongs at each of the runs', 0 to 1

    @property
    def discrepancy(self) -> Hyperparameters:
        return Hyperparameters(self.discrepancy_sd, self.discrepancy_range, self.discrepancy_tilt)


class EmulatorAtPoints(NamedTuple):
    """The emulator at n points: level + Σₖ patterns[k]·loadingₖ + white error."""

    patterns: np.ndarray  # (k, n)
    missed: np.ndarray  # the white error's variance
    level: np.ndarray
    courses: np.ndarray  # of the loadings' modes, as in `ops.woodbury`


class ExtraColumns(NamedTuple):
    """The columns after the emulator's in `ops.reduced_normal`: discrepancy and known errors."""

    columns: np.ndarray
    scaled: int  # how many of them the discrepancy's amplitude multiplies
    courses: np.ndarray  # (G, H, ·)
    edges: np.ndarray  # of all the columns

    def dense_covariance(self) -> np.ndarray:
        """Return the known errors' columns as a covariance, or nothing if Woodbury is quicker.

        The two cost about the same when there is one column for every two observations.
        """
        root = self.columns[self.scaled :]
        if len(root) and 2 * (len(self.edges) - 1) > root.shape[1]:
            return root.T @ root
        return np.zeros((0, 0))


class Reading(ABC):
    """An observation operator, which interpolates an emulator to some points.

    ``order`` sorts the points into groups by time, and all else is in that order.

    ``starts`` and ``shares`` are those of `ops.woodbury`. ``times`` (G, H, T) has the weights of
    the runs' times, and ``time`` their axis's name and its values, as numbers.
    """

    stack: LinearEmulator
    order: np.ndarray
    starts: np.ndarray
    shares: np.ndarray
    times: np.ndarray
    time: tuple[str, np.ndarray] | None
    places: Places

    @abstractmethod
    def seen(self, state: State) -> EmulatorAtPoints: ...

    @abstractmethod
    def log_density(self, state: State, others: ExtraColumns, *terms: Tensor) -> TensorVariable:
        """Return the record's log-density, with the basis coefficients integrated out.

        ``terms`` are the op's first five inputs, without the emulator's level or white error.
        """

    @abstractmethod
    def table(self) -> pd.DataFrame:
        """Return the source and coordinates for `Observations.table`, in the order given."""


class FixedReading(Reading):
    def __init__(self, surrogate: Surrogate, points: Points, count: int) -> None:
        self._grid, self._points = surrogate.grid, points
        self.stack = projection = surrogate.at(points, count)
        cells, weights, _ = projection.times
        identity = np.eye(len(projection.mean))
        stencils, group = np.unique(np.c_[cells, weights], axis=0, return_inverse=True)
        if len(stencils) <= 2 * len(identity):
            group_cells, group_weights = np.hsplit(stencils, 2)
            self.times = group_weights[:, None] @ identity[group_cells.astype(int)]
            weights = np.ones((count, 1))
        else:  # A group for each gap between the runs' times costs less than one for each time.
            gaps, group = np.unique(cells, axis=0, return_inverse=True)
            self.times = identity[gaps]
        self.order = order = np.argsort(group, kind="stable")
        self.starts = np.searchsorted(group[order], np.arange(len(self.times) + 1))
        self.shares = weights[order].T.copy()
        courses = self.times @ projection.courses
        self.at_points = EmulatorAtPoints(
            projection.rows[order].T.copy(),
            projection.left_out[order],
            projection.offset[order],
            courses,
        )

        grid, interpolation = self._grid, projection.interpolation[order]
        grid_columns = grid.columns()
        columns = {name: grid_columns[name] for name in grid.axes()}
        numbers = {n: as_numbers(x, "D") for n, x in columns.items() if is_continuous(x)}
        labels = np.zeros(grid.valid.size, int)
        for name in columns.keys() - numbers.keys():
            labels = labels * len(labels) + pd.factorize(columns[name])[0]
            labels = pd.factorize(labels)[0]
        spread = interpolation @ projection.spread.ravel()
        typical = np.sqrt(np.mean(projection.spread[grid.valid] ** 2)) or 1.0
        spread = np.maximum(spread, 1e-12 * typical) if projection.spread.any() else spread + 1
        coordinates = {name: interpolation @ np.nan_to_num(x) for name, x in numbers.items()}
        for name in (n for n in numbers if n in points and grid.geographic.get(n) == "lon"):
            if np.ptp(numbers[name]) > 180:  # the mean of 359° and 0° is no place between them
                coordinates[name] = wrap(points[name][order], numbers[name].min() - 1e-4)
        self.places = Places(coordinates, (interpolation @ labels).round(), spread)
        time = grid.time
        self.time = (time, as_numbers(grid.template[time].values, "D")) if time else None

    def seen(self, state: State) -> EmulatorAtPoints:
        return self.at_points

    def log_density(self, state: State, others: ExtraColumns, *terms: Tensor) -> TensorVariable:
        values, mean, variance, noise, amplitude = terms
        seen = self.at_points
        values, noise = values - as_shared(seen.level), noise + as_shared(seen.missed)
        courses = np.concatenate([seen.courses, others.courses], axis=-1)
        columns = map(as_shared, (seen.patterns, others.columns))
        layout = map(as_shared, (courses, self.shares, self.starts, others.edges))
        known = as_shared(others.dense_covariance())
        return ReducedNormal()(
            values, mean, variance, noise, amplitude, *columns, others.scaled, known, *layout
        )

    def table(self) -> pd.DataFrame:
        grid, points = self._grid, self._points
        time = grid.time or "time"
        by_time = time in points and len(points) > 1
        source = [f"{time} {value}" for value in points[time]] if by_time else "observations"
        table = pd.DataFrame({"source": source}, range(len(self.order)))
        located = [name for name in grid.axes() if name in points] or list(points)
        for name in located:
            if not (by_time and name == time):
                column = points[name]
                numeric = column.dtype.kind in "iufmM"
                heading = f"{name}_" if name in ("value", "source") else name
                table[heading] = column.astype(float) if numeric else pd.factorize(column)[0]
        return table if table.shape[1] > 1 else table.assign(index=np.arange(len(table)))


def is_one_field(grid: OutputLayout) -> bool:
    """Tell whether the output is one quantity over coordinates, and not a list of several."""
    axes = [grid.template[name] for name in grid.axes()]
    return all(
        axis.name in grid.template.coords and axis.name != "output" and is_continuous(axis.values)
        for axis in axes
    )
