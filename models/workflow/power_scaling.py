"""ArviZ's power-scaling check (Kallioinen and others 2024), with the densities that it needs."""

import warnings

import arviz_stats
import numpy as np
import pandas as pd
import xarray as xr

from ..core.graphs import graph_function
from ..core.model import CalibrationModel
from ..core.threads import parallel_map
from .convergence import main_names
from .pointwise import FEWEST_DRAWS, thinned


def power_scaling(model: CalibrationModel, fit: xr.DataTree) -> pd.DataFrame:
    """It scales the joint likelihood: the conditional ones of ``az.loo`` do not add up to it."""
    fewest = 200 if model._coarser() is None else FEWEST_DRAWS
    fit = thinned(fit, max(model._checking_draws, fewest))
    posterior = model._posterior(fit)
    plain = model.copy()
    for variable in plain.free_RVs:  # so that the densities take the draws as they are
        plain.rvs_to_transforms[variable] = None
    densities = [plain.logp(plain.free_RVs), plain.datalogp]
    function = graph_function(plain.value_vars, densities)
    names = [variable.name for variable in plain.free_RVs]
    values = parallel_map(lambda draw: function(*(draw[n] for n in names)), model._draws(fit))
    # ArviZ cannot smooth weights that tie, as those of uniform priors do.
    untied = np.transpose(values) + 1e-6 * np.random.default_rng(0).random(len(values))
    prior, likelihood = untied.reshape(2, posterior.sizes["chain"], -1)
    groups = {
        group: xr.Dataset(
            {"total": (("chain", "draw"), density)}, posterior[["chain", "draw"]].coords
        )
        for group, density in [("log_prior", prior), ("log_likelihood", likelihood)]
    }
    tree = xr.DataTree.from_dict({"posterior": posterior[main_names(model)], **groups})
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=FutureWarning, module="arviz")
        return arviz_stats.psense_summary(tree)
