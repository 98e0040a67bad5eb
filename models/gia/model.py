"""A model of glacial isostatic adjustment (GIA), updated by observed uplift rates.

The equations are numbered as in the GlobalMass team's glossary (2017). The true uplift Y is a
solution μ (``prior_mean``) plus a correction X, a Gaussian process on the sphere. Each rate Zᵢ
(``rate``) is the average Aᵢ of Y over a footprint, with a stated error eᵢ (``sd``):

    X = Y − μ ~ GP(0, Matérn(θ))                                                   (1.1)
    Zᵢ = Aᵢ Y + εᵢ,    εᵢ ~ N(0, eᵢ²)                                              (1.2)

The hyperparameters θ are the range ρ (``range_km``) and the standard deviation σ (``sigma``). X
solves (κ² − Δ) τX = white noise, with κ = √8/ρ and τ set by σ. Finite elements make it a Gaussian
Markov random field X̃ at the nodes of a mesh, which the basis C interpolates:

    Z − Aμ = AC X̃ + ε,    X̃ ~ N(0, Q(θ)⁻¹),    θ ~ p(θ)                            (1.8)

Aμ is ``data.prior``, and ``data.system`` holds AC and the parts of Q. X̃ is integrated out, so a
fit is of θ alone (1.10), and `GIAModel.predict` gives the mean and uncertainty of Y (1.13, 1.14).

Beyond the paper, stations may have a common ``offset`` c and local motion ``site_sd`` s, X may
be scaled by ``sigma_map``, X̃ may be conditioned on pseudo-observations of Y = 0, and ε may be
Student's t.
"""

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from matplotlib.figure import Figure
from pytensor.tensor import TensorVariable

from ..core.likelihood import OBSERVATION, MarginalNormal, MarginalNormalRV
from ..core.messages import FitWarning, warn
from ..core.model import CalibrationModel
from ..core.parameters import Parameters
from ..core.types import Columns
from ..ops.field_normal import FieldDensity, FieldPosterior
from ..priors.parameters import PriorChoice
from ..priors.student import inflation_variable
from .data import GIAData, GIAStorage, Hyperparameters, Settings, prepare
from .parameters import GIASearch, declare, require_field
from .plots import OUTLYING, GIAReporting, plot_maps
from .predict import (
    GIAObservations,
    data_and_hypers,
    mesh_findings,
    predict_field,
    prediction_mesh_findings,
    residual_table,
    standardised_residuals,
)
from .tables import Table


def build(data: GIAData, parameters: Parameters) -> None:
    """Build Z ~ N(Aμ + c, AC Q⁻¹ (AC)ᵀ + diag(e² + s²)), which is (1.8) without X̃."""
    # θ ~ p(θ)
    range_km = parameters.create("range_km")
    sigma = parameters.create("sigma")
    site_sd = parameters.create("site_sd") if "site_sd" in parameters else 0.0
    offset = parameters.create("offset") if "offset" in parameters else 0.0
    theta = Hyperparameters(range_km, sigma, site_sd, offset)

    # X̃ ~ N(0, Q⁻¹), with Q = τ² (κ²M + G) M⁻¹ (κ²M + G) from the mesh's mass M and stiffness G.
    kappa2, tau2 = data.spde(theta, pt)

    # Z | X̃ ~ N(Aμ + c + AC X̃, diag(e² + s²)). Areas have neither c nor s.
    mean = data.mean(theta)  # Aμ + c
    noise = data.noise(theta)  # e² + s²
    if data.settings.errors == "student":  # a scale mixture, with one factor for each row
        held = data.inflation
        noise = noise * (inflation_variable(OBSERVATION, data.size) if held is None else held)
    GIANormal("observed", data, mean, noise, kappa2, tau2, observed=data.measurements.rate)


class GIANormalRV(MarginalNormalRV[GIAData]):
    def log_density(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        data = self.structure
        mean, noise, *spde = inputs
        joint, before_data = data.handles
        density = FieldDensity()
        measured = value - mean, noise
        pseudo = data.zero_residual, data.zero_noise
        if data.zero_mask is None:
            return density(*measured, *spde, joint)
        # p(Z | pseudo-observations) = p(Z, pseudo-observations) / p(pseudo-observations)
        both = density(*map(pt.concatenate, zip(measured, pseudo, strict=True)), *spde, joint)
        alone = density(*pseudo, *spde, before_data)
        return pt.switch(pt.isinf(alone), -np.inf, both - alone)

    def draw(self, rng: np.random.Generator, *inputs: np.ndarray) -> np.ndarray:
        data = self.structure
        mean, noise, kappa2, tau2 = inputs
        before_data = data.system_before_data, data.zero_residual, data.zero_noise
        field = FieldPosterior(*before_data, float(kappa2), float(tau2)).draw(1, rng)[:, 0]
        return rng.normal(mean + (data.system.rows.matrix @ field)[: data.size], np.sqrt(noise))


class GIANormal(MarginalNormal):
    """The measured rates, given their mean and variance without the field, and its κ² and τ²."""

    rv_type = GIANormalRV


def gia_model(
    stations: Columns,
    prior_mean: xr.DataArray | float,
    *,
    resolution: float = 1.0,
    station_resolution: float | None = None,
    site_noise: bool = True,
    offset: bool = False,
    errors: Literal["normal", "student"] = "normal",
    merge_repeats: bool = True,
    areas: Columns | None = None,
    sigma_map: xr.DataArray | None = None,
    zero_mask: xr.DataArray | None = None,
    zero_sd: float = 0.1,
    priors: PriorChoice = None,
) -> "GIAModel":
    """Update a global model of uplift with measured rates.

    The uplift is the prior mean plus a Matérn field on the sphere, of smoothness 1. The field is
    integrated out, which leaves ``range_km``, ``sigma``, and ``site_sd`` and ``offset`` if used.

    Parameters
    ----------
    stations : DataFrame, Dataset or dict
        Columns ``lon``, ``lat`` (degrees, in either convention), ``rate`` and ``sd`` (in the
        prior mean's units). Optionally ``name``, and ``footprint_km``: the standard deviation of
        a Gaussian weight over distance, for a station that sees more than one point.
    prior_mean : DataArray (lat, lon), or a number
        The solution to update. Without a ``units`` attribute it is taken to be in mm/yr.
    resolution : float
        The mesh's mean triangle has an area of ``resolution`` degrees squared. At 1.0 it has
        20,252 nodes, 170 km apart.
    station_resolution : float, optional
        Halve the triangles around the stations until they are at least this fine, in degrees.
    site_noise : bool
        Estimate ``site_sd``, each station's local motion, and add it in quadrature to ``sd``.
        False is the paper's model.
    offset : bool
        Estimate one rate that is added to all stations, for their reference frame. Predictions
        leave it out.
    errors : {"normal", "student"}
        Student's t, with four degrees of freedom, discounts bad stations; ``tc.fit``
        approximates it, by one weight for each.
    merge_repeats : bool
        Count the rows that repeat a station as one measurement.
    areas : DataFrame, Dataset or dict, optional
        Measured averages, such as mascons: ``rate``, ``sd``, and either ``west``, ``east``,
        ``south`` and ``north``, or a column ``region`` (see `GIAModel.average`).
    sigma_map : DataArray (lat, lon), optional
        The correction's standard deviation is then ``sigma`` times this map.
    zero_mask : DataArray (lat, lon) of bool, optional
        Where the uplift is known to be zero, to within ``zero_sd`` (in the prior mean's units) at
        each node of the mesh.
    priors : dict or str, optional
        Priors by name, or the set "lognormal", "paper" or "wide". The default ones are
        penalised-complexity priors, scaled to the data.

    Returns
    -------
    GIAModel
        A PyMC model. Its ``priors`` gives each parameter's units.

    References
    ----------
    The GlobalMass team (2017), "GlobalMass project glossary". Lindgren, Rue and Lindström (2011),
    Journal of the Royal Statistical Society B 73(4), 423–498.

    Examples
    --------
    >>> import terracal as tc
    >>> world = tc.simulated_uplift(100, sigma=2.0)
    >>> model = tc.gia_model(world.stations, world.prior_mean, resolution=world.resolution)
    >>> print(f"{tc.fit(model, seed=1).posterior['sigma'].median():.0f} mm/yr")
    2 mm/yr
    """
    settings = Settings(
        resolution, station_resolution, site_noise, offset, zero_sd,
        errors=errors, merge_repeats=merge_repeats,
    )  # fmt: skip
    return GIAModel(prepare(stations, areas, prior_mean, sigma_map, zero_mask, settings), priors)


class GIAModel(CalibrationModel[GIAData]):
    """The model from `gia_model`. Its methods take a fit from ``tc.fit`` or from ``pm.sample``.

    If the priors fix every hyperparameter there is nothing to fit, and they take None instead.
    """

    _search, _observations = GIASearch, GIAObservations
    _storage, _reporting = GIAStorage, GIAReporting

    def __init__(self, data: GIAData, priors: PriorChoice) -> None:
        super().__init__(data, declare(data), priors)
        build(data, self._parameters)
        require_field(self._parameters)

    def predict(
        self,
        fit: xr.DataTree,
        points: Columns | xr.DataArray | None = None,
        *,
        samples: int = 0,
        seed: int | None = None,
    ) -> xr.Dataset:
        """Predict the updated uplift, with the hyperparameters integrated out.

        Parameters
        ----------
        points : grid or table, optional
            By default, the prior mean's grid. Or any xarray object with ``lat`` and
            ``lon`` axes; or a table with the position columns of ``stations`` or of ``areas``.
        samples : int
            How many joint draws of the field to add.

        Returns
        -------
        Dataset
            ``mean``, ``sd``, ``prior`` and ``correction`` over (lat, lon) or ``point``; and
            ``samples``, along ``sample``. All are in the rates' units. Site noise and the offset
            are not included.

        Examples
        --------
        Uplift in Hudson Bay, with the hyperparameters fixed, so that no fit is needed:

        >>> import terracal as tc
        >>> world = tc.simulated_uplift()
        >>> model = tc.gia_model(world.stations, world.prior_mean, resolution=4, priors=world.truth)
        >>> bay = model.predict(None, {"lon": [-85], "lat": [60]})
        >>> print(f"{bay['mean'].item():.1f} ± {bay['sd'].item():.1f} mm/yr")
        11.7 ± 0.9 mm/yr
        """
        points = self._data.prior_mean.array if points is None else points
        data, hypers = self._data_and_hypers(fit)
        predicted = predict_field(data, hypers, points, samples, seed)
        findings = mesh_findings(data, hypers) or prediction_mesh_findings(data, hypers, predicted)
        for finding in findings:
            warn(str(finding), FitWarning)
        return predicted

    def average(
        self,
        fit: xr.DataTree,
        regions: Mapping[str, object],
        *,
        samples: int = 0,
        seed: int | None = None,
    ) -> xr.Dataset:
        """Average the uplift over each region, giving the variables of `predict` by ``region``.

        Parameters
        ----------
        regions : dict
            By name: bounds (west, east, south, north), an array (k, 2) of longitudes and
            latitudes, a GeoJSON or Shapely polygon, or a boolean DataArray (lat, lon).
        """
        if not isinstance(regions, Mapping):
            raise ValueError("regions must be a dict by name, as in {'Baltic': (10, 30, 54, 66)}.")
        table = Table({"name": list(regions), "region": list(regions.values())}, "regions")
        averages = self.predict(fit, table, samples=samples, seed=seed)
        return averages.drop_vars("name").rename(point="region").assign_coords(region=table.names)

    def leave_one_out(self, fit: xr.DataTree) -> pd.DataFrame:
        """Compare each measurement with its prediction from all others: stations, then areas.

        The columns are ``name``, ``source``, ``lon``, ``lat``, ``rate``, ``prior``,
        ``predicted``, ``residual``, ``residual_sd`` (noise included) and their ratio ``z``. The
        field is conditioned exactly, and the hyperparameters are averaged as fitted to all data.
        With Student's errors, ``z`` is the standard normal number that is as rare as the residual,
        and ``noise_inflation`` is the factor on the row's variance of noise.
        """
        return residual_table(*self._data_and_hypers(fit))

    def outliers(self, fit: xr.DataTree, *, threshold: float = OUTLYING) -> pd.DataFrame:
        """List `leave_one_out`'s rows beyond ``threshold`` standard deviations, worst first."""
        table = self.leave_one_out(fit)
        size = standardised_residuals(table).sort_values(ascending=False)
        return table.loc[size.index[size > threshold]]

    def plot(self, fit: xr.DataTree, *, bounds: Sequence[float] | None = None) -> Figure:
        """Draw maps of the prior, the correction, the posterior and its standard deviation.

        They show all of the prior mean, or ``bounds`` (west, east, south, north). Near a
        pole, they are polar maps.
        """
        return plot_maps(*self._data_and_hypers(fit), bounds)

    def _data_and_hypers(self, fit: xr.DataTree) -> tuple[GIAData, np.ndarray]:
        return data_and_hypers(self._data, self._parameters, fit)
