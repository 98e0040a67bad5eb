"""Priors for `deformation_model`, other than those of the simulator's inputs.

The warp's coefficients are independent and normal about the identity. Its bending modes are scaled
so that this prior is exp(−bending energy / (2·bend_scale²)). All scales are measured with the grid
as a unit square.
"""

import pymc as pm

from .specs import Spec

# The paper's affine part has no prior at all. That is `form="paper"`, not a choice of scales.
_SCALES = ("shift_scale", "strain_scale", "bend_scale", "drift_scale", "delay_scale")
WARP_SETS = {
    "default": dict(zip(_SCALES, (0.2, 0.25, 0.5, 0.25, 0.1), strict=True)),
    "wide": dict(zip(_SCALES, (0.5, 0.5, 1.5, 0.5, 0.25), strict=True)),
}


def named_sets(spread: float) -> dict[str, dict[str, Spec]]:
    """Return the sets "default", "paper" and "wide". ``spread`` is the observations' sd."""
    unbiased = {"beta0": 0.0, "beta1": 1.0}
    wide = {
        "beta0": pm.Normal.dist(0.0, spread),
        "beta1": pm.LogNormal.dist(0.0, 0.5),
        "noise_sd": pm.HalfNormal.dist(10 * spread),
    }
    default = unbiased | {"noise_sd": pm.HalfNormal.dist(spread)}
    return {"default": default, "paper": dict(unbiased), "wide": wide}
