"""A model's priors as a table for people."""

from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd
import pymc as pm
from pymc.distributions.shape_utils import change_dist_size
from pytensor.tensor import TensorVariable

from .links import parents_of
from .parameters import DEFAULT, Choice, Parameter, describe, label_text, listed
from .specs import INTERPRETED, Spec, is_distribution, is_fixed, operands, prior_draws

_LEVELS = 0.025, 0.5, 0.975
_DRAWS, _JOINT_DRAWS = 40_000, 1000


def prior_table(
    parameters: Sequence[Parameter],
    chosen: Mapping[str, Choice],
    variables: Mapping[str, TensorVariable],
) -> pd.DataFrame:
    rows = {}
    for parameter in parameters:
        spec, origin = chosen[parameter.name].spec, chosen[parameter.name].origin
        median, interval = _summary(spec, variables.get(parameter.name))
        text = describe(spec)
        if parameter.labels:
            text, median, interval = _by_label(spec, parameter.labels), "", ""
        rows[parameter.name] = {
            "meaning": parameter.meaning,
            "units": parameter.units,
            "distribution": text,
            "default": origin == DEFAULT,
            "median": median,
            "95% range": interval,
        }
    return _UntruncatedFrame(pd.DataFrame.from_dict(rows, orient="index").rename_axis("name"))


def _by_label(spec: Spec, labels: Sequence[str]) -> str:
    if is_fixed(spec):
        return f"fixed at {label_text(labels[int(spec)])}"
    pairs = zip(labels, operands(spec)[0].eval(mode=INTERPRETED), strict=True)
    return ", ".join(f"{label_text(label)} {p:.0%}" for label, p in pairs if p)


class _UntruncatedFrame(pd.DataFrame):
    """A table whose cells are not cut short when it is shown."""

    def __repr__(self) -> str:
        return self.to_string()

    def _repr_html_(self) -> str:
        return self.to_html()


def _summary(spec: Spec, variable: TensorVariable | None) -> tuple[str, str]:
    """Format the median and the 95% range. Both are empty if the prior is improper."""
    if isinstance(spec, Mapping) and variable is not None:
        pieces = {k: _summary(piece, variable[i]) for i, (k, piece) in enumerate(spec.items())}
        medians = [f"{label_text(k)}: {text}" for k, (text, _) in pieces.items() if text]
        intervals = [f"{label_text(k)}: {text}" for k, (_, text) in pieces.items() if text]
        return "; ".join(medians), "; ".join(intervals)
    if is_fixed(spec):
        return listed(spec), ""
    if (quantiles := _quantiles(spec, variable)) is None:
        return "", ""
    (low, middle, high), digits = quantiles
    with np.errstate(all="ignore"):  # a narrow prior far from zero needs more digits
        digits += int(np.nan_to_num(np.log10(np.max(abs(middle) / (high - low))).clip(0, 6)))
    middle = np.where(abs(middle) < 1e-12 * np.minimum(abs(low), abs(high)), 0, middle)
    return listed(middle, digits, 6), f"{listed(low, digits, 6)} to {listed(high, digits, 6)}"


def _quantiles(spec: Spec, variable: TensorVariable | None) -> tuple[np.ndarray, int] | None:
    """Return the quantiles and their significant digits. They are exact if PyMC has an icdf."""
    if is_distribution(spec) and not parents_of(spec):
        with suppress(NotImplementedError):
            levels = np.reshape(_LEVELS, (3,) + (1,) * spec.ndim)
            return pm.icdf(spec, levels).eval(mode=INTERPRETED), 3
        draws = prior_draws([change_dist_size(spec, _DRAWS, expand=True)], 1)
    else:
        draws = None if variable is None else prior_draws([variable], _JOINT_DRAWS)
    return None if draws is None else (np.quantile(draws[0], _LEVELS, axis=0), 2)
