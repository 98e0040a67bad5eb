"""The discrepancy of terracal's own bodies: a displacement, as large as the signal nearby.

Its three components are independent, each with the covariance τ²·e(x)·e(x′)·R(x, x′). The envelope
e is the size of a first fit's displacement, smoothed, and 1 at the point where that is greatest.
It is conditioned to be orthogonal to each compact body's displacement in that fit (after Plumlee
2017). Otherwise a smooth field could take that body's place, and free it to fit the atmosphere.
A rectangle's is rough and short, and keeps half of its projection on the signal: with none, the
moment would be tied to the near field, where uneven slip misleads most.

It is local, so its values at a few dozen knots hold most of it, and the rest is kriged from those:
a predictive process (Banerjee and others 2008). The variance that this leaves out is added to
predictions. If the field is rough, it is white noise in the data too (Finley and others 2009).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import xarray as xr
from scipy import interpolate, linalg, ndimage

from ..ops.correlation import Correlation, Kernel
from .mean.projection import look_of, stencil_of

# From points (n, 2) to the displacements there that each body gives each source, (b, k, n, 3).
type Fields = Callable[[np.ndarray], np.ndarray]

_GRID, _MARGIN = 81, 1.2  # the envelope's nodes along a side, and that side over the points' extent
# Of the signal's width. An envelope with the signal's own shape would let δ stand in for the body.
_SMOOTHING = 0.5
# Of the projection on a rectangle's signal. With none removed, δ takes all of L'Aquila's signal.
# With three quarters, a long, bent rupture comes out too shallow.
_REMOVED = 0.5
_LEFT_OUT = 1e-3  # a share of the variance that needs no further knot
_MOST_CANDIDATES = 20_000
_FAINTEST = 1e-6  # of the envelope


@dataclass(frozen=True, eq=False)
class Displacement:
    """All of it that depends on no parameter. It is saved with a fit."""

    axes: np.ndarray  # (2, g) the grid's east and north
    envelopes: np.ndarray  # (k, g, g) each source's; negative if its body moves the other way
    knots: np.ndarray  # (m, 2)
    directions: np.ndarray  # (q, 3) orthonormal, and spanning those that the sources see
    signals: np.ndarray  # (b, q, m) each body's displacement, weighted by the envelope, at knots
    removed: np.ndarray  # (b,) the share of its projection on each of those that is taken out
    peak: float  # the first fit's displacement where the envelope is 1
    width: float  # of the signal: a Mogi source's is its depth

    @classmethod
    def around(
        cls,
        fields: Fields,
        is_compact: list[bool],
        most: int,
        points: np.ndarray,
        looks: np.ndarray,
    ) -> Self:
        """Place it by a first fit, with at ``most`` so many knots among the observed ``points``."""
        side, centre = _MARGIN * np.ptp(points, axis=0).max(), (points.min(0) + points.max(0)) / 2
        axes, cell = centre[:, None] + side * np.linspace(-0.5, 0.5, _GRID), side / (_GRID - 1)
        nodes = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, 2)
        motions = np.nan_to_num(fields(nodes)).sum(0).reshape(-1, _GRID, _GRID, 3)
        power = np.square(motions).sum(-1)
        power += _FAINTEST**2 * (power.max() or 1.0)
        # A Mogi source's effective area, (∫|u|²)²/∫|u|⁴, is 3π times its depth squared.
        greatest = power.max(0)
        width = cell * greatest.sum() / np.sqrt(3 * np.pi * np.square(greatest).sum())
        sizes = np.sqrt(ndimage.gaussian_filter(power, _SMOOTHING * width / cell, axes=(1, 2)))
        strongest = motions[power.sum((1, 2)).argmax()]
        signs = np.where((motions * strongest).sum((1, 2, 3)) < 0, -1, 1)[:, None, None]
        # In a set order, so that the order of the rows does not change the knots.
        candidates = np.unique(points, axis=0)[:: len(points) // _MOST_CANDIDATES + 1]
        heights = _interpolated(axes, sizes.max(0), candidates)
        knots = _pivots(candidates, heights / heights.max(), _kriging_kernel(width), most)
        strengths, directions = np.linalg.eigh(looks.T @ looks)
        seen = directions.T[strengths > 1e-4 * strengths.max()]
        peak = float(heights.max())
        envelopes = signs * sizes / peak
        at_knots = [_interpolated(axes, envelope, knots) for envelope in envelopes]
        of_bodies = np.nan_to_num(fields(knots))
        signals = np.einsum("bkmc,km,qc->bqm", of_bodies, at_knots, seen)
        removed = np.where(is_compact, 1.0, _REMOVED)
        return cls(axes, envelopes, knots, seen, signals, removed, peak, float(width))

    @property
    def rank(self) -> int:
        return len(self.knots) * len(self.directions)

    def seen_by(
        self, number: int, name: str, source: xr.Dataset, x: np.ndarray, box_means: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the knots' patterns at a source's ``x``, and the variance left out, for τ = 1.

        Each observation sees it as it does a body: by its look, its box or its tilt.
        """
        stencil, look = stencil_of(source, x, box_means, False), look_of(name, source)
        weights = stencil.weights * _interpolated(self.axes, self.envelopes[number], stencil.places)
        places, weights = stencil.places.reshape(-1, *x.shape), weights.reshape(-1, len(x))
        kernel, pairs = _kriging_kernel(self.width), list(zip(places, weights, strict=True))
        cross = sum(kernel(self.knots, at) * weight for at, weight in pairs)
        patterns, origin = linalg.cho_solve(self._knots_root, cross), np.zeros((1, 2))
        whole = sum(v * w * kernel(origin, a - b)[0] for a, v in pairs for b, w in pairs)
        along = self.directions @ look.T
        held = (patterns * cross).sum(0) * np.square(along).sum(0)
        left_out = np.maximum(whole * np.square(look).sum(1) - held, 0)
        smoothed = self.signals @ kernel(self.knots, self.knots)
        gram = np.einsum("ack,bck->ab", smoothed, self.signals)
        overlaps = np.linalg.pinv(gram) @ (self.signals @ cross * along).sum(1)
        overlaps *= self.removed[:, None]
        basis = along[:, None] * patterns - np.tensordot(self.signals, overlaps, (0, 0))
        return basis.reshape(-1, len(x)), left_out

    def to_dataset(self) -> xr.Dataset:
        arrays = {
            "axes": (("axis", "node"), self.axes),
            "envelopes": (("source", "east", "north"), self.envelopes),
            "knots": (("knot", "axis"), self.knots),
            "directions": (("direction", "component"), self.directions),
            "signals": (("body", "direction", "knot"), self.signals),
            "removed": (("body",), self.removed),
        }
        return xr.Dataset(arrays, attrs={"peak": self.peak, "width": self.width})

    @classmethod
    def from_dataset(cls, saved: xr.Dataset) -> Self:
        arrays: dict[str, Any] = {str(name): x.values for name, x in saved.items()}
        return cls(**arrays, **saved.attrs)

    @cached_property
    def _knots_root(self) -> tuple[np.ndarray, bool]:
        return linalg.cho_factor(_kriging_kernel(self.width)(self.knots, self.knots))


def _kriging_kernel(width: float) -> Correlation:
    """It is smooth enough to have a tilt."""
    return Kernel.named("isotropic_matern32").at(width, 1.0, 2)


def _interpolated(axes: np.ndarray, envelope: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Read a grid by a spline through its logarithm. Beyond its edge, the edge's value holds."""
    spline = interpolate.RectBivariateSpline(*axes, np.log(abs(envelope)))
    return np.sign(envelope.flat[0]) * np.exp(spline.ev(*x.T))


def _pivots(x: np.ndarray, envelope: np.ndarray, kernel: Correlation, most: int) -> np.ndarray:
    """Choose knots by a pivoted Cholesky factorisation: each where most variance is left."""
    left, rows, chosen = envelope**2, np.empty((0, len(x))), list[int]()
    while len(chosen) < most and left.sum() > _LEFT_OUT * envelope @ envelope:
        chosen.append(i := int(left.argmax()))
        row = envelope[i] * envelope * kernel(x[[i]], x)[0] - rows[:, i] @ rows
        rows = np.vstack([rows, row / np.sqrt(left[i])])
        left = left - rows[-1] ** 2
    return x[chosen]
