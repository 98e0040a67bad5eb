"""Selection of a scene's pixels, and the values of numbers, arrays and other rasters at them."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ...core.memory import require_memory
from ...core.messages import as_floats, warn
from ...geo.projection import LOCAL, Origin, degrees_of, region_mask, unproject
from ...geo.sphere import wrap
from ..conventions import sentinel_indices
from ..files import check_shape, existing, kind_of, parsing, split_layer
from .geometry import COMPONENTS, Values
from .rasters import RASTER_KINDS, choose, open_raster, read_map
from .scenes import CROP, Raster, Scene, Window, box_around

_BYTES_PER_PIXEL = 130  # measured at the peak of reading; twice that with rasters of geometry


@dataclass
class Pixels:
    """A selection of a scene's pixels: their flat indices, and the quantities known at each."""

    scene: Scene
    scale: float = 1.0  # from the file's coordinates to the units of the scene's system
    origin: Origin | None = None  # of local metres
    index: np.ndarray = field(init=False)
    known: dict[str, np.ndarray] = field(default_factory=dict)
    units: dict[str, str | None] = field(default_factory=dict)  # as each layer's file states them

    def load(self, nodata: float | None, region: Sequence[float] | None = None) -> None:
        """Read the valid pixels, and no more of the file than the region needs."""
        scene = self.scene
        window = self._window(region)
        values = scene.load(window)
        valid = np.isfinite(values)
        if scene.format.zero_is_empty or _zeros_are_empty(scene, values, valid, nodata):
            valid &= values != 0
        if not (count := int(valid.sum())):
            where = f" within region={tuple(region)}" if region is not None else ""
            raise ValueError(
                f"{scene.file} has no data{where}. Check variable= and nodata=; if its zeros are "
                "measurements, pass nodata=float('nan')."
            )
        require_memory(
            _BYTES_PER_PIXEL * count, f"{scene.file}, with {count:,} valid pixels,", CROP
        )
        indices = (
            in_window + part.start
            for in_window, part in zip(np.nonzero(valid), window, strict=True)
        )
        self.index = np.ravel_multi_index(tuple(indices), scene.shape)
        self.known["value"] = values[valid]

    def _window(self, region: Sequence[float] | None) -> Window:
        """Find the rows and columns around a region, from a coarse lattice of pixels."""
        if region is None or self.scene.is_list:
            return tuple(slice(0, size) for size in self.scene.shape)
        rows, columns = (np.linspace(0, n - 1, min(n, 200), dtype=int) for n in self.scene.shape)
        lon, lat = self.lonlat(rows[:, None] * self.scene.shape[1] + columns)
        steps = [[abs(wrap(np.diff(a, axis=k))).max(initial=0) for k in (0, 1)] for a in (lon, lat)]
        cell = np.sum(steps, axis=1).tolist()
        near = np.nonzero(region_mask(lon, lat, region, self.scene.file, cell))
        return box_around(rows[near[0]], columns[near[1]])

    def keep(self, wanted: np.ndarray) -> None:
        if not wanted.any():
            raise ValueError(
                f"{self.scene.file} has no pixels left. Check its masks, look, sd and elevation."
            )
        if not wanted.all():
            self.index = self.index[wanted]
            self.known = {name: values[wanted] for name, values in self.known.items()}

    def add(self, name: str, values: Values) -> None:
        """Record a quantity at each pixel, and leave out those that lack it."""
        self.known[name] = (
            np.asarray(values) if np.ndim(values) else np.full(len(self.index), values)
        )
        lacking = np.isnan(self.known[name]).reshape(len(self.index), -1).any(axis=1)
        self.keep(~lacking)
        if lacking.any():
            or_invalid = ", or one that cannot be right" if name == "look" else ""
            warn(
                f"{self.scene.file}: {lacking.sum():,} pixels have no {name}{or_invalid}, and "
                "were left out."
            )

    def position(self, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, y = self.scene.centres(index)
        return self.scale * x, self.scale * y

    @property
    def is_placed(self) -> bool:
        """True if the pixels are georeferenced. Local metres need an origin for that."""
        return self.scene.crs != LOCAL or self.origin is not None

    def lonlat(self, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.scene.crs == LOCAL and self.origin:
            return unproject(*self.position(index), self.origin)
        return degrees_of(*self.position(index), str(self.scene.crs), self.scene.file)

    def layer(self, role: str, given: object) -> Values:
        """Return one number, or one for each pixel, from a number, an array or a raster's map."""
        argument = "look" if role in COMPONENTS else role
        if isinstance(given, str | os.PathLike):
            return self._from_file(role, argument, *split_layer(given))
        try:
            values = np.ma.filled(np.ma.asarray(given, dtype=float), np.nan)
        except (TypeError, ValueError):
            raise ValueError(f"{argument}= must be a number, an array or a file's path.") from None
        if values.ndim == 0:
            return float(values)
        if values.shape != self.scene.shape:
            raise ValueError(
                f"{argument}= has shape {values.shape}, but {self.scene.file} has "
                f"{self.scene.shape}. Pass a georeferenced file if their grids differ."
            )
        return values.flat[self.index]

    def _from_file(self, role: str, argument: str, path: Path, asked: str | None) -> np.ndarray:
        scene = self.scene
        raster = open_layer(argument, path)
        if role not in ("mask", "coherence"):
            size = 2 * _BYTES_PER_PIXEL * len(self.index)
            require_memory(size, f"{scene.file}, with its {argument},", CROP)
        name = choose(raster, role, asked, scene.variable)
        if role != "mask" and name == scene.variable and path.samefile(scene.path):
            raise ValueError(f"{argument}={path.name!r} is the scene itself. Pass its {role}.")
        layer = read_map(raster, name, np.nan)
        self.units[role] = layer.units
        if role in ("heading", "incidence") and layer.looks_left:
            scene.looks_left = True
        if layer.has_grid_of(scene):
            values = layer.take(*np.divmod(self.index, len(scene.x)))
            covered = np.array(True)
        else:
            at = self.position(self.index) if layer.crs else scene.centres(self.index)
            values, covered = layer.sample(*at, str(scene.crs))
        if not covered.any():
            raise ValueError(
                f"{argument}={path.name!r} does not overlap {scene.file}. Check that they belong "
                "together."
            )
        if not covered.all():
            warn(
                f"{argument}={path.name!r} does not cover {(~covered).sum():,} of the "
                f"{len(covered):,} pixels of {scene.file}. They were left out."
            )
        values[sentinel_indices(values)] = np.nan
        if layer.format.zero_is_empty and role != "elevation":
            values[values == 0] = np.nan
        return values

    def covariance(self, given: object) -> np.ndarray:
        """Return the submatrix of the whole scene's covariance that belongs to these pixels."""
        if isinstance(given, str | os.PathLike):
            path = existing(given)
            with parsing(path, "a NumPy array (.npy)"):
                given = np.lib.format.open_memmap(path, "r")  # which refuses pickles
                check_shape(path, given.shape)
        matrix = as_floats(given, "covariance= must hold numbers.")
        n = math.prod(self.scene.shape)
        if matrix.shape != (n, n):
            raise ValueError(
                f"covariance= has shape {matrix.shape}, but {self.scene.file} has {n:,} points. "
                "Give a row and a column for each, in the file's order."
            )
        return matrix[np.ix_(self.index, self.index)]

    def apply_masks(self, mask: object, coherence: object, min_coherence: float | None) -> None:
        if mask is not None:
            for given in mask if isinstance(mask, list | tuple) else [mask]:
                self.keep(np.broadcast_to(np.abs(self.layer("mask", given)) > 0, self.index.shape))
        if coherence is None and min_coherence is None:
            return
        coherence = self.scene.layers.get("coherence") if coherence is None else coherence
        is_fraction = isinstance(min_coherence, int | float) and 0 <= min_coherence <= 1
        if coherence is None or min_coherence is None or not is_fraction:
            raise ValueError("Pass both coherence= and min_coherence=, a number between 0 and 1.")
        values = np.nan_to_num(self.layer("coherence", coherence), nan=-1)
        if values.max() > 1.001:
            if values.max() > 255 or (values % 1).any():
                raise ValueError(
                    f"coherence= reaches {values.max():g}. It must run from 0 to 1, or be whole "
                    "numbers from 0 to 255, as from LiCSAR."
                )
            values = values / 255
        threshold = min_coherence - 1e-7  # float32's 0.7 is just under 0.7
        self.keep(np.broadcast_to(values >= threshold, self.index.shape))


def _zeros_are_empty(
    scene: Scene, values: np.ndarray, valid: np.ndarray, nodata: float | None
) -> bool:
    """Tell whether exact zeros fill the gaps, as they do in LiCSAR's and GAMMA's GeoTIFFs.

    They are data if they are few and the file has another no-data value, or if the numbers are
    rounded and zero is about as common as the next on each side.
    """
    zeros = np.count_nonzero(values == 0)
    few = max(10 if scene.is_list else 1, np.count_nonzero(valid) / 100)
    has_nodata_value = scene.declares_nodata or nodata is not None
    if (nodata is not None and np.isnan(nodata)) or zeros <= (few if has_nodata_value else 0):
        return False
    quantum = np.abs(values).min(where=valid & (values != 0), initial=np.inf)
    above, below = (np.count_nonzero(values == side) for side in (quantum, -quantum))
    if zeros <= 4 * min(above, below):
        return False
    if min(above + below, np.count_nonzero(np.abs(values) == 2 * quantum)) < 5:
        return True
    raise ValueError(
        f"{scene.file} has {zeros:,} zeros among numbers rounded to {quantum:g}. If they mark no "
        "data, pass nodata=0; if they are measurements, pass nodata=float('nan')."
    )


def open_layer(argument: str, path: Path) -> Raster:
    if kind_of(path) not in RASTER_KINDS:
        raise ValueError(
            f"{argument}={path.name!r} must be a raster, such as a GeoTIFF, or a raw file with its "
            "header beside it. A table's own column is named by columns=."
        )
    return open_raster(path)
