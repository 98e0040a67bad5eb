"""Universal kriging: the mean and variance of fitted Gaussian processes at one input, as an op.

The op also returns its Jacobians. Nearly all of its time goes to reading each process's n × n
whitening matrix, and the variance and its gradient share one pass over it.
"""

from collections.abc import Sequence

import numpy as np
import pytensor
import pytensor.tensor as pt
from numba import njit
from pytensor.graph.basic import Apply
from pytensor.tensor import TensorLike, TensorVariable

from .density import KernelOp, Tensors
from .separable_matern import apply_decay, matern_factor


@njit(cache=True, nogil=True, fastmath={"contract"}, error_model="numpy")
def _correlate(
    sqrt_steps: np.ndarray,
    inverse_steps: np.ndarray,
    ranges: np.ndarray,
    table: np.ndarray,
    r: np.ndarray,
    slopes: np.ndarray,
) -> None:
    """Fill in r (n,) and the gradient (d, n) of log r, from √|step| and 1/step to each run."""
    distance = np.zeros(len(r))
    r[:] = 1.0
    for axis in range(len(sqrt_steps)):
        stretch = 1 / np.sqrt(ranges[axis])
        axis_sqrt, axis_inverse, axis_slopes = sqrt_steps[axis], inverse_steps[axis], slopes[axis]
        for i in range(len(r)):
            sqrt_x = axis_sqrt[i] * stretch
            factor, log_slope = matern_factor(sqrt_x, table)
            r[i] *= factor
            distance[i] += sqrt_x * sqrt_x
            axis_slopes[i] = log_slope * axis_inverse[i]
    for i in range(len(r)):
        r[i] = apply_decay(r[i], distance[i])


@njit(cache=True, nogil=True, fastmath={"reassoc", "contract"})
def _explained_variance(
    whitening: np.ndarray,
    gains: np.ndarray,
    r: np.ndarray,
    explained: np.ndarray,
    half_gradient: np.ndarray,
) -> None:
    """Fill in Σᵢ gains[j, i]·(W r)ᵢ² for each mode j, and half its gradient in r."""
    modes, n = gains.shape
    explained[:] = 0.0
    half_gradient[:] = 0.0
    # Four rows at a time keep the memory busy. Past the end, the last row repeats, without weight.
    for i in range(0, n, 4):
        length = min(i + 4, n) if modes == 1 else n  # With one mode, W is lower triangular.
        a, b = whitening[i], whitening[min(i + 1, n - 1)]
        c, d = whitening[min(i + 2, n - 1)], whitening[min(i + 3, n - 1)]
        za = zb = zc = zd = 0.0
        for q in range(length):
            za += a[q] * r[q]
            zb += b[q] * r[q]
            zc += c[q] * r[q]
            zd += d[q] * r[q]
        for j in range(modes):
            wa = gains[j, i] * za
            wb = gains[j, i + 1] * zb if i + 1 < n else 0.0
            wc = gains[j, i + 2] * zc if i + 2 < n else 0.0
            wd = gains[j, i + 3] * zd if i + 3 < n else 0.0
            explained[j] += wa * za + wb * zb + wc * zc + wd * zd
            target = half_gradient[j]
            for q in range(length):
                target[q] += wa * a[q] + wb * b[q] + wc * c[q] + wd * d[q]


@njit(cache=True, nogil=True, fastmath={"reassoc", "contract"}, error_model="numpy")
def krige(
    x: np.ndarray,
    design: np.ndarray,
    ranges: np.ndarray,
    table: np.ndarray,
    whitening: np.ndarray,
    gains: np.ndarray,
    weights: np.ndarray,
    coefficients: np.ndarray,
    trend_weights: np.ndarray,
    trend_covariance: np.ndarray,
    prior: np.ndarray,
    floor: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the moments (2, k, T) of k processes in T modes, and the Jacobian (2, k, T, d + p).

    ``x`` holds the d inputs, then the p terms h of the mean. With r the correlations to the
    design and u = h − trend_weights·r, the mean is coefficients·h + weights·r and the variance
    is prior − Σ gains·(whitening·r)² + u·trend_covariance·u, but at least ``floor``.
    Processes beyond the end of ``whitening`` get just the floor, which takes no time.
    """
    n, d = design.shape
    k, modes, p = coefficients.shape
    moments = np.empty((2, k, modes))
    jacobian = np.zeros((2, k, modes, d + p))
    r, slopes, u = np.empty(n), np.empty((d, n)), np.empty(p)
    explained, half_gradient = np.zeros(modes), np.zeros((modes, n))
    sqrt_steps, inverse_steps = np.empty((d, n)), np.empty((d, n))
    for axis in range(d):
        for i in range(n):
            step = x[axis] - design[i, axis]
            sqrt_steps[axis, i] = np.sqrt(abs(step))
            inverse_steps[axis, i] = 1 / step if step else 0.0
    for e in range(k):
        _correlate(sqrt_steps, inverse_steps, ranges[e], table, r, slopes)
        has_variance = e < len(whitening)
        if has_variance:
            _explained_variance(whitening[e], gains[e], r, explained, half_gradient)
        for j in range(modes):
            mean, variance = 0.0, prior[e, j] - explained[j]
            for a in range(p):
                mean += coefficients[e, j, a] * x[d + a]
                jacobian[0, e, j, d + a] = coefficients[e, j, a]
                u[a] = x[d + a]
                for i in range(n):
                    u[a] -= trend_weights[e, j, a, i] * r[i]
            for a in range(p):
                weighted_u = 0.0
                for b in range(p):
                    weighted_u += trend_covariance[e, j, a, b] * u[b]
                variance += u[a] * weighted_u
                jacobian[1, e, j, d + a] = 2 * weighted_u
                for i in range(n):
                    half_gradient[j, i] += trend_weights[e, j, a, i] * weighted_u
            for i in range(n):
                mean += weights[e, j, i] * r[i]
            for axis in range(d):
                d_mean = d_variance = 0.0
                for i in range(n):
                    d_mean += weights[e, j, i] * r[i] * slopes[axis, i]
                    d_variance -= 2 * half_gradient[j, i] * r[i] * slopes[axis, i]
                jacobian[0, e, j, axis], jacobian[1, e, j, axis] = d_mean, d_variance
            if not has_variance or variance < floor[e, j]:
                variance = floor[e, j]
                jacobian[1, e, j, :] = 0.0
            moments[0, e, j], moments[1, e, j] = mean, variance
    return moments, jacobian


class Kriging(KernelOp):
    """The op for `krige`, differentiable once in its first argument."""

    kernel = staticmethod(krige)

    def make_node(self, *inputs: TensorLike) -> Apply:
        tensors = [pt.as_tensor_variable(value) for value in inputs]
        return Apply(self, tensors, [pt.dtensor3(), pt.dtensor4()])

    def infer_shape(self, *context: Sequence[Tensors]) -> list[Tensors]:
        shapes = context[-1]
        moments = (2, *shapes[-1])  # the last input is the floor, (k, T)
        return [moments, (*moments, *shapes[0])]

    def gradients(
        self, inputs: Tensors, outputs: Tensors, value_cotangent: TensorVariable
    ) -> Tensors:
        return [(value_cotangent[..., None] * outputs[1]).sum(axis=(0, 1, 2))]


def kriging(
    x: TensorVariable, arrays: Sequence[np.ndarray]
) -> tuple[TensorVariable, TensorVariable]:
    """Return the symbolic mean and variance (k, T) at ``x``, given `krige`'s other arguments."""
    moments = Kriging()(x, *map(as_shared, arrays))
    return moments[0], moments[1]


def as_shared(array: np.ndarray) -> TensorVariable:
    """Wrap an array as a shared variable of unknown shape, so compiled code serves other runs."""
    return pytensor.shared(array, borrow=True)
