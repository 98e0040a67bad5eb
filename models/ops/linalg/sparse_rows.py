"""Sparse linear functionals of a field, and their products with a matrix of fixed pattern."""

import numpy as np
from numba import njit
from scipy import sparse

# A row makes a dense block of its nodes in a precision matrix. Longer rows are kept out of it.
LONGEST_SHORT_ROW = 500

type Compressed = tuple[np.ndarray, np.ndarray, np.ndarray]  # starts, indices, values


class Rows:
    """A matrix (rows, nodes), split into its short rows and its long ones."""

    def __init__(self, matrix: sparse.sparray) -> None:
        self.matrix = sparse.csr_array(matrix, dtype=float, copy=True)
        self.matrix.sum_duplicates()
        self.matrix.eliminate_zeros()
        self.is_long = np.diff(self.matrix.indptr) > LONGEST_SHORT_ROW
        self.short, self.long = self.matrix[~self.is_long], self.matrix[self.is_long]
        self.short.sort_indices()
        self._layouts = _arrays(self.short), _arrays(self.short.tocsc())

    def pairs(self) -> sparse.csr_array:
        """Return the pattern of the pairs of nodes that share a short row."""
        return sparse.csr_array(pattern_of(self.short).T @ pattern_of(self.short))

    def add_outer(self, lower: sparse.csr_array, weights: np.ndarray, values: np.ndarray) -> None:
        """Add Σ weightᵢ aᵢ aᵢᵀ over the short rows to the ``values`` of a lower triangle."""
        _sweep(_arrays(lower, values), *self._layouts, weights, True)

    def quadratic_forms(self, lower: sparse.csr_array, trace_weights: np.ndarray) -> np.ndarray:
        """Return aᵢᵀ Z aᵢ for each short row, from the trace weights of Z on a lower triangle."""
        forms = np.zeros(self.short.shape[0])
        _sweep(_arrays(lower, trace_weights), *self._layouts, forms, False)
        return forms


def pattern_of(matrix: sparse.csr_array) -> sparse.csr_array:
    """Return a boolean matrix that is true at each stored entry, zero or not."""
    layout = np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr
    return sparse.csr_array(layout, matrix.shape)


def _arrays(matrix: sparse.sparray, values: np.ndarray | None = None) -> Compressed:
    starts, indices = np.asarray(matrix.indptr, np.int64), np.asarray(matrix.indices, np.int64)
    return starts, indices, matrix.data if values is None else values


@njit(cache=True, nogil=True)
def _sweep(
    lower: Compressed, by_row: Compressed, by_node: Compressed, per_row: np.ndarray, adding: bool
) -> None:
    """Visit every pair of nodes of every row, holding one line of the triangle dense in ``work``.

    Storing the pairs instead would take memory in the square of each row's length.
    """
    starts, columns, values = lower
    row_starts, nodes, coefficients = by_row
    node_starts, rows, node_coefficients = by_node
    work = np.zeros(starts.size - 1)
    for node in range(work.size):
        if node_starts[node] == node_starts[node + 1]:
            continue
        for entry in range(starts[node], starts[node + 1]):
            work[columns[entry]] = values[entry]
        for incidence in range(node_starts[node], node_starts[node + 1]):
            row, coefficient = rows[incidence], node_coefficients[incidence]
            weight, total = per_row[row] * coefficient, 0.0
            for other in range(row_starts[row], row_starts[row + 1]):
                if nodes[other] > node:
                    break
                if adding:
                    work[nodes[other]] += weight * coefficients[other]
                else:
                    total += work[nodes[other]] * coefficients[other]
            if not adding:
                per_row[row] += coefficient * total
        if adding:
            for entry in range(starts[node], starts[node + 1]):
                values[entry] = work[columns[entry]]
