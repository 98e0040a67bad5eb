"""The solvers' common interface, and the conversion of a `Covariance` to the ops' arguments."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np
import pytensor
from pytensor.tensor import TensorVariable

from ...core.likelihood import Factorised
from ...core.types import Tensor
from ...ops import low_rank
from ...ops.correlation import Correlation
from ...ops.density import DensityOp, FactorOp
from ...ops.linalg import lapack
from ..covariance import Covariance, LowRank

SINGULAR = "The covariance is singular at this draw. Allow more noise (noise_sd)."
# A grid cell costs a small fraction of a kernel evaluation, so even a sparse grid is worth using.
_LEAST_FILL = 1 / 16
_CHUNK = 1024
_LARGEST_CONSTANT = 4


class Targets:
    """Prediction points (m, p) or boxes, with any low-rank term's ``basis`` (r, m) at them.

    On a grid in the plane, a product kernel is evaluated one axis at a time.
    """

    def __init__(self, x: np.ndarray, basis: np.ndarray | None = None) -> None:
        self.x = x
        self.basis = np.empty((0, len(x))) if basis is None else basis
        self.grid: list[np.ndarray] | None = None
        if x.shape[1] == 2:
            (east, columns), (north, rows) = (np.unique(v, return_inverse=True) for v in x.T)
            if len(x) >= _LEAST_FILL * len(east) * len(north):
                self.grid, self.cells = [east, north], rows * len(east) + columns

    def weighted_sum(
        self, correlation: Correlation, points: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """Return Σᵢ weightᵢ · correlation(x, pointᵢ) at each target, (d, m), for weights (n, d)."""
        if correlation.is_product and weights.shape[1] == 1 and self.grid:
            east, north = (
                correlation.along(axis)(line[:, None], points[:, axis::2])
                for axis, line in enumerate(self.grid)
            )
            return ((north * weights.T) @ east.T).reshape(1, -1)[:, self.cells]
        chunks = np.split(self.x, range(_CHUNK, len(self.x), _CHUNK))
        return np.vstack([correlation(x, points) @ weights for x in chunks]).T


# For a source and m targets: the discrepancy and its bias, given each of d residuals, (d, 2, m).
type Means = Callable[[int, Targets], np.ndarray]


class Inverse(Protocol):
    """The precision C⁻¹ of a covariance whose parameters are numbers, and kriging by it.

    The discrepancy is the sum of the shared process and the low-rank term.
    """

    def times(self, residuals: np.ndarray) -> np.ndarray:
        """Return C⁻¹r for each of d residuals (d, N)."""

    def diagonal(self) -> np.ndarray: ...

    def block(self, index: np.ndarray) -> np.ndarray:
        """Return the submatrix of C⁻¹ with the rows and columns ``index``."""

    def whiten(self, residual: np.ndarray) -> np.ndarray:
        """Multiply a residual (N,) by a square root of the precision."""

    def means(self, residuals: np.ndarray) -> Means:
        """Return the processes' posterior means, given each of d residuals (d, N)."""

    def variances(self, source: int, targets: Targets) -> np.ndarray:
        """Return the posterior variances (3, m) of the discrepancy, a source's bias, and both."""


@dataclass(frozen=True)
class Conditioned:
    """The `ObservationNormal` of one residual."""

    inverse: Inverse
    residual: np.ndarray

    def score(self) -> np.ndarray:
        return self.inverse.times(self.residual[None])[0]

    def precision_diagonal(self) -> np.ndarray:
        return self.inverse.diagonal()

    def precision_block(self, index: np.ndarray) -> np.ndarray:
        return self.inverse.block(index)

    def whitened(self) -> np.ndarray:
        return self.inverse.whiten(self.residual)


class WithLowRank:
    """An `Inverse` plus a low-rank term, by the Woodbury identity of `ops.low_rank`."""

    def __init__(self, base: Inverse, term: LowRank) -> None:
        self._base, self._basis = base, term.basis
        update = low_rank.update(term.basis, base.times(term.basis), np.asarray(term.prior, float))
        if np.isnan(update.log_determinant):
            raise ValueError(SINGULAR)
        self._gram, self._posterior_factor, self._downdate, _ = update

    def times(self, residuals: np.ndarray) -> np.ndarray:
        return self._base.times(residuals) - residuals @ self._downdate.T @ self._downdate

    def diagonal(self) -> np.ndarray:
        return self._base.diagonal() - np.square(self._downdate).sum(0)

    def block(self, index: np.ndarray) -> np.ndarray:
        return self._base.block(index) - self._downdate[:, index].T @ self._downdate[:, index]

    def whiten(self, residual: np.ndarray) -> np.ndarray:
        """Whiten by the base precision, corrected by a symmetric square root for the term."""
        explained, eigenvectors = np.linalg.eigh(
            self._posterior_factor @ self._gram @ self._posterior_factor.T
        )
        projection = (
            self._downdate @ residual @ eigenvectors / (1 + np.sqrt(np.maximum(1 - explained, 0)))
        )
        return self._base.whiten(
            residual - eigenvectors @ projection @ self._posterior_factor @ self._basis
        )

    def means(self, residuals: np.ndarray) -> Means:
        coefficients = residuals @ self._downdate.T @ self._posterior_factor
        base_means = self._base.means(residuals - coefficients @ self._basis)

        def at(source: int, targets: Targets) -> np.ndarray:
            means = base_means(source, targets)
            means[:, 0] += coefficients @ targets.basis
            return means

        return at

    def variances(self, source: int, targets: Targets) -> np.ndarray:
        """Apply the law of total variance over the low-rank term's coefficients."""
        changes = -self._base.means(self._posterior_factor @ self._basis)(source, targets)
        changes[:, 0] += self._posterior_factor @ targets.basis
        added = np.vstack([np.square(changes).sum(0), np.square(changes.sum(1)).sum(0)])
        return self._base.variances(source, targets) + added


class Solver(ABC):
    """A solver for every covariance that differs from ``covariance`` in its parameters alone.

    Residuals are the observations less their mean, (N,).
    """

    # Whether conditioning costs so much that a prediction uses one covariance for all its draws.
    pools_draws: ClassVar[bool]
    # The log-density as one op, and then as two: the factorisation and the solve.
    ops: ClassVar[tuple[type[DensityOp], type[FactorOp], type[DensityOp]]]
    plan: Sequence[np.ndarray]  # the ops' trailing arguments

    def __init__(self, covariance: Covariance) -> None:
        self.covariance = covariance

    def log_density(self, residual: Tensor, covariance: Covariance) -> TensorVariable:
        return self.ops[0]()(residual, *op_parameters(covariance), *_in_graph(self.plan))

    def factorised(self, residual: Tensor, covariance: Covariance) -> Factorised | None:
        """Return the log-density by way of the covariance's factors, unless they are too large."""
        plan = _in_graph(self.plan)
        factors = self.ops[1]()(*op_parameters(covariance), *plan)
        return Factorised(self.ops[2]()(residual, *factors, *plan), factors)

    def invert(self, covariance: Covariance) -> Inverse:
        base = self._invert(covariance.without(LowRank))
        return WithLowRank(base, term) if (term := covariance.low_rank) else base

    def scores(
        self, residuals: np.ndarray, covariance: Covariance
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the precision times each of d residuals (d, N), and its diagonal (N,)."""
        inverse = self.invert(covariance)
        return inverse.times(residuals), inverse.diagonal()

    def draw(self, rng: np.random.Generator, covariance: Covariance) -> np.ndarray:
        """Draw a residual from its prior."""
        values = self._draw(rng, covariance.without(LowRank))
        if term := covariance.low_rank:
            values += draw_normal(rng, term.prior) @ term.basis
        return values

    @abstractmethod
    def _invert(self, covariance: Covariance) -> Inverse:
        """Invert a covariance that has no low-rank term."""

    @abstractmethod
    def _draw(self, rng: np.random.Generator, covariance: Covariance) -> np.ndarray:
        """Draw from a covariance that has no low-rank term."""


def op_parameters(covariance: Covariance) -> tuple[Tensor, ...]:
    """Return the ops' differentiable arguments after the residual, with ones for absent terms."""
    bias, shared, term = covariance.source_processes, covariance.shared, covariance.low_rank
    k, one = len(covariance.layout.sizes), np.array(1.0)
    return (
        term.prior if term else np.ones((1, 1)),
        covariance.noise,
        *((bias.variance, bias.falloff) if bias else (np.ones(k), np.ones((k, 1)))),
        *((shared.variance, shared.falloff) if shared else (one, np.ones(1))),
        shared.variance * shared.pseudo_variance if shared else 0 * one,
    )


def op_constants(covariance: Covariance) -> list[np.ndarray]:
    """Return the ops' last five arguments, which are empty for absent terms."""
    term, known = covariance.low_rank, covariance.known
    return [
        np.ascontiguousarray(term.basis) if term else np.empty((0, len(covariance.layout.index))),
        *(
            t.kernel.shape if t else np.empty(0)
            for t in (covariance.source_processes, covariance.shared)
        ),
        *((known.entries, known.at) if known else (np.empty(0), np.empty((2, 0), np.int64))),
    ]


def draw_normal(rng: np.random.Generator, covariance: np.ndarray) -> np.ndarray:
    """Draw from a covariance that may be singular."""
    return rng.normal(size=len(covariance)) @ lapack.semidefinite_factor(covariance)


def _in_graph(constants: Sequence[np.ndarray]) -> list[Tensor]:
    """Make large arrays shared variables: Numba cannot cache a graph with a large constant."""
    return [pytensor.shared(x, borrow=True) if x.size > _LARGEST_CONSTANT else x for x in constants]
