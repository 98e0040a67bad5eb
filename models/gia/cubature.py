"""Cubature and interpolation over thousands of hyperparameter draws, for the cost of a few.

Each draw costs a sparse factorisation, but the result varies smoothly with the draw.
Draws are rows of (range_km, sigma, site_sd, offset).
"""

from collections.abc import Callable
from itertools import combinations_with_replacement

import numpy as np
from scipy import linalg, optimize

from ..core.parallel import parallel_map

_NARROW = 0.15  # the largest spread of a logarithm over which quadratics suffice
_MAX_COMPONENTS = 35
_VALIDATION_DRAWS = 8


def representative_draws(draws: np.ndarray, stated_sd: float) -> tuple[np.ndarray, np.ndarray]:
    """Return a positive cubature rule: a few weighted draws that average as all of them do.

    For any k functions such a rule of k draws exists, by Carathéodory's theorem, and non-negative
    least squares finds it. ``stated_sd`` is the measurements' typical error.
    """
    draws, counts = np.unique(draws, axis=0, return_counts=True)
    probabilities = counts / counts.sum()
    whitened = _whitened(draws)
    if _unconstrained(draws)[:, :3].std(axis=0).max() < _NARROW:
        functions = _monomials(whitened, 2)
    else:
        saturating = _monomials(np.tanh(whitened / 3), 3)  # predictions level off in the tails
        functions = np.column_stack([saturating, _filter_responses(draws, stated_sd)])
    if len(draws) <= functions.shape[1]:
        return draws, probabilities
    weights = optimize.nnls(functions.T, probabilities @ functions)[0]
    kept = weights > 1e-12
    return draws[kept], weights[kept] / weights[kept].sum()


def interpolate_over_draws(
    function: Callable[[np.ndarray], np.ndarray],
    draws: np.ndarray,
    agree: Callable[[np.ndarray, np.ndarray], bool],
) -> np.ndarray:
    """Return ``function`` of each draw, stacked, by polynomial interpolation if accurate.

    The polynomial goes through some of the draws, and must ``agree(exact, interpolated)`` at others
    that it has not seen. If it does not, ``function`` is evaluated at every draw.
    """
    draws, inverse = np.unique(draws, axis=0, return_inverse=True)
    whitened = _whitened(draws)
    exact: dict[int, np.ndarray] = {}

    def evaluate(rows: np.ndarray) -> np.ndarray:
        new = [row for row in rows if row not in exact]
        exact.update(zip(new, parallel_map(function, draws[new]), strict=True))
        return np.array([exact[row] for row in rows])

    for degree in 3, 4, 6:
        terms = _monomials(whitened, degree)
        if len(draws) < 2 * (terms.shape[1] + _VALIDATION_DRAWS):
            break
        # Pivoted QR picks approximate Fekete points, where interpolation is well conditioned.
        basis = linalg.qr(terms, mode="economic")[0]
        nodes, others = np.split(linalg.qr(basis.T, mode="r", pivoting=True)[1], [terms.shape[1]])
        weights = np.linalg.solve(basis[nodes].T, basis.T).T
        outward = others[np.argsort(np.linalg.norm(whitened[others], axis=1))]
        checks = outward[np.linspace(0, outward.size - 1, _VALIDATION_DRAWS).astype(int)]
        at_nodes = evaluate(nodes)
        if agree(evaluate(checks), np.tensordot(weights[checks], at_nodes, 1)):
            return np.tensordot(weights[inverse], at_nodes, 1)
    return evaluate(np.arange(len(draws)))[inverse]


def _filter_responses(draws: np.ndarray, stated_sd: float) -> np.ndarray:
    """Return functions (draws, k) that span how predictions vary over a wide posterior.

    The update acts much as a Wiener filter. These are the principal components of that filter's
    gain and error variance, over a spread of wavelengths and of densities of data.
    """
    range_km, sigma, site_sd, offset = draws.T

    def relative(values: np.ndarray, centre: Callable[..., np.ndarray]) -> np.ndarray:
        return values / centre(values, axis=-1, keepdims=True)

    wavenumber = np.geomspace(0.1, 10, 9)[:, None] / np.median(np.abs(range_km))
    power = relative((sigma * range_km / (1 + (wavenumber * range_km) ** 2)) ** 2, np.median)
    noise = relative(stated_sd**2 + site_sd**2, np.median)
    gain = 1 / (1 + noise / (power * np.geomspace(1 / 30, 30, 7)[:, None, None]))
    shift = (offset - offset.mean()) / (3 * offset.std() or 1)
    variance = relative(power * (1 - gain), np.mean) / 3
    filtered = np.array([gain, gain**2, variance, gain * shift, (gain * shift) ** 2])
    unfiltered = 3 * np.array([relative(noise, np.mean), relative(sigma**2, np.mean), shift])
    responses = np.concatenate([filtered.reshape(-1, len(draws)), unfiltered]).T
    components, singular, _ = np.linalg.svd(responses - responses.mean(axis=0), full_matrices=False)
    count = min(np.count_nonzero(singular > 1e-3 * np.sqrt(len(draws))), _MAX_COMPONENTS)
    return np.sqrt(len(draws)) * components[:, :count]


def _unconstrained(draws: np.ndarray) -> np.ndarray:
    return np.column_stack([np.log(np.abs(draws[:, :3]) + 1e-300), draws[:, 3]])


def _whitened(draws: np.ndarray) -> np.ndarray:
    """Return the columns that vary, the positive ones as logarithms, after ZCA whitening."""
    columns = _unconstrained(draws)
    columns = columns[:, np.ptp(columns, axis=0) > 0]
    if columns.size == 0:
        return columns
    u, singular, vt = np.linalg.svd((columns - columns.mean(0)) / columns.std(0), False)
    return np.sqrt(len(draws)) * (u * (singular > 1e-9 * singular[0])) @ vt


def _monomials(points: np.ndarray, degree: int) -> np.ndarray:
    axes, orders = range(points.shape[1]), range(degree + 1)
    terms = (list(term) for order in orders for term in combinations_with_replacement(axes, order))
    return np.column_stack([points[:, term].prod(axis=1) for term in terms])
