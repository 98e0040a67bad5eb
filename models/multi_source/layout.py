"""Several sources as one flat vector of observations on a common set of points."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from ..data.observations import checked

# Coordinates count as rounded copies within this part of the extent, and a tenth of the spacing.
_ROUNDING = 2e-4
_FEWEST_OBSERVATIONS = 3


@dataclass(frozen=True)
class Layout:
    """N observations, source after source, at n distinct points in p dimensions."""

    sources: dict[str, xr.Dataset]
    points: np.ndarray  # (n, p)
    index: np.ndarray  # (N,) each observation's point
    starts: np.ndarray  # (k + 1,) where each source begins

    @property
    def spans(self) -> list[slice]:
        return [slice(a, b) for a, b in zip(self.starts, self.starts[1:], strict=False)]

    @property
    def source_index(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.sources)), np.diff(self.starts))

    @property
    def centre(self) -> np.ndarray:
        return (self.points.min(0) + self.points.max(0)) / 2

    @property
    def extent(self) -> np.ndarray:
        return _extent(self.points)

    @property
    def length_units(self) -> str:
        """Observations with look vectors are on the ground, in metres unless they say otherwise."""
        return max(
            source["x"].attrs.get("units", "m" * ("look" in source))
            for source in self.sources.values()
        )

    @property
    def units(self) -> str:
        return max(source["value"].attrs.get("units", "") for source in self.sources.values())

    def column(self, name: str, absent: float = np.nan) -> np.ndarray:
        """A per-observation variable, with ``absent`` for the sources that lack it."""
        return np.concatenate(
            [
                source[name].values if name in source else np.full(source.sizes["point"], absent)
                for source in self.sources.values()
            ]
        ).astype(float)


def check_sources(sources: Any) -> dict[str, xr.Dataset]:
    if isinstance(sources, xr.Dataset):
        sources = {"source": sources}
    if not isinstance(sources, Mapping) or not sources:
        raise ValueError("Give the sources as a dict by name: {'asc': tc.observations(x, value)}.")
    clean = {str(name): checked(source, f"Source {name!r}") for name, source in sources.items()}
    for name, source in clean.items():
        values = source["value"].values
        if len(values) < _FEWEST_OBSERVATIONS:
            raise ValueError(f"Source {name!r} has only {len(values)} values; it needs 3 or more.")
        if np.ptp(values) <= 1e-12 * abs(values).max():
            raise ValueError(
                f"Source {name!r} is constant: every value is {values[0]:g}. Check that the right "
                "column was read, and that no-data values are NaN."
            )
    dimensions = {name: source.sizes["axis"] for name, source in clean.items()}
    if len(set(dimensions.values())) > 1:
        raise ValueError(f"The sources' x differ in their number of columns: {dimensions}.")
    units = {
        n: s["value"].attrs["units"] for n, s in clean.items() if s["value"].attrs.get("units")
    }
    if len(set(units.values())) > 1:
        raise ValueError(f"The sources differ in units: {units}. Convert them to one.")
    return clean


def warn_of_horizontal_looks(sources: dict[str, xr.Dataset]) -> None:
    """The discrepancy is one field, which suits sources that all look much the same way."""
    flat = [
        name
        for name, s in sources.items()
        if "look" in s and (s["look"].values[..., 2] < 0.3).any()
    ]
    if flat and len(flat) < len(sources):
        warnings.warn(
            f"{', '.join(map(repr, flat))} look sideways or down, yet would share the other "
            "sources' discrepancy in full. Use discrepancy='none', so that each source's bias "
            "takes up its own model error.",
            stacklevel=3,
        )


def lay_out(sources: dict[str, xr.Dataset]) -> Layout:
    """Match the sources' points. A shared point has the coordinates of the first source with it."""
    coordinates = [source["x"].values.astype(float) for source in sources.values()]
    everything = np.concatenate(coordinates)
    extent = _extent(everything)
    tolerance = min(_ROUNDING, *(_least_spacing(x / extent) / 10 for x in coordinates))

    points, indices = everything[:0], []
    for x in coordinates:
        distance, index = KDTree(points / extent).query(x / extent)
        new = distance > tolerance
        _, first, inverse = np.unique(x[new], axis=0, return_index=True, return_inverse=True)
        index[new] = len(points) + np.argsort(np.argsort(first))[inverse]
        points = np.concatenate([points, x[new][np.sort(first)]])
        indices.append(index)
    starts = np.cumsum([0, *map(len, coordinates)])
    return Layout(sources, points, np.concatenate(indices).astype(np.int64), starts)


def _extent(points: np.ndarray) -> np.ndarray:
    """The width along each axis. An axis without any borrows the widest."""
    extent = np.ptp(points, axis=0)
    if not extent.any():
        raise ValueError(f"Every observation is at the same point, {points[0]}.")
    return np.where(extent > 0, extent, extent.max())


def _least_spacing(x: np.ndarray) -> float:
    distinct = np.unique(x, axis=0)
    return float(KDTree(distinct).query(distinct, k=2)[0][:, 1].min())
