"""``tc.sensitivity``: prior sensitivity, by Pareto-smoothed importance sampling or refits."""

import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import arviz_stats
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from matplotlib.figure import Figure
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.replace import vectorize_graph

from ..core.fingerprint import log_densities
from ..core.model import CalibrationModel, calibration_model, internals, require_saved_terms
from ..core.parallel import Executor, check_executor, map_fits
from ..core.plotting import literal, new_figure
from ..inference import fit as fitting
from ..inference.checks.marginals import pressed_bounds, scalars
from ..inference.laplace import pareto_smooth
from ..inference.pointwise import FEWEST_DRAWS, thinned
from ..priors.encoding import NotEncodableError, encode
from ..priors.links import parents_of
from ..priors.parameters import DEFAULT, PriorChoice
from ..priors.specs import (
    INTERPRETED,
    Spec,
    is_angle,
    is_distribution,
    period_of,
    prior_draws,
    static_shape,
)

_PRIOR_DRAWS = 20_000
_MIN_ESS = 100


def sensitivity(
    model: CalibrationModel,
    fit: xr.DataTree,
    scenarios: Mapping[str, PriorChoice] | None = None,
    *,
    refit: bool = False,
    executor: Executor = None,
    **fit_options: Any,
) -> pd.DataFrame:
    """Measure how far each calibration parameter moves under other priors.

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
        A row per scenario and parameter: the new ``mean`` and ``sd``, in the parameter's units;
        ``shift``, the change of the mean in the original posterior's standard deviations;
        ``sd_ratio``; the ``method``, ``"reweighted"`` or ``"refitted"``, with ``pareto_k`` and the
        ``reason`` for a refit. Its ``plot()`` draws the shifts.

    References
    ----------
    For power-scaling: Kallioinen and others (2024), Statistics and Computing 34, 57,
    doi:10.1007/s11222-023-10366-5.

    Examples
    --------
    A ceiling on the depth makes the volume change smaller too:

    >>> import pymc as pm
    >>> import terracal as tc
    >>> model = tc.multi_source_model(tc.simulated_images().sources)
    >>> fit = tc.fit(model, method="laplace", seed=1)
    >>> table = tc.sensitivity(model, fit, {"shallow": {"depth": pm.Uniform.dist(1000, 2200)}})
    >>> row = table.loc[("shallow", "volume_change")]
    >>> row["method"], bool(row["shift"] < 0)
    ('reweighted', True)
    """
    model = calibration_model(model)
    parameters = internals(model).parameters
    posterior, names = parameters.posterior(fit), parameters.reported_names
    if not scenarios:
        return _power_scaling(model, fit)
    if not isinstance(scenarios, Mapping) or not all(
        isinstance(priors, Mapping | str | list | tuple) for priors in scenarios.values()
    ):
        raise ValueError("Give the scenarios by name: {'deep': {'depth': pm.Uniform.dist(...)}}.")
    check_executor(executor)
    if fit_options.get("checkpoint") is not None:
        raise ValueError("A checkpoint holds one fit. Call tc.fit on each model.with_priors(...).")
    alternatives = {name: model.with_priors(priors) for name, priors in scenarios.items()}
    options: dict[str, Any] = {
        key: fit.attrs[key] for key in ("method", "seed") if key in fit.attrs
    }
    options |= {"log_likelihood": False} | fit_options
    originals = list(scalars(posterior, names))

    reweighted = {name: _reweight(model, other, posterior) for name, other in alternatives.items()}
    to_refit = [name for name in alternatives if refit or reweighted[name].refit_reason]
    models = [alternatives[name] for name in to_refit]
    refits = map_fits(partial(_refit, names, options), models, executor)

    rows = {}
    for scenario, (weights, pareto_k, reason) in reweighted.items():
        if scenario in to_refit:
            values = refits[to_refit.index(scenario)]
            weights = np.full(len(values), 1 / len(values))
            method = "refitted"
        else:
            values = np.array([scalar.draws for scalar in originals]).T
            method = "reweighted"
        for column, original in zip(values.T, originals, strict=True):
            variable = model.named_vars.get(original.name)
            if is_angle(variable):  # shift by whole periods, to lie nearest the original draws
                period = period_of(variable)[1]
                offset = np.median(column) - np.median(original.draws)
                column -= period * np.round(offset / period)
        means = weights @ values
        sds = np.sqrt(weights @ (values - means) ** 2)
        for original, mean, sd in zip(originals, means, sds, strict=True):
            rows[scenario, original.label] = {
                "mean": mean,
                "sd": sd,
                "shift": (mean - original.draws.mean()) / (original.sd or np.nan),
                "sd_ratio": sd / (original.sd or np.nan),
                "method": method,
                "pareto_k": pareto_k,
                "reason": "asked for" if refit else reason,
            }
    index = pd.MultiIndex.from_tuples(rows, names=["scenario", "parameter"])
    return _Shifts(list(rows.values()), index=index)


def _refit(names: list[str], options: dict[str, Any], model: CalibrationModel) -> np.ndarray:
    """Fit the model, and return the draws of the named variables, (draws, scalars)."""
    parameters = internals(model).parameters
    posterior = parameters.posterior(fitting.fit(model, **options))
    return np.transpose(
        [scalar.draws for scalar in scalars(parameters.with_constants(posterior), names)]
    )


class _Shifts(pd.DataFrame):
    def plot(self) -> Figure:
        """Draw each scenario's mean ± sd, on the scale of the original posterior."""
        parameters, scenarios = (self.index.unique(level) for level in ("parameter", "scenario"))
        figure = new_figure(8, 1.3 + len(parameters) * (0.25 + 0.14 * len(scenarios)))
        axis = figure.subplots()
        axis.axvspan(-1, 1, color="0.9")
        axis.axvline(0, color="0.5", linewidth=0.8)
        marks: list[Any] = []  # Matplotlib's types do not let a legend take error bars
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
    """Run ArviZ's power-scaling sensitivity analysis (Kallioinen and others 2024).

    It scales the joint likelihood: the conditional ones of ``az.loo`` do not add up to it.
    """
    require_saved_terms(model)
    parameters = internals(model).parameters
    min_draws = 200 if internals(model).search.coarser is None else FEWEST_DRAWS
    fit = thinned(fit, max(internals(model).observations.affordable_draws, min_draws))
    posterior, draws = parameters.posterior(fit), parameters.draws(fit)
    terms = log_densities(model, draws)
    values = np.array([sum(terms.pop(rv.name) for rv in model.free_RVs), sum(terms.values())])
    # ArviZ cannot smooth weights that tie, as those of uniform priors do.
    jittered = values + 1e-6 * np.random.default_rng(0).random(len(draws))
    prior, likelihood = jittered.reshape(2, posterior.sizes["chain"], -1)
    groups = {"posterior": posterior[parameters.reported_names].astype(float)}
    for group, density in [("log_prior", prior), ("log_likelihood", likelihood)]:
        groups[group] = posterior[["chain", "draw"]].assign(total=(("chain", "draw"), density))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=FutureWarning, module="arviz")
        return arviz_stats.psense_summary(xr.DataTree.from_dict(groups))


class _Reweighting(NamedTuple):
    weights: np.ndarray
    pareto_k: float
    refit_reason: str  # why the weights cannot be used; empty if they can


def _reweight(model: pm.Model, other: pm.Model, posterior: xr.Dataset) -> _Reweighting:
    """Return Pareto-smoothed importance weights from the priors of ``model`` to ``other``'s."""
    old, new = internals(model).parameters.chosen, internals(other).parameters.chosen
    log_ratios = np.zeros(posterior.sizes["chain"] * posterior.sizes["draw"])
    if old.keys() != new.keys():
        return _Reweighting(log_ratios, np.nan, "the parameters differ")
    wraps = any(map(is_angle, model.free_RVs))
    for name in old:
        before, after = old[name].spec, new[name].spec
        # A default that depends on other parameters is the same formula in both.
        is_linked = parents_of(before) and old[name].origin == new[name].origin == DEFAULT
        if is_linked or _same(before, after):
            continue
        # A draw of an angle also represents its periodic copies and its mirror images.
        in_degrees = internals(model).parameters.declared[name].units == "degrees"
        if (wraps and in_degrees) or is_angle(before):
            return _Reweighting(log_ratios, np.nan, f"{name} is an angle that wraps")
        if name not in posterior:
            return _Reweighting(log_ratios, np.nan, f"{name} was fixed")
        values = posterior[name].transpose("chain", "draw", ...).values
        values = values.reshape(-1, *values.shape[2:])
        for old_piece, new_piece, draws in _priors_by_label(before, after, values):
            if not all(is_distribution(x) and not parents_of(x) for x in (old_piece, new_piece)):
                return _Reweighting(log_ratios, np.nan, f"{name} is fixed, or hierarchical")
            if _reaches_outside(model, name, old_piece, new_piece, draws):
                return _Reweighting(log_ratios, np.nan, f"{name} reaches outside its old support")
            log_ratios += _log_prior(new_piece, draws) - _log_prior(old_piece, draws)

    weights, pareto_k = pareto_smooth(log_ratios)
    refit_reason = ""
    if pareto_k > min(0.7, 1 - 1 / np.log10(max(len(weights), 11))):
        refit_reason = "k̂ is too high"
    elif (ess := 1 / (weights @ weights)) < min(_MIN_ESS, len(weights) / 2):
        refit_reason = f"only {ess:.0f} draws would count"
    return _Reweighting(weights, pareto_k, refit_reason)


def _log_prior(distribution: Spec, draws: np.ndarray) -> np.ndarray:
    """Return the log-density of each of ``draws`` (draws, ...)."""
    one = pt.tensor(shape=draws.shape[1:], dtype="float64")
    total = pm.logp(_resized(distribution, draws), one).sum()
    with np.errstate(all="ignore"):
        return vectorize_graph(total, {one: pt.constant(draws)}).eval(mode=INTERPRETED)


def _resized(distribution: Spec, draws: np.ndarray, *leading: int) -> Spec:
    """Resize a distribution to the shape of one of ``draws``, after any ``leading`` sizes."""
    batch = draws.shape[1 : draws.ndim - distribution.owner.op.ndim_supp]
    return change_dist_size(distribution, (*leading, *batch))


def _same(before: Spec, after: Spec) -> bool:
    try:
        return before is after or encode(before) == encode(after)
    except NotEncodableError:
        return False


def _priors_by_label(
    before: Spec, after: Spec, draws: np.ndarray
) -> list[tuple[Spec, Spec, np.ndarray]]:
    """Pair two priors with their draws. If either is by label, pair the labels that changed."""
    if not isinstance(before, Mapping) and not isinstance(after, Mapping):
        return [(before, after, draws)]

    def by_label(spec: Spec) -> list[Spec]:
        if isinstance(spec, Mapping):
            return list(spec.values())
        shared = is_distribution(spec) and len(static_shape(spec)) < draws.ndim - 1
        return [spec if shared else None] * draws.shape[1]

    triples = zip(by_label(before), by_label(after), draws.swapaxes(0, 1), strict=True)
    return [(a, b, values) for a, b, values in triples if a is None or not _same(a, b)]


def _reaches_outside(
    model: pm.Model, name: str, before: Spec, after: Spec, draws: np.ndarray
) -> bool:
    """Return whether the new prior has mass where the old had none.

    A mass too small to show in prior draws matters only where the likelihood is far higher,
    which shows as a posterior pressed against the old bound.
    """
    samples = prior_draws([_resized(after, draws, _PRIOR_DRAWS)], 1)
    if samples is None or not np.isfinite(_log_prior(before, samples[0])).all():
        return True
    beyond = [end + 1e-3 * (end - draws.mean()) for end in pressed_bounds(model, name, draws)]
    return any(np.isfinite(_log_prior(after, np.array([x]))).all() for x in beyond)
