"""Log-likelihoods of left-out data, conditional on the rest, for cross-validation.

ArviZ takes observations to be independent given the parameters, and cannot be told otherwise. So
the coordinates of the ``log_likelihood`` group are chosen to make xarray refuse its two misuses:

- Pairing it with PyMC's replicates, which ignore the neighbours. Its entries are labelled by their
  sources, and repeated labels align with no others.
- Adding it up, as if to the joint likelihood. It has a scalar coordinate ``component``, the name of
  the dimension along which ``az.psense_summary`` joins its results.
"""

from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from ..core.likelihood import OBSERVATION, OBSERVED, leave_groups_out, observed_values
from ..core.messages import require_choice
from ..core.model import CalibrationModel, internals
from ..core.parallel import parallel_map
from ..core.parameters import held_values
from ..core.types import Draw
from ..geo.blocks import bisect
from ..priors.student import DEGREES, INFLATION, LeftOut

type Fold = Literal["point", "block", "source"]

FEWEST_DRAWS = 50  # from which importance weights can be smoothed
_LEFT_OUT = "left_out"  # marks replicates that are each drawn given all the other observations


def pointwise_log_likelihood(
    model: CalibrationModel, fit: xr.DataTree, leave_out: Fold = "point", blocks: int = 25
) -> xr.Dataset:
    """Return ArviZ's ``log_likelihood`` group, with an entry per point, block or source."""
    parameters, observations = internals(model).parameters, internals(model).observations
    posterior, draws = parameters.posterior(fit), parameters.draws(fit)
    if leave_out == "point":
        values = observations.pointwise_log_likelihood(draws)
        return _with_guard_coords(
            model, _group(values, posterior, OBSERVATION, np.arange(values.shape[1]))
        )
    codes, labels = fold_codes(observations.table(), leave_out, blocks)
    if INFLATION in held_values(fit):
        raise ValueError(
            f"The weights of Student's errors were fitted to each {leave_out}, which therefore "
            "cannot be left out. Use leave_out='point'."
        )
    groups = [np.flatnonzero(codes == code) for code in range(len(labels))]
    values = np.array(
        parallel_map(lambda d: leave_groups_out(observations.normal(d), groups), draws)
    )
    return _with_guard_coords(model, _group(values, posterior, leave_out, labels))


def _with_guard_coords(model: CalibrationModel, group: xr.Dataset) -> xr.Dataset:
    """Give a log-likelihood group the coordinates that make xarray refuse its misuses."""
    if OBSERVATION in group.dims:
        rows = group[OBSERVATION].values
        sources = internals(model).observations.table()["source"].to_numpy(str)[rows]
        group = group.assign_coords({OBSERVATION: sources, "row": (OBSERVATION, rows)})
    return group.assign_coords(component="given the other observations")


def relabel_log_likelihood(model: CalibrationModel, fit: xr.DataTree) -> None:
    """Give the group of a fit that was saved before format 4 the present coordinates."""
    group = fit.children.get("log_likelihood")
    if group and OBSERVED in group and group[OBSERVED].ndim > 2:
        fit["log_likelihood"] = _with_guard_coords(model, group.to_dataset())
        if _LEFT_OUT in getattr(fit.children.get("posterior_predictive"), "attrs", ()):
            _align_with_replicates(fit)


def _align_with_replicates(fit: xr.DataTree) -> None:
    """Label the log-likelihood as the replicates are, so that ArviZ pairs the two."""
    group = fit["log_likelihood"].to_dataset()
    fit["log_likelihood"] = group.assign_coords({OBSERVATION: group["row"].values})


def add_left_out_replicates(model: CalibrationModel, fit: xr.DataTree) -> None:
    """Add a ``posterior_predictive`` group in which each value is drawn given all the others."""
    parameters, observations = internals(model).parameters, internals(model).observations
    posterior, draws = parameters.posterior(fit), parameters.draws(fit)
    values = observed_values(model)

    def replicate(task: tuple[Draw, np.random.Generator]) -> np.ndarray:
        draw, rng = task
        normal = observations.normal(draw)
        variance = 1 / normal.precision_diagonal()
        mean = values - normal.score() * variance
        if INFLATION in draw:  # each replicate gets a new inflation, from the prior
            inflation = DEGREES / rng.chisquare(DEGREES, len(values))
            left_out = LeftOut.of(
                mean, variance, observations.student_noise_variance(draw), draw[INFLATION]
            )
            variance = left_out.normal + left_out.noise * inflation
        return rng.normal(mean, np.sqrt(variance))

    tasks = zip(draws, np.random.default_rng(0).spawn(len(draws)), strict=True)
    labels = np.arange(len(values))
    group = _group(np.array(parallel_map(replicate, tasks)), posterior, OBSERVATION, labels)
    fit["posterior_predictive"] = group.assign_attrs({_LEFT_OUT: "point"})
    _align_with_replicates(fit)


def _group(values: np.ndarray, posterior: xr.Dataset, dim: str, labels: np.ndarray) -> xr.Dataset:
    shape = (posterior.sizes["chain"], posterior.sizes["draw"], -1)
    coords = {"chain": posterior["chain"].values, "draw": posterior["draw"].values, dim: labels}
    return xr.Dataset({OBSERVED: (("chain", "draw", dim), values.reshape(shape))}, coords)


def fold_codes(table: pd.DataFrame, leave_out: str, blocks: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each observation's fold, as an index into the folds' labels, and those labels."""
    if leave_out == "source":
        codes, labels = pd.factorize(table["source"])
        if len(labels) < 2:
            raise ValueError("There is only one source to leave out. Use leave_out='block'.")
        return codes, np.array([str(label) for label in labels])
    require_choice("leave_out", leave_out, ("point", "block", "source"))
    positions = table.drop(columns=["value", "source"]).to_numpy(float)
    places, place_of = np.unique(positions, axis=0, return_inverse=True)
    if blocks < 2:
        raise ValueError(f"blocks is {blocks}, but there must be at least 2.")
    count = min(blocks, len(places))
    return bisect(places, count)[place_of], np.arange(count)


def thinned(fit: xr.DataTree, most: int) -> xr.DataTree:
    """Return a copy with every chain thinned evenly, to no fewer than ``most`` draws in all."""
    sizes = fit["posterior"].sizes
    step = max(1, sizes.get("chain", 1) * sizes["draw"] // most)
    return fit.isel(draw=slice(None, None, step)).copy()
