"""The marginal likelihood of `sparse_field` as a PyTensor op.

The op holds no system. It is handed a ticket for one, as data, so that one compiled graph serves
every mesh and is cached on disk. Compiling a system into the graph would embed tens of megabytes of
indices in machine code.
"""

import hashlib
import secrets
from collections.abc import Callable
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

import numba
import numpy as np
import pytensor
from pytensor.graph import Apply
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from .density import DensityOp
from .sparse_field import FieldPosterior, FieldSystem

_SYSTEMS: WeakValueDictionary[int, FieldSystem] = WeakValueDictionary()
_VECTOR, _SCALAR = numba.float64[::1], numba.types.Array(numba.float64, 0, "C")
_RESULTS = numba.types.Tuple([_SCALAR, _VECTOR, _VECTOR, _SCALAR, _SCALAR])


class _Claim:
    """Keeps a ticket valid while it lives, also in a process that it is pickled to."""

    def __init__(self, number: int, system: FieldSystem) -> None:
        self.number, self.system = number, _SYSTEMS.setdefault(number, system)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Claim, (self.number, self.system)


def ticket_for(system: FieldSystem) -> Any:
    """The last input of `FieldDensity`."""
    claim = _Claim(secrets.randbits(63), system)
    ticket = pytensor.shared(np.array(claim.number, np.int64))
    ticket.tag.claim = claim
    return ticket


class FieldDensity(DensityOp):
    """``op(residual, noise, shift, scale, ticket)`` is log N(residual; 0, C), or −∞ if invalid.

    The system has the ordering and the symbolic factorisation, so each call does numbers only.
    """

    differentiable = 4

    @staticmethod
    def kernel(
        residual: np.ndarray, noise: np.ndarray, shift: float, scale: float, ticket: int
    ) -> tuple[Any, ...]:
        with np.errstate(all="ignore"):
            try:
                posterior = FieldPosterior(_SYSTEMS[ticket], residual, noise, shift, scale)
                results = posterior.log_density(), *posterior.gradients()
            except np.linalg.LinAlgError:
                results = (np.nan,)  # type: ignore[assignment]
        if all(np.isfinite(result).all() for result in results):
            return results
        return -np.inf, np.zeros(residual.size), np.zeros(noise.size), 0.0, 0.0


def _evaluate(*inputs: np.ndarray) -> tuple[np.ndarray, ...]:
    storage: list[list[Any]] = [[None] for _ in _RESULTS]
    FieldDensity().perform(None, [np.asarray(x) for x in inputs], storage)
    return tuple(cell[0] for cell in storage)


@register_funcify_and_cache_key(FieldDensity)
def _compile(op: FieldDensity, node: Apply, **_: Any) -> tuple[Callable[..., Any], str]:
    """Call back into Python, which only strings together kernels that release the GIL."""

    @numba_njit
    def density(residual: Any, noise: Any, shift: Any, scale: Any, ticket: Any) -> Any:
        with numba.objmode(results=_RESULTS):
            results = _evaluate(residual, noise, shift, scale, ticket)
        return results  # noqa: RET504 (Numba cannot return from inside the block)

    return density, hashlib.sha256(Path(__file__).read_bytes()).hexdigest()
