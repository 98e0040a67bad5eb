"""The model's parameters: what they mean, their priors, and where to start looking for them."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from ..core.interfaces import Search
from ..core.parameters import Declaration, Parameters
from ..core.types import Draw
from ..priors.deformation import WARP_SETS, named_sets
from ..priors.parameters import Parameter
from ..simulator import parameters as shared
from ..simulator.parts import EVENT, pooled
from .data import PERCENT, TIME_WARP, WARP, WARP_DIMS, DeformationData, WarpedRecord
from .registration.spline import N_AFFINE
from .scenes import Biases

WARP_SCALES = {
    "shift_scale": ("prior sd of the warp's shift", "grid widths"),
    "strain_scale": ("prior sd of the warp's stretch, shear and rotation", ""),
    "bend_scale": ("prior sd of each bending mode, whose square is its energy", ""),
    "drift_scale": ("the warp's change in time, relative to those scales", ""),
    "delay_scale": ("prior sd of the delay", "spans of the runs' times"),
}
DELAY = "delay"
_STARTING_RUNS = 3
_TRIAL_DELAYS = np.linspace(-0.3, 0.3, 25)  # in spans of the runs' times


def declare(data: DeformationData) -> Declaration:
    """Declare the parameters, the named sets of priors, and the coordinates of the warp."""
    form, time_terms, _, time_warp = data.options
    spreads = []
    for record in data.records:
        variance = record.scene.samples.variance / np.mean(1 / record.observed.weight)
        spreads.append((record.key.variable, np.sqrt(variance)))
    by_variable = {variable: named_sets(spread) for variable, spread in pooled(spreads).items()}
    if form == "paper":
        # G has no term that could inform τ, so it is fixed under every named set.
        by_variable[None]["default"]["noise_sd"] = data.records[0].scene.noise_guess
        del by_variable[None]["wide"]["noise_sd"]
    declared = [
        Parameter("beta0", "additive bias", shared.units_of(data)),
        Parameter("beta1", "multiplicative bias"),
    ]
    coords: dict[str, Sequence[Hashable]] = {}
    if form == "bayesian":
        unused = {"drift_scale": time_terms == 1, "delay_scale": not time_warp}
        declared += [
            Parameter(name, meaning, units, positive=True)
            for name, (meaning, units) in WARP_SCALES.items()
            if not unused.get(name)
        ]
        bends = [f"bend {i + 1}" for i in range(len(data.records[0].scene.spline) - N_AFFINE)]
        labels = range(time_terms), ["shift", "along x", "along y", *bends], ["x", "y"]
        coords = dict(zip(WARP_DIMS, labels, strict=True))
    reserved = [WARP, "bending"]
    if time_warp:
        reserved += [TIME_WARP, DELAY]
    return shared.declare(data, by_variable, declared, WARP_SETS, coords, reserved)


def create_warp(
    data: DeformationData, record: WarpedRecord, parameters: Parameters
) -> tuple[TensorVariable, TensorVariable]:
    """Return a record's spline coefficients (time, landmark, 2), and its delayed times t − d."""
    when = pt.as_tensor(record.emulator.unit_times)
    basis = PERCENT * data.time_basis(record)
    if data.options.form != "bayesian":
        return pt.zeros((len(basis), len(record.scene.spline), 2)), when
    if WARP not in parameters.model.named_vars:
        _create_warps(data, parameters)
    event = () if record.key.event is None else data.events.index(record.key.event)
    if data.options.time_warp:
        when -= (basis * parameters.model[TIME_WARP][event]).sum(axis=1)
    return (basis[..., None, None] * parameters.model[WARP][event]).sum(axis=1), when


def _create_warps(data: DeformationData, parameters: Parameters) -> None:
    """Create the warps and delays of all events, in per cent of each one's grid and time span."""
    scales = {name: parameters.create(name) for name in WARP_SCALES if name in parameters}
    # Masks of the spline's terms that shift_scale, strain_scale and bend_scale apply to.
    masks = np.eye(3)[[0, 1, 1] + [2] * (len(data.records[0].scene.spline) - N_AFFINE)].T
    sd_in_space = sum(scales[name] * mask for name, mask in zip(WARP_SCALES, masks, strict=False))
    order = np.arange(data.options.time_terms)
    drift = scales.get("drift_scale", 0.0) * (order > 0) / np.maximum(order, 1)
    sd_in_time = pt.as_tensor((order == 0) + drift) / PERCENT
    dims: tuple[str, ...] = () if None in data.events else (EVENT,)
    sd = sd_in_time[:, None, None] * pt.as_tensor(sd_in_space)[:, None]
    pm.Normal(WARP, 0.0, sd, dims=dims + WARP_DIMS)
    if data.options.time_warp:
        terms = pm.Normal(
            TIME_WARP, 0.0, sd_in_time * scales["delay_scale"], dims=dims + WARP_DIMS[:1]
        )
        spans = _by_event(
            data, [np.ptp(record.emulator.numeric_times) for record in data.first_records]
        )
        pm.Deterministic(DELAY, PERCENT * spans * terms[..., 0], dims=dims or None)


def _by_event(data: DeformationData, values: Sequence[float] | np.ndarray) -> np.ndarray:
    return np.array(values[0] if None in data.events else values)


def check_priors(data: DeformationData, parameters: Parameters) -> None:
    """Refuse a zero that leaves nothing to fit, and warn of priors beyond the runs' range."""
    if any(shared.fixed_at_zero(data, record, parameters, "beta1") for record in data.records):
        raise ValueError("beta1 is fixed at 0, which erases the simulator. Give 1, or a prior.")
    for name in WARP_SCALES:
        if name in parameters and parameters.fixed(name) == 0:
            raise ValueError(
                f"{name!r} is fixed at 0, but must be positive. To drop part of the warp, pass "
                "landmarks=3 (no bending), time_terms=1 (no drift), time_warp=False or "
                "form='unwarped'."
            )
    shared.check_priors(data, parameters)


def fixed_biases(parameters: Parameters) -> Biases:
    return parameters.fixed("beta0"), parameters.fixed("beta1")


class DeformationSearch(Search[DeformationData]):
    random_starts = 0  # a warp drawn from the prior seldom overlaps the features
    smooth_gradient = False  # the maps are read by bilinear interpolation

    def starts(self) -> list[Draw]:
        """Start from the runs that fit best under first guesses of the warps, and under none."""
        data = self.data
        form, time_terms, *_ = data.options
        unwarped = np.zeros((len(data.events), time_terms, len(data.records[0].scene.spline), 2))
        guesses = [(unwarped, _STARTING_RUNS if form == "unwarped" else 1)]
        if form != "unwarped":
            steady = unwarped.copy()
            steady[:, 0] = [record.scene.pooled_warp for record in data.first_records]
            guesses.append((steady, _STARTING_RUNS))
        if form == "bayesian" and time_terms > 1:
            drifting = [self._drifting_warp(record) for record in data.first_records]
            guesses.append((np.reshape(drifting, unwarped.shape), 1))
        return [start for warps, count in guesses for start in self._best_starts(warps, count)]

    def _drifting_warp(self, record: WarpedRecord) -> np.ndarray:
        """Fit the polynomial in time to the separate warps of each time, by least squares."""
        warps = np.array([solution.coefficients.ravel() for solution in record.scene.warps_by_time])
        return np.linalg.lstsq(self.data.time_basis(record), warps)[0]

    def _best_starts(self, warps: np.ndarray, count: int) -> list[Draw]:
        """Return starts at the ``count`` runs that fit best, with each event's best delay."""
        data = self.data
        surrogate = data.records[0].surrogate
        design = surrogate.ensembles[0].inputs
        delays = _TRIAL_DELAYS if data.options.time_warp else np.zeros(1)
        events = np.array([data.events.index(record.key.event) for record in data.records])
        pairs = zip(data.records, warps[events], strict=True)
        errors = np.array([self._rms_errors(x, warp, design, delays) for x, warp in pairs])
        # Negative profile log-likelihoods, by (record, delay, run) and then by event.
        losses = np.diff(data.starts)[:, None, None] * np.log(errors + 1e-300)
        losses = np.array([losses[events == event].sum(axis=0) for event in range(len(warps))])

        # Starts on a uniform prior's bound are at infinity once transformed.
        inputs = design[list(surrogate.inputs.bounds)]
        inputs = 0.95 * inputs + 0.05 * inputs.mean()
        starts = []
        for run in np.argsort(losses.min(axis=1).sum(axis=0))[:count]:
            best_delay = losses[..., run].argmin(axis=1)
            rms = errors[np.arange(len(events)), best_delay[events], run]
            noise = pooled([(x.key.variable, e) for x, e in zip(data.records, rms, strict=True)])
            time_warps = np.outer(np.take(delays, best_delay), np.eye(data.options.time_terms)[0])
            start = dict(inputs.iloc[run]) | {WARP: _by_event(data, warps / PERCENT)}
            start |= {TIME_WARP: _by_event(data, time_warps / PERCENT)}
            starts.append(
                start | self.parameters.split_by_label("noise_sd", np.squeeze([*noise.values()]))
            )
        return starts

    def _rms_errors(
        self, record: WarpedRecord, warp: np.ndarray, design: pd.DataFrame, delays: np.ndarray
    ) -> np.ndarray:
        """Return the root-mean-square misfit (delay, run)."""
        reading, variable = record.reading, record.key.variable
        fixed = self.parameters.fixed_values()
        index = () if variable is None else self.data.variables.index(variable)
        beta0 = fixed["beta0"][index] if "beta0" in fixed else 0
        beta1 = fixed["beta1"][index] if "beta1" in fixed else 1
        modes = reading.stack.mode_moments(record.surrogate.inputs.encode(design))[0]
        coefficients = np.tensordot(self.data.time_basis(record), warp, 1)
        errors = []
        for delay in delays:
            seen = reading.under_warp(coefficients, record.emulator.unit_times - delay)
            squares = (record.values - beta0 - beta1 * reading.fields(seen, modes)) ** 2
            errors.append(np.sqrt(np.mean(squares * record.observed.weight, axis=1)))
        return np.array(errors)
