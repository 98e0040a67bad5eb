"""From millions of pixels to the few hundred points that a calibration needs."""

import heapq
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from ..core.messages import log, require_choice
from .covariances import covariance_of, with_covariance
from .observations import BOX_MOMENTS, covariates_of, is_scene
from .origins import Source
from .pixels import at_points, bounds, like, prepared, shared_pixels

_CANDIDATES = 200  # pixels looked at for each one kept
_DEPTH = 16  # of the quadtree
# A peak is a patch that stands out by so many robust standard deviations. It is unresolved if
# few of the points that are kept lie above half of its height.
_PATCHES, _STANDS_OUT, _FEWEST_ON_A_PEAK = 16, 8.0, 3


def downsample(
    sources: Mapping[str, Source],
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
        "uniform" keeps single pixels, evenly spread; if those would miss a compact signal, a
        quarter of them are put around it. "quadtree" averages square boxes, smaller where the
        scenes vary, and weights each by its number of pixels (Gu and Anderson 2018, section 4.1).
    shared
        Whether all scenes get the same points, from the pixels that all of them cover. That makes
        a fit much faster. Otherwise each is sampled on its own, over its whole extent, as it is
        too if the common pixels are under a quarter of every scene's, or miss a scene's signal.
    seed
        For "uniform": draw each pixel at random from its patch, instead of taking the central
        one. Refitting with another seed shows whether `n` is enough.

    Returns
    -------
    dict of xarray.Dataset
        Sources for `multi_source_model`. Scenes keep their units. `plot_downsampling` shows them.

    References
    ----------
    Gu and Anderson (2018), Calibration of imperfect mathematical models by multiple sources of data
    with measurement bias, section 4.1.

    Examples
    --------
    >>> import terracal as tc
    >>> scenes = tc.simulated_images(side=30, images=2).sources  # 900 pixels each
    >>> kept = tc.downsample(scenes, 200)
    >>> {name: source.sizes["point"] for name, source in kept.items()}
    {'ascending_1': 200, 'descending_1': 200}
    """
    require_choice("method", method, ("uniform", "quadtree"))
    if isinstance(n, bool) or not isinstance(n, int | np.integer) or n < 1:
        raise ValueError(f"n={n!r} must be a positive whole number of points, such as 400.")
    result = prepared(sources)
    scenes = {name: source for name, source in result.items() if is_scene(source)}
    peaks = {name: _peak_of(scene, int(n)) for name, scene in scenes.items()}
    for x, indices in _groups(scenes, peaks, shared):
        group = {name: scenes[name] for name in indices}
        if method == "uniform":
            picks = _pick(x, [peak for name in group if (peak := peaks[name])], int(n), seed)
            for name, source in group.items():
                result[name] = at_points(source.isel(point=indices[name][picks]), x[picks])
        else:
            result |= _average_in_boxes(group, x, indices, int(n))
    return result


def box_places(source: xr.Dataset) -> np.ndarray | None:
    """Four offsets (4, n, 2) from each quadtree box's centre, or None if it has no boxes.

    They have the pixels' mean and covariance, so they average a quadratic exactly, whatever the
    box's gaps. For a whole square they are Gauss's points.
    """
    if not all(key in source.coords for key in BOX_MOMENTS):
        return None
    xx, xy, yy = (source[key].to_numpy() for key in BOX_MOMENTS)
    variances, axes = np.linalg.eigh(np.array([[xx, xy], [xy, yy]]).T)
    roots = (axes * np.sqrt(variances.clip(0))[:, None]) @ axes.mT
    return np.einsum("nab,cb->cna", roots, [[1, 1], [1, -1], [-1, 1], [-1, -1]])


class _Peak(NamedTuple):
    """The square patches in which a scene's signal is above half of its height."""

    centres: np.ndarray  # (m, 2)
    side: float

    def covers(self, x: np.ndarray, widths: float = 0) -> np.ndarray:
        """Return a mask of the points on it, or within so many times its width of it."""
        reach = self.side * (0.5 + widths * np.sqrt(len(self.centres)))
        low, high = bounds(self.centres)
        mask = ((x > low - reach) & (x < high + reach)).all(1)
        mask[mask] = KDTree(self.centres).query(x[mask], p=np.inf)[0] <= reach
        return mask


def _peak_of(scene: xr.Dataset, n: int) -> _Peak | None:
    """Look for one in the medians of patches far smaller than the spacing of n points."""
    step = max(1, scene.sizes["point"] // (_CANDIDATES * n))
    x, values = scene["x"].to_numpy()[::step], scene["value"].to_numpy()[::step]
    side = np.sqrt(np.ptp(x, axis=0).prod() / min(_PATCHES * n, len(x) / 6))
    if not side:
        return None
    patches = pd.Series(values).groupby(list((x // side).T))
    heights = patches.median()[patches.size() >= 4] - np.median(values)
    if not (highest := heights.abs().max()) > _STANDS_OUT * 1.48 * heights.abs().median():
        return None
    return _Peak((np.array(list(heights.index[heights.abs() > highest / 2])) + 0.5) * side, side)


def _groups(
    scenes: Mapping[str, xr.Dataset], peaks: Mapping[str, _Peak | None], shared: bool
) -> list[tuple[np.ndarray, dict[str, np.ndarray]]]:
    """Return the `shared_pixels` of all the scenes, or those of each if sharing loses too much."""
    if shared and len(scenes) > 1:
        x, indices = shared_pixels(scenes)
        is_enough = len(x) >= min(scene.sizes["point"] for scene in scenes.values()) / 4
        if is_enough and all(p.covers(x).sum() >= _FEWEST_ON_A_PEAK for p in peaks.values() if p):
            return [(x, indices)]
        log.info("The scenes overlap too little to share points, so each keeps its own.")
    return [shared_pixels({name: scene}) for name, scene in scenes.items()]


def _pick(x: np.ndarray, peaks: list[_Peak], n: int, seed: int | None) -> np.ndarray:
    """Choose n pixels evenly, but with a quarter around any peaks that those would miss."""
    picks = _spread_evenly(x, n, seed)
    missed = [peak for peak in peaks if peak.covers(x[picks]).sum() < _FEWEST_ON_A_PEAK]
    is_near = np.any([peak.covers(x, widths=1) for peak in missed], axis=0)
    if not (count := min(n // 4, int(is_near.sum()))) or is_near[picks].sum() >= count:
        return picks
    parts = (np.flatnonzero(is_near), count), (np.flatnonzero(~is_near), n - count)
    return np.sort(np.concatenate([own[_spread_evenly(x[own], m, seed)] for own, m in parts]))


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
    centres = np.column_stack([boxes.mean(x[:, k], position_weights) for k in (0, 1)])
    east, north = (x[:, k] - centres[boxes.label, k] for k in (0, 1))
    moments = [
        boxes.mean(a * b, position_weights)
        for a, b in [(east, east), (east, north), (north, north)]
    ]
    result = {}
    for name, source in sources.items():
        values, weights = images[name]
        total = np.bincount(boxes.label, weights).astype(float)
        variables = {"value": boxes.mean(values, weights), "weight": total}
        for other in covariates_of(source):
            variables[other] = boxes.mean(source[other].to_numpy()[indices[name]], weights)
        if "sd" in source:
            errors = source["sd"].to_numpy()[indices[name]] * (1 if weights is None else weights)
            variables["sd"] = np.sqrt(np.bincount(boxes.label, errors**2)) / total
        if "look" in source and "point" in source["look"].dims:
            looks = source["look"].to_numpy()
            look = np.column_stack([boxes.mean(c[indices[name]], weights) for c in looks.T])
            variables["look"] = look / np.linalg.norm(look, axis=1, keepdims=True)
        # Relative to each point, so that a box follows it to another origin.
        offset = boxes.corner - centres
        result[name] = (
            like(source, centres, **variables)
            .assign_coords(
                box_west=("point", offset[:, 0]),
                box_south=("point", offset[:, 1]),
                box_size=("point", boxes.size),
            )
            .assign_coords({key: ("point", m) for key, m in zip(BOX_MOMENTS, moments, strict=True)})
        )
        if (covariance := covariance_of(source)) is not None:
            averaging = np.zeros((len(total), len(covariance)))
            shares = (1 if weights is None else weights) / total[boxes.label]
            np.add.at(averaging, (boxes.label, indices[name]), shares)
            averaged = averaging @ covariance @ averaging.T
            result[name] = with_covariance(result[name], averaged)
    return result


class Boxes(NamedTuple):
    label: np.ndarray  # (pixels,) the box of each
    corner: np.ndarray  # (boxes, 2) south-west
    size: np.ndarray  # (boxes,)

    def mean(self, values: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
        weighted = values if weights is None else values * weights
        return np.bincount(self.label, weighted) / np.bincount(self.label, weights)


def quadtree(
    x: np.ndarray, images: Sequence[tuple[np.ndarray, np.ndarray | None]], n: int
) -> Boxes:
    """At most n square boxes over the pixels x, for images given as (values, weights).

    The box with the largest sum of squares about its mean is split first, since that sum is what
    replacing its pixels by their mean loses. In Morton order every box is one run of pixels, so
    running sums give any box's scatter at once, and the pixels are visited a fixed number of times
    however deep the tree grows.
    """
    low, high = bounds(x)
    side = (high - low).max() * (1 + 1e-9) or 1.0
    column, row = (((x[:, k] - low[k]) * (2**_DEPTH / side)).astype(np.uint32) for k in (0, 1))
    # Each number below 2**_DEPTH with a zero put before each of its bits.
    numbers = np.arange(2**_DEPTH, dtype=np.uint32)
    spread = np.bitwise_or.reduce([(numbers >> bit & 1) << 2 * bit for bit in range(_DEPTH)])
    # The index rides in the low bits, because sorting values is far faster than argsort.
    keys = (spread[column] | spread[row] << 1).astype(np.uint64) << 32
    keys |= np.arange(len(x), dtype=np.uint64)
    keys.sort()
    order = (keys & 0xFFFFFFFF).astype(np.intp)
    sums = [_running_sums(values, weights, order) for values, weights in images]

    def entry(code: int, level: int, start: int, stop: int) -> tuple[float, int, int, int, int]:
        scatter = 0.0
        for weight, total, squares in sums:
            size = stop - start if weight is None else weight[stop] - weight[start]
            scatter += squares[stop] - squares[start] - (total[stop] - total[start]) ** 2 / size
        return -max(scatter, 0.0), level, code, start, stop

    waiting, leaves = [entry(0, 0, 0, len(x))], []
    while waiting:
        box = heapq.heappop(waiting)
        _, level, code, start, stop = box
        if stop - start == 1 or level == _DEPTH:
            leaves.append(box)
            continue
        codes = [code + (k << 2 * (_DEPTH - level - 1)) for k in range(4)]
        cuts = start + np.searchsorted(keys[start:stop], np.array(codes, np.uint64) << 32)
        runs = zip(codes, cuts, [*cuts[1:], stop], strict=True)
        children = [(c, level + 1, a, b) for c, a, b in runs if b > a]
        if len(waiting) + len(leaves) + len(children) > n:
            leaves += [box, *waiting]
            break
        for child in children:
            heapq.heappush(waiting, entry(*child))

    levels, _, starts, stops = np.array(sorted((box[1:] for box in leaves), key=lambda b: b[2])).T
    label = np.empty(len(x), dtype=np.intp)
    label[order] = np.repeat(np.arange(len(leaves)), stops - starts)
    first = order[starts]
    cell = np.column_stack([column[first], row[first]]) >> (_DEPTH - levels)[:, None]
    size = side / 2.0**levels
    return Boxes(label, low + cell * size[:, None], size)


def _running_sums(
    values: np.ndarray, weights: np.ndarray | None, order: np.ndarray
) -> tuple[np.ndarray | None, np.ndarray, np.ndarray]:
    # Standardised, so that each image has the same say whatever its units.
    z = values[order]
    z -= z.mean()
    z /= z.std() or 1.0
    w = None if weights is None else weights[order] / weights.mean()
    weighted = z if w is None else w * z
    running = partial(np.cumulative_sum, include_initial=True)
    return None if w is None else running(w), running(weighted), running(weighted * z)
