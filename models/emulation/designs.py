"""Where runs lie among the inputs: repeats, runs that fidelities share, and the design's range."""

import warnings

import numpy as np
import pandas as pd
from scipy import spatial

_SAME = 1e-5  # Inputs closer than this part of their range are taken as one.


def design_bounds(tables: list[pd.DataFrame]) -> np.ndarray:
    """The least and greatest value (2, d) of each input; equal if it varies only by rounding."""
    rows = np.vstack(tables)
    bounds = np.array([rows.min(axis=0), rows.max(axis=0)])
    constant = bounds[1] - bounds[0] <= 1e-14 * np.abs(bounds[1])
    bounds[1, constant] = bounds[0, constant]
    if constant.all():
        raise ValueError("Every run has the same inputs. Vary at least one input between runs.")
    return bounds


def distinct_runs(design: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """Indices of the runs that repeat no earlier run in both inputs (in the unit cube) and output.

    A repeat adds nothing, yet would count as evidence. Repeats that differ measure a simulator's
    noise, and stay.
    """
    keep = np.ones(len(design), bool)
    pairs = spatial.KDTree(design).query_pairs(_SAME, p=np.inf)
    tolerance = 100 * _SAME * np.ptp(outputs, axis=0).max() if pairs else 0.0
    for first, second in sorted(pairs):
        if keep[second] and np.abs(outputs[first] - outputs[second]).max() <= tolerance:
            keep[second] = False
    return np.flatnonzero(keep)


def shared_runs(design: np.ndarray, cheaper: np.ndarray) -> np.ndarray:
    """For each run, the cheaper run at the same inputs (in the unit cube), or −1."""
    distance, nearest = spatial.KDTree(cheaper).query(design, p=np.inf)
    return np.where(distance <= _SAME, nearest, -1)


def beyond(values: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Which values (..., d) lie outside the bounds (2, d) by more than rounding."""
    slack = _SAME * (bounds[1] - bounds[0]) + 1e-12 * np.abs(bounds).max(axis=0)
    return (values < bounds[0] - slack) | (values > bounds[1] + slack)


def warn_outside(inputs: pd.DataFrame, bounds: np.ndarray) -> None:
    """Warn the caller's caller of inputs outside the design's range."""
    outside = beyond(inputs.to_numpy(), bounds)
    cases = [
        f"{name} = {inputs[name].to_numpy()[rows][0]:g} (the runs span {low:g} to {high:g})"
        for name, rows, low, high in zip(inputs, outside.T, *bounds, strict=True)
        if rows.any()
    ]
    if cases:
        warnings.warn(
            f"{outside.any(axis=1).sum()} of {len(inputs)} inputs lie outside the design's range: "
            f"{'; '.join(cases)}. The emulator extrapolates there; add runs to be sure of it.",
            stacklevel=3,
        )
