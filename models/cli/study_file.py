"""Study files: a model's data, options and priors, in TOML.

A model takes part by its name in `STUDIES` and `cli.MODELS`, and by having in its folder:

- ``study.py``, with ``Tables``, the `Table` of its keys; ``build(tables, priors, executor)``,
  which reads the data and returns the model; and ``write_demo(folder)``, which writes simulated
  inputs and returns the true parameters.
- ``demo.toml``, the study file of those inputs.
"""

import codecs
import difflib
import tomllib
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Annotated, Any, Literal

import numpy as np
import pymc as pm
from pydantic import Field, TypeAdapter, ValidationError, create_model
from pymc.distributions.distribution import support_point
from pymc.logprob.utils import ParameterValueError

from ..core.model import CalibrationModel
from ..core.parallel import Executor
from ..deformation import study as deformation
from ..gia import study as gia
from ..inference.fit import check_options, fit
from ..io.schema import Keys, Number, Problems, Table, arguments_of, dotted, explain
from ..multi_fidelity import study as multi_fidelity
from ..multi_source import study as multi_source
from ..priors.distributions import UniformAngle
from ..priors.parameters import Layer, unknown_name
from ..priors.specs import INTERPRETED, Spec

STUDIES = {
    "deformation": deformation,
    "gia": gia,
    "multi_fidelity": multi_fidelity,
    "multi_source": multi_source,
}
# Each distribution's parameterisations. All arguments must be given: PyMC's defaults, such as a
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
    "UniformAngle": [("lower", "upper")],
    "Weibull": [("alpha", "beta")],
}
_ARGUMENTS = {name for forms in DISTRIBUTIONS.values() for form in forms for name in form}
_EXAMPLE = '{ distribution = "Uniform", lower = 0, upper = 1 }'
_NUMBERS = Number | list[Number]
_FIT = arguments_of(fit, without=["progressbar", "executor", "checkpoint"])
_COUNTS = ("draws", "tune", "chains", "starts", "seed")
_LARGEST_FILE = 1_000_000


class CommonTables(Table):
    """The keys that any study file may hold, whatever its model."""

    model: str
    prior_set: Literal["default", "paper", "wide"] = "default"
    priors: dict[str, object] = Field(default_factory=dict)  # checked by `read_prior`
    fit: Annotated[Table, _FIT] = Table()


@dataclass(frozen=True)
class Study:
    """A checked study file."""

    text: str
    tables: CommonTables
    priors: list[Layer]

    @property
    def fit_options(self) -> dict[str, Any]:
        return self.tables.fit.given()

    def build(self, executor: Executor = None) -> CalibrationModel:
        return study_module(self.tables.model).build(self.tables, self.priors, executor)


def study_module(name: str) -> ModuleType:
    """Return the ``study.py`` of the model with this name."""
    if module := STUDIES.get(name.replace("-", "_")):
        return module
    raise ValueError(unknown_name("model", name, list(STUDIES)))


def read_study(path: Path) -> Study:
    """Check all of a study file, and open none of its data."""
    text = _read_text(path)
    try:
        written = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        hint = " In a path, write / for \\." if "\\" in text else ""
        raise ValueError(f"{path} is not valid TOML: {error}.{hint}") from None
    if not isinstance(written.get("model"), str):
        choices = " or ".join(f'"{name}"' for name in STUDIES)
        raise ValueError(f"{path}: Begin the file with model = {choices}.")
    try:
        model_tables = study_module(written["model"]).Tables
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None

    schema = create_model("Study", __base__=(model_tables, CommonTables))
    problems: Problems = []
    try:
        tables = schema.model_validate(written, context=path.parent)
    except ValidationError as error:
        problems += explain(error, schema)
    # From the parsed text, so that one run shows these mistakes too if a table is wrong.
    parsed = {key: table for key, table in written.items() if isinstance(table, dict)}
    user_priors = {
        name: read_prior(prior, ("priors", name), problems)
        for name, prior in parsed.get("priors", {}).items()
    }
    counts = {k: v for k, v in parsed.get("fit", {}).items() if k in _COUNTS and type(v) is int}
    try:
        check_options("nuts", **counts)
    except ValueError as error:
        problems.append((("fit",), str(error)))
    if problems:
        count = f" has {len(problems)} problems" if len(problems) > 1 else ""
        messages = (f"{dotted(where)}: {text}" if where else text for where, text in problems)
        raise ValueError(f"{path}{count}: {' | '.join(messages)}")
    return Study(text, tables, [tables.prior_set, user_priors])


def _read_text(path: Path) -> str:
    if not path.is_file():
        raise ValueError(
            f"There is no study file {path}. `terracal demo` writes one to start from."
        )
    if path.stat().st_size > _LARGEST_FILE:
        raise ValueError(f"{path} is too large to be a study file. Pass the TOML file.")
    content = path.read_bytes()
    # Windows editors add byte-order marks, which TOML parsers refuse.
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return content.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError:
        raise ValueError(f"{path} is not UTF-8 text. Pass a TOML file, saved as UTF-8.") from None


def read_prior(written: object, where: Keys, problems: Problems) -> Spec | None:
    """Read a number, a distribution's table, or a table of these by source. No code is run."""
    try:
        if isinstance(written, str):
            raise ValueError(f"A prior is a number, or a table such as {_EXAMPLE}.")
        if not isinstance(written, dict):
            return written if _is_valid(written, _NUMBERS, where, problems) else None
        if isinstance(written.get("distribution"), str):
            return _distribution(dict(written), where, problems)
        misspelt = difflib.get_close_matches("distribution", written, cutoff=0.5)
        has_text = any(isinstance(value, str) for value in written.values())
        if (misspelt and has_text) or set(written) <= _ARGUMENTS:
            raise ValueError(f"Add the key 'distribution', as in {_EXAMPLE}.")
    except ValueError as error:
        problems.append((where, str(error)))
        return None
    return {key: read_prior(value, (*where, key), problems) for key, value in written.items()}


def _distribution(arguments: dict[str, object], where: Keys, problems: Problems) -> Spec | None:
    typed = str(arguments.pop("distribution"))
    name = next((choice for choice in DISTRIBUTIONS if choice.lower() == typed.lower()), None)
    if name is None:
        raise ValueError(unknown_name("distribution", typed, list(DISTRIBUTIONS)))
    forms = DISTRIBUTIONS[name]
    keys: dict[str, Any] = {key: (_NUMBERS, None) for form in forms for key in form}
    if not _is_valid(arguments, create_model(name, __base__=Table, **keys), where, problems):
        return None
    if set(arguments) not in map(set, forms):
        raise ValueError(f"{name} takes {'; or '.join(map(', '.join, forms))}.")
    with suppress(ValueError, ParameterValueError):
        family: Any = UniformAngle if name == "UniformAngle" else getattr(pm, name)
        prior = family.dist(**{k: np.array(v, float) for k, v in arguments.items()})
        with np.errstate(all="ignore"):
            if np.isfinite(pm.logp(prior, support_point(prior)).eval(mode=INTERPRETED)).all():
                return prior
    given = ", ".join(f"{key} = {value}" for key, value in arguments.items())
    raise ValueError(
        f"There is no {name} with {given}. Scales must be positive, and lower below upper."
    )


def _is_valid(value: object, annotation: Any, where: Keys, problems: Problems) -> bool:
    try:
        TypeAdapter(annotation).validate_python(value)
    except ValidationError as error:
        problems += [((*where, *keys), text) for keys, text in explain(error, annotation)]
        return False
    return True
