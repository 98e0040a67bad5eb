"""Affine warps from which to descend, found without needing the features to overlap."""

from itertools import product

import numpy as np
from scipy import fft, ndimage

from ...geo.grids import Grid
from .landmarks import feature_strength
from .pyramid import Level, finest_within

type Affine = tuple[np.ndarray, np.ndarray]  # W(s) = matrix @ s + shift

_ANGLES = np.radians([0, -15, 15, -30, 30, -45, 45, -60, 60, -75, 75, -90, 90])
_ZOOMS = (1.0, 0.7, 1.4)


def starts(levels: list[Level], sign: float) -> list[tuple[int, Affine]]:
    """Promising warps, each with the index of the level at which its descent should begin."""
    identity = np.eye(2), np.zeros(2)
    middle, fine = finest_within(levels, 80), finest_within(levels, 160)
    before_middle = max(middle - 1, 0)
    shifts = _Correlator(levels[fine], sign).peaks(identity, count=3)
    found = [(0, identity), (middle, identity)]
    found += [(fine, affine) for _, affine in shifts]
    found += [(max(middle - 2, 0), affine) for _, affine in shifts[:1]]
    found += [(middle, affine) for affine in _best_turns(levels[middle], sign, count=3)]
    return found + [(before_middle, affine) for affine in _matching_moments(levels[fine])]


class _Correlator:
    """Scores every shift at once, by correlation that allows for gaps (Padfield 2012)."""

    def __init__(self, level: Level, sign: float):
        self.simulated, self.sign = level.simulated, sign
        self.shape = [fft.next_fast_len(2 * n - 1, real=True) for n in level.coverage.shape]
        weight = level.coverage / level.coverage.sum()
        observed = _standardised(level.observed.values, weight)
        self.observed = fft.rfft2(np.stack([weight, weight * observed]), self.shape)

    def peaks(self, affine: Affine, count: int) -> list[tuple[float, Affine]]:
        """The best shifts to add to `affine`, with the share of variance that each explains."""
        matrix, shift = affine
        sources = self.simulated.nodes @ matrix.T + shift
        known = self.simulated.knows(sources).reshape(self.simulated.values.shape)
        if not known.any():
            return []
        field = self.simulated.sample(sources)[0].reshape(known.shape)
        field = self.sign * known * _standardised(field, known / known.sum())
        spectra = fft.rfft2(np.stack([known, field, field**2]), self.shape).conj()
        overlap, total, squares = fft.irfft2(self.observed[0] * spectra, self.shape)
        observed_total, cross = fft.irfft2(self.observed[1] * spectra[:2], self.shape)
        overlap = np.maximum(overlap, 1e-6)
        covariance = cross - total * observed_total / overlap
        # The floor stops a faint tail from being magnified into a match.
        variance = np.maximum(squares - total**2 / overlap, 0) + 1e-3
        score = np.maximum(covariance, 0) ** 2 / variance
        is_peak = (score == ndimage.maximum_filter(score, 5, mode="wrap")) & (score > 0)
        lags = np.argwhere(is_peak)[np.argsort(-score[is_peak], kind="stable")[:count]]
        signed = (lags + np.array(known.shape) - 1) % self.shape - np.array(known.shape) + 1
        moves = signed[:, ::-1] * self.simulated.cell
        return [
            (score[tuple(lag)], (matrix, shift - matrix @ move))
            for lag, move in zip(lags, moves, strict=True)
        ]


def _standardised(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    centred = np.nan_to_num(values - np.nansum(weight * values))
    return centred / (np.sqrt(np.sum(weight * centred**2)) or 1.0)


def _best_turns(level: Level, sign: float, count: int) -> list[Affine]:
    """The rotations and zooms of the simulated features that match best once shifted."""
    correlator = _Correlator(level, sign)
    centre, _ = _moments(level.simulated)
    cell = level.simulated.cell
    scored = []
    for zoom, angle in list(product(_ZOOMS, _ANGLES))[1:]:
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        matrix = zoom * cell[:, None] * turn / cell  # a rotation if the cells are square
        scored += correlator.peaks((matrix, centre - matrix @ [0.5, 0.5]), count=1)
    return [affine for _, affine in sorted(scored, key=lambda pair: -pair[0])[:count]]


def _matching_moments(level: Level) -> list[Affine]:
    """The pure stretch that gives the simulated features the observed centre and spread."""
    (target, wanted), (source, present) = _moments(level.observed), _moments(level.simulated)
    root = _square_root(wanted)
    inverse = np.linalg.inv(root)
    matrix = inverse @ _square_root(root @ present @ root) @ inverse
    return [(matrix, source - matrix @ target)]


def _moments(field: Grid) -> tuple[np.ndarray, np.ndarray]:
    weights = feature_strength(field)
    weights = weights if weights.any() else np.ones_like(weights)
    spread = np.cov(field.nodes.T, aweights=weights, ddof=0) + np.diag(field.cell**2 / 12)
    return np.average(field.nodes, axis=0, weights=weights), spread


def _square_root(matrix: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(values) @ vectors.T
