"""A normal vector with covariance D + F·Fᵀ: observations of uncertain EOF loadings, in white noise.

The n observations are U·x plus noise of variance D, where x holds k loadings at T times. Over time,
loading e is modes[e]·z, and z has independent normal entries. So F = U·B with B = modes·√variance,
and by Woodbury's identity the only matrix factorised is A = I + FᵀD⁻¹F, of side kT (Higdon et al.
2008, Result 1). The cost is linear in n. Loadings without variance stay out of A.

`woodbury` does that for any U, and `warped_normal` reads its U through a warp. Here U is fixed:
observation i is rowsᵢ·x(tᵢ), with tᵢ ``fraction``ᵢ of the way from time ``step``ᵢ to the next.

Shapes: ``values``, ``noise`` (a variance), ``step`` and ``fraction`` (n,); z's ``mean`` and
``variance`` (k, T); ``modes`` (k, time, mode); ``rows`` (n, k).
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numba import njit

from .density import DensityOp
from .linalg import lapack
from .linalg.lapack import add, dot

_kernel = njit(cache=True, nogil=True, fastmath={"reassoc", "contract"}, error_model="numpy")


class Conditioned(NamedTuple):
    """The log-density, its gradients, and the loadings given the observations."""

    log_density: float
    score: np.ndarray  # C⁻¹(y − m), which is minus the gradient in the values
    by_mean: np.ndarray
    by_variance: np.ndarray
    by_noise: np.ndarray
    uncertain: np.ndarray  # the c loadings that have any variance; the rest stay out of A
    information: np.ndarray  # FᵀD⁻¹F, (c·T, c·T)
    loadings: np.ndarray  # their mean, (T, k)
    covariance: np.ndarray  # that of the uncertain ones at each time and the next, (T, 2c, 2c)


@_kernel
def woodbury(
    values: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
    noise: np.ndarray,
    modes: np.ndarray,
    columns: np.ndarray,
    groups: np.ndarray,
    by_columns: np.ndarray | None,
) -> Conditioned:
    """Condition the loadings on ``values``, which are sorted into groups by time.

    Each row of ``groups`` is (t, width, lo, hi): observations lo:hi are columns[:width, lo:hi]ᵀ
    times the loadings at time t, followed by those at t + 1 if the width is 2k and not k. With n
    last, the inner loops are long and vectorise. ``by_columns``, if given, is filled in with the
    gradient in ``columns``, and may be that same array. At −∞, the gradients mean nothing.
    """
    n, (k, times) = len(values), mean.shape
    uncertain = _uncertain(variance)
    count = len(uncertain)
    root, sd = np.zeros((count, times + 1, times)), np.empty(count * times)
    for p in range(len(sd)):
        e, j = uncertain[p // times], p % times
        sd[p] = np.sqrt(variance[e, j] + 1e-100)  # so that a variance of 0 has a gradient
        for t in range(times):
            root[p // times, t, j] = modes[e, t, j] * sd[p]
    total, scale = n * np.log(2 * np.pi), np.empty(n)  # −2·log-density, and 1/√D
    for i in range(n):
        scale[i] = 1 / np.sqrt(noise[i])
    for i in range(0, n, 4):  # A logarithm is slow. Four fit in one, for variances within 1e±150.
        product = 1.0
        for j in range(i, min(i + 4, n)):
            product *= scale[j]
        total -= 2 * np.log(product)
    blocks = [_whiten(columns[:width], lo, hi, uncertain, k, scale) for _, width, lo, hi in groups]
    information = _information(root, blocks, groups)
    inner = information.copy()
    for p in range(len(sd)):
        inner[p, p] += 1.0
    total += lapack.cholesky(inner)

    # Take the loadings' prior mean from the values, and then the change that the values ask for.
    residual, score, loadings = values.copy(), np.empty(n), np.zeros((times, k))
    pull = _shift(loadings, residual, score, mean, scale, modes, columns, groups)
    white, change = np.empty(len(sd)), np.zeros((k, times))
    for p in range(len(sd)):
        white[p] = pull[uncertain[p // times], p % times] * sd[p]
    _solve(inner, white)
    for p in range(len(sd)):
        change[uncertain[p // times], p % times] = white[p] * sd[p]
    by_mean = _shift(loadings, residual, score, change, scale, modes, columns, groups)
    # The quadratic form is taken as two sums of squares, since Woodbury's difference cancels.
    total += dot(white, white) + dot(residual, score)

    lapack.invert_triangle(inner)
    lapack.triangle_times_transpose(inner)
    lapack.mirror(inner)
    by_variance = np.zeros((k, times))
    for p in range(len(sd)):
        e, j = uncertain[p // times], p % times
        # Two forms of the same. The first keeps its digits where the data dominate.
        if inner[p, p] < 0.5:
            by_mean[e, j], explained = white[p] / sd[p], 1 - inner[p, p]
        else:
            explained = dot(inner[p], information[p])
        by_variance[e, j] = (by_mean[e, j] ** 2 - explained / sd[p] ** 2) / 2

    # The other gradients need only the loadings' covariance within each group.
    covariance, by_noise = _covariance(root, inner), np.zeros(n)
    for g, block in enumerate(blocks):
        t, width, lo, hi = groups[g]
        spread = np.dot(covariance[t, : len(block), : len(block)].copy(), block)
        for c in range(len(block)):
            _add_product(by_noise[lo:hi], spread[c], block[c], 1.0)
        if by_columns is not None:
            for e in range(width):
                target, own_score = by_columns[e, lo:hi], score[lo:hi]
                loading = loadings[t + e // k, e % k]
                for i in range(hi - lo):
                    target[i] = loading * own_score[i]
            for c in range(len(block)):
                e = c // count * k + uncertain[c % count]
                _add_product(by_columns[e, lo:hi], spread[c], scale[lo:hi], -1.0)
    for i in range(n):  # So far it holds the leverages, the diagonal of D⁻¹·F·A⁻¹·Fᵀ.
        by_noise[i] = (score[i] ** 2 - (1 - by_noise[i]) * scale[i] ** 2) / 2
    gradients = score, by_mean, by_variance, by_noise
    log_density = -total / 2 if np.isfinite(total) else -np.inf
    return Conditioned(log_density, *gradients, uncertain, information, loadings, covariance)


@_kernel
def _uncertain(variance: np.ndarray) -> np.ndarray:
    """The loadings that have any variance; or else the first, so that A is not empty."""
    found, count = np.zeros(len(variance), np.int64), 0
    for e in range(len(variance)):
        if variance[e].any():
            found[count] = e
            count += 1
    return found[: max(count, 1)]


@_kernel
def _shift(
    loadings: np.ndarray,
    residual: np.ndarray,
    score: np.ndarray,
    z: np.ndarray,
    scale: np.ndarray,
    modes: np.ndarray,
    columns: np.ndarray,
    groups: np.ndarray,
) -> np.ndarray:
    """Move modes·z from the residual r to the loadings. Set score = D⁻¹r; return modesᵀUᵀ·score."""
    k, times = z.shape
    x, sums, pull = np.empty(times * k), np.zeros(times * k), np.zeros((k, times))
    for e in range(k):
        for t in range(times):
            x[t * k + e] = dot(modes[e, t], z[e])
            loadings[t, e] += x[t * k + e]
    for t, width, lo, hi in groups:
        own_residual, own_score, own_scale = residual[lo:hi], score[lo:hi], scale[lo:hi]
        for e in range(width):
            add(own_residual, columns[e, lo:hi], -x[t * k + e])
        for i in range(hi - lo):
            own_score[i] = own_residual[i] * own_scale[i] ** 2
        for e in range(width):
            sums[t * k + e] += dot(own_score, columns[e, lo:hi])
    for e in range(k):
        for t in range(times):
            add(pull[e], modes[e, t], sums[t * k + e])
    return pull


@_kernel
def _whiten(
    columns: np.ndarray, lo: int, hi: int, uncertain: np.ndarray, k: int, scale: np.ndarray
) -> np.ndarray:
    """A group's block of Uᵀ/√D, for the uncertain loadings."""
    count, own_scale = len(uncertain), scale[lo:hi]
    block = np.empty((len(columns) // k * count, hi - lo))
    for c in range(len(block)):
        row = columns[c // count * k + uncertain[c % count], lo:hi]
        for i in range(hi - lo):
            block[c, i] = row[i] * own_scale[i]
    return block


@_kernel
def _information(root: np.ndarray, blocks: list[np.ndarray], groups: np.ndarray) -> np.ndarray:
    """FᵀD⁻¹F, from B's blocks ``root`` (c, T + 1, T), each ending in a row of zeros."""
    count, _, times = root.shape
    # UᵀD⁻¹U links each time only with itself and the next.
    own, onward = np.zeros((times + 1, count, count)), np.zeros((times + 1, count, count))
    for g, block in enumerate(blocks):
        t, gram = groups[g, 0], np.dot(block, block.T)
        for e in range(count):
            for f in range(count):
                own[t, e, f] += gram[e, f]
                if len(block) > count:
                    onward[t, e, f] += gram[e, count + f]
                    own[t + 1, e, f] += gram[count + e, count + f]
    information = np.empty((count * times, count * times))
    for e in range(count):
        lines = np.empty((times, (count - e) * times))
        for t in range(times):
            for f in range(e, count):
                # At t = 0, the index −1 reads the padding.
                back, here, ahead = onward[t - 1, f, e], own[t, e, f], onward[t, e, f]
                line, earlier = lines[t, (f - e) * times :], root[f, t - 1]
                now, later = root[f, t], root[f, t + 1]
                for j in range(times):
                    line[j] = back * earlier[j] + here * now[j] + ahead * later[j]
        for j, line in enumerate(np.dot(root[e, :times].T, lines)):
            lapack.copy(information[e * times + j, e * times :], line)
    lapack.mirror(information)
    return information


@_kernel
def _covariance(root: np.ndarray, inverse: np.ndarray) -> np.ndarray:
    """The blocks of B·A⁻¹·Bᵀ at each time and the next."""
    count, _, times = root.shape
    pairs = np.zeros((times, 2 * count, 2 * count))
    for e in range(count):
        lines = np.dot(root[e], inverse[e * times : (e + 1) * times])
        for t in range(times):
            for f in range(count):
                line, now, later = lines[t, f * times :], root[f, t], root[f, t + 1]
                here, ahead = 0.0, 0.0
                for j in range(times):
                    here += line[j] * now[j]
                    ahead += line[j] * later[j]
                pairs[t, e, f], pairs[t, e, count + f], pairs[t, count + f, e] = here, ahead, ahead
                if t > 0:
                    pairs[t - 1, count + e, count + f] = here
    return pairs


@_kernel
def _solve(upper: np.ndarray, x: np.ndarray) -> None:
    """Replace x by A⁻¹x, given A's Cholesky factor."""
    for p in range(len(x)):
        x[p] /= upper[p, p]
        add(x[p + 1 :], upper[p, p + 1 :], -x[p])
    for p in range(len(x) - 1, -1, -1):
        x[p] = (x[p] - dot(upper[p, p + 1 :], x[p + 1 :])) / upper[p, p]


@_kernel
def _add_product(target: np.ndarray, a: np.ndarray, b: np.ndarray, factor: float) -> None:
    for i in range(len(target)):
        target[i] += factor * a[i] * b[i]


class Basis(NamedTuple):
    """U as `woodbury` takes it, and the order that sorts the observations into its groups."""

    columns: np.ndarray
    groups: np.ndarray
    order: np.ndarray


@_kernel
def fixed_basis(rows: np.ndarray, step: np.ndarray, fraction: np.ndarray, times: int) -> Basis:
    """Group the observations that are at each time, and those in the gap after it."""
    n, k = rows.shape
    half_steps, cursor = np.empty(n, np.int64), np.zeros(2 * times, np.int64)
    for i in range(n):
        # Rounding can put an observation just beyond the last time.
        half_steps[i] = min(2 * step[i] + (fraction[i] > 0), 2 * times - 2)
        cursor[half_steps[i]] += 1
    groups, count, lo = np.empty((2 * times, 4), np.int64), 0, 0
    for g in range(2 * times):
        size = cursor[g]
        if size:
            groups[count, 0], groups[count, 1] = g // 2, (1 + g % 2) * k
            groups[count, 2], groups[count, 3] = lo, lo + size
            cursor[g], lo, count = lo, lo + size, count + 1
    order, columns = np.empty(n, np.int64), np.empty((2 * k if fraction.any() else k, n))
    for i, half_step in enumerate(half_steps):
        order[cursor[half_step]] = i
        cursor[half_step] += 1
    for _, width, lo, hi in groups[:count]:
        for m in range(lo, hi):
            row, later = rows[order[m]], fraction[order[m]]
            for e in range(k):
                columns[e, m] = (1 - later) * row[e]
            for e in range(width - k):
                columns[k + e, m] = later * row[e]
    return Basis(columns, groups[:count], order)


@_kernel
def reduced_normal(
    values: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
    noise: np.ndarray,
    modes: np.ndarray,
    rows: np.ndarray,
    step: np.ndarray,
    fraction: np.ndarray,
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The log-density, and its gradients in the first four arguments."""
    columns, groups, order = fixed_basis(rows, step, fraction, mean.shape[1])
    given = woodbury(values[order], mean, variance, noise[order], modes, columns, groups, None)
    by_values, by_noise = np.zeros(len(order)), np.zeros(len(order))
    if given.log_density == -np.inf:
        return -np.inf, by_values, np.zeros(mean.shape), np.zeros(mean.shape), by_noise
    for m, i in enumerate(order):
        by_values[i], by_noise[i] = -given.score[m], given.by_noise[m]
    return given.log_density, by_values, given.by_mean, given.by_variance, by_noise


class ReducedNormal(DensityOp):
    """`reduced_normal` in a graph."""

    kernel = staticmethod(reduced_normal)
    differentiable = 4


class LowRankNormal:
    """An `ObservationNormal`, and the loadings given the values, in O(n) memory."""

    def __init__(
        self,
        values: np.ndarray,
        mean: np.ndarray,
        variance: np.ndarray,
        noise: np.ndarray,
        modes: np.ndarray,
        basis: Basis,
    ) -> None:
        columns, groups, order = basis
        moments = np.array(mean, order="C"), np.array(variance, order="C")
        self._given = woodbury(values[order], *moments, noise[order], modes, columns, groups, None)
        self._variance, self._noise, self._modes, self._basis = variance, noise, modes, basis
        self._place = np.empty_like(order)  # of each observation, once they are sorted
        self._place[order] = np.arange(len(order))

    def score(self) -> np.ndarray:
        return self._given.score[self._place]

    def precision_diagonal(self) -> np.ndarray:
        return (self._given.score**2 - 2 * self._given.by_noise)[self._place]

    def precision_block(self, index: np.ndarray) -> np.ndarray:
        part = self._observed(self._spectrum[2], index) / self._noise[index, None]
        return np.diag(1 / self._noise[index]) - part @ part.T

    def whitened(self) -> np.ndarray:
        """By the symmetric root, so that each residual stays with its own observation."""
        roots, axes, directions = self._spectrum
        white = (np.sqrt(self._variance) * self._given.by_mean)[self._given.uncertain].ravel()
        loadings = directions @ (white @ axes * roots / (1 + roots))
        explained = self._observed(loadings[..., None], np.arange(len(self._noise)))[:, 0]
        return (self._noise * self.score() + explained) / np.sqrt(self._noise)

    def updated_loadings(self) -> tuple[np.ndarray, np.ndarray]:
        """Mean (k·T,) and covariance of the loadings, given the values."""
        mean = self._given.loadings.T.ravel()
        root = self._spectrum[2].reshape(len(mean), -1)
        return mean, root @ root.T

    def loadings_by_time(self) -> tuple[np.ndarray, np.ndarray]:
        """Only their mean (T, k) and covariance (T, k, k) at each time, which cost nothing more."""
        mean, uncertain = self._given.loadings, self._given.uncertain
        covariance, count = np.zeros((*mean.shape, mean.shape[1])), len(uncertain)
        covariance[:, uncertain[:, None], uncertain] = self._given.covariance[:, :count, :count]
        return mean, covariance

    def _observed(self, loadings: np.ndarray, index: np.ndarray) -> np.ndarray:
        """U[index] times each of several sets of loadings (k, T, sets)."""
        (k, _, sets), place = loadings.shape, self._place[index]
        result = np.empty((len(place), sets))
        for t, width, lo, hi in self._basis.groups:
            own = (lo <= place) & (place < hi)
            spanned = loadings[:, t : t + width // k].swapaxes(0, 1).reshape(width, sets)
            result[own] = self._basis.columns[:width, place[own]].T @ spanned
        return result

    @cached_property
    def _spectrum(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """s and V with A = V·s²·Vᵀ; and B·V/s (k, T, c·T), a root of the loadings' covariance."""
        uncertain, times = self._given.uncertain, self._modes.shape[1]
        strength, axes = np.linalg.eigh(self._given.information)
        roots = np.sqrt(1 + strength.clip(0))
        blocks = (self._modes * np.sqrt(self._variance)[:, None])[uncertain]
        directions = np.zeros((*self._variance.shape, len(roots)))
        directions[uncertain] = blocks @ (axes / roots).reshape(len(uncertain), times, -1)
        return roots, axes, directions
