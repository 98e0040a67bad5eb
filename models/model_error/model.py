"""The χ² test of observations against a model, with and without the model's error."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import linalg, stats

from ..prepare.units import warn_if_units_differ
from .matrices import check_size, checked_covariance, labelled_matrix
from .points import as_points
from .runs import evaluate, parameter_table


def chi_square_test(
    observed: Any, predicted: Any, model_covariance: Any, *, sd: Any = None, covariance: Any = None
) -> pd.DataFrame:
    """Test whether observations agree with a model: χ² = rᵀ(C_obs + C_mod)⁻¹r.

    The model must not have been fitted to these observations. Values are matched by position,
    and all must be in the same units.

    Parameters
    ----------
    observed : array (point,) or (point, component), or observations
        Missing values are left out. The result of `observations` brings its ``sd``, and its
        ``look`` projects a three-component model onto the line of sight.
    predicted : array (point,) or (point, component)
    model_covariance : array
        C_mod, from `error_covariance` or `linear_covariance`, or a square matrix in the order
        of ``predicted.ravel()``.
    sd : float or array, optional
        The standard errors of independent observations.
    covariance : array, optional
        C_obs, in place of `sd`.

    Returns
    -------
    DataFrame
        ``chi_square``, ``dof`` and ``p_value``, in the rows "without model error" and "with
        model error". A small p-value rejects the model; one near 1 says that the errors are
        overstated.
    """
    look: Any = None
    if isinstance(observed, xr.Dataset):
        look = observed.get("look")
        if sd is None and covariance is None:
            sd = observed.get("sd")
        observed = observed["value"]
    warn_if_units_differ(sd=sd, observed=observed)
    units = [getattr(each, "attrs", {}).get("units") for each in (observed, predicted)]
    if all(units) and units[0] != units[1]:
        raise ValueError(f"observed is in {units[0]} and predicted in {units[1]}: convert one.")
    observed, predicted = _values(observed, "observed"), _values(predicted, "predicted")
    check_size(predicted.size)
    if not np.isfinite(predicted).all():
        raise ValueError("predicted holds NaN or infinity: remove those points.")
    model = checked_covariance(model_covariance, predicted.shape, "model_covariance")
    if look is not None and predicted.shape == (len(observed), 3):
        look = np.broadcast_to(look.transpose(..., "component"), predicted.shape)
        model = np.einsum("ia,iajb,jb->ij", look, model.reshape(look.shape * 2), look)
        predicted = (look * predicted).sum(axis=1)
    if observed.shape != predicted.shape:
        raise ValueError(
            f"observed has shape {observed.shape} and predicted {predicted.shape}: evaluate the "
            "model at the observed points."
        )

    present = ~np.isnan(observed).ravel()
    if not present.any() or np.isinf(observed).any():
        raise ValueError("observed must hold finite values, with NaN for any that are missing.")
    noise = _observation_covariance(sd, covariance, observed.shape, present)
    if not present.all():
        warnings.warn(f"Left out {np.sum(~present)} missing observations.", stacklevel=2)
    residual = (observed - predicted).ravel()[present]
    totals = {
        "without model error": noise,
        "with model error": noise + model[np.ix_(present, present)],
    }
    chi_square = pd.Series({name: _distance(residual, total) for name, total in totals.items()})
    return pd.DataFrame(
        {
            "chi_square": chi_square,
            "dof": residual.size,
            "p_value": stats.chi2.sf(chi_square, residual.size),
        }
    )


def _values(values: Any, name: str) -> np.ndarray:
    if isinstance(values, xr.DataArray) and "component" in values.dims:
        values = values.transpose(..., "component")
    try:
        return np.atleast_1d(np.asarray(values, dtype=float))
    except (TypeError, ValueError):
        raise ValueError(f"{name} must hold numbers only: select the columns of values.") from None


def _observation_covariance(
    sd: Any, covariance: Any, shape: tuple[int, ...], present: np.ndarray
) -> np.ndarray:
    if (sd is None) == (covariance is None):
        raise ValueError("Give the observations' errors as either sd= or covariance=.")
    if covariance is not None:
        return checked_covariance(covariance, shape, "covariance")[np.ix_(present, present)]
    sd = _values(sd, "sd")
    if sd.size > 1 and sd.shape != shape:
        raise ValueError(f"sd has shape {sd.shape}: give one number, or the shape {shape}.")
    sd = np.broadcast_to(sd, shape)
    bad = np.argwhere(~(np.isfinite(sd) & (sd > 0)) & present.reshape(shape))
    if bad.size:
        raise ValueError(f"sd is {sd[tuple(bad[0])]} at point {bad[0, 0]}: it must be positive.")
    return np.diag(sd.ravel()[present] ** 2)


def _distance(residual: np.ndarray, covariance: np.ndarray) -> float:
    try:
        factor = linalg.cholesky(covariance, lower=True)
    except linalg.LinAlgError:
        raise ValueError(
            "The covariance of the residuals is singular: the observations' errors are zero, or "
            "vanish beside the model's. Check that both are in the same units."
        ) from None
    return float(np.sum(linalg.solve_triangular(factor, residual, lower=True) ** 2))


_STEP_IN_SD = 1e-4


def linear_covariance(
    model: Any, covariance: Any, *, x: Any = None, parameters: Mapping | pd.Series | None = None
) -> xr.DataArray:
    """Propagate the covariance C of a model's parameters to its predictions, as A·C·Aᵀ.

    Parameters
    ----------
    model : array or callable
        A, of shape (point, parameter) or (point, component, parameter); or a forward model
        ``f(x, **parameters)``, which is linearised by central differences.
    covariance : array or DataFrame (parameter, parameter)
        C. A DataFrame, such as ``draws.cov()``, is matched by name, and parameters that it
        leaves out are held fixed. An array follows the order of `parameters`.
    x : array (point, axis), optional
        Where to evaluate a forward model.
    parameters : mapping or Series, optional
        The values about which to linearise a forward model, such as ``draws.mean()``.

    Returns
    -------
    DataArray
        (point, other_point), or (point, component, other_point, other_component).
    """
    if isinstance(covariance, pd.DataFrame):
        if set(covariance.index) != set(covariance.columns):
            raise ValueError("covariance must have the same names on its rows and its columns.")
        covariance = covariance.loc[covariance.columns]
    if callable(model):
        if x is None or parameters is None:
            raise ValueError(
                "With a forward model, pass x= and the parameters= to linearise about."
            )
        jacobian, matrix = _linearise(model, as_points(x).x, dict(parameters), covariance)
    else:
        if x is not None or parameters is not None:
            raise ValueError("x= and parameters= go with a forward model; a matrix needs neither.")
        if isinstance(model, pd.DataFrame) and isinstance(covariance, pd.DataFrame):
            if set(model) != set(covariance):
                raise ValueError(f"A has columns {list(model)}, but C has {list(covariance)}.")
            model = model[covariance.columns]
        jacobian = np.asarray(model, dtype=float)
        if jacobian.ndim not in (2, 3):
            raise ValueError(
                f"A has shape {jacobian.shape}; it must be (point, parameter) or "
                "(point, component, parameter)."
            )
        matrix = checked_covariance(covariance, jacobian.shape[-1:], "covariance")
    if not np.isfinite(jacobian).all():
        row = np.argwhere(~np.isfinite(jacobian))[0, 0]
        raise ValueError(f"The model's derivatives are not finite at point {row}: remove it.")

    components = list(range(jacobian.shape[1])) if jacobian.ndim == 3 else None
    flat = jacobian.reshape(-1, len(matrix))
    check_size(len(flat))
    shape = (len(jacobian), len(flat) // len(jacobian))
    return labelled_matrix((flat @ matrix @ flat.T).reshape(shape * 2), components)


def _linearise(
    forward: Callable, x: np.ndarray, parameters: dict, covariance: Any
) -> tuple[np.ndarray, np.ndarray]:
    names = list(covariance if isinstance(covariance, pd.DataFrame) else parameters)
    if missing := [name for name in names if name not in parameters]:
        raise ValueError(f"covariance names {missing}: give their values in parameters=.")
    matrix = checked_covariance(covariance, (len(names),), "covariance")
    table = parameter_table([parameters] * (2 * len(names)), forward)
    centre = table[names].to_numpy()[0]
    # Large enough to survive rounding, for a parameter that is known very well.
    steps = np.maximum(_STEP_IN_SD * np.sqrt(np.diagonal(matrix)), 1e-9 * np.abs(centre))
    table[names] += np.vstack([np.diag(steps), -np.diag(steps)])
    above, below = np.split(evaluate(forward, x, table), 2)
    return np.moveaxis(above - below, 0, -1) / np.where(steps > 0, 2 * steps, 1), matrix
