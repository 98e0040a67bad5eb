"""The simulator's own error δ, in a basis small enough to be integrated out in linear time.

    δ(x) = τ·a(x)·(c + g(x)) + m(x)

τ     ``discrepancy_sd``
a     the runs' spread at x, times exp(``discrepancy_tilt``·u), with u running from 0 to 1 along
      each axis of the observed region. Its mean square over the observations is 1
c     a standard normal
g     a Gaussian process of variance 1 about its own mean: a product of Matérn 3/2 processes, one
      for each axis, with the ``discrepancy_range``. Outputs with different labels share half of it
m     an error that looks like a change of inputs, which no data can reveal. It varies as the runs
      do, and is taken to be as large as τ

g is a sum of cosines, whose variances are its spectrum (Solin and Särkkä 2020). What the kept ones
miss is white. Measuring g about its mean keeps τ from growing without end along with the range.
"""

from itertools import product
from types import ModuleType
from typing import NamedTuple

import numpy as np

from ..core.types import Tensor

_MOST_COLUMNS, _MOST_TERMS = 40, 96  # They set the cost, as EOFs and EOFs × times do.
_BOX = 1.5  # The cosines' span over the observed one, since they are flat at its ends.
_FREQUENCIES = np.pi / _BOX * np.arange(96)
_TYPICAL_RANGE = 0.2  # at which the cosines are ranked


class Places(NamedTuple):
    """n points, as the discrepancy sees them."""

    coordinates: dict[str, np.ndarray]
    labels: np.ndarray  # of the outputs that have names; all alike if none do
    spread: np.ndarray  # of the runs; never 0


class Shape(NamedTuple):
    """The parameters. The last two are by axis."""

    sd: Tensor
    range: Tensor
    tilt: Tensor


class Discrepancy:
    """δ for observations at ``places``. ``scaled`` makes it an S-GaSP (Gu and Wang 2018).

    ``time`` is the axis along which the emulator's loadings vary, with the runs' values of it. Its
    cosines are the terms' ``courses`` (time, term), and the other axes' are their `columns`.
    """

    def __init__(self, places: Places, time: tuple[str, np.ndarray] | None, scaled: bool) -> None:
        spans = {name: np.ptp(x) for name, x in places.coordinates.items()}
        self.axes = [n for n, x in places.coordinates.items() if spans[n] > 1e-12 * abs(x).max()]
        self.low = np.array([places.coordinates[name].min() for name in self.axes])
        self.extent = np.array([spans[name] for name in self.axes])
        self.spread = float(np.sqrt(np.mean(places.spread**2)))
        self._labels, self._unit = np.unique(places.labels), self._in_region(places)
        self._size = places.spread / self.spread
        self._scaling = 100 * np.sqrt(len(places.spread)) * scaled  # λ_z, as in the multi-source

        # Among few distinct values, the later cosines only repeat the earlier.
        counts = np.array([_BOX * len(np.unique(u.round(6))) for u in self._unit])
        self._weights = 2.0 * (np.arange(1, len(_FREQUENCIES)) < counts[:, None])
        timed = self.axes.index(time[0]) if time and time[0] in self.axes else None
        self._in_space = np.arange(len(self.axes)) != timed
        terms = self._leading_terms()
        orders, owners = terms[:, :-1], terms[:, -1]
        kinds = np.column_stack([orders * self._in_space, owners])
        new = np.diff(kinds, axis=0, prepend=-2).any(axis=1)
        self._kinds, self.sizes = kinds[new], np.diff(np.flatnonzero([*new, True]))
        self.courses = np.ones((len(time[1]) if time else 1, len(terms)))
        if time and timed is not None:
            unit = (time[1] - self.low[timed]) / self.extent[timed]
            self.courses = _cosines(orders[:, timed], unit).T
        # c comes first, with a column of its own, which does not fade beyond the region.
        self.sizes, self.courses = np.r_[1, self.sizes], np.insert(self.courses, 0, 1, 1)

        # A term's log variance is a sum over the axes, which a matrix product picks out.
        picks = orders[..., None] == np.arange(1, len(_FREQUENCIES))
        self._picks = picks.reshape(len(terms), self._weights.size).astype(float)
        self._shared = 0.5 if self._has_labels else 1.0
        self._by_label = owners >= 0
        self._shares = np.where(self._by_label, 0.5 / len(self._labels), self._shared)

    def variances(self, shape: Shape, library: ModuleType = np) -> tuple[Tensor, Tensor]:
        """Those of c's and g's terms, and that of what the terms miss, over τ²."""
        own, varying = self._shares, 0.5
        if self.axes:
            logs = _log_spectra(shape.range / self.extent, library)
            constant = -library.log1p((self._weights * library.exp(logs)).sum(axis=1)).sum()
            own = own * library.exp(constant + self._picks @ (logs + np.log(2)).ravel())
            varying = -library.expm1(constant + np.log(self._shared))
        own = library.concatenate([np.ones(1), own / varying])
        missed = library.maximum(2 - own.sum(), 0.0)
        if not self._scaling:
            return own, missed
        own, missed = (
            x / (1 + self._scaling * x / n) for x, n in ((own, 1), (missed, _MOST_TERMS))
        )
        total = (own.sum() + missed) / 2
        return own / total, missed / total

    def mimicry(self, shape: Shape) -> Tensor:
        """m's variance, over that among the runs."""
        return (shape.sd / self.spread) ** 2

    def amplitude(self, shape: Shape, library: ModuleType = np) -> Tensor:
        """τ·a at the observations."""
        if not self.axes:
            return shape.sd * self._size
        tilted = self._size * library.exp(shape.tilt @ self._unit)
        return shape.sd / library.sqrt((tilted**2).mean()) * tilted

    def columns(self, places: Places) -> np.ndarray:
        """The terms' shapes in space (column, n). Beyond the region they hold their last values."""
        columns = np.ones((len(self._kinds), len(places.spread)))
        for axis, unit in enumerate(self._in_region(places)):
            columns *= _cosines(self._kinds[:, axis], unit)
        for column, owner in zip(columns, self._kinds[:, -1], strict=True):
            if owner >= 0:
                column *= (places.labels == self._labels[owner]) * np.sqrt(len(self._labels))
        return np.vstack([np.ones(columns.shape[1]), columns])

    def elsewhere(self, shape: Shape, places: Places) -> tuple[np.ndarray, ...]:
        """τ·a, the correlation of g with its value at the region's edge, and the white variance."""
        unit, (variances, missed) = self._in_region(places), self.variances(shape)
        own = self._size * np.exp(shape.tilt @ self._unit)
        size = places.spread / self.spread
        amplitude = (
            shape.sd / np.sqrt(np.mean(own**2)) * size * np.exp(shape.tilt @ unit.clip(0, 1))
        )
        steps = np.sqrt(3) * abs(unit - unit.clip(0, 1)) * (self.extent / shape.range)[:, None]
        fading = np.prod((1 + steps) * np.exp(-steps), axis=0)
        lost = variances[1:] @ self._by_label * ~np.isin(places.labels, self._labels)
        return amplitude, fading, amplitude**2 * (1 - fading**2 * (1 - missed - lost))

    @property
    def _has_labels(self) -> bool:
        return len(self._labels) > 1 or not self.axes

    def _in_region(self, places: Places) -> np.ndarray:
        """The coordinates (axis, n), from 0 to 1 over the observations."""
        rows = np.reshape([places.coordinates[n] for n in self.axes], (-1, len(places.spread)))
        return (rows - self.low[:, None]) / self.extent[:, None]

    def _leading_terms(self) -> np.ndarray:
        """Those of g with most variance, by column: an order for each axis, then a label or −1."""
        logs = np.append(0, _log_spectra(np.full(1, _TYPICAL_RANGE), np)[0] + np.log(2))
        orders: list[tuple[int, ...]] = [()]
        for weights in self._weights:
            longer = product(orders, range(1 + np.count_nonzero(weights)))
            orders = sorted(((*a, b) for a, b in longer), key=lambda each: -logs[[*each]].sum())
            orders = orders[: _MOST_TERMS + 1]
        groups = [[-1], list(range(len(self._labels)))][: 1 + self._has_labels]
        ranked = sorted(
            product(orders, groups), key=lambda x: np.log(len(x[1])) - logs[list(x[0])].sum()
        )
        columns: dict[tuple[int, ...], list[tuple[int, ...]]] = {}
        ranked.remove(((0,) * len(self.axes), [-1]))  # That is c.
        for order, owners in ranked:
            keys = [(*np.multiply(order, self._in_space), owner) for owner in owners]
            terms = sum(map(len, columns.values())) + len(keys)
            if len({*columns, *keys}) <= _MOST_COLUMNS and terms <= _MOST_TERMS:
                for key in keys:
                    columns.setdefault(key, []).append((*order, key[-1]))
        rows = [term for terms in columns.values() for term in terms]
        return np.array(rows, int).reshape(len(rows), len(self.axes) + 1)


def _log_spectra(ranges: Tensor, library: ModuleType) -> Tensor:
    """Matérn 3/2's (axis, frequency), over its value at frequency 0, which is left out."""
    return -2 * library.log1p(ranges[:, None] ** 2 * (_FREQUENCIES[1:] ** 2 / 3))


def _cosines(orders: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """With a mean square of 1, (order, n)."""
    phases = np.outer(_FREQUENCIES[orders], unit.clip(0, 1) + (_BOX - 1) / 2)
    return np.where(orders > 0, np.sqrt(2), 1.0)[:, None] * np.cos(phases)
