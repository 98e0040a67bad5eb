"""Stationary correlation functions and their derivatives, a row at a time.

With uₜ the difference along axis t times its inverse range, each is a product of factors
(1 + c₁d + c₂d²)·exp(−d): one per axis with d = |uₜ|^power, or one in all with d = ‖u‖^power.
That covers the half-integer Matérn functions and the power exponential. A ``shape`` is the array
(c₁, c₂, power, isotropic). Points are (p, n), so that every loop is over contiguous memory.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numba import njit, types
from numba.extending import intrinsic

from ..priors.parameters import unknown_name

# Reordering sums lets the loops vectorise. NaN and infinity keep their meaning.
_fast = njit(cache=True, nogil=True, error_model="numpy", fastmath={"reassoc", "contract", "nsz"})
_exact = njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract"})
TAYLOR = tuple(1 / math.factorial(order) for order in range(13, -1, -1))
LN2_HEAD, LN2_TAIL = 0.693147180369123816490, 1.90821492927058770002e-10


@intrinsic
def _from_bits(typing_context: Any, bits: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(types.float64))

    return types.float64(types.int64), generate


@_exact
def scale_by_decay(values: np.ndarray, distance: np.ndarray) -> None:
    """Multiply ``values`` by exp(−distance), in a loop that vectorises, as libm's call does not.

    Beyond a distance of 100 the result is zero, which keeps slow denormals out of LAPACK.
    """
    for j in range(len(values)):
        d = min(distance[j], 100.0)
        halvings = np.int32(d * (1 / math.log(2)) + 0.5)
        rest = (halvings * LN2_HEAD - d) + halvings * LN2_TAIL
        series = 0.0
        for term in range(len(TAYLOR)):
            series = series * rest + TAYLOR[term]
        decay = series * _from_bits(np.int64(1023 - halvings) << 52)
        values[j] = values[j] * decay if d < 100.0 else 0.0


@_fast
def _distances(
    origin: np.ndarray, points: np.ndarray, first: int, inverse_range: np.ndarray,
    shape: np.ndarray, factor: int, out: np.ndarray,
) -> None:  # fmt: skip
    """The d of one factor, from ``origin`` to the points from ``first`` on."""
    if shape[3]:
        for j in range(len(out)):
            out[j] = 0.0
        for t in range(len(points)):
            row, start, scale = points[t, first:], origin[t], inverse_range[t]
            for j in range(len(out)):
                out[j] += ((row[j] - start) * scale) ** 2
        for j in range(len(out)):
            out[j] = math.sqrt(out[j])
    else:
        row, start, scale = points[factor, first:], origin[factor], inverse_range[factor]
        for j in range(len(out)):
            out[j] = abs(row[j] - start) * scale
    if shape[2] != 1.0:
        for j in range(len(out)):
            out[j] = out[j] ** shape[2]


@_fast
def _row(
    origin: np.ndarray, points: np.ndarray, first: int, variance: float,
    inverse_range: np.ndarray, shape: np.ndarray, out: np.ndarray, work: np.ndarray,
) -> None:  # fmt: skip
    """Covariances from ``origin`` to the points from ``first`` on. ``work`` is (2, n)."""
    linear, quadratic = shape[0], shape[1]
    d, total = work[0, first:], work[1, first:]
    for j in range(len(out)):
        out[j], total[j] = variance, 0.0
    for factor in range(1 if shape[3] else len(points)):
        _distances(origin, points, first, inverse_range, shape, factor, d)
        for j in range(len(out)):
            out[j] *= 1.0 + d[j] * (linear + quadratic * d[j])
            total[j] += d[j]
    scale_by_decay(out, total)


@_fast
def fill_covariance(
    points: np.ndarray, variance: float, inverse_range: np.ndarray, shape: np.ndarray,
    out: np.ndarray,
) -> None:  # fmt: skip
    """Write the upper triangle of the points' covariance."""
    work = np.empty((2, len(out)))
    for i in range(len(out)):
        _row(points[:, i], points, i, variance, inverse_range, shape, out[i, i:], work)


@_fast
def cross_correlation(
    rows: np.ndarray, columns: np.ndarray, inverse_range: np.ndarray, shape: np.ndarray
) -> np.ndarray:
    """The correlations (m, n) between points (p, m) and points (p, n)."""
    out, work = np.empty((rows.shape[1], columns.shape[1])), np.empty((2, columns.shape[1]))
    for i in range(len(out)):
        _row(rows[:, i], columns, np.int64(0), np.float64(1), inverse_range, shape, out[i], work)
    return out


@_fast
def covariance_gradient(
    points: np.ndarray, variance: float, inverse_range: np.ndarray, shape: np.ndarray,
    score: np.ndarray, precision: np.ndarray, range_gradient: np.ndarray,
) -> float:  # fmt: skip
    """Differentiate a normal log-density through one covariance term K.

    Each derivative is ½·tr((score·scoreᵀ − precision)·dK). Those for the inverse ranges are
    written to ``range_gradient``, and the one for the variance is returned.
    """
    n, linear, quadratic, power = len(score), shape[0], shape[1], shape[2]
    work, products = np.empty((2, n)), np.empty(n)
    variance_gradient = 0.0
    for i in range(n):
        weighted, d, share = products[i:], work[0, i:], work[1, i:]
        _row(points[:, i], points, i, np.float64(1), inverse_range, shape, weighted, work)
        weighted[0] /= 2  # the upper triangle stands for both, so the diagonal counts half
        later, entries, own = score[i:], precision[i, i:], score[i]
        for j in range(n - i):
            weighted[j] *= own * later[j] - entries[j]
            variance_gradient += weighted[j]
        for t in range(len(points)):
            if shape[3]:
                _squared_shares(points, i, inverse_range, t, share)
            else:
                _distances(points[:, i], points, i, inverse_range, shape, t, d)
                for j in range(n - i):
                    share[j] = 1.0
            total = 0.0
            for j in range(n - i):
                slope = (linear + 2 * quadratic * d[j]) / (1 + d[j] * (linear + quadratic * d[j]))
                total += weighted[j] * share[j] * d[j] * (slope - 1)
            range_gradient[t] += total * power * variance / inverse_range[t]
    return variance_gradient


@_fast
def _squared_shares(
    points: np.ndarray, i: int, inverse_range: np.ndarray, axis: int, out: np.ndarray
) -> None:
    """uₐₓᵢₛ² / ‖u‖², from point i to itself and the later ones."""
    for j in range(len(out)):
        out[j] = 1e-300
    for t in range(len(points)):
        row = points[t, i:]
        for j in range(len(out)):
            out[j] += ((row[j] - row[0]) * inverse_range[t]) ** 2
    row = points[axis, i:]
    for j in range(len(out)):
        out[j] = ((row[j] - row[0]) * inverse_range[axis]) ** 2 / out[j]


# c₁, c₂, and the factor √(2ν) that makes the paper's range parameter out of a plain one.
_FAMILIES = {
    "matern52": (1.0, 1 / 3, np.sqrt(5)),
    "matern32": (1.0, 0.0, np.sqrt(3)),
    "matern12": (0.0, 0.0, 1.0),
    "power_exponential": (0.0, 0.0, 1.0),
}
_ISOTROPIC = "isotropic_"
NAMES = [*_FAMILIES, *(_ISOTROPIC + family for family in _FAMILIES)]


@dataclass(frozen=True)
class Kernel:
    """A product over the axes, each with a range, or a function of distance with one range."""

    shape: np.ndarray
    rate: float

    @classmethod
    def named(cls, name: str, power: float) -> "Kernel":
        if name not in NAMES:
            raise ValueError(unknown_name("kernel", name, NAMES))
        if not 0 < power <= 2:
            raise ValueError(f"power is {power}, but a power exponential needs 0 < power ≤ 2.")
        family = name.removeprefix(_ISOTROPIC)
        linear, quadratic, rate = _FAMILIES[family]
        exponent = power if family == "power_exponential" else 1.0
        return cls(np.array([linear, quadratic, exponent, family != name], float), float(rate))

    @property
    def isotropic(self) -> bool:
        return bool(self.shape[3])

    def correlation(self, rows: np.ndarray, columns: np.ndarray, ranges: np.ndarray) -> np.ndarray:
        """The correlations (m, n) between points (m, p) and (n, p)."""
        inverse = np.full(rows.shape[1], self.rate) / ranges
        return cross_correlation(rows.T.copy(), columns.T.copy(), inverse, self.shape)
