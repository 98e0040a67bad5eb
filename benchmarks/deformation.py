"""Accuracy and speed of `deformation_model`.

python benchmarks/deformation.py                  # the likelihood, and one storm
python benchmarks/deformation.py --replicates 20  # coverage of the storm's intervals only
"""

import argparse
import time
import warnings
from functools import partial

import arviz as az
import numpy as np
import pandas as pd
from replicates import add_scheduler, each_replicate
from scipy import linalg

import terracal as tc
from terracal.core.model import internals
from terracal.inference.log_density import LogDensity

# Short chains are enough to place a 90% interval. Without a warp, four parameters need none.
REPLICATE_FITS = {
    "bayesian": {"chains": 2, "draws": 200, "tune": 80},
    "unwarped": {"method": "quadrature", "draws": 400},
}
SMALL_STORM = {"runs": 12, "times": 3, "shape": (18, 22), "points": 150}


def timed(job, *args, **kwargs):
    began = time.perf_counter()
    return job(*args, **kwargs), time.perf_counter() - began


def likelihood_against_dense(model):
    inner = internals(model)
    density = LogDensity(model)
    point = density.unconstrain(inner.search.starts()[1])
    density(point)
    fused = min(timed(density, point)[1] for _ in range(200))
    (record,), (state,) = inner.data.records, inner.observations.states(density.constrain(point))

    def dense():
        _, _, variance, noise, basis = record.normal(state)
        columns = np.repeat(basis.columns, np.diff(basis.edges), axis=0).T
        factor = columns * basis.courses[record.reading.steps, 0] * np.sqrt(variance)
        return linalg.cholesky(factor @ factor.T + np.diag(noise), overwrite_a=True)

    plain = timed(dense)[1]
    print(
        f"Log-density with gradient: {1e3 * fused:.2f} ms; a dense factorisation alone takes "
        f"{plain / fused:.0f} times as long"
    )


def one_storm(size):
    storm = tc.simulated_storm(**size)
    for form in ("bayesian", "unwarped", "paper"):
        options = {"form": form, "discrepancy": "none"}
        model, building = timed(tc.deformation_model, storm.runs, storm.observed, **options)
        fit, fitting = timed(tc.fit, model, seed=0, progressbar=False)
        least = az.ess(fit, var_names=list(storm.truth)).to_dataset().to_dataarray().min().item()
        print(f"Storm, {form}: {building + fitting:.0f} s in all, least ESS {least:.0f}")
        if form == "bayesian":
            likelihood_against_dense(model)


def replicate(emulator, size, seed):
    """For each form and input: whether its interval holds the truth, its width, and the error."""
    storm, rows = tc.simulated_storm(**size, seed=seed), []
    for form, options in REPLICATE_FITS.items():
        model = tc.deformation_model(emulator, storm.observed, form=form, discrepancy="none")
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
    one_storm(size)


if __name__ == "__main__":
    main()
