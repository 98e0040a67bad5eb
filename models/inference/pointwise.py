"""Log-likelihoods of left-out data, conditional on the rest, for cross-validation."""

from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from ..core.likelihood import OBSERVATION, OBSERVED, leave_groups_out, observed_values
from ..core.messages import FitWarning, require_choice, warn
from ..core.model import CalibrationModel, internals
from ..core.parallel import parallel_map
from ..core.parameters import held_values
from ..core.types import Draw
from ..geo.blocks import bisect
from ..priors.student import DEGREES, INFLATION, LeftOut
from .result import LEFT_OUT

type Fold = Literal["point", "block", "source"]

FEWEST_DRAWS = 50  # from which importance weights can be smoothed


def pointwise_log_likelihood(
    model: CalibrationModel, fit: xr.DataTree, leave_out: Fold = "point", blocks: int = 25
) -> xr.Dataset:
    """ArviZ's ``log_likelihood`` group, with an entry per point, block or source."""
    parameters, observations = internals(model).parameters, internals(model).observations
    posterior, draws = parameters.posterior(fit), parameters.draws(fit)
    if leave_out == "point":
        values = observations.pointwise_log_likelihood(draws)
        dim, labels = OBSERVATION, np.arange(values.shape[1])
    else:
        codes, labels = fold_codes(observations.table(), leave_out, blocks)
        if held_values(fit):
            warn(
                f"The weights of Student's errors were fitted to each left-out {leave_out} too, so "
                "its score is optimistic. Beside normal errors, use leave_out='point'.",
                FitWarning,
            )
        groups = [np.flatnonzero(codes == code) for code in range(len(labels))]
        values = np.array(
            parallel_map(lambda d: leave_groups_out(observations.normal(d), groups), draws)
        )
        dim = leave_out
    return _group(values, posterior, dim, labels)


def left_out_replicates(model: CalibrationModel, fit: xr.DataTree) -> xr.Dataset:
    """A ``posterior_predictive`` group in which each value is drawn given all the others."""
    parameters, observations = internals(model).parameters, internals(model).observations
    posterior, draws, values = (
        parameters.posterior(fit),
        parameters.draws(fit),
        observed_values(model),
    )

    def replicate(task: tuple[Draw, np.random.Generator]) -> np.ndarray:
        draw, rng = task
        normal = observations.normal(draw)
        variance = 1 / normal.precision_diagonal()
        mean = values - normal.score() * variance
        if INFLATION in draw:  # each has a new weight of its own
            fresh = DEGREES / rng.chisquare(DEGREES, len(values))
            own = LeftOut.of(mean, variance, observations.heavy_noise(draw), draw[INFLATION])
            variance = own.normal + own.noise * fresh
        return rng.normal(mean, np.sqrt(variance))

    tasks = zip(draws, np.random.default_rng(0).spawn(len(draws)), strict=True)
    labels = np.arange(len(values))
    group = _group(np.array(parallel_map(replicate, tasks)), posterior, OBSERVATION, labels)
    return group.assign_attrs({LEFT_OUT: "point"})


def _group(values: np.ndarray, posterior: xr.Dataset, dim: str, labels: np.ndarray) -> xr.Dataset:
    shape = (posterior.sizes["chain"], posterior.sizes["draw"], -1)
    coords = {"chain": posterior["chain"].values, "draw": posterior["draw"].values, dim: labels}
    return xr.Dataset({OBSERVED: (("chain", "draw", dim), values.reshape(shape))}, coords)


def fold_codes(table: pd.DataFrame, leave_out: str, blocks: int) -> tuple[np.ndarray, np.ndarray]:
    """Each observation's fold, as an index into the folds' labels."""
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
    """A copy with every chain thinned evenly, to no fewer than ``most`` draws in all."""
    sizes = fit["posterior"].sizes
    step = max(1, sizes["chain"] * sizes["draw"] // most)
    return fit.isel(draw=slice(None, None, step)).copy()
