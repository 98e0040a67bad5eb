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
    """The parameters, the named sets of priors, and the coordinates of the warp."""
    form, time_terms, _, time_warp = data.options
    spreads = [
        (x.key.variable, np.sqrt(x.scene.samples.variance / np.mean(1 / x.observed.weight)))
        for x in data.records
    ]
    by_variable = {variable: named_sets(spread) for variable, spread in pooled(spreads).items()}
    if form == "paper":
        # G has no term that could inform τ, so it is fixed under every named set.
        by_variable[None]["default"]["noise_sd"] = data.records[0].scene.noise_guess
        del by_variable[None]["wide"]["noise_sd"]
    own = [
        Parameter("beta0", "additive bias", shared.units_of(data)),
        Parameter("beta1", "multiplicative bias"),
    ]
    coords: dict[str, Sequence[Hashable]] = {}
    if form == "bayesian":
        unused = {"drift_scale": time_terms == 1, "delay_scale": not time_warp}
        own += [
            Parameter(n, *x, positive=True) for n, x in WARP_SCALES.items() if not unused.get(n)
        ]
        bends = [f"bend {i + 1}" for i in range(len(data.records[0].scene.spline) - N_AFFINE)]
        labels = range(time_terms), ["shift", "along x", "along y", *bends], ["x", "y"]
        coords = dict(zip(WARP_DIMS, labels, strict=True))
    taken = [WARP, "bending", *[TIME_WARP, DELAY] * time_warp]
    return shared.declare(data, by_variable, own, WARP_SETS, coords, taken)


def create_warp(
    data: DeformationData, record: WarpedRecord, parameters: Parameters
) -> tuple[TensorVariable, TensorVariable]:
    """A record's coefficients (time, landmark, 2), and the simulator's times that belong there."""
    when, basis = pt.as_tensor(record.emulator.unit_times), PERCENT * data.time_basis(record)
    if data.options.form != "bayesian":
        return pt.zeros((len(basis), len(record.scene.spline), 2)), when
    if WARP not in parameters.model.named_vars:
        _create_warps(data, parameters)
    own = () if record.key.event is None else data.events.index(record.key.event)
    if data.options.time_warp:
        when -= (basis * parameters.model[TIME_WARP][own]).sum(axis=1)
    return (basis[..., None, None] * parameters.model[WARP][own]).sum(axis=1), when


def _create_warps(data: DeformationData, parameters: Parameters) -> None:
    """Every event's, in per cent of its grid and of its times."""
    scales = {name: parameters.create(name) for name in WARP_SCALES if name in parameters}
    kinds = np.eye(3)[[0, 1, 1] + [2] * (len(data.records[0].scene.spline) - N_AFFINE)].T
    in_space = sum(scales[name] * kind for name, kind in zip(WARP_SCALES, kinds, strict=False))
    order = np.arange(data.options.time_terms)
    drift = scales.get("drift_scale", 0.0) * (order > 0) / np.maximum(order, 1)
    in_time, dims = (
        pt.as_tensor((order == 0) + drift) / PERCENT,
        (EVENT,) * (None not in data.events),
    )
    pm.Normal(
        WARP, 0.0, in_time[:, None, None] * pt.as_tensor(in_space)[:, None], dims=dims + WARP_DIMS
    )
    if data.options.time_warp:
        terms = pm.Normal(
            TIME_WARP, 0.0, in_time * scales["delay_scale"], dims=dims + WARP_DIMS[:1]
        )
        spans = _by_event(data, [np.ptp(record.emulator.clock) for record in data.leaders])
        pm.Deterministic(DELAY, PERCENT * spans * terms[..., 0], dims=dims or None)


def _by_event(data: DeformationData, each: Sequence[float] | np.ndarray) -> np.ndarray:
    return np.array(each[0] if None in data.events else each)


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
        """The runs that fit best under a first guess of the warps, and the best without any."""
        data, (form, time_terms, *_) = self.data, self.data.options
        still = np.zeros((len(data.events), time_terms, len(data.records[0].scene.spline), 2))
        guesses = [(still, _STARTING_RUNS if form == "unwarped" else 1)]
        if form != "unwarped":
            moved = still.copy()
            moved[:, 0] = [record.scene.pooled_warp for record in data.leaders]
            guesses.append((moved, _STARTING_RUNS))
        if form == "bayesian" and time_terms > 1:
            guesses.append((np.reshape([*map(self._drifting, data.leaders)], still.shape), 1))
        return [start for warps, count in guesses for start in self._best_runs(warps, count)]

    def _drifting(self, record: WarpedRecord) -> np.ndarray:
        each = np.array([solution.coefficients.ravel() for solution in record.scene.warps_by_time])
        return np.linalg.lstsq(self.data.time_basis(record), each)[0]

    def _best_runs(self, warps: np.ndarray, count: int) -> list[Draw]:
        """Each with the delay that suits it best, for each event."""
        data, first = self.data, self.data.records[0].surrogate
        design, delays = (
            first.ensembles[0].inputs,
            _TRIAL_DELAYS if data.options.time_warp else np.zeros(1),
        )
        events = np.array([data.events.index(record.key.event) for record in data.records])
        pairs = zip(data.records, warps[events], strict=True)
        errors = np.array([self._errors(x, warp, design, delays) for x, warp in pairs])
        losses = np.diff(data.starts)[:, None, None] * np.log(
            errors + 1e-300
        )  # (record, delay, run)
        losses = np.array([losses[events == event].sum(axis=0) for event in range(len(warps))])

        # Starts on a uniform prior's bound are at infinity once transformed.
        numbers = design[list(first.inputs.bounds)]
        numbers, starts = 0.95 * numbers + 0.05 * numbers.mean(), []
        for run in np.argsort(losses.min(axis=1).sum(axis=0))[:count]:
            best = losses[..., run].argmin(axis=1)
            own = errors[np.arange(len(events)), best[events], run]
            noise = pooled([(x.key.variable, e) for x, e in zip(data.records, own, strict=True)])
            in_time = np.outer(np.take(delays, best), np.eye(data.options.time_terms)[0])
            start = dict(numbers.iloc[run]) | {WARP: _by_event(data, warps / PERCENT)}
            start |= {TIME_WARP: _by_event(data, in_time / PERCENT)}
            starts.append(
                start | self.parameters.in_pieces("noise_sd", np.squeeze([*noise.values()]))
            )
        return starts

    def _errors(
        self, record: WarpedRecord, warp: np.ndarray, design: pd.DataFrame, delays: np.ndarray
    ) -> np.ndarray:
        """The root-mean-square misfit (delay, run)."""
        fixed, at, errors = self.parameters.fixed_values(), record.reading, []
        own = () if record.key.variable is None else self.data.variables.index(record.key.variable)
        beta0, beta1 = (fixed[n][own] if n in fixed else x for n, x in (("beta0", 0), ("beta1", 1)))
        modes = at.stack.mode_moments(record.surrogate.inputs.encode(design))[0]
        coefficients = np.tensordot(self.data.time_basis(record), warp, 1)
        for delay in delays:
            fields = at.fields(at.through(coefficients, record.emulator.unit_times - delay), modes)
            squares = (record.values - beta0 - beta1 * fields) ** 2
            errors.append(np.sqrt(np.mean(squares * record.observed.weight, axis=1)))
        return np.array(errors)
