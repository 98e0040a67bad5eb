"""The discrepancy of the built-in bodies: a displacement field, as large as the signal nearby.

Its three components are independent, each with the covariance τ²·e(x)·e(x′)·R(x, x′). The envelope
e is the size of a first fit's displacement, smoothed, and 1 at the point where that is greatest.
It is conditioned to be orthogonal to each compact body's displacement in that fit (after Plumlee
2017). Otherwise a smooth field could take that body's place, and free it to fit the atmosphere.
For a rectangle it is rough and short, and keeps half of its projection on the signal. With none,
the moment would be tied to the near field, where uneven slip misleads most.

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

_GRID_NODES = 81  # along a side of the envelope's grid
_GRID_MARGIN = 1.2  # that side over the points' extent
# The envelope's smoothing, in signal widths. With the signal's exact shape, δ could mimic the body.
_SMOOTHING = 0.5
# The fraction of δ's projection on a rectangle's signal that is removed. With none, δ takes all of
# L'Aquila's signal. With three quarters, a long, bent rupture comes out too shallow.
_RECTANGLE_PROJECTION = 0.5
_VARIANCE_TOLERANCE = 1e-3  # the fraction of the variance that may be left without a further knot
_MAX_CANDIDATES = 20_000
_ENVELOPE_FLOOR = 1e-6  # relative to its peak


@dataclass(frozen=True, eq=False)
class Displacement:
    """The parts of the predictive process that depend on no parameter. A saved fit has them."""

    axes: np.ndarray  # (2, g) the grid's east and north
    envelopes: np.ndarray  # (k, g, g) each source's; negative if its body moves the other way
    knots: np.ndarray  # (m, 2)
    directions: np.ndarray  # (q, 3) orthonormal, and spanning those that the sources see
    signals: np.ndarray  # (b, q, m) each body's displacement, weighted by the envelope, at knots
    removed: np.ndarray  # (b,) the fraction of δ's projection on each signal that is removed
    peak: float  # the first fit's displacement where the envelope is 1
    width: float  # of the signal: a Mogi source's is its depth

    @classmethod
    def around(
        cls,
        fields: Fields,
        is_compact: list[bool],
        max_knots: int,
        points: np.ndarray,
        looks: np.ndarray,
    ) -> Self:
        """Build the envelope from a first fit, and choose knots among the observed ``points``."""
        side = _GRID_MARGIN * np.ptp(points, axis=0).max()
        centre = (points.min(0) + points.max(0)) / 2
        axes = centre[:, None] + side * np.linspace(-0.5, 0.5, _GRID_NODES)
        cell = side / (_GRID_NODES - 1)
        nodes = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, 2)
        motions = np.nan_to_num(fields(nodes)).sum(0).reshape(-1, _GRID_NODES, _GRID_NODES, 3)
        power = np.square(motions).sum(-1)
        power += _ENVELOPE_FLOOR**2 * (power.max() or 1.0)
        # A Mogi source's effective area, (∫|u|²)²/∫|u|⁴, is 3π times its depth squared.
        max_power = power.max(0)
        width = cell * max_power.sum() / np.sqrt(3 * np.pi * np.square(max_power).sum())
        smoothed = np.sqrt(ndimage.gaussian_filter(power, _SMOOTHING * width / cell, axes=(1, 2)))
        strongest = motions[power.sum((1, 2)).argmax()]
        signs = np.where((motions * strongest).sum((1, 2, 3)) < 0, -1, 1)[:, None, None]

        # Sorted, so that the order of the rows does not change the knots.
        candidates = np.unique(points, axis=0)[:: len(points) // _MAX_CANDIDATES + 1]
        amplitudes = _interpolate(axes, smoothed.max(0), candidates)
        knots = _choose_knots(
            candidates, amplitudes / amplitudes.max(), _kriging_kernel(width), max_knots
        )

        eigenvalues, eigenvectors = np.linalg.eigh(looks.T @ looks)
        directions = eigenvectors.T[eigenvalues > 1e-4 * eigenvalues.max()]
        peak = float(amplitudes.max())
        envelopes = signs * smoothed / peak
        at_knots = [_interpolate(axes, envelope, knots) for envelope in envelopes]
        knot_motions = np.nan_to_num(fields(knots))
        signals = np.einsum("bkmc,km,qc->bqm", knot_motions, at_knots, directions)
        removed = np.where(is_compact, 1.0, _RECTANGLE_PROJECTION)
        return cls(axes, envelopes, knots, directions, signals, removed, peak, float(width))

    @property
    def rank(self) -> int:
        return len(self.knots) * len(self.directions)

    def basis_at(
        self, source_index: int, name: str, source: xr.Dataset, x: np.ndarray, box_means: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the low-rank basis at a source's ``x``, and the residual variance, for τ = 1.

        Each observation sees δ as it does a body: by its look, its box or its tilt.
        """
        stencil = stencil_of(source, x, box_means, False)
        look = look_of(name, source)
        weights = stencil.weights * _interpolate(
            self.axes, self.envelopes[source_index], stencil.places
        )
        places, weights = stencil.places.reshape(-1, *x.shape), weights.reshape(-1, len(x))
        pairs = list(zip(places, weights, strict=True))
        kernel = _kriging_kernel(self.width)
        cross_covariance = sum(kernel(self.knots, at) * weight for at, weight in pairs)
        kriging_weights = linalg.cho_solve(self._knots_cholesky, cross_covariance)

        origin = np.zeros((1, 2))
        variance = sum(v * w * kernel(origin, a - b)[0] for a, v in pairs for b, w in pairs)
        along = self.directions @ look.T
        explained = (kriging_weights * cross_covariance).sum(0) * np.square(along).sum(0)
        residual_variance = np.maximum(variance * np.square(look).sum(1) - explained, 0)

        # Remove the projection on the bodies' signals.
        smoothed = self.signals @ kernel(self.knots, self.knots)
        gram = np.einsum("ack,bck->ab", smoothed, self.signals)
        overlaps = np.linalg.pinv(gram) @ (self.signals @ cross_covariance * along).sum(1)
        overlaps *= self.removed[:, None]
        basis = along[:, None] * kriging_weights - np.tensordot(self.signals, overlaps, (0, 0))
        return basis.reshape(-1, len(x)), residual_variance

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
    def _knots_cholesky(self) -> tuple[np.ndarray, bool]:
        return linalg.cho_factor(_kriging_kernel(self.width)(self.knots, self.knots))


def _kriging_kernel(width: float) -> Correlation:
    """Return a Matérn 3/2 correlation, which is smooth enough to have a tilt."""
    return Kernel.named("isotropic_matern32").at(width, 1.0, 2)


def _interpolate(axes: np.ndarray, envelope: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Interpolate an envelope by a spline in its logarithm. Off the grid, the edge value holds."""
    spline = interpolate.RectBivariateSpline(*axes, np.log(abs(envelope)))
    return np.sign(envelope.flat[0]) * np.exp(spline.ev(*x.T))


def _choose_knots(
    x: np.ndarray, envelope: np.ndarray, kernel: Correlation, max_knots: int
) -> np.ndarray:
    """Choose knots by a pivoted Cholesky factorisation: each where most variance is left."""
    remaining = envelope**2  # the variance at each point, given the knots so far
    factor = np.empty((0, len(x)))
    chosen: list[int] = []
    while len(chosen) < max_knots and remaining.sum() > _VARIANCE_TOLERANCE * envelope @ envelope:
        i = int(remaining.argmax())
        chosen.append(i)
        row = envelope[i] * envelope * kernel(x[[i]], x)[0] - factor[:, i] @ factor
        factor = np.vstack([factor, row / np.sqrt(remaining[i])])
        remaining = remaining - factor[-1] ** 2
    return x[chosen]
