"""``tc.save`` and ``tc.load``, and the names that saved files give the models."""

import os
from collections.abc import Callable, Mapping
from typing import Any

import pymc as pm
import xarray as xr

from .core.model import CalibrationModel, calibration_model, internals, restored
from .core.types import FilePath
from .deformation.model import DeformationModel
from .deformation.registration.warp import Warp, warp_from_tree, warp_to_tree
from .emulation.emulator import Emulator, emulator_from_tree, emulator_to_tree
from .gia.model import GIAModel
from .inference.pointwise import relabel_log_likelihood
from .io.saved import Saved, decode_priors, header_of, read, write
from .multi_fidelity.model import MultiFidelityModel
from .multi_source.model import MultiSourceModel
from .priors.specs import Spec

MODELS: dict[str, type[CalibrationModel]] = {
    "multi_source": MultiSourceModel,
    "multi_fidelity": MultiFidelityModel,
    "deformation": DeformationModel,
    "gia": GIAModel,
}


def save(
    model: CalibrationModel | Emulator | Warp,
    fit: xr.DataTree | FilePath | None = None,
    path: FilePath | None = None,
) -> None:
    """Save a model with its fit, ``save(model, fit, path)``; or ``save(emulator_or_warp, path)``.

    The file holds the draws, data, settings and priors, and plain ArviZ opens it. It replaces
    an earlier file only once it is complete.

    Parameters
    ----------
    model
        A model, an emulator or a warp.
    fit : xarray.DataTree
        The model's fit. An emulator or a warp has none.
    path
        The NetCDF file to write, such as ``"fit.nc"``.

    Examples
    --------
    >>> import arviz as az
    >>> import terracal as tc
    >>> model = tc.multi_source_model(tc.simulated_images(side=8, images=2).sources)
    >>> tc.save(model, tc.fit(model, method="laplace", seed=1), "fit.nc")
    >>> "depth" in az.from_netcdf("fit.nc").posterior
    True
    """
    if path is None and isinstance(fit, str | os.PathLike):
        fit, path = None, fit
    if path is None:
        raise ValueError("Give a path: tc.save(model, fit, 'fit.nc').")
    if isinstance(model, pm.Model):
        model = calibration_model(model)
    if isinstance(model, Emulator):
        saved = Saved("emulator", emulator_to_tree(model))
    elif isinstance(model, Warp):
        saved = Saved("warp", warp_to_tree(model))
    elif kind := next((name for name, cls in MODELS.items() if isinstance(model, cls)), None):
        if not isinstance(fit, xr.DataTree):
            raise ValueError("A model is saved with its fit: tc.save(model, fit, 'fit.nc').")
        parameters = internals(model).parameters
        parameters.posterior(fit)  # refuses another model's fit
        fit = fit.copy()
        parameters.fingerprint.stamp(fit)
        saved = Saved(kind, internals(model).storage.to_tree(), header_of(model), fit)
    else:
        raise ValueError(f"A {type(model).__name__} is not a model, an emulator or a warp.")
    write(saved, path)


def load(
    path: FilePath, *, forward: Callable | None = None, priors: Mapping[str, Spec] | None = None
) -> Any:
    """Open what `save` wrote: ``(model, fit)``, or an emulator or a warp.

    Parameters
    ----------
    path
        The file.
    forward : callable, optional
        The forward model again, if it was your own function.
    priors : dict, optional
        Any prior that was code rather than a distribution of numbers, such as a hierarchical one.

    Examples
    --------
    >>> import terracal as tc
    >>> model = tc.multi_source_model(tc.simulated_images(side=8, images=2).sources)
    >>> tc.save(model, tc.fit(model, method="laplace", seed=1), "fit.nc")
    >>> model, fit = tc.load("fit.nc")
    >>> fit.attrs["call"]  # how to make it again
    "tc.fit(model, method='laplace', seed=1)"
    """
    saved = read(path)
    if saved.kind == "emulator":
        return emulator_from_tree(saved.content)
    if saved.kind == "warp":
        return warp_from_tree(saved.content)
    if saved.kind not in MODELS:
        raise ValueError(
            f"{path} holds a {saved.kind!r} model, which this terracal lacks. Upgrade it."
        )
    layers = decode_priors(saved.header, priors or {})
    model = restored(MODELS[saved.kind], saved.content, layers, forward)
    parameters, fit = internals(model).parameters, saved.fit
    # An added term with draws, such as a deterministic, leaves the others' posterior unchanged.
    added = saved.header["added_terms"]
    parameters.fingerprint.unsaved_terms = [name for name in added if name not in fit["posterior"]]
    if priors:
        parameters.posterior(fit)
    parameters.fingerprint.stamp(fit)  # the two belong together, whatever this machine computes
    if saved.version < 4:
        relabel_log_likelihood(model, fit)
    return model, fit
