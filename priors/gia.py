"""Priors for the hyperparameters of `gia_model`.

The penalised-complexity priors are those of Fuglstad, Simpson, Lindgren and Rue (2019) in two
dimensions: an exponential on a standard deviation, and on the inverse of the range. They shrink
toward no correction at all, and each is set by one statement about a tail.
"""

import numpy as np
import pymc as pm

from .specs import Spec


def named_sets(misfit: float, sigma: float, extent_km: float) -> dict[str, dict[str, Spec]]:
    """Return the sets "default", "wide", "lognormal" and "paper".

    Parameters
    ----------
    misfit : float
        The typical size of the data minus the prior mean.
    sigma : float
        The value of ``sigma`` at which the field alone would explain that misfit.
    extent_km : float
        The width of the network, of which a small one can show a short range only.
    """
    short = min(300.0, extent_km / 10)
    default = _penalised_complexity(short, 3 * sigma, 3 * misfit)
    lognormal = {
        "range_km": pm.LogNormal.dist(np.log(4 * short), 1.0),
        "sigma": pm.LogNormal.dist(np.log(sigma), 1.0),
        "site_sd": pm.LogNormal.dist(np.log(misfit / 3), 1.0),
    }
    # The paper names no prior. These moments are from its authors' runs (shazhe/glbm on GitHub).
    paper = {"range_km": _lognormal_of(500.0, 1000.0), "sigma": _lognormal_of(20.0, 40.0)}
    wide = _penalised_complexity(short / 10, 30 * sigma, 30 * misfit)
    return {"default": default, "wide": wide, "lognormal": lognormal, "paper": paper}


def _penalised_complexity(short_km: float, large_sigma: float, large: float) -> dict[str, Spec]:
    """Return PC priors that leave 5% below a short range, and 5% beyond each large size."""
    rate = -np.log(0.05)
    return {
        "range_km": pm.InverseGamma.dist(1.0, rate * short_km),
        "sigma": pm.Exponential.dist(rate / large_sigma),
        "site_sd": pm.Exponential.dist(rate / large),
        "offset": pm.Normal.dist(0.0, large / 1.96),
    }


def _lognormal_of(mean: float, sd: float) -> Spec:
    variance = np.log1p((sd / mean) ** 2)
    return pm.LogNormal.dist(np.log(mean) - variance / 2, np.sqrt(variance))
