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
from ..ops.kriging import as_shared
from ..ops.reduced_normal import LowRankNormal, all_columns, evaluate_basis
from ..ops.woodbury import Basis
from .discrepancy import Discrepancy, Places
from .observed import Observed
from .parts import Key
from .readings import ExtraColumns, FixedReading, Reading, State, is_one_field
from .rotation import RotatedNormal, diagonalise

DISCREPANCIES = ("gasp", "sgasp", "none")


class LinearGaussian(NamedTuple):
    """A record's values as level + basis·terms + noise, in the reading's order."""

    level: np.ndarray
    mean: np.ndarray  # of the terms
    variance: np.ndarray
    noise: np.ndarray  # its variance
    basis: Basis


class Record:
    """The observations of one variable of one event, and their marginal likelihood.

    ``values`` are the observations on the emulator's scale, in the order given. The terms that are
    integrated out are the loadings' modes, then the discrepancy's, and then those of any known
    covariance.
    """

    def __init__(
        self, key: Key, surrogate: Surrogate, observed: Observed, reading: Reading, discrepancy: str
    ) -> None:
        self.key, self.surrogate, self.observed, self.reading = key, surrogate, observed, reading
        surrogate.transform.check(observed.values, "The observations")
        order = reading.order
        self.values = surrogate.transform.forward(observed.values)
        self.sd = observed.sd * surrogate.transform.slope(observed.values)
        white, factor = _split_errors(observed)
        self._noise_parts = np.array([white * self.sd**2, 1 / observed.weight])[:, order]
        self._error_factor = (factor * self.sd)[:, order]
        # Where the runs hardly vary, a field can still be wrong. A list's outputs differ in units.
        rms_spread = np.sqrt(np.mean(reading.places.spread**2))
        self._spread_floor = rms_spread if is_one_field(surrogate.grid) else 0.0
        self.discrepancy = None
        if discrepancy != "none":
            scaled = discrepancy == "sgasp"
            self.discrepancy = Discrepancy(self.places(reading), reading.time, scaled)
        self._extra_columns = self.extra_columns(reading, known_errors=True)

    @property
    def units(self) -> str:
        """The units of ``values``, which are none under a transform."""
        return "" if self.surrogate.transform else self.surrogate.grid.attrs.get("units", "")

    def places(self, reading: Reading) -> Places:
        spread = reading.places.spread
        return reading.places._replace(
            spread=np.sqrt((spread**2 + (self._spread_floor or spread) ** 2) / 2)
        )

    def noise_variance(self, noise_sd: Tensor | float) -> Tensor:
        """Return the variance of each observation's error, in the order given."""
        return self.sd**2 + noise_sd**2 / self.observed.weight

    def extra_columns(self, reading: Reading, *, known_errors: bool) -> ExtraColumns:
        """Return the basis columns of the discrepancy at a reading's points.

        With ``known_errors``, those of a known covariance follow. Only the observations have them.
        """
        errors = self._error_factor if known_errors else np.zeros((0, len(reading.order)))
        k, _, modes = reading.stack.modes.shape
        columns, sizes = errors[:0], np.zeros(0, int)
        courses = np.ones((*reading.times.shape[:2], len(errors)))
        if self.discrepancy:
            columns, sizes = self.discrepancy.columns(self.places(reading)), self.discrepancy.sizes
            courses = np.concatenate([reading.times @ self.discrepancy.courses, courses], axis=-1)
        edges = np.cumsum([0, *[modes] * k, *sizes, *[1] * len(errors)])
        return ExtraColumns(
            np.ascontiguousarray(np.vstack([columns, errors])), len(columns), courses, edges
        )

    def log_density(self, values: TensorVariable, state: State) -> TensorVariable:
        sorted_values = values[as_shared(self.reading.order)]
        terms = self.terms(state, pt)
        if self._rotated:
            residuals, (mean, variance) = sorted_values - state.beta0, terms[:2]
            return self._rotated.log_density(residuals, mean, variance, state.noise_sd)
        return self.reading.log_density(
            state, self._extra_columns, sorted_values - state.beta0, *terms
        )

    @cached_property
    def _rotated(self) -> RotatedNormal | None:
        """The likelihood in the errors' eigenvectors, if those are fixed and make it quicker.

        A discrepancy or a warp changes each white variance differently, and so the eigenvectors.
        """
        reading, root, edges = self.reading, self._error_factor, self._extra_columns.edges
        if self.discrepancy or not isinstance(reading, FixedReading):
            return None
        # Each of the emulator's terms becomes a column, so they must be few.
        edges = edges[: len(edges) - len(root)]
        if edges[-1] > min(len(root), len(self.values) / 2):
            return None
        seen, (known_variance, inverse_weight) = reading.at_points, self._noise_parts
        covariance = root.T @ root + np.diag(known_variance + seen.missed)
        basis = Basis(seen.patterns, seen.courses, reading.shares, reading.starts, edges)
        return diagonalise(covariance, inverse_weight, seen.level, basis)

    def terms(self, state: State, library: ModuleType = np) -> tuple[Tensor, ...]:
        """Return the terms' mean and variance, the white variance, and discrepancy's amplitude."""
        known_variance, inverse_weight = self._noise_parts
        noise = known_variance + state.noise_sd**2 * inverse_weight
        amplitude = np.zeros(len(known_variance))
        loadings, discrepancy_variances = state.variance, np.zeros(0)
        if self.discrepancy:
            hyper = state.discrepancy
            confounded = self.discrepancy.confounded_variance(hyper)
            loadings = loadings + confounded * self.reading.stack.run_variance
            discrepancy_variances, truncated = self.discrepancy.variances(hyper, library)
            amplitude = self.discrepancy.amplitude(hyper, library)
            noise = noise + truncated * amplitude**2
        mean = [state.beta1 * state.centre.ravel(), np.zeros(self._extra_columns.courses.shape[-1])]
        variance = [
            state.beta1**2 * loadings.ravel(),
            discrepancy_variances,
            np.ones(len(self._error_factor)),
        ]
        return library.concatenate(mean), library.concatenate(variance), noise, amplitude

    def normal(self, state: State) -> LinearGaussian:
        mean, variance, noise, amplitude = self.terms(state)
        level, emulator_noise, basis = _basis(self.reading, state, self._extra_columns, amplitude)
        return LinearGaussian(level, mean, variance, noise + emulator_noise, basis)

    def at(self, state: State) -> "Conditional":
        return Conditional(self, state)

    def draw(self, state: State, rng: np.random.Generator) -> np.ndarray:
        """Draw new values at the same points, with new errors of every kind."""
        level, mean, variance, noise, basis = self.normal(state)
        field = level + evaluate_basis(basis, rng.normal(mean, np.sqrt(variance)))
        return rng.normal(field, np.sqrt(noise))[np.argsort(self.reading.order)]


def _split_errors(observed: Observed) -> tuple[float, np.ndarray]:
    """Split the errors' correlation into white·I + RᵀR, with R of the lowest rank possible."""
    if observed.covariance is None:
        return 1.0, np.zeros((0, len(observed.sd)))
    correlation = observed.covariance / np.outer(observed.sd, observed.sd)
    eigenvalues, eigenvectors = np.linalg.eigh(correlation)
    white = max(eigenvalues[0], 1e-14)
    kept = eigenvalues > white + 1e-13 * eigenvalues[-1]
    return white, (eigenvectors[:, kept] * np.sqrt(eigenvalues[kept] - white)).T


def _basis(
    reading: Reading, state: State, extra: ExtraColumns, amplitude: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Basis]:
    """Return the emulator's mean field and white variance, and the basis of all the terms."""
    seen = reading.seen(state)
    columns = all_columns(seen.patterns, extra.columns, amplitude, extra.scaled)
    courses = np.concatenate([seen.courses, extra.courses], axis=-1)
    basis = Basis(columns, courses, reading.shares, reading.starts, extra.edges)
    return state.beta0 + state.beta1 * seen.level, state.beta1**2 * seen.missed, basis


class Conditional(LowRankNormal):
    """A record's normal at one draw, in the reading's order, conditioned on its values."""

    def __init__(self, record: Record, state: State) -> None:
        level, self._mean, variance, noise, basis = record.normal(state)
        super().__init__(
            record.values[record.reading.order] - level, self._mean, variance, noise, basis
        )
        self._record, self._state, self._variance = record, state, variance

    def predictive_moments(self, reading: Reading, others: ExtraColumns) -> Iterator[np.ndarray]:
        """Yield the conditional mean and variance of reality at a reading's points.

        With a discrepancy, the simulator's mean and variance follow, and then the discrepancy's.
        """
        record, state = self._record, self._state
        count = others.edges[-1]
        amplitude = white = np.zeros(len(reading.order))
        if record.discrepancy:
            places = record.places(reading)
            amplitude, edge_correlation, white = record.discrepancy.at_new_points(
                state.discrepancy, places
            )
        level, emulator_noise, basis = _basis(reading, state, others, amplitude)
        if record.discrepancy:
            basis.columns[len(state.centre) + 1 :] *= edge_correlation
        update = self.terms - self._mean
        in_reality = 1.0 * (np.arange(len(self.terms)) < count)  # all terms but the known errors'
        mean = level + evaluate_basis(basis, self.terms[:count])
        yield from (mean, emulator_noise + white + self.variance(basis, in_reality, 0 * in_reality))
        if record.discrepancy:
            fraction = self._emulator_fraction()
            extra = self._variance * fraction * (1 - fraction)
            discrepancy = evaluate_basis(basis, ((in_reality - fraction) * update)[:count])
            yield from (mean - discrepancy, emulator_noise + self.variance(basis, fraction, extra))
            yield from (discrepancy, white + self.variance(basis, in_reality - fraction, extra))

    @cached_property
    def loadings(self) -> np.ndarray:
        """The conditional mean (k, mode) of the simulator's modes, without β₁ or a discrepancy."""
        terms = self._mean + self._emulator_fraction() * (self.terms - self._mean)
        centre = self._state.centre
        return terms[: centre.size].reshape(centre.shape) / self._state.beta1

    def _emulator_fraction(self) -> np.ndarray:
        """Return the fraction of each term's variance that is the emulator's.

        A discrepancy adds variance to the loadings too, so theirs may be below 1.
        """
        state, total = self._state, self._variance
        emulator = np.zeros(len(total))
        emulator[: state.centre.size] = state.beta1**2 * state.variance.ravel()
        return np.divide(emulator, total, out=emulator, where=total > 0).clip(max=1)
