"""The hyperparameters: their meanings and priors, where a search starts, and their draws."""

import numpy as np
import xarray as xr

from ..core.interfaces import Search
from ..core.parameters import Declaration, Parameters
from ..core.types import Draw
from ..geo.sphere import EARTH_RADIUS_KM
from ..priors.gia import named_sets
from ..priors.parameters import Parameter
from .data import GIAData, Hyperparameters
from .tables import root_mean_square


def declare(data: GIAData) -> Declaration:
    settings = data.settings
    described = {
        "range_km": ("distance at which the correction's correlation is about 0.14", "km"),
        "sigma": ("standard deviation of the correction", settings.units),
    }
    if data.sigma_map is not None:
        described["sigma"] = ("standard deviation of the correction, in units of sigma_map", "")
    if settings.site_noise:
        described["site_sd"] = ("standard deviation of a station's own motion", settings.units)
    if settings.offset:
        described["offset"] = ("rate that the reference frame adds to stations", settings.units)
    sets = named_sets(*_scales(data))
    defaults = sets.pop("default")
    declared = [
        Parameter(name, *words, defaults[name], calibration=True, positive=name != "offset")
        for name, words in described.items()
    ]
    return Declaration(declared, sets)


def require_field(parameters: Parameters) -> None:
    for name in "range_km", "sigma":
        if parameters.fixed(name) == 0:
            raise ValueError(f"{name!r} is fixed at 0, which leaves no field. Make it positive.")


class GIASearch(Search[GIAData]):
    default_method = "quadrature"
    random_starts = 0

    def starts(self) -> list[Draw]:
        """Start at a short range with little site noise, and the reverse: either may fit."""
        misfit, sigma, extent_km = _scales(self.data)
        guesses = [(extent_km / 20, sigma, misfit / 6), (extent_km / 4, sigma, misfit / 2)]
        return [
            {name: np.array(value) for name, value in Hyperparameters(*guess)._asdict().items()}
            for guess in guesses
        ]


def hyperparameters(parameters: Parameters, draw: Draw) -> Hyperparameters:
    return Hyperparameters(**{name: float(draw[name]) for name in parameters.declared})


def posterior_hypers(parameters: Parameters, fit: xr.DataTree) -> np.ndarray:
    """Return the posterior draws (draws, 4). ``fit`` may be None if all of θ is fixed."""
    if fit is None and not parameters.free_names:
        draws = [{name: np.array(parameters.fixed(name)) for name in parameters.declared}]
    else:
        draws = parameters.draws(fit)
    return np.array([hyperparameters(parameters, draw) for draw in draws])


def _scales(data: GIAData) -> tuple[float, float, float]:
    """Return the typical misfit, the ``sigma`` that explains it, and the network's width in km."""
    rate, sd = data.measurements.rate, data.measurements.sd
    misfit = max(root_mean_square(rate - data.prior), float(np.median(sd)))
    radius = np.linalg.norm(data.positions - data.positions.mean(axis=0), axis=1).max()
    # Stations at one place say nothing of the range, so they must not set a tiny one.
    extent_km = max(2 * radius * EARTH_RADIUS_KM, 500)
    return misfit, misfit / root_mean_square(data.relative_sd), float(extent_km)
