"""The user's own code inside a graph. It may have global state, be slow, or fail."""

import logging
import threading
from collections.abc import Iterable
from dataclasses import dataclass

from pytensor.compile.ops import FromFunctionOp
from pytensor.graph import Op, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import applys_between

from .messages import log, warn

# One lock for all user code, since two functions may share a library's state or a scratch file.
user_lock = threading.RLock()

# Gradient evaluations in a fit with a handful of parameters, by method.
_TYPICAL_GRADIENTS = {"nuts": 7000, "laplace": 600, "quadrature": 600}
_WARN_ABOVE_SECONDS = 3600.0


@dataclass
class Runs:
    """The count, failures and cost of one black box's calls in this process."""

    name: str
    count: int = 0
    failures: int = 0
    last_failure: str = ""
    seconds: float = 0.0  # of a gradient

    def __reduce__(self) -> tuple[type, tuple]:
        """Pickle without the counts, so that each worker starts from zero."""
        return Runs, (self.name, 0, 0, "", self.seconds)


class BlackBoxOp(Op):
    """An op that takes `user_lock` itself to call the user's function, and counts the calls."""

    runs: Runs


def is_user_op(op: Op) -> bool:
    """Tell whether an op is defined by the user, or has such an op in its inner graph."""
    inner = getattr(op, "core_op", getattr(op, "scalar_op", op))
    if isinstance(inner, HasInnerGraph) and any(map(is_user_op, ancestor_ops(inner.inner_outputs))):
        return True
    package = type(inner).__module__.partition(".")[0]
    return isinstance(inner, FromFunctionOp) or package not in ("pytensor", "pymc", "terracal")


def ancestor_ops(outputs: Iterable[Variable], inputs: Iterable[Variable] = ()) -> list[Op]:
    return [node.op for node in applys_between(list(inputs), list(outputs))]


def black_box_runs_in(outputs: Iterable[Variable]) -> list[Runs]:
    boxes = (op.runs for op in ancestor_ops(outputs) if isinstance(op, BlackBoxOp))
    return list({id(runs): runs for runs in boxes}.values())


def forecast(boxes: list[Runs], method: str = "nuts", level: int = logging.INFO) -> None:
    """Say how long a fit will take, and warn if that is hours."""
    seconds = sum(runs.seconds for runs in boxes)
    gradients = _TYPICAL_GRADIENTS[method]
    message = (
        f"A gradient of {' and '.join(repr(runs.name) for runs in boxes)} takes "
        f"{_duration(seconds)}, and a fit needs some {gradients:,}: expect at least "
        f"{_duration(seconds * gradients)}."
    )
    if seconds * gradients > _WARN_ABOVE_SECONDS:
        warn(
            f"{message} An emulator needs only some ten runs for each parameter: fit "
            "tc.emulate(tc.ensemble(inputs, outputs)) in its place."
        )
    elif boxes:
        log.log(level, message)


def _duration(seconds: float) -> str:
    units = [("d", 86_400), ("h", 3600), ("min", 60), ("s", 1), ("ms", 1e-3)]
    name, size = next((unit for unit in units if seconds >= unit[1]), units[-1])
    return f"{float(f'{seconds / size:.2g}'):g} {name}"
