"""The observations' distribution, and the field behind them, at one draw of the parameters."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..ops.warped_normal import condition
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


class Conditional:
    """The emulator's loadings given the observations. It is a `core.normal.ObservationNormal`."""

    def __init__(self, data: DeformationData, state: State) -> None:
        self._data, self._state = data, state
        self._rows = _read(data, data.locations, state)
        _, self._loadings, self._covariance, _, each, _ = condition(
            np.array(state.centre, order="C"),
            np.array(state.variance, order="C"),
            state.beta0,
            state.beta1,
            data.noise_variance(state.noise_sd),
            np.array(data.samples.values),
            data.locations.starts,
            self._rows,
            data.emulator.loadings.modes,
        )
        self._residual, self._precision, self._score, self._diagonal = each

    def field(self, at: Locations, *, warped: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """Mean and variance of what would be observed without noise; or of the simulator alone."""
        emulator, state = self._data.emulator, self._state
        if not warped:
            state = state._replace(coefficients=0 * state.coefficients, beta0=0.0, beta1=1.0)
        rows = _read(self._data, at, state)
        variance = rows[-2].copy()
        for step, group in enumerate(emulator.groups(np.arange(len(emulator.times)))):
            own = slice(*at.starts[step : step + 2])
            variance[own] += (self._covariance[group] @ rows[:-2, own] * rows[:-2, own]).sum(axis=0)
        mean = emulator.field(rows, at, self._loadings)
        return state.beta0 + state.beta1 * mean, state.beta1**2 * variance

    def score(self) -> np.ndarray:
        return self._score

    def precision_diagonal(self) -> np.ndarray:
        return self._diagonal

    def precision_block(self, index: np.ndarray) -> np.ndarray:
        directions, strengths = self._spectrum
        root = np.sqrt(self._precision[index])
        scaled = root[:, None] * directions[index]
        return np.diag(root**2) - scaled / (1 + strengths) @ scaled.T

    def whitened(self) -> np.ndarray:
        """By the symmetric root, which keeps each residual tied to its own place."""
        directions, strengths = self._spectrum
        white = np.sqrt(self._precision) * self._residual
        root = np.sqrt(1 + strengths)
        return white - directions @ (white @ directions / (root * (1 + root)))

    @cached_property
    def _spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        """U with orthogonal columns, and their squared lengths: the whitened C is I + UUᵀ."""
        emulator, state = self._data.emulator, self._state
        roots = emulator.loadings.modes * np.sqrt(state.variance)[:, None]
        patterns = state.beta1 * np.sqrt(self._precision) * self._rows[:-2]
        factor = patterns[..., None] * roots[:, emulator.groups(self._data.locations.steps)]
        factor = factor.transpose(1, 0, 2).reshape(len(self._score), -1)
        strengths, axes = np.linalg.eigh(factor.T @ factor)
        return factor @ axes, strengths.clip(0)
