"""Priors as a table for people."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd

from .parameters import DEFAULT, Choice, Parameter
from .specs import INTERPRETED, Spec, is_distribution, is_fixed, operands

# PyTensor holds these by scale, where PyMC's users give a rate or omit the location.
_AS_TYPED: dict[str, Callable[..., tuple[np.ndarray, ...]]] = {
    "gamma": lambda shape, scale: (shape, 1 / scale),
    "exponential": lambda scale: (1 / scale,),
    "halfnormal": lambda location, scale: (scale,),
}


def prior_table(parameters: Sequence[Parameter], chosen: Mapping[str, Choice]) -> pd.DataFrame:
    rows = {
        p.name: {
            "meaning": p.meaning,
            "units": p.units,
            "distribution": describe(chosen[p.name].spec),
            "default": chosen[p.name].origin == DEFAULT,
        }
        for p in parameters
    }
    return _WholeText.from_dict(rows, orient="index").rename_axis("name")


class _WholeText(pd.DataFrame):
    """A table whose cells are not cut short when it is shown."""

    def __repr__(self) -> str:
        return self.to_string()

    def _repr_html_(self) -> str:
        return self.to_html()


def describe(spec: Spec) -> str:
    """A normalised prior in a few words, with its arguments in PyMC's order."""
    if isinstance(spec, Mapping):
        return "; ".join(f"{label}: {describe(piece)}" for label, piece in spec.items())
    if is_fixed(spec):
        return f"fixed at {_numbers(spec)}"
    if not is_distribution(spec):
        return str(spec)
    op = spec.owner.op
    arguments = [x if is_distribution(x) else x.eval(mode=INTERPRETED) for x in operands(spec)]
    if op.name in _AS_TYPED:
        arguments = list(_AS_TYPED[op.name](*arguments))
    words = [describe(x) if is_distribution(x) else _numbers(x) for x in arguments]
    family = "Truncated" if hasattr(op, "base_rv_op") else op._print_name[0]
    return f"{family}({', '.join(words)})"


def _numbers(value: np.ndarray) -> str:
    flat = np.ravel(value).astype(float)
    if (flat == flat[0]).all():
        return f"{flat[0]:.4g}"
    return f"[{', '.join(f'{x:.4g}' for x in flat[:6])}{', …' * (len(flat) > 6)}]"
