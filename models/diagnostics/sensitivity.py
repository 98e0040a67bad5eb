"""``tc.sensitivity``: how far the answer depends on the priors."""

import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

import arviz_stats
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from ..core.graphs import graph_function
from ..core.model import CalibrationModel, internals
from ..core.parallel import Executor, check_executor, map_fits, parallel_map
from ..core.plotting import literal, new_figure
from ..inference import fit as fitting
from ..inference.pointwise import FEWEST_DRAWS, thinned
from ..priors.parameters import PriorChoice
from .marginals import scalars
from .reweighting import reweight


def sensitivity(
    model: CalibrationModel,
    fit: xr.DataTree,
    scenarios: Mapping[str, PriorChoice] | None = None,
    *,
    refit: bool = False,
    executor: Executor = None,
    **fit_options: Any,
) -> pd.DataFrame:
    """How far each calibration parameter moves under other priors.

    The draws are reweighted where that is valid, which takes seconds. A scenario is fitted
    afresh if the weights are too uneven, or if its prior reaches where the old one did not.

    Parameters
    ----------
    scenarios : dict, optional
        By name, whatever ``model.with_priors`` takes. Without any, the result is ArviZ's
        power-scaling table instead.
    refit : bool
        Fit every scenario afresh.
    executor : distributed.Client, optional
        A Dask client, whose workers then take a refit each.
    **fit_options
        For ``tc.fit``. The method and the seed default to those of ``fit``.

    Returns
    -------
    pandas.DataFrame
        A row per scenario and parameter: the new ``mean`` and ``sd``; ``shift``, the change of the
        mean in the original posterior's standard deviations; ``sd_ratio``; the ``method``,
        ``"reweighted"`` or ``"refitted"``, with ``pareto_k`` and the ``reason`` for a refit.
        Its ``plot()`` draws the shifts.
    """
    parameters = internals(model).parameters
    posterior, names = parameters.posterior(fit), parameters.main_names
    if not scenarios:
        return _power_scaling(model, fit)
    if not isinstance(scenarios, Mapping) or not all(
        isinstance(each, Mapping | str | list | tuple) for each in scenarios.values()
    ):
        raise ValueError("Give the scenarios by name: {'deep': {'depth': pm.Uniform.dist(...)}}.")
    check_executor(executor)
    if fit_options.get("checkpoint") is not None:
        raise ValueError("A checkpoint holds one fit. Call tc.fit on each model.with_priors(...).")
    others = {name: model.with_priors(priors) for name, priors in scenarios.items()}
    options: dict[str, Any] = {
        key: fit.attrs[key] for key in ("method", "seed") if key in fit.attrs
    }
    options |= {"log_likelihood": False} | fit_options
    originals = list(scalars(posterior, names))

    reweighted = {
        name: reweight(parameters, internals(other).parameters, posterior)
        for name, other in others.items()
    }
    afresh = [name for name in others if refit or reweighted[name].refusal]
    refits = map_fits(partial(_refit, names, options), [others[name] for name in afresh], executor)

    rows = {}
    for scenario, (weights, pareto_k, reason) in reweighted.items():
        if scenario in afresh:
            values = refits[afresh.index(scenario)]
            weights, method = np.full(len(values), 1 / len(values)), "refitted"
        else:
            values, method = np.array([each.draws for each in originals]).T, "reweighted"
        means = weights @ values
        sds = np.sqrt(weights @ (values - means) ** 2)
        for original, mean, sd in zip(originals, means, sds, strict=True):
            rows[scenario, original.label] = {
                "mean": mean,
                "sd": sd,
                "shift": (mean - original.draws.mean()) / original.draws.std(),
                "sd_ratio": sd / original.draws.std(),
                "method": method,
                "pareto_k": pareto_k,
                "reason": "asked for" if refit else reason,
            }
    index = pd.MultiIndex.from_tuples(rows, names=["scenario", "parameter"])
    return _Shifts(list(rows.values()), index=index)


def _refit(names: list[str], options: dict[str, Any], model: CalibrationModel) -> np.ndarray:
    """The draws of these variables, (draws, scalars)."""
    draws = internals(model).parameters.draws(fitting.fit(model, **options))
    return np.array([np.concatenate([draw[name].ravel() for name in names]) for draw in draws])


class _Shifts(pd.DataFrame):
    def plot(self) -> Figure:
        """Each scenario's mean ± sd, on the scale of the original posterior."""
        parameters, scenarios = (self.index.unique(level) for level in ("parameter", "scenario"))
        figure = new_figure(8, 1.3 + len(parameters) * (0.25 + 0.14 * len(scenarios)))
        axis = figure.subplots()
        axis.axvspan(-1, 1, color="0.9")
        axis.axvline(0, color="0.5", linewidth=0.8)
        marks: list[Any] = []  # Matplotlib's types deny that a legend takes error bars
        labels = []
        for i, scenario in enumerate(scenarios):
            rows = self.loc[scenario]
            height = np.arange(len(rows)) + 0.7 * ((i + 0.5) / len(scenarios) - 0.5)
            marks.append(axis.errorbar(rows["shift"], height, xerr=rows["sd_ratio"], fmt="o"))
            labels.append(literal(f"{scenario} ({rows['method'].iloc[0]})"))
        axis.set_yticks(range(len(parameters)), map(literal, parameters))
        axis.set_ylim(len(parameters) - 0.5, -0.5)
        axis.set_xlabel("mean ± sd, in standard deviations of the original posterior (grey)")
        figure.legend(marks, labels, loc="outside right upper", frameon=False)
        return figure


def _power_scaling(model: CalibrationModel, fit: xr.DataTree) -> pd.DataFrame:
    """ArviZ's check (Kallioinen and others 2024), with the densities that it needs.

    It scales the joint likelihood: the conditional ones of ``az.loo`` do not add up to it.
    """
    own = internals(model)
    fewest = 200 if own.search.coarser is None else FEWEST_DRAWS
    fit = thinned(fit, max(own.observations.affordable_draws, fewest))
    posterior = own.parameters.posterior(fit)
    plain = model.copy()
    for variable in plain.free_RVs:  # so that the densities take the draws as they are
        plain.rvs_to_transforms[variable] = None
    densities = [plain.logp(plain.free_RVs), plain.datalogp]
    function = graph_function(plain.value_vars, densities)
    names = [variable.name for variable in plain.free_RVs]
    values = parallel_map(
        lambda draw: function(*(draw[n] for n in names)), own.parameters.draws(fit)
    )
    # ArviZ cannot smooth weights that tie, as those of uniform priors do.
    untied = np.transpose(values) + 1e-6 * np.random.default_rng(0).random(len(values))
    prior, likelihood = untied.reshape(2, posterior.sizes["chain"], -1)
    groups = {
        group: xr.Dataset(
            {"total": (("chain", "draw"), density)}, posterior[["chain", "draw"]].coords
        )
        for group, density in [("log_prior", prior), ("log_likelihood", likelihood)]
    }
    tree = xr.DataTree.from_dict({"posterior": posterior[own.parameters.main_names], **groups})
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=FutureWarning, module="arviz")
        return arviz_stats.psense_summary(tree)
