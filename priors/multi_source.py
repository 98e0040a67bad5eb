"""The named sets of priors for the multi-source model."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from .distributions import JointlyRobust, LogUniform
from .specs import Spec

JOINT, SPECTRUM, SCATTER = "bias_range_and_ratio", "bias_spectrum", "bias_scatter"
NUGGET = "discrepancy_nugget"


class Scales(NamedTuple):
    """The scales that the priors take from the data, so that they mean the same in any units."""

    spread: float  # the standard deviation within a source
    size: float  # the root mean square, offsets included
    noise: float  # `spread`, for an observation of unit weight
    extent: np.ndarray  # of the points, along each axis
    covariate_ranges: np.ndarray
    bias_spacing: np.ndarray  # the jointly robust prior's C, for each range
    discrepancy_spacing: np.ndarray
    free_bias_power: bool
    bias_extent: np.ndarray  # what the bias's ranges are measured against
    signal: tuple[float, float] | None  # the peak and width of a first fit, for a displacement
    has_rectangle: bool  # among the bodies


def default_priors(scales: Scales, width: float = 1.0) -> dict[str, Spec]:
    def scale_prior(typical: float) -> Spec:
        return pm.LogNormal.dist(np.log(typical), 1.5 * width)

    def range_prior(spacing: np.ndarray, typical: np.ndarray, log_sd: float) -> Spec:
        typical = typical if len(spacing) > 1 else typical.max(keepdims=True)
        return pm.LogNormal.dist(np.log(typical), log_sd * width)

    # Far beyond the points' extent, a range makes a process one more offset. The data cannot rule
    # that out for a discrepancy, nor for a bias whose power is free, so the priors do.
    bias_range = JointlyRobust.dist(scales.bias_spacing, b=width**-2)
    if scales.free_bias_power:
        bias_range = range_prior(scales.bias_spacing, scales.bias_extent / 3, 1.0)
    power = pm.TruncatedNormal.dist(1, 0.5 * width, lower=0, upper=2)
    trend = 3 * width**3 * scales.spread  # across the points
    products = np.outer(scales.extent / 2, scales.extent / 2)[np.triu_indices(len(scales.extent))]
    priors = {
        "offset": pm.Normal.dist(0, 3 * width**3 * scales.size),
        "ramp": pm.Normal.dist(0, trend / scales.extent),
        "quadratic_ramp": pm.Normal.dist(0, trend / products),
        "covariate_slope": pm.Normal.dist(0, trend / scales.covariate_ranges),
        "discrepancy_sd": scale_prior(scales.spread),
        "discrepancy_range": range_prior(scales.discrepancy_spacing, scales.extent / 4, 0.6),
        # If the bias's power is free too, this one is ill determined.
        "discrepancy_power": 1.0 if scales.free_bias_power else power,
        "bias_sd": scale_prior(scales.spread),
        "bias_range": bias_range,
        "bias_power": power,
        SCATTER: 0.5 * width,
        "noise_sd": scale_prior(scales.noise / 4),
    }
    if scales.signal:
        peak, signal_width = scales.signal
        # A compact body errs smoothly, at the scale of its signal. A rectangle's slip varies within
        # it, and an error as wide as its signal could mimic it.
        fraction, log_sd, smoothness = (0.5, 0.2, 1.5) if scales.has_rectangle else (1.0, 0.4, 1.9)
        typical = np.full(2, fraction * signal_width)
        priors |= {
            "discrepancy_sd": pm.LogNormal.dist(np.log(0.03 * peak), 1.5 * width),
            "discrepancy_range": range_prior(scales.discrepancy_spacing, typical, log_sd),
            "discrepancy_power": smoothness,
            # Images rule out white noise in a smooth error, and would rule out all of δ with it.
            NUGGET: float(scales.has_rectangle),
        }
    return priors


def spectrum_prior(
    lengths: np.ndarray, sd: TensorVariable, ranges: TensorVariable, power: TensorVariable,
    scatter: TensorVariable,
) -> Spec:  # fmt: skip
    """Return the prior of a bias's standard deviation at each of some scales, for a source or all.

    It scatters about a spectrum of total variance sd², which grows as the scale to that power, and
    levels off at the ranges' geometric mean.
    """
    log_ratio = pt.log(ranges).mean(-1, keepdims=True) - np.log(lengths)
    fractions = pt.sigmoid(-power[..., None] * log_ratio)
    typical = pt.log(sd)[..., None] + pt.log(fractions / fractions.sum(-1, keepdims=True)) / 2
    return pm.LogNormal.dist(typical, scatter)


def jointly_robust_priors(scales: Scales) -> dict[str, Spec]:
    """Return the paper's jointly robust prior for the ranges alone."""
    return {
        "discrepancy_range": JointlyRobust.dist(scales.discrepancy_spacing),
        "bias_range": JointlyRobust.dist(scales.bias_spacing),
    }


def paper_priors(scales: Scales) -> dict[str, Spec]:
    """Return Gu and Anderson's equation 27, with bounds: its 1/σ² gives an improper posterior."""
    invariant = LogUniform.dist(scales.spread / 1e3, scales.spread * 1e3)
    ranges = len(scales.bias_spacing)
    return {
        "offset": pm.Uniform.dist(-30 * scales.size, 30 * scales.size),
        "discrepancy_sd": invariant,
        "discrepancy_range": JointlyRobust.dist(scales.discrepancy_spacing),
        "bias_sd": invariant,
        JOINT: JointlyRobust.dist([*scales.bias_spacing, 1.0], a=0.5 - ranges),
    }


NAMED_SETS: dict[str, Callable[[Scales], dict[str, Spec]]] = {
    "default": default_priors,
    "paper": paper_priors,
    "wide": partial(default_priors, width=2.0),
    "jointly_robust": jointly_robust_priors,
}
