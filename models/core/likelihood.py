"""The observations' distribution: a normal vector whose covariance is never formed.

`MarginalNormal` is its form in a PyMC model, and `ObservationNormal` its form at one draw.
"""

import warnings
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.abstract import _logprob
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable
from scipy import linalg

from .types import Tensor

OBSERVED, OBSERVATION = "observed", "observation"
# The standard deviation that ``tc.fit`` adds to each observation: zero but for gross outliers.
OUTLIER_SD = "outlier_sd"

# Random draws are made in NumPy on purpose, and are never on the sampler's path.
warnings.filterwarnings("ignore", message="Numba will use object mode to run .*marginal_normal")


@dataclass(frozen=True, eq=False)
class _Held[S]:
    """A wrapper hashed by identity: PyTensor hashes an op's properties, and arrays have no hash."""

    structure: S

    def __repr__(self) -> str:
        return type(self.structure).__name__


class Factorised(NamedTuple):
    """A log-density whose costly part is to find its ``factors``, and which is cheap given them."""

    log_density: TensorVariable
    factors: list[TensorVariable]


class MarginalNormalRV[S](RandomVariable):
    """The op behind a `MarginalNormal`. ``structure`` is all that depends on no parameter."""

    name = "marginal_normal"
    dtype = "float64"
    __props__ = (*RandomVariable.__props__, "held", "length")

    def __init__(self, held: _Held[S], length: int, **properties: Any) -> None:
        super().__init__(**properties)
        self.held, self.length, self.structure = held, length, held.structure
        name = type(self).__name__.removesuffix("RV")
        self._print_name = (name, rf"\operatorname{{{name}}}")

    @abstractmethod
    def log_density(self, value: TensorVariable, /, *inputs: TensorVariable) -> TensorVariable:
        """Return the symbolic joint log-density of the observations."""

    def factorised(self, value: TensorVariable, /, *inputs: TensorVariable) -> Factorised | None:
        """Return `log_density` with its factors, if some inputs can change without new factors.

        ``tc.fit`` then takes many steps in the variables on which no factor depends, for each step
        in the others. It needs no gradient through the factors.
        """
        return None

    @abstractmethod
    def draw(self, rng: np.random.Generator, /, *inputs: np.ndarray) -> np.ndarray:
        """Draw one vector of observations, in NumPy."""

    def _supp_shape_from_params(self, dist_params: object, param_shapes: object = None) -> tuple:
        return (self.length,)

    def rng_fn(self, rng: np.random.Generator, *arguments: Any) -> np.ndarray:
        *inputs, size = arguments
        cores = [x.shape[x.ndim - n :] for x, n in zip(inputs, self.ndims_params, strict=True)]
        batches = [x.shape[: x.ndim - len(core)] for x, core in zip(inputs, cores, strict=True)]
        batch = np.broadcast_shapes(*batches) if size is None else tuple(size)
        inputs = [np.broadcast_to(x, batch + core) for x, core in zip(inputs, cores, strict=True)]
        draws = [self.draw(rng, *(np.array(x[i]) for x in inputs)) for i in np.ndindex(batch)]
        return np.reshape(draws, (*batch, self.length))


class MarginalNormal(pm.Continuous):
    """A model's observations, with its Gaussian processes integrated out.

    A subclass names its ``rv_type``, and is called as ``Name("observed", structure, *inputs,
    observed=values)``. All that depends on a parameter must come through ``inputs``.
    """

    rv_type: ClassVar[type[MarginalNormalRV]] = MarginalNormalRV  # type: ignore[type-abstract]

    def __new__(
        cls, name: str, structure: object, *inputs: Tensor | float, observed: np.ndarray
    ) -> TensorVariable:
        model = pm.modelcontext(None)
        model.add_coord(OBSERVATION, range(len(observed)))
        variable = cls.dist(structure, *inputs, length=len(observed))
        return model.register_rv(variable, name, observed=observed, dims=(OBSERVATION,))

    @classmethod
    def dist(cls, structure: object, *inputs: Tensor | float, length: int) -> TensorVariable:
        tensors = [pt.as_tensor(x) for x in inputs]
        cores = [",".join(f"i{i}_{axis}" for axis in range(x.ndim)) for i, x in enumerate(tensors)]
        signature = ",".join(f"({core})" for core in cores) + "->(n)"
        op = cls.rv_type(_Held(structure), length, signature=signature)
        return op(*tensors, rng=pt.random.shared_rng(seed=None), return_next_rng=True)[1]

    @staticmethod
    def support_point(variable: TensorVariable, *_: object) -> TensorVariable:
        return pt.zeros_like(variable)


# PyMC's public hook, a `logp` method, is not given the op, which holds the structure.
@_logprob.register(MarginalNormalRV)
def _log_density(
    op: MarginalNormalRV, values: Sequence[TensorVariable], *inputs: TensorVariable, **_: object
) -> TensorVariable:
    return op.log_density(values[0], *inputs[2:])  # after the generator and the size


def observed_values(model: pm.Model) -> np.ndarray:
    """Return the observations as a flat vector."""
    return model.rvs_to_values[model[OBSERVED]].data


class ObservationNormal(Protocol):
    """N observations y ~ N(m, C), in the order of the observed variable."""

    def score(self) -> np.ndarray:
        """Return C⁻¹(y − m), shape (N,)."""

    def precision_diagonal(self) -> np.ndarray:
        """Return the diagonal of C⁻¹, shape (N,)."""

    def precision_block(self, index: np.ndarray) -> np.ndarray:
        """Return C⁻¹ at the rows and columns ``index``."""

    def whitened(self) -> np.ndarray:
        """Return the whitened residuals, shape (N,): independent N(0, 1) if the model is right."""


def leave_one_out(normal: ObservationNormal) -> np.ndarray:
    """Return each leave-one-out log p(yᵢ | the rest) (Bürkner, Gabry and Vehtari 2021)."""
    return left_out_densities(normal.score(), normal.precision_diagonal())


def left_out_densities(score: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """Return leave-one-out log-densities from ±C⁻¹(y − m), shape (..., N), and diag(C⁻¹)."""
    return 0.5 * (np.log(precision / (2 * np.pi)) - score**2 / precision)


def leave_groups_out(normal: ObservationNormal, groups: list[np.ndarray]) -> np.ndarray:
    """Return log p(y[group] | the rest) for each group of indices."""
    score = normal.score()
    densities = []
    for group in groups:
        cholesky = linalg.cholesky(normal.precision_block(group), lower=True)
        whitened = linalg.solve_triangular(cholesky, score[group], lower=True)
        densities.append(
            np.log(np.diag(cholesky) / np.sqrt(2 * np.pi)).sum() - whitened @ whitened / 2
        )
    return np.array(densities)


class IndependentNormals:
    """A block-diagonal `ObservationNormal`: independent groups, each with its row indices."""

    def __init__(self, groups: list[tuple[ObservationNormal, np.ndarray]]) -> None:
        self._groups = groups
        self._order = np.argsort(np.concatenate([rows for _, rows in groups]))

    def score(self) -> np.ndarray:
        return np.concatenate([normal.score() for normal, _ in self._groups])[self._order]

    def precision_diagonal(self) -> np.ndarray:
        parts = [normal.precision_diagonal() for normal, _ in self._groups]
        return np.concatenate(parts)[self._order]

    def precision_block(self, index: np.ndarray) -> np.ndarray:
        block = np.zeros((len(index), len(index)))
        for normal, rows in self._groups:
            _, in_block, in_group = np.intersect1d(index, rows, return_indices=True)
            block[np.ix_(in_block, in_block)] = normal.precision_block(in_group)
        return block

    def whitened(self) -> np.ndarray:
        return np.concatenate([normal.whitened() for normal, _ in self._groups])[self._order]
