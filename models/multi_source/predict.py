"""Predictions averaged over the posterior, in memory that does not grow with the draws."""

from collections.abc import Mapping
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from ..core.parallel import parallel_map
from ..core.types import Draw
from ..prepare.observations import as_points
from ..prepare.origins import move_origin
from ..priors.parameters import unknown_name
from .forward_model import at_place, completed
from .solvers.base import ConditionalMeans
from .targets import Targets

if TYPE_CHECKING:
    from .model import MultiSourceModel

_PARTS = ("forward", "discrepancy", "bias", "offset", "reality", "mean")
_JOB = 80_000  # points
# A variance given the parameters costs O(n²) a point, and changes little from draw to draw. It is
# averaged over as many draws as this number of points allows, or taken at the posterior median.
_VARIANCE_BUDGET = 200_000
_FEWEST_VARIANCE_DRAWS = 10


def predict(
    model: "MultiSourceModel",
    fit: xr.DataTree,
    points: Mapping[str, Any] | None,
    count: int,
    sd: bool,
) -> dict[str, xr.Dataset]:
    places = target_sources(model, points)
    draws = model._draws(fit, count)
    means = _conditional_means(model, draws)
    position = {name: i for i, name in enumerate(model._layout.sources)}
    jobs = [
        (name, place.isel(point=slice(start, start + _JOB)))
        for name, place in places.items()
        for start in range(0, place.sizes["point"], _JOB)
    ]

    def moments(job: tuple[str, xr.Dataset]) -> np.ndarray:
        """The mean and the variance between draws of each part, (2, parts, points)."""
        name, place = job
        x = place["x"].values
        targets, forward = Targets(x), at_place(model._forward, name, place, model._forward_names)
        parts, sums = np.empty((len(_PARTS), len(x))), np.zeros((2, len(_PARTS), len(x)))
        first = None
        processes = chain.from_iterable(each.at(position[name], targets) for each in means)
        for draw, both in zip(draws, processes, strict=True):
            parts[0], parts[1:3] = forward(draw), both
            parts[3] = model._trend(draw, position[name], x)
            parts[4] = parts[0] + parts[1]
            parts[5] = parts[4] + parts[2] + parts[3]
            first = parts.copy() if first is None else first
            parts -= first  # so that the squares do not cancel
            sums[0] += parts
            sums[1] += np.square(parts, out=parts)
        mean, square = sums / len(draws)
        return np.array([first + mean, np.maximum(square - mean**2, 0)])

    results = parallel_map(moments, jobs)
    if sd:
        chosen = _variance_draws(model, fit, count, sum(p.sizes["point"] for p in places.values()))
        for draw in chosen:
            variances = _variances(model, draw, [(position[n], p["x"].values) for n, p in jobs])
            for result, (shared, own, both) in zip(results, variances, strict=True):
                result[1, [1, 2, 4, 5]] += np.array([shared, own, shared, both]) / len(chosen)

    predictions = {}
    for name, place in places.items():
        own = [result for job, result in zip(jobs, results, strict=True) if job[0] == name]
        mean, variance = np.concatenate(own, axis=-1)
        variance[-1] += _noise(model, draws, name, place)
        fields = dict(zip(_PARTS, mean, strict=True))
        if sd:
            labels = [*(f"{part}_sd" for part in _PARTS[:-1]), "sd"]
            fields |= dict(zip(labels, np.sqrt(variance), strict=True))
        own_units = model._layout.units_of(name)
        attrs = {"units": own_units} if own_units else {}
        variables = {label: ("point", values, attrs) for label, values in fields.items()}
        coords = {k: v for k, v in place.coords.items() if "point" in v.dims}
        predictions[name] = xr.Dataset(variables, coords, place.attrs)
    return predictions


def target_sources(
    model: "MultiSourceModel", points: Mapping[str, Any] | None
) -> dict[str, xr.Dataset]:
    """Where to predict, as a dataset per source with ``x`` and, if the source has one, ``look``."""
    fitted = model._layout.sources
    if points is None:
        return fitted
    if not isinstance(points, Mapping) or isinstance(points, xr.Dataset) or not points:
        raise ValueError(f"Give the points as a dict by source: {{{next(iter(fitted))!r}: x}}.")
    places = {}
    for key, given in points.items():
        if (name := str(key)) not in fitted:
            raise ValueError(unknown_name("source", key, list(fitted)))
        if isinstance(given, xr.Dataset):
            place = move_origin(given, model.origin).transpose("point", ...)
        else:
            place = xr.Dataset(coords={"x": (("point", "axis"), as_points(given))})
        x, p = place["x"].values, fitted[name].sizes["axis"]
        if x.shape[1] != p:
            raise ValueError(f"The points for {name!r} have shape {x.shape}, not (m, {p}).")
        if (bad := np.flatnonzero(~np.isfinite(x).all(1))).size:
            raise ValueError(f"The points for {name!r} have {x[bad[0]]} at row {bad[0]}.")
        places[name] = completed(name, place, fitted[name])
    return places


def _conditional_means(model: "MultiSourceModel", draws: list[Draw]) -> list[ConditionalMeans]:
    """One for each draw, or one for them all at the median of the covariance's parameters."""

    def given(group: list[Draw]) -> ConditionalMeans:
        residuals = np.empty((len(group), len(model._observed_values)))
        for row, draw in zip(residuals, group, strict=True):
            row[:] = model._residual(draw)
        return model._solver.means(residuals, model._covariance(_median(group)))

    return parallel_map(given, [draws] if model._solver.pools_draws else [[d] for d in draws])


def _variances(
    model: "MultiSourceModel", draw: Draw, jobs: list[tuple[int, np.ndarray]]
) -> list[np.ndarray]:
    variances = model._solver.variances(model._covariance(draw))
    return parallel_map(lambda job: variances(*job), jobs)


def _median(draws: list[Draw]) -> Draw:
    return {name: np.median([draw[name] for draw in draws], axis=0) for name in draws[0]}


def _variance_draws(
    model: "MultiSourceModel", fit: xr.DataTree, most: int, points: int
) -> list[Draw]:
    affordable = _VARIANCE_BUDGET // points
    if affordable >= min(most, _FEWEST_VARIANCE_DRAWS) and not model._solver.pools_draws:
        return model._draws(fit, min(most, affordable))
    return [_median(model._draws(fit, most))]


def _noise(model: "MultiSourceModel", draws: list[Draw], name: str, place: xr.Dataset) -> Any:
    """A new observation's noise variance. With no errors of its own, it has the typical one."""
    fitted, position = model._layout.sources[name], list(model._layout.sources).index(name)
    estimated = np.mean([draw["noise_sd"][position] ** 2 for draw in draws])
    if "sd" in place:
        known = place["sd"].values ** 2
    else:
        known = np.mean(fitted["sd"].values ** 2) if "sd" in fitted else 0.0
    return known + estimated / (place["weight"].values if "weight" in place else 1.0)
