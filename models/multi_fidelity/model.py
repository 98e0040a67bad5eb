"""Calibration of a simulator run at several fidelities (Kleiber et al. 2013, section 3.2).

The observations Y are the high fidelity H at unknown inputs θ, in white noise. H is the low
fidelity L plus a difference δ, and each of those is a sum of empirical orthogonal functions u:

    Y(s, t)    = H(s, t, θ) + ε(s, t),    ε ~ N(0, τ²)      (2)
    H(s, t, θ) = L(s, t, θ) + δ(s, t, θ)                    (3)
    L(s, t, θ) = Σₑ u_Le(s)·vₑ(t, θ) + ε_L                  (4)
    δ(s, t, θ) = Σₑ u_δe(s)·wₑ(t, θ) + ε_δ                  (5)

The loadings v and w are Gaussian processes with separable Matérn covariances (7), which `emulate`
has fitted to the runs. Given the runs and θ they are normal, and are integrated out.

    θ           ``theta``: a parameter for each of the simulator's inputs
    τ           ``noise_sd``
    u_L, u_δ    ``projection.rows``, at the observed places
    v, w        have the ``mean`` and ``variance`` (loading, mode), in their eigenvectors in time
    ε_L + ε_δ   has the variance ``projection.left_out``

Beyond the paper, there may be any number of fidelities, L may be scaled by ρ(s) in (3), each
fidelity has a mean field (``projection.offset``), and Y may have known errors and weights.
"""

from typing import Literal

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from ..core.likelihood import OBSERVED, MarginalNormal, MarginalNormalRV
from ..core.messages import require_choice
from ..core.model import CalibrationModel
from ..core.parameters import Parameters
from ..core.types import Columns
from ..emulation.emulator import Emulator
from ..emulation.projection import Projection
from ..ops.kriging import as_data
from ..ops.reduced_normal import ReducedNormal
from ..priors.parameters import PriorChoice
from .data import MultiFidelityData, MultiFidelityStorage, prepare
from .parameters import MultiFidelitySearch, check_priors, declare
from .plots import MultiFidelityReporting, plot_inputs, plot_output
from .predict import MultiFidelityObservations, PointTable, predict_output


def build(data: MultiFidelityData, parameters: Parameters) -> None:
    observed, projection = data.observed, data.projection

    # The priors. By default θ is uniform over the design.
    theta = pt.stack([parameters.create(name) for name in data.surrogate.names]).astype("float64")
    noise_sd = parameters.create("noise_sd")

    # The loadings v and w at θ, given the runs.
    mean, variance = projection.symbolic_mode_moments(theta)

    # All that is white: ε_L + ε_δ, the known errors, and ε.
    white = as_data(projection.left_out + observed.sd**2) + noise_sd**2 / as_data(observed.weight)

    MultiFidelityNormal(OBSERVED, projection, mean, variance, white, observed=observed.values)


class MultiFidelityNormalRV(MarginalNormalRV[Projection]):
    def log_density(self, value: TensorVariable, *moments: TensorVariable) -> TensorVariable:
        at = self.structure
        layout = map(as_data, (at.modes, at.rows, at.step, at.fraction))
        return ReducedNormal()(value - as_data(at.offset), *moments, *layout)

    def draw(self, rng: np.random.Generator, *moments: np.ndarray) -> np.ndarray:
        at, (mean, variance, white) = self.structure, moments
        loadings = at.modes @ rng.normal(mean, np.sqrt(variance))[..., None]
        return rng.normal(at.offset + at.matrix @ loadings.ravel(), np.sqrt(white))


class MultiFidelityNormal(MarginalNormal):
    """Y ~ N(offset + U·mean, U·diag(variance)·Uᵀ + diag(white)), where U is EOFs times modes."""

    rv_type = MultiFidelityNormalRV


def multi_fidelity_model(
    emulator: Emulator,
    observed: Columns | ArrayLike,
    *,
    sd: ArrayLike | None = None,
    priors: PriorChoice = None,
) -> "MultiFidelityModel":
    """Calibrate a simulator's inputs against observations, through its emulator.

    The observations are the highest fidelity's output at unknown inputs, plus white noise
    (Kleiber et al. 2013). The emulator's own uncertainty is part of the likelihood.

    Parameters
    ----------
    emulator : Emulator
        From `emulate`.
    observed : xarray.DataArray, xarray.Dataset, pandas.DataFrame or array
        A DataArray with the output's coordinates, at any values within its grid. Or a table or
        Dataset with those coordinates, ``value`` and optionally ``sd``; or what `observations`
        returns; or an array of one run's shape. NaN marks a gap.
    sd : float or array, optional
        Known standard errors, in the output's units. Without any, ``noise_sd`` is estimated.
    priors : dict or str, optional
        By input name, and for ``noise_sd``. Inputs are uniform over the design by default.

    Returns
    -------
    pymc.Model
        With ``predict``, ``plot``, ``priors`` and ``with_priors``.
    """
    return MultiFidelityModel(prepare(emulator, observed, sd), priors)


class MultiFidelityModel(CalibrationModel[MultiFidelityData]):
    """An emulated simulator and its observations, made by `multi_fidelity_model`."""

    _search, _observations = MultiFidelitySearch, MultiFidelityObservations
    _storage, _reporting = MultiFidelityStorage, MultiFidelityReporting

    def __init__(self, data: MultiFidelityData, priors: PriorChoice) -> None:
        super().__init__(data, declare(data), priors)
        build(data, self._parameters)
        check_priors(data, self._parameters)

    def predict(
        self, fit: xr.DataTree, points: PointTable | None = None, *, draws: int = 200
    ) -> xr.Dataset:
        """The highest fidelity's output at the calibrated inputs, given the observations.

        Parameters
        ----------
        fit : xarray.DataTree
        points : pandas.DataFrame or dict, optional
            A column for each of the output's coordinates. By default, the simulator's grid.
        draws : int
            How many posterior draws to average over.

        Returns
        -------
        xarray.Dataset
            ``mean`` and ``sd``, on the grid or along ``point``. ``sd`` has the uncertainty of
            the inputs and of the emulator, and no observation noise.
        """
        return predict_output(self._data, self._parameters.draws(fit, draws), points)

    def plot(self, fit: xr.DataTree, *, kind: Literal["output", "inputs"] = "output") -> Figure:
        """Plot the calibrated output beside the observations, or the draws among the runs."""
        require_choice("kind", kind, ("output", "inputs"))
        plot = plot_output if kind == "output" else plot_inputs
        return plot(self._data, self._parameters, fit)
