"""What is shown of a calibration through a warp: its maps, and any reasons to doubt it."""

from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from ..core.interfaces import CaptionedFigures, Reporting
from ..core.messages import Finding
from ..core.parameters import Parameters
from ..core.plotting import literal
from .data import WARP, DeformationData
from .maps import time_steps
from .predict import field_moments, grid_locations, mean_warp, state_at
from .registration.plots import Row, plot_rows

_DRAWS = 30  # enough for a mean
_TEMPERED = Finding(
    "note",
    "The paper's form divides the misfit by the number of observations, so this is a tempered "
    "posterior: its intervals are not calibrated, and its cross-validation is only a rough guide.",
    "Use form='bayesian' for intervals.",
)


def plot_calibration(
    data: DeformationData, parameters: Parameters, fit: xr.DataTree, times: Sequence[object] | None
) -> Figure:
    states = [state_at(data, parameters, draw) for draw in parameters.draws(fit, _DRAWS)]
    emulator, table = data.emulator, data.observed
    steps = np.unique(table["step"].values)
    if times is None or emulator.time is None:
        steps = np.unique(steps[[0, len(steps) // 2, -1]])
    else:
        steps = np.unique(time_steps(np.atleast_1d(times), emulator.times, "times", emulator.time))
    moments = field_moments(data, states, grid_locations(data, steps))
    coefficients, rows = mean_warp(states), []
    for index, step in enumerate(steps):
        gaps = np.isnan(emulator.runs[0, step])
        simulated, warped = (
            np.where(gaps, np.nan, moments[name].reshape(-1, *gaps.shape)[index])
            for name in ("simulated", "mean")
        )
        own = table.isel(point=table["step"].values == step)
        label = _time_label(emulator.template[emulator.time][step]) if emulator.time else ""
        rows.append(Row(simulated, warped, own, coefficients[step], label))
    return plot_rows(rows, emulator.ordered, data.spline)


def _time_label(time: xr.DataArray) -> str:
    value = time.values[()]
    if time.dtype.kind == "M":
        value = np.datetime_as_string(value, unit="auto")
    shown = f"{value:.4g}" if time.dtype.kind == "f" else value
    return literal(f"{time.name} {shown} {time.attrs.get('units', '')}".strip())


class DeformationReporting(Reporting[DeformationData]):
    title = "Calibration through a warp"

    def settings(self) -> dict[str, object]:
        data, emulator = self.data, self.data.emulator
        own: dict[str, dict[str, object]] = {
            "bayesian": {"landmarks": len(data.spline), "time_terms": data.time_terms},
            "paper": {"landmarks": len(data.spline), "penalty": data.penalty},
        }
        return {
            "form": data.form,
            **own.get(data.form, {}),
            "outside": emulator.outside,
            "runs": len(emulator.runs),
            "times": len(emulator.times),
            "grid": " × ".join(map(str, emulator.runs.shape[2:])),
            "EOFs": len(emulator.loadings.variances),
            "observations": len(data.samples),
        }

    def figures(self, fit: xr.DataTree) -> CaptionedFigures:
        caption = "The calibrated simulator, the same warped, the observations, and the warp."
        yield caption, plot_calibration(self.data, self.parameters, fit, None)

    def findings(self, fit: xr.DataTree) -> list[Finding]:
        data, parameters = self.data, self.parameters
        states = [state_at(data, parameters, draw) for draw in parameters.draws(fit, _DRAWS)]
        coefficients = mean_warp(states)
        noise_sd = float(np.mean([state.noise_sd for state in states]))
        return [
            *_folding(data, coefficients),
            *_edge(data, coefficients, noise_sd),
            *_confounding(data, parameters.posterior(fit)),
            *([_TEMPERED] if data.form == "paper" else []),
            *data.emulator.surrogate.findings(parameters, fit),
        ]


def _folding(data: DeformationData, coefficients: np.ndarray) -> Iterator[Finding]:
    if folded := sum(data.spline.folded_share(warp, resolution=48) > 0 for warp in coefficients):
        remedy = "Raise penalty" if data.form == "paper" else "Lower bend_scale and strain_scale"
        summary = (
            f"The warp folds over itself at {folded} of {len(coefficients)} times, so it shows "
            "some features twice or mirrored."
        )
        yield Finding("caution", summary, f"{remedy}, or use fewer landmarks.")


def _edge(data: DeformationData, coefficients: np.ndarray, noise_sd: float) -> Iterator[Finding]:
    """A jump between the grid's edge and the outside value keeps the warp from crossing it."""
    emulator, at = data.emulator, data.locations
    if emulator.outside == "edge":
        return
    mapped = at.points.T + np.einsum("mn,nma->na", at.basis, coefficients[at.steps])
    margin = emulator.unit_grid.cell
    at_edge = ((mapped < margin) | (mapped > 1 - margin)).any(axis=1)
    inner = emulator.sample(emulator.runs.mean(axis=0), mapped.clip(0, 1), at.steps)
    jump, noise = np.abs(inner - emulator.outside), np.sqrt(data.noise_variance(noise_sd))
    # The jump itself may have inflated the noise.
    share = np.mean(at_edge & (jump > np.minimum(3 * noise, 2 * data.samples.values.std())))
    if share >= 0.01:
        summary = (
            f"{share:.0%} of the observations are drawn from the grid's edge or beyond it, where "
            f"the simulated field is far from the outside value, {emulator.outside:g}."
        )
        yield Finding("caution", summary, "Pass outside='edge', or simulate a larger area.")


def _confounding(data: DeformationData, posterior: xr.Dataset) -> Iterator[Finding]:
    """Inputs whose draws the warp's draws all but determine."""
    if data.form != "bayesian":
        return
    count = posterior.sizes["chain"] * posterior.sizes["draw"]
    warp = posterior[WARP].transpose("chain", "draw", ...).values.reshape(count, -1)
    if count < 5 * warp.shape[1]:
        return
    regressors = np.column_stack([np.ones(count), warp])
    for name in [name for name in data.emulator.surrogate.names if name in posterior]:
        draws = posterior[name].transpose("chain", "draw").values.ravel()
        residuals = draws - regressors @ np.linalg.lstsq(regressors, draws)[0]
        if residuals.var() < 0.1 * draws.var():
            summary = (
                f"The data can hardly tell {name} from the warp: it mostly moves or stretches the "
                "features, so its estimate rests on the warp's prior."
            )
            advice = "Set shift_scale and strain_scale from what you know of the misplacement."
            yield Finding("caution", summary, advice)
