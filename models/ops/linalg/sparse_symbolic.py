"""Symbolic Cholesky factorisation: the part that depends only on the sparsity pattern.

Columns are ordered by nested dissection and grouped into supernodes: runs of columns with one
pattern below the diagonal block, which dense BLAS can work on. See Liu (1992), "The multifrontal
method for sparse matrix solution", SIAM Review 34(1).
"""

from typing import NamedTuple

import numpy as np
from numba import njit
from scipy import sparse

from .sparse_ordering import dissect

type Triangle = tuple[np.ndarray, np.ndarray]  # where each row starts, and the entries' columns


class Fronts(NamedTuple):
    """The supernodes, children before parents. ``*_start`` arrays have one more item than they.

    A supernode of k columns with m rows below them has a row-major panel of shape (k + m, k) in
    the factor, and hands an (m, m) update to its parent.
    """

    column_start: np.ndarray
    row_start: np.ndarray
    rows: np.ndarray  # the m rows of each supernode, ascending
    rows_in_parent: np.ndarray  # where each of them stands among the parent's k + m
    child_start: np.ndarray
    children: np.ndarray
    panel_start: np.ndarray
    update_offset: np.ndarray  # where each update lives in a scratch buffer
    entry_start: np.ndarray
    entries: np.ndarray  # the matrix's stored entries, grouped by supernode
    entries_in_panel: np.ndarray
    scratch_size: int


def analyse(lower: sparse.csr_array, positions: np.ndarray) -> tuple[np.ndarray, Fronts]:
    """Order a symmetric pattern, given by its lower triangle, and lay out its factor.

    Returns the original index of each column of the factor, and the supernodes.
    """
    n = lower.shape[0]
    row = np.repeat(np.arange(n), np.diff(lower.indptr))
    column = lower.indices.astype(np.int64)

    order = dissect(lower + lower.T + sparse.eye_array(n, dtype=bool), positions)
    *_, triangle = _permute(row, column, order)
    order = order[_postorder(_elimination_tree(*triangle))]
    row, column, triangle = _permute(row, column, order)
    tree = _elimination_tree(*triangle)
    counts = np.ones(n, np.int64)  # the nonzeros in each column of the factor
    _find_rows(triangle, np.arange(n), tree, counts, np.empty(0, np.int64))

    column_start = _group_columns(tree, counts)
    width, last = np.diff(column_start), column_start[1:] - 1
    height = counts[last] - 1
    owner = np.repeat(np.arange(width.size), width)
    parent = np.where(tree[last] < 0, -1, owner[tree[last]])
    row_start = _starts(height)
    rows = np.empty(row_start[-1], np.int64)
    _find_rows(triangle, owner, parent, row_start.copy(), rows)
    keys = np.repeat(np.arange(width.size), height) * n + rows

    def place(front: np.ndarray, index: np.ndarray) -> np.ndarray:
        below = np.searchsorted(keys, front * n + index) - row_start[front] + width[front]
        return np.where(index <= last[front], index - column_start[front], below)

    entries = np.argsort(owner[column], kind="stable")
    front = owner[column[entries]]
    in_panel = place(front, row[entries]) * width[front] + column[entries] - column_start[front]
    child_start = _starts(np.bincount(parent[parent >= 0], minlength=width.size))
    update_offset, scratch_size = _stack_updates(parent, height**2)
    return order, Fronts(
        column_start=column_start,
        row_start=row_start,
        rows=rows,
        rows_in_parent=place(np.repeat(parent, height), rows).astype(np.uint32),
        child_start=child_start,
        children=np.argsort(parent, kind="stable")[np.count_nonzero(parent < 0) :],
        panel_start=_starts((width + height) * width),
        update_offset=update_offset,
        entry_start=_starts(np.bincount(front, minlength=width.size)),
        entries=entries,
        entries_in_panel=in_panel,
        scratch_size=scratch_size,
    )


def _starts(sizes: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)


def _permute(
    row: np.ndarray, column: np.ndarray, order: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Triangle]:
    """Return each entry's row and column in the reordered lower triangle, and that triangle."""
    rank = np.argsort(order)
    row, column = np.maximum(rank[row], rank[column]), np.minimum(rank[row], rank[column])
    by_row = sparse.csr_array((np.ones(row.size, bool), (row, column)), (order.size, order.size))
    return row, column, (by_row.indptr.astype(np.int64), by_row.indices.astype(np.int64))


def _postorder(tree: np.ndarray) -> np.ndarray:
    """Return a postorder: every subtree is one run of columns that ends with its root."""
    parents = [*tree.tolist(), -1]  # the extra item, at index -1, is the parent of all roots
    size = [1] * len(parents)
    for node in range(tree.size):
        size[parents[node]] += size[node]
    position, free = [0] * tree.size, [tree.size] * len(parents)
    for node in reversed(range(tree.size)):
        position[node] = free[node] = free[parents[node]] - 1
        free[parents[node]] -= size[node]
    return np.argsort(position)


@njit(cache=True, nogil=True)
def _elimination_tree(starts: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    n = starts.size - 1
    parent, ancestor = np.empty(n, np.int64), np.empty(n, np.int64)
    for row in range(n):
        parent[row] = ancestor[row] = -1
        for entry in range(starts[row], starts[row + 1]):
            node = neighbours[entry]
            while 0 <= node < row:
                above = ancestor[node]
                ancestor[node] = row
                if above < 0:
                    parent[node] = row
                node = above
    return parent


@njit(cache=True, nogil=True)
def _find_rows(
    lower: Triangle, owner: np.ndarray, parent: np.ndarray, cursor: np.ndarray, rows: np.ndarray
) -> None:
    """Advance each supernode's ``cursor`` once per row below it, and list those in any ``rows``.

    A row of the factor is nonzero along the tree's paths from the matrix's entries up to it.
    """
    starts, neighbours = lower
    seen = np.empty(parent.size, np.int64)
    for row in range(owner.size):
        seen[owner[row]] = row
        for entry in range(starts[row], starts[row + 1]):
            front = owner[neighbours[entry]]
            while seen[front] != row:
                seen[front] = row
                if rows.size:
                    rows[cursor[front]] = row
                cursor[front] += 1
                front = parent[front]


def _group_columns(tree: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return where the relaxed supernodes start. Small ones take in zeros, to give BLAS blocks."""
    continues = (tree[:-1] == np.arange(1, tree.size)) & (counts[:-1] == counts[1:] + 1)
    ends = [*(np.flatnonzero(~continues) + 1).tolist(), tree.size]
    parents, filled = tree.tolist(), _starts(counts).tolist()
    bounds = [0]
    for end in ends:
        height = filled[end] - filled[end - 1] - 1
        while len(bounds) > 1 and 0 <= parents[bounds[-1] - 1] < end:
            width = end - bounds[-2]
            zeros = 1 - (filled[end] - filled[bounds[-2]]) / (width * ((width + 1) / 2 + height))
            if zeros > (0.7 if width <= 16 else 0.25 if width <= 48 else 0.05):
                break
            bounds.pop()
        bounds.append(end)
    return np.array(bounds, dtype=np.int64)


def _stack_updates(parent: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, int]:
    """Place the updates on two stacks, by even and odd depth, so that none is ever moved."""
    parents = parent.tolist()
    side = [0] * (len(parents) + 1)
    for front in reversed(range(len(parents))):
        side[front] = 1 - side[parents[front]]
    offsets, top, peak, children_size = [], [0, 0], [0, 0], [0] * len(side)
    for front, size in enumerate(sizes.tolist()):
        stack = side[front]
        offsets.append(top[stack])
        top[stack] += size
        peak[stack] = max(peak[stack], top[stack])
        top[1 - stack] -= children_size[front]
        children_size[parents[front]] += size
    return np.array(offsets) + peak[0] * np.array(side[:-1]), sum(peak)
