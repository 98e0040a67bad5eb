"""The fingerprint that ties a fit to the model that it came from.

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

_RECORD_ATTRIBUTE = "terracal_model"  # the attribute of the posterior
_JACOBIAN = ""  # the log-Jacobian's key, which cannot be the name of a term
_POINTS = 3
# Absolute tolerances on a log-density. The likelihood's is loose, since it may rest on an optimum,
# such as an emulator's, that is found anew.
_TIGHT_TOLERANCE = 1e-6
_LOOSE_TOLERANCE = 0.02


def log_densities(model: pm.Model, draws: list[Draw], jacobian: bool = False) -> Draw:
    """Return each term's log-density at each draw, by the term's name."""
    free = {rv: rv.type() for rv in model.free_RVs}
    values = {"rvs_to_values": model.rvs_to_values | free, "rvs_to_transforms": {}}
    terms = transformed_conditional_logp(model.basic_RVs, **values)
    others = {potential.name: potential for potential in model.potentials}
    if jacobian:
        log_jacobians = []
        for rv in free:
            if transform := model.rvs_to_transforms[rv]:
                unconstrained = transform.forward(rv, *rv.owner.inputs)
                log_jacobians.append(transform.log_jac_det(unconstrained, *rv.owner.inputs).sum())
        others[_JACOBIAN] = pt.as_tensor(sum(log_jacobians))
    terms += replace_rvs_by_values(list(others.values()), **values)
    function = graph_function(list(free.values()), [term.sum() for term in terms])
    rows = np.full((len(draws), len(terms)), np.nan)
    for row, draw in zip(rows, draws, strict=True):
        # A variable that was not sampled, such as the weights of Student's errors, is set to one.
        given = [draw[x.name] if x.name in draw else np.ones(static_shape(x)) for x in free]
        with suppress(ValueError, ZeroDivisionError), np.errstate(all="ignore"):
            row[:] = function(*(np.array(x, rv.dtype) for x, rv in zip(given, free, strict=True)))
    return dict(zip([*(rv.name for rv in model.basic_RVs), *others], rows.T, strict=True))


class Fingerprint:
    """One model's record, which is written into its fits and checked against any given fit."""

    def __init__(self, model: pm.Model, chosen: Mapping[str, Choice]) -> None:
        self._model, self._chosen = model, chosen
        self.settings: Callable[[], Mapping[str, object]] = dict
        self.unsaved_terms: list[str] = []  # added by the user before the model was saved
        self._density_cache: dict[tuple, Draw] = {}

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
        """Write this model's record into ``fit``, keeping any entries for unsaved terms."""
        posterior = fit["posterior"]
        earlier = json.loads(posterior.attrs.get(_RECORD_ATTRIBUTE, "{}"))
        points = earlier.get("points") or self._points(posterior.dataset)
        terms = {name: earlier.get("terms", {}).get(name) for name in self.unsaved_terms}
        terms |= {name: values.tolist() for name, values in self._densities(points).items()}
        record = {"priors": self.priors, "settings": self._settings, "points": points}
        posterior.attrs = posterior.attrs | {
            _RECORD_ATTRIBUTE: json.dumps(record | {"terms": terms})
        }

    def require(self, fit: xr.DataTree, posterior: xr.Dataset, held: Draw) -> None:
        """Refuse a fit of another model, and say what differs."""
        record = json.loads(posterior.attrs.get(_RECORD_ATTRIBUTE, "{}"))
        changes = [
            f"{name} was {value}, and is {self._settings[name]}"
            for name, value in record.get("settings", {}).items()
            if self._settings.get(name, value) != value
        ]
        cause = next(self._content_differences(fit, posterior, held, record), None)
        if not cause and record:
            cause = next(self._density_differences(posterior, record, bool(changes)), None)
        elif not cause:
            cause = self._log_posterior_difference(fit, posterior)
        if cause:
            raise ValueError(
                f"The fit is of another model: {'; '.join([cause, *changes])}. Fit this model "
                "with tc.fit, or pass the one that was fitted."
            )

    def _content_differences(
        self, fit: xr.DataTree, posterior: xr.Dataset, held: Draw, record: dict[str, Any]
    ) -> Iterator[str]:
        """Yield the differences in data, priors, variables and coordinates."""
        if "observed_data" in fit.children and OBSERVED in fit["observed_data"]:
            fitted = fit["observed_data"].dataset[OBSERVED].values
            if cause := difference_in_values(fitted, observed_values(self._model)):
                yield f"it is of other data than this model's ({cause})"
        for name, recorded in record.get("priors", {}).items():
            if (current := self.priors.get(name)) is None:
                yield f"it has the parameter {name}, which this model lacks"
            elif not _close(recorded.get("prior"), current.get("prior")):
                yield f"the prior of {name} was {recorded['text']}, and is {current['text']}"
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

    def _density_differences(
        self, posterior: xr.Dataset, record: dict[str, Any], settings_changed: bool
    ) -> Iterator[str]:
        """Yield the terms that were added or removed, or whose log-density has changed."""
        recorded = record["terms"]
        current = self._densities(record["points"])
        for name in sorted(current.keys() - {*recorded, *posterior}):
            yield f"the term {name} was added after it"
        for name in sorted(recorded.keys() - {*current, *posterior, *self.unsaved_terms}):
            yield f"it has the term {name}, which this model lacks"
        for name in (name for name in current if recorded.get(name)):
            is_loose = name == OBSERVED and not settings_changed
            tolerance = _LOOSE_TOLERANCE if is_loose else _TIGHT_TOLERANCE
            if np.allclose(
                recorded[name], current[name], rtol=1e-8, atol=tolerance, equal_nan=True
            ):
                continue
            if name == OBSERVED:
                yield "the forward model, an option, or the data's places or errors differ"
            yield f"the {'prior of' if name in posterior else 'term'} {name} differs"

    def _log_posterior_difference(self, fit: xr.DataTree, posterior: xr.Dataset) -> str | None:
        """Check a fit without a record by its log-posterior, which most of PyMC's samplers keep."""
        statistics = fit.children.get("sample_stats", xr.DataTree()).dataset
        stored_logp = next(
            (statistics[name] for name in ("lp", "logp") if name in statistics), None
        )
        # A discrete variable moves in a step of its own, after that number is taken.
        if stored_logp is None or self._model.discrete_value_vars:
            return None
        if stored_logp.sizes != {dim: posterior.sizes[dim] for dim in ("chain", "draw")}:
            return None
        recorded = np.diff(_at_spaced_draws(stored_logp))
        current = np.diff(sum(self._densities(self._points(posterior), jacobian=True).values()))
        # NumPyro stores the negative log-posterior.
        if np.allclose(abs(recorded), abs(current), rtol=0, atol=_LOOSE_TOLERANCE):
            return None
        return "its log-posterior is not this model's, so a prior, an option or a term differs"

    @cached_property
    def _settings(self) -> dict[str, str]:
        return {name: json.dumps(value, default=str) for name, value in self.settings().items()}

    def _points(self, posterior: xr.Dataset) -> list[dict[str, Any]]:
        names = [rv.name for rv in self._model.free_RVs if rv.name in posterior]
        columns = {name: _at_spaced_draws(posterior[name]).tolist() for name in names}
        return [{name: columns[name][i] for name in names} for i in range(_POINTS)]

    def _densities(self, points: list[dict[str, Any]], jacobian: bool = False) -> Draw:
        """Return `log_densities`, cached until the user adds a term or sets data."""
        data = [x.get_value().tobytes() for x in self._model.data_vars]
        key = (str(points), jacobian, *self._model.named_vars, *data)
        if key not in self._density_cache:  # every call that takes a fit comes here
            self._density_cache[key] = log_densities(self._model, points, jacobian)
        return self._density_cache[key]


def difference_in_values(first: np.ndarray, second: np.ndarray) -> str:
    """Say how two vectors of observations differ, or nothing if they do not."""
    if first.shape != second.shape:
        return f"{first.size} observations against {second.size}"
    rows = np.flatnonzero(~np.isclose(first, second, rtol=1e-9, atol=0))
    return "".join(f"observation {i} is {first[i]:g} against {second[i]:g}" for i in rows[:1])


def _at_spaced_draws(variable: xr.DataArray) -> np.ndarray:
    """Return a variable's values at a few evenly spaced draws."""
    leading = [dim for dim in ("chain", "draw") if dim in variable.dims]
    values = variable.transpose(*leading, ...).values
    values = values.reshape(-1, *values.shape[len(leading) :])
    return values[np.linspace(0, len(values) - 1, _POINTS).astype(int)]


def _close(first: Any, second: Any) -> bool:
    """Tell whether two pieces of JSON are equal but for rounding."""
    if isinstance(first, dict) and isinstance(second, dict):
        first, second = list(first.items()), list(second.items())
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        return len(first) == len(second) and all(map(_close, first, second))
    if isinstance(first, float) and isinstance(second, float):
        return bool(np.isclose(first, second, rtol=1e-7, atol=0))
    return first == second
