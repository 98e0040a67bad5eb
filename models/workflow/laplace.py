"""The Laplace approximation: a normal distribution at each mode, in unconstrained space."""

from collections.abc import Sequence

import numpy as np
from arviz_stats.base import array_stats
from scipy import special

from ..core.threads import parallel_map
from .modes import Density, Mode, laplace_weights
from .nuts import Sample

_CHECKED_DRAWS = 200


def sample_laplace(
    modes: Sequence[Mode], shape: tuple[int, int], rng: np.random.Generator
) -> Sample:
    labels = rng.choice(len(modes), size=shape, p=laplace_weights(modes))
    points = rng.normal(size=(*shape, len(modes[0].point)))
    for label, mode in enumerate(modes):
        points[labels == label] = mode.point + points[labels == label] @ mode.root.T
    return Sample(points, {"mode": labels})


def laplace_pareto_k(density: Density, modes: Sequence[Mode], rng: np.random.Generator) -> float:
    """The tail shape k̂ of the posterior's ratio to the approximation. Above 0.7, it is poor."""
    points = sample_laplace(modes, (1, _CHECKED_DRAWS), rng).points[0]
    exact = np.array(parallel_map(lambda point: density(point)[0], points))
    normals = [[m.log_density - m.distance(point) ** 2 / 2 for m in modes] for point in points]
    return pareto_smooth(exact - special.logsumexp(normals, axis=1))[1]


def pareto_smooth(log_ratios: np.ndarray) -> tuple[np.ndarray, float]:
    """Pareto-smoothed importance weights that sum to one, and their k̂."""
    possible = np.isfinite(log_ratios)
    weights, kept = np.zeros(len(log_ratios)), log_ratios[possible]
    if len(kept) < 30:
        return weights, np.inf
    # Ratios that are level at the top are bounded, and have no tail to fit.
    if kept.max() - np.quantile(kept, 0.8) < 0.1:
        smoothed, shape = kept, 0.0
    else:
        smoothed, shape = array_stats.psislw(-kept)  # it expects log-likelihoods
    weights[possible] = special.softmax(smoothed)
    return weights, float(shape)
