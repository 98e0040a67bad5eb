"""Square boxes that are small where the images vary.

In Morton order every box of the tree is one run of pixels, so running sums give any box's scatter
at once, and the pixels are visited a fixed number of times however deep the tree grows.
"""

import heapq
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .pixels import bounds

_DEPTH = 16


class Boxes(NamedTuple):
    label: np.ndarray  # (pixels,) the box of each
    corner: np.ndarray  # (boxes, 2) south-west
    size: np.ndarray  # (boxes,)


def quadtree(
    x: np.ndarray, images: Sequence[tuple[np.ndarray, np.ndarray | None]], n: int
) -> Boxes:
    """At most n boxes over the pixels x, for images given as (values, weights).

    The box with the largest sum of squares about its mean is split first, since that sum is what
    replacing its pixels by their mean loses.
    """
    low, high = bounds(x)
    side = (high - low).max() * (1 + 1e-9) or 1.0
    column, row = (((x[:, k] - low[k]) * (2**_DEPTH / side)).astype(np.uint32) for k in (0, 1))
    spread = _spread_bits()
    # The index rides in the low bits, because sorting values is far faster than argsort.
    keys = (spread[column] | spread[row] << 1).astype(np.uint64) << 32
    keys |= np.arange(len(x), dtype=np.uint64)
    keys.sort()
    order = (keys & 0xFFFFFFFF).astype(np.intp)
    sums = [_running_sums(values, weights, order) for values, weights in images]

    def entry(code: int, level: int, start: int, stop: int) -> tuple[float, int, int, int, int]:
        scatter = 0.0
        for weight, total, squares in sums:
            size = stop - start if weight is None else weight[stop] - weight[start]
            scatter += squares[stop] - squares[start] - (total[stop] - total[start]) ** 2 / size
        return -max(scatter, 0.0), level, code, start, stop

    waiting, leaves = [entry(0, 0, 0, len(x))], []
    while waiting:
        box = heapq.heappop(waiting)
        _, level, code, start, stop = box
        if stop - start == 1 or level == _DEPTH:
            leaves.append(box)
            continue
        codes = [code + (k << 2 * (_DEPTH - level - 1)) for k in range(4)]
        cuts = start + np.searchsorted(keys[start:stop], np.array(codes, np.uint64) << 32)
        runs = zip(codes, cuts, [*cuts[1:], stop], strict=True)
        children = [(c, level + 1, a, b) for c, a, b in runs if b > a]
        if len(waiting) + len(leaves) + len(children) > n:
            leaves += [box, *waiting]
            break
        for child in children:
            heapq.heappush(waiting, entry(*child))

    levels, _, starts, stops = np.array(sorted((box[1:] for box in leaves), key=lambda b: b[2])).T
    label = np.empty(len(x), dtype=np.intp)
    label[order] = np.repeat(np.arange(len(leaves)), stops - starts)
    cell = (
        np.column_stack([column[order[starts]], row[order[starts]]]) >> (_DEPTH - levels)[:, None]
    )
    size = side / 2.0**levels
    return Boxes(label, low + cell * size[:, None], size)


def _spread_bits() -> np.ndarray:
    """Each number below 2**_DEPTH with a zero put before each of its bits."""
    numbers = np.arange(2**_DEPTH, dtype=np.uint32)
    return np.bitwise_or.reduce([(numbers >> bit & 1) << 2 * bit for bit in range(_DEPTH)])


def _running_sums(
    values: np.ndarray, weights: np.ndarray | None, order: np.ndarray
) -> tuple[np.ndarray | None, np.ndarray, np.ndarray]:
    # Standardised, so that each image has the same say whatever its units.
    z = values[order]
    z -= z.mean()
    z /= z.std() or 1.0
    w = None if weights is None else weights[order] / weights.mean()
    weighted = z if w is None else w * z
    return (
        None if w is None else np.cumulative_sum(w, include_initial=True),
        np.cumulative_sum(weighted, include_initial=True),
        np.cumulative_sum(weighted * z, include_initial=True),
    )
