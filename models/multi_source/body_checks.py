"""Doubts about a fitted body: whether the points resolve it, and whether it is a sphere."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import linalg, stats

from ..core.likelihood import OUTLIER_SD
from ..core.messages import Finding
from ..core.parallel import parallel_map
from ..core.parameters import Parameters
from ..core.types import Draw
from ..prepare.observations import is_scene
from ..priors.student import INFLATION
from .data import MultiSourceData
from .mean.bodies import Placed, name_of
from .mean.cracks import SPHERES, shape_changes
from .mean.trials import theta_shapes
from .predict import MultiSourceObservations

# A Mogi source has this many points on it when they are a little more than its depth apart.
_FEWEST_ON_A_SOURCE, _IMAGE = 3, 30
_BY_CHANCE = 0.01
_SMALL = 0.01  # a step, over a parameter's standard deviation


def body_findings(data: MultiSourceData, parameters: Parameters, fit: xr.DataTree) -> list[Finding]:
    """There are none beside the user's own code, whose runs may be dear."""
    if not all(map(name_of, data.models.functions)):
        return []
    return _sparseness(data, parameters, fit) or _shape(data, parameters, fit)


def _sparseness(data: MultiSourceData, parameters: Parameters, fit: xr.DataTree) -> list[Finding]:
    """Whether a body's signal rests on very few of an image's points."""
    sources, layout = data.sources.values(), data.layout
    if not any(is_scene(source) and source.sizes["point"] > _IMAGE for source in sources):
        return []
    forward, counts = data.forward_at_data.numeric(theta_shapes(parameters)), []
    rows = np.repeat(["tilt" not in source for source in sources], layout.sizes)
    for draw in MultiSourceObservations(data, parameters).typical_draws(fit):
        power = np.bincount(layout.index[rows], forward(draw)[rows] ** 2)
        counts.append(power.sum() ** 2 / (power @ power) if power.any() else np.inf)
    if not (count := np.median(counts)) < _FEWEST_ON_A_SOURCE:
        return []
    summary = (
        f"The points are too sparse to resolve the source: its signal rests on about "
        f"{count:.1f} of them."
    )
    advice = "Keep more points near it, as tc.downsample(..., method='quadtree') does."
    return [Finding("caution", summary, advice)]


def _shape(data: MultiSourceData, parameters: Parameters, fit: xr.DataTree) -> list[Finding]:
    """No discrepancy can show the part of another shape that looks like another sphere."""
    findings = []
    for placed in (each for each in data.bodies if each.kind in SPHERES):
        if (p := sphere_p_value(data, parameters, fit, placed)) < _BY_CHANCE:
            which = f" for {placed.label!r}" if placed.label else ""
            chance = f"p = {p:.1g}" if p > 1e-4 else "p < 0.0001"
            summary = (
                f"The data ask for another shape than a sphere{which} ({chance}), so its "
                "position and volume may be further off than their intervals say."
            )
            advice = "Fit tc.penny, tc.yang or tc.cdm too, and rank them with tc.compare."
            findings.append(Finding("caution", summary, advice))
    return findings


def sphere_p_value(
    data: MultiSourceData, parameters: Parameters, fit: xr.DataTree, sphere: Placed
) -> float:
    """A score test: how much better would the data be fitted with cracks at the sphere's centre?

    It is a regression under the errors' covariance, in which the mean's parameters may move too.
    The median over the posterior is returned.
    """
    draws = MultiSourceObservations(data, parameters).typical_draws(fit)
    if data.options.errors == "student":
        data = data.holding(INFLATION, np.median([draw[INFLATION] for draw in draws], axis=0))
    elif OUTLIER_SD in draws[0]:
        data = data.holding(OUTLIER_SD, draws[0][OUTLIER_SD])
    while data.coarser:
        data = data.coarser
    observed, box_means = MultiSourceObservations(data, parameters), data.options.box_means
    changes = [
        shape_changes(data.models, name, data.sources[name], x, box_means)
        for name, x in data.places.items()
    ]
    spreads = parameters.posterior(fit).std(("chain", "draw"))

    def p_value(draw: Draw) -> float:
        draw = {name: value for name, value in draw.items() if name != OUTLIER_SD}
        draw = observed.without_misfit(draw)  # a displacement would take up what is sought
        free, residual = _slopes(observed, spreads, draw), observed.residual(draw)
        basis = np.array([*free, *np.hstack([each(sphere, draw) for each in changes])])
        if not (np.isfinite(basis).all() and np.isfinite(residual).all()):
            return np.nan
        scores, _ = data.solver.scores(basis, observed.covariance(draw))
        information, pull = scores @ basis.T, scores @ residual
        (before, known), (after, rank) = (
            _explained(information[:n, :n], pull[:n]) for n in (len(free), len(basis))
        )
        return stats.chi2.sf(after - before, rank - known)

    return float(pd.Series(parallel_map(p_value, draws)).median())


def _slopes(observed: MultiSourceObservations, spreads: xr.Dataset, draw: Draw) -> list[np.ndarray]:
    """How the residual changes with each free parameter of the mean."""
    names = [*observed.parameters.calibration_names, *observed.data.trends.terms]
    residual, slopes = observed.residual(draw), []
    for name in (name for name in names if name in spreads):
        spread = spreads[name].values
        for step in np.diag(_SMALL * spread.ravel())[spread.ravel() > 0]:
            moved = draw | {name: draw[name] + step.reshape(spread.shape)}
            slopes.append(observed.residual(moved) - residual)
    return slopes


def _explained(information: np.ndarray, pull: np.ndarray) -> tuple[float, int]:
    """The fall in χ² that a regression brings, and how many of its terms the data tell apart."""
    if not (seen := np.diag(information) > 0).any():
        return 0.0, 0
    scale = np.diag(information)[seen] ** -0.5
    scaled = information[seen][:, seen] * np.outer(scale, scale)
    inverse, rank = linalg.pinvh(scaled, rtol=1e-5, return_rank=True)
    return (pull := scale * pull[seen]) @ inverse @ pull, rank
