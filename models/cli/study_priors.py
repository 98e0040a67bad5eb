"""Priors as a study file writes them: names and numbers, of which nothing is evaluated."""

import difflib
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.distribution import support_point
from pymc.logprob.utils import ParameterValueError

from ..core.schema import Checker, Section, child
from ..priors.parameters import unknown_name
from ..priors.specs import INTERPRETED, Spec

# Each with the sets of arguments that it takes. All must be given: PyMC's defaults, such as a
# sigma of 1, would mean nothing in a parameter's units.
DISTRIBUTIONS: dict[str, list[tuple[str, ...]]] = {
    "Beta": [("alpha", "beta"), ("mu", "sigma")],
    "Cauchy": [("alpha", "beta")],
    "Exponential": [("lam",), ("scale",)],
    "Gamma": [("alpha", "beta"), ("mu", "sigma")],
    "HalfCauchy": [("beta",)],
    "HalfNormal": [("sigma",)],
    "HalfStudentT": [("nu", "sigma")],
    "InverseGamma": [("alpha", "beta"), ("mu", "sigma")],
    "Laplace": [("mu", "b")],
    "LogNormal": [("mu", "sigma")],
    "Normal": [("mu", "sigma")],
    "StudentT": [("nu", "mu", "sigma")],
    "Triangular": [("lower", "c", "upper")],
    "TruncatedNormal": [
        ("mu", "sigma", "lower", "upper"),
        ("mu", "sigma", "lower"),
        ("mu", "sigma", "upper"),
    ],
    "Uniform": [("lower", "upper")],
    "Weibull": [("alpha", "beta")],
}
_ARGUMENTS = {name for forms in DISTRIBUTIONS.values() for form in forms for name in form}
_EXAMPLE = '{ distribution = "Uniform", lower = 0, upper = 1 }'
_NUMBERS = float | list[float]


def read_prior(written: Any, checker: Checker, where: str) -> Spec:
    """A number, a distribution's table, or a table of these by source."""
    if isinstance(written, str):
        checker.complain(where, f"A prior is a number, or a table such as {_EXAMPLE}.")
        return None
    if not isinstance(written, dict):
        return checker.check(written, _NUMBERS, where)
    if isinstance(written.get("distribution"), str):
        return _distribution(written, checker, where)
    if (
        difflib.get_close_matches("distribution", written, cutoff=0.5)
        and any(isinstance(value, str) for value in written.values())
    ) or set(written) <= _ARGUMENTS:
        checker.complain(where, f"Add the key 'distribution', as in {_EXAMPLE}.")
        return None
    return {key: read_prior(value, checker, child(where, key)) for key, value in written.items()}


def _distribution(written: dict[str, Any], checker: Checker, where: str) -> Spec:
    arguments = dict(written)
    typed = arguments.pop("distribution")
    name = next((each for each in DISTRIBUTIONS if each.lower() == typed.lower()), None)
    if name is None:
        checker.complain(where, unknown_name("distribution", typed, list(DISTRIBUTIONS)))
        return None
    forms, before = DISTRIBUTIONS[name], len(checker.problems)
    checker.check(arguments, Section({key: _NUMBERS for form in forms for key in form}), where)
    if len(checker.problems) > before:
        return None
    if set(arguments) not in map(set, forms):
        checker.complain(where, f"{name} takes {'; or '.join(map(', '.join, forms))}.")
        return None
    try:
        distribution = getattr(pm, name).dist(
            **{k: np.array(v, float) for k, v in arguments.items()}
        )
        with np.errstate(all="ignore"):
            density = pm.logp(distribution, support_point(distribution)).eval(mode=INTERPRETED)
    except (ValueError, ParameterValueError):
        density = np.nan
    if not np.isfinite(density).all():
        given = ", ".join(f"{key} = {value}" for key, value in arguments.items())
        checker.complain(
            where,
            f"There is no {name} with {given}. Scales must be positive, and lower below upper.",
        )
        return None
    return distribution
