"""Covariance matrices: their labels, and the checks that they must pass."""

from typing import Any

import numpy as np
import xarray as xr

DIMS = ("point", "component", "other_point", "other_component")
MOST_VALUES = 15_000


def squared(units: str) -> str:
    return f"({units})²" if units else ""


def check_size(values: int) -> None:
    if values > MOST_VALUES:
        raise ValueError(
            f"A dense covariance of {values:,} values takes {8e-9 * values**2:.1f} GB: "
            f"ask for at most {MOST_VALUES:,}, at the stations or on downsampled points."
        )


def labelled_matrix(values: np.ndarray, components: list | None, units: str = "") -> xr.DataArray:
    """Name the four axes of a covariance; a scalar field keeps the two of its points."""
    matrix = xr.DataArray(values, dims=DIMS, name="covariance", attrs={"units": squared(units)})
    if components is None:
        return matrix.isel(component=0, other_component=0)
    return matrix.assign_coords(component=components, other_component=components)


def checked_covariance(covariance: Any, shape: tuple[int, ...], name: str) -> np.ndarray:
    """The covariance of an array of this shape, as a symmetric matrix over its flat values."""
    if isinstance(covariance, xr.DataArray) and set(covariance.dims) == set(DIMS):
        covariance = covariance.transpose(*DIMS)
    matrix, size = np.asarray(covariance, dtype=float), int(np.prod(shape))
    if matrix.shape not in (shape * 2, (size, size)):
        raise ValueError(f"{name} has shape {matrix.shape}; it must be {(size, size)}.")
    matrix = matrix.reshape(size, size)
    if not np.isfinite(matrix).all():
        raise ValueError(f"{name} holds NaN or infinity: give a finite covariance.")
    variance = np.diagonal(matrix)
    if (variance < 0).any():
        raise ValueError(f"{name} has a negative variance in row {variance.argmin()}.")
    # As correlations, so that values in very different units are checked alike.
    sd = np.sqrt(np.where(variance > 0, variance, 1))
    correlation = matrix / np.outer(sd, sd)
    if not np.allclose(correlation, correlation.T, atol=1e-6):
        raise ValueError(f"{name} is not symmetric: pass a covariance, not its factor.")
    correlation[np.diag_indices(size)] += 1e-6 * size
    try:
        np.linalg.cholesky(correlation)
    except np.linalg.LinAlgError:
        raise ValueError(
            f"{name} is not positive semi-definite, so it is no covariance: check its correlations."
        ) from None
    return matrix
