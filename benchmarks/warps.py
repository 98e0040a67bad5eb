"""Accuracy and speed of `fit_warp`, on real rain and on unrelated showers.

    python benchmarks/warps.py             # known moves, and one forecast against optical flow
    python benchmarks/warps.py --masks 3   # held-out blocks on every day: 45 fits for each mask
    python benchmarks/warps.py --chance 25  # how often unrelated fields get a warp

The rain fields need TERRACAL_DATA, and the comparison with optical flow needs scikit-image.
"""

import argparse
import os
import time
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage

import terracal as tc

KNOWN_MOVES = {
    "pert001": ("pert000", (3, -5)),
    "pert003": ("pert000", (12, -20)),
    "pert006": ("pert000", (12, -20)),
    "geom001": ("geom000", (50, 0)),
}


def timed(job, *args, **kwargs):
    began = time.perf_counter()
    return job(*args, **kwargs), time.perf_counter() - began


def known_moves(rain, names):
    print("Known moves, default settings (the first time includes any compilation)")
    for name in names:
        source, move = KNOWN_MOVES[name]
        warp, seconds = timed(tc.fit_warp, rain[source], rain[name])
        wet = np.argwhere(rain[source].values > 0)[:, ::-1]
        worst = np.hypot(*(warp.displacement(wet) - move).T).max()
        print(f"  {name}: worst error {worst:.3f} cells, beta1 {warp.beta1:.3f}, {seconds:.1f} s")


def optical_flows(simulated, seen):
    """Each flow's warped field and folded share. They cannot skip cells, so gaps are filled."""
    try:
        from skimage.registration import optical_flow_ilk, optical_flow_tvl1
    except ImportError:
        print("  (install scikit-image to compare with optical flow)")
        return
    nearest = ndimage.distance_transform_edt(np.isnan(seen), return_indices=True)[1]
    scale = np.quantile(simulated, 0.999)  # their defaults expect values of about 0 to 1
    for name, method in (("TV-L1 flow", optical_flow_tvl1), ("iLK flow", optical_flow_ilk)):
        flow, seconds = timed(method, seen[tuple(nearest)] / scale, simulated / scale)
        mapped = np.indices(seen.shape) + flow
        (a, b), (c, d) = (np.gradient(part) for part in mapped)
        warped = ndimage.map_coordinates(simulated, mapped, order=1)
        yield name, warped, np.mean(a * d - b * c <= 0), seconds


def real_pair(rain, holdouts):
    simulated, observed = rain["wrf4ncar0531"], rain["obs0601"]
    for label, side in holdouts.items():
        held = quarter_of_blocks(observed.shape, side, np.random.default_rng(0))
        seen, truth = observed.where(~held), observed.values
        print(f"The real pair, with a quarter held out as {label}")
        fields = [("no warp", simulated.values, 0.0, 0.0)]
        for name, options in (("fit_warp", {}), ("shrink=False", {"shrink": False})):
            warp, seconds = timed(tc.fit_warp, simulated, seen, **options)
            error = np.sqrt(np.mean((warp.apply(simulated).values - truth)[held] ** 2))
            print(f"  {name:18} RMSE {error:.3f} mm/h; {warp}; {seconds:.1f} s")
        for name, field, folded, seconds in [
            *fields,
            *optical_flows(simulated.values, seen.values),
        ]:
            beta1 = field[~held] @ truth[~held] / (field[~held] @ field[~held])
            plain, scaled = (np.sqrt(np.mean((b * field - truth)[held] ** 2)) for b in (1, beta1))
            print(
                f"  {name:18} RMSE {plain:.3f} mm/h, {scaled:.3f} with beta1 = {beta1:.2f}; "
                f"folded {folded:.1%}; {seconds:.1f} s"
            )
        flat = np.sqrt(np.mean((truth[held] - seen.mean().item()) ** 2))
        print(f"  {'the mean':18} RMSE {flat:.3f}")


def quarter_of_blocks(shape, side, rng):
    row, column = np.indices(shape)
    return rng.random(shape)[row // side, column // side] < 0.25


def forecast_pairs(rain, days):
    """Each day's forecast and observations: as they are, swapped, and against another day's."""
    pairs = {"0601": (rain["wrf4ncar0531"], rain["obs0601"])}
    for day in sorted({name.split("_")[1] for name in days}):
        pairs[day] = days[f"forecast_{day}"], days[f"observed_{day}"]
    names = list(pairs)
    for day, other in zip(names, np.roll(names, 1), strict=True):
        yield "forecast", day, *pairs[day]
        yield "swapped", day, *pairs[day][::-1]
        yield "mismatched", day, pairs[day][0], pairs[other][1]


def held_out_blocks(pairs, sides, masks, shrink):
    print("Held-out RMSE, as a ratio to that of the unmoved field with beta1 fitted")
    rows = []
    for seed, (_, side, pair) in enumerate(product(range(masks), sides, pairs)):
        kind, day, simulated, observed = pair
        held = quarter_of_blocks(observed.shape, side, np.random.default_rng(seed))
        warp = tc.fit_warp(simulated, observed.where(~held), shrink=shrink)
        field, truth = simulated.values, observed.values
        rescaled = field * (field[~held] @ truth[~held]) / (field[~held] @ field[~held])
        warped, plain = (
            np.linalg.norm((each - truth)[held])
            for each in (warp.apply(simulated).values, rescaled)
        )
        rows.append((kind, side, warped / plain, warp.support != "none"))
        print(f"  {kind} {day}, blocks of {side}: {warped / plain:.3f}, {warp.support}", flush=True)
    table = pd.DataFrame(rows, columns=["pair", "block", "ratio", "moved"]).assign(all="all")
    for by in ("pair", "block", "all"):
        summary = table.groupby(by).agg(
            fits=("ratio", "size"),
            moved=("moved", "sum"),
            mean=("ratio", "mean"),
            worst=("ratio", "max"),
            over_5_per_cent=("ratio", lambda ratios: (ratios > 1.05).sum()),
        )
        print(summary.round(3))


def unrelated_showers(count, shape=(192, 224)):
    print(f"Of {count} pairs of unrelated showers, how many get a warp")
    for gauges in (None, 1000, 200, 50):
        moved = 0
        for seed in range(count):
            rng = np.random.default_rng([seed, gauges or 0, 1])
            smooth = ndimage.gaussian_filter(rng.normal(size=(2, *shape)), (0, 6, 6))
            simulated, observed = np.maximum(smooth / smooth.std() - 1.5, 0)
            if gauges:
                row, column = rng.integers(shape, size=(gauges, 2)).T
                if not observed[row, column].any():
                    continue
                observed = tc.observations(np.column_stack([column, row]), observed[row, column])
            else:
                observed[quarter_of_blocks(shape, 32, rng)] = np.nan
            moved += tc.fit_warp(simulated, observed).support != "none"
        print(f"  {f'{gauges} gauges' if gauges else 'a grid with gaps'}: {moved}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that it runs")
    parser.add_argument("--masks", type=int, help="masks for each pair and size of block")
    parser.add_argument("--unshrunk", action="store_true", help="with --masks: shrink=False")
    parser.add_argument("--chance", type=int, help="pairs of unrelated fields of each kind")
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", category=UserWarning)  # the verdicts are printed
    if arguments.chance:
        unrelated_showers(arguments.chance)
        return
    if not (folder := os.environ.get("TERRACAL_DATA")):
        print("Set TERRACAL_DATA for the rain fields.")
        return
    rain, days = (
        xr.load_dataset(Path(folder) / "precipitation" / name).astype(float)
        for name in ("icp.nc", "forecast_days.nc")
    )
    if arguments.masks:
        pairs = forecast_pairs(rain, days)
        held_out_blocks(pairs, (16, 32, 64), arguments.masks, not arguments.unshrunk)
    elif arguments.quick:
        known_moves(rain, ["pert006"])
        real_pair(rain.coarsen(x=4, y=4, boundary="trim").mean(), {"blocks": 8})
    else:
        known_moves(rain, KNOWN_MOVES)
        real_pair(rain, {"single cells": 1, "blocks of 32 × 32 cells": 32})


if __name__ == "__main__":
    main()
