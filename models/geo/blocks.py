"""Spatial blocks of points, by recursive coordinate bisection."""

import numpy as np


def bisect(points: np.ndarray, count: int) -> np.ndarray:
    """Partition points into ``count`` near-equal blocks, by recursive coordinate bisection.

    Each cut is across the longest side, as in a k-d tree. Return each point's block number.
    """
    blocks = np.zeros(len(points), int)
    if count > 1:
        order = np.argsort(points[:, np.ptp(points, axis=0).argmax()], kind="stable")
        half = count // 2
        first, second = np.split(order, [len(order) * half // count])
        blocks[first] = bisect(points[first], half)
        blocks[second] = half + bisect(points[second], count - half)
    return blocks
