"""Check the user's landmarks, or place a number of them on a field's features."""

from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist

from ...geo.grids import Frame, Grid, lattice
from .inputs import Plane, read_points
from .spline import ThinPlate

MOST_LANDMARKS = 400


def check_landmarks(landmarks: int | ArrayLike, plane: Plane, frame: Frame) -> int | ThinPlate:
    """A number of landmarks to place, or the spline on those given, in the unit square."""
    if isinstance(landmarks, Integral) and not isinstance(landmarks, bool):
        _check_count(int(landmarks))
        return int(landmarks)
    if np.isscalar(landmarks) or landmarks is None:
        raise ValueError(
            f"landmarks is {landmarks!r}. Give a whole number, or (x, y) positions with shape "
            "(n, 2)."
        )
    given = read_points(landmarks, plane, "landmarks")
    _check_count(len(given))
    points = frame.to_unit(given)
    distances = cdist(points, points) + np.diag(np.full(len(points), np.inf))
    first, second = np.unravel_index(distances.argmin(), distances.shape)
    if distances[first, second] < 1e-5:
        raise ValueError(
            f"landmarks {first} and {second} are repeated: both lie at {given[first].tolist()}. "
            "Remove or move one of them."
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
    """How far each node stands out from the background and its noise; flat, and 0 in gaps."""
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
    centres = _far_apart(points, weights, count)
    for _ in range(15):
        owner = cdist(points, centres, "sqeuclidean").argmin(axis=1)
        mass = np.bincount(owner, weights, count)
        sums = np.column_stack([np.bincount(owner, weights * p, count) for p in points.T])
        centres[mass > 0] = sums[mass > 0] / mass[mass > 0, None]
    return _off_their_line(centres)


def _check_count(count: int) -> None:
    if count < 3:
        raise ValueError(
            f"A thin-plate spline needs at least three landmarks, and got {count}. "
            "Three give an affine warp; more let it bend."
        )
    if count > MOST_LANDMARKS:
        raise ValueError(
            f"{count} landmarks are more than the {MOST_LANDMARKS} that can be fitted. "
            "A few dozen are usually enough."
        )


def _far_apart(points: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """Start at the strongest point; then take each that is strong and far from those taken."""
    # Ties, as on a symmetric feature, go to the first point and not to rounding error.
    weights = weights * (1 - 1e-6 * np.arange(len(points)) / len(points))
    chosen = [weights.argmax()]
    nearest = np.full(len(points), np.inf)
    while len(chosen) < count:
        nearest = np.minimum(nearest, np.hypot(*(points - points[chosen[-1]]).T))
        chosen.append((weights * nearest).argmax())
    return points[chosen]


def _off_their_line(points: np.ndarray) -> np.ndarray:
    """Make a zigzag of landmarks that a thin, straight feature has put in a row."""
    centred = points - points.mean(axis=0)
    _, (long, thin), (along, across) = np.linalg.svd(centred, full_matrices=False)
    if thin > 0.05 * long:
        return points
    side = (-1.0) ** np.argsort(np.argsort(centred @ along))
    return points + 0.15 * long / np.sqrt(len(points)) * side[:, None] * across
