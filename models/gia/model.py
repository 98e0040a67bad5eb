"""A model of glacial isostatic adjustment (GIA), updated by observed uplift rates."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from ..core.legacy import CalibrationModel
from ..core.messages import Finding, FitWarning
from ..core.types import Draw
from ..geo.grids import LonLatGrid
from ..geo.regions import read_mask
from ..geo.sphere import EARTH_RADIUS_KM
from ..priors.gia import named_sets
from ..priors.parameters import Layer, PriorChoice
from ..priors.specs import is_fixed
from . import checks, likelihood, plots, storage
from . import predict as prediction
from .normal import FieldNormal
from .tables import Table, read_measurements, stated_units
from .update import Hyperparameters, Settings, Update


def gia_model(
    stations: Any,
    prior_mean: xr.DataArray | float,
    *,
    resolution: float = 1.0,
    station_resolution: float | None = None,
    site_noise: bool = True,
    offset: bool = False,
    areas: Any = None,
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
        a Gaussian weight over distance, for a station that sees more than its own point.
    prior_mean : DataArray (lat, lon), or a number
        The solution to update. Without a ``units`` attribute it is taken to be in mm/yr.
    resolution : float
        The mesh's mean triangle has an area of ``resolution`` degrees squared. At 1.0 it has
        20,252 nodes, 170 km apart.
    station_resolution : float, optional
        Halve the triangles around the stations until they are at least this fine.
    site_noise : bool
        Estimate ``site_sd``, each station's own motion, and add it in quadrature to ``sd``.
        False is the paper's model.
    offset : bool
        Estimate one rate that is added to all stations, for their reference frame. Predictions
        leave it out.
    areas : DataFrame, Dataset or dict, optional
        Measured averages, such as mascons: ``rate``, ``sd``, and either ``west``, ``east``,
        ``south`` and ``north``, or a column ``region`` (see `GIAModel.average`).
    sigma_map : DataArray (lat, lon), optional
        The correction's standard deviation is then ``sigma`` times this map.
    zero_mask : DataArray (lat, lon) of bool, optional
        Where the uplift is known to be zero, to within ``zero_sd`` at each node of the mesh.
    priors : dict or str, optional
        Priors by name, or the set "lognormal", "paper" or "wide". The default ones are
        penalised-complexity priors, scaled to the data.

    References
    ----------
    The GlobalMass team (2017), "GlobalMass project glossary". Lindgren, Rue and Lindström (2011),
    Journal of the Royal Statistical Society B 73(4), 423–498.
    """
    if isinstance(prior_mean, int | float):
        coords = {"lat": np.arange(-89.5, 90), "lon": np.arange(-179.5, 180)}
        prior_mean = xr.DataArray(np.full((180, 360), float(prior_mean)), coords)
    grid = LonLatGrid(prior_mean, "prior_mean")
    data = read_measurements(stations, areas, grid.array.attrs.get("units"))
    units = grid.array.attrs.get("units") or stated_units(stations) or "mm/yr"
    update = Update(
        data,
        grid,
        None if sigma_map is None else LonLatGrid(sigma_map, "sigma_map"),
        None if zero_mask is None else read_mask(zero_mask, "zero_mask"),
        Settings(resolution, station_resolution, site_noise, offset, zero_sd, units),
    )
    return GIAModel(update, priors)


class GIAModel(CalibrationModel):
    """What `gia_model` returns. Its methods take a fit from ``tc.fit`` or from ``pm.sample``.

    If the priors fix every hyperparameter there is nothing to fit, and they take None instead.
    """

    _kind = "gia"
    _title = "Update of a global uplift model"
    _default_method = "quadrature"
    _random_starts = 0
    _checking_draws = 20

    def __init__(self, update: Update, priors: PriorChoice) -> None:
        self._update = update
        sets = named_sets(*update.scales())
        parameters = likelihood.parameters(update, sets.pop("default"))
        super().__init__(parameters, priors, named_sets=sets)
        for name in "range_km", "sigma":
            if is_fixed(self._chosen[name].spec) and self._chosen[name].spec == 0:
                raise ValueError(
                    f"{name!r} is fixed at 0, which leaves no field. Make it positive."
                )
        terms = likelihood.density_and_draw(update, list(self._value))
        self._observe(update.data.rate, list(self._value.values()), *terms)

    def predict(
        self, fit: xr.DataTree, points: Any = None, *, samples: int = 0, seed: int | None = None
    ) -> xr.Dataset:
        """The updated uplift, with the hyperparameters integrated out.

        Parameters
        ----------
        points : grid or table, optional
            By default, the prior mean's grid. Or an xarray object with its own ``lat`` and
            ``lon`` axes; or a table with the position columns of ``stations`` or of ``areas``.
        samples : int
            How many joint draws of the field to add.

        Returns
        -------
        Dataset
            ``mean``, ``sd``, ``prior`` and ``correction`` over (lat, lon) or ``point``; and
            ``samples``, along ``sample``. Site noise and the offset are not included.
        """
        hypers = self._resolved(fit)
        points = self._update.prior_mean.array if points is None else points
        if prediction.is_grid(points):
            return prediction.predict_grid(self._update, hypers, points, samples, seed)
        table = Table(points, "places")
        return prediction.predict_table(self._update, hypers, table, "point", samples, seed)

    def average(
        self,
        fit: xr.DataTree,
        regions: Mapping[str, Any],
        *,
        samples: int = 0,
        seed: int | None = None,
    ) -> xr.Dataset:
        """The uplift averaged over each region: the variables of `predict`, by ``region``.

        Parameters
        ----------
        regions : dict
            By name: bounds (west, east, south, north), an array (k, 2) of longitudes and
            latitudes, a GeoJSON or Shapely polygon, or a boolean DataArray (lat, lon).
        """
        if not isinstance(regions, Mapping):
            raise ValueError("regions must be a dict by name, as in {'Baltic': (10, 30, 54, 66)}.")
        table = Table({"name": list(regions), "region": list(regions.values())}, "regions")
        hypers = self._resolved(fit)
        averages = prediction.predict_table(self._update, hypers, table, "region", samples, seed)
        return averages.drop_vars("name").assign_coords(region=table.names)

    def leave_one_out(self, fit: xr.DataTree) -> pd.DataFrame:
        """Each measurement against its prediction from all the others: stations, then areas.

        The columns are ``name``, ``source``, ``lon``, ``lat``, ``rate``, ``prior``,
        ``predicted``, ``residual``, ``residual_sd`` (noise included) and their ratio ``z``. The
        field is conditioned exactly, and the hyperparameters are averaged as fitted to all data.
        """
        return checks.residual_table(self._update, self._hypers(fit))

    def outliers(self, fit: xr.DataTree, *, threshold: float = checks.OUTLYING) -> pd.DataFrame:
        """The rows of `leave_one_out` whose ``z`` is beyond ±``threshold``, worst first."""
        table = self.leave_one_out(fit).sort_values("z", key=abs, ascending=False)
        return table[table["z"].abs() > threshold]

    def plot(self, fit: xr.DataTree, *, bounds: Sequence[float] | None = None) -> Figure:
        """Maps of the prior, the correction, the posterior and its standard deviation.

        They show all of the prior mean, or ``bounds`` (west, east, south, north).
        """
        view, at = plots.View(bounds, self._update.prior_mean), self._update.data.footprints
        maps = prediction.predict_grid(self._update, self._hypers(fit), view.grid(), 0, None)
        return plots.plot_maps(view, maps, at.lon, at.lat)

    def _hyperparameters(self, draw: Draw) -> Hyperparameters:
        return Hyperparameters(**{name: float(draw[name]) for name in self._parameters.declared})

    def _hypers(self, fit: xr.DataTree) -> np.ndarray:
        """The posterior, (draws, 4)."""
        if fit is None and not self.free_RVs:
            fixed = {name: choice.spec for name, choice in self._chosen.items()}
            return np.array([self._hyperparameters(fixed)])
        return np.array([self._hyperparameters(draw) for draw in self._draws(fit)])

    def _resolved(self, fit: xr.DataTree) -> np.ndarray:
        """``_hypers``, with the warning that a fit from ``pm.sample`` has not yet had."""
        hypers = self._hypers(fit)
        for finding in checks.mesh_findings(self._update, hypers):
            warnings.warn(str(finding), FitWarning, stacklevel=3)
        return hypers

    def _rebuild(self, priors: list[Layer]) -> Self:
        return type(self)(self._update, priors)

    def _to_tree(self) -> xr.DataTree:
        return storage.to_tree(self._update)

    @classmethod
    def _from_tree(
        cls, tree: xr.DataTree, priors: list[Layer], forward: Callable[..., Any] | None
    ) -> Self:
        return cls(storage.from_tree(tree), priors)

    def _settings(self) -> dict[str, Any]:
        update, settings = self._update, self._update.settings
        listed = {
            "stations": update.data.stations,
            "areas": len(update.data.footprints.regions),
            "resolution": settings.resolution,
            "station_resolution": settings.station_resolution,
            "mesh nodes": update.mesh.size,
            "site_noise": settings.site_noise,
            "offset": settings.offset,
            "sigma_map": update.sigma_map is not None,
            "pseudo-observations": update.zero_noise.size,
        }
        return listed | ({"zero_sd": settings.zero_sd} if update.zero_mask else {})

    def _observation_table(self) -> pd.DataFrame:
        x, y, z = EARTH_RADIUS_KM * self._update.positions.T
        data = self._update.data
        return pd.DataFrame({"value": data.rate, "source": data.kind, "x": x, "y": y, "z": z})

    def _normal(self, draw: Draw) -> FieldNormal:
        return FieldNormal(self._update.posterior(self._hyperparameters(draw)), self._update.size)

    def _pointwise_log_likelihood(self, draws: list[Draw]) -> np.ndarray:
        return checks.log_likelihoods(self._update, np.array([*map(self._hyperparameters, draws)]))

    def _figures(self, fit: xr.DataTree) -> Iterator[tuple[str, Figure]]:
        yield "The uplift rate before and after the update, and its uncertainty.", self.plot(fit)
        view = plots.View(None, self._update.prior_mean)
        caption = "Each measurement against what all the others predict for it."
        yield caption, plots.plot_residuals(view, self.leave_one_out(fit))

    def _findings(self, fit: xr.DataTree) -> list[Finding]:
        given = self._update, self._hypers(fit)
        return checks.mesh_findings(*given) + checks.residual_findings(*given)

    def _starts(self) -> list[Draw]:
        """A short range with little site noise, and the reverse: either may explain the scatter."""
        misfit, sigma, extent_km = self._update.scales()
        guesses = [(extent_km / 20, sigma, misfit / 6), (extent_km / 4, sigma, misfit / 2)]
        return [
            {name: np.array(value) for name, value in Hyperparameters(*guess)._asdict().items()}
            for guess in guesses
        ]
