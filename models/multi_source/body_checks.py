"""Checks of a fitted body: whether the points resolve it, and whether it is a sphere."""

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
from .mean.bodies import Placed, builtin_name
from .mean.cracks import SPHERES, deviatoric_signals
from .mean.trials import theta_shapes
from .predict import MultiSourceObservations

# A Mogi source has this many points on it when they are a little more than its depth apart.
_MIN_EFFECTIVE_POINTS = 3
_IMAGE_POINTS = 30  # a scene counts as an image if it has more
_SIGNIFICANCE_LEVEL = 0.01
_RELATIVE_STEP = 0.01  # of finite differences, in posterior standard deviations


def body_findings(data: MultiSourceData, parameters: Parameters, fit: xr.DataTree) -> list[Finding]:
    """Check the built-in bodies, unless the model has user code, whose runs may be costly."""
    if not all(map(builtin_name, data.models.functions)):
        return []
    return _resolution_findings(data, parameters, fit) or _sphere_findings(data, parameters, fit)


def _resolution_findings(
    data: MultiSourceData, parameters: Parameters, fit: xr.DataTree
) -> list[Finding]:
    """Warn if the signal rests on very few points, as counted by its participation ratio."""
    sources, layout = data.sources.values(), data.layout
    if not any(is_scene(source) and source.sizes["point"] > _IMAGE_POINTS for source in sources):
        return []
    forward = data.forward_at_data.numeric(theta_shapes(parameters))
    rows = np.repeat(["tilt" not in source for source in sources], layout.sizes)
    counts = []
    for draw in MultiSourceObservations(data, parameters).typical_draws(fit):
        power = np.bincount(layout.index[rows], forward(draw)[rows] ** 2)
        counts.append(power.sum() ** 2 / (power @ power) if power.any() else np.inf)
    if not (count := np.median(counts)) < _MIN_EFFECTIVE_POINTS:
        return []
    summary = (
        f"The points are too sparse to resolve the source: its signal rests on about "
        f"{count:.1f} of them."
    )
    advice = "Keep more points near it, as tc.downsample(..., method='quadtree') does."
    return [Finding("caution", summary, advice)]


def _sphere_findings(
    data: MultiSourceData, parameters: Parameters, fit: xr.DataTree
) -> list[Finding]:
    """Warn of each sphere that the score test rejects.

    No discrepancy can reveal the part of another shape's signal that looks like another sphere's.
    """
    findings = []
    for placed in (body for body in data.bodies if body.kind in SPHERES):
        if (p := sphere_p_value(data, parameters, fit, placed)) < _SIGNIFICANCE_LEVEL:
            which = f" for {placed.label!r}" if placed.label else ""
            p_text = f"p = {p:.1g}" if p > 1e-4 else "p < 0.0001"
            summary = (
                f"The data ask for another shape than a sphere{which} ({p_text}), so its "
                "position and volume may be further off than their intervals say."
            )
            advice = "Fit tc.penny, tc.yang or tc.cdm too, and rank them with tc.compare."
            findings.append(Finding("caution", summary, advice))
    return findings


def sphere_p_value(
    data: MultiSourceData, parameters: Parameters, fit: xr.DataTree, sphere: Placed
) -> float:
    """Return the p-value of a score test of a sphere, against one with cracks at its centre.

    The test is a generalised least-squares regression, in which the mean's parameters may move too.
    The median over the posterior is returned.
    """
    draws = MultiSourceObservations(data, parameters).typical_draws(fit)
    if data.options.errors == "student":
        inflation = np.median([draw[INFLATION] for draw in draws], axis=0)
        data = data.with_fixed_noise(INFLATION, inflation)
    elif OUTLIER_SD in draws[0]:
        data = data.with_fixed_noise(OUTLIER_SD, draws[0][OUTLIER_SD])
    while data.coarser:
        data = data.coarser
    observed = MultiSourceObservations(data, parameters)
    patterns = [
        deviatoric_signals(data.models, name, data.sources[name], x, data.options.box_means)
        for name, x in data.places.items()
    ]
    posterior_sds = parameters.posterior(fit).std(("chain", "draw"))

    def p_value(draw: Draw) -> float:
        draw = {name: value for name, value in draw.items() if name != OUTLIER_SD}
        draw = observed.without_misfit(draw)  # a displacement would take up what is sought
        nuisance = _residual_differences(observed, posterior_sds, draw)
        residual = observed.residual(draw)
        basis = np.array([*nuisance, *np.hstack([pattern(sphere, draw) for pattern in patterns])])
        if not (np.isfinite(basis).all() and np.isfinite(residual).all()):
            return np.nan
        weighted_basis, _ = data.solver.scores(basis, observed.covariance(draw))
        information = weighted_basis @ basis.T
        score = weighted_basis @ residual
        n = len(nuisance)
        null_statistic, null_rank = _score_statistic(information[:n, :n], score[:n])
        statistic, rank = _score_statistic(information, score)
        return stats.chi2.sf(statistic - null_statistic, rank - null_rank)

    return float(pd.Series(parallel_map(p_value, draws)).median())


def _residual_differences(
    observed: MultiSourceObservations, posterior_sds: xr.Dataset, draw: Draw
) -> list[np.ndarray]:
    """Return the residual's finite difference in each free parameter of the mean."""
    names = [*observed.parameters.calibration_names, *observed.data.trends.terms]
    residual = observed.residual(draw)
    differences = []
    for name in (name for name in names if name in posterior_sds):
        sd = posterior_sds[name].values
        for step in np.diag(_RELATIVE_STEP * sd.ravel())[sd.ravel() > 0]:
            moved = draw | {name: draw[name] + step.reshape(sd.shape)}
            differences.append(observed.residual(moved) - residual)
    return differences


def _score_statistic(information: np.ndarray, score: np.ndarray) -> tuple[float, int]:
    """Return the score statistic sᵀI⁺s, a regression's fall in χ², and its degrees of freedom."""
    if not (informative := np.diag(information) > 0).any():
        return 0.0, 0
    scale = np.diag(information)[informative] ** -0.5
    scaled = information[informative][:, informative] * np.outer(scale, scale)
    inverse, rank = linalg.pinvh(scaled, rtol=1e-5, return_rank=True)
    scaled_score = scale * score[informative]
    return scaled_score @ inverse @ scaled_score, rank
