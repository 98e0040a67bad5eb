"""The observations' normal at one draw, and predictions averaged over the posterior."""

from collections.abc import Mapping
from functools import cached_property
from itertools import chain, groupby

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from ..core.interfaces import Observations
from ..core.likelihood import OUTLIER_SD, ObservationNormal, left_out_densities
from ..core.parallel import parallel_map
from ..core.parameters import Parameters
from ..core.types import Draw
from ..forward.black_box import BlackBox
from ..prepare.observations import DIRECTIONS, is_scene
from ..prepare.origins import move_origin, origin_of
from ..priors.parameters import unknown_name
from ..priors.student import INFLATION, VARIANCE, LeftOut
from .covariance import Covariance
from .data import MultiSourceData
from .mean.bodies import takes_elevations
from .mean.projection import AtDraw, Projected
from .mean.trials import theta_shapes
from .solvers.base import Conditioned, Means
from .sources import Sources, as_place, column

type Points = Mapping[str, ArrayLike | xr.Dataset]  # by source: coordinates, or observations

_PARTS = ("forward", "discrepancy", "bias", "offset", "reality", "mean")
# Real atmosphere has heavy tails: of n points, the worst is up to this many times n^¼ sd out.
_IMAGE_TAIL_FACTOR = 2.1
_POINTS_PER_JOB = 80_000
# A variance given the parameters costs O(n²) a point, and changes little from draw to draw. It is
# averaged over as many draws as this number of points allows, or taken at the posterior median.
_VARIANCE_BUDGET = 200_000
_MIN_VARIANCE_DRAWS = 10


class MultiSourceObservations(Observations[MultiSourceData]):
    @property
    def affordable_draws(self) -> int:
        return int(np.clip(2_000_000 // len(self.data.values), 10, 200))

    def table(self) -> pd.DataFrame:
        layout = self.data.layout
        names = np.array(list(self.data.sources), object)[layout.source_index]
        axes = dict(zip(layout.axes, layout.points[layout.index].T, strict=True))
        return pd.DataFrame({"value": self.data.values, "source": names, **axes})

    def ordinary_errors(self) -> np.ndarray:
        scenes = [is_scene(s) and "look" in s for s in self.data.sources.values()]
        sizes = self.data.layout.sizes
        return np.repeat(scenes * sizes**0.25 * _IMAGE_TAIL_FACTOR, sizes)

    def describe(self, row: int) -> str:
        layout = self.data.layout
        source_index = layout.source_index[row]
        name, source = list(self.data.sources.items())[source_index]
        source_row = row - layout.starts[source_index]
        if "station" in source.coords:
            return f"station {str(source['station'].values[source_row])!r} of {name!r}"
        place = ", ".join(f"{x:.6g}" for x in layout.points[layout.index[row]])
        return f"point {source_row} of {name!r} at ({place})"

    def normal(self, draw: Draw) -> ObservationNormal:
        return Conditioned(self.data.solver.invert(self.covariance(draw)), self.residual(draw))

    def student_noise_variance(self, draw: Draw) -> np.ndarray:
        return self.data.errors.white_noise(draw["noise_sd"])

    def inflated(self, inflation: np.ndarray) -> MultiSourceData:
        return self.data.with_fixed_noise(INFLATION, inflation)

    @property
    def discounts_outliers(self) -> bool:
        return self.data.options.errors == "robust"

    def without_misfit(self, draw: Draw) -> Draw:
        """Return the draw without its displacement, which can grow to absorb a nearby outlier."""
        if not self.data.displacement:
            return draw
        return {**self.data.with_apparent_faults(draw), "discrepancy_sd": np.zeros(())}

    def widened(self, outlier_sd: np.ndarray) -> MultiSourceData:
        return self.data.with_fixed_noise(OUTLIER_SD, outlier_sd)

    def pointwise_log_likelihood(self, draws: list[Draw]) -> np.ndarray:
        """Return leave-one-out log-densities. Consecutive draws of one covariance share factors."""
        names = [name for name in (*self.data.errors.names, INFLATION) if name in draws[0]]
        runs = groupby(draws, lambda draw: [draw[name].tobytes() for name in names])

        def densities(run: list[Draw]) -> np.ndarray:
            residuals = np.array([self.residual(draw) for draw in run])
            scores, diagonal = self.data.solver.scores(residuals, self.covariance(run[0]))
            if self.data.options.errors != "student":
                return left_out_densities(scores, diagonal)
            noise, inflation = self.student_noise_variance(run[0]), run[0][INFLATION]
            left_out = (LeftOut.of(s / diagonal, 1 / diagonal, noise, inflation) for s in scores)
            return np.array([errors.log_density() for errors in left_out])

        return np.vstack(parallel_map(densities, [list(run) for _, run in runs]))

    @cached_property
    def forward(self) -> AtDraw:
        return self.data.forward_at_data.numeric(theta_shapes(self.parameters))

    def residual(self, draw: Draw) -> np.ndarray:
        return (
            self.data.values
            - self.forward(dict(self.data.with_apparent_faults(draw)))
            - self.data.trend(draw)
        )

    def covariance(self, draw: Draw) -> Covariance:
        return self.data.errors.covariance(draw)


def predict(
    data: MultiSourceData,
    parameters: Parameters,
    fit: xr.DataTree,
    points: Points | None,
    count: int,
    sd: bool,
) -> dict[str, xr.Dataset]:
    """Krige by the paper's Theorem 1, averaged over ``count`` draws in constant memory."""
    places = target_sources(data, points)
    draws = parameters.draws(fit, count)
    observed = MultiSourceObservations(data, parameters)
    if fit.attrs.get("method") == "laplace":  # its tails may reach where the model is not defined
        draws = [draw for draw in draws if np.isfinite(observed.forward(draw)).all()] or draws
    affordable = _VARIANCE_BUDGET // sum(place.sizes["point"] for place in places.values())
    few_points = affordable >= min(count, _MIN_VARIANCE_DRAWS)
    pooled = data.solver.pools_draws or not (few_points or data.errors.is_separable)
    means = _conditional_means(observed, [draws] if pooled else [[draw] for draw in draws])
    position = {name: i for i, name in enumerate(data.sources)}
    jobs = [
        (name, place.isel(point=slice(start, start + _POINTS_PER_JOB)))
        for name, place in places.items()
        for start in range(0, place.sizes["point"], _POINTS_PER_JOB)
    ]

    def moments(job: tuple[str, xr.Dataset]) -> np.ndarray:
        """Return each part's mean and its variance between draws, (2, parts, points)."""
        name, place = job
        x = place["x"].values
        targets, _ = data.errors.targets(name, place)
        bases = data.trends.bases(name, place, x)
        projected = Projected(data.models, {name: place}, {name: x}, data.options.box_means)
        forward = projected.numeric(theta_shapes(parameters))
        parts = np.empty((len(_PARTS), len(x)))
        sums = np.zeros((2, len(_PARTS), len(x)))
        first = None
        processes = chain.from_iterable(krige(position[name], targets) for krige in means)
        for draw, discrepancy_and_bias in zip(draws, processes, strict=True):
            parts[0] = forward(draw)
            parts[1:3] = discrepancy_and_bias
            if data.uneven_faults:
                parts[1] += forward(dict(data.with_apparent_faults(draw))) - parts[0]
            parts[3] = data.trends.at(draw, position[name], bases)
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
        per_draw = few_points and not data.solver.pools_draws
        chosen = parameters.draws(fit, min(count, affordable)) if per_draw else [_median(draws)]
        for draw in chosen:
            variances = _variances(observed, draw, jobs)
            for result, (discrepancy, bias, total) in zip(results, variances, strict=True):
                added = np.array([discrepancy, bias, discrepancy, total])
                result[1, [1, 2, 4, 5]] += added / len(chosen)  # the third is reality's

    predictions = {}
    for name, place in places.items():
        chunks = [result for job, result in zip(jobs, results, strict=True) if job[0] == name]
        mean, variance = np.concatenate(chunks, axis=-1)
        if isinstance(box := data.models.of(name), BlackBox) and np.isnan(mean[0]).all():
            raise ValueError(f"{box} failed for the points of {name!r}: {box.runs.last_failure}.")
        variance[-1] += _noise_variance(data, draws, name, place)
        fields = dict(zip(_PARTS, mean, strict=True))
        if sd:
            labels = [*(f"{part}_sd" for part in _PARTS[:-1]), "sd"]
            fields |= dict(zip(labels, np.sqrt(variance), strict=True))
        attrs = {"units": units} if (units := data.units_of(name)) else {}
        variables = {label: ("point", values, attrs) for label, values in fields.items()}
        coords = {k: v for k, v in place.coords.items() if "point" in v.dims}
        predictions[name] = xr.Dataset(variables, coords, place.attrs)
    return predictions


def target_sources(data: MultiSourceData, points: Points | None) -> Sources:
    """Return a dataset per source to predict at, with ``x`` and any ``look`` of the source's."""
    fitted = data.sources
    if points is None:
        return fitted
    if not isinstance(points, Mapping) or isinstance(points, xr.Dataset) or not points:
        raise ValueError(f"Give the points as a dict by source: {{{next(iter(fitted))!r}: x}}.")
    places = {}
    for key, given in points.items():
        if (name := str(key)) not in fitted:
            raise ValueError(unknown_name("source", key, list(fitted)))
        given = move_origin(given, origin_of(fitted)) if isinstance(given, xr.Dataset) else given
        place = as_place(given, fitted[name], data.models.of(name), f"The points for {name!r}")
        places[name] = _with_directions(
            name, place, fitted[name], takes_elevations(data.models.of(name))
        )
    return places


def observed_sources(data: MultiSourceData, points: Points | None) -> Sources:
    """Return the `target_sources` for a plot, which must have values too."""
    sources = target_sources(data, points)
    if lacking := [name for name, source in sources.items() if "value" not in source]:
        raise ValueError(f"Plotting {lacking[0]!r} needs observations: tc.observations(x, value).")
    return sources


def _with_directions(
    name: str, place: xr.Dataset, fitted: xr.Dataset, has_bodies: bool
) -> xr.Dataset:
    """Return ``place``, with the fitted source's look vector or tilt direction if it has none."""
    if "elevation" not in fitted:
        place = place.drop_vars("elevation", errors="ignore")
    elif "elevation" not in place and has_bodies:
        raise ValueError(
            f"Source {name!r} has elevations, so new points need theirs. Pass "
            "tc.observations(x, value, elevation=...)."
        )
    for kind, (dim, _) in DIRECTIONS.items():
        if kind in place and kind not in fitted and set(DIRECTIONS) & set(fitted):
            raise ValueError(f"The points for {name!r} have a {kind} vector, unlike that source.")
        if kind in fitted and kind not in place:
            vectors = np.atleast_2d(fitted[kind].values)
            if np.ptp(vectors, axis=0).any():
                raise ValueError(
                    f"The {kind} vector of {name!r} varies, so new points need theirs. Pass "
                    f"tc.observations(x, value, {kind}=...), or a scene that was read from a file."
                )
            place = place.assign({kind: (dim, vectors[0])})
    return place


def _conditional_means(observed: MultiSourceObservations, groups: list[list[Draw]]) -> list[Means]:
    """Return kriging means for each group of draws, at the group's median covariance parameters."""
    solver = observed.data.solver

    def condition(group: list[Draw]) -> Means:
        residuals = np.empty((len(group), len(observed.data.values)))
        for row, draw in zip(residuals, group, strict=True):
            row[:] = observed.residual(draw)
        return solver.invert(observed.covariance(_median(group))).means(residuals)

    return parallel_map(condition, groups)


def _variances(
    observed: MultiSourceObservations, draw: Draw, jobs: list[tuple[str, xr.Dataset]]
) -> list[np.ndarray]:
    data = observed.data
    inverse = data.solver.invert(observed.covariance(draw))

    def variances(job: tuple[str, xr.Dataset]) -> np.ndarray:
        targets, residual_variance = data.errors.targets(*job)
        kriging_variances = inverse.variances(list(data.sources).index(job[0]), targets)
        kriging_variances[[0, 2]] += draw.get("discrepancy_sd", 0.0) ** 2 * residual_variance
        return kriging_variances

    return parallel_map(variances, jobs)


def _median(draws: list[Draw]) -> Draw:
    return {name: np.median([draw[name] for draw in draws], axis=0) for name in draws[0]}


def _noise_variance(
    data: MultiSourceData, draws: list[Draw], name: str, place: xr.Dataset
) -> np.ndarray:
    """Return a new observation's noise variance. A missing ``sd`` is its source's RMS one."""
    fitted, position = data.sources[name], list(data.sources).index(name)
    estimated = np.mean([draw["noise_sd"][position] ** 2 for draw in draws])
    typical = np.mean(column([fitted], "sd", 0.0) ** 2)
    known_variance = place["sd"].values ** 2 if "sd" in place else typical
    estimated = estimated / (place["weight"].values if "weight" in place else 1.0)
    tail_factor = VARIANCE if data.options.errors == "student" else 1.0
    return (
        tail_factor * estimated + (1.0 if "covariance" in fitted else tail_factor) * known_variance
    )
