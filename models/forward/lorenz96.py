"""The climate of the Lorenz-96 atmosphere under a local forcing, at two fidelities."""

from typing import Literal

import numpy as np
import xarray as xr
from numba import njit
from numpy.typing import ArrayLike

from ..core.messages import require_choice
from ..core.parallel import Executor, map_jobs

_SITES = 40
_YEAR = 73.0  # Lorenz's unit of time is five days.
_SHARPNESS = {"low": 1.0, "high": 10.0}


def lorenz96(
    a: ArrayLike,
    b: ArrayLike,
    *,
    fidelity: Literal["low", "high"] = "high",
    years: float = 30.0,
    periods: int = 10,
    seed: int | None = None,
    executor: Executor = None,
) -> xr.DataArray:
    """Simulate the test problem of Kleiber et al. (2013, section 5).

    At 40 sites on a circle, dY(s)/dt = (Y(s+1) − Y(s−2))·Y(s−1) − Y(s) + F(s), with the forcing
    F(s) = 8 + a + 3ab·exp(−c·(1 + cos(2πs/40))). The high fidelity has c = 10, and the low one
    smears that peak with c = 1. The system is chaotic, so its averages are noisy.

    Parameters
    ----------
    a, b : float or (run,) array
        The paper takes a from 0 to 2, and b from 0 to 5. Like Y, they have no units.
    fidelity : {"high", "low"}
    years : float
        The length of each period averaged over. A year is 73 of the equation's units of time.
    periods : int
        How many periods follow one another.
    seed : int, optional
        For the initial states, which are uniform on [0, 1].
    executor : distributed.Client, optional
        A Dask client, whose workers then do the runs.

    Returns
    -------
    xarray.DataArray
        The averages of Y, (run, time, site); without ``run`` if a and b are numbers. ``time`` is
        the middle of each period, in years.

    References
    ----------
    Kleiber, Sain, Heaton, Wiltberger, Reese and Bingham (2013), Annals of Applied Statistics 7(3),
    1286–1310, doi:10.1214/13-AOAS651, section 5.

    Examples
    --------
    >>> import terracal as tc
    >>> climate = tc.lorenz96(a=[0.5, 1.5], b=[1, 4], years=2, periods=3, seed=1)
    >>> dict(climate.sizes)
    {'run': 2, 'time': 3, 'site': 40}
    """
    require_choice("fidelity", fidelity, _SHARPNESS)
    a, b = np.broadcast_arrays(np.asarray(a, float), np.asarray(b, float))
    if a.ndim > 1 or not np.isfinite([a, b]).all():
        raise ValueError("a and b must be finite numbers, or one of each for every run.")
    if not (years > 0 and periods >= 1):
        raise ValueError(f"years is {years} and periods is {periods}. Both must be positive.")
    sites = np.arange(1, _SITES + 1)
    peak = np.exp(-_SHARPNESS[fidelity] * (1 + np.cos(2 * np.pi * sites / _SITES)))
    forcings = 8 + a.reshape(-1, 1) + np.outer(3 * a * b, peak)
    starts = np.random.default_rng(seed).random(forcings.shape)

    def run(index: int) -> np.ndarray:
        # The paper's step of six hours is unstable under a strong forcing.
        step = min(0.05, 0.5 / np.abs(forcings[index]).max(initial=1.0))
        steps = int(np.ceil(years * _YEAR / step))
        return _averages(starts[index], forcings[index], years * _YEAR / steps, steps, periods)

    climate = xr.DataArray(
        np.array(map_jobs(run, range(a.size), executor)),
        {"time": ("time", years * (np.arange(periods) + 0.5), {"units": "years"}), "site": sites},
        ("run", "time", "site"),
    )
    return climate if a.ndim else climate[0]


@njit(cache=True, nogil=True, fastmath={"contract"}, inline="always")
def _tendency(ring: np.ndarray, forcing: np.ndarray, out: np.ndarray) -> None:
    """Write dY/dt into ``out``. ``ring`` holds the state from index 2, and is padded here."""
    ring[0], ring[1], ring[_SITES + 2] = ring[_SITES], ring[_SITES + 1], ring[2]
    for s in range(_SITES):
        out[s] = (ring[s + 3] - ring[s]) * ring[s + 1] - ring[s + 2] + forcing[s]


@njit(cache=True, nogil=True, fastmath={"contract"})
def _averages(
    start: np.ndarray, forcing: np.ndarray, step: float, steps: int, periods: int
) -> np.ndarray:
    """Integrate by fourth-order Runge-Kutta, and average over each period."""
    state, ring = start.copy(), np.empty(_SITES + 3)
    slope, change = np.zeros(_SITES), np.empty(_SITES)
    sums = np.zeros((periods, _SITES))
    for period in range(periods):
        for _ in range(steps):
            change[:] = 0.0
            for ahead, weight in ((0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6)):
                for s in range(_SITES):
                    ring[s + 2] = state[s] + ahead * step * slope[s]
                _tendency(ring, forcing, slope)
                for s in range(_SITES):
                    change[s] += weight * slope[s]
            for s in range(_SITES):
                state[s] += step * change[s]
                sums[period, s] += state[s]
    return sums / steps
