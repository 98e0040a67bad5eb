"""Warp one simulated field onto observations."""

from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from ...core.messages import warn
from ...core.parallel import parallel_map
from ...geo.grids import Grid
from . import inputs
from .descent import Settings
from .search import WarpSearch
from .spline import ThinPlate, check_landmarks
from .warp import Registration, Warp

_PENALTIES = (1.0, 1e-1, 1e-2, 1e-3, 1e-4)  # what cross-validation chooses among
_FOLDS = 4
_BLOCKS = 16  # along each side of the observed area


def fit_warp(
    simulated: xr.DataArray | np.ndarray,
    observed: xr.DataArray | xr.Dataset | pd.DataFrame | np.ndarray,
    *,
    landmarks: int | ArrayLike = 12,
    penalty: float | Literal["cv"] = 0.01,
    beta0: float | Literal["fit"] = 0.0,
    beta1: float | Literal["fit"] = "fit",
    outside: float | Literal["edge"] = 0.0,
) -> Warp:
    """Find the smooth warp W that makes ``observed(s) ≈ β₀ + β₁·simulated(W(s))``.

    W is a thin-plate spline that minimises the share of the observed variance left unexplained,
    plus `penalty` times its bending energy. The search goes from coarse to fine and from several
    starts, so the features need not overlap.

    Parameters
    ----------
    simulated : DataArray (y, x)
        The field to warp. Coordinates may descend or be unevenly spaced, and NaN marks a gap.
    observed : DataArray (y, x), Dataset or DataFrame
        A field on any grid in the same coordinates; or scattered values, from `observations` or
        as a table with the coordinates and ``value``. An ``sd`` or ``weight`` weighs the points.
    landmarks : int or array (n, 2)
        How many landmarks to place on the observed features, or their (x, y) positions among the
        observations. Three give an affine warp, and more let it bend.
    penalty : float or "cv"
        The weight of the bending energy, which is measured with the grid scaled to a unit square,
        so it has no units. "cv" chooses it by the error on held-out blocks of observations.
    beta0, beta1 : float or "fit"
        The additive and multiplicative bias: a fixed value, or "fit" to estimate it.
    outside : float or "edge"
        The simulated value beyond its grid, for `Warp.apply`; "edge" extends the outermost cells.
        Observations that the warp draws from there, or from a gap, have no say in the fit.

    Returns
    -------
    Warp

    Warns
    -----
    UserWarning
        If the warp folds, or matches next to nothing.

    References
    ----------
    Kleiber, Sain and Wiltberger (2014), Model calibration via deformation, SIAM/ASA Journal on
    Uncertainty Quantification 2, doi:10.1137/130935367.
    """
    settings = _settings(penalty, beta0, beta1)
    outside = inputs.check_outside(outside)
    given = inputs.as_field(simulated, "simulated")
    plane = inputs.Plane.of(given)
    grid = inputs.to_grid(given, plane, "simulated")
    inputs.check_has_features(grid.values, "simulated")
    table = inputs.read_observed(observed, given, plane)
    samples = inputs.to_samples(table)
    inputs.check_observed(samples, grid, plane)
    spline = check_landmarks(landmarks, plane, grid.frame)

    grid, samples = grid.in_frame(grid.frame), samples.in_frame(grid.frame)
    with threadpool_limits(1):  # the products are too slim to gain from BLAS's threads
        search = WarpSearch(grid, samples, spline)
        spline, scores = search.spline, None
        if penalty == "cv":
            scores = _cross_validate(grid, samples, spline, settings)
            # A penalty that folds is taken only if all do.
            errors = scores["rmse"].where(~scores["folded"] | scores["folded"].all())
            settings = replace(settings, penalty=_PENALTIES[np.nanargmin(errors.values)])
        solution = search.best(settings)

    registration = Registration(given.copy(), plane, table, spline, solution.coefficients, outside)
    folded_share, correlation = registration.folded_share, solution.correlation * settings.sign
    if folded_share > 0:
        warn(
            f"The warp folds over itself on {100 * folded_share:.2g}% of the grid, so it "
            "shows some features twice or mirrored. Raise penalty, or use fewer landmarks."
        )
    if correlation < 0.2:
        warn(
            "Even warped, the simulated field hardly resembles the observations (correlation "
            f"{correlation:.2f}), so the warp may mean nothing. Look at warp.plot(). If "
            "their backgrounds differ, pass beta0='fit'."
        )
    return Warp(registration, solution.beta0, solution.beta1, settings.penalty, scores)


def _settings(penalty: float | str, beta0: float | str, beta1: float | str) -> Settings:
    def number_or_none(name: str, value: float | str, word: str) -> float | None:
        if isinstance(value, str) and value == word:
            return None
        if not inputs.is_number(value):
            raise ValueError(f"{name} is {value!r}. Give a finite number, or {word!r}.")
        return float(value)

    weight = number_or_none("penalty", penalty, "cv") or 0.0
    if weight < 0:
        raise ValueError(f"penalty is {penalty}, which would reward bending. Give 0 or more.")
    biases = number_or_none("beta0", beta0, "fit"), number_or_none("beta1", beta1, "fit")
    if beta1 == 0:
        raise ValueError("beta1 is 0, which erases the simulated field. Give 1, or 'fit'.")
    return Settings(weight, *biases)


def _cross_validate(
    simulated: Grid, observed: inputs.Samples, spline: ThinPlate, settings: Settings
) -> xr.Dataset:
    """The error on held-out blocks of observations at each penalty, and whether a warp folded.

    Blocks, because neighbouring cells share their errors, and would favour too supple a warp.
    """
    low, span = observed.points.min(axis=0), np.ptp(observed.points, axis=0)
    block = np.floor((observed.points - low) / np.where(span > 0, span, 1) * (_BLOCKS - 1e-6))
    fold = (block @ [1, 2]).astype(int) % _FOLDS

    def held_out(k: int) -> np.ndarray:
        kept, left = observed[fold != k], observed[fold == k]
        outcome = np.zeros((len(_PENALTIES), 3))
        if not (len(left) and simulated.contains(kept.points).any() and np.ptp(kept.values) > 0):
            return outcome
        search = WarpSearch(simulated, kept, spline)
        basis = spline.basis(left.points)
        for row, penalty in zip(outcome, _PENALTIES, strict=True):
            found = search.best(replace(settings, penalty=penalty))
            warped = simulated.sample(left.points + basis @ found.coefficients)[0]
            errors = left.values - found.beta0 - found.beta1 * warped
            folded = spline.folded_share(found.coefficients)
            row[:] = left.weights @ errors**2, left.weights.sum(), folded
        return outcome

    squares, weight, folded = np.sum(parallel_map(held_out, range(_FOLDS)), axis=0).T
    if not weight.all():
        raise ValueError(
            f"The {len(observed)} observations are too few or too close to cross-validate. "
            "Give penalty as a number."
        )
    scores = {"rmse": ("penalty", np.sqrt(squares / weight)), "folded": ("penalty", folded > 0)}
    return xr.Dataset(scores, {"penalty": list(_PENALTIES)})
