"""The hyperparameters of an `Update`, and its likelihood in the form that PyMC needs."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt

from ..ops.field_normal import FieldDensity, handle_for
from ..priors.parameters import Parameter
from ..priors.specs import Spec
from .update import Hyperparameters, Update


def parameters(update: Update, defaults: Mapping[str, Spec]) -> list[Parameter]:
    settings = update.settings
    described = {
        "range_km": ("distance at which the correction's correlation is about 0.14", "km"),
        "sigma": ("standard deviation of the correction", settings.units),
    }
    if update.sigma_map is not None:
        described["sigma"] = ("standard deviation of the correction, in units of sigma_map", "")
    if settings.site_noise:
        described["site_sd"] = ("standard deviation of a station's own motion", settings.units)
    if settings.offset:
        described["offset"] = ("rate that the reference frame adds to stations", settings.units)
    return [
        Parameter(name, *words, defaults[name], calibration=True, positive=name != "offset")
        for name, words in described.items()
    ]


def density_and_draw(
    update: Update, names: Sequence[str]
) -> tuple[Callable[..., Any], Callable[..., np.ndarray]]:
    """The symbolic log-density and the NumPy draw, given the hyperparameters called ``names``."""
    joint, before_data = handle_for(update.system), handle_for(update.system_before_data)
    density, pseudo = FieldDensity(), (update.zero_residual, update.zero_noise)

    def log_density(value: Any, *inputs: Any) -> Any:
        hyper = Hyperparameters(**dict(zip(names, inputs, strict=True)))
        measured, spde = (
            (value - update.expected(hyper), update.noise(hyper)),
            update.spde(hyper, pt),
        )
        if update.zero_mask is None:
            return density(*measured, *spde, joint)
        both = density(*map(pt.concatenate, zip(measured, pseudo, strict=True)), *spde, joint)
        alone = density(*pseudo, *spde, before_data)
        return pt.switch(pt.isinf(alone), -np.inf, both - alone)

    def draw(rng: np.random.Generator, *inputs: np.ndarray) -> np.ndarray:
        return update.simulate(rng, Hyperparameters(**dict(zip(names, inputs, strict=True))))

    return log_density, draw
