"""The format of saved fits: one NetCDF file, with no pickle and no code in it.

The fit's groups are ArviZ's. Beside them, the group ``terracal`` has the format's version, the kind
of model and a `Header` as attributes, and the model's data in its child ``content``.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import zip_longest
from pathlib import Path
from typing import Any, TypedDict

import numpy as np
import xarray as xr

from ..core.model import CalibrationModel, added_names, internals
from ..core.types import FilePath
from ..priors.encoding import decode
from ..priors.parameters import USER, Choice, Layer
from ..priors.specs import Spec
from .migrations import FORMAT_VERSION, migrate
from .netcdf import write_netcdf

_GROUP = "terracal"


class Header(TypedDict, total=False):
    """A saved model's priors and added terms. It is empty for an emulator or a warp."""

    priors: dict[str, dict[str, Any]]  # as `Fingerprint.priors`
    added_terms: list[str]


@dataclass(frozen=True)
class Saved:
    kind: str
    content: xr.DataTree
    header: Header = field(default_factory=lambda: Header())
    fit: xr.DataTree = field(default_factory=xr.DataTree)
    version: int = FORMAT_VERSION  # the file's; the content and header are in the present format


def write(saved: Saved, path: FilePath) -> None:
    tree = saved.fit.copy()
    for node in tree.subtree:
        node.attrs = {k: _attribute(v) for k, v in node.attrs.items() if v is not None}
        for name, variable in node.data_vars.items():
            if variable.dtype == object:
                node[str(name)] = _unboxed(variable)
    header = json.dumps(saved.header)
    attrs = {"format_version": FORMAT_VERSION, "kind": saved.kind, "header": header}
    tree[_GROUP] = xr.DataTree(xr.Dataset(attrs=attrs), {"content": saved.content})
    write_netcdf(tree, path)


def _attribute(value: Any) -> object:
    """Encode a value as a NetCDF attribute, which can be neither boolean nor nested."""
    if isinstance(value, bool | np.bool_):
        return int(value)
    try:
        is_plain = np.ndim(value) < 2 and np.asarray(value).dtype.kind in "iufUS"
    except ValueError:  # a ragged list
        is_plain = False
    return value if is_plain else json.dumps(value, default=str)


def _unboxed(variable: xr.DataArray) -> xr.DataArray:
    """Convert numbers held as objects, as by ``pm.sample_smc``, to floats. NaN pads short lists."""
    cells = list(variable.values.flat)
    if any(isinstance(cell, str) for cell in cells):
        return variable
    if not any(map(np.ndim, cells)):
        return variable.astype(float)
    padded = np.array(list(zip_longest(*map(np.ravel, cells), fillvalue=np.nan)), float).T
    dims = (*variable.dims, f"{variable.name}_entry")
    return xr.DataArray(padded.reshape(*variable.shape, -1), dims=dims, attrs=variable.attrs)


def read(path: FilePath) -> Saved:
    path = Path(path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    try:
        with xr.open_datatree(path, engine="h5netcdf") as opened:
            attrs = opened.children[_GROUP].attrs if _GROUP in opened.children else {}
            version = attrs.get("format_version")
            tree = opened.load() if version and version <= FORMAT_VERSION else None
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise ValueError(
            f"{path} is truncated, damaged or not NetCDF ({error}). Copy or save it again."
        ) from None
    if version is None:
        raise ValueError(f"{path} was not written by tc.save. Open it with arviz.from_netcdf.")
    if tree is None:
        raise ValueError(
            f"{path} has format {version}, from a newer terracal than this one, which reads up to "
            f"format {FORMAT_VERSION}. Upgrade terracal."
        )
    for node in tree.subtree:
        for variable in node.variables.values():
            variable.encoding = {}  # it describes this file, and would be forced on the next
    group = tree.children[_GROUP]
    migrate(group)
    header = json.loads(group.attrs["header"])
    content = group.children["content"].copy()
    return Saved(group.attrs["kind"], content, header, tree.drop_nodes(_GROUP), version)


def header_of(model: CalibrationModel) -> Header:
    """Return a model's header. It holds the default priors too, since later defaults may differ."""
    priors = internals(model).parameters.fingerprint.priors
    return {"priors": priors, "added_terms": added_names(model)}


def decode_priors(header: Header, given: Mapping[str, Spec]) -> list[Layer]:
    entries = header["priors"]
    unsaved = {n: e["text"] for n, e in entries.items() if "prior" not in e and e["origin"] == USER}
    if missing := {name: text for name, text in unsaved.items() if name not in given}:
        raise ValueError(
            f"These priors were code, which files do not hold: {missing}. Pass them again: "
            "tc.load(path, priors={...})."
        )
    if extra := sorted(set(given) - set(unsaved)):
        raise ValueError(f"The file holds the prior of {extra[0]!r}. Swap it by with_priors.")
    prior_sets = [
        e["origin"] for name, e in entries.items() if "prior" not in e and name not in unsaved
    ]
    saved = {n: Choice(decode(e["prior"]), e["origin"]) for n, e in entries.items() if "prior" in e}
    return [*prior_sets, saved | dict(given)]
