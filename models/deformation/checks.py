"""Reasons to doubt a calibration through a warp."""

import numpy as np
import xarray as xr

from ..core.messages import Finding
from ..emulation.emulator import surrogate_of
from .parameters import WARP
from .posterior import State
from .predict import mean_warp
from .problem import Problem

_TEMPERED = Finding(
    "note",
    "The paper's form divides the misfit by the number of observations, so this is a tempered "
    "posterior: its intervals are not calibrated, and its cross-validation is only a rough guide.",
    "Use form='bayesian' for intervals.",
)


def findings(problem: Problem, posterior: xr.Dataset, states: list[State]) -> list[Finding]:
    coefficients = mean_warp(states)
    noise_sd = float(np.mean([state.noise_sd for state in states]))
    return [
        *_folding(problem, coefficients),
        *_edge(problem, coefficients, noise_sd),
        *_confounding(problem, posterior),
        *([_TEMPERED] if problem.form == "paper" else []),
    ]


def _folding(problem: Problem, coefficients: np.ndarray) -> list[Finding]:
    folded = sum(problem.spline.folded_share(warp, resolution=48) > 0 for warp in coefficients)
    if not folded:
        return []
    remedy = "Raise penalty" if problem.form == "paper" else "Lower bend_scale and strain_scale"
    summary = (
        f"The warp folds over itself at {folded} of {len(coefficients)} times, so it shows some "
        "features twice or mirrored."
    )
    return [Finding("caution", summary, f"{remedy}, or use fewer landmarks.")]


def _edge(problem: Problem, coefficients: np.ndarray, noise_sd: float) -> list[Finding]:
    """A cliff between the grid's edge and the outside value walls the warp in."""
    scene, sites = problem.scene, problem.sites
    if scene.outside == "edge":
        return []
    sources = sites.points.T + np.einsum("mn,nma->na", sites.basis, coefficients[sites.steps])
    margin = scene.grid(scene.runs[0, 0]).cell
    at_edge = ((sources < margin) | (sources > 1 - margin)).any(axis=1)
    inner = problem.sites_at(sources.clip(0, 1), sites.steps)
    cliff = np.abs(scene.sample(scene.runs.mean(axis=0), inner) - scene.outside)
    noise = np.sqrt(np.array([1, noise_sd**2]) @ problem.noise_parts)
    # The cliff itself may have inflated the noise.
    share = np.mean(at_edge & (cliff > np.minimum(3 * noise, 2 * problem.samples.values.std())))
    if share < 0.01:
        return []
    summary = (
        f"{share:.0%} of the observations are drawn from the grid's edge or beyond it, where the "
        f"simulated field is far from the outside value, {scene.outside:g}."
    )
    return [Finding("caution", summary, "Pass outside='edge', or simulate a larger area.")]


def _confounding(problem: Problem, posterior: xr.Dataset) -> list[Finding]:
    """Inputs whose draws the warp's draws all but determine."""
    if problem.form != "bayesian":
        return []
    count = posterior.sizes["chain"] * posterior.sizes["draw"]
    warp = posterior[WARP].transpose("chain", "draw", ...).values.reshape(count, -1)
    if count < 5 * warp.shape[1]:
        return []
    regressors, found = np.column_stack([np.ones(count), warp]), []
    for name in [name for name in surrogate_of(problem.scene.emulator).names if name in posterior]:
        draws = posterior[name].transpose("chain", "draw").values.ravel()
        residuals = draws - regressors @ np.linalg.lstsq(regressors, draws)[0]
        if residuals.var() < 0.1 * draws.var():
            summary = (
                f"The data can hardly tell {name} from the warp: it mostly moves or stretches the "
                "features, so its estimate rests on the warp's prior."
            )
            advice = "Set shift_scale and strain_scale from what you know of the misplacement."
            found.append(Finding("caution", summary, advice))
    return found
