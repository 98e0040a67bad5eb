"""The maps of a calibration through a warp, and the checks that only this model needs."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from ..core.interfaces import CaptionedFigures
from ..core.messages import Finding
from ..core.parameters import Parameters
from ..core.plotting import literal
from ..prepare.coordinates import in_terms_of
from ..simulator.likelihood import SimulatorObservations
from ..simulator.readings import State
from ..simulator.reporting import SimulatorReporting, time_label
from .data import TIME_WARP, WARP, DeformationData, WarpedRecord
from .maps import time_steps
from .predict import field_moments, grid_reading, mean_warp
from .registration.plots import Block, Row, plot_blocks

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
    states_by_record = SimulatorObservations(data, parameters).states_by_record(fit, _DRAWS)
    one_time = len(data.records) > 1
    pairs = zip(data.records, states_by_record, strict=True)
    return plot_blocks([_block(record, states, times, one_time) for record, states in pairs])


def _block(
    record: WarpedRecord, states: list[State], times: Sequence[object] | None, one_time: bool
) -> Block:
    emulator, table = record.emulator, record.scene.observed
    steps = np.unique(table["step"].values)
    if times is None or emulator.time is None:
        steps = np.unique(steps[[len(steps) // 2] if one_time else [0, len(steps) // 2, -1]])
    else:
        wanted = in_terms_of(xr.DataArray(np.atleast_1d(times)), emulator.template[emulator.time])
        steps = np.unique(time_steps(xr.Dataset({"time": ("point", wanted)}), emulator, "times"))
    moments = field_moments(record, states, grid_reading(record, steps))
    coefficients = mean_warp(states)
    rows = []
    for index, step in enumerate(steps):
        gaps = np.isnan(emulator.runs[0, step])
        maps = {
            name: np.where(gaps, np.nan, values.reshape(-1, *gaps.shape)[index])
            for name, values in moments.items()
        }
        observed = table.isel(point=table["step"].values == step)
        discrepancy = maps.get("discrepancy")
        label = time_label(emulator.template[emulator.time][step]) if emulator.time else ""
        warped = maps["mean"] - (0 if discrepancy is None else discrepancy)
        rows.append(
            Row(maps["simulated"], warped, observed, coefficients[step], label, discrepancy)
        )
    return Block(rows, emulator.ordered, record.scene.spline, literal(record.key))


class DeformationReporting(SimulatorReporting[DeformationData]):
    title = "Calibration through a warp"

    def settings(self) -> dict[str, object]:
        form, time_terms, penalty, time_warp = self.data.options
        landmarks = {"landmarks": len(self.data.records[0].scene.spline)}
        by_form: dict[str, Mapping[str, object]] = {
            "bayesian": landmarks | {"time_terms": time_terms, "time_warp": time_warp},
            "paper": {**landmarks, "penalty": penalty},
        }
        settings = {"form": form, **by_form.get(form, {})}
        for record in self.data.records:
            emulator = record.emulator
            suffix = f" ({record.key})" if str(record.key) else ""
            settings |= {
                f"outside{suffix}": emulator.outside,
                f"runs{suffix}": " + ".join(str(len(runs)) for runs in record.surrogate.ensembles),
                f"times{suffix}": len(emulator.times),
                f"grid{suffix}": " × ".join(map(str, emulator.runs.shape[2:])),
                f"EOFs{suffix}": len(emulator.stack.patterns),
            }
        return settings | super().settings()

    def figures(self, fit: xr.DataTree) -> CaptionedFigures:
        caption = "The calibrated simulator, the same warped, the observations, and the warp."
        yield caption, plot_calibration(self.data, self.parameters, fit, None)

    def findings(self, fit: xr.DataTree) -> list[Finding]:
        data = self.data
        findings: list[Finding] = []
        for record, states in zip(data.records, self.states_by_record(fit), strict=True):
            noise_sd = float(np.mean([state.noise_sd for state in states]))
            findings += _edge_findings(record, mean_warp(states), noise_sd)
            if record in data.first_records:
                findings += _folding_findings(data, record, mean_warp(states))
        findings += _confounding_findings(self.parameters, self.parameters.posterior(fit))
        if data.options.form == "paper":
            findings.append(_TEMPERED)
        return findings + super().findings(fit)


def _folding_findings(
    data: DeformationData, record: WarpedRecord, coefficients: np.ndarray
) -> Iterator[Finding]:
    spline = record.scene.spline
    if folded := sum(spline.folded_share(warp, resolution=48) > 0 for warp in coefficients):
        remedy = (
            "Raise penalty" if data.options.form == "paper" else "Lower bend_scale and strain_scale"
        )
        suffix = f" of {record.key.event}" if record.key.event else ""
        summary = (
            f"The warp{suffix} folds over itself at {folded} of {len(coefficients)} times, so it "
            "shows some features twice or mirrored."
        )
        yield Finding("caution", summary, f"{remedy}, or use fewer landmarks.")


def _edge_findings(
    record: WarpedRecord, coefficients: np.ndarray, noise_sd: float
) -> Iterator[Finding]:
    """Flag a jump from the grid's edge to the outside value, which the warp cannot cross."""
    emulator, reading = record.emulator, record.reading
    if emulator.outside == "edge":
        return
    mapped = reading.points + np.einsum("mn,nma->na", reading.basis, coefficients[reading.steps])
    margin = emulator.unit_grid.cell
    at_edge = ((mapped < margin) | (mapped > 1 - margin)).any(axis=1)
    inner = emulator.sample(emulator.runs.mean(axis=0), mapped.clip(0, 1), reading.steps)
    jump = np.abs(inner - emulator.outside_value)
    noise = np.sqrt(record.noise_variance(noise_sd))
    # The jump itself may have inflated the noise.
    share = np.mean(at_edge & (jump > np.minimum(3 * noise, 2 * record.values.std())))
    if share >= 0.01:
        summary = (
            f"{share:.0%} of the observations are drawn from the grid's edge or beyond it, where "
            f"the simulated field is far from the outside value, {emulator.outside:g}."
        )
        yield Finding("caution", summary, "Pass outside='edge', or simulate a larger area.")


def _confounding_findings(parameters: Parameters, posterior: xr.Dataset) -> Iterator[Finding]:
    """Flag inputs that are confounded with the warp: R² > 0.9 in a regression of the draws."""
    if WARP not in parameters.model.named_vars:
        return
    count = posterior.sizes["chain"] * posterior.sizes["draw"]
    terms = [posterior[name] for name in (WARP, TIME_WARP) if name in posterior]
    warp = np.hstack([x.transpose("chain", "draw", ...).values.reshape(count, -1) for x in terms])
    if count < 5 * warp.shape[1]:
        return
    regressors = np.column_stack([np.ones(count), warp])
    for name in parameters.calibration_names:
        draws = posterior[name].transpose("chain", "draw").values.ravel()
        residuals = draws - regressors @ np.linalg.lstsq(regressors, draws)[0]
        if residuals.var() < 0.1 * draws.var():
            summary = (
                f"The data can hardly tell {name} from the warp: it mostly moves or stretches the "
                "features, so its estimate rests on the warp's prior."
            )
            advice = "Set shift_scale and strain_scale from what you know of the misplacement."
            yield Finding("caution", summary, advice)
