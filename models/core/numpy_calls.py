"""One node of a PyTensor graph as a plain NumPy function."""

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from threading import Lock
from typing import Any

import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.conditional.op import IfElse
from pytensor.graph import Apply, Constant, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.math import Dot
from pytensor.tensor.subtensor import (
    AdvancedIncSubtensor,
    AdvancedSubtensor,
    IncSubtensor,
    Subtensor,
    unflatten_index_variables,
)
from scipy import special

from ..priors.specs import INTERPRETED

type Call = Callable[..., Any]
type Index = tuple[int | slice, ...]

_FEW_COLUMNS = 8


def numpy_call(node: Apply) -> Call:
    """Return the function from a node's inputs to its output, or to a list if it has several."""
    return _shortcut(node) or _performer(node)


def unwrapped(value: Any) -> Any:
    """Turn an array of no dimensions into a NumPy scalar, and leave anything else."""
    return value[()] if isinstance(value, np.ndarray) and not value.ndim else value


def _performer(node: Apply) -> Call:
    """Wrap the op's ``perform`` method, which serves any node."""
    if isinstance(node.op, HasInnerGraph | Blockwise | IfElse):
        return _locked_function(node)
    node.op.prepare_node(node, None, None, "py")
    perform, count = node.op.perform, len(node.outputs)
    tensors = [isinstance(x.type, pt.TensorType) for x in node.inputs]

    def call(*values: Any) -> Any:
        cells: list[list[Any]] = [[None] for _ in range(count)]
        arrays = [np.asarray(x) if tensor else x for x, tensor in zip(values, tensors, strict=True)]
        perform(node, arrays, cells)
        return unwrapped(cells[0][0]) if count == 1 else [unwrapped(cell[0]) for cell in cells]

    return call


def _locked_function(node: Apply) -> Call:
    """Run a node in PyTensor's interpreter, under a lock, since that keeps state while it runs."""
    inputs, lock = [x if isinstance(x, Constant) else x.type() for x in node.inputs], Lock()
    free = [i for i, x in enumerate(inputs) if not isinstance(x, Constant)]
    outputs = node.clone_with_new_inputs(inputs).outputs
    function = pytensor.function(
        [inputs[i] for i in free],
        outputs if len(outputs) > 1 else outputs[0],
        mode=INTERPRETED,
        on_unused_input="ignore",
    )

    def call(*values: Any) -> Any:
        with lock:
            return function(*(values[i] for i in free))

    return call


def _shortcut(node: Apply) -> Call | None:
    """Return a bare NumPy call for a common op, if that gives the same values and type."""
    op, result = node.op, node.outputs[0]
    if isinstance(op, DimShuffle) and list(op.shuffle) == sorted(op.shuffle):
        if op.drop:
            return partial(np.squeeze, axis=tuple(op.drop)) if not op.augment else None
        return operator.itemgetter(tuple(None if x == "x" else slice(None) for x in op.new_order))
    if isinstance(op, CAReduce) and node.inputs[0].dtype == result.dtype in ("float64", "bool"):
        return partial(op.ufunc.reduce, axis=op.axis)
    if isinstance(op, Elemwise) and len(node.outputs) == 1:
        call = _elementwise(op, [np.dtype(x.dtype) for x in node.inputs], result)
        doubtful = _doubtful_lengths(node.inputs)
        return partial(_unstretched, call, doubtful, node) if call and doubtful else call
    if isinstance(op, Blockwise) and isinstance(op.core_op, Dot):
        return np.matmul
    return _indexing(node)


def _indexing(node: Apply) -> Call | None:
    """Return a call that indexes by constant numbers and slices, or by one array of rows."""
    op = node.op
    if isinstance(op, Subtensor | IncSubtensor):
        places = node.inputs[1 + isinstance(op, IncSubtensor) :]
        if not all(isinstance(x, Constant) for x in places):
            return None
        index = tuple(unflatten_index_variables([int(x.data) for x in places], op.idx_list))
        if isinstance(op, Subtensor):
            return partial(_indexed, index)
        return None if op.set_instead_of_inc else partial(_incremented, index)
    if not isinstance(op, AdvancedSubtensor | AdvancedIncSubtensor):
        return None
    if tuple(op.idx_list) != (0,) or node.inputs[-1].dtype == "bool" or not node.inputs[-1].ndim:
        return None
    if isinstance(op, AdvancedSubtensor):
        return partial(np.ndarray.take, axis=0)
    adds = not (op.set_instead_of_inc or op.ignore_duplicates)
    return partial(_scattered, _performer(node)) if adds else None


def _elementwise(op: Elemwise, types: list[np.dtype], result: Variable) -> Call | None:
    scalar, kind = op.scalar_op, np.dtype(result.dtype)
    if isinstance(scalar, ps.Switch):
        return np.where if np.result_type(*types[1:]) == kind else None
    if isinstance(scalar, ps.Second):
        return _filled
    if isinstance(scalar, ps.Cast):
        return partial(np.asarray, dtype=kind)
    if isinstance(scalar, ps.Softplus) and kind == types[0]:
        return partial(np.logaddexp, kind.type(0))
    name, count, _ = op.nfunc_spec or ("", 0, 0)
    function = special.expit if isinstance(scalar, ps.Sigmoid) else getattr(np, name, None)
    if not isinstance(function, np.ufunc):
        return None
    if len(types) > count:  # a long sum or product, which must not begin in a narrower type
        return lambda first, *rest: reduce(function, rest, np.asarray(first, kind))
    try:
        natural = function.resolve_dtypes((*types, None))[-1]
    except TypeError:
        return None
    return function if natural == kind else None


def _indexed(index: Index, array: np.ndarray, *_: object) -> Any:
    return array[index]


def _incremented(index: Index, array: np.ndarray, more: Any, *_: object) -> Any:
    array = np.array(array)
    array[index] += more
    return unwrapped(array)


def _scattered(otherwise: Call, array: np.ndarray, more: np.ndarray, rows: np.ndarray) -> Any:
    """Add to some rows, column by column, since ``add.at`` is far quicker for vectors."""
    width = math.prod(array.shape[1:])
    if width > _FEW_COLUMNS or more.shape != rows.shape + array.shape[1:]:
        return otherwise(array, more, rows)
    array = array.copy()
    columns = array.reshape(len(array), width).T, more.reshape(rows.size, width).T
    for column, addends in zip(*columns, strict=True):
        np.add.at(column, rows.ravel(), addends)
    return array


def _filled(model: np.ndarray, value: np.ndarray) -> np.ndarray:
    filled = np.empty(np.broadcast(model, value).shape, value.dtype)
    filled[...] = value
    return filled


def _doubtful_lengths(inputs: Sequence[Variable]) -> list[tuple[int, int]]:
    """Return the inputs and axes that NumPy might broadcast, although PyTensor does not."""
    axes = enumerate(zip(*(x.type.shape for x in inputs), strict=True))
    shared = [(axis, lengths) for axis, lengths in axes if len(lengths) - lengths.count(1) > 1]
    return [(i, axis) for axis, lengths in shared for i, n in enumerate(lengths) if n is None]


def _unstretched(call: Call, doubtful: list[tuple[int, int]], node: Apply, *values: Any) -> Any:
    result = call(*values)
    for i, axis in doubtful:
        if values[i].shape[axis] != result.shape[axis]:
            raise ValueError(f"An input of {node} has length 1, but is not for broadcasting.")
    return result
