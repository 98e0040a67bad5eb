"""Student's errors for ``tc.fit``: each observation's noise is inflated by one estimated factor.

The factors and the posterior's main mode are revised in turn until they agree. The model is then
fitted with the factors held, which leaves out their own uncertainty.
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

_PRIOR_DRAWS, _MOST_ROUNDS, _REVISIONS = 50, 20, 4
_STILL = 0.2  # standard deviations, for the mode


def estimate_inflation(model: CalibrationModel, search: ModeSearch) -> tuple[np.ndarray, bool]:
    """The factors, and whether they settled."""
    own, inflation = internals(model), np.ones(observed_values(model).size)

    def left_out(draw: Draw, factors: np.ndarray) -> LeftOut:
        normal = own.observations.normal(draw | {INFLATION: factors})
        variance = 1 / normal.precision_diagonal()
        noise = own.observations.heavy_noise(draw)
        return LeftOut.of(normal.score() * variance, variance, noise, factors)

    # Gross errors are discounted first, at the priors' medians, or the search would explain them.
    density = LogDensity(inflated_model(model, inflation))
    points = [density.unconstrain(each) for each in density.prior_draws(_PRIOR_DRAWS, search.rng)]
    draw = density.constrain(np.median(points, axis=0)) | own.parameters.fixed_values()
    with suppress(ValueError):  # the model may not be defined there
        first = converged_inflation(partial(left_out, draw), inflation, _REVISIONS)[0]
        inflation = np.nan_to_num(first, nan=1.0)
    density = LogDensity(inflated_model(model, inflation))
    with open_jobs(density, search.executor, None) as jobs:
        mode = replace(search, checkpoint=None).modes(density, jobs)[0]

    with progress_bar("Weighing the errors", _MOST_ROUNDS, search.show) as bar:
        for _ in range(_MOST_ROUNDS):
            draw = density.constrain(mode.point) | own.parameters.fixed_values()
            inflation, settled = converged_inflation(partial(left_out, draw), inflation, _REVISIONS)
            density = LogDensity(inflated_model(model, inflation))
            top = maximise(density, mode.point, mode.sqrt_covariance, _STILL / 2)[0]
            still, mode = mode.distance(top) < _STILL, replace(mode, point=top)
            bar.update()
            if settled and still:
                bar.total = bar.n
                return inflation, True
    return inflation, False
