"""A quick stand-in for the gradient in the costly coordinates, learnt from the true one.

A process's size, range and roughness trade off along curved ridges, which take many steps to
cross. Those steps are taken on the stand-in, and only their end is put to the true density, so a
poor stand-in costs efficiency alone (as in Rasmussen 2003).

The ridges lie within small groups of coordinates, such as those of one source. So the log-density
is taken as a normal's, plus a quartic in each group, plus products of pairs from different groups.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations_with_replacement

import numpy as np
from numba import njit
from scipy import linalg

from ..modes import Mode
from .hamiltonian import Gradient
from .shapes import PRIOR_PROBES, matrix_power

_DEGREE = 4
_LARGEST_GROUP = 6  # which has 209 terms
_FEWEST_PROBES, _MOST_PROBES = 200, 1000  # with fewer, it is badly wrong in the tails
_MOST_OTHERS = 50  # that a group may depend on, so that many sources stay affordable
_REACH = 6.0  # standard deviations, beyond which the terms level off
# The ridge regression's penalties: by degree, and for the terms between groups.
_PENALTIES, _BETWEEN = np.array([np.inf, 0.03, 0.03, 8.0, 50.0]), 100.0


@dataclass(frozen=True, eq=False)
class Polynomial:
    """In z = (point − centre) @ whitening, which mixes only the coordinates of one group."""

    cheap: np.ndarray
    centre: np.ndarray
    whitening: np.ndarray
    terms: np.ndarray  # (·, 4) each one's factors, among the costly coordinates and then a one
    coefficients: np.ndarray
    between: np.ndarray  # (costly, ·) the slopes that `_features` add

    def given(self, point: np.ndarray, centre: np.ndarray, root: np.ndarray) -> Gradient:
        """Its gradient in w, where the costly coordinates are ``centre + root @ w``.

        The cheap ones are as in ``point``.
        """
        costly, count = ~self.cheap, len(self.between)
        whitening = self.whitening[costly][:, costly]
        origin, axes = (centre - self.centre[costly]) @ whitening, whitening.T @ root
        features = _features((point - self.centre) @ self.whitening, self.cheap)
        tilt, between = self.between[:, count:] @ features[count:], self.between[:, :count].copy()
        return partial(_gradient, origin, axes, self.terms, self.coefficients, tilt, between)


# It keeps the GIL, which would take longer to hand to another chain and back than this takes.
@njit(cache=True, error_model="numpy")
def _gradient(
    origin: np.ndarray, axes: np.ndarray, terms: np.ndarray, coefficients: np.ndarray,
    tilt: np.ndarray, between: np.ndarray, w: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """For z = origin + axes @ w, and u as in `_levelled`."""
    count = len(w)
    z, u, by_u, by_w = np.zeros(count), np.zeros(count + 1), np.zeros(count + 1), np.zeros(count)
    for i in range(count):
        z[i] = origin[i]
        for j in range(count):
            z[i] += axes[i, j] * w[j]
        u[i] = _REACH * math.tanh(z[i] / _REACH)
    u[count] = 1.0
    for t in range(len(terms)):
        a, b, c, d = terms[t, 0], terms[t, 1], terms[t, 2], terms[t, 3]
        first, second = coefficients[t] * u[a] * u[b], coefficients[t] * u[c] * u[d]
        by_u[a] += u[b] * second
        by_u[b] += u[a] * second
        by_u[c] += u[d] * first
        by_u[d] += u[c] * first
    for i in range(count):
        for j in range(count):
            by_u[i] += between[i, j] * u[j]
        by_z = (1 - (u[i] / _REACH) ** 2) * (by_u[i] + tilt[i]) - z[i]
        for j in range(count):
            by_w[j] += by_z * axes[i, j]
    return by_w


def fit_polynomial(
    mode: Mode, cheap: np.ndarray, groups: np.ndarray, probes: np.ndarray
) -> Polynomial | None:
    """From `Segment.probes`, or None if too few are of the costly coordinates.

    ``groups`` numbers each coordinate's.
    """
    probes = probes[np.isfinite(probes[:, 1, ~cheap]).any(1)]
    if len(probes) < _FEWEST_PROBES:
        return None
    (points, gradients), costly = probes[-_MOST_PROBES:].transpose(1, 0, 2), ~cheap
    members = _members(groups[costly])
    blocks = [np.flatnonzero(cheap), *(np.flatnonzero(costly)[own] for own in members)]
    centre = points.mean(0)
    whitening = _whitening(points - centre, mode, blocks)
    z = (points - centre) @ whitening
    slopes = np.linalg.solve(whitening[costly][:, costly], gradients[:, costly].T).T + z[:, costly]
    features, rates = _features(z, cheap), _levelled(z[:, costly])[1]
    fits = [_fit_group(own, features, rates, slopes) for own in members]
    terms, coefficients, between = map(np.concatenate, zip(*fits, strict=True))
    between = between[np.argsort(np.concatenate(members))]
    square = between[:, : len(between)]  # each of its terms was fitted from both sides
    square[:] = (square + square.T) / 2
    return Polynomial(cheap, centre, whitening, terms, coefficients, between)


def _members(groups: np.ndarray) -> list[np.ndarray]:
    whole = [np.flatnonzero(groups == group) for group in np.unique(groups)]
    return [part for own in whole for part in np.array_split(own, -(-len(own) // _LARGEST_GROUP))]


def _whitening(errors: np.ndarray, mode: Mode, blocks: Sequence[np.ndarray]) -> np.ndarray:
    covariance = errors.T @ errors + PRIOR_PROBES * mode.root @ mode.root.T
    covariance /= len(errors) + PRIOR_PROBES
    widths, whitening = np.sqrt(np.diag(covariance)), np.zeros_like(covariance)
    for block in (np.ix_(each, each) for each in blocks):
        whitening[block] = matrix_power((covariance / np.outer(widths, widths))[block], -0.5)
    return whitening / widths[:, None]


def _fit_group(
    own: np.ndarray, features: np.ndarray, rates: np.ndarray, slopes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A group's terms and coefficients, and its rows of `Polynomial.between`."""
    one = slopes.shape[1]
    terms = np.array([*combinations_with_replacement([*own, one], _DEGREE)][:-1])
    factors, partners = _by_factor(terms)
    products = np.column_stack([features[:, :one], np.ones(len(features))])[:, partners].prod(1)
    others = np.delete(np.arange(features.shape[1]), own)
    bearing = np.linalg.norm(slopes.T[own] @ features[:, others], axis=0)
    others = np.sort(others[np.argsort(-bearing)[:_MOST_OTHERS]])
    penalties = np.append(
        _PENALTIES[(terms != one).sum(1)], np.full(len(own) * len(others), _BETWEEN)
    )
    design = np.zeros((len(own), len(features), len(penalties)))
    for row, coordinate in enumerate(own):
        derivatives = (products * (factors == coordinate)).reshape(len(features), _DEGREE, -1)
        design[row, :, : len(terms)] = derivatives.sum(1)
        design[row, :, len(terms) + row * len(others) + np.arange(len(others))] = features.T[others]
    flat = (design * rates.T[own, :, None]).reshape(-1, len(penalties))
    normal = flat.T @ flat + np.diag(penalties)
    solution = linalg.solve(normal, slopes.T[own].ravel() @ flat, assume_a="pos")
    between = np.zeros((len(own), features.shape[1]))
    between[:, others] = solution[len(terms) :].reshape(len(own), -1)
    return terms, solution[: len(terms)], between


def _by_factor(terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every term's every factor (4·n,), and the three that multiply it (3, 4·n)."""
    turned = np.array([np.roll(terms.T, turn, axis=0).ravel() for turn in range(_DEGREE)])
    return turned[0], turned[1:]


def _features(z: np.ndarray, cheap: np.ndarray) -> np.ndarray:
    """The costly coordinates, the cheap ones, and their squares: a far offset needs more bias."""
    u = _levelled(z)[0]
    return np.concatenate([u[..., ~cheap], u[..., cheap], u[..., cheap] ** 2 - 1], axis=-1)


def _levelled(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Nearly z, but within ±`_REACH`, so that the tails are the normal's; and its derivative."""
    level = np.tanh(z / _REACH)
    return _REACH * level, 1 - level**2
