"""Turn draws under one set of priors into draws under another, where that is valid."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.replace import vectorize_graph

from ..core.parameters import Parameters
from ..inference.laplace import pareto_smooth
from ..priors.encoding import NotEncodableError, encode
from ..priors.specs import INTERPRETED, Spec, is_distribution, prior_draws, static_shape
from .marginals import pressed_bounds

_PROBES = 20_000
_FEWEST_EFFECTIVE = 100


class Reweighting(NamedTuple):
    weights: np.ndarray
    pareto_k: float
    refusal: str  # why the weights cannot be used; empty if they can


def reweight(old: Parameters, new: Parameters, posterior: xr.Dataset) -> Reweighting:
    log_ratios = np.zeros(posterior.sizes["chain"] * posterior.sizes["draw"])
    if old.chosen.keys() != new.chosen.keys():
        return Reweighting(log_ratios, np.nan, "the parameters differ")
    for name in old.chosen:
        before, after = old.chosen[name].spec, new.chosen[name].spec
        if _same(before, after):
            continue
        if name not in posterior:
            return Reweighting(log_ratios, np.nan, f"{name} was fixed")
        values = flat_draws(posterior, name)
        for old_piece, new_piece, draws in _pieces(before, after, values):
            if not (is_distribution(old_piece) and is_distribution(new_piece)):
                return Reweighting(log_ratios, np.nan, f"{name} is fixed, or hierarchical")
            if _reaches_outside(old.model, name, old_piece, new_piece, draws):
                return Reweighting(log_ratios, np.nan, f"{name} reaches outside its old support")
            log_ratios += log_prior(new_piece, draws) - log_prior(old_piece, draws)

    weights, shape = pareto_smooth(log_ratios)
    refusal = ""
    if shape > min(0.7, 1 - 1 / np.log10(max(len(weights), 11))):
        refusal = "k̂ is too high"
    elif (effective := 1 / (weights @ weights)) < min(_FEWEST_EFFECTIVE, len(weights) / 2):
        refusal = f"only {effective:.0f} draws would count"
    return Reweighting(weights, shape, refusal)


def flat_draws(posterior: xr.Dataset, name: str) -> np.ndarray:
    values = posterior[name].transpose("chain", "draw", ...).values
    return values.reshape(-1, *values.shape[2:])


def log_prior(distribution: Spec, draws: np.ndarray) -> np.ndarray:
    """The log-density of each of ``draws`` (draws, ...)."""
    one = pt.tensor(shape=draws.shape[1:], dtype="float64")
    total = pm.logp(_resized(distribution, draws.shape[1:]), one).sum()
    with np.errstate(all="ignore"):
        return vectorize_graph(total, {one: pt.constant(draws)}).eval(mode=INTERPRETED)


def _resized(distribution: Spec, shape: tuple[int, ...]) -> Spec:
    return change_dist_size(distribution, shape[: len(shape) - distribution.owner.op.ndim_supp])


def _same(before: Spec, after: Spec) -> bool:
    try:
        return before is after or encode(before) == encode(after)
    except NotEncodableError:
        return False


def _pieces(before: Spec, after: Spec, draws: np.ndarray) -> list[tuple[Spec, Spec, np.ndarray]]:
    """The two priors label by label where either is given so, without the unchanged labels."""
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
    """Whether the new prior has mass where the old had none.

    A mass too small to turn up in the probes matters only where the likelihood is far higher,
    which shows as a posterior pressed against the old bound.
    """
    batch = draws.shape[1 : draws.ndim - after.owner.op.ndim_supp]
    probes = prior_draws([change_dist_size(after, (_PROBES, *batch))], 1)
    if probes is None or not np.isfinite(log_prior(before, probes[0])).all():
        return True
    for bound in pressed_bounds(model, name, draws):
        beyond = bound + 1e-3 * (bound - draws.mean())
        if np.isfinite(log_prior(after, np.array([beyond]))).all():
            return True
    return False
