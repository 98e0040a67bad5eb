"""Kīlauea, written as GeoTIFFs in longitude and latitude, then fitted from a study file.

    python benchmarks/kilauea_geotiffs.py [--pixels N] [--method nuts] [--out DIR]

It prints the source beside that of an independent NUTS run on the paper's own 400 pixels.
Needs the `geo` extra.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyproj
import rasterio
from kilauea_data import LOOKS, NAMES, SECONDS_PER_YEAR, images
from scipy.spatial import KDTree

import terracal as tc
from terracal.cli.main import main

ORIGIN = (-155.28, 19.40)  # near Halemaʻumaʻu; the data's own coordinates are local metres
PIXEL = 1 / 3600
REFERENCE = {
    "east": (195, 108),
    "north": (1009, 105),
    "depth": (1945, 145),
    "volume_change": (0.029 * SECONDS_PER_YEAR, 0.006 * SECONDS_PER_YEAR),
}
SCENE = """
[insar.{name}]
path = "{name}.tif"
units = "cm/yr"
positive = "toward"
look = {look}
origin = {origin}
"""
PRIORS = f"""
[priors]
east = {{ distribution = "Uniform", lower = -2000, upper = 3000 }}
north = {{ distribution = "Uniform", lower = -2000, upper = 5000 }}
depth = {{ distribution = "Uniform", lower = 500, upper = 6000 }}
volume_change = {{ distribution = "Uniform", lower = 0, upper = {0.15 * SECONDS_PER_YEAR} }}
poisson_ratio = {{ distribution = "Uniform", lower = 0.25, upper = 0.33 }}
"""


def write_geotiffs(folder):
    """By nearest neighbour, and PROJ's projection rather than the one under test."""
    west, north = ORIGIN[0] - 0.09, ORIGIN[1] + 0.08
    lon, lat = np.meshgrid(
        west + PIXEL * (np.arange(680) + 0.5), north - PIXEL * (np.arange(560) + 0.5)
    )
    local = pyproj.Proj(proj="aeqd", lon_0=ORIGIN[0], lat_0=ORIGIN[1], ellps="WGS84")
    centres = np.stack(local(lon, lat), axis=-1)
    for name, source in images().items():
        _, nearest = KDTree(source["x"]).query(centres, p=np.inf, distance_upper_bound=15.5)
        centimetres = np.append(100 * source["value"].values, np.nan)[nearest]
        with rasterio.open(
            folder / f"{name}.tif",
            "w",
            driver="GTiff",
            height=lon.shape[0],
            width=lon.shape[1],
            count=1,
            dtype="float32",
            crs="EPSG:4326",
            transform=rasterio.Affine(PIXEL, 0, west, 0, -PIXEL, north),
            nodata=np.nan,
        ) as file:
            file.write(centimetres.astype("float32"), 1)


def write_study(path, pixels, method):
    scenes = [SCENE.format(name=n, look=list(LOOKS[n[:-1]]), origin=list(ORIGIN)) for n in NAMES]
    head = 'model = "multi_source"\n'
    tail = f'\n[downsample]\nn = {pixels}\n\n[fit]\nseed = 1\nmethod = "{method}"\n'
    path.write_text("".join([head, *scenes, PRIORS, tail]), "utf-8")


def run(folder, pixels, method):
    folder.mkdir(parents=True, exist_ok=True)
    write_geotiffs(folder)
    write_study(folder / "study.toml", pixels, method)
    began = time.perf_counter()
    if status := main(["fit", str(folder / "study.toml"), "--out", str(folder)]):
        sys.exit(status)
    print(f"\nFrom GeoTIFFs to the report: {time.perf_counter() - began:.0f} s\n")
    posterior = tc.load(folder / "fit.nc")[1]["posterior"]
    print(
        f"{'':14}{'GeoTIFFs':>24}{'the paper’s pixels':>24}   difference / sd of GeoTIFFs, of both"
    )
    for name, (mean, sd) in REFERENCE.items():
        found, spread = posterior[name].mean().item(), posterior[name].std().item()
        print(
            f"{name:14}{f'{found:,.0f} ± {spread:,.0f}':>24}{f'{mean:,.0f} ± {sd:,.0f}':>24}"
            f"   {(found - mean) / spread:+.2f}, {(found - mean) / np.hypot(spread, sd):+.2f}"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--pixels", type=int, default=400)
    parser.add_argument("--method", choices=["laplace", "nuts"], default="laplace")
    parser.add_argument("--out", type=Path, help="keep the files in this folder")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        run(options.out or Path(scratch), options.pixels, options.method)
