"""The covariance function of a model's error, from an ensemble of its runs."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import optimize, stats

from ..core.messages import require_choice, require_count, warn
from ..core.types import Columns
from ..emulation.ensembles import Ensemble
from ..geo.sphere import EARTH_RADIUS_KM
from ..prepare.coordinates import synonyms
from ..prepare.units import converted, squared
from . import data, functions
from .data import DIMS, Forward, Points, Positions, Runs, as_points, labelled
from .functions import KERNELS, Coregionalisation, Empirical

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COMPONENTS = ("component", "other_component")
_POOR_MISFIT = 0.1
_UNEVEN_VARIANCE = 10


def error_covariance(
    model: ArrayLike | Ensemble | Forward,
    x: Positions | None = None,
    *,
    draws: Columns | xr.DataTree | None = None,
    kernel: str = "auto",
    terms: int | None = None,
    bins: int | Sequence[float] = 30,
    sphere: bool | None = None,
) -> "ErrorCovariance":
    """Estimate the covariance function of a model's error from an ensemble of runs.

    Parameters
    ----------
    model : array, DataArray, Ensemble or callable
        Runs of shape (run, point) or (run, point, component); a DataArray such as
        (run, lat, lon), optionally with a ``component`` dimension; or a forward model
        ``f(x, **parameters)``, in NumPy or PyTensor, to run at each of `draws`.
    x : array (point, axis), DataFrame or observations, optional
        The positions. Not needed for a DataArray with coordinates.
    draws : DataFrame, mapping or fit, optional
        The forward model's parameters, a row per run. A number in a mapping is held fixed.
    kernel : {"auto", "bessel", "gaussian", "matern12", "matern32", "matern52"}
        The family to fit. ``"auto"`` takes the one that fits best. ``"exponential"`` is another
        name for ``"matern12"``, and the one that ``"auto"`` reports.
    terms : int, optional
        How many ranges to sum. By default one per component, and at most three.
    bins : int or sequence of float
        The number of distance classes, or their edges: in the units of `x`, or km on the sphere.
    sphere : bool, optional
        Whether `x` is longitude and latitude in degrees; distances are then in km. True by
        default where the columns or coordinates are so named.

    Returns
    -------
    ErrorCovariance
        Its covariances are in the square of the runs' units, and its lengths in those of `bins`.

    References
    ----------
    Barzaghi, R. A method for describing the uncertainty in geophysical models.

    Examples
    --------
    The kernel and its length are recovered from runs whose covariance is exp(−d/5):

    >>> import numpy as np
    >>> import terracal as tc
    >>> x = np.arange(50.0)
    >>> root = np.linalg.cholesky(np.exp(-abs(x - x[:, None]) / 5))
    >>> runs = np.random.default_rng(0).normal(size=(2000, 50)) @ root.T
    >>> fitted = tc.error_covariance(runs, x).parameters
    >>> fitted.attrs["kernel"], round(fitted["length"].item())
    ('exponential', 5)
    """
    require_choice("kernel", kernel, ["auto", *KERNELS])
    if terms is not None:
        require_count("terms", terms)
    if callable(model):
        if x is None or draws is None:
            raise ValueError("With a forward model, pass x and draws= of its parameters.")
        model = data.evaluate(model, as_points(x, sphere), data.parameter_table(draws, model))
    elif draws is not None:
        raise ValueError("draws= goes with a forward model; stored runs need none.")
    runs = data.stored_runs(model, x, sphere)

    kernels = [name for name in KERNELS if name != "matern12"] if kernel == "auto" else [kernel]
    if runs.points.x.shape[1] > 2:
        kernels = [name for name in kernels if name != "bessel"]
    if not kernels:
        raise ValueError("J₀ is a covariance in at most two dimensions: choose another kernel.")
    empirical = functions.empirical_covariance(runs, bins)
    if np.count_nonzero(empirical.distance) < 2:
        raise ValueError(
            "Fewer than two distance classes hold any pairs of points: give more points, or "
            "bins that cover their distances."
        )
    terms = terms or min(runs.values.shape[2], 3)
    fits = [functions.fit_coregionalisation(empirical, name, terms) for name in kernels]
    return ErrorCovariance(runs, empirical, min(fits, key=lambda fit: fit.misfit))


class ErrorCovariance:
    """A model's error covariance: the empirical function, and a valid model fitted to it.

    Made by `error_covariance`. Call it with distances for the fitted function. For a scalar
    field, results have no component dimensions.
    """

    def __init__(self, runs: Runs, empirical: Empirical, fitted: Coregionalisation) -> None:
        self._runs, self._empirical, self._fitted = runs, empirical, fitted

    def __repr__(self) -> str:
        count, points, _ = self._runs.values.shape
        lengths = ", ".join(f"{length:.4g}" for length in self._fitted.lengths)
        return (
            f"Error covariance of {count} runs on {points} points: {self._fitted.kernel}, length "
            f"{f'{lengths} {self._runs.points.units}'.strip()}, "
            f"misfit {self._fitted.misfit:.1%} of the variance"
        )

    def __call__(self, distance: ArrayLike) -> xr.DataArray:
        """Evaluate the fitted function, as (distance, component, other_component)."""
        distance = np.asarray(distance, dtype=float).ravel()
        if not (np.isfinite(distance) & (distance >= 0)).all():
            raise ValueError("Distances must be finite and not negative.")
        function = self._covariance(self._fitted(distance), "distance", *_COMPONENTS)
        return function.assign_coords(distance=self._lengths(distance, "distance"))

    @property
    def empirical(self) -> xr.DataArray:
        """The empirical covariance function, as (distance, component, other_component).

        The coordinate ``pairs`` counts the ordered pairs in each distance class.
        """
        values = self._empirical.covariance.copy()
        return self._covariance(values, "distance", *_COMPONENTS).assign_coords(
            distance=self._lengths(self._empirical.distance, "distance"),
            pairs=("distance", self._empirical.pairs),
        )

    @property
    def parameters(self) -> xr.Dataset:
        """Each term's ``length`` and ``sill``; ``kernel`` and ``misfit`` are attributes."""
        return xr.Dataset(
            {
                "length": self._lengths(self._fitted.lengths, "term"),
                "sill": self._covariance(self._fitted.sills.copy(), "term", *_COMPONENTS),
            },
            attrs={"kernel": self._fitted.kernel, "misfit": self._fitted.misfit},
        )

    @property
    def mean(self) -> xr.DataArray:
        """The ensemble's mean at its points, as (point, component)."""
        mean = self._runs.values.mean(axis=0)
        runs = self._runs
        return labelled(
            mean, ("point", "component"), runs.components, None, runs.units, runs.points.labels
        )

    def matrix(self, x: Positions | None = None) -> xr.DataArray:
        """Return C_mod from the fitted function, at any points; by default the ensemble's.

        Returns (point, component, other_point, other_component). Warns where one function of
        distance describes the ensemble poorly.
        """
        points = self._runs.points if x is None else self._in_ensemble_coordinates(x)
        data.check_size(len(points.x) * self._runs.values.shape[2])
        self._warn_if_poor()
        values = self._fitted(points.distances()).transpose(0, 2, 1, 3)
        return self._covariance(values, *DIMS, points=points.labels)

    def sample_matrix(self) -> xr.DataArray:
        """Return C_mod as the runs' sample covariance, at the ensemble's points.

        It assumes no stationarity, but needs many more runs than the patterns they vary by.
        """
        count, *shape = self._runs.values.shape
        data.check_size(shape[0] * shape[1])
        values = np.cov(self._runs.values.reshape(count, -1), rowvar=False).reshape(shape * 2)
        return self._covariance(values, *DIMS, points=self._runs.points.labels)

    def correlation_length(self, *, level: float = 0.5) -> xr.DataArray:
        """Return the distance at which each component's correlation first falls to `level`.

        Stations closer than this see much the same model error. It is infinite if the fitted
        correlation never falls so far, and NaN for a component that does not vary.
        """
        if not 0 < level < 1:
            raise ValueError(f"level is {level}: give a correlation between 0 and 1.")
        lengths = self._fitted.lengths
        scan = np.append(0, np.geomspace(lengths.min() / 100, lengths.max() * 100, 4000))
        if self._fitted.sphere:
            scan = np.minimum(scan, np.pi * EARTH_RADIUS_KM)
        crossings = [
            self._first_crossing(i, scan, level) for i in range(self._runs.values.shape[2])
        ]
        units = self._runs.points.units
        return labelled(
            crossings, ["component"], self._runs.components, "correlation_length", units
        )

    def plot(self) -> "Figure":
        """Draw each empirical auto- and cross-covariance with its fitted function."""
        from .plots import plot_covariance

        return plot_covariance(self._runs, self._empirical, self._fitted)

    def _first_crossing(self, component: int, scan: np.ndarray, level: float) -> float:
        variance = self._fitted.sills[:, component, component].sum()
        if variance == 0:
            return np.nan

        def excess(distance: ArrayLike) -> np.ndarray:
            return self._fitted(np.asarray(distance))[..., component, component] / variance - level

        below = np.flatnonzero(excess(scan) <= 0)
        if not below.size:
            return np.inf
        return optimize.brentq(excess, scan[below[0] - 1], scan[below[0]], xtol=scan[1] * 1e-9)

    def _warn_if_poor(self) -> None:
        if self._fitted.misfit > _POOR_MISFIT:
            warn(
                f"The fitted function misses the empirical one by {self._fitted.misfit:.0%} of the "
                "variance. Look at plot(), and try another kernel or more terms."
            )
        variance = self._runs.values.var(axis=0)
        low, high = np.quantile(variance, [0.1, 0.9], axis=0)
        sampling_ratio = np.divide(*stats.chi2.ppf([0.9, 0.1], len(self._runs.values) - 1))
        if (high > _UNEVEN_VARIANCE * sampling_ratio * low).any():
            warn(
                "The runs' variance differs more than tenfold from place to place, and a function "
                "of distance spreads it evenly. For a test, prefer sample_matrix() of runs at the "
                "stations, or linear_covariance."
            )

    def _in_ensemble_coordinates(self, x: Positions) -> Points:
        reference = self._runs.points
        if isinstance(x, pd.DataFrame) and reference.axes:
            x = x.rename(columns=synonyms(x.columns, reference.axes))
            x = x[list(reference.axes)] if set(reference.axes) <= set(x.columns) else x
        points = as_points(x, reference.sphere or None)
        if points.sphere != reference.sphere and points.axes != reference.axes:
            raise ValueError("The runs lie on a plane: give x on that plane, not as lon and lat.")
        if points.x.shape[1] != reference.x.shape[1]:
            raise ValueError(
                f"x has shape {points.x.shape}, but the runs' points have "
                f"{reference.x.shape[1]} axes."
            )
        units = points.units if points.sphere == reference.sphere else None
        return Points(
            converted(points.x, units, reference.units, "x"), reference.sphere, labels=points.labels
        )

    def _lengths(self, values: ArrayLike, dim: str) -> xr.Variable:
        return xr.Variable(dim, values, {"units": self._runs.points.units})

    def _covariance(
        self, values: np.ndarray, *dims: str, points: xr.Dataset | None = None
    ) -> xr.DataArray:
        units = squared(self._runs.units)
        return labelled(values, dims, self._runs.components, "covariance", units, points)
