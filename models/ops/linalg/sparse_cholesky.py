"""Multifrontal Cholesky factorisation, solves and selected inversion.

Blocks are row-major and lower triangular, which Fortran sees as their transposes: every BLAS call
below is written for the upper factor.
"""

from dataclasses import dataclass

import numpy as np
from numba import njit
from scipy import sparse

from . import lapack
from .lapack import LEFT, PLAIN, RIGHT, TRANSPOSED, UPPER
from .sparse_symbolic import Fronts, analyse


class SparseCholesky:
    """One ordering and symbolic factorisation, for all matrices of one symmetric pattern.

    A matrix is then a vector of values, one for each entry (``row``, ``column``) of the pattern's
    lower triangle. Nothing changes after construction, so threads may share an instance.
    The unknowns' ``positions`` (n, 3) guide the ordering: they affect the speed, not the results.
    """

    def __init__(self, pattern: sparse.sparray, positions: np.ndarray) -> None:
        self.lower = sparse.csr_array(sparse.tril(pattern, format="csr").astype(bool))
        self.lower.sum_duplicates()
        self.row = np.repeat(np.arange(pattern.shape[0]), np.diff(self.lower.indptr))
        self.lower.indptr = self.lower.indptr.astype(np.int64)
        self.column = self.lower.indices = self.lower.indices.astype(np.int64)
        self.order, self.fronts = analyse(self.lower, positions)

    def values_of(self, matrix: sparse.sparray) -> np.ndarray:
        """Return the values of a symmetric matrix whose nonzeros lie within the pattern."""
        return np.asarray(sparse.csr_array(matrix)[self.row, self.column], dtype=float)

    def trace_weights(self, values: np.ndarray) -> np.ndarray:
        """Return w such that tr(A B) = w · b, where A has these values and B has values b."""
        return np.where(self.row == self.column, values, 2 * values)

    def factorise(self, values: np.ndarray) -> "Factor":
        """Factorise a matrix. Raise ``LinAlgError`` unless it is finite and positive definite."""
        if values.shape != self.row.shape:
            raise ValueError(f"Expected {self.row.size} values, one per entry; got {values.shape}.")
        fronts = self.fronts
        panels, scratch = np.empty(fronts.panel_start[-1]), np.empty(fronts.scratch_size)
        log_determinant = _factorise(fronts, np.ascontiguousarray(values, float), panels, scratch)
        if not np.isfinite(log_determinant):
            raise np.linalg.LinAlgError("The matrix is not positive definite.")
        return Factor(self, panels, log_determinant)


@dataclass(frozen=True)
class Factor:
    """The factor L of a matrix A = L Lᵀ, up to the reordering."""

    structure: SparseCholesky
    panels: np.ndarray
    log_determinant: float

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Return A⁻¹ right, for a vector (n,) or columns (n, k)."""
        return self._substitute(right, forward=True)

    def colour(self, white: np.ndarray) -> np.ndarray:
        """Turn independent standard normals, (n,) or (n, k), into draws with precision A."""
        return self._substitute(white, forward=False)

    def selected_inverse(self) -> np.ndarray:
        """Return the values of A⁻¹ on the pattern of A, by the Takahashi recursion."""
        fronts, values = self.structure.fronts, np.empty(self.structure.row.size)
        work = np.empty((2, np.diff(fronts.panel_start).max()))
        _takahashi(fronts, self.panels, values, np.empty(fronts.scratch_size), work)
        return values

    def _substitute(self, right: np.ndarray, forward: bool) -> np.ndarray:
        order, fronts = self.structure.order, self.structure.fronts
        if len(right) != order.size:
            raise ValueError(f"Expected {order.size} rows; got {len(right)}.")
        work = np.ascontiguousarray(right[order], float)
        if count := work.size // order.size:
            gathered = np.empty(count * np.diff(fronts.row_start).max())
            _substitute(fronts, self.panels, work.reshape(-1), count, gathered, forward)
        solution = np.empty_like(work)
        solution[order] = work
        return solution


@njit(cache=True, nogil=True, inline="always")
def _shape(fronts: Fronts, front: int) -> tuple[int, int]:
    columns, rows = fronts.column_start, fronts.row_start
    return columns[front + 1] - columns[front], rows[front + 1] - rows[front]


@njit(cache=True, nogil=True)
def _extend_add(
    fronts: Fronts, front: int, scratch: np.ndarray, block: np.ndarray, is_panel: bool, add: bool
) -> None:
    """Extend-add the children's updates to a front's panel or update, or fill them from it."""
    k, m = _shape(fronts, front)
    for child in fronts.children[fronts.child_start[front] : fronts.child_start[front + 1]]:
        places = fronts.rows_in_parent[fronts.row_start[child] : fronts.row_start[child + 1]]
        size, split = places.size, 0
        while split < size and places[split] < k:
            split += 1
        for a in range(0 if is_panel else split, size):
            # Unsigned indices spare the inner loops Numba's test for negative ones.
            first = np.uint64(0 if is_panel else split)
            stop = np.uint64(min(a + 1, split) if is_panel else a + 1)
            here = np.uint64(places[a] * k if is_panel else (places[a] - k) * m - k)
            there = np.uint64(fronts.update_offset[child] + a * size)
            if add:
                for b in range(first, stop):
                    block[here + places[b]] += scratch[there + b]
            else:
                for b in range(first, stop):
                    scratch[there + b] = block[here + places[b]]


@njit(cache=True, nogil=True)
def _factorise(
    fronts: Fronts, values: np.ndarray, panels: np.ndarray, scratch: np.ndarray
) -> float:
    log_determinant = 0.0
    yes, no = np.bool_(True), np.bool_(False)  # literals would compile _extend_add once for each
    for front in range(fronts.column_start.size - 1):
        k, m = _shape(fronts, front)
        panel = panels[fronts.panel_start[front] : fronts.panel_start[front + 1]]
        for i in range(panel.size):
            panel[i] = 0.0
        for i in range(fronts.entry_start[front], fronts.entry_start[front + 1]):
            panel[fronts.entries_in_panel[i]] = values[fronts.entries[i]]
        _extend_add(fronts, front, scratch, panel, yes, yes)
        if lapack.potrf((UPPER, k, panel, k, 0)) != 0:
            return np.nan
        for i in range(k):
            log_determinant += 2 * np.log(panel[i * k + i])
        if m > 0:
            below, update = panel[k * k :], scratch[fronts.update_offset[front] :]
            lapack.trsm((LEFT, UPPER, TRANSPOSED, PLAIN, k, m, 1.0, panel, k, below, k))
            lapack.syrk((UPPER, TRANSPOSED, m, k, -1.0, below, k, 0.0, update, m))
            _extend_add(fronts, front, scratch, update, no, yes)
    return log_determinant


@njit(cache=True, nogil=True)
def _takahashi(
    fronts: Fronts, panels: np.ndarray, values: np.ndarray, scratch: np.ndarray, work: np.ndarray
) -> None:
    """Run the Takahashi recursion from the root of the elimination tree down.

    For each front, Y = L₂₁L₁₁⁻¹, Z₂₁ = −Z₂₂Y and Z₁₁ = (L₁₁L₁₁ᵀ)⁻¹ − YᵀZ₂₁.
    """
    inverse, ratio = work[0], work[1]
    yes, no = np.bool_(True), np.bool_(False)
    for front in range(fronts.column_start.size - 2, -1, -1):
        k, m = _shape(fronts, front)
        panel = panels[fronts.panel_start[front] : fronts.panel_start[front + 1]]
        below, corner = panel[k * k :], scratch[fronts.update_offset[front] :]
        lapack.copy(inverse[: k * k], panel)
        lapack.copy(ratio[: m * k], below)
        lapack.trtri((UPPER, PLAIN, k, inverse, k, 0))
        if m > 0:
            lapack.trmm((LEFT, UPPER, PLAIN, PLAIN, k, m, 1.0, inverse, k, ratio, k))
        lapack.lauum((UPPER, k, inverse, k, 0))
        if m > 0:
            side = inverse[k * k :]
            lapack.symm((RIGHT, UPPER, k, m, -1.0, corner, m, ratio, k, 0.0, side, k))
            lapack.gemm((PLAIN, TRANSPOSED, k, k, m, -1.0, ratio, k, side, k, 1.0, inverse, k))
        for i in range(fronts.entry_start[front], fronts.entry_start[front + 1]):
            values[fronts.entries[i]] = inverse[fronts.entries_in_panel[i]]
        _extend_add(fronts, front, scratch, inverse, yes, no)
        _extend_add(fronts, front, scratch, corner, no, no)


@njit(cache=True, nogil=True)
def _substitute(
    fronts: Fronts,
    panels: np.ndarray,
    x: np.ndarray,
    count: int,
    gathered: np.ndarray,
    forward: bool,
) -> None:
    """Overwrite x, row-major (n, count), with L⁻ᵀL⁻¹x, or with L⁻ᵀx if not ``forward``."""
    total = fronts.column_start.size - 1
    for front in range(total if forward else 0):
        k, m = _shape(fronts, front)
        panel, x_front = (
            panels[fronts.panel_start[front] :],
            x[fronts.column_start[front] * count :],
        )
        lapack.trsm((RIGHT, UPPER, PLAIN, PLAIN, count, k, 1.0, panel, k, x_front, count))
        below = panel[k * k :]
        lapack.gemm(
            (PLAIN, PLAIN, count, m, k, 1.0, x_front, count, below, k, 0.0, gathered, count)
        )
        for a in range(m):
            row = fronts.rows[fronts.row_start[front] + a] * count
            for b in range(count):
                x[row + b] -= gathered[a * count + b]
    for front in range(total - 1, -1, -1):
        k, m = _shape(fronts, front)
        panel, x_front = (
            panels[fronts.panel_start[front] :],
            x[fronts.column_start[front] * count :],
        )
        for a in range(m):
            row = fronts.rows[fronts.row_start[front] + a] * count
            for b in range(count):
                gathered[a * count + b] = x[row + b]
        below = panel[k * k :]
        lapack.gemm(
            (PLAIN, TRANSPOSED, count, k, m, -1.0, gathered, count, below, k, 1.0, x_front, count)
        )
        lapack.trsm((RIGHT, UPPER, TRANSPOSED, PLAIN, count, k, 1.0, panel, k, x_front, count))
