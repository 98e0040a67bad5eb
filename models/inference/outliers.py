"""Gross outliers: found at the posterior's main mode, and discounted before it is sampled.

A suspect is far from what the other observations predict. It gets white noise as large as that
error, and so loses its influence. It counts as an outlier if the maximum log-density then rises
significantly: a likelihood-ratio test of its deletion (Cook and Weisberg 1982, section 2.2).

Where none is found, the model and the random numbers are left as they were.
"""

from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..core.likelihood import OUTLIER_SD, observed_values
from ..core.model import CalibrationModel, internals, widened_model
from ..core.types import Draw
from .checks.residuals import left_out_errors, outlier_limits, undiscounted_sd
from .execution.jobs import Jobs, open_jobs
from .log_density import LogDensity
from .modes import Mode, as_arrays, from_arrays, maximise
from .search import ModeSearch

_MOST_ROUNDS = 3  # of the mode search
_MOST_PASSES = 30  # over the observations for suspects, in each round
_GRADIENT_TOLERANCE = 0.1  # at which the optimiser stops
_NORMAL_MAD = 0.6745  # the median absolute deviation of a standard normal


class Searched(NamedTuple):
    """A log-density, the jobs that evaluate it, and its modes."""

    density: LogDensity
    jobs: Jobs
    modes: list[Mode]


def discount_outliers(
    searched: Searched, search: ModeSearch, stack: ExitStack
) -> tuple[Searched, np.ndarray]:
    """Return the posterior to sample, and each observation's ``outlier_sd`` in it.

    An outlier may have made or hidden a mode, so the search is made again without it.
    """
    model = searched.density.model
    outlier_sd = np.zeros(observed_values(model).size)
    if not internals(model).observations.discounts_outliers:
        return searched, outlier_sd
    for iteration in range(_MOST_ROUNDS):
        (updated_sd,) = searched.jobs.checkpointed(
            f"outliers-{iteration}", partial(_confirm_outliers, model, searched, outlier_sd)
        )
        if np.array_equal(updated_sd > 0, outlier_sd > 0):
            break
        outlier_sd = updated_sd
        density = LogDensity(widened_model(model, outlier_sd))
        jobs = stack.enter_context(open_jobs(density, search.executor, search.checkpoint))
        jobs = replace(jobs, label=f"{jobs.label}-{iteration}")
        new_search = replace(search, rng=search.rng.spawn(1)[0], checkpoint=None)
        arrays = jobs.checkpointed(f"modes-{iteration}", partial(_modes, new_search, density, jobs))
        searched = Searched(density, jobs, from_arrays(arrays))
    return searched, outlier_sd


def _modes(search: ModeSearch, density: LogDensity, jobs: Jobs) -> tuple[np.ndarray, ...]:
    return as_arrays(search.modes(density, jobs))


def _confirm_outliers(
    model: CalibrationModel, searched: Searched, outlier_sd: np.ndarray
) -> tuple[np.ndarray]:
    """Return ``outlier_sd``, updated with the absolute errors of any further outliers."""
    parameters, observations = internals(model).parameters, internals(model).observations
    mode = searched.modes[0]
    limits = outlier_limits(observations, len(outlier_sd))
    sources = observations.table()["source"]
    suspect_sd = outlier_sd.copy()

    def draw_at(point: np.ndarray) -> Draw:
        return searched.density.constrain(point) | parameters.fixed_values()

    def add_suspects(draw: Draw) -> bool:
        """Add each source's worst observation to the suspects, and tell whether any was added.

        Only one is taken at a time, since an outlier makes its neighbours look wrong too.
        """
        errors, sd = left_out_errors(observations.normal(draw | {OUTLIER_SD: suspect_sd}))
        z_scores = pd.Series(abs(errors) / sd * (suspect_sd == 0))
        # An outlier inflates its source's fitted noise and so masks itself: use a robust scale.
        robust_scale = z_scores.groupby(sources).transform("median") / _NORMAL_MAD
        # Where most are far off, the model is wrong and they are no outliers.
        robust_scale = robust_scale.clip(0.01, max(z_scores.median() / _NORMAL_MAD, 1))
        excess = z_scores / robust_scale / limits
        worst = excess[excess > 1].groupby(sources).idxmax().to_numpy(int)
        suspect_sd[worst] = abs(errors[worst])
        return bool(worst.size)

    draw = draw_at(mode.point)
    for _ in range(_MOST_PASSES):
        if not add_suspects(draw):
            break
    if (strict := observations.without_misfit(draw)) is not draw:
        with suppress(ValueError):  # the rest of the covariance may be singular
            add_suspects(strict)
    is_new = suspect_sd > outlier_sd
    if not is_new.any():
        return (outlier_sd,)
    optimum, log_density, _ = maximise(
        LogDensity(widened_model(model, suspect_sd)),
        mode.point,
        mode.sqrt_covariance,
        _GRADIENT_TOLERANCE,
    )
    draw = draw_at(optimum) | {OUTLIER_SD: suspect_sd}
    errors, sd = left_out_errors(observations.normal(draw))
    sd = undiscounted_sd(observations, draw, sd)
    # Twice the gain in log-density, had the suspects been just where the others predict them.
    widths = np.hypot(sd, suspect_sd)[is_new]
    correction = 2 * np.log(widths / sd[is_new]) + (errors[is_new] / widths) ** 2
    deviance = 2 * (log_density - mode.log_density) + correction.sum()
    is_gross = is_new & (abs(errors) > limits * sd)
    is_gross &= deviance > np.square(limits[is_gross]).sum()
    return (np.where(is_gross, abs(errors), outlier_sd),)
