"""Whether the computation behind a fit can be trusted."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from arviz_stats.base import array_stats
from scipy.sparse.csgraph import connected_components

from ...core.messages import Finding
from ...core.model import CalibrationModel, internals
from ...core.parameters import Parameters

GOOD_RHAT, GOOD_ESS = 1.01, 400
BAD_DIVERGENCES = 0.01
_RARE_DIVERGENCES, _FEW_DIVERGENCES = 0.001, 2  # a share and a count, which another seed may lack
_BAD_RHAT, _BAD_ESS = 1.05, 100
_TAILS = 0.05, 0.95
_RELEVANT_WEIGHT = 0.02
_DISTINCT = 0.5  # standard deviations between modes
_LONGER = (
    "Use tc.fit without draws=, which runs until the chains agree. If you did, tighten vague "
    "priors or fix parameters that trade off."
)


def worst_mixing(
    draws: Mapping[str, np.ndarray], tails: bool = True
) -> tuple[tuple[float, str], tuple[float, str]]:
    """Return the highest R-hat and the lowest effective sample size, each with its variable.

    With ``tails`` that is the lesser of the bulk's and the tails', on which intervals rest.
    """
    rhats, sizes = [(1.0, "")], [(np.inf, "")]
    for name, values in draws.items():
        columns = np.moveaxis(values.reshape(*values.shape[:2], -1).astype(float), -1, 0)
        for column in columns[np.ptp(columns, axis=(1, 2)) > 0]:
            halves = column if len(column) > 1 else column[:, : column.size // 2 * 2].reshape(2, -1)
            with np.errstate(all="ignore"):
                rhat = array_stats.rhat(halves)
                size = array_stats.ess(column)
                if tails:
                    size = np.fmin(size, array_stats.ess(column, method="tail", prob=_TAILS))
            rhats.append((float(np.nan_to_num(rhat, nan=np.inf)), name))
            sizes.append((float(np.nan_to_num(size)), name))
    return max(rhats), min(sizes)


class Mixing(NamedTuple):
    converged: bool
    shortfall: float  # the effective sample size that is needed, over that reached


def judge_mixing(draws: Mapping[str, np.ndarray], main: Sequence[str]) -> Mixing:
    """Judge the ``main`` variables by the strict thresholds, and the others by looser ones."""
    findings, shortfall = _mixing(draws, main)
    return Mixing(not findings, shortfall)


def computation_findings(model: CalibrationModel, fit: xr.DataTree) -> list[Finding]:
    """Return the doubts about the method, and any rival modes."""
    parameters = internals(model).parameters
    findings, method = [], fit.attrs.get("method", "nuts")
    if fit.attrs.get("interrupted"):
        kept = "the draws so far" if method == "nuts" else "the Laplace approximation only"
        findings.append(Finding("caution", f"The fit was interrupted, and holds {kept}."))
    if method == "nuts":
        posterior = parameters.posterior(fit).transpose("chain", "draw", ...)
        names = [*parameters.main_names, *parameters.free_names]
        draws = {name: posterior[name].values for name in names}
        findings += _mixing(draws, parameters.main_names)[0] + _divergence_findings(fit)
    elif method == "laplace":
        summary = "This is the Laplace approximation, whose intervals may be far too narrow."
        findings.append(Finding("caution", summary, "Fit without method='laplace' to quote them."))
    elif not fit.attrs.get("integration_converged", 1):
        summary = "The integration over the parameters did not settle."
        findings.append(Finding("problem", summary, "Fit with method='nuts'."))
    if (settled := fit.attrs.get("inflation_settled")) is not None:
        summary = (
            "Student's errors are approximated: each observation has one weight, so intervals "
            "that rest on the noise alone are somewhat too narrow."
            if settled
            else "The weights of Student's errors did not settle, so some may be wrong."
        )
        advice = "pm.sample(model=model) is exact, but slow beyond a hundred observations."
        findings.append(Finding("note" if settled else "caution", summary, advice))
    if failures := fit.attrs.get("failed_runs"):
        summary = (
            f"{failures:,} of the forward model's {fit.attrs['runs']:,} runs failed, and those "
            f"steps were rejected. For example, {fit.attrs['failure']}."
        )
        advice = "The posterior leaves out wherever it fails. If that is wrong, mend the function."
        findings.append(Finding("caution", summary, advice))
    return findings + _mode_findings(parameters, fit)


def _mixing(draws: Mapping[str, np.ndarray], main: Sequence[str]) -> tuple[list[Finding], float]:
    """Return what is wrong with the chains, and `Mixing.shortfall`, or 0 if they are too short."""
    if (length := next(iter(draws.values())).shape[1]) < 10:
        return [Finding("problem", f"There are only {length} draws a chain.", _LONGER)], 0.0
    if not any((values != values[0, 0]).any() for values in draws.values()):
        return [Finding("problem", "The chains never moved.", "Check the priors' scales.")], np.inf
    main_rhat, main_size = worst_mixing({name: draws[name] for name in main})
    others = {name: values for name, values in draws.items() if name not in main}
    other_rhat, other_size = worst_mixing(others, tails=False)
    findings = []
    if main_rhat[0] > GOOD_RHAT or other_rhat[0] > _BAD_RHAT:
        rhat, name = max(main_rhat, other_rhat) if other_rhat[0] > _BAD_RHAT else main_rhat
        summary = f"The chains disagree: R-hat is {rhat:.3f} for {name}, above {GOOD_RHAT}."
        findings.append(Finding("problem" if rhat > _BAD_RHAT else "caution", summary, _LONGER))
    if main_size[0] < GOOD_ESS or other_size[0] < _BAD_ESS:
        size, name = main_size if main_size[0] < GOOD_ESS else other_size
        summary = f"The effective sample size is only {size:.0f} for {name}; aim for {GOOD_ESS}."
        bad = main_size[0] < _BAD_ESS
        findings.append(Finding("problem" if bad else "caution", summary, _LONGER))
    return findings, max(GOOD_ESS / max(main_size[0], 1), _BAD_ESS / max(other_size[0], 1))


def _divergence_findings(fit: xr.DataTree) -> list[Finding]:
    if "sample_stats" not in fit.children or "diverging" not in fit["sample_stats"]:
        return []
    diverging = fit["sample_stats"].dataset["diverging"].values
    if not diverging.any():
        return []
    summary = (
        f"{diverging.sum()} of {diverging.size} draws ended in a divergence, so a sharp part "
        "of the posterior may be missed."
    )
    advice = "Tighten the priors of poorly determined scales, or fix them."
    if diverging.sum() <= max(_FEW_DIVERGENCES, _RARE_DIVERGENCES * diverging.size):
        return [Finding("note", summary, advice)]
    bad = diverging.mean() > BAD_DIVERGENCES
    return [Finding("problem" if bad else "caution", summary, advice)]


def _mode_findings(parameters: Parameters, fit: xr.DataTree) -> list[Finding]:
    if "modes" not in fit.children:
        return []
    modes = fit["modes"].to_dataset()
    weights = modes["mode_weight"].values
    if len(weights) < 2:
        return []
    posterior = fit["posterior"].dataset
    weights = np.bincount(_heaviest_joined(parameters, fit, weights), weights)
    if len(relevant := np.flatnonzero(weights >= _RELEVANT_WEIGHT)) < 2:
        return []
    names = parameters.calibration_names or parameters.free_names
    gaps = [
        np.ptp(modes[n].values[relevant], axis=0) / posterior[n].std(("chain", "draw")).values
        for n in names
    ]
    counted = f"The posterior has {len(relevant)} modes"
    if all((gap < _DISTINCT).all() for gap in gaps):
        summary = f"{counted}, which agree on the calibration parameters."
        return [Finding("note", summary, "The draws cover each with its weight.")]
    scalars = [name for name in names if modes[name].ndim == 1][:4]
    places = [", ".join(f"{n} = {modes[n].values[i]:.4g}" for n in scalars) for i in relevant]
    listing = "; ".join(f"{weights[i]:.0%} at {at}" for i, at in zip(relevant, places, strict=True))
    advice = (
        "The draws cover each with its weight, but a mean may fall between them: see "
        "fit['modes'] and the pair plot."
    )
    return [Finding("caution", f"{counted} that matter: {listing}.", advice)]


def _heaviest_joined(parameters: Parameters, fit: xr.DataTree, weights: np.ndarray) -> np.ndarray:
    """Return for each mode the heaviest that it reaches with no gap in the draws.

    A long ridge has many maxima, which are not rival answers. Two modes touch if the 95% intervals
    of their draws overlap in every parameter.
    """
    if "sample_stats" not in fit.children:
        return np.arange(len(weights))
    names = parameters.free_names
    draws = fit["posterior"].dataset[names].assign_coords(mode=fit["sample_stats"].dataset["mode"])
    intervals = draws.groupby("mode").quantile([0.025, 0.975]).reindex(mode=range(len(weights)))
    low, high = intervals.to_stacked_array("all", ["quantile", "mode"]).transpose("quantile", ...)
    below = (low.values[:, None] <= high.values).all(axis=-1)
    _, groups = connected_components(below & below.T)
    return np.argmax((groups[:, None] == groups) * (1 + weights), axis=1)
