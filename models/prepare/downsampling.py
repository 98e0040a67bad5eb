"""Downsampling of millions of pixels to a few hundred points: adaptive, uniform or quadtree."""

import heapq
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage

from ..core.messages import log, require_choice
from .covariances import covariance_of, with_covariance
from .observations import BOX_MOMENTS, covariates_of, is_scene
from .origins import Source
from .pixels import at_points, bounds, prepare_maps, shared_pixels, source_like

_CANDIDATES = 200  # pixels looked at for each one kept
_MAX_DEPTH = 16
_PATCHES = 16  # for each point kept, in the map of a scene's signal
# In robust standard deviations. Atmosphere often reaches it, and a signal passes twice that.
_NOISE_LEVEL = 4.0
_MIN_PEAK_PIXELS = 3  # shared pixels above half of a signal's maximum


def downsample(
    sources: Mapping[str, Source],
    n: int = 400,
    *,
    method: Literal["adaptive", "uniform", "quadtree"] = "adaptive",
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
        "adaptive" keeps single pixels: up to half follow any signal that stands out from a scene's
        noise, and the rest are evenly spread. "uniform" spreads all of them evenly. "quadtree"
        averages square boxes, smaller where the scenes vary, and weights each by its number of
        pixels (Gu and Anderson 2018, section 4.1).
    shared
        Whether all scenes get the same points, from the pixels that all of them cover. That makes
        a fit much faster. Otherwise each is sampled on its own, over its whole extent, as it is
        too if the common pixels are under a quarter of every scene's, or miss a scene's signal.
    seed
        Draw each single pixel at random from its patch, instead of taking the central one.
        Refitting with another seed shows whether `n` is enough.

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
    require_choice("method", method, ("adaptive", "uniform", "quadtree"))
    if isinstance(n, bool) or not isinstance(n, int | np.integer) or n < 1:
        raise ValueError(f"n={n!r} must be a positive whole number of points, such as 400.")
    result = prepare_maps(sources)
    scenes = {name: source for name, source in result.items() if is_scene(source)}
    signals = {name: signal for name in scenes if (signal := _detect_signal(scenes[name], int(n)))}
    for x, indices in _groups(scenes, signals, shared):
        group = {name: scenes[name] for name in indices}
        if method == "quadtree":
            result |= _average_in_boxes(group, x, indices, int(n))
            continue
        followed = [signals[name] for name in group if name in signals and method == "adaptive"]
        density = _sampling_density(x, followed) if followed else None
        picks = _stratified_sample(x, density, int(n), seed)
        for name, source in group.items():
            result[name] = at_points(source.isel(point=indices[name][picks]), x[picks])
    return result


def box_cubature_offsets(source: xr.Dataset) -> np.ndarray | None:
    """Return four cubature offsets (4, n, 2) from each quadtree box's centre, or None if no boxes.

    They have the pixels' mean and covariance, so they average a quadratic exactly, whatever the
    box's gaps. For a full square they are the Gauss–Legendre points.
    """
    if not all(key in source.coords for key in BOX_MOMENTS):
        return None
    xx, xy, yy = (source[key].to_numpy() for key in BOX_MOMENTS)
    variances, eigenvectors = np.linalg.eigh(np.array([[xx, xy], [xy, yy]]).T)
    covariance_sqrt = (eigenvectors * np.sqrt(variances.clip(0))[:, None]) @ eigenvectors.mT
    return np.einsum("nab,cb->cna", covariance_sqrt, [[1, 1], [1, -1], [-1, 1], [-1, -1]])


class _Signal(NamedTuple):
    """A scene's signal-to-noise ratio, on a grid of square patches."""

    z_score: np.ndarray  # (columns, rows) absolute residuals, in robust standard deviations
    corner: np.ndarray  # (2,) south-west
    side: float

    def sample(self, grid: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return the values at x of an array shaped like `z_score`, and zero beyond it."""
        column, row = (
            ((x[:, k] - self.corner[k]) / self.side + 1).clip(0, size + 1).astype(np.int32)
            for k, size in enumerate(grid.shape)
        )
        return np.pad(grid, 1)[column, row]


def _detect_signal(scene: xr.Dataset, n: int) -> _Signal | None:
    """Detect a signal by the robust z-scores of patch medians about a plane, or return None.

    The patches are far smaller than the spacing of n points.
    """
    size = scene.sizes["point"]
    subset = np.random.default_rng(0).choice(size, min(size, _CANDIDATES * n), replace=False)
    x, values = scene["x"].to_numpy()[subset], scene["value"].to_numpy()[subset]
    low, high = bounds(x)
    count = min(_PATCHES * n, len(x) / 6)
    side = max(np.sqrt((high - low).prod() / count), (high - low).max() / count) or 1.0
    cells = ((x - low) / side).astype(int)
    patches = pd.Series(values, dtype=float).groupby(list(cells.T))
    if len(medians := patches.median()[patches.size() >= 4]) < 2 * _PATCHES:
        return None  # too few to tell the noise level
    patch_indices, levels = np.array(list(medians.index)), medians.to_numpy()
    # A ramp is no signal. Least trimmed squares keeps a signal from tilting the fitted plane.
    design = np.column_stack([np.ones(len(levels)), patch_indices])
    is_close = np.ones(len(levels), bool)
    for _ in range(5):
        misfit = np.abs(levels - design @ np.linalg.lstsq(design[is_close], levels[is_close])[0])
        is_close = misfit <= np.median(misfit)
    # The median absolute deviation as a standard deviation, but no less than rounding.
    noise = max(1.48 * np.median(misfit), 1e-6 * np.abs(levels).max())
    z_score = np.zeros(cells.max(axis=0) + 1, np.float32)
    z_score[*patch_indices.T] = misfit / (noise or 1)
    return _Signal(z_score, low, side) if z_score.max() > 2 * _NOISE_LEVEL else None


def _groups(
    scenes: Mapping[str, xr.Dataset], signals: Mapping[str, _Signal], shared: bool
) -> list[tuple[np.ndarray, dict[str, np.ndarray]]]:
    """Return the `shared_pixels` of all scenes, or of each alone if sharing loses too much."""
    if shared and len(scenes) > 1:
        x, indices = shared_pixels(scenes)
        is_enough = len(x) >= min(scene.sizes["point"] for scene in scenes.values()) / 4
        on_peaks = (s.sample(s.z_score > s.z_score.max() / 2, x).sum() for s in signals.values())
        if is_enough and all(count >= _MIN_PEAK_PIXELS for count in on_peaks):
            return [(x, indices)]
        log.info("The scenes overlap too little to share points, so each keeps its own.")
    return [shared_pixels({name: scene}) for name, scene in scenes.items()]


def _sampling_density(x: np.ndarray, signals: Sequence[_Signal]) -> np.ndarray:
    """Return the pixels' sampling density: at least half is uniform, the rest follows signals."""
    # A signal that barely stands out may be atmosphere, so its share grows from nothing.
    shares = np.array([min(1, signal.z_score.max() / _NOISE_LEVEL - 2) for signal in signals])
    density = np.ones(len(x), np.float32)
    for signal, share in zip(signals, shares / max(1, shares.sum()), strict=True):
        # Squared, as information is. Smoothed, to reach the flanks and mute a patch's own noise.
        power = ndimage.gaussian_filter((signal.z_score - _NOISE_LEVEL).clip(0) ** 2, 1.0)
        power = signal.sample(power, x)
        density += power * np.float32(share / (power.mean() or 1))
    return density


def _stratified_sample(
    x: np.ndarray, density: np.ndarray | None, n: int, seed: int | None
) -> np.ndarray:
    """Draw a stratified sample: a pixel from each of n compact patches of equal count or weight."""
    if len(x) <= n:
        return np.arange(len(x))
    rng = np.random.default_rng(seed or 0)
    if density is None:
        candidates = rng.choice(len(x), min(len(x), _CANDIDATES * n), replace=False, shuffle=False)
    else:
        # Candidates follow the density too, or a compact signal in a huge scene would have few.
        min_density = density.sum() / (_CANDIDATES * n)
        candidates = np.flatnonzero(rng.random(len(x), np.float32) * min_density < density)
    patches = [(candidates, n)]
    picks = []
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
        first_count = round(count * (strips // 2) / strips)
        along = points[:, np.argmax(extent)]
        if density is None:
            cut = len(patch) * first_count // count
            patch = patch[np.argpartition(along, cut)]
        else:
            patch = patch[np.argsort(along, kind="stable")]
            total = np.maximum(density[patch], min_density).cumsum(dtype=float)
            cut = np.searchsorted(total, total[-1] * first_count / count)
            # Each side needs a pixel for every point that it will give.
            cut = np.clip(cut, first_count, len(patch) - (count - first_count))
        patches += [(patch[:cut], first_count), (patch[cut:], count - first_count)]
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
            source_like(source, centres, **variables)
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
    """The leaves of a quadtree."""

    label: np.ndarray  # (pixels,) each pixel's box
    corner: np.ndarray  # (boxes, 2) south-west
    size: np.ndarray  # (boxes,)

    def mean(self, values: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
        weighted = values if weights is None else values * weights
        return np.bincount(self.label, weighted) / np.bincount(self.label, weights)


def quadtree(
    x: np.ndarray, images: Sequence[tuple[np.ndarray, np.ndarray | None]], n: int
) -> Boxes:
    """Split the pixels x into at most n quadtree boxes, for images given as (values, weights).

    The box with the largest sum of squares about its mean is split first, since that sum is what
    replacing its pixels by their mean loses. In Morton order every box is one run of pixels, so
    running sums give any box's scatter at once, and the pixels are visited a fixed number of times
    however deep the tree grows.
    """
    low, high = bounds(x)
    side = (high - low).max() * (1 + 1e-9) or 1.0
    column, row = (((x[:, k] - low[k]) * (2**_MAX_DEPTH / side)).astype(np.uint32) for k in (0, 1))
    # Morton codes interleave two numbers' bits, so tabulate each with a zero before every bit.
    numbers = np.arange(2**_MAX_DEPTH, dtype=np.uint32)
    dilated = np.bitwise_or.reduce([(numbers >> bit & 1) << 2 * bit for bit in range(_MAX_DEPTH)])
    # The index is kept in the low bits, because sorting values is far faster than argsort.
    keys = (dilated[column] | dilated[row] << 1).astype(np.uint64) << 32
    keys |= np.arange(len(x), dtype=np.uint64)
    keys.sort()
    order = (keys & 0xFFFFFFFF).astype(np.intp)
    sums = [_running_sums(values, weights, order) for values, weights in images]

    def heap_entry(
        code: int, level: int, start: int, stop: int
    ) -> tuple[float, int, int, int, int]:
        scatter = 0.0
        for weight, total, squares in sums:
            size = stop - start if weight is None else weight[stop] - weight[start]
            scatter += squares[stop] - squares[start] - (total[stop] - total[start]) ** 2 / size
        return -max(scatter, 0.0), level, code, start, stop

    heap = [heap_entry(0, 0, 0, len(x))]
    leaves = []
    while heap:
        box = heapq.heappop(heap)
        _, level, code, start, stop = box
        if stop - start == 1 or level == _MAX_DEPTH:
            leaves.append(box)
            continue
        codes = [code + (k << 2 * (_MAX_DEPTH - level - 1)) for k in range(4)]
        cuts = start + np.searchsorted(keys[start:stop], np.array(codes, np.uint64) << 32)
        runs = zip(codes, cuts, [*cuts[1:], stop], strict=True)
        children = [(c, level + 1, a, b) for c, a, b in runs if b > a]
        if len(heap) + len(leaves) + len(children) > n:
            leaves += [box, *heap]
            break
        for child in children:
            heapq.heappush(heap, heap_entry(*child))

    levels, _, starts, stops = np.array(sorted((box[1:] for box in leaves), key=lambda b: b[2])).T
    label = np.empty(len(x), dtype=np.intp)
    label[order] = np.repeat(np.arange(len(leaves)), stops - starts)
    first = order[starts]
    cell = np.column_stack([column[first], row[first]]) >> (_MAX_DEPTH - levels)[:, None]
    size = side / 2.0**levels
    return Boxes(label, low + cell * size[:, None], size)


def _running_sums(
    values: np.ndarray, weights: np.ndarray | None, order: np.ndarray
) -> tuple[np.ndarray | None, np.ndarray, np.ndarray]:
    """Return the prefix sums of w, wz and wz², for weights w and standardised values z."""
    # Standardised, so that each image has the same weight whatever its units.
    z = values[order]
    z -= z.mean()
    z /= z.std() or 1.0
    w = None if weights is None else weights[order] / weights.mean()
    weighted = z if w is None else w * z
    running = partial(np.cumulative_sum, include_initial=True)
    return None if w is None else running(w), running(weighted), running(weighted * z)
