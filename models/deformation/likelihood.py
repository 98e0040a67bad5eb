"""The symbolic log-densities: fully Bayesian, and the paper's tempered one."""

from collections.abc import Callable

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from ..ops.interpolation import bilinear
from ..ops.warped_normal import WarpedNormal
from .problem import Problem

type LogDensity = Callable[..., TensorVariable]  # of the values, then the fields of a `State`


def full_log_density(problem: Problem) -> LogDensity:
    """The normal likelihood, with the emulator's error integrated out."""
    scene, sites = problem.scene, problem.sites
    data = _shared(
        problem.noise_parts,
        *(sites.starts, sites.points, sites.basis),
        *(scene.x, scene.y, scene.maps, scene.mean, scene.loadings.modes),
    )

    def log_density(values: TensorVariable, *state: TensorVariable) -> TensorVariable:
        return WarpedNormal()(*state, pt.specify_shape(values, len(sites.steps)), *data)

    return log_density


def tempered_log_density(problem: Problem) -> LogDensity:
    """The misfit term of −G: the normal likelihood to the power 2/n, about the emulator's mean."""
    scene, sites = problem.scene, problem.sites
    patterns = np.moveaxis(scene.maps[..., :-1], -1, 1)
    patterns, mean, modes, points, basis, steps, noise_parts = _shared(
        patterns.reshape(*patterns.shape[:2], -1),
        scene.mean,
        scene.loadings.modes,
        sites.points.T,
        sites.basis.T,
        sites.steps,
        problem.noise_parts,
    )

    def log_density(values: TensorVariable, *state: TensorVariable) -> TensorVariable:
        centre, _, coefficients, beta0, beta1, noise_sd = state
        loadings = (modes * centre[:, None]).sum(axis=-1).T
        fields = mean + (loadings[..., None] * patterns).sum(axis=1).reshape(scene.mean.shape)
        sources = points + (basis[..., None] * coefficients[steps]).sum(axis=1)
        # The scene's border already leads to the outside value.
        warped = bilinear(fields, scene.x, scene.y, sources, outside="edge", layer=steps)
        variance = noise_parts[0] + noise_sd**2 * noise_parts[1]
        return -pt.mean((values - beta0 - beta1 * warped) ** 2 / variance + pt.log(variance))

    return log_density


def _shared(*arrays: np.ndarray) -> list[TensorVariable]:
    return [pytensor.shared(np.ascontiguousarray(a), borrow=True, shape=a.shape) for a in arrays]
