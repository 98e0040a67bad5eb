"""The model's data in a saved file."""

import json
from dataclasses import asdict

import numpy as np
import xarray as xr

from ..core.interfaces import Storage
from .data import MultiSourceData, layout_of
from .displacement import Displacement
from .mean import forward_models
from .mean.forward_models import GivenForward, is_serialisable
from .mean.trials import working_trial
from .options import Options


class MultiSourceStorage(Storage[MultiSourceData]):
    """The model's saved form, which holds no code. A user's function is checked by its output."""

    def to_tree(self) -> xr.DataTree:
        data, tree = self.data, forward_models.to_tree(self.data.models)
        for i, source in enumerate(data.sources.values()):
            tree[f"source_{i}"] = _storable(source)
        tree.attrs["sources"] = json.dumps(list(data.sources))
        if not all(map(is_serialisable, data.models.functions)):
            theta, output = working_trial(data.models, data.forward_at_data, self.parameters)
            attrs = {"parameters": json.dumps(theta, default=_to_json)}
            tree["forward_check"] = xr.DataArray(output, dims="checked", attrs=attrs)
        if data.displacement:
            tree["displacement"] = data.displacement.to_dataset()
        tree.attrs["options"] = json.dumps(asdict(data.options), default=_to_json)
        return tree

    @staticmethod
    def from_tree(tree: xr.DataTree, forward: GivenForward | None) -> MultiSourceData:
        forward = forward_models.from_tree(tree, forward)
        sources = {}
        for i, name in enumerate(json.loads(tree.attrs["sources"])):
            source = sources[name] = tree.children[f"source_{i}"].to_dataset()
            source.attrs = json.loads(source.attrs["json"])
        options = Options(**json.loads(tree.attrs["options"]))
        output = tree.dataset.get("forward_check")
        node = tree.children.get("displacement")
        displacement = None if node is None else Displacement.from_dataset(node.to_dataset())
        return MultiSourceData(sources, layout_of(sources), forward, options, displacement, output)


def _storable(source: xr.Dataset) -> xr.Dataset:
    """Return a source without any attributes and objects of the user's that NetCDF refuses."""
    kept = source.drop_vars([k for k, v in source.variables.items() if v.dtype.kind in "Oc"])
    kept = kept.copy().drop_encoding()
    for variable in kept.variables.values():
        variable.attrs = {k: v for k, v in variable.attrs.items() if isinstance(v, str)}
    attrs = {str(key): value for key, value in source.attrs.items()}
    kept.attrs = {"json": json.dumps(attrs, default=_to_json)}
    return kept


def _to_json(value: object) -> object:
    array = np.asarray(value)
    return array.tolist() if array.dtype.kind in "biuf" else str(value)
