"""The linear-cost solver: its error, its time and memory, and the choice of pixels.

    python benchmarks/many_points.py CASE [...]

Run each case that reports memory in a process of its own. The cases: see ``--help``.
"""

import argparse
import resource
import time
from functools import partial

import arviz as az
import kilauea_data
import numpy as np
import pandas as pd
from scipy import stats
from scipy.interpolate import griddata
from scipy.spatial import KDTree
from threadpoolctl import threadpool_limits

import terracal as tc
from terracal.core.model import internals
from terracal.inference.log_density import LogDensity

SOURCE = ["east", "north", "depth", "volume_change"]


def timed(label, job):
    began = time.perf_counter()
    result = job()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{label}: {time.perf_counter() - began:.0f} s; peak so far {peak:.2f} GB", flush=True)
    return result


def build(sources, **options):
    options = {"bias_kernel": "cauchy", "discrepancy": "sgasp"} | options
    return tc.multi_source_model(sources, priors=kilauea_data.PRIORS, **options)


def source_draws(fit):
    """Metres, and m³/s."""
    draws = pd.DataFrame({name: fit.posterior[name].values.ravel() for name in SOURCE})
    return draws.assign(volume_change=draws.volume_change / kilauea_data.SECONDS_PER_YEAR)


def estimates(fit):
    return {k: f"{v.mean():.4g} ± {v.std():.3g}" for k, v in source_draws(fit).items()}


def other_pixels(images, fitted, step=1):
    return {
        name: image.isel(
            point=np.flatnonzero(KDTree(fitted[name]["x"]).query(image["x"])[0] > 1)[::step]
        )
        for name, image in images.items()
    }


def scores(model, fit, held_out):
    maps = model.predict(fit, held_out)
    error = np.concatenate([maps[k]["mean"] - held_out[k]["value"] for k in maps])
    sd = np.concatenate([each["sd"] for each in maps.values()])
    figures = {
        "MSE × 1e5": 1e5 * np.mean(error**2),
        "95% cover": np.mean(abs(error) < 1.96 * sd),
        "log score": stats.norm.logpdf(error, 0, sd).mean(),
    }
    return {name: round(float(value), 3) for name, value in figures.items()}


def agreement():
    """The paper's 400 pixels and kernel, by NUTS under each solver."""
    paper = partial(tc.multi_source_model, kilauea_data.pixels(), **kilauea_data.PAPER)
    exact = source_draws(tc.fit(paper(), seed=1, log_likelihood=False))
    for neighbours in (None, 48, 24):
        model = paper(solver="vecchia", neighbours=neighbours)
        draws = source_draws(tc.fit(model, seed=1, log_likelihood=False))
        table = {"mean, in sd": (draws.mean() - exact.mean()), "sd, ratio": draws.std()}
        print(f"{internals(model).data.options.neighbours} neighbours", flush=True)
        print(pd.DataFrame(table).div(exact.std(), axis=0).T.round(2), flush=True)


def shift():
    """2,000 pixels an image: the Newton step from the approximate mode to the exact one."""
    sources = kilauea_data.shared_pixels(kilauea_data.images(), 2000)
    exact = LogDensity(build(sources, solver="exact"))
    for neighbours in (None, 32, 24):
        model = build(sources, neighbours=neighbours)
        fit = tc.fit(model, method="laplace", draws=4000, starts=2, seed=1)
        inner = internals(model)
        points = np.array([exact.unconstrain(draw) for draw in inner.parameters.draws(fit)])
        points = points[fit.sample_stats["mode"].values.ravel() == 0]
        mode = exact.unconstrain({k: v.values[0] for k, v in fit["modes"].items()})
        step = np.cov(points.T) @ exact(mode)[1] / points.std(0)
        print(f"{inner.data.options.neighbours} neighbours, in sd:", end=" ")
        print(f"source {step[:4].round(2)}, rms {np.sqrt(np.mean(step**2)):.2f}", flush=True)


def disjoint(sizes=(400, 400, 400, 2000, 2000, 10_000)):
    """Laplace fits to sets of pixels that have none in common, and their scores on the others."""
    images, skip, rows = kilauea_data.images(), 0, []
    for n in sizes:
        sources, skip = kilauea_data.shared_pixels(images, n, skip), skip + 3 * n
        fit = tc.fit(model := build(sources), method="laplace", seed=1)
        held_out = other_pixels(images, sources, step=29)
        ranges = fit.posterior["discrepancy_range"].median(("chain", "draw")).values.round()
        print(n, estimates(fit), scores(model, fit, held_out), "δ's ranges:", ranges, flush=True)
        rows.append(source_draws(fit).agg(["mean", "var"]).to_numpy())
    means, variances = np.swapaxes(rows, 0, 1)
    gaps = abs(means[:, None] - means) / np.sqrt(variances[:, None] + variances)
    print(
        "The greatest gaps, in combined sd:",
        dict(zip(SOURCE, gaps.max((0, 1)).round(1), strict=True)),
    )


def ten_thousand():
    """A posterior from 10,000 pixels an image, and its predictions of all the others."""
    images = kilauea_data.images()
    sources = kilauea_data.shared_pixels(images, 10_000)
    model = timed("build", lambda: build(sources))
    fit = timed("fit", lambda: tc.fit(model, seed=1))
    print(az.summary(fit, var_names=SOURCE, round_to=3).to_string(), estimates(fit), sep="\n")
    print(dict(fit.posterior.sizes), float(fit.sample_stats["n_steps"].mean()), "steps a draw")
    held_out = other_pixels(images, sources)
    print(timed("predict", lambda: scores(model, fit, held_out)))
    errors = [
        griddata(sources[k]["x"], sources[k]["value"], each["x"].values) - each["value"].values
        for k, each in held_out.items()
    ]
    print(f"linear interpolation, inside the hull: {1e5 * np.nanmean(np.hstack(errors) ** 2):.3f}")
    print(timed("report", lambda: tc.report(model, fit)))


def whole():
    """The mode and the Laplace approximation from all 726,234 pixels."""
    images = kilauea_data.images()
    model = timed("build", lambda: build(images))
    fit = timed("fit", lambda: tc.fit(model, method="laplace", seed=1))
    print(estimates(fit), f"Pareto k = {fit.attrs['pareto_k']:.2f}")


def scaling():
    """Seconds a gradient on one thread, with 24 neighbours, on shared and on different pixels."""
    images, rng, rows = kilauea_data.images(), np.random.default_rng(0), []
    for n in (1000, 3000, 10_000, 30_000, 100_000):
        apart = {
            name: tc.observations(
                (part := image.isel(point=rng.choice(image.sizes["point"], n, replace=False)))["x"]
                + rng.uniform(-10, 10, (n, 2)),
                part["value"],
                look=part["look"],
            )
            for name, image in images.items()
        }
        rows.append({"pixels an image": n})
        for label, sources in {
            "shared": kilauea_data.shared_pixels(images, n),
            "different": apart,
        }.items():
            density = LogDensity(build(sources, neighbours=24))
            point, seconds = density.unconstrain({}), []
            with threadpool_limits(1):
                for _ in range(3):
                    began = time.perf_counter()
                    density(point)
                    seconds.append(time.perf_counter() - began)
            rows[-1] |= {f"{label}, s": min(seconds), f"{label}, µs each": min(seconds) / n * 2e5}
    print(pd.DataFrame(rows).round(3).to_string(index=False))


if __name__ == "__main__":
    cases = (agreement, shift, disjoint, ten_thousand, whole, scaling)
    parser = argparse.ArgumentParser(
        description=__doc__.splitlines()[0],
        epilog="\n".join(f"{case.__name__}: {case.__doc__}" for case in cases),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("cases", nargs="+", choices=[case.__name__ for case in cases])
    options = parser.parse_args()
    for name in options.cases:
        globals()[name]()
