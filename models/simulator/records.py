"""One variable of one event: the emulator at its observations, plus a discrepancy, plus errors."""

from collections.abc import Iterator
from functools import cached_property
from types import ModuleType
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from ..core.types import Tensor
from ..emulation.surrogate import Surrogate
from ..ops.kriging import as_data
from ..ops.reduced_normal import LowRankNormal, all_columns, combined
from ..ops.woodbury import Basis
from .discrepancy import Discrepancy, Places
from .observed import Observed
from .parts import Key
from .readings import Others, Reading, State, is_one_field

DISCREPANCIES = ("gasp", "sgasp", "none")


class Normal(NamedTuple):
    """A record's values are level + basis·terms + noise, in the reading's order."""

    level: np.ndarray
    mean: np.ndarray  # of the terms
    variance: np.ndarray
    noise: np.ndarray  # its variance
    basis: Basis


class Record:
    """``values`` are the observations on the emulator's scale, in their own order.

    The terms that are integrated out are the loadings' modes, then the discrepancy's, and then
    those of any known covariance.
    """

    def __init__(
        self, key: Key, surrogate: Surrogate, observed: Observed, reading: Reading, discrepancy: str
    ) -> None:
        self.key, self.surrogate, self.observed, self.reading = key, surrogate, observed, reading
        surrogate.transform.check(observed.values, "The observations")
        self.values, order = surrogate.transform.forward(observed.values), reading.order
        self.sd = observed.sd * surrogate.transform.slope(observed.values)
        white, known = _split_errors(observed)
        self._noise_parts = np.array([white * self.sd**2, 1 / observed.weight])[:, order]
        self._known = (known * self.sd)[:, order]
        # Where the runs hardly vary, a field can still be wrong. One of a list has its own units.
        self._floor = np.sqrt(np.mean(reading.places.spread**2)) * is_one_field(surrogate.grid)
        self.discrepancy = None
        if discrepancy != "none":
            scaled = discrepancy == "sgasp"
            self.discrepancy = Discrepancy(self.places(reading), reading.time, scaled)
        self._others = self.others(reading, known=True)

    @property
    def units(self) -> str:
        """Those of ``values``."""
        return "" if self.surrogate.transform else self.surrogate.grid.attrs.get("units", "")

    def places(self, reading: Reading) -> Places:
        spread = reading.places.spread
        return reading.places._replace(
            spread=np.sqrt((spread**2 + (self._floor or spread) ** 2) / 2)
        )

    def noise_variance(self, noise_sd: Tensor | float) -> Tensor:
        """That of each observation's error, in their own order."""
        return self.sd**2 + noise_sd**2 / self.observed.weight

    def others(self, reading: Reading, *, known: bool) -> Others:
        """With the ``known`` errors, which only the observations have."""
        errors = self._known if known else np.zeros((0, len(reading.order)))
        k, _, modes = reading.stack.modes.shape
        own, sizes = errors[:0], np.zeros(0, int)
        courses = np.ones((*reading.times.shape[:2], len(errors)))
        if self.discrepancy:
            own, sizes = self.discrepancy.columns(self.places(reading)), self.discrepancy.sizes
            courses = np.concatenate([reading.times @ self.discrepancy.courses, courses], axis=-1)
        edges = np.cumsum([0, *[modes] * k, *sizes, *[1] * len(errors)])
        return Others(np.ascontiguousarray(np.vstack([own, errors])), len(own), courses, edges)

    def log_density(self, values: TensorVariable, state: State) -> TensorVariable:
        sorted_values = values[as_data(self.reading.order)]
        terms = self.terms(state, pt)
        return self.reading.log_density(state, self._others, sorted_values - state.beta0, *terms)

    def terms(self, state: State, library: ModuleType = np) -> tuple[Tensor, ...]:
        """The terms' mean and variance; the white variance, and the discrepancy's amplitude."""
        known, relative = self._noise_parts
        noise, amplitude = known + state.noise_sd**2 * relative, np.zeros(len(known))
        loadings, own = state.variance, np.zeros(0)
        if self.discrepancy:
            shape = state.discrepancy
            loadings = loadings + self.discrepancy.mimicry(shape) * self.reading.stack.run_variance
            own, missed = self.discrepancy.variances(shape, library)
            amplitude = self.discrepancy.amplitude(shape, library)
            noise = noise + missed * amplitude**2
        mean = [state.beta1 * state.centre.ravel(), np.zeros(self._others.courses.shape[-1])]
        variance = [state.beta1**2 * loadings.ravel(), own, np.ones(len(self._known))]
        return library.concatenate(mean), library.concatenate(variance), noise, amplitude

    def normal(self, state: State) -> Normal:
        mean, variance, noise, amplitude = self.terms(state)
        level, missed, basis = _basis(self.reading, state, self._others, amplitude)
        return Normal(level, mean, variance, noise + missed, basis)

    def at(self, state: State) -> "Conditional":
        return Conditional(self, state)

    def draw(self, state: State, rng: np.random.Generator) -> np.ndarray:
        """New values at the same points, with new errors of every kind."""
        level, mean, variance, noise, basis = self.normal(state)
        field = level + combined(basis, rng.normal(mean, np.sqrt(variance)))
        return rng.normal(field, np.sqrt(noise))[np.argsort(self.reading.order)]


def _split_errors(observed: Observed) -> tuple[float, np.ndarray]:
    """The errors' correlation as a white share plus RᵀR, in which R has as few rows as can be."""
    if observed.covariance is None:
        return 1.0, np.zeros((0, len(observed.sd)))
    strength, axes = np.linalg.eigh(observed.covariance / np.outer(observed.sd, observed.sd))
    white = max(strength[0], 1e-14)
    kept = strength > white + 1e-13 * strength[-1]
    return white, (axes[:, kept] * np.sqrt(strength[kept] - white)).T


def _basis(
    reading: Reading, state: State, others: Others, amplitude: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Basis]:
    """The mean field and the white variance that the emulator gives, and the terms' basis."""
    seen = reading.seen(state)
    columns = all_columns(seen.patterns, others.columns, amplitude, others.scaled)
    courses = np.concatenate([seen.courses, others.courses], axis=-1)
    basis = Basis(columns, courses, reading.shares, reading.starts, others.edges)
    return state.beta0 + state.beta1 * seen.level, state.beta1**2 * seen.missed, basis


class Conditional(LowRankNormal):
    """A record's distribution at one draw, in the reading's order; and what its values imply."""

    def __init__(self, record: Record, state: State) -> None:
        level, self._mean, variance, noise, basis = record.normal(state)
        super().__init__(
            record.values[record.reading.order] - level, self._mean, variance, noise, basis
        )
        self._record, self._state, self._variance = record, state, variance

    def parts(self, reading: Reading, others: Others) -> Iterator[np.ndarray]:
        """Mean and variance at other points: of reality; then any discrepancy's two parts of it."""
        record, state, count = self._record, self._state, others.edges[-1]
        amplitude = white = np.zeros(len(reading.order))
        if record.discrepancy:
            places = record.places(reading)
            amplitude, fading, white = record.discrepancy.elsewhere(state.discrepancy, places)
        level, missed, basis = _basis(reading, state, others, amplitude)
        if record.discrepancy:
            basis.columns[len(state.centre) + 1 :] *= fading
        change, whole = self.terms - self._mean, 1.0 * (np.arange(len(self.terms)) < count)
        mean = level + combined(basis, self.terms[:count])
        yield from (mean, missed + white + self.variance(basis, whole, 0 * whole))
        if record.discrepancy:
            share = self._emulators_share()
            extra = self._variance * share * (1 - share)
            own = combined(basis, ((whole - share) * change)[:count])
            yield from (mean - own, missed + self.variance(basis, share, extra))
            yield from (own, white + self.variance(basis, whole - share, extra))

    @cached_property
    def loadings(self) -> np.ndarray:
        """The mean of the simulator's own modes (k, mode), without β₁."""
        terms = self._mean + self._emulators_share() * (self.terms - self._mean)
        centre = self._state.centre
        return terms[: centre.size].reshape(centre.shape) / self._state.beta1

    def _emulators_share(self) -> np.ndarray:
        """Of each term's variance. The discrepancy has a part in the loadings' too."""
        own = np.zeros(len(self._variance))
        own[: self._state.centre.size] = self._state.beta1**2 * self._state.variance.ravel()
        return np.divide(own, self._variance, out=own, where=self._variance > 0).clip(max=1)
