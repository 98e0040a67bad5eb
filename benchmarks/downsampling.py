"""Reading, downsampling, stacking and plotting scenes of ten million pixels.

Run ``python benchmarks/downsampling.py``, or with ``--quick`` for a small size. It needs the
``geo`` extra. Times are CPU seconds, and multiples of sorting one scene's values in the same run.
"""

import argparse
import tempfile
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import rasterio
from scipy.spatial import KDTree

import terracal as tc
from terracal.prepare.pixels import shared_pixels

LOOK = (-0.62, -0.11, 0.777)


def write_scene(path: Path, side: int, shift: float, seed: int) -> Path:
    """Uplift with noise and 5% gaps, on a grid that is `shift` pixels from the first."""
    rng = np.random.default_rng(seed)
    u = np.linspace(-10, 10, side, dtype="float32")
    values = 50 / (1 + u**2 + u[:, None] ** 2) ** 1.5 + rng.standard_normal((side, side), "float32")
    values[rng.random((side, side), "float32") < 0.05] = np.nan
    step = 1 / side
    transform = rasterio.Affine(step, 0, -155.8 + shift * step, 0, -step, 19.9 + shift * step)
    layout = {"width": side, "height": side, "count": 1, "dtype": "float32", "nodata": np.nan}
    with rasterio.open(path, "w", "GTiff", crs="EPSG:4326", transform=transform, **layout) as file:
        file.write(values, 1)
    return path


def read(path: Path, **options):
    return tc.read_insar(path, units="mm/yr", positive="toward", look=LOOK, **options)


def seconds(task) -> float:
    start = time.process_time()
    task()
    return time.process_time() - start


def draw(scenes, kept) -> None:
    figure = tc.plot_downsampling(scenes, kept)
    figure.canvas.draw()
    plt.close(figure)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    side = 500 if parser.parse_args().quick else 3245
    plt.switch_backend("agg")
    with tempfile.TemporaryDirectory() as folder:
        small = {k: read(write_scene(Path(folder, "s.tif"), 50, k, k)) for k in (0, 1)}
        tc.downsample(small)  # imports and compilation are not timed
        paths = [write_scene(Path(folder, f"{k}.tif"), side, 20.3 * k, k) for k in (0, 1)]
        times = {"read one GeoTIFF": seconds(lambda: read(paths[0]))}
        one = {"a": read(paths[0])}
        two = one | {"b": read(paths[1])}
    values = one["a"]["value"].to_numpy()
    unit = seconds(lambda: np.argsort(values))
    for method in ("adaptive", "uniform", "quadtree"):
        for label, scenes in (("one scene", one), ("two scenes on different grids", two)):
            times[f"{method}, {label}"] = seconds(
                lambda scenes=scenes, method=method: tc.downsample(scenes, method=method)
            )
    times["stack two scenes"] = seconds(lambda: tc.stack(two))
    kept = tc.downsample(one)
    times["plot one scene"] = seconds(lambda: draw(one, kept))

    print(f"{len(values):,} valid pixels a scene; np.argsort of them takes {unit:.2f} s")
    for label, taken in times.items():
        print(f"{label:42}{taken:7.2f} s{taken / unit:7.1f} sorts")

    ours = seconds(lambda: shared_pixels(two))
    a, b = (scene["x"].to_numpy() for scene in two.values())
    tree = seconds(lambda: KDTree(b, balanced_tree=False, compact_nodes=False).query(a))
    print(f"matching pixels: {ours:.2f} s, {tree / ours:.1f} times as fast as SciPy's KDTree")


if __name__ == "__main__":
    main()
