"""What a solver is given: the points of observations and predictions, and their covariance."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, Protocol, Self

import numpy as np
import pandas as pd
import pytensor
from pytensor.tensor import TensorVariable
from scipy.spatial import KDTree

from ...core.likelihood import Factorised, ObservationNormal
from ...core.types import Tensor
from ...ops.correlation import Correlation, Kernel

# Coordinates count as rounded copies within this part of the extent, and a tenth of the spacing.
_ROUNDING = 2e-4
# A grid cell costs a small fraction of a kernel evaluation, so even a sparse grid is worth using.
_LEAST_FILL = 1 / 16
_CHUNK = 1024
_LARGEST_CONSTANT = 4


@dataclass(frozen=True)
class Layout:
    """N observations, source after source, at n distinct points in p dimensions."""

    points: np.ndarray  # (n, p)
    index: np.ndarray  # (N,) each observation's point
    starts: np.ndarray  # (k + 1,) where each source begins

    @property
    def sizes(self) -> np.ndarray:
        return np.diff(self.starts)

    @property
    def spans(self) -> list[slice]:
        return [slice(a, b) for a, b in zip(self.starts, self.starts[1:], strict=False)]

    @property
    def source_index(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @property
    def axes(self) -> list[str]:
        p = self.points.shape[1]
        return list("xyz"[:p]) if p <= 3 else [f"x{i + 1}" for i in range(p)]

    @property
    def centre(self) -> np.ndarray:
        return (self.points.min(0) + self.points.max(0)) / 2

    @property
    def extent(self) -> np.ndarray:
        return _extent(self.points)


def lay_out(coordinates: Sequence[np.ndarray]) -> Layout:
    """Match the sources' points. A shared point has the coordinates of the first source with it."""
    coordinates = [x.astype(float) for x in coordinates]
    everything = np.concatenate(coordinates)
    if (everything == everything[0]).all():
        raise ValueError(f"Every observation is at the same point, {everything[0]}.")
    extent = _extent(everything)
    distinct = [distinct_rows(x) for x in coordinates]
    # Only points that come near an earlier source's need the spacing, which is costly to find.
    tolerance = cache(lambda: min(_least_spacing(x / extent) for x, _ in distinct) / 10)
    points, indices = everything[:0], []
    for x, inverse in distinct:
        distance, index = _tree(points / extent).query(x / extent, distance_upper_bound=_ROUNDING)
        new = np.isinf(distance)
        if distance[~new].any():
            new = distance > tolerance()
        index[new] = len(points) + np.arange(new.sum())
        points = np.concatenate([points, x[new]])
        indices.append(index[inverse])
    starts = np.cumsum([0, *map(len, coordinates)])
    return Layout(points, np.concatenate(indices).astype(np.int64), starts)


def _extent(points: np.ndarray) -> np.ndarray:
    """The width along each axis. An axis without any borrows the widest; a lone point has 1."""
    extent = np.ptp(points, axis=0)
    return np.where(extent > 0, extent, extent.max() or 1.0)


def distinct_rows(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct points in the order that they occur, and each row's position among those."""
    label = pd.DataFrame(x).groupby(list(range(x.shape[1])), sort=False).ngroup().to_numpy()
    return x[np.unique(label, return_index=True)[1]], label


def _least_spacing(distinct: np.ndarray) -> float:
    return float(_tree(distinct).query(distinct, k=2)[0][:, 1].min())


def _tree(points: np.ndarray) -> KDTree:
    # Several times quicker to build, and each is asked only once.
    return KDTree(points, balanced_tree=False, compact_nodes=False)


class Targets:
    """Points (m, p), or boxes. On a grid in the plane, product kernels separate."""

    def __init__(self, x: np.ndarray) -> None:
        self.x = x
        self.grid: list[np.ndarray] | None = None
        if x.shape[1] == 2:
            (east, columns), (north, rows) = (np.unique(v, return_inverse=True) for v in x.T)
            if len(x) >= _LEAST_FILL * len(east) * len(north):
                self.grid, self.cells = [east, north], rows * len(east) + columns

    def weighted_sum(
        self, correlation: Correlation | None, points: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """Σᵢ weightᵢ · correlation(x, pointᵢ) at each target, (d, m), for weights (n, d)."""
        if correlation is None:
            return np.zeros((weights.shape[1], len(self.x)))
        if correlation.is_product and weights.shape[1] == 1 and self.grid:
            east, north = (
                correlation.along(axis)(line[:, None], points[:, axis::2])
                for axis, line in enumerate(self.grid)
            )
            return ((north * weights.T) @ east.T).reshape(1, -1)[:, self.cells]
        chunks = np.split(self.x, range(_CHUNK, len(self.x), _CHUNK))
        return np.vstack([correlation(x, points) @ weights for x in chunks]).T


type BySource[Where] = Callable[[int, Where], np.ndarray]
# For a source and m targets: the discrepancy and its bias, given each of d residuals, (d, 2, m).
type Means = BySource[Targets]
# For a source and points (m, p): those of the discrepancy, its bias and their sum, (3, m).
type Variances = BySource[np.ndarray]

# The precision times each of d residuals (d, N), and its diagonal (N,).
type Scores = tuple[np.ndarray, np.ndarray]


class Covariance(NamedTuple):
    """Symbolic or numeric. Ranges have one entry if their kernel is isotropic."""

    noise: Tensor  # (N,) variances
    bias_sd: Tensor  # (k,)
    bias_range: Tensor  # (k, p)
    bias_power: Tensor  # (k,)
    discrepancy_sd: Tensor  # ()
    discrepancy_range: Tensor  # (p,)
    discrepancy_power: Tensor  # ()

    def of(self, rows: np.ndarray, sources: np.ndarray | slice = slice(None)) -> Self:
        """That of some observations, and of some sources."""
        sd, ranges, power = (own[sources] for own in self[1:4])
        return self._replace(
            noise=self.noise[rows], bias_sd=sd, bias_range=ranges, bias_power=power
        )


class KnownCovariances(NamedTuple):
    """Those between the errors of one source's observations. The variances are part of the noise.

    That of observations i and j is ``entries[at[0, i] + at[1, j]]``. A source that has none has
    −1 for ``at``, and if no source has any there are no ``entries``.
    """

    entries: np.ndarray = np.empty(0)
    at: np.ndarray = np.empty((2, 0), np.int64)

    @classmethod
    def from_matrices(cls, matrices: Sequence[np.ndarray | None], sizes: np.ndarray) -> Self:
        if all(matrix is None for matrix in matrices):
            return cls()
        entries, at = np.empty(0), []
        for matrix, n in zip(matrices, sizes, strict=True):
            if matrix is None:
                at.append(np.full((2, n), -1))
            else:
                at.append(np.array([len(entries) + n * np.arange(n), np.arange(n)]))
                entries = np.append(entries, matrix - np.diag(np.diag(matrix)))
        return cls(entries, np.hstack(at))

    def of(self, rows: np.ndarray) -> Self:
        return self._replace(at=self.at[:, rows].copy()) if self.entries.size else self

    def matrix(self, span: slice) -> np.ndarray | None:
        """Those of one source."""
        starts, columns = self.at[:, span]
        return self.entries[starts[:, None] + columns] if (starts >= 0).any() else None


@dataclass(frozen=True)
class Structure:
    """Where the observations are, and which processes there are (None for an absent one).

    S-GaSP is a GaSP with a pseudo-observation of zero at each of the n points, of the variance
    τ²·n/λ_z. ``pseudo_variance`` is that n/λ_z, and zero for a GaSP. In a part of a larger model,
    a point's pseudo-observation may count ``pseudo_weight`` times.
    """

    layout: Layout
    has_length_unit: np.ndarray  # (k,) whether all the axes of a source's x have one
    bias: Kernel | None
    discrepancy: Kernel | None
    pseudo_variance: float
    pseudo_weight: np.ndarray | float = 1.0
    known: KnownCovariances = KnownCovariances()  # noqa: RUF009 (it is a tuple)
    spread: np.ndarray | None = None  # (n, p) the variance of position, if the points are boxes

    @property
    def supports(self) -> np.ndarray:
        """The points, as a `Correlation` takes them."""
        points = self.layout.points
        return points if self.spread is None else np.hstack([points, self.spread])

    @property
    def separates(self) -> bool:
        """Whether its kernels are products over the axes, and so are quick on a grid."""
        return not any(k.isotropic or k.free_power for k in (self.bias, self.discrepancy) if k)

    def bias_at(self, covariance: Covariance, source: int) -> Correlation | None:
        own = covariance.bias_range[source], covariance.bias_power[source]
        return self.bias.at(*own, len(self.layout.axes)) if self.bias else None

    def discrepancy_at(self, covariance: Covariance) -> Correlation | None:
        shared = covariance.discrepancy_range, covariance.discrepancy_power
        return self.discrepancy.at(*shared, len(self.layout.axes)) if self.discrepancy else None

    def op_parameters(self, covariance: Covariance) -> tuple[Tensor, ...]:
        """The ops' differentiable arguments after the residual."""
        noise, bias_sd, bias_range, bias_power, sd, ranges, power = covariance
        own, shared = (k or Kernel.named("matern12") for k in (self.bias, self.discrepancy))
        axes = len(self.layout.axes)
        bias = bias_sd**2, own.falloff(bias_range, bias_power, axes)
        discrepancy = sd**2, shared.falloff(ranges, power, axes)
        return noise, *bias, *discrepancy, sd**2 * self.pseudo_variance

    @property
    def op_constants(self) -> list[np.ndarray]:
        """The ops' last four arguments."""
        shapes = [k.shape if k else np.empty(0) for k in (self.bias, self.discrepancy)]
        return [*shapes, *self.known]


def in_graph(constants: Sequence[np.ndarray]) -> list[Tensor]:
    """Numba cannot cache a graph that holds a large constant."""
    return [pytensor.shared(x, borrow=True) if x.size > _LARGEST_CONSTANT else x for x in constants]


class Solver(Protocol):
    """Residuals are the observations less their mean, (N,)."""

    structure: Structure
    # Whether conditioning costs so much that a prediction uses one covariance for all its draws.
    pools_draws: bool

    def log_density(self, residual: Tensor, covariance: Covariance) -> TensorVariable: ...

    def factorised(self, residual: Tensor, covariance: Covariance) -> Factorised | None:
        """The same by way of the covariance's factors, unless those take too much memory."""

    def scores(self, residuals: np.ndarray, covariance: Covariance) -> Scores:
        """Those of each of d residuals (d, N)."""

    def draw(self, rng: np.random.Generator, covariance: Covariance) -> np.ndarray:
        """A residual: discrepancy, bias and noise, from their priors."""

    def condition(self, residual: np.ndarray, covariance: Covariance) -> ObservationNormal: ...

    def means(self, residuals: np.ndarray, covariance: Covariance) -> Means:
        """The processes' means, given each of d residuals (d, N)."""

    def variances(self, covariance: Covariance) -> Variances: ...
