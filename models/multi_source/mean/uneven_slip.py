"""The part of a fault's discrepancy that looks like another rectangle.

Slip is never uniform. The rectangle that fits it best is smaller or larger than the true one, and
no misfit shows that. So its moment, length, width and dip each have an error, about an upper edge
that stays in place. The share of the signal that the visible discrepancy has, τ/peak, tells whether
the slip is uneven, but hardly by how much. So the errors grow with that share, and soon level off.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from ...core.interfaces import HiddenError
from ...core.types import Tensor
from ...forward.half_space import RADIANS, library_of
from .bodies import Placed

SLIP_ERROR, ASPECT = "discrepancy_slip", "rectangle"
# The relative sizes of the errors, in three logarithms and an angle. They and the next two numbers
# are from the tuning half of benchmarks/real_noise.py.
ERRORS = {"moment": 1.0, "length": 2.0, "width": 2.5, "dip": 1.0}
_MAX_SD = 0.085  # of the error in the log-moment
_KNEE = 0.03  # the τ/peak at which the errors level off
MIRROR = np.array([1, 1, 1, -1])  # the errors' signs for the same fault with the dip 180° − dip
_PERTURBED = ("magnitude", "length", "width", "dip")
_LOGARITHMIC = ("length", "width")
_UNITS = np.array([1 / (1.5 * np.log(10)), 1, 1, 1 / RADIANS])


def hidden_errors(
    faults: Sequence[Placed], given: Mapping[str, Tensor], relative_sd: Tensor
) -> dict[str, HiddenError]:
    """Return each error by the name of the parameter that it perturbs, in that parameter's units.

    ``relative_sd`` is τ/peak.
    """
    moment_sd = _MAX_SD * relative_sd / (relative_sd**2 + _KNEE**2) ** 0.5
    sds = moment_sd * (np.array([*ERRORS.values()]) * _UNITS)
    return {
        placed.name(name): HiddenError(
            sds[i], given[placed.name(SLIP_ERROR)][i], name in _LOGARITHMIC
        )
        for placed in faults
        for i, name in enumerate(_PERTURBED)
    }


def apparent_faults(
    faults: Sequence[Placed], given: Mapping[str, Tensor], errors: Mapping[str, HiddenError]
) -> dict[str, Tensor]:
    """Return the parameters with each fault replaced by the rectangle that the ground shows."""
    result = dict(given)
    for name, (sd, standardised, logarithmic) in errors.items():
        error = sd * standardised
        value = given[name]
        result[name] = value * library_of(error).exp(error) if logarithmic else value + error
    for placed in faults:
        true, apparent = placed.arguments(given), placed.arguments(result)
        xp = library_of(*apparent.values())
        # Move the centre so that the upper edge stays in place.
        after, before = (
            plane["width"] * xp.cos(plane["dip"] * RADIANS) for plane in (apparent, true)
        )
        shift = (after - before) / 2
        strike = apparent["strike"] * RADIANS
        if shift.ndim == strike.ndim == 0:  # otherwise one centre serves a plane for each source
            result[placed.name("east")] = apparent["east"] + shift * xp.cos(strike)
            result[placed.name("north")] = apparent["north"] - shift * xp.sin(strike)
    return result
