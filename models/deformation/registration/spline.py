"""Thin-plate splines of the plane (Bookstein 1989), and the choice of their landmarks."""

from numbers import Integral

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.linalg import null_space
from scipy.spatial.distance import cdist

from ...geo.grids import Frame, Grid, lattice
from .inputs import Plane, read_points

N_AFFINE = 3  # the leading terms of the basis: 1, x and y
MAX_LANDMARKS = 400
_CHUNK = 20_000  # points evaluated at once, to bound memory


class ThinPlate:
    """The thin-plate splines W(s) = s + basis(s) @ coefficients on a set of landmarks.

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
        # An eigenvector's sign is arbitrary, and saved coefficients need it fixed. The reference
        # is irregular so that no symmetric layout of landmarks is orthogonal to it.
        reference = np.sin(np.arange(1, len(landmarks) + 1) ** 2)
        self._weights = weights * np.where(reference @ weights < 0, -1, 1)
        self._affine_part = np.linalg.lstsq(affine, radial @ self._weights)[0]

    def __len__(self) -> int:
        return len(self.landmarks)

    def basis(self, points: np.ndarray) -> np.ndarray:
        """Return the basis functions at `points`, with shape (n, landmarks)."""
        basis = np.empty((len(points), len(self)))
        for start in range(0, len(points), _CHUNK):
            rows = slice(start, start + _CHUNK)
            affine = basis[rows, :N_AFFINE] = self._affine(points[rows])
            bends = self._radial(points[rows]) @ self._weights
            basis[rows, N_AFFINE:] = bends - affine @ self._affine_part
        return basis

    def interpolating(self, moves: np.ndarray) -> np.ndarray:
        """Return the coefficients that displace the landmarks by `moves` (..., landmarks, 2)."""
        return np.linalg.solve(self.basis(self.landmarks), moves)

    def warp(self, coefficients: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Evaluate W at `points`."""
        chunks = np.array_split(points, len(points) // _CHUNK + 1)
        return points + np.concatenate([self.basis(chunk) @ coefficients for chunk in chunks])

    def jacobian(self, coefficients: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return ∂W_i/∂s_j at `points`, with shape (n, 2, 2)."""
        bends = coefficients[N_AFFINE:]
        linear = coefficients[1:N_AFFINE] - self._affine_part[1:] @ bends
        factor = 2 * (_safe_log(cdist(points, self.landmarks, "sqeuclidean")) + 1)
        radial = [
            (factor * (points[:, [j]] - self.landmarks[:, j])) @ (self._weights @ bends)
            for j in range(2)
        ]
        return np.eye(2) + linear.T + np.stack(radial, axis=-1)

    def unwarp_affine(self, coefficients: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Return the points that W's affine part maps to `targets`."""
        inverse = np.linalg.pinv(np.eye(2) + coefficients[1:N_AFFINE])
        return self.centre + (targets - self.centre - coefficients[0]) @ inverse

    def unwarp(self, coefficients: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Invert W at `targets` by a damped Newton's method, with NaN where that fails."""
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
        """Return the share of the unit square where det ∂W/∂s ≤ 0. Any fold gives more than 0."""
        axis = np.linspace(0, 1, resolution)
        # A fold too small for the lattice lies among landmarks that are close together.
        fractions = np.linspace(0, 1, 8)[:, None, None, None]
        nearest = np.argsort(cdist(self.landmarks, self.landmarks), axis=1)[:, 1:5]
        between = fractions * self.landmarks[:, None] + (1 - fractions) * self.landmarks[nearest]
        points = np.vstack([lattice(axis, axis), np.clip(between.reshape(-1, 2), 0, 1)])
        (a, b), (c, d) = self.jacobian(coefficients, points).transpose(1, 2, 0)
        folded = a * d - b * c <= 0
        return float(max(folded[: resolution**2].sum(), folded.any()) / resolution**2)

    def _affine(self, points: np.ndarray) -> np.ndarray:
        return np.column_stack([np.ones(len(points)), points - self.centre])

    def _radial(self, points: np.ndarray) -> np.ndarray:
        squared = cdist(points, self.landmarks, "sqeuclidean")
        return squared * _safe_log(squared)


def bending_energy(coefficients: np.ndarray) -> np.ndarray:
    """Return the bending energy of each warp in `coefficients`, (..., landmarks, 2)."""
    return (coefficients[..., N_AFFINE:, :] ** 2).sum(axis=(-2, -1))


def _safe_log(squared: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(squared, 1e-300))


def check_landmarks(
    landmarks: int | ArrayLike, field: xr.DataArray, plane: Plane, frame: Frame
) -> int | ThinPlate:
    """Return a number of landmarks to place, or the spline on those given, in the unit square."""
    if isinstance(landmarks, Integral) and not isinstance(landmarks, bool):
        _check_count(int(landmarks))
        return int(landmarks)
    if np.isscalar(landmarks) or landmarks is None:
        raise ValueError(
            f"landmarks is {landmarks!r}. Give a whole number, or (x, y) positions with shape "
            "(n, 2)."
        )
    positions = read_points(landmarks, field, plane, "landmarks")["x"].values
    _check_count(len(positions))
    points = frame.to_unit(positions)
    distances = cdist(points, points) + np.diag(np.full(len(points), np.inf))
    first, second = np.unravel_index(distances.argmin(), distances.shape)
    if distances[first, second] < 1e-5:
        raise ValueError(
            f"landmarks {first} and {second} are repeated: both lie at "
            f"{positions[first].tolist()}. Remove or move one of them."
        )
    long, thin = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    if thin < 1e-4 * long:
        raise ValueError(
            "The landmarks are collinear, so they cannot fix a warp across their line. "
            "Move one off the line."
        )
    if not ((points > -0.5) & (points < 1.5)).all(axis=1).any():
        raise ValueError(
            f"All landmarks lie far outside the grid, which runs from {frame.corner.tolist()} to "
            f"{(frame.corner + frame.extent).tolist()}. Give them as (x, y), in the grid's units."
        )
    return ThinPlate(points)


def feature_strength(field: Grid) -> np.ndarray:
    """Return how far each node stands out from the background's noise; flattened, 0 in gaps."""
    departure = np.abs(field.values - np.nanmedian(field.values)).ravel()
    strength = np.nan_to_num(departure - 3 * np.nanquantile(departure, 0.25))
    return np.maximum(strength, 0) if strength.max() > 0 else np.nan_to_num(departure)


def place_landmarks(field: Grid, count: int) -> np.ndarray:
    """Spread landmarks over a field's features, by k-means weighted with their strength."""
    points, strength = field.nodes, feature_strength(field)
    strength /= strength.max() or 1.0
    if (strength > 0.02).sum() < 2 * count:
        # Too few nodes to choose among, so interpolate more, and let the background count a little.
        axis = np.linspace(0, 1, 200)
        points = lattice(axis, axis)
        strength = Grid(field.x, field.y, strength.reshape(field.values.shape)).sample(points)[0]
        strength += 0.021 * ((strength > 0.02).sum() < 2 * count)
    # The square root keeps one intense core from taking every landmark.
    points, weights = points[strength > 0.02], np.sqrt(strength[strength > 0.02])
    centres = _farthest_points(points, weights, count)
    for _ in range(15):
        cluster = cdist(points, centres, "sqeuclidean").argmin(axis=1)
        mass = np.bincount(cluster, weights, count)
        sums = np.column_stack([np.bincount(cluster, weights * p, count) for p in points.T])
        centres[mass > 0] = sums[mass > 0] / mass[mass > 0, None]
    return _break_collinearity(centres)


def _check_count(count: int) -> None:
    if count < 3:
        raise ValueError(
            f"A thin-plate spline needs at least three landmarks, and got {count}. "
            "Three give an affine warp; more let it bend."
        )
    if count > MAX_LANDMARKS:
        raise ValueError(
            f"{count} landmarks are more than the {MAX_LANDMARKS} that can be fitted. "
            "A few dozen are usually enough."
        )


def _farthest_points(points: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """Seed k-means by weighted farthest-point sampling, starting from the heaviest point."""
    # Ties, as on a symmetric feature, go to the first point and not to rounding error.
    weights = weights * (1 - 1e-6 * np.arange(len(points)) / len(points))
    chosen = [weights.argmax()]
    nearest = np.full(len(points), np.inf)
    while len(chosen) < count:
        nearest = np.minimum(nearest, np.hypot(*(points - points[chosen[-1]]).T))
        chosen.append((weights * nearest).argmax())
    return points[chosen]


def _break_collinearity(points: np.ndarray) -> np.ndarray:
    """Make a zigzag of landmarks that a thin, straight feature has put in a row."""
    centred = points - points.mean(axis=0)
    _, (long, thin), (along, across) = np.linalg.svd(centred, full_matrices=False)
    if thin > 0.05 * long:
        return points
    side = (-1.0) ** np.argsort(np.argsort(centred @ along))
    return points + 0.15 * long / np.sqrt(len(points)) * side[:, None] * across
