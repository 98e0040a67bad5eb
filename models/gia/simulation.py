"""Small synthetic inputs for `gia_model`, with a known answer."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..core.messages import require_count
from ..geo.sphere import EARTH_RADIUS_KM, lon_lat, normalised, unit_vectors


class Uplift(NamedTuple):
    """The data from `simulated_uplift`. The first three fields are arguments of `gia_model`.

    Attributes
    ----------
    stations : pandas.DataFrame
        ``name``; ``lon`` and ``lat`` in degrees; and ``rate`` and its stated ``sd`` in mm/yr.
    prior_mean : xarray.DataArray
        The two domes alone, in mm/yr, on a 5° grid (lat, lon).
    resolution : float
        In degrees, that of a mesh which is fine enough for the default range.
    truth : dict
        ``range_km``, and ``sigma`` and ``site_sd`` in mm/yr.
    uplift : numpy.ndarray
        The true rate at each station in mm/yr, without its local motion or its error.
    """

    stations: pd.DataFrame
    prior_mean: xr.DataArray
    resolution: float
    truth: dict[str, float]
    uplift: np.ndarray


def simulated_uplift(
    n: int = 300,
    *,
    range_km: float = 5000.0,
    sigma: float = 1.5,
    site_sd: float = 0.5,
    seed: int | None = 0,
) -> Uplift:
    """Simulate GPS stations and an imperfect model of global uplift, to try `gia_model` on.

    The model has two domes of rebound, over Hudson Bay and the Gulf of Bothnia. The stations see
    those plus a Matérn field that the model lacks, with errors of 0.2 to 0.6 mm/yr.

    Parameters
    ----------
    n : int
        How many stations. They lie in small clusters all over the globe, at sea too.
    range_km : float
        The field's range, in km.
    sigma, site_sd : float
        The standard deviations of the field and of each station's local motion, in mm/yr.
    seed : int or None
        Draws the places, the field and the errors. None gives new ones each time.

    Returns
    -------
    Uplift
        ``stations``, ``prior_mean`` and ``resolution`` for the model, and the ``truth``.

    Examples
    --------
    >>> import terracal as tc
    >>> world = tc.simulated_uplift(100)
    >>> list(world.stations), world.prior_mean.shape
    (['name', 'lon', 'lat', 'rate', 'sd'], (36, 72))
    >>> world.truth
    {'range_km': 5000.0, 'sigma': 1.5, 'site_sd': 0.5}
    """
    require_count("n", n)
    if not (range_km > 0 and sigma >= 0 and site_sd >= 0):
        raise ValueError("range_km must be positive, and sigma and site_sd cannot be negative.")
    rng = np.random.default_rng(seed)
    lon, lat = np.arange(-177.5, 180, 5), np.arange(-87.5, 90, 5)
    prior_mean = xr.DataArray(
        _rebound(unit_vectors(lon, lat[:, None])),
        {"lat": lat, "lon": lon},
        name="uplift",
        attrs={"units": "mm/yr"},
    )
    # Stations come in small networks, whose close pairs tell site noise from the field.
    networks = normalised(rng.standard_normal((max(n // 3, 1), 3)))
    points = normalised(rng.choice(networks, n) + 0.04 * rng.standard_normal((n, 3)))
    angles = np.linspace(0, np.pi, 2001) ** 2 / np.pi
    separation = np.arccos(np.clip(points @ points.T, -1, 1))
    correlation = np.interp(separation, angles, matern_correlation(angles, range_km))
    cholesky = np.linalg.cholesky(correlation + 1e-4 * np.eye(n))
    uplift = _rebound(points) + sigma * cholesky @ rng.standard_normal(n)

    sd = rng.uniform(0.2, 0.6, n)
    stations = pd.DataFrame({"name": [f"S{index:03d}" for index in range(n)]})
    stations["lon"], stations["lat"] = lon_lat(points)
    stations["rate"], stations["sd"] = rng.normal(uplift, np.hypot(sd, site_sd)), sd
    truth = {"range_km": range_km, "sigma": sigma, "site_sd": site_sd}
    return Uplift(stations, prior_mean, 4.0, truth, uplift)


def matern_correlation(angle: np.ndarray, range_km: float) -> np.ndarray:
    """Return the SPDE solution's exact correlation on the sphere, at angles (n,) in radians."""
    kappa = np.sqrt(8) * EARTH_RADIUS_KM / range_km
    degree = np.arange(int(100 * kappa) + 100)
    power = (2 * degree + 1) / (kappa**2 + degree * (degree + 1)) ** 2
    return np.polynomial.legendre.legval(np.cos(angle), power / power.sum())


def _rebound(points: np.ndarray) -> np.ndarray:
    """Return the uplift of domes over Hudson Bay and the Gulf of Bothnia, in mm/yr."""
    closeness = points @ unit_vectors([-85, 21], [60, 64]).T
    return np.exp((closeness - 1) / np.radians([14, 9]) ** 2) @ np.array([12.0, 9.0]) - 0.4
