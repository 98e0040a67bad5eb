"""An ensemble's covariance function: the empirical one, and a valid one fitted to it.

The empirical auto- and cross-covariances are the paper's equation 2.2. The fitted function is

    C(d) = Σ B_s ρ(d / ℓ_s),    each sill B_s positive semi-definite,

by least squares. This linear model of coregionalisation is valid jointly across components, which
auto- and cross-covariances fitted one by one are not.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special
from scipy.optimize import least_squares

from ..geo.sphere import EARTH_RADIUS_KM
from ..ops.correlation import FAMILIES
from .data import Runs

# Each ρ, which `correlation` makes positive definite on the sphere too.
KERNELS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "bessel": special.j0,
    "exponential": FAMILIES["matern12"],  # its earlier name, which "auto" reports
    "gaussian": lambda u: FAMILIES["power_exponential"](u**2 / 2),
    **{name: FAMILIES[name] for name in ("matern12", "matern32", "matern52")},
}
MOST_POINTS = 3000
_SLICES = 16
_BLOCK = 256
_LAST_DEGREE_BY_RECURRENCE = 500


@dataclass(frozen=True)
class Empirical:
    """Covariances by distance class. The first class is each point with itself.

    A class is cut into thin slices, so that a model can be averaged over the same distances as
    the data were. Its value at the class's mean distance would be biased by its curvature.
    """

    covariance: np.ndarray  # (class, component, component)
    pairs: np.ndarray  # (class,), ordered pairs
    slice_distance: np.ndarray  # (class, slice)
    slice_weight: np.ndarray  # (class, slice); each row sums to one
    sphere: bool

    @property
    def distance(self) -> np.ndarray:
        return self.average(self.slice_distance)

    def average(self, values: np.ndarray) -> np.ndarray:
        """Average a function of `slice_distance` over each class."""
        return (values * self.slice_weight).sum(axis=1)


def empirical_covariance(runs: Runs, bins: int | Sequence[float]) -> Empirical:
    """Estimate the covariance function by distance class (the paper's equation 2.2).

    Products are averaged over each point's neighbours in a class, then over the points that have
    any. `bins` is a number of classes, or their edges.
    """
    values, points = runs.values, runs.points
    if len(points.x) > MOST_POINTS:
        kept = np.random.default_rng(0).choice(len(points.x), MOST_POINTS, replace=False)
        values, points = values[:, kept], replace(points, x=points.x[kept])
    # r − 1, where the paper has r: the mean comes from the same runs.
    anomalies = (values - values.mean(axis=0)) / np.sqrt(len(values) - 1)
    anomalies = np.ascontiguousarray(anomalies.transpose(2, 1, 0))  # (component, point, run)
    distances = points.distances()
    edges = _edges(bins, distances)
    cuts = np.interp(np.arange((len(edges) - 1) * _SLICES + 1) / _SLICES, range(len(edges)), edges)

    # Class 0 is the point itself, and the last class collects what falls outside the edges.
    classes, components = len(edges) + 1, len(anomalies)
    covariance = np.zeros((classes, components, components))
    pairs = np.zeros(classes, dtype=int)
    weight, moment = np.zeros((2, classes * _SLICES))
    for start in range(0, len(distances), _BLOCK):
        block = distances[start : start + _BLOCK]
        rows = np.arange(len(block))
        slices = np.searchsorted(cuts, block, side="right") - 1 + _SLICES
        slices[block < edges[0]] = (classes - 1) * _SLICES
        slices[rows, start + rows] = 0
        labels = slices // _SLICES
        neighbourhood = (rows[:, None] * classes + labels).ravel()
        share = 1 / np.bincount(neighbourhood)[neighbourhood]
        slices, labels = slices.ravel(), labels.ravel()
        pairs += np.bincount(labels, minlength=classes)
        weight += np.bincount(slices, share, weight.size)
        moment += np.bincount(slices, share * block.ravel(), weight.size)
        for i, j in np.ndindex(components, components):
            products = anomalies[i, start : start + _BLOCK] @ anomalies[j].T
            covariance[:, i, j] += np.bincount(labels, share * products.ravel(), classes)

    filled = np.flatnonzero(pairs[:-1])
    weight, moment = (sums.reshape(classes, _SLICES)[filled] for sums in (weight, moment))
    total = weight.sum(axis=1, keepdims=True)
    covariance = covariance[filled] / total[:, None]
    slice_distance = moment / np.where(weight > 0, weight, 1)
    return Empirical(covariance, pairs[filled], slice_distance, weight / total, points.sphere)


def _edges(bins: int | Sequence[float], distances: np.ndarray) -> np.ndarray:
    if not distances.any():
        raise ValueError("All points are at one place: a covariance function needs distances.")
    if isinstance(bins, int | np.integer) and bins >= 2:
        # Classes widen with distance, so that a range far shorter than the region is resolved.
        return np.linspace(0, 1, int(bins) + 1) ** 1.5 * distances.max() * (1 + 1e-9)
    edges = np.asarray(bins, dtype=float)
    increasing = edges.ndim == 1 and len(edges) > 2 and (np.diff(edges) > 0).all()
    if not (increasing and edges[0] >= 0 and np.isfinite(edges[-1])):
        raise ValueError(
            f"bins is {bins!r}: give a number of distance classes (2 or more), "
            "or their increasing edges, such as [0, 5, 10, 15]."
        )
    return edges


@dataclass(frozen=True)
class Coregionalisation:
    """A linear model of coregionalisation, and its weighted RMS misfit over the variance."""

    kernel: str
    sphere: bool
    lengths: np.ndarray  # (term,)
    sills: np.ndarray  # (term, component, component)
    misfit: float

    def __call__(self, distance: np.ndarray) -> np.ndarray:
        """Return the covariances, of shape (*distance.shape, component, component)."""
        terms = [correlation(self.kernel, distance, length, self.sphere) for length in self.lengths]
        return np.tensordot(np.stack(terms, axis=-1), self.sills, axes=1)


def fit_coregionalisation(empirical: Empirical, kernel: str, terms: int) -> Coregionalisation:
    """Fit a linear model of coregionalisation by weighted least squares.

    Terms are added one at a time, each from a scan of lengths, since J₀ has many local minima.
    """
    sd = np.sqrt(np.diagonal(empirical.covariance[0]))
    scale = np.outer(sd, sd)
    # Fitted as correlations, so that the components' units do not matter.
    target = empirical.covariance / np.where(scale > 0, scale, 1)
    sqrt_weight = np.sqrt(_weights(empirical))
    target = sqrt_weight[:, None, None] * (target + target.transpose(0, 2, 1)) / 2
    size, sphere = len(sd), empirical.sphere

    def curve(log_length: float) -> np.ndarray:
        values = correlation(kernel, empirical.slice_distance, np.exp(log_length), sphere)
        return sqrt_weight * empirical.average(values)

    def unpack(vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows = vector.reshape(-1, 1 + size * size)
        factors = rows[:, 1:].reshape(-1, size, size)
        return rows[:, 0], factors @ factors.transpose(0, 2, 1)

    def residuals(vector: np.ndarray) -> np.ndarray:
        log_lengths, sills = unpack(vector)
        return (np.einsum("sc,sij->cij", [curve(v) for v in log_lengths], sills) - target).ravel()

    positive_distances = empirical.distance[empirical.distance > 0]
    scan = np.linspace(
        np.log(positive_distances.min() / 10), np.log(positive_distances.max() * 100), 240
    )
    candidates = [curve(v) for v in scan]
    log_lengths = np.empty(0)
    for count in range(1, terms + 1):
        chosen = [curve(v) for v in log_lengths]
        factors, costs = _best_factors(np.array([[*chosen, new] for new in candidates]), target)
        best = costs.argmin()
        start = np.column_stack([[*log_lengths, scan[best]], factors[best].reshape(count, -1)])
        low, high = np.full_like(start, -np.inf), np.full_like(start, np.inf)
        low[:, 0], high[:, 0] = scan[0], scan[-1]
        solution = least_squares(
            residuals, start.ravel(), bounds=(low.ravel(), high.ravel()), ftol=1e-6, max_nfev=60
        )
        log_lengths, sills = unpack(solution.x)
    order = log_lengths.argsort()
    misfit = float(np.sqrt(2 * solution.cost / np.count_nonzero(sd)))
    lengths = np.exp(log_lengths[order])
    return Coregionalisation(kernel, sphere, lengths, sills[order] * scale, misfit)


def _weights(empirical: Empirical) -> np.ndarray:
    """Return each class's weight: its pairs over its squared distance.

    Short distances decide both a test and a network's design.
    """
    apart = empirical.distance > 0
    # The floor keeps one pair of nearly coincident points from outweighing all the rest.
    weights = empirical.pairs / np.maximum(empirical.distance, empirical.distance.max() / 50) ** 2
    weights[~apart] = weights[apart].max()
    return weights / weights.sum()


def _best_factors(curves: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fit the sills to each candidate set of curves by the Goulard-Voltz algorithm.

    It solves for one sill at a time, and clips its eigenvalues. ``curves`` is (candidate, term,
    class). Returns the sills' matrix square roots, and each candidate's sum of squares.
    """
    sills = np.zeros(curves.shape[:2] + target.shape[1:])
    factors = np.zeros_like(sills)
    residual = np.broadcast_to(target, (len(curves), *target.shape)).copy()
    for term in list(range(curves.shape[1])) * (1 if curves.shape[1] == 1 else 20):
        curve = curves[:, term, :, None, None]
        residual += curve * sills[:, term, None]
        values, vectors = np.linalg.eigh((curve * residual).sum(axis=1) / (curve**2).sum(axis=1))
        # Not quite zero, where a factor's gradient would vanish.
        factors[:, term] = vectors * np.sqrt(np.maximum(values, 1e-6))[:, None]
        sills[:, term] = factors[:, term] @ factors[:, term].transpose(0, 2, 1)
        residual -= curve * sills[:, term, None]
    return factors, (residual**2).sum(axis=(1, 2, 3))


def correlation(kernel: str, distance: np.ndarray, length: float, sphere: bool) -> np.ndarray:
    """Return the correlation at each distance (great-circle kilometres on the sphere)."""
    if not sphere:
        return KERNELS[kernel](distance / length)
    angle = np.minimum(distance / EARTH_RADIUS_KM, np.pi)
    if kernel != "bessel":
        # Valid in three dimensions, and so on the sphere as functions of the chord.
        return KERNELS[kernel](2 * EARTH_RADIUS_KM * np.sin(angle / 2) / length)
    # J₀ is not. Its counterpart is P_n(cos θ) ≈ J₀((n + ½)θ), mixed between whole degrees.
    degree, fraction = divmod(max(EARTH_RADIUS_KM / length - 0.5, 0.0), 1)
    below, above = legendre(int(degree), angle), legendre(int(degree) + 1, angle)
    return (1 - fraction) * below + fraction * above


def legendre(degree: int, angle: np.ndarray) -> np.ndarray:
    """Return the Legendre polynomial P_degree(cos angle), at a cost bounded in the degree."""
    if degree <= _LAST_DEGREE_BY_RECURRENCE:
        return special.eval_legendre(degree, np.cos(angle))
    # Two terms of the expansion in Bessel functions: good to 1e-8 from this degree on.
    near = np.maximum(np.minimum(angle, np.pi - angle), 1e-30)
    order = degree + 0.5
    slope = (near / np.tan(near) - 1) / (8 * order * near)
    value = special.j0(order * near) + slope * special.j1(order * near)
    sign = np.where(angle > np.pi / 2, (-1) ** degree, 1)
    return sign * np.sqrt(near / np.sin(near)) * value
