"""A Gaussian Markov random field seen through linear, noisy observations.

    r = A x + ε,    ε ~ N(0, diag(noise)),    x ~ N(0, Q⁻¹),
    Q = scale · K M⁻¹ K,    K = shift · M + G,

with a diagonal mass matrix M and a sparse stiffness matrix G, so that K is the SPDE's operator.
The covariance of r is C = A Q⁻¹ Aᵀ + diag(noise), and is never formed:
everything comes from sparse factors of K and of Q + Aᵀ diag(noise)⁻¹ A.

`FieldSystem` holds what is fixed, `FieldPosterior` solves it at one value of the hyperparameters,
and `FieldDensity` is the marginal likelihood as a PyTensor op.
"""

import hashlib
import secrets
from contextlib import suppress
from copy import copy
from functools import cached_property
from pathlib import Path
from weakref import WeakValueDictionary

import numba
import numpy as np
import pytensor
from llvmlite import ir
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.dispatcher import Dispatcher
from numba.core.typing import Context, Signature
from numba.extending import intrinsic
from pytensor.graph import Apply
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.tensor import TensorVariable
from scipy import linalg, sparse

from .density import Cells, DensityOp, Results
from .linalg.simd import Emit
from .linalg.sparse_cholesky import Factor, SparseCholesky
from .linalg.sparse_rows import Rows, pattern_of

_COLUMNS_AT_ONCE = 64
_SYSTEMS: WeakValueDictionary[int, "FieldSystem"] = WeakValueDictionary()
_VECTOR, _SCALAR = numba.float64[::1], numba.types.Array(numba.float64, 0, "C")
_RESULTS = numba.types.Tuple([_SCALAR, _VECTOR, _VECTOR, _SCALAR, _SCALAR])


class FieldSystem:
    """The matrices that no hyperparameter changes: M (nodes,), G, and A (rows, nodes).

    The nodes' ``positions`` (nodes, 3) serve only to order them.
    """

    def __init__(
        self,
        mass: np.ndarray,
        stiffness: sparse.sparray,
        design: sparse.sparray,
        positions: np.ndarray,
    ) -> None:
        self.mass, self.stiffness, self.positions = mass, sparse.csr_array(stiffness), positions
        self.rows = Rows(design)
        neighbours = pattern_of(self.stiffness)
        self.operator = SparseCholesky(neighbours, positions)
        self.operator_terms = [
            self.operator.values_of(m) for m in (sparse.diags_array(mass), stiffness)
        ]
        self.posterior, self.terms = self._analyse(neighbours @ neighbours + self.rows.pairs())

    def observing(self, design: sparse.sparray) -> "FieldSystem":
        """Return the system for other observations, reusing the symbolic analysis if possible."""
        rows = Rows(design)
        other = copy(self.covering(rows))
        other.rows = rows
        return other

    def covering(self, rows: Rows) -> "FieldSystem":
        """Return the system on a sparsity pattern that also gives the variances of ``rows``."""
        pattern = self.posterior.lower + sparse.tril(rows.pairs())
        if pattern.nnz == self.posterior.lower.nnz:
            return self
        wider = copy(self)
        wider.posterior, wider.terms = self._analyse(pattern)
        return wider

    def _analyse(self, pattern: sparse.sparray) -> tuple[SparseCholesky, list[np.ndarray]]:
        posterior = SparseCholesky(pattern, self.positions)
        squared = self.stiffness @ sparse.diags_array(1 / self.mass) @ self.stiffness
        terms = sparse.diags_array(self.mass), self.stiffness, squared
        return posterior, [posterior.values_of(term) for term in terms]


class FieldPosterior:
    """The field given r, at one value of the hyperparameters; its covariance is called Σ.

    Raises ``LinAlgError`` where the hyperparameters are too extreme to factorise.
    """

    def __init__(
        self,
        system: FieldSystem,
        residual: np.ndarray,
        noise: np.ndarray,
        shift: float,
        scale: float,
    ) -> None:
        positive = np.append(noise, [shift, scale])
        if not (np.all((positive > 1e-100) & (positive < 1e100)) and np.isfinite(residual).all()):
            raise np.linalg.LinAlgError("Variances must be positive, and everything finite.")
        self.system, self.residual, self.noise = system, residual, noise
        self.shift, self.scale = shift, scale
        rows = system.rows
        mass, stiffness, squared = system.terms
        values = scale * (shift**2 * mass + 2 * shift * stiffness + squared)
        rows.add_outer(system.posterior.lower, 1 / noise[~rows.is_long], values)
        self._factor = system.posterior.factorise(values)

        # By Woodbury's identity, the long rows subtract V Vᵀ from the covariance; V is _downdate.
        self._downdate, self._long_cholesky = np.empty((system.mass.size, 0)), np.empty((0, 0))
        if rows.is_long.any():
            gain = self._factor.solve(rows.long.T.toarray())
            self._long_cholesky = np.linalg.cholesky(
                rows.long @ gain + np.diag(noise[rows.is_long])
            )
            self._downdate = linalg.solve_triangular(self._long_cholesky, gain.T, lower=True).T

    @cached_property
    def mean(self) -> np.ndarray:
        """The field's mean at the nodes."""
        return self._mean_given(self.residual)

    @cached_property
    def weighted_residual(self) -> np.ndarray:
        """The residual times the precision, C⁻¹ r."""
        return (self.residual - self.system.rows.matrix @ self.mean) / self.noise

    @cached_property
    def precision_diagonal(self) -> np.ndarray:
        """The diagonal of C⁻¹."""
        return (1 - self._leverage) / self.noise

    def precision_times(self, right: np.ndarray) -> np.ndarray:
        """Return C⁻¹ right, for a vector (rows,) or columns (rows, k)."""
        return ((right - self.system.rows.matrix @ self._mean_given(right)).T / self.noise).T

    def log_density(self) -> float:
        """Return log N(r; 0, C)."""
        mass, noise = self.system.mass, self.noise
        prior = (
            mass.size * np.log(self.scale)
            + 2 * self._operator_factor.log_determinant
            - np.log(mass).sum()
        )
        long = 2 * np.log(self._long_cholesky.diagonal()).sum()
        short = np.log(noise[~self.system.rows.is_long]).sum()
        log_determinant = self._factor.log_determinant - prior + short + long
        misfit = self.weighted_residual**2 @ noise + self._prior_quadratic
        return float(-0.5 * (noise.size * np.log(2 * np.pi) + log_determinant + misfit))

    def gradients(self) -> tuple[np.ndarray, np.ndarray, float, float]:
        """Return the log-density's derivatives in the residual, noise, shift and scale."""
        system = self.system
        mass, stiffness, _ = system.terms
        prior_trace = self._operator_factor.selected_inverse() @ system.operator_terms[0]
        trace = self._covariance_weights @ (self.shift * mass + stiffness)
        trace -= np.sum(self._downdate * self._operator_times(self._downdate))
        d_shift = prior_trace - self.scale * (trace + self.mean @ self._operator_times(self.mean))
        d_scale = (self._leverage.sum() - self._prior_quadratic) / (2 * self.scale)
        d_noise = (self.weighted_residual**2 - self.precision_diagonal) / 2
        return -self.weighted_residual, d_noise, d_shift, d_scale

    def variance(self, rows: Rows) -> np.ndarray:
        """Return each functional's posterior variance. The system must be ``covering`` them."""
        variance = np.empty(rows.is_long.size)
        lower = self.system.posterior.lower
        if not rows.is_long.all():
            variance[~rows.is_long] = rows.quadratic_forms(lower, self._covariance_weights)
        long = np.flatnonzero(rows.is_long)
        for start in range(0, long.size, _COLUMNS_AT_ONCE):
            chosen = long[start : start + _COLUMNS_AT_ONCE]
            columns = rows.matrix[chosen].T.toarray()
            variance[chosen] = np.sum(columns * self._factor.solve(columns), axis=0)
        for start in range(0, self._downdate.shape[1], _COLUMNS_AT_ONCE):
            columns = self._downdate[:, start : start + _COLUMNS_AT_ONCE]
            variance -= np.sum((rows.matrix @ columns) ** 2, axis=1)
        return np.maximum(variance, 0)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return joint draws of the field, (nodes, count)."""
        rows = self.system.rows
        field = self._factor.colour(rng.standard_normal((self.system.mass.size, count)))
        if rows.is_long.any():
            errors = rng.normal(0, np.sqrt(self.noise[rows.is_long]), (count, rows.long.shape[0]))
            field = self._update_by_long_rows(field, errors.T)
        return self.mean[:, None] + field

    def _mean_given(self, residual: np.ndarray) -> np.ndarray:
        rows = self.system.rows
        mean = self._factor.solve(rows.short.T @ (residual.T / self.noise).T[~rows.is_long])
        if rows.is_long.any():
            mean = self._update_by_long_rows(mean, residual[rows.is_long])
        return mean

    def _update_by_long_rows(self, field: np.ndarray, observed: np.ndarray) -> np.ndarray:
        misfit = observed - self.system.rows.long @ field
        whitened = linalg.solve_triangular(self._long_cholesky, misfit, lower=True)
        return field + self._downdate @ whitened

    def _operator_times(self, field: np.ndarray) -> np.ndarray:
        return self.shift * (self.system.mass * field.T).T + self.system.stiffness @ field

    @cached_property
    def _operator_factor(self) -> Factor:
        mass, stiffness = self.system.operator_terms
        return self.system.operator.factorise(self.shift * mass + stiffness)

    @cached_property
    def _prior_quadratic(self) -> float:
        """The quadratic form meanᵀ Q mean, computed as a sum of squares."""
        return self.scale * np.sum(self._operator_times(self.mean) ** 2 / self.system.mass)

    @cached_property
    def _covariance_weights(self) -> np.ndarray:
        return self.system.posterior.trace_weights(self._factor.selected_inverse())

    @cached_property
    def _leverage(self) -> np.ndarray:
        return self.variance(self.system.rows) / self.noise


class _Registration:
    """A reference that keeps a handle valid, also in a process that it is pickled to."""

    def __init__(self, number: int, system: FieldSystem) -> None:
        self.number, self.system = number, _SYSTEMS.setdefault(number, system)

    def __reduce__(self) -> tuple[type["_Registration"], tuple[int, FieldSystem]]:
        return _Registration, (self.number, self.system)


def handle_for(system: FieldSystem) -> TensorVariable:
    """Return the last input of `FieldDensity`: an integer that identifies the system.

    As it is data, one compiled graph serves every mesh and is cached on disk. Compiling a system
    into the graph would embed tens of megabytes of indices in machine code.
    """
    registration = _Registration(secrets.randbits(63), system)
    handle = pytensor.shared(np.array(registration.number, np.int64))
    handle.tag.registration = registration
    return handle


class FieldDensity(DensityOp):
    """``op(residual, noise, shift, scale, handle)`` is log N(residual; 0, C), or −∞ if invalid.

    The system has the ordering and the symbolic factorisation, so a call only refactorises.
    """

    differentiable = 4

    @staticmethod
    def kernel(
        residual: np.ndarray, noise: np.ndarray, shift: float, scale: float, handle: int
    ) -> Results:
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            posterior = FieldPosterior(_SYSTEMS[handle], residual, noise, shift, scale)
            results = posterior.log_density(), *posterior.gradients()
            if all(np.isfinite(result).all() for result in results):
                return results
        return -np.inf, np.zeros(residual.size), np.zeros(noise.size), 0.0, 0.0


def _evaluate(inputs: tuple[np.ndarray, ...]) -> tuple[np.ndarray | None, ...]:
    storage: Cells = [[None] for _ in _RESULTS]
    FieldDensity().perform(None, [np.asarray(x) for x in inputs], storage)
    return tuple(cell[0] for cell in storage)


@intrinsic
def _call_back(_: Context, inputs: numba.types.BaseTuple) -> tuple[Signature, Emit]:
    """Call `_evaluate` from compiled code. An ``objmode`` block would recompile per process."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, values: list[ir.Value]
    ) -> ir.Value:
        python = context.get_python_api(builder)
        lock = python.gil_ensure()
        context.nrt.incref(builder, inputs, values[0])  # boxing takes a reference
        boxed = python.from_native_value(inputs, values[0], context.get_env_manager(builder))
        function = python.unserialize(python.serialize_object(_evaluate))
        returned = python.call_function_objargs(function, [boxed])
        python.decref(function)
        python.decref(boxed)
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, returned)):
            python.gil_release(lock)
            context.call_conv.return_exc(builder)
        results = python.to_native_value(_RESULTS, returned).value
        python.decref(returned)
        python.gil_release(lock)
        return results

    return _RESULTS(inputs), generate


@register_funcify_and_cache_key(FieldDensity)
def _compile(op: FieldDensity, node: Apply, **_: object) -> tuple[Dispatcher, str]:
    """Call back into Python, which only strings together kernels that release the GIL."""

    @numba_njit
    def density(*inputs: np.ndarray) -> tuple[np.ndarray | None, ...]:
        return _call_back(inputs)

    return density, hashlib.sha256(Path(__file__).read_bytes()).hexdigest()
