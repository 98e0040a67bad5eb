"""The model's parameters: what they mean, their priors, and where to start looking for them."""

from collections.abc import Hashable, Sequence

import numpy as np

from ..core.interfaces import Search
from ..core.parameters import Declaration, Parameters
from ..core.types import Draw
from ..priors.deformation import named_sets
from ..priors.multi_fidelity import input_priors
from ..priors.parameters import Parameter
from .data import PERCENT, WARP, WARP_DIMS, Biases, DeformationData
from .registration.spline import N_AFFINE

WARP_SCALES = {
    "shift_scale": ("prior sd of the warp's shift", "grid widths"),
    "strain_scale": ("prior sd of the warp's stretch, shear and rotation", ""),
    "bend_scale": ("prior sd of each bending mode, whose square is its energy", ""),
    "drift_scale": ("the warp's change in time, relative to those scales", ""),
}
_STARTING_RUNS = 3


def declare(data: DeformationData) -> Declaration:
    """The parameters, the named sets of priors, and the coordinates of the warp."""
    surrogate, simulated = data.emulator.surrogate, data.emulator.template
    units = str(data.observed["value"].attrs.get("units", simulated.attrs.get("units", "")))
    sets = named_sets(float(np.sqrt(data.samples.variance / data.noise_parts[1].mean())))
    default = sets.pop("default")
    if data.form == "paper":
        # G has no term that could inform τ, so it is fixed under every named set.
        default["noise_sd"] = data.noise_guess
        del sets["wide"]["noise_sd"]
    noise = "noise beyond the stated sd" if "sd" in data.observed else "observation noise"
    described = {
        "beta0": ("additive bias", units),
        "beta1": ("multiplicative bias", ""),
        "noise_sd": (noise, units),
    }
    coords: dict[str, Sequence[Hashable]] = {}
    if data.form == "bayesian":
        described |= WARP_SCALES
        if data.time_terms == 1:
            del described["drift_scale"]
        bends = [f"bend {i + 1}" for i in range(len(data.spline) - N_AFFINE)]
        labels = range(data.time_terms), ["shift", "along x", "along y", *bends], ["x", "y"]
        coords = dict(zip(WARP_DIMS, labels, strict=True))

    parameters = []
    for name, prior in input_priors(surrogate.names, surrogate.bounds).items():
        if name in (*described, *WARP_SCALES, WARP, "bending"):
            raise ValueError(
                f"The input's name {name!r} is taken by the model. Rename that column."
            )
        parameters.append(Parameter(name, "simulator input", default=prior, calibration=True))
    parameters += [
        Parameter(name, meaning, unit, default[name], positive=not name.startswith("beta"))
        for name, (meaning, unit) in described.items()
    ]
    return Declaration(parameters, sets, coords)


def check_priors(data: DeformationData, parameters: Parameters) -> None:
    """Refuse a zero that leaves nothing to fit, and warn of priors beyond the runs' range."""
    if parameters.fixed("noise_sd") == 0 and "sd" not in data.observed:
        raise ValueError(
            "noise_sd is fixed at 0. Give it a positive value, or give observed an sd."
        )
    if parameters.fixed("beta1") == 0:
        raise ValueError("beta1 is fixed at 0, which erases the simulator. Give 1, or a prior.")
    for name in WARP_SCALES:
        if name in parameters and parameters.fixed(name) == 0:
            raise ValueError(
                f"{name!r} is fixed at 0, but must be positive. To drop part of the warp, pass "
                "landmarks=3 (no bending), time_terms=1 (no drift) or form='unwarped'."
            )
    data.emulator.surrogate.warn_of_priors(parameters)


def fixed_biases(parameters: Parameters) -> Biases:
    return parameters.fixed("beta0"), parameters.fixed("beta1")


class DeformationSearch(Search[DeformationData]):
    random_starts = 0  # a warp drawn from the prior seldom overlaps the features
    smooth_gradient = False  # the maps are read by bilinear interpolation

    def starts(self) -> list[Draw]:
        """The runs that fit best under a first guess of the warp, and the best without one."""
        data, emulator, at = self.data, self.data.emulator, self.data.locations
        beta0, beta1 = fixed_biases(self.parameters)
        # Starts on a uniform prior's bound are at infinity once transformed.
        design = emulator.loadings.sample.inputs
        design = 0.95 * design + 0.05 * design.mean(axis=0)
        still = np.zeros((data.time_terms, len(data.spline), 2))
        guesses = [(still, _STARTING_RUNS if data.form == "unwarped" else 1)]
        if data.form != "unwarped":
            moved = still.copy()
            moved[0] = data.pooled_warp
            guesses.append((moved, _STARTING_RUNS))
        if data.form == "bayesian" and data.time_terms > 1:
            each = np.array([solution.coefficients.ravel() for solution in data.warps_by_time])
            guesses.append((np.linalg.lstsq(data.time_basis, each)[0].reshape(still.shape), 1))

        starts = []
        for warp, count in guesses:
            rows = emulator.read(at, np.tensordot(data.time_basis, warp, 1))
            fields = np.array([emulator.field(rows, at, run) for run in emulator.loadings.values])
            residuals = data.samples.values - (beta0 or 0.0) - (beta1 or 1.0) * fields
            errors = np.sqrt(np.mean(residuals**2 / data.noise_parts[1], axis=1))
            for run in np.argsort(errors)[:count]:
                start = dict(zip(emulator.surrogate.names, design[run], strict=True))
                starts.append(start | {WARP: warp / PERCENT, "noise_sd": errors[run]})
        return starts
