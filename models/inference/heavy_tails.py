"""Student's errors for ``tc.fit``: each observation's noise is inflated by one estimated factor.

The factors and the posterior's main mode are updated alternately until both converge. The model is
then fitted with the factors held, which leaves out their own uncertainty.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ..core.likelihood import observed_values
from ..core.messages import progress_bar
from ..core.model import CalibrationModel, inflated_model, internals
from ..core.types import Draw
from ..priors.student import INFLATION, LeftOut, converged_inflation
from .execution.jobs import open_jobs
from .log_density import LogDensity
from .modes import maximise
from .search import ModeSearch

_PRIOR_DRAWS = 50
_MOST_ROUNDS = 20
_REVISIONS = 4  # of the factors, in each round
_MODE_TOLERANCE = 0.2  # in posterior standard deviations


def estimate_inflation(model: CalibrationModel, search: ModeSearch) -> tuple[np.ndarray, bool]:
    """Return each observation's variance inflation factor, and whether the iteration converged."""
    parameters, observations = internals(model).parameters, internals(model).observations
    inflation = np.ones(observed_values(model).size)

    def left_out(draw: Draw, factors: np.ndarray) -> LeftOut:
        normal = observations.normal(draw | {INFLATION: factors})
        variance = 1 / normal.precision_diagonal()
        noise = observations.student_noise_variance(draw)
        return LeftOut.of(normal.score() * variance, variance, noise, factors)

    # Gross errors are discounted first, at the priors' medians, or the search would explain them.
    density = LogDensity(inflated_model(model, inflation))
    points = [density.unconstrain(draw) for draw in density.prior_draws(_PRIOR_DRAWS, search.rng)]
    draw = density.constrain(np.median(points, axis=0)) | parameters.fixed_values()
    with suppress(ValueError):  # the model may not be defined there
        first = converged_inflation(partial(left_out, draw), inflation, _REVISIONS)[0]
        inflation = np.nan_to_num(first, nan=1.0)
    density = LogDensity(inflated_model(model, inflation))
    with open_jobs(density, search.executor, None) as jobs:
        mode = replace(search, checkpoint=None).modes(density, jobs)[0]

    with progress_bar("Weighing the errors", _MOST_ROUNDS, search.show) as bar:
        for _ in range(_MOST_ROUNDS):
            draw = density.constrain(mode.point) | parameters.fixed_values()
            inflation, factors_converged = converged_inflation(
                partial(left_out, draw), inflation, _REVISIONS
            )
            density = LogDensity(inflated_model(model, inflation))
            optimum = maximise(density, mode.point, mode.sqrt_covariance, _MODE_TOLERANCE / 2)[0]
            mode_converged = mode.distance(optimum) < _MODE_TOLERANCE
            mode = replace(mode, point=optimum)
            bar.update()
            if factors_converged and mode_converged:
                bar.total = bar.n
                return inflation, True
    return inflation, False
