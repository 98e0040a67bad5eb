"""Migrations from each format of saved files to the next, so that readers know only the last.

A step rewrites a file's group ``terracal`` in place. To change what is saved, write one more and
append it to `STEPS`, which raises `FORMAT_VERSION`. Its values are what the older files meant, so
they never follow a default.

Some keys were saved before the format's number was raised. A step therefore keeps any it finds.
"""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import xarray as xr


def _from_1_to_2(group: xr.DataTree) -> None:
    """Add the choice of Student's errors, and GIA's merging of repeated stations.

    The first files of format 1 also had no choice of solver, and one discrepancy for all sources.
    """
    kind, content = group.attrs["kind"], group.children["content"]
    if kind == "multi_source":
        _add(content, "options", solver="exact", neighbours=None, discrepancy_sources=None)
        _add(content, "options", errors="normal")
    if kind == "gia":
        _add(content, "settings", errors="normal", merge_repeats=False)


def _from_2_to_3(group: xr.DataTree) -> None:
    """Make a simulator's model a list of records, with a discrepancy and a warp in time.

    Emulators gained transforms, categorical and logarithmic inputs, and sizes that vary in time.
    A warp, which had been the best fit, gained its support and damping. In the course of format 2,
    the multi-source model gained elevations, covariates, vector parameters and means over boxes.
    """
    kind, content = group.attrs["kind"], group.children["content"]
    for node in content.subtree:
        if "emulator" in node.attrs:
            _add(node, "emulator", transform=None, categories={})
        if "smoothness" in node.attrs:  # the loadings of an emulator's level, or of the runs' warps
            arrays = node.to_dataset()
            node.attrs.setdefault("logarithmic", "[]")
            if "sizes" not in arrays:
                node["sizes"] = xr.ones_like(arrays["loadings"].isel(run=0), float)
            if "left_out" in arrays and "left_out_by_time" not in arrays:
                node["left_out_by_time"] = xr.ones_like(arrays["mean"])
    if kind == "multi_source":
        if "covariates" not in json.loads(content.attrs["options"]):
            # A variable of this name had no meaning, so it must gain none.
            for source in content.children.values():
                if "elevation" in source.variables:
                    source.dataset = source.to_dataset().rename(elevation="unused_elevation")
        _add(content, "options", covariates=None, by_source=None, dims=None, coords=None)
        _add(content, "options", box_means=False)
    if kind == "warp":
        spline = content.children["spline"]
        spline.attrs = {"support": "untested", "damping": 1.0} | spline.attrs
    if kind == "deformation":
        _add(content, "settings", time_warp=False)
    if kind in ("deformation", "multi_fidelity"):
        attrs = {"records": json.dumps([[None, None]]), "discrepancy": "none"}
        group["content"] = xr.DataTree(xr.Dataset(attrs=attrs), {"record_0": content.copy()})


def _from_3_to_4(group: xr.DataTree) -> None:
    """Add emulators' calendars, their inputs' units, and the choice whether to extrapolate.

    The multi-source model gained the points' spacing, without which it measures depths from
    elevation 0. A sum with a user-defined part began to get the elevations. The
    log-likelihood's new labels need the model, so ``tc.load`` gives them.
    """
    kind, content = group.attrs["kind"], group.children["content"]
    for node in content.subtree:
        if "emulator" in node.attrs:
            # False would refuse a wide prior that the fit was made with.
            _add(node, "emulator", input_units={}, extrapolate=None)
        if "layout" in node.attrs:
            with _edited(node, "layout") as layout:
                for coordinate in layout["coordinates"]:
                    coordinate.setdefault("calendar", None)
        if "user_forward" in node.attrs:
            node.attrs.setdefault("takes_elevations", 0)
    if kind == "multi_source":
        _add(content, "options", spacing=None)


def _from_4_to_5(group: xr.DataTree) -> None:
    """Add the multi-source model's multiscale bias, displacement, and slopes for images alone.

    Vecchia's solver began to average the Gaussian processes over boxes, as the exact one did.
    """
    if group.attrs["kind"] == "multi_source":
        content = group.children["content"]
        options = json.loads(content.attrs["options"])
        averaged = options["box_means"] and options["solver"] == "exact"
        _add(content, "options", scales=0, covariate_sources=None, box_covariance=averaged)


STEPS = (_from_1_to_2, _from_2_to_3, _from_3_to_4, _from_4_to_5)
FORMAT_VERSION = len(STEPS) + 1


def migrate(group: xr.DataTree) -> None:
    """Bring a file's group ``terracal`` to the present format."""
    for step in STEPS[group.attrs["format_version"] - 1 :]:
        step(group)
        group.attrs["format_version"] += 1


@contextmanager
def _edited(node: xr.DataTree, attribute: str) -> Iterator[dict[str, Any]]:
    """Yield an attribute's JSON as a dict, and write it back."""
    entries = json.loads(node.attrs[attribute])
    yield entries
    node.attrs[attribute] = json.dumps(entries)


def _add(node: xr.DataTree, attribute: str, **implied: object) -> None:
    """Add keys to an attribute's JSON, keeping the value of any that it already has."""
    with _edited(node, attribute) as entries:
        entries.update(implied | entries)
