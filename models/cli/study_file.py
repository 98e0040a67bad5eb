"""Study files: a model's data, options and priors, in TOML.

A hierarchy takes part by having, in its folder:

- ``study.py``, with ``SCHEMA``, the `Section` of its own keys; ``build(tables, priors)``, which
  reads the data and returns the model; and ``write_demo(folder)``, which writes simulated inputs
  and returns the true parameters. ``tables["executor"]`` is the Dask client, or None.
- ``demo.toml``, the study file of those inputs.
"""

import codecs
import tomllib
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any, Literal

from ..core.model import CalibrationModel
from ..core.parallel import Executor
from ..core.schema import Checker, Section, arguments_of, child
from ..inference.fit import check_options, fit
from ..priors.parameters import Layer, unknown_name
from .hierarchies import hierarchies, hierarchy_module
from .study_priors import read_prior

_LARGEST_FILE = 1_000_000


@dataclass(frozen=True)
class Study:
    """A checked study file."""

    text: str
    hierarchy: ModuleType
    tables: dict[str, Any]
    priors: list[Layer]
    fit_options: dict[str, Any]

    def build(self, executor: Executor = None) -> CalibrationModel:
        return self.hierarchy.build(self.tables | {"executor": executor}, self.priors)


def study_module(name: str) -> ModuleType:
    """The ``study.py`` of the hierarchy with this name."""
    folder = name.replace("-", "_")
    if folder not in hierarchies():
        raise ValueError(unknown_name("model", name, list(hierarchies())))
    return hierarchy_module(folder, "study")


def read_study(path: Path) -> Study:
    """Check all of a study file, and open none of its data."""
    text = _read_text(path)
    try:
        written = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        hint = " In a path, write / for \\." if "\\" in text else ""
        raise ValueError(f"{path} is not valid TOML: {error}.{hint}") from None
    if not isinstance(written.get("model"), str):
        choices = " or ".join(f'"{name}"' for name in hierarchies())
        raise ValueError(f"{path}: Begin the file with model = {choices}.")
    try:
        hierarchy = study_module(written["model"])
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None

    common = {
        "model": str,
        "prior_set": Literal["default", "paper", "wide"],
        "priors": dict[str, Any],
        "fit": arguments_of(fit, without=["progressbar", "checkpoint"]),
    }
    checker = Checker(path.parent)
    tables = checker.check(
        written, Section(common | hierarchy.SCHEMA.keys, hierarchy.SCHEMA.required)
    )
    own = {
        name: read_prior(prior, checker, child("priors", name))
        for name, prior in (tables.get("priors") or {}).items()
    }
    options = tables.get("fit") or {}
    try:
        check_options("nuts", **{k: v for k, v in options.items() if type(v) is int})
    except ValueError as error:
        checker.complain("fit", str(error))
    if checker.problems:
        count = f" has {len(checker.problems)} problems" if len(checker.problems) > 1 else ""
        raise ValueError(f"{path}{count}: {' | '.join(checker.problems)}")
    priors = [tables.get("prior_set", "default"), own]
    return Study(text, hierarchy, tables, priors, options)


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
