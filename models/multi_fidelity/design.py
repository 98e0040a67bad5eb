"""Where to run the simulator next, by expected improvement (Kleiber et al. 2013, section 4.2)."""

import copy

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import spatial, special
from scipy.stats import qmc

from ..core.messages import require_count
from ..core.model import internals
from ..core.parameters import Parameters
from ..emulation.inputs import InputSpace
from ..emulation.surrogate import Surrogate, on_grid
from ..simulator.likelihood import SimulatorObservations
from ..simulator.parameters import input_space, labelled_inputs
from ..simulator.predict import moments
from ..simulator.readings import State
from ..simulator.records import Record
from .model import MultiFidelityModel
from .predict import projection_of

_CANDIDATES = 512  # From the posterior, and as many again spread over the prior.
_SUMMARY_DRAWS = 40  # for the noise and the discrepancy
_REFINEMENTS = (0.1, 0.03, 0.01, 0.003)  # Radii of the local search, as fractions of the range.
# A noisy simulator's improvement never falls to zero, so it would be run at one spot for ever.
_LEAST_SPACING = 0.01


def suggest_runs(
    model: MultiFidelityModel, fit: xr.DataTree, n: int = 1, *, seed: int = 0
) -> pd.DataFrame:
    """Suggest the inputs at which to run every fidelity next.

    Each maximises the expected improvement: how much closer than any run so far the highest
    fidelity is expected to come to the observations, less any discrepancy. Within a batch, each
    choice takes the earlier ones to have returned what the emulator predicts, and keeps its
    distance from them.

    Parameters
    ----------
    model : pymc.Model
        From `multi_fidelity_model`. The search keeps to its priors and its fixed inputs.
    fit : xarray.DataTree
        Its posterior draws are starting points, and give the noise.
    n : int
        How many runs to suggest.
    seed : int
        For the search's random trials.

    Returns
    -------
    pandas.DataFrame
        A column for each input, in its own units, and a row for each run, best first.
        ``attrs["expected_improvement"]`` lists their gains, in units of χ².

    References
    ----------
    Kleiber, Sain, Heaton, Wiltberger, Reese and Bingham (2013), Annals of Applied Statistics 7(3),
    1286–1310, doi:10.1214/13-AOAS651, section 4.2.

    Examples
    --------
    >>> import terracal as tc
    >>> aurora = tc.simulated_aurora()
    >>> model = tc.multi_fidelity_model(tc.emulate([aurora.low, aurora.high]), aurora.observed)
    >>> runs = tc.suggest_runs(model, tc.fit(model, method="laplace", seed=1), n=2)
    >>> len(runs), list(runs)
    (2, ['strength', 'radius', 'drift'])
    """
    if not isinstance(model, MultiFidelityModel):
        raise ValueError(f"model is a {type(model).__name__}. Give a tc.multi_fidelity_model.")
    require_count("n", n)
    data, parameters = internals(model).data, internals(model).parameters
    if not parameters.calibration_names:
        raise ValueError("Every input is fixed, so there is no run to choose. Give one a prior.")
    rng = np.random.default_rng(seed)
    space = input_space(data)
    draws = labelled_inputs(parameters, parameters.draws(fit, _CANDIDATES))
    states_by_record = SimulatorObservations(data, parameters).states_by_record(fit, _SUMMARY_DRAWS)
    targets = [_Target(*pair) for pair in zip(data.records, states_by_record, strict=True)]

    # A trial has a column for each input: a label's number, a logarithm, or the value itself.
    posterior = _as_trials(space, pd.DataFrame(draws, columns=space.names))
    numeric = np.array([name in space.bounds for name in space.names])
    low, high = _search_box(data.records[0].surrogate, space, parameters, posterior)
    span = np.where(high > low, np.where(numeric, high - low, 1.0), np.inf)
    space_filling = low + (high - low) * qmc.Sobol(len(low), rng=rng).random(_CANDIDATES)
    space_filling[:, ~numeric] = rng.choice(posterior[:, ~numeric], _CANDIDATES)
    candidates = np.vstack([posterior, space_filling])
    design = _as_trials(space, data.records[0].surrogate.ensembles[-1].inputs)
    # A run that only measures noise leaves the improvement as it was. So each run of a batch keeps
    # the others out of a ball around it, and all the balls hold about half of the posterior.
    batch_spacing = np.quantile(
        np.append(spatial.distance.pdist(posterior / span), 0.0), 1 / (2 * n)
    )
    runs = len(design)

    def improvement(trials: np.ndarray) -> np.ndarray:
        gains = sum(target.improvement(_as_inputs(space, trials)) for target in targets)
        clearance = spatial.distance.cdist(trials / span, design / span) - _LEAST_SPACING
        clearance[:, runs:] -= max(batch_spacing - _LEAST_SPACING, 0.0)
        return np.where(clearance.min(axis=1) > 0, gains, clearance.min(axis=1))

    gains = []
    for _ in range(n):
        trials = candidates
        for radius in _REFINEMENTS:
            best = trials[np.argsort(-improvement(trials))[:4]]
            steps = radius * numeric * (high - low) * rng.normal(size=(16, *best.shape))
            trials = np.vstack([best, *(best + steps).clip(low, high)])
        scores = improvement(trials)
        chosen = trials[[scores.argmax()]]
        gains.append(max(float(scores.max()), 0.0))
        design = np.vstack([design, chosen])
        if len(gains) < n:
            for target in targets:
                target.add_believed_run(_as_inputs(space, chosen))
    table = _as_inputs(space, design[runs:])
    table.attrs["expected_improvement"] = gains
    return table


class _Target:
    """The values that a run should approach: one record's observations, less any discrepancy."""

    def __init__(self, record: Record, states: list[State]) -> None:
        self._projection = copy.copy(projection_of(record))
        self._space = record.surrogate.inputs
        self._values = record.values - moments(record, states, record.reading).get("discrepancy", 0)
        self._weights = 1 / record.noise_variance(np.median([state.noise_sd for state in states]))
        surrogate = record.surrogate
        outputs = on_grid(surrogate.ensembles[-1], surrogate.grid, surrogate.transform)
        simulated = self._projection.interpolation @ outputs.reshape(len(outputs), -1).T
        self._closest = np.abs(simulated - self._values[:, None]).min(axis=1)

    def improvement(self, inputs: pd.DataFrame) -> np.ndarray:
        rows = self._space.encode(inputs)
        gains = []
        for batch in np.array_split(rows, 1 + len(rows) * len(self._values) // 2_000_000):
            mean, variance = self._projection.predict(batch)
            by_observation = expected_improvement(self._values - mean, variance, self._closest)
            gains.append(by_observation @ self._weights)
        return np.concatenate(gains)

    def add_believed_run(self, inputs: pd.DataFrame) -> None:
        """Assume that a run at these inputs returned the predicted mean (kriging believer)."""
        row = self._space.encode(inputs)
        predicted = self._projection.predict(row)[0][0]
        self._closest = np.minimum(self._closest, np.abs(predicted - self._values))
        self._projection.loadings = [
            loadings.kriging_believer(row) for loadings in self._projection.loadings
        ]


def _as_trials(space: InputSpace, inputs: pd.DataFrame) -> np.ndarray:
    columns: list[ArrayLike] = []
    for name in space.names:
        if name in space.categories:
            columns.append(list(map(space.categories[name].index, inputs[name])))
        else:
            columns.append(_scaled(space, name, inputs[name].to_numpy(float)))
    return np.column_stack(columns).astype(float)


def _scaled(space: InputSpace, name: str, values: np.ndarray) -> np.ndarray:
    return np.log(values.clip(1e-300)) if name in space.logarithmic else values


def _as_inputs(space: InputSpace, trials: np.ndarray) -> pd.DataFrame:
    table = pd.DataFrame(trials, columns=space.names)
    for name, labels in space.categories.items():
        table[name] = np.array(labels)[table[name].astype(int)]
    return table.assign(**{name: np.exp(table[name]) for name in space.logarithmic})


def expected_improvement(
    residual: np.ndarray, variance: np.ndarray, closest: np.ndarray
) -> np.ndarray:
    """Return E max(closest² − e², 0), for e ~ N(residual, variance): the paper's equation 13."""
    residual, sd = np.abs(residual), np.sqrt(variance).clip(1e-150)
    near = ((closest - residual) / sd).clip(-40, 40)
    far = ((-closest - residual) / sd).clip(-40, 40)
    inside = (closest**2 - residual**2 - sd**2) * (special.ndtr(near) - special.ndtr(far))
    at_near, at_far = np.exp(-(near**2) / 2), np.exp(-(far**2) / 2)
    edges = (closest + residual) * at_near + (closest - residual) * at_far
    # Once a run has come very close, those terms cancel, and the density is flat over what is left.
    flat = 4 / 3 * closest**3 / sd * np.exp(-(near**2 + far**2) / 4) / np.sqrt(2 * np.pi)
    return np.where(closest < 1e-3 * sd, flat, inside + sd * edges / np.sqrt(2 * np.pi)).clip(0)


def _search_box(
    surrogate: Surrogate, space: InputSpace, parameters: Parameters, posterior: np.ndarray
) -> np.ndarray:
    """Return the design's range (2, d), cut to the priors, and widened to hold the posterior."""
    box = np.array([posterior.min(0), posterior.max(0)])
    priors = surrogate.prior_draws(parameters)
    for name, bounds in space.bounds.items():
        ends, index = np.array(bounds), space.names.index(name)
        if name in priors:
            ends = ends.clip(priors[name].min(), priors[name].max())
        low, high = _scaled(space, name, ends)
        box[:, index] = min(low, box[0, index]), max(high, box[1, index])
    return box
