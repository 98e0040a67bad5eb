"""Cross-validation of correlated data, and ``tc.compare``."""

import warnings
from collections.abc import Mapping

import arviz_stats
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from ..core.fingerprint import difference_in_values
from ..core.likelihood import OBSERVED, observed_values
from ..core.messages import FitWarning, warn
from ..core.model import CalibrationModel, calibration_model, internals
from ..inference.pointwise import (
    FEWEST_DRAWS,
    Fold,
    add_left_out_replicates,
    fold_codes,
    pointwise_log_likelihood,
    thinned,
)

type Fits = Mapping[str, tuple[CalibrationModel, xr.DataTree]]


def log_likelihood(
    model: CalibrationModel,
    fit: xr.DataTree,
    *,
    leave_out: Fold = "point",
    blocks: int = 25,
    predictive: bool = False,
) -> xr.DataTree:
    """Return a copy of ``fit`` with the ``log_likelihood`` group that ``az.loo`` needs.

    Each entry is log p(left-out data | all the rest, draw), which is what cross-validation of
    correlated data calls for. ``tc.fit`` adds the pointwise one itself.

    Parameters
    ----------
    leave_out : {"point", "block", "source"}
        One observation; a compact block of places, in all sources at once; or a whole source.
        For the last two, and for tens of thousands of observations, the copy's draws are thinned
        to a few hundred, or fewer if costly.
    blocks : int
        The number of blocks.
    predictive : bool
        Also add a ``posterior_predictive`` group in which each value is drawn given all the other
        observations. ``az.loo_pit``, ``az.loo_metrics`` and their like need that.

    Returns
    -------
    xarray.DataTree
        The new group holds natural logarithms of densities, for the data in their units.

    References
    ----------
    Bürkner, Gabry and Vehtari (2021), Computational Statistics 36, 1243–1261,
    doi:10.1007/s00180-020-01045-4.

    Examples
    --------
    >>> import terracal as tc
    >>> model = tc.multi_source_model(tc.simulated_images(side=8, images=2).sources)
    >>> fit = tc.fit(model, method="laplace", draws=100, seed=1)
    >>> dict(tc.log_likelihood(model, fit, leave_out="block", blocks=8).log_likelihood.sizes)
    {'chain': 1, 'draw': 100, 'block': 8}
    """
    model = calibration_model(model)
    if predictive and leave_out != "point":
        raise ValueError("predictive=True needs leave_out='point': ArviZ predicts single values.")
    internals(model).parameters.posterior(fit)
    max_draws = max(internals(model).observations.affordable_draws, FEWEST_DRAWS)
    cheap = leave_out == "point" and internals(model).search.coarser is None
    result = fit.copy() if cheap else thinned(fit, max_draws)
    result["log_likelihood"] = pointwise_log_likelihood(model, result, leave_out, blocks)
    if predictive:
        add_left_out_replicates(model, result)
    elif leave_out != "point":  # ArviZ would weight each replicate by every fold
        result = result.drop_nodes("posterior_predictive", errors="ignore")
    return result


def compare(fits: Fits, *, leave_out: Fold = "point", blocks: int = 25) -> pd.DataFrame:
    """Rank fits of the same data by how well they predict what is left out.

    Parameters
    ----------
    fits : dict
        ``(model, fit)`` by name.
    leave_out, blocks
        See `log_likelihood`. Leaving out one pixel flatters a spatial model, since its
        neighbours predict it well; a block is the harder test.

    Returns
    -------
    pandas.DataFrame
        ``az.compare``'s table, best first. ``elpd`` is the sum of the natural logarithms of the
        left-out data's densities. It depends on the data's units, but ``elpd_diff`` does not.

    References
    ----------
    Vehtari, Gelman and Gabry (2017), Statistics and Computing 27(5), 1413–1432,
    doi:10.1007/s11222-016-9696-4.

    Examples
    --------
    Images that each have an atmosphere are better predicted with a bias. Fits as rough as these
    come with warnings.

    >>> import terracal as tc
    >>> sources = tc.simulated_images(side=8, images=2).sources
    >>> fits = {}
    >>> for name, bias in {"no bias": False, "bias": True}.items():
    ...     model = tc.multi_source_model(sources, discrepancy="none", bias=bias)
    ...     fits[name] = model, tc.fit(model, method="laplace", draws=200, seed=1)
    >>> list(tc.compare(fits).index)
    ['bias', 'no bias']
    """
    are_pairs = isinstance(fits, Mapping) and all(
        isinstance(pair, tuple | list) and len(pair) == 2 and isinstance(pair[0], pm.Model)
        for pair in fits.values()
    )
    if not are_pairs or len(fits) < 2:
        raise ValueError("Give two or more fits by name: {'a': (model, fit), 'b': (model2, fit2)}.")
    fits = {name: (calibration_model(model), fit) for name, (model, fit) in fits.items()}
    posteriors = {name: internals(m).parameters.posterior(fit) for name, (m, fit) in fits.items()}
    _require_same_data(fits, leave_out, blocks)

    scores = {}
    for name, (model, fit) in fits.items():
        count = posteriors[name].sizes["chain"] * posteriors[name].sizes["draw"]
        if count < FEWEST_DRAWS:
            raise ValueError(f"{name!r} has {count} draws. A comparison needs {FEWEST_DRAWS}.")
        if leave_out != "point" or not _has_pointwise(model, fit):
            fit = log_likelihood(model, fit, leave_out=leave_out, blocks=blocks)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Estimated shape parameter")
            score = scores[name] = arviz_stats.loo(fit, pointwise=True, var_name=OBSERVED)
        if unreliable := int((score.pareto_k > score.good_k).sum()):
            warn(
                f"The score of {name!r} is optimistic for {unreliable} of {score.pareto_k.size} "
                f"left-out {leave_out}s (k̂ > {score.good_k:.2f}): the posterior leans on them too "
                "much to be reweighted. Trust only differences well beyond their standard error.",
                FitWarning,
            )
    return arviz_stats.compare(scores, round_to="none")


def _has_pointwise(model: CalibrationModel, fit: xr.DataTree) -> bool:
    """Return whether the log-likelihood is pointwise. PyMC's holds only the joint density."""
    if "log_likelihood" not in fit.children or OBSERVED not in fit["log_likelihood"]:
        return False
    return fit["log_likelihood"][OBSERVED].shape[2:] == observed_values(model).shape


def _require_same_data(fits: Fits, leave_out: Fold, blocks: int) -> None:
    tables = {name: internals(model).observations.table() for name, (model, _) in fits.items()}
    (first, reference), *others = tables.items()
    for name, table in others:
        cause = difference_in_values(table["value"].to_numpy(), reference["value"].to_numpy())
        if not cause and leave_out != "point":
            folds = fold_codes(table, leave_out, blocks)[0]
            reference_folds = fold_codes(reference, leave_out, blocks)[0]
            cause = "" if np.array_equal(folds, reference_folds) else f"their {leave_out}s differ"
        if cause:
            raise ValueError(
                f"{name!r} and {first!r} are fits of different data ({cause}), so their scores "
                "cannot be compared. Fit both to the same observations, in one order and unit."
            )
