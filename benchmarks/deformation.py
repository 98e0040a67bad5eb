"""Accuracy and speed of `fit_warp` and `deformation_model`.

    python benchmarks/deformation.py                  # rain fields, the likelihood, one storm
    python benchmarks/deformation.py --replicates 20  # coverage of the storm's intervals only

The rain fields need TERRACAL_DATA, and the comparison with optical flow needs scikit-image.
"""

import argparse
import os
import time
import warnings
from functools import partial
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr
from replicates import add_scheduler, each_replicate
from scipy import linalg, ndimage

import terracal as tc
from terracal.core.model import internals
from terracal.deformation.predict import state_at
from terracal.inference.log_density import LogDensity

KNOWN_MOVES = {
    "pert001": ("pert000", (3, -5)),
    "pert003": ("pert000", (12, -20)),
    "pert006": ("pert000", (12, -20)),
    "geom001": ("geom000", (50, 0)),
}
# Short chains are enough to place a 90% interval. Without a warp, four parameters need none.
REPLICATE_FITS = {
    "bayesian": {"chains": 2, "draws": 200, "tune": 80},
    "unwarped": {"method": "quadrature", "draws": 400},
}
SMALL_STORM = {"runs": 12, "times": 3, "shape": (18, 22), "points": 150}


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
    row, column = np.indices(observed.shape)
    for label, side in holdouts.items():
        held = np.random.default_rng(0).random(observed.shape)[row // side, column // side] < 0.25
        seen, truth = observed.where(~held), observed.values
        print(f"The real pair, with a quarter held out as {label}")
        fields = [("no warp", simulated.values, 0.0, 0.0)]
        for name, options in (("fit_warp", {}), ("fit_warp, beta1=1", {"beta1": 1})):
            warp, seconds = timed(tc.fit_warp, simulated, seen, **options)
            fields.append((name, warp.apply(simulated, bias=False).values, warp.folded, seconds))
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


def likelihood_against_dense(model):
    inner = internals(model)
    start = inner.search.starts()[1] | {"beta0": 0.0, "beta1": 1.0}
    density = LogDensity(model)
    point = density.unconstrain(start)
    density(point)
    fused = min(timed(density, point)[1] for _ in range(200))

    def dense():
        data, state = inner.data, state_at(inner.data, inner.parameters, start)
        rows, steps = data.emulator.read(data.locations, state.coefficients), data.locations.steps
        roots = data.emulator.loadings.modes * np.sqrt(state.variance)[:, None]
        factor = np.hstack(rows[:-2, :, None] * roots[:, steps])
        covariance = factor @ factor.T + np.diag(state.noise_sd**2 + rows[-2])
        return linalg.cholesky(covariance, overwrite_a=True)

    plain = timed(dense)[1]
    print(
        f"Log-density with gradient: {1e3 * fused:.2f} ms; a dense factorisation alone takes "
        f"{plain / fused:.0f} times as long"
    )


def one_storm(size):
    storm = tc.simulated_storm(**size)
    for form in ("bayesian", "unwarped", "paper"):
        model, building = timed(tc.deformation_model, storm.runs, storm.observed, form=form)
        fit, fitting = timed(tc.fit, model, seed=0, progressbar=False)
        least = az.ess(fit, var_names=list(storm.truth)).to_dataset().to_dataarray().min().item()
        print(f"Storm, {form}: {building + fitting:.0f} s in all, least ESS {least:.0f}")
        if form == "bayesian":
            likelihood_against_dense(model)


def replicate(emulator, size, seed):
    """For each form and input: whether its interval holds the truth, its width, and the error."""
    storm, rows = tc.simulated_storm(**size, seed=seed), []
    for form, options in REPLICATE_FITS.items():
        model = tc.deformation_model(emulator, storm.observed, form=form)
        with warnings.catch_warnings(action="ignore", category=tc.FitWarning):
            fit = tc.fit(model, seed=seed, progressbar=False, log_likelihood=False, **options)
        for name, truth in storm.truth.items():
            draws = fit["posterior"][name].values
            low, high = np.quantile(draws, [0.05, 0.95])
            rows.append((form, name, low <= truth <= high, high - low, draws.mean() - truth))
    return rows


def coverage(replicates, size, scheduler):
    job, rows = partial(replicate, tc.emulate(tc.simulated_storm(**size).runs), size), []
    for seed, own in enumerate(each_replicate(job, range(replicates), scheduler)):
        rows += own
        errors = [f"{form} {name} {e:+.4f}{'' if hit else '*'}" for form, name, hit, _, e in own]
        print(f"  replicate {seed}, errors:", ", ".join(errors), flush=True)
    table = pd.DataFrame(rows, columns=["form", "input", "covered", "width", "error"])
    print(f"90% intervals over {replicates} replicates (* above marks a miss)")
    print(
        table.groupby(["form", "input"], sort=False).agg(
            covered=("covered", "sum"),
            width=("width", "mean"),
            rmse=("error", lambda errors: np.sqrt(np.mean(errors**2))),
        )
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that it runs")
    parser.add_argument("--replicates", type=int, help="measure coverage over this many storms")
    add_scheduler(parser)
    arguments = parser.parse_args()
    size = SMALL_STORM if arguments.quick else {}
    if arguments.replicates:
        coverage(arguments.replicates, size, arguments.scheduler)
        return
    if folder := os.environ.get("TERRACAL_DATA"):
        rain = xr.load_dataset(Path(folder) / "precipitation/icp.nc").astype(float)
        known_moves(rain, ["pert006"] if arguments.quick else KNOWN_MOVES)
        if arguments.quick:
            real_pair(rain.coarsen(x=4, y=4, boundary="trim").mean(), {"blocks": 8})
        else:
            real_pair(rain, {"single cells": 1, "blocks of 32 × 32 cells": 32})
    one_storm(size)


if __name__ == "__main__":
    main()
