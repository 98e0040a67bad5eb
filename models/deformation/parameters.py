"""The model's parameters: what they mean, their priors, and where to start looking for them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from ..core.types import Draw
from ..emulation.emulator import surrogate_of
from ..priors.deformation import named_sets
from ..priors.parameters import Parameter
from ..priors.specs import Spec
from .problem import Biases, Problem
from .registration.spline import N_AFFINE

WARP = "warp"
WARP_DIMS = ("warp_time_term", "warp_term", "warp_axis")
# The warp is sampled in per cent of the grid, so that pm.sample's jitter of ±1 is a small move.
PERCENT = 0.01

WARP_SCALES = {
    "shift_scale": ("prior sd of the warp's shift", "grid widths"),
    "strain_scale": ("prior sd of the warp's stretch, shear and rotation", ""),
    "bend_scale": ("prior sd of each bending mode, whose square is its energy", ""),
    "drift_scale": ("the warp's change in time, relative to those scales", ""),
}
_STARTING_RUNS = 3


def declare(problem: Problem) -> tuple[list[Parameter], dict[str, dict[str, Spec]], dict[str, Any]]:
    """The parameters, the named sets of priors, and the coordinates of the warp."""
    scene, emulator = problem.scene, problem.scene.emulator
    units = str(problem.observed["value"].attrs.get("units", scene.template.attrs.get("units", "")))
    sets = named_sets(float(np.sqrt(problem.samples.variance / problem.noise_parts[1].mean())))
    default = sets.pop("default")
    if problem.form == "paper":
        # G has no term that could inform τ, so it is fixed under every named set.
        default["noise_sd"] = problem.noise_guess
        del sets["wide"]["noise_sd"]
    noise = "noise beyond the stated sd" if "sd" in problem.observed else "observation noise"
    described = {
        "beta0": ("additive bias", units),
        "beta1": ("multiplicative bias", ""),
        "noise_sd": (noise, units),
    }
    coords: dict[str, Any] = {}
    if problem.form == "bayesian":
        described |= WARP_SCALES
        if problem.time_terms == 1:
            del described["drift_scale"]
        bends = [f"bend {i + 1}" for i in range(len(problem.spline) - N_AFFINE)]
        labels = range(problem.time_terms), ["shift", "along x", "along y", *bends], ["x", "y"]
        coords = dict(zip(WARP_DIMS, labels, strict=True))

    parameters = []
    for name, (low, high) in zip(
        surrogate_of(emulator).names, surrogate_of(emulator).bounds.T, strict=True
    ):
        if name in (*described, *WARP_SCALES, WARP, "bending"):
            raise ValueError(
                f"The input's name {name!r} is taken by the model. Rename that column."
            )
        prior = pm.Uniform.dist(low, high) if high > low else low
        parameters.append(Parameter(name, "simulator input", default=prior, calibration=True))
    parameters += [
        Parameter(name, meaning, unit, default[name], positive=not name.startswith("beta"))
        for name, (meaning, unit) in described.items()
    ]
    return parameters, sets, coords


def warp_prior(problem: Problem, value: Mapping[str, TensorVariable]) -> TensorVariable:
    """The prior sd of the sampled warp, with shape (time term, term, 1)."""
    for name in set(WARP_SCALES) & set(value):
        if getattr(value[name], "data", 1.0) == 0:
            raise ValueError(
                f"{name!r} is fixed at 0, but must be positive. To drop part of the warp, pass "
                "landmarks=3 (no bending), time_terms=1 (no drift) or form='unwarped'."
            )
    kinds = np.eye(3)[[0, 1, 1] + [2] * (len(problem.spline) - N_AFFINE)].T
    in_space = sum(value[name] * kind for name, kind in zip(WARP_SCALES, kinds, strict=False))
    order = np.arange(problem.time_terms)
    in_time = (order == 0) + value.get("drift_scale", 0.0) * (order > 0) / np.maximum(order, 1)
    return pt.as_tensor(in_time)[:, None, None] * pt.as_tensor(in_space)[:, None] / PERCENT


def mode_starts(problem: Problem, biases: Biases) -> list[Draw]:
    """The runs that fit best under a first guess of the warp, and the best without one."""
    scene, sites, values = problem.scene, problem.sites, problem.samples.values
    # Starts on a uniform prior's bound are at infinity once transformed.
    design = scene.loadings.sample.inputs
    design = 0.95 * design + 0.05 * design.mean(axis=0)
    still = np.zeros((problem.time_terms, len(problem.spline), 2))
    guesses = [(still, _STARTING_RUNS if problem.form == "unwarped" else 1)]
    if problem.form != "unwarped":
        moved = still.copy()
        moved[0] = problem.pooled_warp
        guesses.append((moved, _STARTING_RUNS))
    if problem.form == "bayesian" and problem.time_terms > 1:
        each = np.array([solution.coefficients.ravel() for solution in problem.warps_by_time])
        guesses.append((np.linalg.lstsq(problem.time_basis, each)[0].reshape(still.shape), 1))

    starts = []
    for warp, count in guesses:
        rows = scene.read(sites, np.tensordot(problem.time_basis, warp, 1))
        fields = np.array([scene.field(rows, sites, run) for run in scene.loadings.values])
        residuals = values - (biases[0] or 0.0) - (biases[1] or 1.0) * fields
        errors = np.sqrt(np.mean(residuals**2 / problem.noise_parts[1], axis=1))
        for run in np.argsort(errors)[:count]:
            start = dict(zip(surrogate_of(scene.emulator).names, design[run], strict=True))
            starts.append(start | {WARP: warp / PERCENT, "noise_sd": errors[run]})
    return starts
