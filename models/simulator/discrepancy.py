"""The model discrepancy δ, in a basis small enough to be integrated out in linear time.

    δ(x) = τ·a(x)·(c + g(x)) + m(x)

τ     ``discrepancy_sd``
a     the runs' spread at x, times exp(``discrepancy_tilt``·u), with u running from 0 to 1 along
      each axis of the observed region. Its mean square over the observations is 1
c     a standard normal
g     a Gaussian process of variance 1 about its mean: a product of Matérn 3/2 processes, one
      for each axis, with the ``discrepancy_range``. Outputs with different labels share half of it
m     an error that is confounded with a change of inputs, so that no data can reveal it. It varies
      as the runs do, and is taken to be as large as τ

g has a Hilbert-space approximation (HSGP; Solin and Särkkä 2020): a sum of cosines, whose variances
are its spectral density. The truncation error is taken as white. Measuring g about its mean keeps τ
from growing without end along with the range.
"""

from itertools import product
from types import ModuleType
from typing import NamedTuple

import numpy as np

from ..core.types import Tensor

_MOST_COLUMNS, _MOST_TERMS = 40, 96  # They set the cost, as EOFs and EOFs × times do.
_DOMAIN_FACTOR = 1.5  # The cosines' domain is wider than the data, since they are flat at its ends.
_FREQUENCIES = np.pi / _DOMAIN_FACTOR * np.arange(96)
_TYPICAL_RANGE = 0.2  # at which the cosines are ranked


class Places(NamedTuple):
    """The coordinates, labels and ensemble spread of n points, as the discrepancy needs them."""

    coordinates: dict[str, np.ndarray]
    labels: np.ndarray  # of the outputs that have names; all alike if none do
    spread: np.ndarray  # of the runs; never 0


class Hyperparameters(NamedTuple):
    """The discrepancy's hyperparameters. ``range`` and ``tilt`` have an entry for each axis."""

    sd: Tensor
    range: Tensor
    tilt: Tensor


class Discrepancy:
    """The discrepancy δ at ``places``. ``scaled`` makes it an S-GaSP (Gu and Wang 2018).

    ``time`` is the axis along which the emulator's loadings vary, with the runs' values of it. Its
    cosines are the terms' ``courses`` (time, term), and the other axes' are their `columns`.
    """

    def __init__(self, places: Places, time: tuple[str, np.ndarray] | None, scaled: bool) -> None:
        spans = {name: np.ptp(x) for name, x in places.coordinates.items()}
        self.axes = [n for n, x in places.coordinates.items() if spans[n] > 1e-12 * abs(x).max()]
        self.low = np.array([places.coordinates[name].min() for name in self.axes])
        self.extent = np.array([spans[name] for name in self.axes])
        self.spread = float(np.sqrt(np.mean(places.spread**2)))
        self._labels = np.unique(places.labels)
        self._unit = self._unit_coordinates(places)
        self._relative_spread = places.spread / self.spread
        # The S-GaSP's λ_z, as in the multi-source model.
        self._scaling = 100 * np.sqrt(len(places.spread)) if scaled else 0.0

        # Among few distinct values, the later cosines are aliases of the earlier.
        counts = np.array([_DOMAIN_FACTOR * len(np.unique(u.round(6))) for u in self._unit])
        self._weights = 2.0 * (np.arange(1, len(_FREQUENCIES)) < counts[:, None])
        time_axis = self.axes.index(time[0]) if time and time[0] in self.axes else None
        self._in_space = np.arange(len(self.axes)) != time_axis
        terms = self._leading_terms()
        orders, label_indices = terms[:, :-1], terms[:, -1]
        column_keys = np.column_stack([orders * self._in_space, label_indices])
        starts_column = np.diff(column_keys, axis=0, prepend=-2).any(axis=1)
        self._column_keys = column_keys[starts_column]
        self.sizes = np.diff(np.flatnonzero([*starts_column, True]))
        self.courses = np.ones((len(time[1]) if time else 1, len(terms)))
        if time and time_axis is not None:
            unit = (time[1] - self.low[time_axis]) / self.extent[time_axis]
            self.courses = _cosines(orders[:, time_axis], unit).T
        # c comes first, in a separate column, which does not fade beyond the region.
        self.sizes = np.r_[1, self.sizes]
        self.courses = np.insert(self.courses, 0, 1, 1)

        # A term's log variance is a sum over the axes, which a matrix product picks out.
        selector = orders[..., None] == np.arange(1, len(_FREQUENCIES))
        self._selector = selector.reshape(len(terms), self._weights.size).astype(float)
        self._shared = 0.5 if self._has_labels else 1.0
        self._by_label = label_indices >= 0
        self._shares = np.where(self._by_label, 0.5 / len(self._labels), self._shared)

    def variances(self, hyper: Hyperparameters, library: ModuleType = np) -> tuple[Tensor, Tensor]:
        """Return the variances of c and g's terms, and of the truncation error, over τ²."""
        variances, varying = self._shares, 0.5
        if self.axes:
            log_spectra = _log_spectra(hyper.range / self.extent, library)
            constant = -library.log1p((self._weights * library.exp(log_spectra)).sum(axis=1)).sum()
            log_variances = constant + self._selector @ (log_spectra + np.log(2)).ravel()
            variances = variances * library.exp(log_variances)
            varying = -library.expm1(constant + np.log(self._shared))
        variances = library.concatenate([np.ones(1), variances / varying])
        truncated = library.maximum(2 - variances.sum(), 0.0)
        if not self._scaling:
            return variances, truncated
        variances = variances / (1 + self._scaling * variances)
        truncated = truncated / (1 + self._scaling * truncated / _MOST_TERMS)
        total = (variances.sum() + truncated) / 2
        return variances / total, truncated / total

    def confounded_variance(self, hyper: Hyperparameters) -> Tensor:
        """Return the variance of m, as a fraction of the variance among the runs."""
        return (hyper.sd / self.spread) ** 2

    def amplitude(self, hyper: Hyperparameters, library: ModuleType = np) -> Tensor:
        """Return the amplitude τ·a at the observations."""
        if not self.axes:
            return hyper.sd * self._relative_spread
        tilted = self._relative_spread * library.exp(hyper.tilt @ self._unit)
        return hyper.sd / library.sqrt((tilted**2).mean()) * tilted

    def columns(self, places: Places) -> np.ndarray:
        """Return the spatial basis functions (column, n), held constant beyond the region."""
        columns = np.ones((len(self._column_keys), len(places.spread)))
        for axis, unit in enumerate(self._unit_coordinates(places)):
            columns *= _cosines(self._column_keys[:, axis], unit)
        for column, label_index in zip(columns, self._column_keys[:, -1], strict=True):
            if label_index >= 0:
                column *= (places.labels == self._labels[label_index]) * np.sqrt(len(self._labels))
        return np.vstack([np.ones(columns.shape[1]), columns])

    def at_new_points(self, hyper: Hyperparameters, places: Places) -> tuple[np.ndarray, ...]:
        """Return τ·a, g's correlation with its value at the region's edge, and a white variance."""
        unit = self._unit_coordinates(places)
        variances, truncated = self.variances(hyper)
        at_observations = self._relative_spread * np.exp(hyper.tilt @ self._unit)
        size = places.spread / self.spread
        scale = hyper.sd / np.sqrt(np.mean(at_observations**2))
        amplitude = scale * size * np.exp(hyper.tilt @ unit.clip(0, 1))
        distances = np.sqrt(3) * abs(unit - unit.clip(0, 1)) * (self.extent / hyper.range)[:, None]
        edge_correlation = np.prod((1 + distances) * np.exp(-distances), axis=0)
        unseen_labels = variances[1:] @ self._by_label * ~np.isin(places.labels, self._labels)
        white = amplitude**2 * (1 - edge_correlation**2 * (1 - truncated - unseen_labels))
        return amplitude, edge_correlation, white

    @property
    def _has_labels(self) -> bool:
        return len(self._labels) > 1 or not self.axes

    def _unit_coordinates(self, places: Places) -> np.ndarray:
        """Return the coordinates (axis, n), scaled to run from 0 to 1 over the observations."""
        rows = np.reshape([places.coordinates[n] for n in self.axes], (-1, len(places.spread)))
        return (rows - self.low[:, None]) / self.extent[:, None]

    def _leading_terms(self) -> np.ndarray:
        """Select the terms of g with most variance, grouped by column.

        A term's row has a cosine's order for each axis, and then a label's index, or −1 if all
        share it.
        """
        log_variances = np.append(0, _log_spectra(np.full(1, _TYPICAL_RANGE), np)[0] + np.log(2))
        orders: list[tuple[int, ...]] = [()]
        for weights in self._weights:
            longer = product(orders, range(1 + np.count_nonzero(weights)))
            orders = sorted(
                ((*a, b) for a, b in longer), key=lambda order: -log_variances[[*order]].sum()
            )
            orders = orders[: _MOST_TERMS + 1]
        groups = [[-1]]
        if self._has_labels:
            groups.append(list(range(len(self._labels))))
        ranked = sorted(
            product(orders, groups),
            key=lambda x: np.log(len(x[1])) - log_variances[list(x[0])].sum(),
        )
        columns: dict[tuple[int, ...], list[tuple[int, ...]]] = {}
        ranked.remove(((0,) * len(self.axes), [-1]))  # That is c.
        for order, label_indices in ranked:
            keys = [
                (*np.multiply(order, self._in_space), label_index) for label_index in label_indices
            ]
            terms = sum(map(len, columns.values())) + len(keys)
            if len({*columns, *keys}) <= _MOST_COLUMNS and terms <= _MOST_TERMS:
                for key in keys:
                    columns.setdefault(key, []).append((*order, key[-1]))
        rows = [term for terms in columns.values() for term in terms]
        return np.array(rows, int).reshape(len(rows), len(self.axes) + 1)


def _log_spectra(ranges: Tensor, library: ModuleType) -> Tensor:
    """Return Matérn 3/2's log spectral density (axis, frequency > 0), relative to frequency 0."""
    return -2 * library.log1p(ranges[:, None] ** 2 * (_FREQUENCIES[1:] ** 2 / 3))


def _cosines(orders: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """Return the cosine basis functions (order, n), each with a mean square of 1."""
    phases = np.outer(_FREQUENCIES[orders], unit.clip(0, 1) + (_DOMAIN_FACTOR - 1) / 2)
    return np.where(orders > 0, np.sqrt(2), 1.0)[:, None] * np.cos(phases)
