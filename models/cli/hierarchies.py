"""Which hierarchies there are, found without importing any."""

import importlib
from pathlib import Path
from types import ModuleType


def hierarchies(having: str = "study") -> dict[str, Path]:
    """The folder, by name, of each that has this module: ``study``, or ``model`` for all."""
    found = sorted(Path(__file__).parents[1].glob(f"*/{having}.py"))
    return {path.parent.name: path.parent for path in found if path.parent.name != "core"}


def hierarchy_module(name: str, module: str) -> ModuleType:
    return importlib.import_module(f"..{name}.{module}", __package__)
