"""Trial runs of the forward models on draws from the priors, before time is spent on a fit."""

import warnings
from contextlib import suppress
from itertools import pairwise

import numpy as np

from ...core.parameters import Parameters
from ...core.types import Draw
from ...forward.black_box import BlackBox, format_parameters
from ...priors.links import parents_of
from ...priors.specs import prior_draws
from .bodies import builtin_name
from .forward_models import ForwardModels, is_serialisable, selected
from .projection import BLACK_BOX_REMEDY, AtDraw, Projected, Shapes

_TRIALS = 50


def theta_shapes(parameters: Parameters) -> Shapes:
    """Return the shape of each entry of θ, the fixed ones too."""
    declared = parameters.declared.items()
    return {name: parameters.shape(name) for name, entry in declared if entry.calibration}


def theta_draws(parameters: Parameters, count: int) -> dict[str, np.ndarray] | None:
    """Return ``count`` prior draws of θ, the same at each call. None if a prior is improper."""
    names = list(theta_shapes(parameters))
    columns = prior_draws([parameters.variables[name] for name in names], count)
    return None if columns is None else dict(zip(names, map(np.asarray, columns), strict=True))


def working_trial(
    models: ForwardModels, projected: Projected, parameters: Parameters
) -> tuple[Draw, np.ndarray]:
    """Return the first prior draw of θ that gives a finite output, and that output."""
    function = projected.numeric(theta_shapes(parameters))
    trials = _trials(parameters)
    for trial in trials:
        with np.errstate(all="ignore"):
            if np.isfinite(output := function(trial)).all():
                return trial, output
    for source, run in projected.runs.items():
        theta = selected(trial, models.selection(source, trial))
        if builtin_name(run.forward):
            run.forward(run.points, **theta)  # an impossible body says why
        with np.errstate(all="ignore"):
            output = run.numeric({name: np.shape(value) for name, value in theta.items()})(theta)
        if not np.isfinite(output).all():
            break
    row = np.argwhere(~np.isfinite(output))[0][0]
    raise ValueError(
        f"The forward model returned NaN or infinity for all {len(trials)} draws from the priors: "
        f"{output[row]} at x = {run.points[row]} with {format_parameters(theta)}. Check the "
        "function and priors."
    )


def check_user_code(
    models: ForwardModels, projected: Projected, parameters: Parameters, trial: Draw
) -> None:
    """Refuse a function whose graph is not what it computes, or that ignores a parameter."""
    if all(map(is_serialisable, models.functions)):
        return
    for source, run in projected.runs.items():
        if is_serialisable(run.forward) or isinstance(run.forward, BlackBox):
            continue
        theta = selected(trial, models.selection(source, trial))
        direct = None
        # PyTensor code need not take numbers.
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            direct = run.forward(run.points.copy(), **{k: v.copy() for k, v in theta.items()})
        traced = run.numeric({name: np.shape(value) for name, value in theta.items()})(theta)
        if isinstance(direct, np.ndarray) and direct.dtype.kind in "iuf":
            error = (
                abs(direct.ravel() - traced.ravel()).max() if direct.size == traced.size else np.inf
            )
            if error > 1e-4 * abs(traced).max():
                raise ValueError(
                    f"At {format_parameters(theta)}, the forward model gives other values for "
                    "symbolic parameters than for numbers, so it is not PyTensor code. "
                    f"{BLACK_BOX_REMEDY}"
                )
    function = projected.numeric(theta_shapes(parameters))
    trials = [trial, *_trials(parameters)]
    parents = {
        parent.name for choice in parameters.chosen.values() for parent in parents_of(choice.spec)
    }
    for name in parameters.calibration_names:
        in_user_code = not all(is_serialisable(models.of(source)) for source in models.users(name))
        if in_user_code and name not in parents and not _depends_on(function, name, trials):
            raise ValueError(
                f"The forward model's output does not depend on {name!r}, in {_TRIALS} draws from "
                f"the priors. Remove it, or fix it at a number. If it should: {BLACK_BOX_REMEDY}"
            )


def _trials(parameters: Parameters) -> list[Draw]:
    columns = theta_draws(parameters, _TRIALS)
    if columns is None:
        rng, shapes = np.random.default_rng(0), theta_shapes(parameters)
        columns = {name: rng.uniform(-1, 1, (_TRIALS, *shape)) for name, shape in shapes.items()}
    return [
        {name: np.asarray(column[i]) for name, column in columns.items()} for i in range(_TRIALS)
    ]


def _depends_on(function: AtDraw, name: str, trials: list[Draw]) -> bool:
    """Return whether changing one parameter ever changes the function's output."""
    with np.errstate(all="ignore"):
        return any(
            not np.array_equal(function(one), function(one | {name: other[name]}), equal_nan=True)
            for one, other in pairwise(trials)
            if not np.array_equal(one[name], other[name])
        )
