"""Compact groups of places."""

import numpy as np


def bisect(places: np.ndarray, count: int) -> np.ndarray:
    """Each place's block, of ``count`` near-equal ones, cut always across the longest side."""
    codes = np.zeros(len(places), int)
    if count > 1:
        order = np.argsort(places[:, np.ptp(places, axis=0).argmax()], kind="stable")
        half = count // 2
        first, second = np.split(order, [len(order) * half // count])
        codes[first] = bisect(places[first], half)
        codes[second] = half + bisect(places[second], count - half)
    return codes
