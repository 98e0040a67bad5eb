"""C(d) = Σ B_s ρ(d / ℓ_s) with each B_s positive semi-definite, fitted by least squares.

This linear model of coregionalisation is valid jointly across components, which auto- and
cross-covariances fitted one by one are not.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from .empirical import Empirical
from .families import correlation


@dataclass(frozen=True)
class Coregionalisation:
    """A fitted covariance function, and its weighted RMS misfit as a share of the variance."""

    kernel: str
    sphere: bool
    lengths: np.ndarray  # (term,)
    sills: np.ndarray  # (term, component, component)
    misfit: float

    def __call__(self, distance: np.ndarray) -> np.ndarray:
        """Covariances, of shape (*distance.shape, component, component)."""
        terms = [correlation(self.kernel, distance, length, self.sphere) for length in self.lengths]
        return np.tensordot(np.stack(terms, axis=-1), self.sills, axes=1)


def fit_coregionalisation(
    empirical: Empirical, kernel: str, terms: int, sphere: bool
) -> Coregionalisation:
    """Add one term at a time, each from a scan of lengths, since J₀ has many local minima."""
    sd = np.sqrt(np.diagonal(empirical.covariance[0]))
    scale = np.outer(sd, sd)
    # Fitted as correlations, so that the components' units do not matter.
    target = empirical.covariance / np.where(scale > 0, scale, 1)
    root_weight = np.sqrt(_weights(empirical))
    target = root_weight[:, None, None] * (target + target.transpose(0, 2, 1)) / 2
    size = len(sd)

    def curves(log_lengths: np.ndarray) -> np.ndarray:
        values = (
            correlation(kernel, empirical.slice_distance, np.exp(v), sphere) for v in log_lengths
        )
        return root_weight * np.array([empirical.average(value) for value in values])

    def unpack(vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows = vector.reshape(-1, 1 + size * size)
        factors = rows[:, 1:].reshape(-1, size, size)
        return rows[:, 0], factors @ factors.transpose(0, 2, 1)

    def residuals(vector: np.ndarray) -> np.ndarray:
        log_lengths, sills = unpack(vector)
        return (np.einsum("sc,sij->cij", curves(log_lengths), sills) - target).ravel()

    apart = empirical.distance[empirical.distance > 0]
    scan = np.linspace(np.log(apart.min() / 10), np.log(apart.max() * 100), 240)
    candidates = curves(scan)
    log_lengths = np.empty(0)
    for count in range(1, terms + 1):
        chosen = np.broadcast_to(
            curves(log_lengths) if count > 1 else 0, (len(scan), count - 1, len(target))
        )
        factors, costs = _best_factors(
            np.concatenate([chosen, candidates[:, None]], axis=1), target
        )
        best = costs.argmin()
        start = np.column_stack(
            [np.append(log_lengths, scan[best]), factors[best].reshape(count, -1)]
        )
        low, high = np.full_like(start, -np.inf), np.full_like(start, np.inf)
        low[:, 0], high[:, 0] = scan[0], scan[-1]
        solution = least_squares(
            residuals, start.ravel(), bounds=(low.ravel(), high.ravel()), ftol=1e-6, max_nfev=60
        )
        log_lengths, sills = unpack(solution.x)
    order = log_lengths.argsort()
    misfit = float(np.sqrt(2 * solution.cost / np.count_nonzero(sd)))
    return Coregionalisation(
        kernel, sphere, np.exp(log_lengths[order]), sills[order] * scale, misfit
    )


def _weights(empirical: Empirical) -> np.ndarray:
    """Pairs over squared distance: short distances decide both a test and a network's design."""
    apart = empirical.distance > 0
    # The floor keeps one pair of nearly coincident points from outweighing all the rest.
    weights = empirical.pairs / np.maximum(empirical.distance, empirical.distance.max() / 50) ** 2
    weights[~apart] = weights[apart].max()
    return weights / weights.sum()


def _best_factors(curves: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each candidate set of curves (candidate, term, class): the sills' roots, and the cost.

    Goulard and Voltz's iteration: solve for one sill at a time, and clip its eigenvalues.
    """
    sills = np.zeros(curves.shape[:2] + target.shape[1:])
    factors = np.zeros_like(sills)
    left = np.broadcast_to(target, (len(curves), *target.shape)).copy()
    for term in list(range(curves.shape[1])) * (1 if curves.shape[1] == 1 else 20):
        curve = curves[:, term, :, None, None]
        left += curve * sills[:, term, None]
        values, vectors = np.linalg.eigh((curve * left).sum(axis=1) / (curve**2).sum(axis=1))
        # Not quite zero, where a factor's gradient would vanish.
        factors[:, term] = vectors * np.sqrt(np.maximum(values, 1e-6))[:, None]
        sills[:, term] = factors[:, term] @ factors[:, term].transpose(0, 2, 1)
        left -= curve * sills[:, term, None]
    return factors, (left**2).sum(axis=(1, 2, 3))
