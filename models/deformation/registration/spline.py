"""Thin-plate splines of the plane (Bookstein 1989)."""

import numpy as np
from scipy.linalg import null_space
from scipy.spatial.distance import cdist

from ...geo.grids import lattice

N_AFFINE = 3  # the leading terms of the basis: 1, x and y
_CHUNK = 20_000  # points evaluated at once, to bound memory


class ThinPlate:
    """The warps W(s) = s + basis(s) @ coefficients that a set of landmarks spans.

    Coefficients have shape (landmarks, 2), a column for x and one for y. Row 0 is the shift at the
    landmarks' centre, and rows 1 and 2 are the linear part. The others weigh the principal warps,
    which are scaled so that the bending energy ∫ (W_xx² + 2 W_xy² + W_yy²) is their sum of squares.
    """

    def __init__(self, landmarks: np.ndarray):
        self.landmarks = landmarks
        self.centre = landmarks.mean(axis=0)
        affine, radial = self._affine(landmarks), self._radial(landmarks)
        allowed = null_space(affine.T)
        energies, modes = np.linalg.eigh(16 * np.pi * allowed.T @ radial @ allowed)
        weights = (allowed @ modes / np.sqrt(energies))[:, ::-1]
        # Eigenvectors have no sign of their own, and saved coefficients need one. The reference
        # is irregular so that no symmetric layout of landmarks is orthogonal to it.
        reference = np.sin(np.arange(1, len(landmarks) + 1) ** 2)
        self._weights = weights * np.where(reference @ weights < 0, -1, 1)
        self._affine_part = np.linalg.lstsq(affine, radial @ self._weights)[0]

    def __len__(self) -> int:
        return len(self.landmarks)

    def basis(self, points: np.ndarray) -> np.ndarray:
        """The basis functions at `points`, with shape (n, landmarks)."""
        basis = np.empty((len(points), len(self)))
        for start in range(0, len(points), _CHUNK):
            rows = slice(start, start + _CHUNK)
            affine = basis[rows, :N_AFFINE] = self._affine(points[rows])
            bends = self._radial(points[rows]) @ self._weights
            basis[rows, N_AFFINE:] = bends - affine @ self._affine_part
        return basis

    def through(self, moves: np.ndarray) -> np.ndarray:
        """The coefficients of the warp that adds `moves`, (..., landmarks, 2), to the landmarks."""
        return np.linalg.solve(self.basis(self.landmarks), moves)

    def warp(self, coefficients: np.ndarray, points: np.ndarray) -> np.ndarray:
        """W at `points`."""
        chunks = np.array_split(points, len(points) // _CHUNK + 1)
        return points + np.concatenate([self.basis(chunk) @ coefficients for chunk in chunks])

    def jacobian(self, coefficients: np.ndarray, points: np.ndarray) -> np.ndarray:
        """∂W_i/∂s_j at `points`, with shape (n, 2, 2)."""
        bends = coefficients[N_AFFINE:]
        linear = coefficients[1:N_AFFINE] - self._affine_part[1:] @ bends
        factor = 2 * (_safe_log(cdist(points, self.landmarks, "sqeuclidean")) + 1)
        radial = [
            (factor * (points[:, [j]] - self.landmarks[:, j])) @ (self._weights @ bends)
            for j in range(2)
        ]
        return np.eye(2) + linear.T + np.stack(radial, axis=-1)

    def unwarp_affine(self, coefficients: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Points that W's affine part maps to `targets`."""
        inverse = np.linalg.pinv(np.eye(2) + coefficients[1:N_AFFINE])
        return self.centre + (targets - self.centre - coefficients[0]) @ inverse

    def unwarp(self, coefficients: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Points that W maps to `targets`, by Newton's method; NaN where it finds none."""
        points = self.unwarp_affine(coefficients, targets)
        error = self.warp(coefficients, points) - targets
        length = np.ones(len(points))
        for _ in range(60):
            rows = np.flatnonzero(np.abs(error).max(axis=1) > 1e-10)
            if not len(rows):
                break
            jacobian = self.jacobian(coefficients, points[rows])
            jacobian[np.linalg.det(jacobian) == 0] = np.eye(2)
            step = np.linalg.solve(jacobian, error[rows, :, None])[..., 0]
            trial = points[rows] - length[rows, None] * step
            trial_error = self.warp(coefficients, trial) - targets[rows]
            better = np.hypot(*trial_error.T) < np.hypot(*error[rows].T)
            points[rows[better]], error[rows[better]] = trial[better], trial_error[better]
            length[rows] = np.where(better, 1.0, length[rows] / 2)
        points[np.abs(error).max(axis=1) > 1e-6] = np.nan
        return points

    def folded_share(self, coefficients: np.ndarray, resolution: int = 128) -> float:
        """The share of the unit square that W turns over. Any fold at all gives more than 0."""
        axis = np.linspace(0, 1, resolution)
        # A fold too small for the lattice lies among landmarks that are close together.
        fractions = np.linspace(0, 1, 8)[:, None, None, None]
        nearest = np.argsort(cdist(self.landmarks, self.landmarks), axis=1)[:, 1:5]
        between = fractions * self.landmarks[:, None] + (1 - fractions) * self.landmarks[nearest]
        points = np.vstack([lattice(axis, axis), np.clip(between.reshape(-1, 2), 0, 1)])
        (a, b), (c, d) = self.jacobian(coefficients, points).transpose(1, 2, 0)
        turned = a * d - b * c <= 0
        return float(max(turned[: resolution**2].sum(), turned.any()) / resolution**2)

    def _affine(self, points: np.ndarray) -> np.ndarray:
        return np.column_stack([np.ones(len(points)), points - self.centre])

    def _radial(self, points: np.ndarray) -> np.ndarray:
        squared = cdist(points, self.landmarks, "sqeuclidean")
        return squared * _safe_log(squared)


def bending_energy(coefficients: np.ndarray) -> np.ndarray:
    """The bending energy of each warp in `coefficients`, (..., landmarks, 2)."""
    return (coefficients[..., N_AFFINE:, :] ** 2).sum(axis=(-2, -1))


def _safe_log(squared: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(squared, 1e-300))
