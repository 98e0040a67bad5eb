"""The observations' covariance, as a sum of terms. It knows nothing of how it is solved.

A term has its kernel, the observations that it touches, how each sees it, and a way to subset them.
Its ``varying`` fields are its parameters, as numbers or in PyTensor, and the rest are fixed.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import pytensor.tensor as pt
from scipy import linalg

from ..core.types import Tensor
from ..forward.half_space import library_of
from ..ops.correlation import Correlation, Kernel
from .layout import Layout


@dataclass(frozen=True, eq=False)
class Term:
    varying: ClassVar[tuple[str, ...]] = ()

    def subset(self, rows: np.ndarray) -> Self:
        """Return the term for some of the observations, which stay in their sources."""
        return self


@dataclass(frozen=True, eq=False)
class WhiteNoise(Term):
    variance: Tensor  # (N,)
    varying = ("variance",)

    def subset(self, rows: np.ndarray) -> Self:
        return replace(self, variance=self.variance[rows])


@dataclass(frozen=True, eq=False)
class KnownCovariances(Term):
    """Known covariances between the errors of one source's observations, without the variances.

    The covariance of observations i and j is ``entries[at[0, i] + at[1, j]]``. A source that has
    none has −1 for ``at``.
    """

    entries: np.ndarray
    at: np.ndarray

    @classmethod
    def from_matrices(cls, matrices: Sequence[np.ndarray | None], sizes: np.ndarray) -> Self:
        entries, at = np.empty(0), []
        for matrix, n in zip(matrices, sizes, strict=True):
            if matrix is None:
                at.append(np.full((2, n), -1))
            else:
                at.append(np.array([len(entries) + n * np.arange(n), np.arange(n)]))
                entries = np.append(entries, matrix - np.diag(np.diag(matrix)))
        return cls(entries, np.hstack(at))

    def subset(self, rows: np.ndarray) -> Self:
        return replace(self, at=self.at[:, rows].copy())

    def matrix(self, span: slice) -> np.ndarray | None:
        """Return one source's off-diagonal covariances, or None if it has none."""
        starts, columns = self.at[:, span]
        return self.entries[starts[:, None] + columns] if (starts >= 0).any() else None


@dataclass(frozen=True, eq=False)
class SourceProcesses(Term):
    """An independent Gaussian process for each of the k sources."""

    kernel: Kernel
    variance: Tensor  # (k,)
    falloff: Tensor  # (k, ·) from `Kernel.falloff`
    varying = ("variance", "falloff")

    def correlation(self, source: int) -> Correlation:
        return Correlation(self.falloff[source], self.kernel.shape)


@dataclass(frozen=True, eq=False)
class SharedProcess(Term):
    """One Gaussian process, which some sources see in full and the others not at all.

    S-GaSP is a GaSP with a pseudo-observation of zero at each of the n points, of the variance
    τ²·n/λ_z. ``pseudo_variance`` is that n/λ_z, and zero for a GaSP. In a part of a larger model,
    a point's pseudo-observation may count ``pseudo_weight`` times.
    """

    kernel: Kernel
    variance: Tensor  # ()
    falloff: Tensor
    seen_by: np.ndarray  # (k,) a mask of the sources
    pseudo_variance: float = 0.0
    pseudo_weight: np.ndarray | float = 1.0
    varying = ("variance", "falloff")

    @property
    def correlation(self) -> Correlation:
        return Correlation(self.falloff, self.kernel.shape)


@dataclass(frozen=True, eq=False)
class LowRank(Term):
    """A sum of r basis functions, whose coefficients are normal with the covariance ``prior``."""

    basis: np.ndarray  # (r, N)
    prior: Tensor  # (r, r)
    varying = ("prior",)

    def subset(self, rows: np.ndarray) -> Self:
        return replace(self, basis=self.basis[:, rows])


@dataclass(frozen=True, eq=False)
class Covariance:
    """A sum of any number of white and low-rank terms, and at most one of each other kind."""

    layout: Layout
    terms: tuple[Term, ...] = ()

    def __add__(self, term: Term) -> Self:
        return replace(self, terms=(*self.terms, term))

    @property
    def parameters(self) -> list[Tensor]:
        return [getattr(term, name) for term in self.terms for name in term.varying]

    def at(self, *parameters: Tensor) -> Self:
        """Return this covariance at other values of its `parameters`."""
        given = iter(parameters)
        terms = [replace(t, **{name: next(given) for name in t.varying}) for t in self.terms]
        return replace(self, terms=tuple(terms))

    def subset(self, layout: Layout, rows: np.ndarray) -> Self:
        """Return the covariance of some observations, which have this ``layout``."""
        return type(self)(layout, tuple(term.subset(rows) for term in self.terms))

    def without(self, *kinds: type[Term]) -> Self:
        return replace(self, terms=tuple(t for t in self.terms if not isinstance(t, kinds)))

    @property
    def noise(self) -> Tensor:
        """The summed variances (N,) of the white-noise terms."""
        first, *rest = (term.variance for term in self._all(WhiteNoise))
        return sum(rest, first)

    @property
    def known(self) -> KnownCovariances | None:
        return self._only(KnownCovariances)

    @property
    def source_processes(self) -> SourceProcesses | None:
        """The sources' independent Gaussian processes, which are their biases."""
        return self._only(SourceProcesses)

    @property
    def shared(self) -> SharedProcess | None:
        return self._only(SharedProcess)

    @property
    def low_rank(self) -> LowRank | None:
        """The low-rank terms, merged into one with a block-diagonal prior."""
        if len(terms := self._all(LowRank)) < 2:
            return terms[0] if terms else None
        priors = [term.prior for term in terms]
        join = linalg.block_diag if library_of(*priors) is np else pt.linalg.block_diag
        return LowRank(np.vstack([term.basis for term in terms]), join(*priors))

    @property
    def sharing(self) -> np.ndarray:
        """A mask (k,) of the sources that see the shared process."""
        return self.shared.seen_by if self.shared else np.zeros(len(self.layout.sizes), bool)

    def shared_points(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the shared process's points or boxes, and each observation's index among them.

        The index is −1 for an observation that does not see the process.
        """
        layout = self.layout
        sees = self.sharing[layout.source_index]
        index = np.full(len(layout.index), -1)
        kept, index[sees] = np.unique(layout.index[sees], return_inverse=True)
        return layout.supports[kept], index

    def _all[T: Term](self, kind: type[T]) -> list[T]:
        return [term for term in self.terms if isinstance(term, kind)]

    def _only[T: Term](self, kind: type[T]) -> T | None:
        if len(terms := self._all(kind)) > 1:
            raise ValueError(f"A covariance has at most one {kind.__name__}.")
        return terms[0] if terms else None
