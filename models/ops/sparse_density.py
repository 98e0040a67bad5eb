"""The marginal likelihood of `sparse_field` as a PyTensor op."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from pytensor.graph import Apply
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from .density import DensityOp
from .sparse_field import FieldPosterior, FieldSystem


class FieldDensity(DensityOp):
    """``op(residual, noise, shift, scale)`` is log N(residual; 0, C), or −∞ where C is invalid.

    The op holds the ordering and the symbolic factorisation, so each call does numbers only.
    """

    differentiable = 4

    def __init__(self, system: FieldSystem) -> None:
        self.system = system

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FieldDensity) and other.system is self.system

    def __hash__(self) -> int:
        return id(self.system)

    def kernel(
        self, residual: np.ndarray, noise: np.ndarray, shift: float, scale: float
    ) -> tuple[Any, ...]:
        with np.errstate(all="ignore"):
            try:
                posterior = FieldPosterior(self.system, residual, noise, shift, scale)
                results = posterior.log_density(), *posterior.gradients()
            except np.linalg.LinAlgError:
                results = (np.nan,)  # type: ignore[assignment]
        if all(np.isfinite(result).all() for result in results):
            return results
        return -np.inf, np.zeros(residual.size), np.zeros(noise.size), 0.0, 0.0


@register_funcify_and_cache_key(FieldDensity)
def _compile(op: FieldDensity, node: Apply, **_: Any) -> tuple[Callable[..., Any], None]:
    """Call back into Python, which only strings together kernels that release the GIL.

    Compiling the system into the graph would embed tens of megabytes of indices in machine code.
    """
    vector, scalar = numba.float64[::1], numba.types.Array(numba.float64, 0, "C")
    result_type = numba.types.Tuple([scalar, vector, vector, scalar, scalar])

    def evaluate(*inputs: np.ndarray) -> tuple[np.ndarray, ...]:
        storage: list[list[Any]] = [[None] for _ in node.outputs]
        op.perform(node, [np.asarray(x) for x in inputs], storage)
        return tuple(cell[0] for cell in storage)

    @numba_njit
    def density(residual: Any, noise: Any, shift: Any, scale: Any) -> Any:
        with numba.objmode(results=result_type):
            results = evaluate(residual, noise, shift, scale)
        return results  # noqa: RET504 (Numba cannot return from inside the block)

    return density, None
