"""Treat the ripples on one ridge of a posterior as one mode."""

from itertools import combinations

import numpy as np
from scipy import special

from .jobs import Density, Jobs
from .modes import Mode, climb, laplace_weights

_SHALLOW = 4.0  # in log-density


def merge_ripples(jobs: Jobs, modes: list[Mode]) -> list[Mode]:
    """One mode, with their moments and weight, for each group that only shallow valleys part.

    NUTS crosses such a valley unaided, the more easily the more dimensions there are to go round
    it. Each mode that is kept would cost one more evaluation a step.
    """
    labels, merged = np.arange(len(modes)), []
    pairs = sorted(
        combinations(range(len(modes)), 2), key=lambda p: modes[p[0]].distance(modes[p[1]].point)
    )
    for i, j in pairs:
        if labels[i] != labels[j] and jobs.run(_has_pass, modes[i], modes[j])[0]:
            labels[labels == labels[j]] = labels[i]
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


def _has_pass(density: Density, a: Mode, b: Mode) -> tuple[bool]:
    """Whether a high way joins two modes. Ridges curve, so it is sought beside the line too."""
    floor = min(a.log_density, b.log_density) - min(_SHALLOW, len(a.point) / 2)
    along = np.linalg.solve(a.root, b.point - a.point)
    sideways = a.root @ (np.eye(len(along)) - np.outer(along, along) / (along @ along))
    for share in (0.5, 0.35, 0.65, 0.2, 0.8):
        point = a.point + share * (b.point - a.point)
        if density(point)[0] < floor and climb(density, point, sideways, tolerance=0.1)[1] < floor:
            return (False,)
    return (True,)
