"""The multi-source model's data in a saved file. Code is never saved, nor run from a file."""

import json
from typing import Any

import numpy as np
import xarray as xr

from ..core.types import Draw
from ..emulation.emulator import Emulator, Surrogate, surrogate_of
from .built_in import from_name, name_of
from .forward_model import Forward, Projected


def to_tree(sources: dict[str, xr.Dataset], forward: Forward) -> xr.DataTree:
    tree = xr.DataTree.from_dict(
        {f"source_{i}": _storable(source) for i, source in enumerate(sources.values())}
    )
    tree.attrs["sources"] = json.dumps(list(sources))
    if isinstance(forward, Emulator):
        tree["emulator"] = surrogate_of(forward).to_tree()
    elif isinstance(named := name_of(forward), str):
        tree.attrs["forward"] = named
    elif named:
        tree.attrs["forward_parts"] = json.dumps(named)
    else:
        tree.attrs["user_forward"] = getattr(forward, "__name__", type(forward).__name__)
    return tree


def from_tree(tree: xr.DataTree, forward: Forward | None) -> tuple[dict[str, xr.Dataset], Forward]:
    if forward is None:
        if "user_forward" in tree.attrs:
            raise ValueError(
                f"This fit used your own forward model, {tree.attrs['user_forward']!r}, and files "
                "hold no code. Pass it again: tc.load(path, forward=...)."
            )
        if "emulator" in tree:
            forward = Emulator(Surrogate.from_tree(tree.children["emulator"]))
        else:
            forward = from_name(
                tree.attrs.get("forward") or json.loads(tree.attrs["forward_parts"])
            )
    sources = {}
    for i, name in enumerate(json.loads(tree.attrs["sources"])):
        source = tree.children[f"source_{i}"].to_dataset()
        source.attrs = json.loads(source.attrs["json"])
        sources[name] = source
    return sources, forward


def forward_check(projected: Projected, parameters: Draw) -> xr.DataArray:
    """The forward model's output at some parameters, by which to know it again."""
    attrs = {"parameters": json.dumps({name: float(value) for name, value in parameters.items()})}
    return xr.DataArray(projected(parameters), dims="checked", attrs=attrs)


def require_same_forward(projected: Projected, check: Any) -> None:
    parameters, saved = json.loads(check.attrs["parameters"]), check.values
    difference = abs(projected(parameters) - saved).max()
    if not difference <= 1e-6 * abs(saved).max():
        raise ValueError(
            f"This is not the forward model that was fitted: at {parameters} its output differs "
            f"by up to {difference:.3g}. Pass the function as it was then."
        )


def _storable(source: xr.Dataset) -> xr.Dataset:
    """Without the attributes and objects that a user may have hung on it, and NetCDF refuses."""
    kept = source.drop_vars([k for k, v in source.variables.items() if v.dtype.kind in "Oc"])
    kept = kept.copy().drop_encoding()
    for variable in kept.variables.values():
        variable.attrs = {k: v for k, v in variable.attrs.items() if isinstance(v, str)}
    attrs = {str(key): value for key, value in source.attrs.items()}
    kept.attrs = {"json": json.dumps(attrs, default=_plain)}
    return kept


def _plain(value: object) -> object:
    array = np.asarray(value)
    return array.tolist() if array.dtype.kind in "biuf" else str(value)
