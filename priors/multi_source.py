"""The named sets of priors for the multi-source model."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pymc as pm

from .distributions import JointlyRobust, LogUniform
from .specs import Spec

JOINT = "bias_range_and_ratio"


class Scales(NamedTuple):
    """What the priors take from the data, so that they mean the same in any units."""

    spread: float  # the standard deviation within a source
    size: float  # the root mean square, offsets included
    noise: float  # `spread`, for an observation of unit weight
    extent: np.ndarray  # of the points, along each axis
    covariate_ranges: np.ndarray
    bias_spacing: np.ndarray  # the jointly robust prior's C, for each range
    discrepancy_spacing: np.ndarray
    free_bias_power: bool


def default_priors(scales: Scales, width: float = 1.0) -> dict[str, Spec]:
    def scale_prior(typical: float) -> Spec:
        return pm.LogNormal.dist(np.log(typical), 1.5 * width)

    def range_prior(spacing: np.ndarray, share: float, log_sd: float) -> Spec:
        extent = scales.extent if len(spacing) > 1 else scales.extent.max(keepdims=True)
        return pm.LogNormal.dist(np.log(share * extent), log_sd * width)

    # Far beyond the points' extent, a range makes a process one more offset. The data cannot rule
    # that out for a discrepancy, nor for a bias whose power is free, so the priors do.
    bias_range = JointlyRobust.dist(scales.bias_spacing, b=width**-2)
    if scales.free_bias_power:
        bias_range = range_prior(scales.bias_spacing, 1 / 3, 1.0)
    power = pm.TruncatedNormal.dist(1, 0.5 * width, lower=0, upper=2)
    trend = 3 * width**3 * scales.spread  # across the points
    products = np.outer(scales.extent / 2, scales.extent / 2)[np.triu_indices(len(scales.extent))]
    return {
        "offset": pm.Normal.dist(0, 3 * width**3 * scales.size),
        "ramp": pm.Normal.dist(0, trend / scales.extent),
        "quadratic_ramp": pm.Normal.dist(0, trend / products),
        "covariate_slope": pm.Normal.dist(0, trend / scales.covariate_ranges),
        "discrepancy_sd": scale_prior(scales.spread),
        "discrepancy_range": range_prior(scales.discrepancy_spacing, 1 / 4, 0.6),
        # Beside the bias's own, this one is ill determined.
        "discrepancy_power": 1.0 if scales.free_bias_power else power,
        "bias_sd": scale_prior(scales.spread),
        "bias_range": bias_range,
        "bias_power": power,
        "noise_sd": scale_prior(scales.noise / 4),
    }


def jointly_robust_priors(scales: Scales) -> dict[str, Spec]:
    """The paper's prior for the ranges alone."""
    return {
        "discrepancy_range": JointlyRobust.dist(scales.discrepancy_spacing),
        "bias_range": JointlyRobust.dist(scales.bias_spacing),
    }


def paper_priors(scales: Scales) -> dict[str, Spec]:
    """Gu and Anderson's equation 27. Its 1/σ² gives an improper posterior, so it has bounds."""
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
