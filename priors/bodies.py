"""The default priors of the bodies under the ground. None needs a guess of the answer."""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from .distributions import LogUniform, UniformAngle
from .specs import Spec

_ROCK = {"poisson_ratio": 0.25}
_SHEAR_MODULUS = 3e10
# log₁₀ of a rupture's size in km is a + b·magnitude: Wells and Coppersmith (1994), table 2A, for
# all kinds of slip. The spread is twice theirs.
_LENGTH, _WIDTH, _LOG_SPREAD = (-2.44, 0.59), (-1.01, 0.32), 0.32


class Ground(NamedTuple):
    """The scales that the bodies' priors take from the data."""

    points: np.ndarray  # (n, 2)
    spacing: float  # of the points, where they are closest
    relief: float  # the greatest displacement that the data suggest
    lowest: float  # elevation
    is_rate: bool

    @property
    def width(self) -> float:
        """The side of the square around the points."""
        return float(np.ptp(self.points, axis=0).max())

    @property
    def finest(self) -> float:
        """The least size and depth allowed: well below what the closest points can resolve."""
        return min(self.width / 100, self.spacing / 5)

    @property
    def square(self) -> np.ndarray:
        """The lower and upper bounds of the square around the points: east, and then north."""
        low, high = self.points.min(0), self.points.max(0)
        lower = np.minimum(low, (low + high - self.width) / 2)
        return np.column_stack([lower, np.maximum(high, (low + high + self.width) / 2)])

    def position(self) -> dict[str, Spec]:
        return {"east": pm.Uniform.dist(*self.square[0]), "north": pm.Uniform.dist(*self.square[1])}

    def depth(self, least: float, greatest: float) -> Spec:
        """Return a uniform prior between two depths below the lowest point."""
        return pm.Uniform.dist(least - self.lowest, greatest - self.lowest)


def mogi_priors(ground: Ground) -> dict[str, Spec]:
    """Return priors for a body under the points, no deeper than they are wide."""
    # This gives the data's range from the greatest depth. Bounds also give PyMC's optimiser a
    # variable of order one: on a normal prior of millions, it never leaves zero.
    volume = ground.relief * np.pi * ground.width**2 / 0.75
    depth = ground.depth(ground.finest, ground.width)
    sizes = {"depth": depth, "volume_change": pm.Uniform.dist(-volume, volume)}
    return ground.position() | sizes | _ROCK


def mctigue_priors(ground: Ground) -> dict[str, Spec]:
    """Return Mogi's priors, with the radii for which McTigue's series holds."""
    return mogi_priors(ground) | {"radius_ratio": pm.Uniform.dist(0, 0.5)}


def yang_priors(ground: Ground) -> dict[str, Spec]:
    """Return priors that cover each direction twice, so that no bound cuts a level axis.

    Yang's solution holds while the top is deeper than the wall's radius of curvature there.
    """
    angles = {"trend": UniformAngle.dist(0, 360), "plunge": pm.Uniform.dist(-90, 90)}
    shape = {
        # A sphere is the same in all directions, so a uniform prior would count it for each. The
        # factor (1 − a)² undoes that. A needle would need an infinite pressure.
        "aspect_ratio": pm.Beta.dist(2, 3),
        "radius_ratio": lambda aspect_ratio: pm.Uniform.dist(0, 1 / (1 + aspect_ratio**2)),
    }
    return mctigue_priors(ground) | shape | angles


def penny_priors(ground: Ground) -> dict[str, Spec]:
    return mogi_priors(ground) | {"radius_ratio": pm.Uniform.dist(0, 3)}


def cdm_priors(ground: Ground) -> dict[str, Spec]:
    """Return priors in which z is a steep axis, and x is the longer of the other two.

    One of any three perpendicular axes is within 55° of upright.
    """
    least, most = ground.finest / 5, ground.width / 2
    tilt = pm.Uniform.dist(-55, 55)
    return mogi_priors(ground) | {
        "semi_x": LogUniform.dist(2 * least, most),
        "semi_y": lambda semi_x: LogUniform.dist(least, semi_x),
        "semi_z": LogUniform.dist(least, most),
        "rotation_x": tilt,
        "rotation_y": tilt,
        "rotation_z": UniformAngle.dist(0, 360),
    }


def okada_priors(ground: Ground) -> dict[str, Spec]:
    """Return priors for a rectangle under the points and no larger, of any orientation and slip."""
    # A wide, shallow rectangle moves the ground by about its slip; a small, deep one by far less.
    slip = pm.Uniform.dist(-50 * ground.relief, 50 * ground.relief)
    size = LogUniform.dist(ground.finest, ground.width)
    return ground.position() | _ROCK | {
        "top_depth": ground.depth(ground.finest / 10, ground.width / 2),
        "length": size,
        "width": size,
        "strike": pm.Uniform.dist(0, 360),
        "dip": pm.Uniform.dist(0, 90),
        "opening": slip,
        "strike_slip": slip,
        "dip_slip": slip,
    }  # fmt: skip


def fault_priors(ground: Ground) -> dict[str, Spec]:
    """Return priors that cover each plane twice, so that no bound cuts through an upright one."""
    moments = (
        _SHEAR_MODULUS * ground.relief * np.array([ground.finest**2 / 10, 50 * ground.width**2])
    )
    # Creep has no earthquake's proportions.
    creep = LogUniform.dist(ground.finest, ground.width) if ground.is_rate else None
    return _ROCK | {
        "east": _centre_prior(ground.square[0], bearing=90),
        "north": _centre_prior(ground.square[1], bearing=0),
        "top_depth": ground.depth(0, ground.width / 2),
        "length": _scaling_law(*_LENGTH) if creep is None else creep,
        "width": _scaling_law(*_WIDTH) if creep is None else creep,
        "strike": UniformAngle.dist(0, 360),
        "dip": pm.Uniform.dist(0, 180),
        "rake": UniformAngle.dist(-180, 180),
        "magnitude": pm.Uniform.dist(*(np.log10(moments) - 9.1) / 1.5),
        "shear_modulus": _SHEAR_MODULUS,
    }  # fmt: skip


def _centre_prior(bounds: np.ndarray, bearing: float) -> Spec:
    """Return the prior of a coordinate of a fault's centre, if its upper edge's is uniform.

    The sampler then moves the middle of that edge, which the data see far better than a wide
    fault's centre.
    """

    def prior(width: Spec, dip: Spec, strike: Spec) -> Spec:
        degree = np.float64(np.pi / 180)
        shift = width / 2 * pt.cos(dip * degree) * pt.sin((bearing - strike) * degree)
        return pm.Uniform.dist(bounds[0] + shift, bounds[1] + shift)

    return prior


def _scaling_law(a: float, b: float) -> Spec:
    """Return a log-normal prior for a rupture's size in m, given its magnitude."""
    decade = np.log(10)
    return lambda magnitude: pm.LogNormal.dist(
        decade * (3 + a + b * magnitude), decade * _LOG_SPREAD
    )
