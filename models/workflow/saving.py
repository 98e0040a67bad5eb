"""``tc.save`` and ``tc.load``: one NetCDF file, with no pickle and no code in it."""

import importlib
import json
import os
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from ..core.model import CalibrationModel
from ..priors.encoding import NotEncodableError, decode, encode
from ..priors.parameters import USER, Choice, Layer
from ..priors.specs import Spec
from ..priors.table import describe
from .files import atomic
from .hierarchies import hierarchies, hierarchy_module

type PathLike = str | os.PathLike[str]

FORMAT_VERSION = 1
_GROUP = "terracal"
_PACKAGE = __name__.partition(".")[0]
# What saves without a fit: its kind in the file, its module and its class.
_PARTS = {"emulator": ("emulation.emulator", "Emulator"), "warp": ("deformation.warp", "Warp")}


def save(
    model: Any, fit: xr.DataTree | PathLike | None = None, path: PathLike | None = None
) -> None:
    """Save a model with its fit, ``save(model, fit, path)``; or ``save(emulator_or_warp, path)``.

    The file holds the draws, data, settings and priors, and plain ArviZ opens it. It replaces
    an earlier file only once it is whole.
    """
    if path is None and isinstance(fit, str | os.PathLike):
        fit, path = None, fit
    if path is None:
        raise ValueError("Give a path: tc.save(model, fit, 'fit.nc').")
    if isinstance(model, CalibrationModel):
        if not isinstance(fit, xr.DataTree):
            raise ValueError("A model is saved with its fit: tc.save(model, fit, 'fit.nc').")
        model._posterior(fit)
        tree, kind = fit.copy(), model._kind
        header = {"priors": _encode_priors(model), "added_terms": model._added_names}
    elif kind := next((k for k, (_, name) in _PARTS.items() if type(model).__name__ == name), ""):
        tree, header = xr.DataTree(), {}
    else:
        raise ValueError(f"A {type(model).__name__} is not a model, an emulator or a warp.")
    for node in tree.subtree:
        node.attrs = {
            k: int(v) if isinstance(v, bool) else v for k, v in node.attrs.items() if v is not None
        }
    attrs = {"format_version": FORMAT_VERSION, "kind": kind, "header": json.dumps(header)}
    tree[_GROUP] = xr.DataTree(xr.Dataset(attrs=attrs), {"content": model._to_tree()})
    with atomic(path) as temporary:
        tree.to_netcdf(temporary, engine="h5netcdf")
    if lost := _unsaved(header):
        message = f"The prior of {', '.join(lost)} is code, which is not saved: pass it to tc.load."
        warnings.warn(message, stacklevel=2)
    _warn_of_added_terms(header)


def load(
    path: PathLike,
    *,
    forward: Callable[..., Any] | None = None,
    priors: Mapping[str, Spec] | None = None,
) -> Any:
    """Open what `save` wrote: ``(model, fit)``, or an emulator or a warp.

    Parameters
    ----------
    forward : callable, optional
        The forward model again, if it was your own function.
    priors : dict, optional
        Any prior that was code rather than a distribution of numbers, such as a hierarchical one.
    """
    tree = _read(Path(path).expanduser())
    own = tree.children[_GROUP]
    kind, header = own.attrs["kind"], json.loads(own.attrs["header"])
    content = own.children["content"].copy()
    if kind in _PARTS:
        module, name = _PARTS[kind]
        return getattr(importlib.import_module(f"{_PACKAGE}.{module}"), name)._from_tree(content)
    hierarchy = _hierarchy(kind, path)
    model = hierarchy._from_tree(content, _decode_priors(header, priors or {}), forward)
    _warn_of_added_terms(header)
    return model, tree.drop_nodes(_GROUP)


def _read(path: Path) -> xr.DataTree:
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    try:
        with xr.open_datatree(path, engine="h5netcdf") as opened:
            own = opened.children[_GROUP].attrs if _GROUP in opened.children else {}
            version = own.get("format_version")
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
    return tree


def _hierarchy(kind: str, path: PathLike) -> type[CalibrationModel]:
    if kind in hierarchies("model"):
        for value in vars(hierarchy_module(kind, "model")).values():
            if isinstance(value, type) and getattr(value, "_kind", None) == kind:
                return value
    raise ValueError(f"{path} holds a {kind!r} model, which this terracal lacks. Upgrade it.")


def _encode_priors(model: CalibrationModel) -> dict[str, Any]:
    """Defaults too, so that a saved fit keeps its priors whatever later defaults are."""
    entries = {}
    for name, choice in model._chosen.items():
        entries[name] = {"origin": choice.origin, "text": describe(choice.spec)}
        try:
            entries[name] |= {"prior": encode(choice.spec)}  # type: ignore[dict-item]
        except NotEncodableError:
            continue
    return entries


def _unsaved(header: dict[str, Any]) -> dict[str, str]:
    entries = header.get("priors", {}).items()
    return {name: e["text"] for name, e in entries if "prior" not in e and e["origin"] == USER}


def _decode_priors(header: dict[str, Any], given: Mapping[str, Spec]) -> list[Layer]:
    lost = _unsaved(header)
    if missing := {name: text for name, text in lost.items() if name not in given}:
        raise ValueError(
            f"These priors were code, which files do not hold: {missing}. Pass them again: "
            "tc.load(path, priors={...})."
        )
    if extra := sorted(set(given) - set(lost)):
        raise ValueError(f"The file holds the prior of {extra[0]!r}. Swap it by with_priors.")
    entries = header["priors"]
    sets = [e["origin"] for name, e in entries.items() if "prior" not in e and name not in lost]
    saved = {n: Choice(decode(e["prior"]), e["origin"]) for n, e in entries.items() if "prior" in e}
    return [*sets, saved | dict(given)]


def _warn_of_added_terms(header: dict[str, Any]) -> None:
    if added := header.get("added_terms"):
        warnings.warn(
            f"The draws include the terms {', '.join(added)} that were added inside `with model:`, "
            "but a saved model does not. Add them again after loading, before any new fit.",
            stacklevel=3,
        )
