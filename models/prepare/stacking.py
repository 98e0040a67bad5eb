"""The mean of several images with one look direction."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import xarray as xr

from .covariances import covariance_of, with_covariance
from .measurements import in_units
from .observations import covariates_of
from .pixels import prepare_maps, shared_pixels, source_like
from .units import units_of

_MAX_ANGLE = 1.0  # degrees; neighbouring tracks differ by several


def stack(images: Sequence[xr.Dataset] | Mapping[str, xr.Dataset]) -> xr.Dataset:
    """Average images that have one look direction, on the pixels that they share.

    Parameters
    ----------
    images
        A list or dict of k scenes. Interferograms that span different times must be rates.

    Returns
    -------
    xarray.Dataset
        One source, in the first one's units. Its noise variance is the sum of the images' over k²
        (the paper's Lemmas 3 and 4). So ``weight`` is k, and a model's estimate of the noise
        is that of one image; and ``sd`` or ``covariance`` is given if every image has one.
        ``attrs["scatter_sd"]`` is the stack's error, noise and bias together, as estimated from
        the images' scatter about it once their offsets are removed.

    References
    ----------
    Gu and Anderson (2018), Calibration of imperfect mathematical models by multiple sources of data
    with measurement bias, section 2.2.

    Examples
    --------
    >>> import terracal as tc
    >>> images = tc.simulated_images().sources
    >>> ascending = tc.stack([images["ascending_1"], images["ascending_2"]])
    >>> ascending.sizes["point"], float(ascending["weight"][0])
    (169, 2.0)
    """
    if isinstance(images, xr.Dataset) or not isinstance(images, Mapping | Sequence) or not images:
        raise ValueError("Pass a list or a dict of the images to stack.")
    if not isinstance(images, Mapping):
        images = {f"image {k}": image for k, image in enumerate(images, 1)}
    sources = prepare_maps(images)
    if tilts := [name for name, source in sources.items() if "tilt" in source]:
        raise ValueError(f"{tilts[0]!r} is tilt, not an image. Give it to the model as it is.")
    units = next(filter(None, (units_of(source["value"]) for source in sources.values())), None)
    sources = {name: in_units(source, units, f"{name!r}") for name, source in sources.items()}
    for variable in ("look", "sd", "covariance"):
        lacking = [name for name, source in sources.items() if variable not in source]
        if 0 < len(lacking) < len(sources):
            raise ValueError(f"{lacking} have no {variable}, unlike the rest. Give it to all.")
    x, indices = shared_pixels(sources)
    if not len(x):
        raise ValueError(f"No pixel is in all of {list(sources)}. Give the model each as a source.")

    def on_shared(name: str, variable: str) -> np.ndarray:
        values = sources[name].get(variable, xr.DataArray(1.0))
        return values.to_numpy()[indices[name]] if "point" in values.dims else values.to_numpy()

    k = len(sources)
    first, *others = sources
    mean = np.asarray(sum(on_shared(name, "value") for name in sources)) / k
    variance = np.asarray(sum(1 / on_shared(name, "weight") for name in sources)) / k**2
    variables = {"value": mean, "weight": np.full(len(x), 1 / variance)}
    for covariate in covariates_of(sources[first]):
        columns = [on_shared(name, covariate) for name in sources if covariate in sources[name]]
        variables[covariate] = np.mean(columns, axis=0)
    if "sd" in sources[first]:
        variables["sd"] = np.sqrt(sum(on_shared(name, "sd") ** 2 for name in sources)) / k
    if "look" in sources[first]:
        look = total = on_shared(first, "look")
        for name in others:
            other = on_shared(name, "look")
            _check_parallel(first, look, name, other)
            total = total + other
        look = total / k
        if look.ndim == 2:
            variables["look"] = look
    result = source_like(sources[first], x, **variables)
    if units:
        result["value"].attrs = result["value"].attrs | {"units": units}
    if "look" in result and "look" not in variables:
        result["look"] = result["look"].copy(data=look)
    if "covariance" in sources[first]:
        covariances = [
            covariance_of(source.isel(point=indices[name])) for name, source in sources.items()
        ]
        result = with_covariance(result, np.mean(np.array(covariances), axis=0) / k)
    if k > 1 and len(x) > 1:
        scatter = sum(np.var(on_shared(name, "value") - mean, ddof=1) for name in sources)
        result.attrs["scatter_sd"] = float(np.sqrt(scatter / (k * (k - 1))))
    return result


def _check_parallel(name: str, look: np.ndarray, other_name: str, other: np.ndarray) -> None:
    dot = partial(np.einsum, "...i,...i")
    cosine = np.min(dot(look, other) / np.sqrt(dot(look, look) * dot(other, other)))
    angle = np.degrees(np.arccos(np.clip(cosine, -1, 1)))
    if angle > _MAX_ANGLE:
        raise ValueError(
            f"The look directions of {name!r} and {other_name!r} differ by {angle:.1f}°. Stack "
            "each track on its own, and give the model one source for each."
        )
