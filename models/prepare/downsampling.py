"""From millions of pixels to the few hundred points that a calibration needs."""

from collections.abc import Mapping
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from ..core.messages import warn
from .observations import is_scene
from .pixels import at_points, bounds, like, prepared, shared_pixels
from .quadtree import Boxes, quadtree

_CANDIDATES = 200  # pixels looked at for each one kept


def downsample(
    sources: Mapping[str, xr.Dataset | pd.DataFrame],
    n: int = 400,
    *,
    method: Literal["uniform", "quadtree"] = "uniform",
    shared: bool = True,
    seed: int | None = None,
) -> dict[str, xr.Dataset]:
    """Reduce scenes to at most `n` points each, about one origin.

    Parameters
    ----------
    sources
        Scenes by name, from `read_insar` or `observations`, on any grids. A table from
        `read_stations` is kept whole, as one source for each component, and so is tilt.
    n
        How many points to keep of each scene.
    method
        "uniform" keeps single pixels, evenly spread. "quadtree" averages square boxes, smaller
        where the scenes vary, and weights each by its number of pixels (Gu and Anderson 2018,
        section 4.1).
    shared
        Whether all scenes get the same points, from the pixels that all of them cover. That makes
        a fit much faster. Otherwise each is sampled on its own, over its whole extent.
    seed
        For "uniform": draw each pixel at random from its patch, instead of taking the central
        one. Refitting with another seed shows whether `n` is enough.

    Returns
    -------
    dict of xarray.Dataset
        Sources for `multi_source_model`. `plot_downsampling` shows them.
    """
    if method not in ("uniform", "quadtree"):
        raise ValueError(f"method={method!r} must be 'uniform' or 'quadtree'.")
    if isinstance(n, bool) or not isinstance(n, int | np.integer) or n < 1:
        raise ValueError(f"n={n!r} must be a positive whole number of points, such as 400.")
    result = prepared(sources)
    scenes = {name: source for name, source in result.items() if is_scene(source)}
    groups = [scenes] if shared and scenes else [{name: each} for name, each in scenes.items()]
    for group in groups:
        x, indices = shared_pixels(group)
        if len(x) < min(source.sizes["point"] for source in group.values()) / 4:
            message = (
                f"The sources share only {len(x):,} pixels, under a quarter of any one's. Pass "
                "shared=False to use the whole of each."
            )
            if len(x) < n:
                raise ValueError(message)
            warn(message)
        if method == "uniform":
            picks = _spread_evenly(x, int(n), seed)
            for name, source in group.items():
                result[name] = at_points(source.isel(point=indices[name][picks]), x[picks])
        else:
            result |= _average_in_boxes(group, x, indices, int(n))
    return result


def _spread_evenly(x: np.ndarray, n: int, seed: int | None) -> np.ndarray:
    """Cut the pixels into n compact patches of equal count, and take one from each."""
    if len(x) <= n:
        return np.arange(len(x))
    rng = np.random.default_rng(seed or 0)
    candidates = rng.choice(len(x), min(len(x), _CANDIDATES * n), replace=False, shuffle=False)
    patches, picks = [(candidates, n)], []
    while patches:
        patch, count = patches.pop()
        points = x[patch]
        if count == 1:
            central = np.argmin(((points - points.mean(axis=0)) ** 2).sum(axis=1))
            picks.append(patch[central] if seed is None else rng.choice(patch))
            continue
        # Cut between whole strips of square patches, so that an odd count leaves no slivers.
        extent = np.subtract(*bounds(points)[::-1])
        aspect = extent.max() / extent.min() if extent.min() else count
        strips = int(np.clip(round(np.sqrt(count * aspect)), 2, count))
        first = round(count * (strips // 2) / strips)
        cut = len(patch) * first // count
        patch = patch[np.argpartition(points[:, np.argmax(extent)], cut)]
        patches += [(patch[:cut], first), (patch[cut:], count - first)]
    return np.sort(picks)


def _average_in_boxes(
    sources: Mapping[str, xr.Dataset], x: np.ndarray, indices: Mapping[str, np.ndarray], n: int
) -> dict[str, xr.Dataset]:
    images = {
        name: (
            source["value"].to_numpy()[indices[name]].astype(float, copy=False),
            source["weight"].to_numpy()[indices[name]] if "weight" in source else None,
        )
        for name, source in sources.items()
    }
    boxes = quadtree(x, list(images.values()), n)
    position_weights = next(iter(images.values()))[1]
    centres = np.column_stack([_mean(boxes, x[:, k], position_weights) for k in (0, 1)])
    result = {}
    for name, source in sources.items():
        values, weights = images[name]
        total = np.bincount(boxes.label, weights).astype(float)
        variables = {"value": _mean(boxes, values, weights), "weight": total}
        if "sd" in source:
            errors = source["sd"].to_numpy()[indices[name]] * (1 if weights is None else weights)
            variables["sd"] = np.sqrt(np.bincount(boxes.label, errors**2)) / total
        if "look" in source and "point" in source["look"].dims:
            looks = source["look"].to_numpy()
            look = np.column_stack([_mean(boxes, c[indices[name]], weights) for c in looks.T])
            variables["look"] = look / np.linalg.norm(look, axis=1, keepdims=True)
        # Relative to each point, so that a box follows it to another origin.
        offset = boxes.corner - centres
        result[name] = like(source, centres, **variables).assign_coords(
            box_west=("point", offset[:, 0]),
            box_south=("point", offset[:, 1]),
            box_size=("point", boxes.size),
        )
    return result


def _mean(boxes: Boxes, values: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    weighted = values if weights is None else values * weights
    return np.bincount(boxes.label, weighted) / np.bincount(boxes.label, weights)
