"""What is shown of a calibration through a warp: its maps, and any reasons to doubt it."""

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
    histories = SimulatorObservations(data, parameters).histories(fit, _DRAWS)
    few = len(data.records) > 1
    return plot_blocks([_block(*x, times, few) for x in zip(data.records, histories, strict=True)])


def _block(
    record: WarpedRecord, states: list[State], times: Sequence[object] | None, few: bool
) -> Block:
    emulator, table = record.emulator, record.scene.observed
    steps = np.unique(table["step"].values)
    if times is None or emulator.time is None:
        steps = np.unique(steps[[len(steps) // 2] if few else [0, len(steps) // 2, -1]])
    else:
        wanted = in_terms_of(xr.DataArray(np.atleast_1d(times)), emulator.template[emulator.time])
        steps = np.unique(time_steps(xr.Dataset({"time": ("point", wanted)}), emulator, "times"))
    moments = field_moments(record, states, grid_reading(record, steps))
    coefficients, rows = mean_warp(states), []
    for index, step in enumerate(steps):
        gaps = np.isnan(emulator.runs[0, step])
        maps = {
            k: np.where(gaps, np.nan, v.reshape(-1, *gaps.shape)[index]) for k, v in moments.items()
        }
        own, left = table.isel(point=table["step"].values == step), maps.get("discrepancy")
        label = time_label(emulator.template[emulator.time][step]) if emulator.time else ""
        warped = maps["mean"] - (0 if left is None else left)
        rows.append(Row(maps["simulated"], warped, own, coefficients[step], label, left))
    return Block(rows, emulator.ordered, record.scene.spline, literal(record.key))


class DeformationReporting(SimulatorReporting[DeformationData]):
    title = "Calibration through a warp"

    def settings(self) -> dict[str, object]:
        form, time_terms, penalty, time_warp = self.data.options
        landmarks = {"landmarks": len(self.data.records[0].scene.spline)}
        own: dict[str, Mapping[str, object]] = {
            "bayesian": landmarks | {"time_terms": time_terms, "time_warp": time_warp},
            "paper": {**landmarks, "penalty": penalty},
        }
        settings = {"form": form, **own.get(form, {})}
        for record in self.data.records:
            emulator, of = record.emulator, f" ({record.key})" if str(record.key) else ""
            settings |= {
                f"outside{of}": emulator.outside,
                f"runs{of}": " + ".join(str(len(runs)) for runs in record.surrogate.ensembles),
                f"times{of}": len(emulator.times),
                f"grid{of}": " × ".join(map(str, emulator.runs.shape[2:])),
                f"EOFs{of}": len(emulator.stack.patterns),
            }
        return settings | super().settings()

    def figures(self, fit: xr.DataTree) -> CaptionedFigures:
        caption = "The calibrated simulator, the same warped, the observations, and the warp."
        yield caption, plot_calibration(self.data, self.parameters, fit, None)

    def findings(self, fit: xr.DataTree) -> list[Finding]:
        data, findings = self.data, list[Finding]()
        for record, states in zip(data.records, self.histories(fit), strict=True):
            noise_sd = float(np.mean([state.noise_sd for state in states]))
            findings += _edge(record, mean_warp(states), noise_sd)
            if record in data.leaders:
                findings += _folding(data, record, mean_warp(states))
        findings += _confounding(self.parameters, self.parameters.posterior(fit))
        return findings + [_TEMPERED] * (data.options.form == "paper") + super().findings(fit)


def _folding(
    data: DeformationData, record: WarpedRecord, coefficients: np.ndarray
) -> Iterator[Finding]:
    spline, paper = record.scene.spline, data.options.form == "paper"
    if folded := sum(spline.folded_share(warp, resolution=48) > 0 for warp in coefficients):
        remedy = "Raise penalty" if paper else "Lower bend_scale and strain_scale"
        of = f" of {record.key.event}" if record.key.event else ""
        summary = (
            f"The warp{of} folds over itself at {folded} of {len(coefficients)} times, so it shows "
            "some features twice or mirrored."
        )
        yield Finding("caution", summary, f"{remedy}, or use fewer landmarks.")


def _edge(record: WarpedRecord, coefficients: np.ndarray, noise_sd: float) -> Iterator[Finding]:
    """A jump between the grid's edge and the outside value keeps the warp from crossing it."""
    emulator, at = record.emulator, record.reading
    if emulator.outside == "edge":
        return
    mapped = at.points + np.einsum("mn,nma->na", at.basis, coefficients[at.steps])
    margin = emulator.unit_grid.cell
    at_edge = ((mapped < margin) | (mapped > 1 - margin)).any(axis=1)
    inner = emulator.sample(emulator.runs.mean(axis=0), mapped.clip(0, 1), at.steps)
    jump, noise = np.abs(inner - emulator.beyond), np.sqrt(record.noise_variance(noise_sd))
    # The jump itself may have inflated the noise.
    share = np.mean(at_edge & (jump > np.minimum(3 * noise, 2 * record.values.std())))
    if share >= 0.01:
        summary = (
            f"{share:.0%} of the observations are drawn from the grid's edge or beyond it, where "
            f"the simulated field is far from the outside value, {emulator.outside:g}."
        )
        yield Finding("caution", summary, "Pass outside='edge', or simulate a larger area.")


def _confounding(parameters: Parameters, posterior: xr.Dataset) -> Iterator[Finding]:
    """Inputs whose draws the warp's draws all but determine."""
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
