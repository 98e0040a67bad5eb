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

UNEVEN, ASPECT = "discrepancy_slip", "rectangle"
# The errors in three logarithms and an angle, over the first; the most that the first can be; and
# the share at which it levels off. They are from the tuning half of benchmarks/real_noise.py.
ERRORS = {"moment": 1.0, "length": 2.0, "width": 2.5, "dip": 1.0}
_LARGEST, _KNEE = 0.085, 0.03
MIRROR = np.array([1, 1, 1, -1])  # their signs for the same fault with its dip taken from 180°
_CHANGED, _LOGARITHMIC = ("magnitude", "length", "width", "dip"), ("length", "width")
_UNITS = np.array([1 / (1.5 * np.log(10)), 1, 1, 1 / RADIANS])


def hidden_errors(
    faults: Sequence[Placed], given: Mapping[str, Tensor], share: Tensor
) -> dict[str, HiddenError]:
    """Return each error by the name of the parameter that it changes, in that one's units."""
    size = _LARGEST * share / (share**2 + _KNEE**2) ** 0.5
    sds = size * (np.array([*ERRORS.values()]) * _UNITS)
    return {
        placed.name(name): HiddenError(sds[i], given[placed.name(UNEVEN)][i], name in _LOGARITHMIC)
        for placed in faults
        for i, name in enumerate(_CHANGED)
    }


def as_seen(
    faults: Sequence[Placed], given: Mapping[str, Tensor], errors: Mapping[str, HiddenError]
) -> dict[str, Tensor]:
    """Return the parameters with each fault replaced by the rectangle that the ground shows."""
    seen = dict(given)
    for name, (sd, standardised, logarithmic) in errors.items():
        error = sd * standardised
        value = given[name]
        seen[name] = value * library_of(error).exp(error) if logarithmic else value + error
    for placed in faults:
        true, own = placed.own(given), placed.own(seen)
        xp = library_of(*own.values())
        after, before = (each["width"] * xp.cos(each["dip"] * RADIANS) for each in (own, true))
        shift, strike = (after - before) / 2, own["strike"] * RADIANS
        if not shift.ndim + strike.ndim:  # else one centre serves each source's own plane
            seen[placed.name("east")] = own["east"] + shift * xp.cos(strike)
            seen[placed.name("north")] = own["north"] - shift * xp.sin(strike)
    return seen
