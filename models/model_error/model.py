"""Barzaghi, *A method for describing the uncertainty in geophysical models*.

A model's parameters x_par are uncertain, so its predictions x_mod (``predicted``) are too. If the
model is right, they and the observations x_obs (``observed``) are independent normals with one
mean. Then, with a degree of freedom for each observation,

    χ² = (x_obs − x_mod)ᵀ (C_obs + C_mod)⁻¹ (x_obs − x_mod).        (1.3)  `chi_square_test`

The usual test (1.2) leaves out the model's error C_mod (``model_covariance``), and so rejects good
models. Where x_mod = A x_par, the parameters' covariance propagates to

    C_mod = A C_par Aᵀ.                                             (1.5)  `linear_covariance`

Otherwise C_mod comes from r runs at random parameters. With δ a run's departure from their mean,
the covariance of components l and k at a distance d is

    C_lk(d) = 1/r Σₛ 1/N Σᵢ δ_ls(Pᵢ) · 1/Nⱼ Σⱼ δ_ks(Pⱼ),            (2.2)  `error_covariance`

over runs s, the N points Pᵢ, and the Nⱼ points Pⱼ about d from each. A positive definite function
is fitted to it, such as the paper's A·J₀(αd) (3.1), and gives C_mod at any points.

Nothing is calibrated, so there is no PyMC model: the parameters' spread plays the priors' part.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import linalg, stats

from . import data


def chi_square_test(
    observed: ArrayLike | xr.Dataset,
    predicted: ArrayLike,
    model_covariance: ArrayLike,
    *,
    sd: ArrayLike | None = None,
    covariance: ArrayLike | None = None,
) -> pd.DataFrame:
    """Test whether observations agree with a model: χ² = rᵀ(C_obs + C_mod)⁻¹r.

    The model must not have been fitted to these observations. Arguments from pandas or xarray are
    paired by their labels, and their units are converted. Others are paired by position.

    Parameters
    ----------
    observed : array (point,) or (point, component), or observations
        Missing values are left out. The result of `observations` brings its errors, and its
        ``look`` projects a three-component model onto the line of sight.
    predicted : array (point,) or (point, component)
    model_covariance : array
        C_mod, from `error_covariance` or `linear_covariance`, or a square matrix in the order
        of ``predicted.ravel()``, and in the square of its units.
    sd : float or array, optional
        The standard errors of independent observations.
    covariance : array, optional
        C_obs, in place of `sd`, in the square of the observations' units.

    Returns
    -------
    DataFrame
        ``chi_square``, ``dof`` and ``p_value``, in the rows "without model error" and "with
        model error". A small p-value rejects the model; one near 1 says that the errors are
        overstated.

    References
    ----------
    Barzaghi, R. A method for describing the uncertainty in geophysical models. Equation 1.3.

    Examples
    --------
    A misfit that all three points share rejects a model, until the model's error is counted:

    >>> import numpy as np
    >>> import terracal as tc
    >>> shared = np.full((3, 3), 2.0**2)
    >>> tc.chi_square_test([12, 23, 32], [10, 20, 30], shared, sd=1).round(3)
                         chi_square  dof  p_value
    without model error      17.000    3    0.001
    with model error          1.923    3    0.589
    """
    residual, c_obs, c_mod = data.residual_and_errors(
        observed, predicted, model_covariance, sd, covariance
    )
    chi_square = [_chi_square(residual, c_obs), _chi_square(residual, c_obs + c_mod)]
    p_value = stats.chi2.sf(chi_square, residual.size)
    return pd.DataFrame(
        {"chi_square": chi_square, "dof": residual.size, "p_value": p_value},
        index=["without model error", "with model error"],
    )


def _chi_square(residual: np.ndarray, covariance: np.ndarray) -> float:
    try:
        factor = linalg.cholesky(covariance, lower=True)
    except linalg.LinAlgError:
        raise ValueError(
            "The covariance of the residuals is singular: the observations' errors are zero, or "
            "vanish beside the model's. Check that both are in the same units."
        ) from None
    return float(np.sum(linalg.solve_triangular(factor, residual, lower=True) ** 2))


def linear_covariance(
    model: ArrayLike | data.Forward,
    covariance: ArrayLike,
    *,
    x: data.Positions | None = None,
    parameters: Mapping[str, float] | pd.Series | None = None,
) -> xr.DataArray:
    """Propagate the covariance C of a model's parameters to its predictions, as A·C·Aᵀ.

    Parameters
    ----------
    model : array or callable
        A, of shape (point, parameter) or (point, component, parameter); or a forward model
        ``f(x, **parameters)``, which is linearised by central differences.
    covariance : array or DataFrame (parameter, parameter)
        C, in products of the parameters' units. A DataFrame, such as ``draws.cov()``, is matched by
        name, and parameters that it leaves out are held fixed. An array follows the order of
        `parameters`.
    x : array (point, axis), optional
        Where to evaluate a forward model.
    parameters : mapping or Series, optional
        The values about which to linearise a forward model, such as ``draws.mean()``.

    Returns
    -------
    DataArray
        (point, other_point), or (point, component, other_point, other_component), in the square of
        the predictions' units.

    References
    ----------
    Barzaghi, R. A method for describing the uncertainty in geophysical models. Equation 1.5.

    Examples
    --------
    An error of 200 m in a chamber's depth is one of 12 mm in the uplift above it:

    >>> import pandas as pd
    >>> import terracal as tc
    >>> body = {"east": 0, "north": 0, "depth": 2000, "volume_change": 1e6}
    >>> variance = pd.DataFrame({"depth": {"depth": 200.0**2}})
    >>> c = tc.linear_covariance(tc.mogi, variance, x=[[0, 0]], parameters=body)
    >>> print(f"{c[0, 2, 0, 2] ** 0.5:.3f} m")
    0.012 m
    """
    a, c_par = data.linear_terms(model, covariance, x, parameters)
    flat = a.values.reshape(-1, len(c_par))
    data.check_size(len(flat))
    c_mod = (flat @ c_par @ flat.T).reshape((len(a), len(flat) // len(a)) * 2)
    components = a[a.dims[1]].values.tolist() if a.ndim == 3 else None
    points = data.labels_along(a, a.dims[0])
    return data.labelled(c_mod, data.DIMS, components, "covariance", "", points)
