"""The Laplace approximation: a normal distribution at each mode, in unconstrained space."""

from dataclasses import replace

import numpy as np
from arviz_stats.base import array_stats
from scipy import special

from ..core.messages import progress_bar
from .execution.jobs import Jobs
from .modes import Mode, laplace_weights
from .sampling.schedule import Sample


def sample_laplace(modes: list[Mode], shape: tuple[int, int], rng: np.random.Generator) -> Sample:
    labels = rng.choice(len(modes), size=shape, p=laplace_weights(modes))
    points = rng.normal(size=(*shape, len(modes[0].point)))
    for label, mode in enumerate(modes):
        points[labels == label] = mode.point + points[labels == label] @ mode.sqrt_covariance.T
    return Sample(points, {"mode": labels})


def check_laplace(
    jobs: Jobs, modes: list[Mode], sample: Sample, points: np.ndarray, show: bool | None
) -> Sample:
    """Add ``pareto_k``, the PSIS diagnostic of the approximation, from its draws ``points``."""

    def log_ratio(point: np.ndarray) -> float:
        exact = jobs.log_density(point)
        bar.update()
        normals = [mode.log_density - mode.distance(point) ** 2 / 2 for mode in modes]
        return exact - np.logaddexp.reduce(normals)

    try:
        with progress_bar("Checking", len(points), show) as bar:
            log_ratios = np.array(jobs.map(log_ratio, points))
    except KeyboardInterrupt:
        return replace(sample, interrupted=True)
    return replace(sample, attrs={"pareto_k": pareto_smooth(log_ratios)[1]})


def pareto_smooth(log_ratios: np.ndarray) -> tuple[np.ndarray, float]:
    """Return Pareto-smoothed importance (PSIS) weights that sum to one, and their k̂."""
    is_finite = np.isfinite(log_ratios)
    finite_ratios = log_ratios[is_finite]
    weights = np.zeros(len(log_ratios))
    if len(finite_ratios) < 30:
        return weights, np.inf
    # Ratios that are level at the top are bounded, and have no tail to fit.
    if finite_ratios.max() - np.quantile(finite_ratios, 0.8) < 0.1:
        smoothed, pareto_k = finite_ratios, 0.0
    else:
        smoothed, pareto_k = array_stats.psislw(-finite_ratios)  # it expects log-likelihoods
    weights[is_finite] = special.softmax(smoothed)
    return weights, float(pareto_k)
