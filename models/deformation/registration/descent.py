"""The penalised least-squares objective of a warp, and its Levenberg-Marquardt minimisation."""

from dataclasses import dataclass

import numpy as np

from ...geo.grids import Grid
from .inputs import Samples
from .spline import N_AFFINE, ThinPlate

_CHUNK = 8192  # rows of the Jacobian held at once


@dataclass(frozen=True)
class Settings:
    """The objective's penalties and biases. A bias is a fixed number, or None to fit it."""

    penalty: float  # the weight of the bending energy
    beta0: float | None
    beta1: float | None
    # The weight of the linear part. A round feature fits equally well however it is rotated, and
    # even this little picks the warp that rotates and stretches least.
    strain_penalty: float = 1e-3

    @property
    def sign(self) -> float:
        """The sign of β₁: 1 if highs are matched with highs, and −1 if with lows."""
        return -1.0 if self.beta1 is not None and self.beta1 < 0 else 1.0


@dataclass(frozen=True)
class Solution:
    """A warp's coefficients (landmarks, 2), its biases, and how well it fits."""

    coefficients: np.ndarray
    beta0: float = 0.0
    beta1: float = 1.0
    # These two are over the matched observations, and keep their defaults if there are none.
    misfit: float = 1.0  # the share of their variance that is unexplained
    correlation: float = 0.0  # with the warped field


class Alignment:
    """One field and the observations that it is to be warped onto, in the unit square."""

    def __init__(self, field: Grid, samples: Samples, spline: ThinPlate):
        self.field, self.samples = field, samples
        self.basis = spline.basis(samples.points)

    def descend(self, start: np.ndarray, settings: Settings, steps: int = 25) -> Solution:
        """Minimise the penalised misfit from the coefficients `start`, by Levenberg-Marquardt.

        Observations that `start` maps into a gap or beyond the grid are ignored. They are
        chosen once, so a step gains nothing by pushing awkward observations off the grid. With no
        `steps`, only the biases are fitted.
        """
        mapped = self.samples.points + self.basis @ start
        matched = self.field.has_data(mapped)
        clear_of_gaps = self.field.has_data(mapped, tolerance=0.05)
        if clear_of_gaps.sum() > matched.sum() / 2:  # values beside a gap are partly filled in
            matched = clear_of_gaps
        values = self.samples.values
        if matched.sum() < 3 or np.ptp(values[matched]) <= 1e-9 * np.ptp(values):
            return Solution(start, settings.beta0 or 0.0, settings.beta1 or 1.0)
        objective = Objective(self, matched, settings)
        state = objective.at(objective.initial_parameters(start))
        if not steps:
            return objective.solution(objective.with_best_biases(state))
        damping = 1e-3
        for _ in range(steps):
            trial, damping = objective.step(state, damping)
            decrease, state = state.cost - trial.cost, trial
            if decrease <= 1e-4 * state.cost + 1e-10:
                break
        return objective.solution(state)


@dataclass(frozen=True)
class _State:
    parameters: np.ndarray  # the x coefficients, the y coefficients, β₀, β₁
    cost: float
    warped: np.ndarray
    slopes: np.ndarray
    residuals: np.ndarray


class Objective:
    """The penalised least-squares cost of a warp and its biases.

    Σ w (y − β₀ − β₁ M(W(s)))² / (Σ w · var y) + penalty · energy + strain_penalty · strain²
    """

    def __init__(self, alignment: Alignment, matched: np.ndarray, settings: Settings):
        self.field, self.basis, self.settings = alignment.field, alignment.basis, settings
        samples = alignment.samples
        self.points, self.values = samples.points, samples.values
        self.weights = matched * samples.weights / (samples.weights.sum() * samples.variance)
        bends = [settings.penalty] * (self.basis.shape[1] - N_AFFINE)
        ridge = [0.0, settings.strain_penalty, settings.strain_penalty, *bends]
        self.ridge = np.array(2 * ridge + [0.0, 0.0])
        free_biases = [settings.beta0 is None, settings.beta1 is None]
        self.free = np.array([True] * 2 * len(ridge) + free_biases)

    def initial_parameters(self, coefficients: np.ndarray) -> np.ndarray:
        """Return parameters whose biases match the fields' moments, however badly aligned."""
        warped = self.field.sample(self.points + self.basis @ coefficients)[0]
        beta0, beta1 = self.settings.beta0, self.settings.beta1
        means = [np.average(v, weights=self.weights) for v in (self.values, warped)]
        if beta1 is None:
            levels = means if beta0 is None else [beta0, 0.0]
            observed_power = self.weights @ (self.values - levels[0]) ** 2
            warped_power = self.weights @ (warped - levels[1]) ** 2
            has_signal = warped_power > 1e-100 * observed_power
            beta1 = np.sqrt(observed_power / warped_power) if has_signal else 1.0
        if beta0 is None:
            beta0 = means[0] - beta1 * means[1]
        return np.array([*coefficients.T.ravel(), beta0, beta1])

    def at(self, parameters: np.ndarray) -> _State:
        moves = self.basis @ parameters[:-2].reshape(2, -1).T
        warped, slopes = self.field.sample(self.points + moves)
        residuals = self.values - parameters[-2] - parameters[-1] * warped
        cost = self.weights @ residuals**2 + self.ridge @ parameters**2
        return _State(parameters, float(cost), warped, slopes, residuals)

    def with_best_biases(self, state: _State) -> _State:
        """Refit the free biases by weighted linear least squares, with the warp fixed."""
        sqrt_weights = np.sqrt(self.weights)
        free = self.free[-2:]
        design = np.column_stack([np.ones_like(sqrt_weights), state.warped])[:, free]
        columns = sqrt_weights[:, None] * design
        norms = np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
        change = np.linalg.lstsq(columns / norms, sqrt_weights * state.residuals)[0] / norms
        parameters = state.parameters.copy()
        parameters[-2:][free] += change
        return self.at(parameters)

    def derivatives(self, state: _State) -> tuple[np.ndarray, np.ndarray]:
        """Return half the gradient, and half the Gauss-Newton approximation to the Hessian."""
        m = self.basis.shape[1]
        # The residuals are the last column, so one product gives both results.
        products = np.zeros((2 * m + 3, 2 * m + 3))
        sloping = (state.slopes[:, 0] != 0) | (state.slopes[:, 1] != 0)  # few, in a field of rain
        active = np.flatnonzero(sloping & (self.weights > 0))
        last_columns = np.stack([np.ones_like(state.warped), state.warped, state.residuals])
        for start in range(0, len(active), _CHUNK):
            rows = active[start : start + _CHUNK]
            sqrt_weights = np.sqrt(self.weights[rows])
            basis = self.basis[rows]
            slopes = state.parameters[-1] * sqrt_weights * state.slopes[rows].T
            along_x, along_y = basis * slopes[0, :, None], basis * slopes[1, :, None]
            columns = np.hstack([along_x, along_y, (last_columns[:, rows] * sqrt_weights).T])
            products += columns.T @ columns
        products[-3:, -3:] = (last_columns * self.weights) @ last_columns.T
        gradient = self.ridge * state.parameters - products[:-1, -1]
        return gradient, products[:-1, :-1] + np.diag(self.ridge)

    def step(self, state: _State, damping: float) -> tuple[_State, float]:
        """Take a Levenberg-Marquardt step. Return a state no worse, and the next damping."""
        free = self.free
        gradient, hessian = self.derivatives(state)
        scale = np.sqrt(np.diag(hessian))
        # A feature without slope along one axis must not take a huge step along it.
        scale[:-2] = np.maximum(scale[:-2], 1e-3 * scale[:-2].max())
        scale = np.where(scale > 0, scale, 1.0)[free]
        scaled = hessian[np.ix_(free, free)] / np.outer(scale, scale)
        step = np.zeros_like(gradient)
        for _ in range(8):
            damped = scaled + damping * np.eye(len(scale))
            step[free] = -np.linalg.solve(damped, gradient[free] / scale) / scale
            trial = self.at(state.parameters + step)
            if trial.cost < state.cost:
                break
            damping = max(10 * damping, 1e-3)
        else:
            return state, damping
        # Detail that the observations lack adds curvature to Gauss-Newton's model but not to the
        # misfit. Steps then gain more than predicted, and longer ones do better still.
        if state.cost - trial.cost > -1.3 * gradient @ step:
            for length in (2, 4, 8):
                further = self.at(state.parameters + length * step)
                if further.cost >= trial.cost:
                    break
                trial = further
        return trial, max(damping / 10, 1e-9)

    def solution(self, state: _State) -> Solution:
        covariance = np.cov(self.values, state.warped, aweights=self.weights, ddof=0)
        (observed_var, cross), (_, warped_var) = covariance
        misfit = float(np.average(state.residuals**2, weights=self.weights) / observed_var)
        correlation = 0.0
        if warped_var > 0:
            correlation = float(cross / np.sqrt(observed_var) / np.sqrt(warped_var))
        *coefficients, beta0, beta1 = state.parameters.tolist()
        return Solution(np.reshape(coefficients, (2, -1)).T, beta0, beta1, misfit, correlation)
