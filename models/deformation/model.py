"""Calibrate a simulator whose features are in the wrong place (Kleiber and others, 2014).

The observation at place s and time t is the simulator M, seen through a warp W:

    Y(s, t) = β₀ + β₁·M(W(s, t), t − d(t), θ) + Δ(s, t) + ε,    ε ~ N(0, τ²)      (3.4)
    M(s, t, θ) = mean(s, t) + Σₖ vₖ(t, θ)·Uₖ(s)                                   (4.1)
    W(s, t) = s + Σᵢ aᵢ(t)·Nᵢ(s) + Σᵢ bᵢ(t)·R(s, s₀ᵢ)                             (3.9)

    θ       ``theta``, the simulator's inputs, each under its name
    β₀, β₁  ``beta0`` and ``beta1``, the additive and multiplicative bias
    τ       ``noise_sd``
    Uₖ, vₖ  the EOFs, and their Gaussian-process loadings: ``centre`` and ``variance`` at θ
    a, b    ``coefficients`` of a thin-plate spline: its affine part, and its bends at landmarks s₀
    d       the delay, ``time_warp``, which the paper takes as 0
    Δ       the simulator's other errors, also 0 in the paper: see `simulator.discrepancy`

Each event has its own W and d, and each variable its own biases, Δ and τ. All share θ.

In the Bayesian form, a, b and d are polynomials in time with normal coefficients, and the
loadings are integrated out. The paper's form samples exp(−G), with λ the ``penalty``:

    G(θ) = Σ (Y − β₀ − β₁·M(W))² / (n·τ²) + λ·⟨W, W⟩                   (3.5)

There ⟨W, W⟩ is the bending energy, the loadings are their means, and a and b are the means of
Gaussian processes in θ and t through the warps that minimise G for each run.
"""

from collections.abc import Mapping, Sequence
from typing import Literal, cast

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from ..core.likelihood import OBSERVED, MarginalNormal
from ..core.model import CalibrationModel
from ..core.parallel import Executor, check_executor
from ..core.parameters import Parameters
from ..emulation.emulator import Emulator
from ..emulation.ensembles import Ensemble
from ..ops.interpolation import bilinear
from ..priors.parameters import PriorChoice
from ..simulator.likelihood import SimulatorNormalRV, SimulatorObservations, flat
from ..simulator.parameters import create_errors, create_for_record, create_inputs
from ..simulator.readings import State
from . import predict
from .data import DeformationData, DeformationStorage, Options, prepare
from .maps import as_shared
from .parameters import DeformationSearch, check_priors, create_warp, declare, fixed_biases
from .plots import DeformationReporting, plot_calibration
from .registration.spline import bending_energy


def build(data: DeformationData, parameters: Parameters, executor: Executor = None) -> None:
    """Build the hierarchy. ``executor`` finds the runs' warps, if ``data`` lacks them."""
    form = data.options.form
    states = []
    for record in data.records:  # one for each variable of each event
        theta = create_inputs(record, parameters)
        beta0, beta1 = (
            create_for_record(data, record, parameters, name) for name in ("beta0", "beta1")
        )
        errors = create_errors(data, record, parameters)  # τ, and the size and shape of Δ

        # M: the loadings of the EOFs at θ, as independent modes in time.
        centre, variance = record.reading.stack.symbolic_mode_moments(theta)

        # W, as the spline's coefficients at each time; and t − d.
        coefficients, when = create_warp(data, record, parameters)
        if form == "paper":
            warps = record.scene.run_warps(fixed_biases(parameters), executor)
            coefficients = warps.symbolic(theta)[0].reshape(coefficients.shape)
            variance = pt.zeros_like(variance)
            pm.Potential("bending", -data.options.penalty * bending_energy(coefficients).mean())
        states.append(State(centre, variance, *errors, beta0, beta1, coefficients, when))

    # Y, about β₀ + β₁·M(W(s), t − d, θ).
    normal = TemperedNormal if form == "paper" else DeformationNormal
    normal(OBSERVED, data, *flat(states), observed=data.values)


class DeformationNormalRV(SimulatorNormalRV):
    pass


class DeformationNormal(MarginalNormal):
    """Equation 3.4, with the emulator's error and the discrepancy integrated out."""

    rv_type = DeformationNormalRV


class TemperedNormalRV(SimulatorNormalRV):
    """The misfit term of −G: the normal likelihood to the power 2/n, about the emulator's mean."""

    def log_density(self, value: TensorVariable, /, *inputs: TensorVariable) -> TensorVariable:
        state = State(*inputs)
        (record,) = cast(DeformationData, self.structure).records
        emulator, reading = record.emulator, record.reading
        eofs = np.moveaxis(emulator.maps[..., :-1], -1, 1)
        eofs = eofs.reshape(*eofs.shape[:2], -1)
        eofs, mean, modes = as_shared(eofs, emulator.mean, emulator.stack.modes)
        points, basis, steps = as_shared(reading.points, reading.basis.T, reading.steps)

        loadings = (modes * state.centre[:, None]).sum(axis=-1).T
        fields = mean + (loadings[..., None] * eofs).sum(axis=1).reshape(emulator.mean.shape)
        mapped = points + (basis[..., None] * state.coefficients[steps]).sum(axis=1)
        # The maps' border already leads to the outside value.
        warped = bilinear(fields, emulator.x, emulator.y, mapped, outside="edge", layer=steps)
        variance = record.noise_variance(state.noise_sd)
        misfit = value - state.beta0 - state.beta1 * warped
        return -pt.mean(misfit**2 / variance + pt.log(variance))


class TemperedNormal(MarginalNormal):
    rv_type = TemperedNormalRV


def deformation_model(
    runs: Ensemble | Emulator | Mapping[str, Ensemble | Emulator],
    observed: xr.DataArray | xr.Dataset | pd.DataFrame | Mapping[str, object],
    *,
    form: Literal["bayesian", "paper", "unwarped"] = "bayesian",
    landmarks: int | ArrayLike | Mapping[str, ArrayLike] = 5,
    time_terms: int = 3,
    time_warp: bool = False,
    penalty: float = 1.0,
    outside: float | Literal["edge"] | Mapping[str, float | Literal["edge"]] = 0.0,
    covariance: ArrayLike | Mapping[str, ArrayLike] | None = None,
    discrepancy: Literal["gasp", "sgasp", "none"] = "gasp",
    priors: PriorChoice = None,
    executor: Executor = None,
) -> "DeformationModel":
    """Calibrate a simulator M through a warp W: ``Y = β₀ + β₁·M(W(s), θ) + Δ + ε``.

    Parameters
    ----------
    runs : Ensemble or Emulator, or a dict of them by event
        Runs whose output is a map (y, x) or (time, y, x), of one or several variables. Pass
        `emulate`'s result for several fidelities, to choose its options, or to share it between
        models. Events share the inputs, and each has its own warp. They may also lie along a
        dimension of the output: (event, time, y, x).
    observed : DataArray, DataFrame or Dataset
        Maps like a run's, on any grid and with NaN gaps; or scattered values, as a table with the
        coordinates, the time and ``value``, or from `observations` with a ``time`` coordinate.
        Each time must be one of the runs', and may have any number of points. Variables and events
        are named as for `multi_fidelity_model`. Coordinates and values are in the runs' units.
    form : {"bayesian", "paper", "unwarped"}
        "bayesian" samples the warp with θ under a proper prior, estimates the noise, and counts
        the emulator's variance. "paper" samples exp(−G(θ)), in which the warp is interpolated from
        those of the runs; it is a tempered posterior, much wider than the data warrant, and has
        no discrepancy.
        "unwarped" is the Bayesian form with W(s) = s, for comparison.
    landmarks : int or array (n, 2), or a dict of these by event
        How many landmarks to place on the observed features, or their (x, y) positions.
    time_terms : int
        In the Bayesian form, the warp is a polynomial in time with this many terms. 1 is steady.
    time_warp : bool
        Whether the features may also come early or late. The posterior then has ``delay``.
    penalty : float
        λ, the weight of the bending energy in G: for the paper's form and `leave_one_run_out`.
        The energy is the integral over the grid as a unit square, which is 16π times the paper's
        algebraic form W'L₀KL₀W. So divide a λ that weighs that form by 16π.
    outside : float or "edge", or a dict of these by variable
        The simulated value beyond its grid; "edge" extends the outermost cells.
    covariance : array (n, n), or a dict of them by variable or event, optional
        That of the observations' errors, in the square of their units and in their order.
    discrepancy : {"gasp", "sgasp", "none"}
        Δ, the simulator's error that no warp mends, as for `multi_fidelity_model`.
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

    Examples
    --------
    >>> import terracal as tc
    >>> storm = tc.simulated_storm(runs=10, times=1, shape=(18, 22), points=100)
    >>> model = tc.deformation_model(storm.runs, storm.observed, landmarks=3, time_terms=1)
    >>> list(model.priors.index[:6])  # the inputs, the biases and the noise
    ['alpha', 'beta', 'R', 'beta0', 'beta1', 'noise_sd']
    """
    check_executor(executor)
    options = Options(form, time_terms, penalty, time_warp)
    data = prepare(runs, observed, options, landmarks, outside, covariance, discrepancy)
    return DeformationModel(data, priors, executor)


class DeformationModel(CalibrationModel[DeformationData]):
    """A simulator calibrated through a warp. `deformation_model` makes one."""

    _search, _observations = DeformationSearch, SimulatorObservations
    _storage, _reporting = DeformationStorage, DeformationReporting

    def __init__(
        self, data: DeformationData, priors: PriorChoice = None, executor: Executor = None
    ) -> None:
        super().__init__(data, declare(data), priors)
        build(data, self._parameters, executor)
        check_priors(data, self._parameters)

    def predict(
        self, fit: xr.DataTree, points: pd.DataFrame | xr.Dataset | None = None, *, draws: int = 200
    ) -> xr.Dataset | dict[str, xr.Dataset]:
        """Predict the warped field, with its uncertainty.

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
        xarray.Dataset, or a dict of them by event
            ``mean`` and ``sd`` of β₀ + β₁·M(W(s), θ) + Δ, without the noise; ``discrepancy`` and
            ``discrepancy_sd`` of Δ alone; ``simulated``, the mean of M(s, θ); and ``move_x`` and
            ``move_y``, how far the mean warp moves the simulated features, with their ``delay``
            under a warp in time. Several variables are NAME, NAME_sd and so on. The paper's form
            leaves the emulator's error out of ``sd``. Fields, moves and delays are in the units of
            the output, its grid and its times.

        Examples
        --------
        >>> import terracal as tc
        >>> storm = tc.simulated_storm(runs=10, times=1, shape=(18, 22), points=100)
        >>> model = tc.deformation_model(storm.runs, storm.observed, landmarks=3, time_terms=1)
        >>> dict(model.predict(tc.fit(model, method="laplace", seed=1))["move_x"].sizes)
        {'time': 1, 'y': 18, 'x': 22}
        """
        return predict.predict_field(self._data, self._parameters, fit, points, draws)

    def plot(self, fit: xr.DataTree, *, times: Sequence[object] | None = None) -> Figure:
        """Draw the simulated, warped and observed fields, the warp and any discrepancy.

        A row for each time, variable and event. By default at up to three of the observed times,
        or at one if there are several variables or events.
        """
        return plot_calibration(self._data, self._parameters, fit, times)

    def leave_one_run_out(self, *, executor: Executor = None) -> pd.DataFrame:
        """Return root-mean-square errors with each run left out in turn: the paper's Table 1.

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
