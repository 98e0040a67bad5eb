"""Fold a posterior's modes onto one standard normal, so that one chain visits them all.

With one mode this is whitening by the Hessian. With several it is the warp-U transformation
(Wang, Jones and Meng 2022). Share the posterior p among the modes by smooth weights rₖ(x) that
sum to one, and let xₖ = modeₖ + Lₖz. Then z has the density Σₖ |Lₖ|·rₖ(xₖ)·p(xₖ), and taking xₖ in
proportion to its term gives an exact draw of p. So each mode gets its true weight, however
poor the Laplace approximations are; those affect only the efficiency.
"""

from collections.abc import Sequence

import numpy as np

from ..execution.jobs import Density
from ..modes import Mode, laplace_weights

# The shares are those of Student's t, whose slow tails keep the borders between modes gentle.
_DEGREES = 8.0


class Whitened:
    """The posterior as a density of z, with its gradient."""

    def __init__(self, density: Density, modes: Sequence[Mode]) -> None:
        self._density = density
        self._centres = np.array([mode.point for mode in modes])
        self._roots = np.array([mode.root for mode in modes])
        self._inverse_roots = np.linalg.inv(self._roots)
        self._log_volumes = np.array([mode.log_volume for mode in modes])
        self._log_heights = np.log(laplace_weights(modes)) - self._log_volumes
        self.size = self._centres.shape[1]

    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        if len(self._centres) == 1:
            logp, gradient = self._density(self._centres[0] + self._roots[0] @ z)
            return logp, gradient @ self._roots[0]
        terms, gradients = self._terms(z)
        total = np.logaddexp.reduce(terms)
        if not np.isfinite(total):
            return -np.inf, np.zeros(self.size)
        return float(total), np.exp(terms - total) @ gradients

    def unfold(self, z: np.ndarray, uniform: float) -> tuple[np.ndarray, int]:
        """The posterior draw that ``z`` and a uniform number stand for, and its mode."""
        chosen = 0
        if len(self._centres) > 1:
            terms = self._terms(z)[0]
            cumulative = np.cumsum(np.exp(terms - terms.max()))
            chosen = int(np.searchsorted(cumulative, uniform * cumulative[-1]))
        return self._centres[chosen] + self._roots[chosen] @ z, chosen

    def _terms(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log of each mode's term, and its gradient in z."""
        points = self._centres + self._roots @ z
        logps, gradients = map(np.array, zip(*map(self._density, points), strict=True))
        # Index k is the point, and j the mode that it is measured from.
        white = np.einsum("jab,kjb->kja", self._inverse_roots, points[:, None] - self._centres)
        spread, power = _DEGREES + (white**2).sum(-1), _DEGREES + self.size
        log_shares = self._log_heights - power / 2 * np.log(spread)
        log_shares -= np.logaddexp.reduce(log_shares, axis=1, keepdims=True)
        pull = (np.exp(log_shares) - np.eye(len(points))) * power / spread
        gradients += np.einsum("kja,jab->kb", pull[..., None] * white, self._inverse_roots)
        terms = logps + self._log_volumes + np.diag(log_shares)
        return terms, np.einsum("ka,kab->kb", gradients, self._roots)
