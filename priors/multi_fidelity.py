"""Priors for the noise of `multi_fidelity_model`."""

import pymc as pm

from .specs import Spec


def named_sets(misfit: float, spread: float, errors_known: bool) -> dict[str, dict[str, Spec]]:
    """Return the sets "default", "paper" and "wide".

    Parameters
    ----------
    misfit : float
        The typical difference between the observations and a run, which bounds the noise.
    spread : float
        The observations' standard deviation. The paper fixes the noise at 5% of it.
    errors_known : bool
        Whether the observations have standard errors, to which only "wide" adds noise.
    """
    return {
        "default": {"noise_sd": 0.0 if errors_known else pm.HalfNormal.dist(misfit)},
        "paper": {"noise_sd": 0.0 if errors_known else 0.05 * (spread or misfit)},
        "wide": {"noise_sd": pm.HalfNormal.dist(10 * misfit)},
    }
