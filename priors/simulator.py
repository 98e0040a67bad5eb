"""Priors that both models of an emulated simulator have, besides those of its numeric inputs."""

import numpy as np
import pymc as pm

from .specs import Spec

type Sets = dict[str, dict[str, Spec]]

_WIDTHS = {"default": 1.0, "wide": 2.0}


def even_odds(labels: int) -> Spec:
    """Return a uniform prior for a categorical input. One that has a single label is fixed."""
    return pm.Categorical.dist(np.full(labels, 1 / labels)) if labels > 1 else np.array(0.0)


def discrepancy_sizes(spread: float) -> Sets:
    """Return the named sets for the discrepancy's sd. The papers have no discrepancy.

    ``spread`` is that of the runs at the observations.
    """
    return {"paper": {"discrepancy_sd": 0.0}} | {
        name: {"discrepancy_sd": pm.LogNormal.dist(np.log(0.2 * spread), 1.5 * width)}
        for name, width in _WIDTHS.items()
    }


def discrepancy_shapes(extent: np.ndarray) -> Sets:
    """Return the named sets for the discrepancy's range and tilt.

    ``extent`` is that of the observations along each axis.

    A tilt lets the inputs take up the error at the other end, so it needs strong evidence. Given
    that, as where a simulator fails at its smallest scales, it may be steep.
    """
    return {"paper": {"discrepancy_range": extent, "discrepancy_tilt": 0.0}} | {
        name: {
            "discrepancy_range": pm.LogNormal.dist(np.log(0.3 * extent), 0.75 * width),
            "discrepancy_tilt": pm.StudentT.dist(3, mu=0.0, sigma=0.5 * width),
        }
        for name, width in _WIDTHS.items()
    }
