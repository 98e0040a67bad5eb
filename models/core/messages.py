"""What the user is told: findings, warnings, progress, and why an argument is refused."""

import functools
import importlib
import logging
import os
import sys
import warnings
from collections.abc import Collection
from dataclasses import dataclass
from numbers import Integral
from types import ModuleType
from typing import Literal

import numpy as np
import pandas as pd
from tqdm import tqdm

from . import escaped

log = logging.getLogger("terracal")
if not logging.root.handlers and not log.handlers:  # as PyMC does, so that a notebook shows it
    log.setLevel(logging.INFO)
    log.addHandler(logging.StreamHandler())


class FitWarning(UserWarning):
    """A fit is doubtful. The message says why, and what to do about it.

    Examples
    --------
    In a script, make it an error, so that no doubtful fit goes unnoticed:

    >>> import warnings
    >>> import terracal as tc
    >>> model = tc.multi_source_model(tc.simulated_images(side=8, images=2).sources)
    >>> with warnings.catch_warnings(action="error", category=tc.FitWarning):
    ...     tc.fit(model, method="laplace", seed=1)  # only an approximation
    Traceback (most recent call last):
    terracal.core.messages.FitWarning: ...
    """


@dataclass(frozen=True)
class Finding:
    """One observation about a fit, in plain words, and what to do about it.

    A ``"problem"`` says not to use the result, and a ``"caution"`` to read it with care:
    ``tc.fit`` warns of both. A ``"note"`` appears in the report only.
    """

    level: Literal["problem", "caution", "note"]
    summary: str
    advice: str = ""

    def __str__(self) -> str:
        return escaped(f"{self.summary} {self.advice}".strip())


def optional(module: str, extra: str, purpose: str) -> ModuleType:
    """Import a package that comes with one of terracal's extras."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        message = f"{purpose} needs {module}: install terracal's {extra!r} extra."
        raise ImportError(message) from error


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's line, skipping the stack frames of terracal and PyMC."""
    packages = [sys.modules[name] for name in ("terracal", "pymc") if name in sys.modules]
    folders = tuple(package.__path__[0] + os.sep for package in packages)
    skipped = (*folders, functools.__file__.removesuffix(".py"))  # PyMC dispatches through it
    warnings.warn(escaped(message), category, stacklevel=2, skip_file_prefixes=skipped)


def progress_bar(stage: str, total: int, show: bool | None) -> tqdm:
    notebook = "ipykernel" in sys.modules
    stream = sys.stdout if notebook else sys.stderr
    if show is None:
        show = notebook or stream.isatty()
    return tqdm(
        desc=f"{stage:<20}",
        total=total,
        file=stream,
        disable=not show,
        ncols=79,  # some terminals report no size, and tqdm then draws nothing
        nrows=24,
        mininterval=0.5,
        bar_format="{desc} {bar:30} {n_fmt}/{total_fmt} [{elapsed}<{remaining}]",
    )


def require_choice(name: str, value: object, choices: Collection[object]) -> None:
    if getattr(value, "ndim", 0) or value not in list(choices):
        raise ValueError(f"{name} is {value!r}. The choices are {', '.join(map(repr, choices))}.")


def require_count(name: str, value: object, least: int = 1) -> None:
    if not isinstance(value, Integral) or not least <= int(value) < 2**63:
        raise ValueError(f"{name} is {value!r}, but it must be a whole number from {least} up.")


def as_floats(given: object, refusal: str) -> np.ndarray:
    """Return a new float array, with NaN for masked and missing values.

    If that fails, the error's message is ``refusal`` followed by the cause.
    """
    try:
        if isinstance(given, pd.Series | pd.DataFrame):
            return given.to_numpy(float, na_value=np.nan, copy=True)
        return np.ma.filled(np.ma.array(given, dtype=float, copy=True), np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{refusal} ({error})") from None
