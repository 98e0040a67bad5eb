"""The calibration parameters' marginal posteriors, compared with their priors."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.transforms import IntervalTransform, LogOddsTransform
from pytensor.tensor import TensorVariable

from ...core.messages import Finding
from ...core.parameters import Parameters
from ...priors.distributions import LogUniformRV
from ...priors.links import parents_of
from ...priors.specs import INTERPRETED, is_distribution, prior_draws

# Thresholds on the posterior's interquartile range divided by the prior's.
_UNINFORMED_IQR_RATIO = 0.8
_PILED_IQR_RATIO = 0.5  # a wider posterior could hardly avoid a bound, so it gets only a note
# The gap between a bound and the nearer end of the 95% interval, in standard deviations. A normal
# distribution truncated 1.4 standard deviations from its peak has this gap.
_PRESSED_GAP = 0.15


class Scalar(NamedTuple):
    name: str
    label: str  # with the element's coordinates, if the variable has dimensions
    draws: np.ndarray  # chain after chain

    @property
    def sd(self) -> float:
        """The standard deviation, shifted so that it is exactly zero for a fixed element."""
        return float((self.draws - self.draws[0]).std())

    def summary(self) -> dict[str, str]:
        """Format the mean, sd and 95% interval, to the digits that the uncertainty supports."""
        low, high = np.quantile(self.draws, [0.025, 0.975])
        numbers = {"mean": self.draws.mean(), "sd": self.sd, "2.5%": low, "97.5%": high}
        return {name: to_precision(value, numbers["sd"]) for name, value in numbers.items()}


def to_precision(value: float, sd: float) -> str:
    """Format a number, rounded at the second digit of its uncertainty."""
    if not 0 < sd < np.inf:
        return f"{value:.4g}"
    place = int(np.floor(np.log10(sd))) - 1
    if -6 <= place <= 5:
        text = f"{round(value, -place) + 0.0:,.{max(-place, 0)}f}"
    else:
        digits = int(np.floor(np.log10(abs(value)))) - place if value else 0
        text = f"{value:.{max(digits, 0)}e}"
    return text.replace("-", "−")


def scalars(posterior: xr.Dataset, names: list[str]) -> Iterator[Scalar]:
    for name in names:
        variable = posterior[name].transpose("chain", "draw", ...)
        for index in np.ndindex(variable.shape[2:]):
            where = [variable[d].values[i] for d, i in zip(variable.dims[2:], index, strict=True)]
            label = f"{name}[{', '.join(map(str, where))}]" if index else name
            yield Scalar(name, label, variable.values[:, :, *index].ravel().astype(float))


def prior_sample(parameters: Parameters, posterior: xr.Dataset, count: int = 2000) -> xr.Dataset:
    """Draw the main parameters from their priors, where those are proper."""
    rng = np.random.default_rng(0)
    variables = {}
    for name in parameters.main_names:
        variable = parameters.model[name]
        # One vectorised draw is far quicker, but its elements would share one draw of any parent.
        vectorised = is_distribution(variable) and not parents_of(variable)
        wanted = change_dist_size(variable, count, expand=True) if vectorised else variable
        if (draws := prior_draws([wanted], 1 if vectorised else count, rng)) is not None:
            variables[name] = posterior[name].dims, np.array(draws)
    coords = {k: v for k, v in posterior.coords.items() if k not in ("chain", "draw")}
    return xr.Dataset(variables, coords | {"chain": [0], "draw": np.arange(count)})


def pressed_bounds(model: pm.Model, name: str, draws: np.ndarray) -> list[float]:
    """Return the bounds of a scalar's prior that its posterior piles up against."""
    variable = model.named_vars.get(name)
    transform = model.rvs_to_transforms.get(variable)
    if not isinstance(transform, IntervalTransform | LogOddsTransform) or variable.ndim:
        return []
    limits = transform.backward(np.array([-50.0, 50.0]), *variable.owner.inputs)
    if parents_of(limits):  # the bound moves with another parameter
        return []
    ends = np.sort(limits.eval(mode=INTERPRETED))
    scale = _comparison_scale(variable)
    gaps = abs(scale(ends) - np.quantile(scale(draws), [0.025, 0.975]))
    return ends[gaps < _PRESSED_GAP * scale(draws).std()].tolist()


def _comparison_scale(variable: TensorVariable) -> Callable[[np.ndarray], np.ndarray]:
    """Return log for a log-uniform prior, whose raw draws crowd its lower bound, else identity."""
    return np.log if isinstance(variable.owner.op, LogUniformRV) else np.asarray


def prior_findings(
    parameters: Parameters, posterior: xr.Dataset, prior: xr.Dataset
) -> list[Finding]:
    """Report parameters that the data do not inform, and posteriors that a bound truncates."""

    def iqr(draws: np.ndarray) -> float:
        return float(np.ptp(np.quantile(draws, [0.25, 0.75])))

    names = [name for name in parameters.calibration_names if name in prior]
    findings = []
    for marginal, prior_marginal in zip(
        scalars(posterior, names), scalars(prior, names), strict=True
    ):
        scale = _comparison_scale(parameters.model[marginal.name])
        posterior_values, prior_values = scale(marginal.draws), scale(prior_marginal.draws)
        moved = abs(np.median(posterior_values) - np.median(prior_values)) > iqr(prior_values) / 2
        if iqr(posterior_values) > _UNINFORMED_IQR_RATIO * iqr(prior_values) and not moved:
            summary = (
                f"The data do not inform {marginal.label}: its posterior is much like its prior."
            )
            advice = "Do not quote it as a result; you could fix it."
            findings.append(Finding("note", summary, advice))
        elif len(bounds := pressed_bounds(parameters.model, marginal.name, marginal.draws)) == 1:
            bound = f"its prior's bound, {round(bounds[0], 15):.4g}"
            summary = f"The posterior of {marginal.label} is pressed against {bound}."
            advice = "Widen the prior, unless that bound is a physical limit."
            if np.isclose(bounds[0], parameters.declared[marginal.name].limits, atol=1e-6).any():
                findings.append(Finding("note", summary, "That is a physical limit."))
            else:
                piled = iqr(posterior_values) < _PILED_IQR_RATIO * iqr(prior_values)
                findings.append(Finding("caution" if piled else "note", summary, advice))
    return findings
