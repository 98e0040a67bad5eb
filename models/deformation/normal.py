"""The observations' distribution, and the field behind them, at one draw of the parameters."""

from typing import NamedTuple

import numpy as np

from ..ops.reduced_normal import Basis, LowRankNormal
from ..ops.warped_normal import time_groups
from .data import DeformationData
from .maps import Locations


class State(NamedTuple):
    """What the likelihood needs of a draw; see `ops.warped_normal`."""

    centre: np.ndarray
    variance: np.ndarray
    coefficients: np.ndarray
    beta0: float
    beta1: float
    noise_sd: float


def _read(data: DeformationData, at: Locations, state: State) -> np.ndarray:
    """`MapEmulator.read`, without the emulator's white error if the paper's form ignores it."""
    rows = data.emulator.read(at, state.coefficients)
    if data.form == "paper":
        rows[-2] = 0.0
    return rows


def draw_observations(data: DeformationData, state: State, rng: np.random.Generator) -> np.ndarray:
    """New observations at the same places, with a new error of the emulator."""
    emulator, at = data.emulator, data.locations
    rows = _read(data, at, state)
    modes = rng.normal(state.centre, np.sqrt(state.variance))
    field = emulator.field(rows, at, np.einsum("kta,ka->tk", emulator.loadings.modes, modes))
    sd = np.sqrt(data.noise_variance(state.noise_sd) + state.beta1**2 * rows[-2])
    return rng.normal(state.beta0 + state.beta1 * field, sd)


class Conditional(LowRankNormal):
    """The observations' distribution, and the emulator's field given them."""

    def __init__(self, data: DeformationData, state: State) -> None:
        self._data, self._state = data, state
        rows, modes = _read(data, data.locations, state), data.emulator.loadings.modes
        rows[:-2] *= state.beta1
        values = data.samples.values - state.beta0 - state.beta1 * rows[-1]
        noise = data.noise_variance(state.noise_sd) + state.beta1**2 * rows[-2]
        basis = Basis(rows, time_groups(data.locations.starts, modes), np.arange(len(values)))
        super().__init__(values, state.centre, state.variance, noise, modes, basis)

    def field(self, at: Locations, *, warped: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """Mean and variance of what would be observed without noise; or of the simulator alone."""
        emulator, state = self._data.emulator, self._state
        if not warped:
            state = state._replace(coefficients=0 * state.coefficients, beta0=0.0, beta1=1.0)
        rows = _read(self._data, at, state)
        loadings, covariance = self.loadings_by_time()
        variance = rows[-2].copy()
        for step, group in enumerate(emulator.groups(np.arange(len(emulator.times)))):
            own = slice(*at.starts[step : step + 2])
            variance[own] += (covariance[group] @ rows[:-2, own] * rows[:-2, own]).sum(axis=0)
        mean = emulator.field(rows, at, loadings)
        return state.beta0 + state.beta1 * mean, state.beta1**2 * variance
