"""Whether a fit is of a model.

A fit's posterior carries a record of its model: the priors, the settings, and each term's
log-density at a few draws. The densities tell apart what cannot be written down, such as the
user's own code. They are compared within a tolerance, since machines round differently.
"""

import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.utils import replace_rvs_by_values

from ..priors.encoding import NotEncodableError, encode
from ..priors.parameters import Choice, describe
from ..priors.specs import static_shape
from .graphs import graph_function
from .likelihood import OBSERVED, observed_values
from .types import Draw

_RECORD = "terracal_model"  # the attribute of the posterior
_JACOBIAN = ""  # which no term can be called
_POINTS = 3
# In a log-density. The likelihood may rest on an optimum, such as an emulator's, found anew.
_ROUNDING, _NEGLIGIBLE = 1e-6, 0.02


def log_densities(model: pm.Model, draws: list[Draw], jacobian: bool = False) -> Draw:
    """Return each term's log-density at each draw, by the term's name."""
    free = {rv: rv.type() for rv in model.free_RVs}
    values = {"rvs_to_values": model.rvs_to_values | free, "rvs_to_transforms": {}}
    terms = transformed_conditional_logp(model.basic_RVs, **values)
    others = {potential.name: potential for potential in model.potentials}
    if jacobian:
        ways = [(t, rv, rv.owner.inputs) for rv in free if (t := model.rvs_to_transforms[rv])]
        logs = [t.log_jac_det(t.forward(rv, *inputs), *inputs).sum() for t, rv, inputs in ways]
        others[_JACOBIAN] = pt.as_tensor(sum(logs))
    terms += replace_rvs_by_values(list(others.values()), **values)
    function = graph_function(list(free.values()), [term.sum() for term in terms])
    rows = np.full((len(draws), len(terms)), np.nan)
    for row, draw in zip(rows, draws, strict=True):
        # Ones stand in for what was not sampled, such as the weights of Student's errors.
        given = [draw[x.name] if x.name in draw else np.ones(static_shape(x)) for x in free]
        with suppress(ValueError, ZeroDivisionError), np.errstate(all="ignore"):
            row[:] = function(*(np.array(x, rv.dtype) for x, rv in zip(given, free, strict=True)))
    return dict(zip([*(rv.name for rv in model.basic_RVs), *others], rows.T, strict=True))


class Fingerprint:
    """Writes one model's record into a fit, and refuses the fits of other models."""

    def __init__(self, model: pm.Model, chosen: Mapping[str, Choice]) -> None:
        self._model, self._chosen = model, chosen
        self.settings: Callable[[], Mapping[str, object]] = dict
        self.unsaved_terms: list[str] = []  # that the user had added to a model before saving it
        self._known: dict[tuple, Draw] = {}

    @cached_property
    def priors(self) -> dict[str, dict[str, Any]]:
        """Each prior's ``origin`` and ``text``, and the encoded ``prior`` unless it is code."""
        entries: dict[str, dict[str, Any]] = {}
        for name, choice in self._chosen.items():
            entries[name] = {"origin": choice.origin, "text": describe(choice.spec)}
            with suppress(NotEncodableError):
                entries[name]["prior"] = encode(choice.spec)
        return entries

    def stamp(self, fit: xr.DataTree) -> None:
        """Record in ``fit`` that it is this model's. What it knows of unsaved terms is kept."""
        posterior = fit["posterior"]
        earlier = json.loads(posterior.attrs.get(_RECORD, "{}"))
        points = earlier.get("points") or self._points(posterior.dataset)
        terms = {name: earlier.get("terms", {}).get(name) for name in self.unsaved_terms}
        terms |= {name: values.tolist() for name, values in self._densities(points).items()}
        record = {"priors": self.priors, "settings": self._settings, "points": points}
        posterior.attrs = posterior.attrs | {_RECORD: json.dumps(record | {"terms": terms})}

    def require(self, fit: xr.DataTree, posterior: xr.Dataset, held: Draw) -> None:
        """Refuse a fit of another model, and say what differs."""
        record = json.loads(posterior.attrs.get(_RECORD, "{}"))
        changes = [
            f"{name} was {value}, and is {self._settings[name]}"
            for name, value in record.get("settings", {}).items()
            if self._settings.get(name, value) != value
        ]
        if cause := (
            next(self._in_contents(fit, posterior, held, record), None)
            or (record and next(self._in_densities(posterior, record, bool(changes)), None))
            or (not record and self._in_sampler_density(fit, posterior))
        ):
            raise ValueError(
                f"The fit is of another model: {'; '.join([cause, *changes])}. Fit this model "
                "with tc.fit, or pass the one that was fitted."
            )

    def _in_contents(
        self, fit: xr.DataTree, posterior: xr.Dataset, held: Draw, record: dict[str, Any]
    ) -> Iterator[str]:
        if "observed_data" in fit.children and OBSERVED in fit["observed_data"]:
            fitted = fit["observed_data"].dataset[OBSERVED].values
            if cause := difference_in_values(fitted, observed_values(self._model)):
                yield f"it is of other data than this model's ({cause})"
        for name, then in record.get("priors", {}).items():
            if (now := self.priors.get(name)) is None:
                yield f"it has the parameter {name}, which this model lacks"
            elif not _close(then.get("prior"), now.get("prior")):
                yield f"the prior of {name} was {then['text']}, and is {now['text']}"
        if missing := [x.name for x in self._model.free_RVs if x.name not in {*posterior, *held}]:
            yield f"it has no {', '.join(missing)}"
        for name, value in held.items():
            if name in posterior and not np.isin(posterior[name], value).all():
                yield f"it has draws of {name}, which this model fixes"
        for dim, labels in self._model.coords.items():
            if not labels or dim not in posterior.dims:
                continue
            is_labelled = dim in posterior.coords or posterior.sizes[dim] != len(labels)
            if is_labelled and list(posterior[dim].values) != list(labels):
                yield f"its {dim} is {posterior[dim].values}, and this model's {np.array(labels)}"

    def _in_densities(
        self, posterior: xr.Dataset, record: dict[str, Any], other_settings: bool
    ) -> Iterator[str]:
        then, now = record["terms"], self._densities(record["points"])
        for name in sorted(now.keys() - {*then, *posterior}):
            yield f"the term {name} was added after it"
        for name in sorted(then.keys() - {*now, *posterior, *self.unsaved_terms}):
            yield f"it has the term {name}, which this model lacks"
        for name in (name for name in now if then.get(name)):
            tolerance = _NEGLIGIBLE if name == OBSERVED and not other_settings else _ROUNDING
            if np.allclose(then[name], now[name], 1e-8, tolerance, equal_nan=True):
                continue
            if name == OBSERVED:
                yield "the forward model, an option, or the data's places or errors differ"
            yield f"the {'prior of' if name in posterior else 'term'} {name} differs"

    def _in_sampler_density(self, fit: xr.DataTree, posterior: xr.Dataset) -> str | None:
        """PyMC's samplers make no record, but most keep the log-posterior at each draw."""
        statistics = fit.children.get("sample_stats", xr.DataTree()).dataset
        kept = next((statistics[name] for name in ("lp", "logp") if name in statistics), None)
        # A discrete variable moves in a step of its own, after that number is taken.
        if kept is None or self._model.discrete_value_vars:
            return None
        if kept.sizes != {dim: posterior.sizes[dim] for dim in ("chain", "draw")}:
            return None
        then = np.diff(_spaced(kept))
        now = np.diff(sum(self._densities(self._points(posterior), jacobian=True).values()))
        if np.allclose(abs(then), abs(now), 0, _NEGLIGIBLE):  # NumPyro keeps its negative
            return None
        return "its log-posterior is not this model's, so a prior, an option or a term differs"

    @cached_property
    def _settings(self) -> dict[str, str]:
        return {name: json.dumps(value, default=str) for name, value in self.settings().items()}

    def _points(self, posterior: xr.Dataset) -> list[dict[str, Any]]:
        names = [rv.name for rv in self._model.free_RVs if rv.name in posterior]
        columns = {name: _spaced(posterior[name]).tolist() for name in names}
        return [{name: columns[name][i] for name in names} for i in range(_POINTS)]

    def _densities(self, points: list[dict[str, Any]], jacobian: bool = False) -> Draw:
        """Every call with a fit asks, so they are kept until the user adds a term or sets data."""
        data = [x.get_value().tobytes() for x in self._model.data_vars]
        if (key := (str(points), jacobian, *self._model.named_vars, *data)) not in self._known:
            self._known[key] = log_densities(self._model, points, jacobian)
        return self._known[key]


def difference_in_values(first: np.ndarray, second: np.ndarray) -> str:
    """Say how two vectors of observations differ, or nothing if they do not."""
    if first.shape != second.shape:
        return f"{first.size} observations against {second.size}"
    rows = np.flatnonzero(~np.isclose(first, second, rtol=1e-9, atol=0))
    return "".join(f"observation {i} is {first[i]:g} against {second[i]:g}" for i in rows[:1])


def _spaced(variable: xr.DataArray) -> np.ndarray:
    """Return its values at a few evenly spaced draws."""
    leading = [dim for dim in ("chain", "draw") if dim in variable.dims]
    values = variable.transpose(*leading, ...).values
    values = values.reshape(-1, *values.shape[len(leading) :])
    return values[np.linspace(0, len(values) - 1, _POINTS).astype(int)]


def _close(first: Any, second: Any) -> bool:
    """Whether two pieces of JSON are equal but for rounding."""
    if isinstance(first, dict) and isinstance(second, dict):
        first, second = list(first.items()), list(second.items())
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        return len(first) == len(second) and all(map(_close, first, second))
    if isinstance(first, float) and isinstance(second, float):
        return bool(np.isclose(first, second, rtol=1e-7, atol=0))
    return first == second
