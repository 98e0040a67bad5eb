"""Whether a calibration asks an emulator about inputs outside its design."""

import numpy as np
import pymc as pm

from ..core.messages import Finding, warn
from ..core.parameters import Parameters
from ..core.types import Draw
from ..priors.parameters import USER
from ..priors.specs import INTERPRETED
from .designs import beyond

_TOLERATED = 0.01  # The part of a prior or posterior that may lie outside without a warning.


def prior_draws(parameters: Parameters, name: str) -> np.ndarray:
    """Enough draws of an input to show its prior's extent."""
    try:
        return pm.draw(parameters.variables[name], 1000, random_seed=0, mode=INTERPRETED)
    except NotImplementedError:  # An improper prior.
        return np.array([-np.inf, np.inf])


def warn_of_priors(parameters: Parameters, names: list[str], bounds: np.ndarray) -> None:
    for name, ends in zip(names, bounds.T, strict=True):
        if parameters.chosen[name].origin == USER and (
            summary := _outside("prior", name, prior_draws(parameters, name), ends)
        ):
            warn(f"{summary} Narrow the prior, or add runs there.")


def posterior_findings(draws: list[Draw], names: list[str], bounds: np.ndarray) -> list[Finding]:
    summaries = (
        _outside("posterior", name, np.array([draw[name] for draw in draws]), ends)
        for name, ends in zip(names, bounds.T, strict=True)
    )
    return [Finding("caution", text, "Run the simulator there.") for text in summaries if text]


def _outside(kind: str, name: str, draws: np.ndarray, ends: np.ndarray) -> str:
    share = beyond(draws[:, None], ends[:, None]).mean()
    if share <= _TOLERATED:
        return ""
    return (
        f"{share:.0%} of the {kind} of {name!r} lies outside the design's range, "
        f"{ends[0]:g} to {ends[1]:g}, where the emulator extrapolates."
    )
