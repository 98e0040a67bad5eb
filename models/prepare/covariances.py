"""A source's known covariance of errors, in a form that survives taking some of its points.

``covariance`` has the dimensions (point, other_point). Selecting points drops only its rows, so the
coordinate ``covariance_column`` gives each point's own label along ``other_point``. ``sd`` is kept
beside it, for all that needs only the diagonal.
"""

import numpy as np
import xarray as xr

_OTHER, _OWN = "other_point", "covariance_column"
_ROUNDING = 1e-4  # relative, as in a text file of five digits


def with_covariance(source: xr.Dataset, matrix: np.ndarray, label: str) -> xr.Dataset:
    """In place of any errors that it had. ``label`` begins a refusal."""
    n = source.sizes["point"]
    if matrix.shape != (n, n):
        raise ValueError(
            f"{label} has a covariance of shape {matrix.shape}, but {n} points. Give one of shape "
            f"({n}, {n}), in the points' order; for independent errors, give sd."
        )
    attrs = {"units": units} if (units := source["value"].attrs.get("units")) else {}
    sd = ("point", np.sqrt(abs(np.diag(matrix))), attrs)
    source = source.drop_vars(["covariance", _OTHER], errors="ignore")
    source = source.assign(sd=sd, covariance=(("point", _OTHER), matrix))
    return source.assign_coords({_OTHER: np.arange(n), _OWN: ("point", np.arange(n))})


def covariance_of(source: xr.Dataset) -> np.ndarray | None:
    """That between the points that it now has."""
    if "covariance" not in source:
        return None
    if _OWN not in source.coords:
        return source["covariance"].values
    return source["covariance"].sel({_OTHER: source[_OWN].values}).values


def checked_covariance(source: xr.Dataset, present: np.ndarray, label: str) -> xr.Dataset:
    """``source`` with a covariance that is valid between the points that are ``present``."""
    if (given := covariance_of(source)) is None:
        return source
    clean, rows = with_covariance(source, np.asarray(given, float), label), np.flatnonzero(present)
    matrix, sd = given[np.ix_(rows, rows)], clean["sd"].values[rows]

    def refuse(bad: np.ndarray, remedy: str) -> None:
        if bad.any():
            i, j = rows[np.argwhere(bad)[0]]
            raise ValueError(f"{label} has covariance[{i}, {j}] = {given[i, j]:g}. {remedy}")

    refuse(~np.isfinite(matrix), "It must be finite.")
    refuse(
        np.diag(np.diag(matrix) <= 0), "To be positive definite, its variances must be positive."
    )
    correlation = matrix / np.outer(sd, sd)
    refuse(
        abs(correlation - correlation.T) > _ROUNDING,
        "That is not so across the diagonal, but a covariance must be symmetric. If this is one "
        "triangle, fill in the other; if it is a Cholesky factor L, give L @ L.T.",
    )
    try:
        np.linalg.cholesky(correlation)
    except np.linalg.LinAlgError:
        raise ValueError(
            f"{label} has a covariance that is not positive definite: as a correlation matrix, its "
            f"least eigenvalue is {np.linalg.eigvalsh(correlation)[0]:.2g}. Drop repeated points, "
            "or add the white noise's variance to the diagonal."
        ) from None
    if "sd" in source and not np.allclose(source["sd"].values[rows], sd, rtol=_ROUNDING, atol=0):
        raise ValueError(
            f"{label} has an sd that is not the square root of its covariance's diagonal. Drop "
            "one of them, with .drop_vars('sd') or .drop_vars('covariance')."
        )
    return with_covariance(source, (given + given.T) / 2, label)
