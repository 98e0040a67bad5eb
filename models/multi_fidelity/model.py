"""Calibration of a simulator run at several fidelities (Kleiber et al. 2013, section 3.2).

The observations Y are the high fidelity H at unknown inputs θ, plus errors. H is the low fidelity L
plus a difference δ, and each of those is a sum of empirical orthogonal functions u:

    Y(s, t)    = H(s, t, θ) + Δ(s, t) + ε(s, t),    ε ~ N(0, τ²)      (2)
    H(s, t, θ) = L(s, t, θ) + δ(s, t, θ)                              (3)
    L(s, t, θ) = Σₑ u_Le(s)·vₑ(t, θ) + ε_L                            (4)
    δ(s, t, θ) = Σₑ u_δe(s)·wₑ(t, θ) + ε_δ                            (5)

The loadings v and w are Gaussian processes with separable Matérn covariances (7), which `emulate`
has fitted to the runs. Given the runs and θ they are normal, and are integrated out.

    θ           ``theta``: a parameter for each of the simulator's inputs
    τ           ``noise_sd``
    v, w        have the ``centre`` and ``variance`` (loading, mode), in their eigenvectors in time
    Δ           the simulator's own error, which the paper takes as 0: see `simulator.discrepancy`

Beyond the paper too, there may be any number of fidelities, variables and events, L may be scaled
by ρ(s) in (3), each fidelity has a mean field, and Y may have known errors and weights.
"""

from collections.abc import Mapping
from typing import Literal

import xarray as xr
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from ..core.likelihood import OBSERVED, MarginalNormal
from ..core.messages import require_choice
from ..core.model import CalibrationModel
from ..core.parameters import Parameters
from ..core.types import Columns
from ..emulation.emulator import Emulator
from ..priors.parameters import PriorChoice
from ..simulator.likelihood import SimulatorData, SimulatorNormalRV, SimulatorObservations, flat
from ..simulator.parameters import check_priors, create_errors, create_inputs
from ..simulator.readings import State
from .data import MultiFidelityStorage, prepare
from .parameters import MultiFidelitySearch, declare
from .plots import MultiFidelityReporting, plot_inputs, plot_output
from .predict import PointTable, predict_output


def build(data: SimulatorData, parameters: Parameters) -> None:
    states = []
    for record in data.records:  # one for each variable of each event
        # θ, which they all share. By default it is uniform over the design.
        theta = create_inputs(record, parameters)

        # The loadings v and w at θ, given the runs.
        centre, variance = record.reading.stack.symbolic_mode_moments(theta)

        # τ, and the size and shape of the discrepancy Δ.
        errors = create_errors(data, record, parameters)
        states.append(State(centre, variance, *errors))

    MultiFidelityNormal(OBSERVED, data, *flat(states), observed=data.values)


class MultiFidelityNormalRV(SimulatorNormalRV):
    pass


class MultiFidelityNormal(MarginalNormal):
    """The distribution of Y, with the loadings and the discrepancy integrated out."""

    rv_type = MultiFidelityNormalRV


def multi_fidelity_model(
    emulator: Emulator | Mapping[str, Emulator],
    observed: Columns | ArrayLike,
    *,
    sd: ArrayLike | Mapping[str, ArrayLike] | None = None,
    covariance: ArrayLike | Mapping[str, ArrayLike] | None = None,
    discrepancy: Literal["gasp", "sgasp", "none"] = "gasp",
    priors: PriorChoice = None,
) -> "MultiFidelityModel":
    """Calibrate a simulator's inputs against observations, through its emulator.

    The observations are the highest fidelity's output at unknown inputs, plus the simulator's own
    error, plus theirs (Kleiber et al. 2013). The emulator's uncertainty is part of the likelihood.

    Parameters
    ----------
    emulator : Emulator, or a dict of them by event
        From `emulate`. Events share the inputs.
    observed : xarray.DataArray, xarray.Dataset, pandas.DataFrame or array
        A DataArray with the output's coordinates, at any values within its grid. Or a table or
        Dataset with those coordinates, ``value`` and optionally ``sd``; or what `observations`
        returns; or an array of one run's shape. NaN marks a gap. For several variables or events,
        a dict of these by name; or a table with a column ``variable`` or, for a dict of
        emulators, ``event``; or a table or Dataset with each variable under its name, and its
        errors under NAME_sd. Coordinates and values are in the output's units.
    sd : float or array, or a dict of them by variable or event, optional
        Known standard errors, in the output's units. Without any, ``noise_sd`` is estimated.
    covariance : array (n, n), or a dict of them likewise, optional
        In place of ``sd``, for errors that are correlated, in the square of those units. Its rows
        are in the observations' order.
    discrepancy : {"gasp", "sgasp", "none"}
        The simulator's error: a Gaussian process over the output's coordinates; a scaled one,
        which prefers the inputs that fit best; or none, as in the paper.
    priors : dict or str, optional
        By name; ``model.priors`` lists them. Inputs are uniform over the design by default. A
        categorical one takes a label, or a dict of odds by label.

    Returns
    -------
    pymc.Model
        With ``predict``, ``plot``, ``priors`` and ``with_priors``.

    References
    ----------
    Kleiber, Sain, Heaton, Wiltberger, Reese and Bingham (2013), Annals of Applied Statistics 7(3),
    1286–1310, doi:10.1214/13-AOAS651.

    Examples
    --------
    >>> import terracal as tc
    >>> aurora = tc.simulated_aurora()  # observed at a strength of 1.3
    >>> model = tc.multi_fidelity_model(tc.emulate([aurora.low, aurora.high]), aurora.observed)
    >>> fit = tc.fit(model, method="laplace", seed=1)
    >>> print(f"{fit.posterior['strength'].median():.1f}")
    1.3
    """
    return MultiFidelityModel(prepare(emulator, observed, sd, covariance, discrepancy), priors)


class MultiFidelityModel(CalibrationModel[SimulatorData]):
    """An emulated simulator and its observations, made by `multi_fidelity_model`."""

    _search, _observations = MultiFidelitySearch, SimulatorObservations
    _storage, _reporting = MultiFidelityStorage, MultiFidelityReporting

    def __init__(self, data: SimulatorData, priors: PriorChoice) -> None:
        super().__init__(data, declare(data), priors)
        build(data, self._parameters)
        check_priors(data, self._parameters)

    def predict(
        self, fit: xr.DataTree, points: PointTable | None = None, *, draws: int = 200
    ) -> xr.Dataset | dict[str, xr.Dataset]:
        """Predict reality, as the calibrated simulator and the observations show it.

        Parameters
        ----------
        fit : xarray.DataTree
        points : pandas.DataFrame or dict, optional
            A column for each of the output's coordinates. By default, the simulator's grid.
        draws : int
            How many posterior draws to average over.

        Returns
        -------
        xarray.Dataset, or a dict of them by event
            ``mean`` and ``sd``, on the grid or along ``point``, without the observations' errors.
            With a discrepancy, ``mean`` is the sum of ``simulated`` and ``discrepancy``, which
            have their own ``simulated_sd`` and ``discrepancy_sd``. A transformed output has the
            ends of a 95% interval too, ``lower`` and ``upper``. Several variables are NAME,
            NAME_sd, NAME_simulated and so on. ``mean`` and ``sd`` are in the output's units.

        Examples
        --------
        >>> import terracal as tc
        >>> aurora = tc.simulated_aurora()
        >>> model = tc.multi_fidelity_model(tc.emulate([aurora.low, aurora.high]), aurora.observed)
        >>> dict(model.predict(tc.fit(model, method="laplace", seed=1))["mean"].sizes)
        {'time': 4, 'y': 12, 'x': 14}
        """
        return predict_output(self._data, self._parameters, fit, points, draws)

    def plot(self, fit: xr.DataTree, *, kind: Literal["output", "inputs"] = "output") -> Figure:
        """Plot the output, the discrepancy and the observations, or the draws among the runs."""
        require_choice("kind", kind, ("output", "inputs"))
        plot = plot_output if kind == "output" else plot_inputs
        return plot(self._data, self._parameters, fit)
