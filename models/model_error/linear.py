"""The propagation law C_mod = A·C·Aᵀ."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .matrices import check_size, checked_covariance, labelled_matrix
from .points import as_points
from .runs import evaluate, parameter_table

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
