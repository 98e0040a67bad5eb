"""The calibration parameters one number at a time, posterior beside prior."""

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

_UNINFORMED = 0.8  # the posterior's interquartile range, over the prior's
_PILED = 0.5  # the same. A wider posterior only leans on a bound, which it could hardly avoid.
# The gap between a bound and the nearer end of the 95% interval, in standard deviations. A normal
# distribution cut 1.4 of them from its peak has this one.
_PRESSED = 0.15


class Scalar(NamedTuple):
    name: str
    label: str  # with the element's coordinates, if the variable has dimensions
    draws: np.ndarray  # chain after chain

    @property
    def sd(self) -> float:
        """Zero for an element that is fixed, where NumPy's would be a rounding error."""
        return float((self.draws - self.draws[0]).std())

    def summary(self) -> dict[str, str]:
        """The mean, sd and 95% interval, each to the digits that the uncertainty supports."""
        low, high = np.quantile(self.draws, [0.025, 0.975])
        numbers = {"mean": self.draws.mean(), "sd": self.sd, "2.5%": low, "97.5%": high}
        return {name: to_precision(value, numbers["sd"]) for name, value in numbers.items()}


def to_precision(value: float, sd: float) -> str:
    """A number rounded at the second digit of its uncertainty."""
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
    """Draws of the main parameters from their priors, where those are proper."""
    variables, rng = {}, np.random.default_rng(0)
    for name in parameters.main_names:
        variable = parameters.model[name]
        # All at once is far quicker, but they would then share one draw of any parent.
        plain = is_distribution(variable) and not parents_of(variable)
        wanted = change_dist_size(variable, count, expand=True) if plain else variable
        if (draws := prior_draws([wanted], 1 if plain else count, rng)) is not None:
            variables[name] = posterior[name].dims, np.array(draws)
    coords = {k: v for k, v in posterior.coords.items() if k not in ("chain", "draw")}
    return xr.Dataset(variables, coords | {"chain": [0], "draw": np.arange(count)})


def pressed_bounds(model: pm.Model, name: str, draws: np.ndarray) -> list[float]:
    """The bounds of a scalar's prior that its posterior piles up against."""
    variable = model.named_vars.get(name)
    transform = model.rvs_to_transforms.get(variable)
    if not isinstance(transform, IntervalTransform | LogOddsTransform) or variable.ndim:
        return []
    far = transform.backward(np.array([-50.0, 50.0]), *variable.owner.inputs)
    if parents_of(far):  # the bound moves with another parameter
        return []
    ends = np.sort(far.eval(mode=INTERPRETED))
    scale = _own_scale(variable)
    gaps = abs(scale(ends) - np.quantile(scale(draws), [0.025, 0.975]))
    return ends[gaps < _PRESSED * scale(draws).std()].tolist()


def _own_scale(variable: TensorVariable) -> Callable[[np.ndarray], np.ndarray]:
    """Draws that are even in their logarithm would all seem to lie at the lower bound."""
    return np.log if isinstance(variable.owner.op, LogUniformRV) else np.asarray


def prior_findings(
    parameters: Parameters, posterior: xr.Dataset, prior: xr.Dataset
) -> list[Finding]:
    """Parameters that the data do not inform, and posteriors that a bound cuts short."""

    def width(draws: np.ndarray) -> float:
        return float(np.ptp(np.quantile(draws, [0.25, 0.75])))

    names = [name for name in parameters.calibration_names if name in prior]
    findings = []
    for after, before in zip(scalars(posterior, names), scalars(prior, names), strict=True):
        later, earlier = map(_own_scale(parameters.model[after.name]), (after.draws, before.draws))
        moved = abs(np.median(later) - np.median(earlier)) > width(earlier) / 2
        if width(later) > _UNINFORMED * width(earlier) and not moved:
            summary = f"The data do not inform {after.label}: its posterior is much like its prior."
            advice = "Do not quote it as a result; you could fix it."
            findings.append(Finding("note", summary, advice))
        elif len(bounds := pressed_bounds(parameters.model, after.name, after.draws)) == 1:
            bound = f"its prior's bound, {round(bounds[0], 15):.4g}"
            summary = f"The posterior of {after.label} is pressed against {bound}."
            advice = "Widen the prior, unless that bound is a physical limit."
            if np.isclose(bounds[0], parameters.declared[after.name].limits, atol=1e-6).any():
                findings.append(Finding("note", summary, "That is a physical limit."))
            else:
                piled = width(later) < _PILED * width(earlier)
                findings.append(Finding("caution" if piled else "note", summary, advice))
    return findings
