"""Generalised least-squares fits of the built-in bodies, under a rough guess at the errors."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pymc as pm
import xarray as xr
from scipy import linalg, optimize
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from ..core.parameters import Parameters
from ..core.types import Draw
from ..forward.fault import magnitude_of, moment_of
from ..prepare.observations import is_scene
from .data import MultiSourceData
from .displacement import Displacement
from .mean.bodies import AMPLITUDES, bodies_in
from .mean.forward_models import selected
from .mean.projection import AtDraw, look_of
from .mean.trends import SLOPE
from .mean.trials import theta_draws
from .parameters import declare_forward
from .sources import column, is_sparse

type Misfit = Callable[[np.ndarray], np.ndarray]

_OBSERVATIONS = 200  # of each source
_CANDIDATES = 200  # draws from the prior
_OPTIMISER_STARTS = 8  # of the best candidates, from which the optimiser starts
_KEPT = 2
_STEPS = 30
_COST_TOLERANCE = 1e-4
_PENALTY = 1e3  # the residuals of an impossible body, in standard deviations
_NEIGHBOURS = 4
# An image's errors have an exponential covariance, with this fraction of the extent for its range.
_RANGE, _NUGGET = 1 / 3, 0.03
_KNOTS_PER_PARAMETER = 8  # since a richer body has more ways to err
_MAX_KNOTS = 64


def with_displacement(data: MultiSourceData) -> MultiSourceData:
    """Return the data with a discrepancy that is placed by a first fit.

    That fit has the default priors, so that swapping a prior leaves the likelihood as it is.
    """
    declared = declare_forward(data, [])
    with pm.Model(coords=declared.coords, model=None) as model:
        parameters = Parameters(model, declared, None)
        for name in parameters.declared:
            parameters.create(name)
    if not (fits := best_fits(data, parameters)):
        raise ValueError(
            "The default priors give no body that lies below all the points, so there is no first "
            "fit to place the discrepancy. Check the elevations, or use discrepancy='sgasp'."
        )
    theta = parameters.fixed_values() | fits[0]
    elevations = [s["elevation"].values for s in data.sources.values() if "elevation" in s]
    ground = np.median(np.concatenate(elevations)) if elevations else 0.0
    ground = max(ground, 0.0) if len(elevations) < len(data.sources) else ground

    def fields(x: np.ndarray) -> np.ndarray:
        x = np.column_stack([x, np.full(len(x), ground)])
        motions = np.zeros((len(data.bodies), len(data.sources), *x.shape))
        for group in data.models.groups(data.sources):
            group_theta = selected(theta, data.models.selection(group[0], theta))
            rows = np.isin(list(data.sources), group)
            for placed in bodies_in(data.models.of(group[0])):
                motion = placed.body.function(x, **placed.arguments(group_theta))
                motions[data.bodies.index(placed), rows] = motion
        return motions

    max_knots = min(_KNOTS_PER_PARAMETER * len(parameters.calibration_names), _MAX_KNOTS)
    looks = np.concatenate([look_of(name, source) for name, source in data.sources.items()])
    is_compact = [placed.is_compact for placed in data.bodies]
    displacement = Displacement.around(fields, is_compact, max_knots, data.layout.points, looks)
    return replace(data, displacement=displacement)


def best_fits(data: MultiSourceData, parameters: Parameters) -> list[Draw]:
    """Return the best few distinct fits of a multistart optimisation from draws of θ's prior."""
    if not (draws := theta_draws(parameters, _CANDIDATES)):
        return []
    free = parameters.calibration_names
    shapes = {name: parameters.shape(name) for name in free}
    entry_names = [name for name, shape in shapes.items() for _ in np.ndindex(shape)]
    # A fault's displacement is linear in its moment's two components, so those are fitted instead.
    pairs = [(fault.name("rake"), fault.name("magnitude")) for fault in data.faults]
    pairs = [(a, b) for a, b in pairs if shapes.get(a, "fixed") == shapes.get(b)]
    candidates = np.column_stack([_to_moments(draws, pairs)[name] for name in free])
    misfit_at_draw = _misfit(data, {name: values[0] for name, values in draws.items()})

    def as_draw(vector: np.ndarray) -> Draw:
        parts = {name: vector[np.equal(entry_names, name)].reshape(s) for name, s in shapes.items()}
        return _from_moments(parts, pairs)

    def misfit(vector: np.ndarray) -> np.ndarray:
        return misfit_at_draw(as_draw(vector))

    def penalised(vector: np.ndarray) -> np.ndarray:
        """Replace NaN, which SciPy refuses. Between two buried bodies may be one that is not."""
        return np.nan_to_num(misfit(vector), nan=_PENALTY)

    candidates = candidates[[np.isfinite(misfit(vector)).all() for vector in candidates]]
    if len(candidates) < 2:
        return []
    low, high = candidates.min(0), candidates.max(0)
    linear = np.flatnonzero(
        [name.endswith(AMPLITUDES) or any(name in pair for pair in pairs) for name in entry_names]
    )
    scaled = [
        _fit_amplitudes(misfit, vector, linear, high - low).clip(low, high) for vector in candidates
    ]
    scaled.sort(key=lambda vector: np.square(penalised(vector)).sum())
    fits = [
        optimize.least_squares(
            penalised,
            vector,
            bounds=(low, high),
            x_scale="jac",
            ftol=_COST_TOLERANCE,
            max_nfev=_STEPS,
        )
        for vector in scaled[:_OPTIMISER_STARTS]
    ]
    fits.sort(key=lambda fit: fit.cost)
    distinct = [f for i, f in enumerate(fits) if not i or f.cost > 1.01 * fits[i - 1].cost]
    return [as_draw(fit.x) for fit in distinct[:_KEPT]]


def _to_moments(draw: Draw, pairs: list[tuple[str, str]]) -> Draw:
    for rake, magnitude in pairs:
        moment = moment_of(draw[magnitude]) * np.exp(1j * np.radians(draw[rake]))
        draw = draw | {rake: moment.real, magnitude: moment.imag}
    return draw


def _from_moments(draw: Draw, pairs: list[tuple[str, str]]) -> Draw:
    for rake, magnitude in pairs:
        moment = draw[rake] + 1j * draw[magnitude]
        draw = draw | {rake: np.angle(moment, deg=True), magnitude: magnitude_of(abs(moment) + 1)}
    return draw


def _despike(source: xr.Dataset) -> xr.Dataset:
    """Clip each value to the range of its neighbours, widened by that range on either side."""
    x, values = source["x"].values, source["value"].values
    if len(x) <= 2 * _NEIGHBOURS:
        return source
    neighbours = values[KDTree(x).query(x, _NEIGHBOURS + 1)[1][:, 1:]]
    margin = np.ptp(neighbours, axis=1)
    clipped = values.clip(neighbours.min(1) - margin, neighbours.max(1) + margin)
    return source.assign(value=source["value"].copy(data=clipped))


def _informative_rows(source: xr.Dataset) -> np.ndarray:
    """Choose rows by systematic sampling, weighted by the signal, whatever the rows' order."""
    order = np.lexsort([source["value"].values, *source["x"].values.T])
    if len(order) <= _OBSERVATIONS:
        return order
    sizes = abs(source["value"].values[order] - np.median(source["value"]))
    cumulative = np.cumsum(sizes + (sizes.mean() or 1.0))
    thresholds = (np.arange(_OBSERVATIONS) + 0.5) * cumulative[-1] / _OBSERVATIONS
    return order[np.unique(np.searchsorted(cumulative, thresholds))]


def _whitening(data: MultiSourceData, name: str) -> np.ndarray:
    """Return the matrix that whitens a source's residual, and projects out its trends."""
    source = data.sources[name]
    x, spread = source["x"].values, source["value"].values.std()
    covariance = np.eye(len(x))
    if is_scene(source) and not is_sparse(source):  # whose long waves would pass for a deep body
        covariance = _NUGGET * covariance + np.exp(-cdist(x, x) / (_RANGE * data.layout.reach[0]))
    covariance = spread**2 * covariance + np.diag(column([source], "sd", 0.0) ** 2)
    if not np.diag(covariance).all():
        return np.zeros_like(covariance)
    whitening = linalg.solve_triangular(np.linalg.cholesky(covariance), np.eye(len(x)), lower=True)
    if is_sparse(source) or "tilt" in source:
        return whitening
    slopes = data.trends.bases(name, source, x).get(SLOPE, x[:, :0])
    trends = linalg.orth(
        whitening @ np.column_stack([np.full(len(x), data.options.offset), slopes])
    )
    return whitening - trends @ (trends.T @ whitening)


def _misfit(data: MultiSourceData, fixed: Draw) -> AtDraw:
    """Return the whitened residuals of a part of each source, as a function of θ."""
    data = replace(data, sources={name: _despike(s) for name, s in data.sources.items()})
    data = data.subset(map(_informative_rows, data.sources.values()))
    forward = data.forward_at_data.numeric({name: np.shape(x) for name, x in fixed.items()})
    parts = [
        (_whitening(data, n), span) for n, span in zip(data.sources, data.layout.spans, strict=True)
    ]

    def misfit(draw: Draw) -> np.ndarray:
        residual = data.values - forward(fixed | draw)
        return np.concatenate([whitening @ residual[span] for whitening, span in parts])

    return misfit


def _fit_amplitudes(
    misfit: Misfit, vector: np.ndarray, linear: np.ndarray, width: np.ndarray
) -> np.ndarray:
    """Return ``vector`` with the parameters in which the misfit is linear at their best values."""
    steps = np.diag(width)[linear]
    residual = misfit(vector)
    design = np.reshape(
        [residual - misfit(vector + step) for step in steps], (len(steps), len(residual))
    )
    return vector + np.linalg.lstsq(design.T, residual)[0] @ steps
