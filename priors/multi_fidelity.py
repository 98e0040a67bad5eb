"""Priors for a simulator's inputs, and for the noise of `multi_fidelity_model`."""

from collections.abc import Sequence

import numpy as np
import pymc as pm

from .specs import Spec


def input_priors(names: Sequence[str], bounds: np.ndarray) -> dict[str, Spec]:
    """Uniform over the design's range (2, d). An input that never varies is fixed."""
    return {
        name: pm.Uniform.dist(low, high) if high > low else float(low)
        for name, low, high in zip(names, *bounds, strict=True)
    }


def named_sets(
    names: Sequence[str], bounds: np.ndarray, misfit: float, spread: float, errors_known: bool
) -> dict[str, dict[str, Spec]]:
    """The sets "default", "paper" and "wide".

    All keep the inputs within the design, since an emulator knows nothing beyond it.

    Parameters
    ----------
    misfit : float
        The typical difference between the observations and a run, which bounds the noise.
    spread : float
        The observations' standard deviation. The paper fixes the noise at 5% of it.
    errors_known : bool
        Whether the observations have standard errors, to which only "wide" adds noise.
    """
    inputs = input_priors(names, bounds)
    return {
        "default": inputs | {"noise_sd": 0.0 if errors_known else pm.HalfNormal.dist(misfit)},
        "paper": inputs | {"noise_sd": 0.0 if errors_known else 0.05 * (spread or misfit)},
        "wide": inputs | {"noise_sd": pm.HalfNormal.dist(10 * misfit)},
    }
