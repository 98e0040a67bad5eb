"""Calibrate a simulator whose features are in the wrong place (Kleiber and others, 2014).

The observation at place s and time t is the simulator M, seen through a warp W:

    Y(s, t) = β₀ + β₁·M(W(s, t), t, θ) + ε,    ε ~ N(0, τ²)            (3.4)
    M(s, t, θ) = mean(s, t) + Σₖ vₖ(t, θ)·Uₖ(s)                        (4.1)
    W(s, t) = s + Σᵢ aᵢ(t)·Nᵢ(s) + Σᵢ bᵢ(t)·R(s, s₀ᵢ)                  (3.9)

    θ       ``theta``, the simulator's inputs, each under its own name
    β₀, β₁  ``beta0`` and ``beta1``, the additive and multiplicative bias
    τ       ``noise_sd``
    Uₖ, vₖ  the EOFs, and their Gaussian-process loadings: ``centre`` and ``variance`` at θ
    a, b    ``coefficients`` of a thin-plate spline: its affine part, and its bends at landmarks s₀

In the Bayesian form, a and b are polynomials in time with normal coefficients, ``warp``, and the
loadings are integrated out. The paper's form samples exp(−G), with λ the ``penalty``:

    G(θ) = Σ (Y − β₀ − β₁·M(W))² / (n·τ²) + λ·⟨W, W⟩                   (3.5)

There ⟨W, W⟩ is the bending energy, the loadings are their means, and a and b are the means of
Gaussian processes in θ and t through the warps that minimise G for each run.
"""

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from ..core.likelihood import OBSERVED, MarginalNormal, MarginalNormalRV
from ..core.model import CalibrationModel
from ..core.parallel import Executor, check_executor
from ..core.parameters import Parameters
from ..emulation.emulator import Emulator
from ..emulation.ensembles import Ensemble
from ..ops.interpolation import bilinear
from ..ops.warped_normal import WarpedNormal
from ..priors.parameters import PriorChoice
from . import predict
from .data import PERCENT, WARP, WARP_DIMS, DeformationData, DeformationStorage, prepare
from .parameters import WARP_SCALES, DeformationSearch, check_priors, declare, fixed_biases
from .plots import DeformationReporting, plot_calibration
from .registration.spline import N_AFFINE, bending_energy


def build(data: DeformationData, parameters: Parameters, executor: Executor = None) -> None:
    """The hierarchy. ``executor`` finds the runs' warps, if ``data`` does not hold them yet."""
    emulator = data.emulator
    theta = pt.stack([parameters.create(name) for name in emulator.surrogate.names])
    beta0, beta1 = parameters.create("beta0"), parameters.create("beta1")
    noise_sd = parameters.create("noise_sd")
    scales = {name: parameters.create(name) for name in WARP_SCALES if name in parameters}
    check_priors(data, parameters)

    # M: the loadings of the EOFs at θ, as independent modes in time.
    centre, variance = emulator.loadings.symbolic_mode_moments(theta)
    variance = emulator.likelihood_variance(variance)

    # W: the spline's coefficients at each time.
    if data.form == "bayesian":
        warp = pm.Normal(WARP, 0.0, _warp_sd(data, scales), dims=WARP_DIMS)
        coefficients = (PERCENT * data.time_basis[..., None, None] * warp).sum(axis=1)
    elif data.form == "paper":
        warps = data.run_warps(fixed_biases(parameters), executor)
        coefficients = warps.symbolic(theta)[0].reshape(data.warp_shape)
        variance = pt.zeros(emulator.loadings.modes.shape[:2])
        pm.Potential("bending", -data.penalty * bending_energy(coefficients).mean())
    else:
        coefficients = pt.zeros(data.warp_shape)

    # Y, about β₀ + β₁·M(W(s), θ).
    normal = TemperedNormal if data.form == "paper" else DeformationNormal
    state = centre, variance, coefficients, beta0, beta1, noise_sd
    normal(OBSERVED, data, *state, observed=data.samples.values)


def _warp_sd(data: DeformationData, scales: Mapping[str, TensorVariable]) -> TensorVariable:
    """The prior sd of the sampled warp, with shape (time term, term, 1)."""
    kinds = np.eye(3)[[0, 1, 1] + [2] * (len(data.spline) - N_AFFINE)].T
    in_space = sum(scales[name] * kind for name, kind in zip(WARP_SCALES, kinds, strict=False))
    order = np.arange(data.time_terms)
    in_time = (order == 0) + scales.get("drift_scale", 0.0) * (order > 0) / np.maximum(order, 1)
    return pt.as_tensor(in_time)[:, None, None] * pt.as_tensor(in_space)[:, None] / PERCENT


class DeformationNormalRV(MarginalNormalRV[DeformationData]):
    """Equation 3.4, with the emulator's error integrated out. Its inputs are those of a `State`."""

    def log_density(self, value: TensorVariable, /, *state: TensorVariable) -> TensorVariable:
        data, emulator, at = self.structure, self.structure.emulator, self.structure.locations
        arrays = _shared(
            *(data.noise_parts, at.starts, at.points, at.basis),
            *(emulator.x, emulator.y, emulator.maps, emulator.mean, emulator.loadings.modes),
        )
        return WarpedNormal()(*state, pt.specify_shape(value, self.length), *arrays)

    def draw(self, rng: np.random.Generator, /, *state: np.ndarray) -> np.ndarray:
        return predict.draw_observations(self.structure, predict.State._make(state), rng)


class DeformationNormal(MarginalNormal):
    rv_type = DeformationNormalRV


class TemperedNormalRV(DeformationNormalRV):
    """The misfit term of −G: the normal likelihood to the power 2/n, about the emulator's mean."""

    def log_density(self, value: TensorVariable, /, *state: TensorVariable) -> TensorVariable:
        centre, _, coefficients, beta0, beta1, noise_sd = state
        data, emulator, at = self.structure, self.structure.emulator, self.structure.locations
        eofs = np.moveaxis(emulator.maps[..., :-1], -1, 1)
        eofs = eofs.reshape(*eofs.shape[:2], -1)
        eofs, mean, modes = _shared(eofs, emulator.mean, emulator.loadings.modes)
        points, basis, steps, noise = _shared(at.points.T, at.basis.T, at.steps, data.noise_parts)

        loadings = (modes * centre[:, None]).sum(axis=-1).T
        fields = mean + (loadings[..., None] * eofs).sum(axis=1).reshape(emulator.mean.shape)
        mapped = points + (basis[..., None] * coefficients[steps]).sum(axis=1)
        # The maps' border already leads to the outside value.
        warped = bilinear(fields, emulator.x, emulator.y, mapped, outside="edge", layer=steps)
        variance = noise[0] + noise_sd**2 * noise[1]
        return -pt.mean((value - beta0 - beta1 * warped) ** 2 / variance + pt.log(variance))


class TemperedNormal(MarginalNormal):
    rv_type = TemperedNormalRV


def _shared(*arrays: np.ndarray) -> list[TensorVariable]:
    return [pytensor.shared(np.ascontiguousarray(a), borrow=True, shape=a.shape) for a in arrays]


def deformation_model(
    runs: Ensemble | Emulator,
    observed: xr.DataArray | xr.Dataset | pd.DataFrame,
    *,
    form: Literal["bayesian", "paper", "unwarped"] = "bayesian",
    landmarks: int | ArrayLike = 5,
    time_terms: int = 3,
    penalty: float = 1.0,
    outside: float | Literal["edge"] = 0.0,
    priors: PriorChoice = None,
    executor: Executor = None,
) -> "DeformationModel":
    """Calibrate a simulator M through a warp W: ``Y = β₀ + β₁·M(W(s), θ) + ε``.

    Parameters
    ----------
    runs : Ensemble or Emulator
        Runs whose output is a map (y, x) or (time, y, x). Pass `emulate`'s result to choose the
        emulator's options, or to share it between models.
    observed : DataArray, DataFrame or Dataset
        Maps like a run's, on any grid and with NaN gaps; or scattered values, as a table with the
        coordinates, the time and ``value``, or from `observations` with a ``time`` coordinate.
        Each time must be one of the runs', and may have any number of points.
    form : {"bayesian", "paper", "unwarped"}
        "bayesian" samples the warp with θ under a proper prior, estimates the noise, and counts
        the emulator's variance. "paper" samples exp(−G(θ)), in which the warp is interpolated from
        those of the runs; it is a tempered posterior, much wider than the data warrant.
        "unwarped" is the Bayesian form with W(s) = s, for comparison.
    landmarks : int or array (n, 2)
        How many landmarks to place on the observed features, or their (x, y) positions.
    time_terms : int
        In the Bayesian form, the warp is a polynomial in time with this many terms. 1 is steady.
    penalty : float
        λ, the weight of the bending energy in G: for the paper's form and `leave_one_run_out`.
    outside : float or "edge"
        The simulated value beyond its grid; "edge" extends the outermost cells.
    priors : dict, str or list, optional
        As for ``with_priors``. Each input is uniform over the runs' range by default, ``beta0`` is
        fixed at 0 and ``beta1`` at 1. ``model.priors`` lists them all.
    executor : distributed.Client, optional
        A Dask client, whose workers then find the runs' warps for the paper's form.

    Returns
    -------
    DeformationModel
        A PyMC model with ``predict``, ``plot`` and ``leave_one_run_out``.

    References
    ----------
    Kleiber, Sain and Wiltberger (2014), Model calibration via deformation, SIAM/ASA Journal on
    Uncertainty Quantification 2, doi:10.1137/130935367.
    """
    check_executor(executor)
    data = prepare(runs, observed, form, landmarks, time_terms, penalty, outside)
    return DeformationModel(data, priors, executor)


class DeformationModel(CalibrationModel[DeformationData]):
    """A simulator calibrated through a warp. `deformation_model` makes one."""

    _search, _observations = DeformationSearch, predict.DeformationObservations
    _storage, _reporting = DeformationStorage, DeformationReporting

    def __init__(
        self, data: DeformationData, priors: PriorChoice = None, executor: Executor = None
    ) -> None:
        super().__init__(data, declare(data), priors)
        build(data, self._parameters, executor)

    def predict(
        self, fit: xr.DataTree, points: pd.DataFrame | xr.Dataset | None = None, *, draws: int = 200
    ) -> xr.Dataset:
        """The warped field, with its uncertainty.

        Parameters
        ----------
        fit : DataTree
            From `fit` or ``pm.sample``.
        points : table or observations, optional
            Places, with their times. By default, the runs' grid.
        draws : int
            How many posterior draws to average over.

        Returns
        -------
        xarray.Dataset
            ``mean`` and ``sd`` of β₀ + β₁·M(W(s), θ), without the noise; ``simulated``, the mean of
            M(s, θ); and ``move_x`` and ``move_y``, how far the mean warp moves the simulated
            features. The paper's form leaves the emulator's error out of ``sd``.
        """
        return predict.predict_field(self._data, self._parameters, fit, points, draws)

    def plot(self, fit: xr.DataTree, *, times: Sequence[object] | None = None) -> Figure:
        """Draw the simulated, warped and observed fields and the deformed grid, a row per time.

        By default at up to three of the times that were observed.
        """
        return plot_calibration(self._data, self._parameters, fit, times)

    def leave_one_run_out(self, *, executor: Executor = None) -> pd.DataFrame:
        """Root-mean-square errors with each run left out in turn: the paper's Table 1.

        The run's output and its warps are predicted from the other runs, with the EOFs and the
        covariance parameters held as they are. The warps are those of the paper's form, found
        on the workers of ``executor`` if that Dask client is given.

        Returns
        -------
        pandas.DataFrame
            A row per run: ``run - emulator`` over the grid; ``observed - run`` and
            ``observed - emulator`` without a warp; and ``observed - warped emulator``.
            Biases count only where they are fixed.
        """
        return predict.leave_one_run_out(self._data, self._parameters, executor)
