"""The multi-source model on Kīlauea.

    python benchmarks/multi_source.py [gradient] [fit] [other_pixels]

Each part runs in a process of its own. The fit starts from empty compilation caches.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time

import numpy as np
from timing import fastest

BEGAN = time.perf_counter()


def dense_model(model):
    """The same priors and likelihood, with a 2,000 × 2,000 covariance in plain PyMC."""
    import pymc as pm
    import pytensor.tensor as pt

    import terracal as tc
    from terracal.core.model import internals
    from terracal.priors.specs import create_variable

    data, parameters = internals(model).data, internals(model).parameters
    x, sources = data.layout.points, list(data.sources.values())
    n, k = len(x), len(sources)

    def matern(ranges):
        factors = [np.sqrt(5) * abs(x[:, t, None] - x[:, t]) / ranges[t] for t in range(2)]
        first, second = ((1 + d + d**2 / 3) * pt.exp(-d) for d in factors)
        return first * second

    with pm.Model(coords=model.coords) as dense:
        v = {
            name: create_variable(dense, name, parameters.chosen[name].spec, parameter.dims)
            for name, parameter in parameters.declared.items()
        }
        c, identity = np.sqrt(n) / 100, np.eye(n)
        inverse = pt.linalg.solve(
            matern(v["discrepancy_range"]) + c * identity, identity, assume_a="pos"
        )
        covariance = pt.tile(v["discrepancy_sd"] ** 2 * (c * identity - c**2 * inverse), (k, k))
        for i in range(k):
            own = (
                v["bias_sd"][i] ** 2 * matern(v["bias_range"][i]) + v["noise_sd"][i] ** 2 * identity
            )
            covariance = covariance[i * n : (i + 1) * n, i * n : (i + 1) * n].inc(own)
        source = tc.mogi(x, **{name: v[name] for name in parameters.calibration_names})
        mean = pt.concatenate(
            [source @ s["look"].values + v["offset"][i] for i, s in enumerate(sources)]
        )
        pm.MvNormal("observed", mean, covariance, observed=data.values)
    return dense


def bare_lapack(n, k):
    """k + 3 inverses, one pivoted factorisation, and k + 1 products S·Z·S, with nothing between."""
    from scipy.linalg import blas, lapack

    half = np.random.default_rng(0).normal(size=(n, n))
    matrix = np.asfortranarray(half @ half.T + n * np.eye(n))
    first, second, product = (matrix.copy("F") for _ in range(3))

    def job():
        for _ in range(k + 3):
            first[:] = matrix
            lapack.dpotrf(first, lower=1, overwrite_a=1, clean=0)
            lapack.dpotri(first, lower=1, overwrite_c=1)
        first[:] = matrix
        lapack.dpstrf(first, lower=1, overwrite_a=1)
        for _ in range(k + 1):
            second[:] = matrix
            blas.dtrmm(1.0, first, second, side=1, lower=1, overwrite_b=1)
            blas.dsyrk(1.0, second, c=product, lower=1, overwrite_c=1)

    return job


def gradient():
    import kilauea_data
    from threadpoolctl import threadpool_limits

    import terracal as tc
    from terracal.inference.log_density import LogDensity

    model = tc.multi_source_model(kilauea_data.pixels(), **kilauea_data.PAPER)
    fast = LogDensity(model)
    point = fast.unconstrain({})
    dense = LogDensity(dense_model(model))
    given = fast.given(point)
    with threadpool_limits(1):
        (ours, our_gradient), (theirs, their_gradient) = fast(point), dense(point)
        times = fastest(
            {
                "op": lambda: fast(point),
                "factors": lambda: fast.given(point),
                "cheap step": lambda: given(point[fast.cheap]),
                "dense": lambda: dense(point),
                "lapack": bare_lapack(400, 5),
            },
            12,
        )
    print(f"log-density against the dense normal: {abs(ours / theirs - 1):.1e}, relative")
    print(f"gradient: {abs(our_gradient - their_gradient).max() / abs(their_gradient).max():.1e}")
    print("one log-density and gradient, ms:", {k: round(1e3 * v, 1) for k, v in times.items()})
    print(f"{times['dense'] / times['op']:.1f}× faster than dense pm.MvNormal")
    print(f"{times['op'] / times['lapack']:.2f}× the time of the bare LAPACK calls")


def fit():
    import arviz as az
    import kilauea_data

    import terracal as tc

    def timed(label, job):
        began = time.perf_counter()
        result = job()
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        print(
            f"{label}: {time.perf_counter() - began:.1f} s; peak so far {peak:.2f} GB", flush=True
        )
        return result

    model = tc.multi_source_model(kilauea_data.pixels(), **kilauea_data.PAPER)
    result = timed("fit", lambda: tc.fit(model, seed=1))
    print(f"with import and compilation: {time.perf_counter() - BEGAN:.0f} s")
    print(
        dict(result.posterior.sizes), float(result.sample_stats["n_steps"].mean()), "steps a draw"
    )
    print(az.summary(result, var_names=list(kilauea_data.PRIORS), round_to=3).to_string())
    print(timed("report", lambda: tc.report(model, result)))
    images = kilauea_data.images()
    timed("five images, means", lambda: model.predict(result, images, sd=False))
    maps = timed("five images, with sd", lambda: model.predict(result, images))
    scores = {
        "MSE of source and offset": lambda m, y: (m["forward"] + m["offset"] - y) ** 2,
        "MSE with discrepancy and bias": lambda m, y: (m["mean"] - y) ** 2,
        "95% intervals cover": lambda m, y: abs(m["mean"] - y) < 1.96 * m["sd"],
    }
    for label, score in scores.items():
        print(f"{label}: {np.mean([score(maps[k], images[k]['value']).mean() for k in maps]):.3g}")


def other_pixels(sets=200):
    """Could another 400 pixels give the paper's squared error? The parameters are held."""
    import kilauea_data
    import xarray as xr

    import terracal as tc

    model = tc.multi_source_model(kilauea_data.pixels(), **kilauea_data.PAPER)
    mode = tc.fit(model, method="laplace", seed=1)["modes"].to_dataset().isel(mode=0, drop=True)
    held = xr.DataTree.from_dict({"posterior": mode.expand_dims(chain=1, draw=1)})
    images = kilauea_data.images()

    def error(pixels):
        maps = tc.multi_source_model(pixels, **kilauea_data.PAPER).predict(held, images, sd=False)
        return np.mean([((maps[k]["mean"] - images[k]["value"]) ** 2).mean() for k in maps])

    ways = {
        "at random": lambda turn: kilauea_data.shared_pixels(images, 400, skip=1000 * turn),
        "evenly spread": lambda turn: tc.downsample(images, 400, seed=turn),
    }
    for way, choose in ways.items():
        errors = np.quantile([error(choose(turn)) for turn in range(sets)], [0, 0.5, 1])
        print(f"MSE from {sets} sets {way}: least, median and greatest {errors}", flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--part"]:
        {"gradient": gradient, "fit": fit, "other_pixels": other_pixels}[sys.argv[2]]()
    else:
        for part in sys.argv[1:] or ["gradient", "fit"]:
            with tempfile.TemporaryDirectory() as cache:
                cold = {"NUMBA_CACHE_DIR": cache, "PYTENSOR_FLAGS": f"base_compiledir={cache}"}
                environment = os.environ | (cold if part == "fit" else {})
                subprocess.run(
                    [sys.executable, __file__, "--part", part], env=environment, check=True
                )
