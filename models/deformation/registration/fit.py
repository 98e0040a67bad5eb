"""Warp one simulated field onto observations."""

from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from ...core.messages import require_choice, warn
from . import inputs
from .cross_validation import SelectedWarp, choose_penalty, select_warp
from .descent import Settings
from .search import WarpSearch
from .spline import check_landmarks
from .warp import Registration, Warp


def fit_warp(
    simulated: xr.DataArray | np.ndarray,
    observed: xr.DataArray | xr.Dataset | pd.DataFrame | np.ndarray,
    *,
    landmarks: int | ArrayLike = 12,
    penalty: float | Literal["cv"] = 0.01,
    beta0: float | Literal["fit"] = 0.0,
    beta1: float | Literal["fit"] = "fit",
    outside: float | Literal["edge"] = 0.0,
    shrink: bool = True,
) -> Warp:
    """Find the smooth warp W that makes ``observed(s) ≈ β₀ + β₁·simulated(W(s))``.

    W is a thin-plate spline that minimises the share of the observed variance left unexplained,
    plus `penalty` times its bending energy. The search goes from coarse to fine and from several
    starts, so the features need not overlap. It is then repeated with blocks of observations held
    out, and only as much of the warp is kept as clearly predicts them better, down to none.

    Parameters
    ----------
    simulated : DataArray (y, x)
        The field to warp. Coordinates may descend or be unevenly spaced, and NaN marks a gap.
    observed : DataArray (y, x), Dataset or DataFrame
        A field on any grid in the same coordinates; or scattered values, from `observations` or
        as a table with the coordinates and ``value``. An ``sd`` or ``weight`` weighs the points.
    landmarks : int or array (n, 2)
        How many landmarks to place on the observed features, or their (x, y) positions among the
        observations, in the grid's units. Three give an affine warp, and more let it bend.
    penalty : float or "cv"
        The weight of the bending energy, which is measured with the grid scaled to a unit square,
        so it has no units. "cv" chooses it by the error on held-out blocks of observations.
        The energy is the integral, which is 16π times the paper's algebraic form W'L₀KL₀W, so
        divide a λ that weighs that form by 16π. The paper also divides the misfit by τ², and
        not by the observed variance, so multiply by τ² / variance too.
    beta0, beta1 : float or "fit"
        The additive and multiplicative bias: a fixed value, or "fit" to estimate it. β₀ is in the
        observed units, and β₁ in those over the simulated ones.
    outside : float or "edge"
        The simulated value beyond its grid, for `Warp.apply`; "edge" extends the outermost cells.
        Observations that the warp draws from there, or from a gap, have no say in the fit.
    shrink : bool
        Whether held-out blocks decide how much of the warp, and of a fitted β₁, to keep. False
        gives the best fit to all the observations, which pairs even unrelated features.

    Returns
    -------
    Warp
        Its ``apply`` warps a field, and its ``displacement`` gives moves in the grid's units.

    Warns
    -----
    UserWarning
        If the data support no warp, or the warp folds, or it matches next to nothing.

    References
    ----------
    Kleiber, Sain and Wiltberger (2014), Model calibration via deformation, SIAM/ASA Journal on
    Uncertainty Quantification 2, doi:10.1137/130935367.

    Examples
    --------
    A blob that is observed 4 cells further along x than it was simulated:

    >>> import numpy as np
    >>> import terracal as tc
    >>> y, x = np.mgrid[:30, :40]
    >>> simulated, observed = (np.exp(-((x - at) ** 2 + (y - 15) ** 2) / 30) for at in (16, 20))
    >>> warp = tc.fit_warp(simulated, observed, landmarks=3)
    >>> [round(move) for move in warp.displacement([[16, 15]])[0]]
    [4, 0]
    """
    settings = _settings(penalty, beta0, beta1)
    outside = inputs.check_outside(outside)
    require_choice("shrink", shrink, (True, False))
    field = inputs.as_field(simulated, "simulated")
    plane = inputs.Plane.of(field)
    grid = inputs.to_grid(field, plane, "simulated")
    inputs.check_has_features(grid.values, "simulated")
    if isinstance(observed, xr.Dataset):  # β₁ absorbs the projection onto a look vector
        observed = observed.drop_vars("look", errors="ignore")
    table = inputs.read_observed(observed, field, plane)
    samples = inputs.to_samples(table)
    inputs.check_observed(samples, grid, plane)
    spline = check_landmarks(landmarks, field, plane, grid.frame)

    grid, samples = grid.in_frame(grid.frame), samples.in_frame(grid.frame)
    with threadpool_limits(1):  # the products are too narrow to gain from BLAS's threads
        search = WarpSearch(grid, samples, spline)
        scores = None
        if penalty == "cv":
            chosen, scores = choose_penalty(search, settings)
            settings = replace(settings, penalty=chosen)
        if shrink:
            selected = select_warp(search, settings)
        else:
            selected = SelectedWarp(search.best(settings), "untested")

    solution, support, damping = selected
    registration = Registration(
        field.copy(), plane, table, search.spline, solution.coefficients, outside
    )
    warp = Warp(
        registration, solution.beta0, solution.beta1, settings.penalty, scores, support, damping
    )
    if warp.folded:
        warn(
            f"The warp folds over itself on {100 * registration.folded_share:.2g}% of the grid, "
            "so it shows some features twice or mirrored. Raise penalty, or use fewer landmarks."
        )
    _warn_of_weak_match(support == "none", solution.correlation * settings.sign)
    return warp


def _warn_of_weak_match(unmoved: bool, correlation: float) -> None:
    unlike = f"hardly resembles the observations (correlation {correlation:.2f})"
    advice = "If their backgrounds differ, pass beta0='fit'."
    if unmoved:
        reason = (
            f"The simulated field {unlike}. {advice}"
            if correlation < 0.2
            else "The features may be in place already, or too unlike or too sparsely observed."
        )
        warn(
            "The data support no warp: none clearly predicted held-out blocks of observations "
            f"better than the unmoved field, so nothing is moved. {reason} shrink=False gives the "
            "best fit regardless."
        )
    elif correlation < 0.2:
        warn(
            f"Even warped, the simulated field {unlike}, so the warp may mean nothing. Look at "
            f"warp.plot(). {advice}"
        )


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
