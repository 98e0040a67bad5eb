"""Several sources as one flat vector of observations on a common set of points."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from ..prepare.observations import checked
from ..prepare.units import parse_units

# Coordinates count as rounded copies within this part of the extent, and a tenth of the spacing.
_ROUNDING = 2e-4
_FEWEST_OBSERVATIONS = 3
_STEEPEST = 0.1  # rad: far beyond what rock bears elastically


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
        """Observations with a direction are on the ground, in metres unless they say otherwise."""
        return max(
            source["x"].attrs.get("units", "m" * ("look" in source or "tilt" in source))
            for source in self.sources.values()
        )

    @property
    def units(self) -> str:
        """The forward model's: those of the values, or for tilt alone the matching metres."""
        return max(_forward_units(source) for source in self.sources.values())

    def units_of(self, name: str) -> str:
        """The units of one source's values."""
        return "rad" + self.units[1:] if "tilt" in self.sources[name] else self.units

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
        if "sd" in source:
            continue
        values = source["value"].values
        if len(values) < _FEWEST_OBSERVATIONS:
            raise ValueError(
                f"Source {name!r} has only {len(values)} values; it needs 3 or more, or known "
                "errors (sd=)."
            )
        if _is_constant(values):
            raise ValueError(
                f"Source {name!r} is constant: every value is {values[0]:g}. Check that the right "
                "column was read, and that no-data values are NaN."
            )
    dimensions = {name: source.sizes["axis"] for name, source in clean.items()}
    if len(set(dimensions.values())) > 1:
        raise ValueError(f"The sources' x differ in their number of columns: {dimensions}.")
    _check_units(clean)
    return clean


def is_sparse(source: xr.Dataset) -> bool:
    """Whether it has known errors, and too little variety to tell errors of its own from signal."""
    return "sd" in source and (
        places_in(source) < _FEWEST_OBSERVATIONS or _is_constant(source["value"].values)
    )


def places_in(source: xr.Dataset) -> int:
    return int(_distinct(source["x"].values)[0].size)


def in_metres(layout: Layout, user: str) -> None:
    """Refuse other units than metres, for x and for displacements. ``user`` is what needs them."""
    points = layout.points
    if points.shape[1] != 2:
        raise ValueError(f"{user} needs x as metres east and north, not {points.shape[1]} columns.")
    if layout.units.split("/")[0].strip() not in ("", "m"):
        raise ValueError(f"{user} needs values in m or m/yr, not {layout.units}. Convert them.")
    if np.ptp(points, axis=0).max() < 10 and abs(points).max() <= 360:
        raise ValueError(
            f"{user} needs x in metres, but it spans only {np.ptp(points, axis=0)}. "
            "Convert degrees or kilometres to metres."
        )


def _is_constant(values: np.ndarray) -> bool:
    return bool(np.ptp(values) <= 1e-12 * abs(values).max())


def _forward_units(source: xr.Dataset) -> str:
    units = source["value"].attrs.get("units", "")
    if "tilt" in source and (parsed := parse_units(units)):
        return parsed.called("m")
    return units


def _check_units(sources: dict[str, xr.Dataset]) -> None:
    stated = {n: units for n, s in sources.items() if (units := s["value"].attrs.get("units"))}
    for name in (name for name in sources if "tilt" in sources[name]):
        parsed = parse_units(stated.get(name, "rad"))
        if parsed is None or parsed.length != "rad":
            raise ValueError(
                f"The tilt {name!r} is in {stated[name]}, not rad or rad/yr. Convert its values "
                "and sd: a microradian is 1e-6 rad."
            )
        if abs(sources[name]["value"].values).max() > _STEEPEST:
            raise ValueError(
                f"The tilt {name!r} reaches {abs(sources[name]['value'].values).max():g} rad. "
                "If it is in microradians, multiply its values and sd by 1e-6."
            )
    if len({_forward_units(sources[name]) for name in stated}) > 1:
        tilt = any("tilt" in sources[name] for name in stated)
        remedy = "Use m with rad, or m/yr with rad/yr." if tilt else "Convert them to one."
        raise ValueError(f"The sources differ in units: {stated}. {remedy}")


def lay_out(sources: dict[str, xr.Dataset]) -> Layout:
    """Match the sources' points. A shared point has the coordinates of the first source with it."""
    coordinates = [source["x"].values.astype(float) for source in sources.values()]
    everything = np.concatenate(coordinates)
    if (everything == everything[0]).all():
        raise ValueError(f"Every observation is at the same point, {everything[0]}.")
    extent = _extent(everything)
    distinct = [_distinct(x) for x in coordinates]
    # Only points that come near an earlier source's need the spacing, which is costly to find.
    tolerance = cache(
        lambda: min(
            _least_spacing(x[first] / extent) / 10
            for x, (first, _) in zip(coordinates, distinct, strict=True)
        )
    )
    points, indices = everything[:0], []
    for x, (first, inverse) in zip(coordinates, distinct, strict=True):
        distance, index = _tree(points / extent).query(
            x[first] / extent, distance_upper_bound=_ROUNDING
        )
        new = np.isinf(distance)
        if distance[~new].any():
            new = distance > tolerance()
        index[new] = len(points) + np.arange(new.sum())
        points = np.concatenate([points, x[first[new]]])
        indices.append(index[inverse])
    starts = np.cumsum([0, *map(len, coordinates)])
    return Layout(sources, points, np.concatenate(indices).astype(np.int64), starts)


def _extent(points: np.ndarray) -> np.ndarray:
    """The width along each axis. An axis without any borrows the widest; a lone point has 1."""
    extent = np.ptp(points, axis=0)
    return np.where(extent > 0, extent, extent.max() or 1.0)


def _distinct(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows where each point first occurs, in order, and each row's position among those."""
    label = pd.DataFrame(x).groupby(list(range(x.shape[1])), sort=False).ngroup().to_numpy()
    return np.unique(label, return_index=True)[1], label


def _least_spacing(distinct: np.ndarray) -> float:
    return float(_tree(distinct).query(distinct, k=2)[0][:, 1].min())


def _tree(points: np.ndarray) -> KDTree:
    # Several times quicker to build, and each is asked only once.
    return KDTree(points, balanced_tree=False, compact_nodes=False)
