"""Treat the ripples on one ridge of a posterior as one mode."""

import numpy as np
from scipy import special
from scipy.sparse.csgraph import connected_components

from .modes import Density, Mode, laplace_weights

_SHALLOW = 4.0  # in log-density


def merge_ripples(density: Density, modes: list[Mode]) -> list[Mode]:
    """One mode, with their moments and weight, for each group that only shallow valleys part.

    NUTS crosses such a valley unaided, the more easily the more dimensions there are to go round
    it. Each mode that is kept would cost one more evaluation a step.
    """
    joined = np.eye(len(modes), dtype=bool)
    for i, j in zip(*np.triu_indices(len(modes), 1), strict=True):
        a, b = modes[i], modes[j]
        floor = min(a.log_density, b.log_density) - min(_SHALLOW, len(a.point) / 2)
        between = (a.point + t * (b.point - a.point) for t in (0.5, 0.35, 0.65, 0.2, 0.8))
        joined[i, j] = all(density(x)[0] > floor for x in between)
    labels, merged = connected_components(joined, directed=False)[1], []
    for label in np.unique(labels):
        group = [mode for mode, own in zip(modes, labels, strict=True) if own == label]
        weights, points = laplace_weights(group), np.array([mode.point for mode in group])
        offsets = points - weights @ points
        within = np.tensordot(weights, [mode.root @ mode.root.T for mode in group], 1)
        root = np.linalg.cholesky(within + (offsets.T * weights) @ offsets)
        mass = special.logsumexp([mode.log_density + mode.log_volume for mode in group])
        whole = Mode(weights @ points, mass - np.log(np.diag(root)).sum(), root)
        merged.append(whole if len(group) > 1 else group[0])
    return sorted(merged, key=lambda mode: -mode.log_density - mode.log_volume)
