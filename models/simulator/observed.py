"""Observations of a simulator's output as one flat list, and their saved form."""

from typing import NamedTuple, Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..emulation.ensembles import from_node, to_node
from ..emulation.outputs import OutputLayout
from ..prepare.covariances import covariance_of
from ..prepare.places import columns_of, observed_on
from ..prepare.units import units_of

_POINT = "terracal_point"  # Unlike any coordinate of a user's.


class Observed(NamedTuple):
    """The n observed values, with their points, known errors (zero if none) and weights.

    With a ``covariance``, ``sd`` is the square root of its diagonal.
    """

    points: dict[str, np.ndarray]
    values: np.ndarray
    sd: np.ndarray
    weight: np.ndarray
    covariance: np.ndarray | None = None

    @classmethod
    def of(cls, rows: xr.Dataset, points: dict[str, np.ndarray]) -> Self:
        """Build the observations from a table of `measurements`."""
        values = rows["value"].values
        sd = rows["sd"].values if "sd" in rows else np.zeros(len(values))
        weight = rows["weight"].values if "weight" in rows else np.ones(len(values))
        return cls(points, values, sd, weight, covariance_of(rows))

    def to_dataset(self) -> xr.Dataset:
        coordinates = {name: (_POINT, column) for name, column in self.points.items()}
        node = to_node(xr.DataArray(self.values, coordinates, _POINT))
        node = node.assign(sd=("axis_0", self.sd), weight=("axis_0", self.weight))
        if self.covariance is None:
            return node
        return node.assign(covariance=(("axis_0", "other"), self.covariance))

    @classmethod
    def from_dataset(cls, saved: xr.Dataset) -> Self:
        values = from_node(saved)
        points = {str(name): column.values for name, column in values.coords.items()}
        covariance = saved["covariance"].values if "covariance" in saved else None
        return cls(points, values.values, saved["sd"].values, saved["weight"].values, covariance)


def read_observed(
    observed: object, sd: ArrayLike | None, grid: OutputLayout, covariance: ArrayLike | None = None
) -> Observed:
    """Check the observations of a simulator's output, and put them into its terms."""
    template = grid.template
    rows = observed_on(template, grid.axes(), observed, sd, covariance, units_of(template))
    return Observed.of(rows, columns_of(rows, template))
