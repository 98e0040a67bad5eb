"""Where to run the simulator next, by expected improvement (Kleiber et al. 2013, section 4.2)."""

import copy

import numpy as np
import pandas as pd
import xarray as xr
from scipy import spatial, special
from scipy.stats import qmc

from ..core.messages import require_count
from ..core.model import internals
from ..core.parameters import Parameters
from ..emulation.emulator import Surrogate
from .model import MultiFidelityModel

_CANDIDATES = 512  # From the posterior, and as many again spread over the prior.
_REFINEMENTS = (0.1, 0.03, 0.01, 0.003)  # Radii of the local search, as parts of the range.
# A noisy simulator's improvement never falls to zero, so it would be run at one spot for ever.
_LEAST_SPACING = 0.01


def suggest_runs(
    model: MultiFidelityModel, fit: xr.DataTree, n: int = 1, *, seed: int = 0
) -> pd.DataFrame:
    """The inputs at which to run every fidelity next.

    Each maximises the expected improvement: how much closer than any run so far the highest
    fidelity is expected to come, summed over the observations. Within a batch, each choice takes
    the earlier ones to have returned what the emulator predicts, and keeps its distance from them.

    Parameters
    ----------
    model : pymc.Model
        From `multi_fidelity_model`. The search keeps to its priors and its fixed inputs.
    fit : xarray.DataTree
        Its posterior draws are starting points, and give the noise.
    n : int
        How many runs to suggest.
    seed : int

    Returns
    -------
    pandas.DataFrame
        A column for each input and a row for each run, best first.
        ``attrs["expected_improvement"]`` lists their gains, in units of χ².
    """
    if not isinstance(model, MultiFidelityModel):
        raise ValueError(f"model is a {type(model).__name__}. Give a tc.multi_fidelity_model.")
    require_count("n", n)
    data, parameters = internals(model).data, internals(model).parameters
    if not parameters.calibration_names:
        raise ValueError("Every input is fixed, so there is no run to choose. Give one a prior.")
    rng, surrogate, observed = np.random.default_rng(seed), data.surrogate, data.observed
    draws = parameters.draws(fit, _CANDIDATES)
    posterior = surrogate.inputs_of(draws)
    low, high = _search_box(surrogate, parameters, posterior)
    span = np.where(high > low, high - low, np.inf)
    spread = low + (high - low) * qmc.Sobol(len(low), rng=rng).random(_CANDIDATES)
    candidates = np.vstack([posterior, spread])
    weights = 1 / observed.noise_variance(*draws)

    at, runs = copy.copy(data.projection), surrogate.ensembles[-1]
    outputs = np.nan_to_num(surrogate.grid.flatten(runs.outputs)).reshape(len(runs), -1)
    closest = np.abs(at.interpolation @ outputs.T - observed.values[:, None]).min(axis=1)
    done = runs.inputs.to_numpy()
    # A run that only measures noise leaves the improvement as it was. So each run of a batch keeps
    # the others out of a ball around it, and all the balls hold about half of the posterior.
    apart = np.quantile(np.append(spatial.distance.pdist(posterior / span), 0.0), 1 / (2 * n))

    def improvement(inputs: np.ndarray) -> np.ndarray:
        gains = []
        for batch in np.array_split(inputs, 1 + len(inputs) * len(weights) // 2_000_000):
            mean, variance = at.predict(batch)
            gains.append(expected_improvement(observed.values - mean, variance, closest) @ weights)
        room = spatial.distance.cdist(inputs / span, done / span) - _LEAST_SPACING
        room[:, len(runs) :] -= max(apart - _LEAST_SPACING, 0.0)
        return np.where(room.min(axis=1) > 0, np.concatenate(gains), room.min(axis=1))

    gains = []
    for _ in range(n):
        trials = candidates
        for radius in _REFINEMENTS:
            best = trials[np.argsort(-improvement(trials))[:4]]
            steps = radius * (high - low) * rng.normal(size=(16, *best.shape))
            trials = np.vstack([best, *(best + steps).clip(low, high)])
        scores = improvement(trials)
        chosen = trials[[scores.argmax()]]
        gains.append(max(float(scores.max()), 0.0))
        done = np.vstack([done, chosen])
        closest = np.minimum(closest, np.abs(at.predict(chosen)[0][0] - observed.values))
        if len(gains) < n:
            at.loadings = [each.believing(chosen) for each in at.loadings]
    table = pd.DataFrame(done[len(runs) :], columns=surrogate.names)
    table.attrs["expected_improvement"] = gains
    return table


def expected_improvement(miss: np.ndarray, variance: np.ndarray, closest: np.ndarray) -> np.ndarray:
    """E max(closest² − e², 0), for e ~ N(miss, variance): the paper's equation 13."""
    miss, sd = np.abs(miss), np.sqrt(variance).clip(1e-150)
    near, far = ((closest - miss) / sd).clip(-40, 40), ((-closest - miss) / sd).clip(-40, 40)
    inside = (closest**2 - miss**2 - sd**2) * (special.ndtr(near) - special.ndtr(far))
    edges = (closest + miss) * np.exp(-(near**2) / 2) + (closest - miss) * np.exp(-(far**2) / 2)
    # Once a run has come very close, those terms cancel, and the density is flat over what is left.
    flat = 4 / 3 * closest**3 / sd * np.exp(-(near**2 + far**2) / 4) / np.sqrt(2 * np.pi)
    return np.where(closest < 1e-3 * sd, flat, inside + sd * edges / np.sqrt(2 * np.pi)).clip(0)


def _search_box(surrogate: Surrogate, parameters: Parameters, posterior: np.ndarray) -> np.ndarray:
    """The design's range (2, d), cut to the priors, and widened to where the posterior went."""
    box = surrogate.bounds.copy()
    for name, prior in surrogate.prior_draws(parameters).items():
        index = surrogate.names.index(name)
        box[:, index] = box[:, index].clip(prior.min(), prior.max())
    return np.array([np.minimum(box[0], posterior.min(0)), np.maximum(box[1], posterior.max(0))])
