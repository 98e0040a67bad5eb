"""Bilinear interpolation on a rectangular grid, as Numba kernels.

Axes ascend and may be unevenly spaced. A position beyond an axis takes the value at its end, and
has no slope along it.
"""

import numba
import numpy as np


@numba.njit(cache=True, nogil=True, inline="always", error_model="numpy")
def locate(axis: np.ndarray, position: float) -> tuple[int, float, float]:
    """Return the cell of `position`, the fraction across it, and that fraction's derivative."""
    last = len(axis) - 1
    if not position >= axis[0]:  # also NaN, which must not become an index
        return 0, 0.0, 0.0
    if position > axis[last]:
        return last - 1, 1.0, 0.0
    cell = min(int((position - axis[0]) * (last / (axis[last] - axis[0]))), last - 1)
    if position < axis[cell] or position > axis[cell + 1]:  # only on uneven axes
        cell, above = 0, last
        while above - cell > 1:
            middle = (cell + above) // 2
            if axis[middle] <= position:
                cell = middle
            else:
                above = middle
    rate = 1.0 / (axis[cell + 1] - axis[cell])
    return cell, (position - axis[cell]) * rate, rate


@numba.njit(cache=True, nogil=True, error_model="numpy")
def locate_all(axis: np.ndarray, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    cells, fractions = np.empty(len(positions), np.int64), np.empty(len(positions))
    for n in range(len(positions)):
        cells[n], fractions[n], _ = locate(axis, positions[n])
    return cells, fractions


@numba.njit(cache=True, nogil=True, error_model="numpy")
def interpolate(
    fields: np.ndarray, x: np.ndarray, y: np.ndarray, points: np.ndarray, layer: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return values (n,) and slopes (n, 2) of ``fields[layer[i]]`` (y, x) at ``points[i]``."""
    values = np.empty(len(points))
    slopes = np.empty((len(points), 2))
    for n in range(len(points)):
        i, u, rate_x = locate(x, points[n, 0])
        j, v, rate_y = locate(y, points[n, 1])
        k = layer[n]
        rise_below = fields[k, j, i + 1] - fields[k, j, i]
        rise_above = fields[k, j + 1, i + 1] - fields[k, j + 1, i]
        below = fields[k, j, i] + u * rise_below
        above = fields[k, j + 1, i] + u * rise_above
        values[n] = below + v * (above - below)
        slopes[n, 0] = (rise_below + v * (rise_above - rise_below)) * rate_x
        slopes[n, 1] = (above - below) * rate_y
    return values, slopes


@numba.njit(cache=True, nogil=True, error_model="numpy")
def scatter(
    values: np.ndarray,
    n_layers: int,
    x: np.ndarray,
    y: np.ndarray,
    points: np.ndarray,
    layer: np.ndarray,
) -> np.ndarray:
    """Apply the adjoint of `interpolate`: share each value among the corners of its cell."""
    fields = np.zeros((n_layers, len(y), len(x)))
    for n in range(len(points)):
        i, u, _ = locate(x, points[n, 0])
        j, v, _ = locate(y, points[n, 1])
        k = layer[n]
        fields[k, j, i] += (1 - u) * (1 - v) * values[n]
        fields[k, j, i + 1] += u * (1 - v) * values[n]
        fields[k, j + 1, i] += (1 - u) * v * values[n]
        fields[k, j + 1, i + 1] += u * v * values[n]
    return fields
