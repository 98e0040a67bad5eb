"""Checks of the kinds of argument that many functions take. Each refusal names the remedy."""

from collections.abc import Collection
from numbers import Integral

import numpy as np
import pandas as pd


def require_choice(name: str, value: object, choices: Collection[object]) -> None:
    if getattr(value, "ndim", 0) or value not in list(choices):
        raise ValueError(f"{name} is {value!r}. The choices are {', '.join(map(repr, choices))}.")


def require_count(name: str, value: object, least: int = 1) -> None:
    if not isinstance(value, Integral) or not least <= int(value) < 2**63:
        raise ValueError(f"{name} is {value!r}, but it must be a whole number from {least} up.")


def as_floats(given: object, refusal: str) -> np.ndarray:
    """A new array, with NaN for masked and missing values. The cause is added to ``refusal``."""
    try:
        if isinstance(given, pd.Series | pd.DataFrame):
            return given.to_numpy(float, na_value=np.nan, copy=True)
        return np.ma.filled(np.ma.array(given, dtype=float, copy=True), np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{refusal} ({error})") from None
