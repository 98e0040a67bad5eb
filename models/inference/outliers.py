"""Gross outliers: found at the posterior's main mode, and discounted before it is sampled.

A suspect is far from what the other observations predict. It gets white noise as large as that
error, and so loses its pull. It counts as an outlier if the mode then rises by more than chance
allows: a likelihood-ratio test of its deletion (Cook and Weisberg 1982, section 2.2).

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
from .checks.residuals import left_out_errors, outlier_limits
from .execution.jobs import Jobs, open_jobs
from .log_density import LogDensity
from .modes import Mode, as_arrays, from_arrays, maximise
from .search import ModeSearch

_MOST_ROUNDS, _MOST_PASSES = 3, 30
_SLOPE = 0.1  # at which a maximise ends
_MEDIAN_SIZE = 0.6745  # of a standard normal number


class Searched(NamedTuple):
    density: LogDensity
    jobs: Jobs
    modes: list[Mode]


def discount_outliers(
    found: Searched, search: ModeSearch, stack: ExitStack
) -> tuple[Searched, np.ndarray]:
    """Return the posterior to sample, and each observation's ``outlier_sd`` in it.

    An outlier may have made or hidden a mode, so the search is made again without it.
    """
    model = found.density.model
    added = np.zeros(observed_values(model).size)
    for turn in range(_MOST_ROUNDS if internals(model).observations.discounts_outliers else 0):
        (more,) = found.jobs.checkpointed(
            f"outliers-{turn}", partial(_confirmed, model, found, added)
        )
        if np.array_equal(more > 0, added > 0):
            break
        added, density = more, LogDensity(widened_model(model, more))
        jobs = stack.enter_context(open_jobs(density, search.executor, search.checkpoint))
        jobs = replace(jobs, label=f"{jobs.label}-{turn}")
        again = replace(search, rng=search.rng.spawn(1)[0], checkpoint=None)
        arrays = jobs.checkpointed(f"modes-{turn}", partial(_modes, again, density, jobs))
        found = Searched(density, jobs, from_arrays(arrays))
    return found, added


def _modes(search: ModeSearch, density: LogDensity, jobs: Jobs) -> tuple[np.ndarray, ...]:
    return as_arrays(search.modes(density, jobs))


def _confirmed(model: CalibrationModel, found: Searched, added: np.ndarray) -> tuple[np.ndarray]:
    """Return ``added``, with the errors of any further outliers."""
    own, mode = internals(model), found.modes[0]
    limits = outlier_limits(own.observations, len(added))
    sources, suspected = own.observations.table()["source"], added.copy()

    def draw_at(point: np.ndarray) -> Draw:
        return found.density.constrain(point) | own.parameters.fixed_values()

    def left_out(draw: Draw) -> tuple[np.ndarray, np.ndarray]:
        return left_out_errors(own.observations.normal(draw | {OUTLIER_SD: suspected}), suspected)

    def suspect_the_worst(draw: Draw) -> bool:
        """Take one of each source at most, since an outlier makes its neighbours look wrong too."""
        errors, sd = left_out(draw)
        sizes = pd.Series(abs(errors) / sd * (suspected == 0))
        # It also inflates its source's fitted noise, and so would hide itself.
        typical = sizes.groupby(sources).transform("median") / _MEDIAN_SIZE
        # Where most are far off, the model is wrong and they are no outliers.
        typical = typical.clip(0.01, max(sizes.median() / _MEDIAN_SIZE, 1))
        excess = sizes / typical / limits
        worst = excess[excess > 1].groupby(sources).idxmax().to_numpy(int)
        suspected[worst] = abs(errors[worst])
        return bool(worst.size)

    draw = draw_at(mode.point)
    for _ in range(_MOST_PASSES):
        if not suspect_the_worst(draw):
            break
    if (strict := own.observations.without_misfit(draw)) is not draw:
        with suppress(ValueError):  # the rest of the covariance may be singular
            suspect_the_worst(strict)
    if not (is_new := suspected > added).any():
        return (added,)
    top, height, _ = maximise(
        LogDensity(widened_model(model, suspected)), mode.point, mode.sqrt_covariance, _SLOPE
    )
    errors, sd = left_out(draw_at(top))
    # Twice the rise, had the suspects been just where the others predict them.
    widths = np.hypot(sd, suspected)[is_new]
    refund = 2 * np.log(widths / sd[is_new]) + (errors[is_new] / widths) ** 2
    deviance = 2 * (height - mode.log_density) + refund.sum()
    is_gross = is_new & (abs(errors) > limits * sd)
    is_gross &= deviance > np.square(limits[is_gross]).sum()
    return (np.where(is_gross, abs(errors), added),)
