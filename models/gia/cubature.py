"""Averages over thousands of draws of the hyperparameters, for the cost of a few of them.

Each draw costs a sparse factorisation, but what comes of it varies smoothly with the draw.
Draws are rows of (range_km, sigma, site_sd, offset).
"""

from collections.abc import Callable
from itertools import combinations_with_replacement

import numpy as np
from scipy import linalg, optimize

from ..core.parallel import parallel_map

_NARROW = 0.15  # the largest spread of a logarithm over which quadratics suffice
_MOST_PATTERNS = 35
_CHECKS = 8


def representative_draws(draws: np.ndarray, stated_sd: float) -> tuple[np.ndarray, np.ndarray]:
    """A few of the draws, with positive weights under which they average as all of them do.

    For any k functions such a rule of k draws exists, by Carathéodory's theorem, and non-negative
    least squares finds it. ``stated_sd`` is the measurements' typical error.
    """
    draws, counts = np.unique(draws, axis=0, return_counts=True)
    shares = counts / counts.sum()
    standard = _standardised(draws)
    if _coordinates(draws)[:, :3].std(axis=0).max() < _NARROW:
        functions = _monomials(standard, 2)
    else:
        levelled = _monomials(np.tanh(standard / 3), 3)  # as predictions level off in the tails
        functions = np.column_stack([levelled, _filter_responses(draws, stated_sd)])
    if len(draws) <= functions.shape[1]:
        return draws, shares
    weights = optimize.nnls(functions.T, shares @ functions)[0]
    kept = weights > 1e-12
    return draws[kept], weights[kept] / weights[kept].sum()


def at_every_draw(
    function: Callable[[np.ndarray], np.ndarray],
    draws: np.ndarray,
    agree: Callable[[np.ndarray, np.ndarray], bool],
) -> np.ndarray:
    """``function`` of each draw, stacked.

    It is evaluated at some draws and interpolated to the others, if the polynomial then proves to
    ``agree(exact, interpolated)`` at draws that it has not seen. If not, it is evaluated at all.
    """
    draws, inverse = np.unique(draws, axis=0, return_inverse=True)
    standard = _standardised(draws)
    exact: dict[int, np.ndarray] = {}

    def evaluate(rows: np.ndarray) -> np.ndarray:
        new = [row for row in rows if row not in exact]
        exact.update(zip(new, parallel_map(function, draws[new]), strict=True))
        return np.array([exact[row] for row in rows])

    for degree in 3, 4, 6:
        terms = _monomials(standard, degree)
        if len(draws) < 2 * (terms.shape[1] + _CHECKS):
            break
        # Pivoting picks the draws from which interpolation is best conditioned.
        basis = linalg.qr(terms, mode="economic")[0]
        nodes, others = np.split(linalg.qr(basis.T, mode="r", pivoting=True)[1], [terms.shape[1]])
        weights = np.linalg.solve(basis[nodes].T, basis.T).T
        outward = others[np.argsort(np.linalg.norm(standard[others], axis=1))]
        checks = outward[np.linspace(0, outward.size - 1, _CHECKS).astype(int)]
        known = evaluate(nodes)
        if agree(evaluate(checks), np.tensordot(weights[checks], known, 1)):
            return np.tensordot(weights[inverse], known, 1)
    return evaluate(np.arange(len(draws)))[inverse]


def _filter_responses(draws: np.ndarray, stated_sd: float) -> np.ndarray:
    """Patterns (draws, k) in which predictions vary over a wide posterior.

    The update acts much as a Wiener filter. These are the leading ones in that filter's gain
    and error variance, over a spread of wavelengths and of densities of data.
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
    patterns, sizes, _ = np.linalg.svd(responses - responses.mean(axis=0), full_matrices=False)
    count = min(np.count_nonzero(sizes > 1e-3 * np.sqrt(len(draws))), _MOST_PATTERNS)
    return np.sqrt(len(draws)) * patterns[:, :count]


def _coordinates(draws: np.ndarray) -> np.ndarray:
    return np.column_stack([np.log(np.abs(draws[:, :3]) + 1e-300), draws[:, 3]])


def _standardised(draws: np.ndarray) -> np.ndarray:
    """The columns that vary, the positive ones as logarithms, decorrelated to unit variance."""
    columns = _coordinates(draws)
    columns = columns[:, np.ptp(columns, axis=0) > 0]
    if columns.size == 0:
        return columns
    axes, spread, turn = np.linalg.svd((columns - columns.mean(0)) / columns.std(0), False)
    return np.sqrt(len(draws)) * (axes * (spread > 1e-9 * spread[0])) @ turn


def _monomials(points: np.ndarray, degree: int) -> np.ndarray:
    axes, orders = range(points.shape[1]), range(degree + 1)
    terms = (list(term) for order in orders for term in combinations_with_replacement(axes, order))
    return np.column_stack([points[:, term].prod(axis=1) for term in terms])
