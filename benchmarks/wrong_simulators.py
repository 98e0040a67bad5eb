"""Whether intervals hold the true inputs when the simulator is wrong, and when it is right.

    python benchmarks/wrong_simulators.py [CASE ...] [--discrepancy KIND ...] [--replicates N]
                                          [--short] [--side CELLS]

A width is that of a 90% interval, over the prior's. Every fit is by NUTS, with the defaults; or
with --short, by two chains of 120 draws, which are enough to place an interval.
"""

import argparse
import time
import timeit
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import two_storms
import xarray as xr
from fit_problems import aluminium_data

import terracal as tc
from terracal.inference.log_density import LogDensity
from terracal.multi_fidelity import simulation
from terracal.priors.specs import INTERPRETED

pd.set_option("display.width", 140, "display.max_columns", 20)
SHORT = {"chains": 2, "draws": 120, "tune": 50}


def matter(rng, folder="matter_power"):
    """The cheap runs alone are emulated, and each held-out costly run is reality."""

    def read(name):
        return np.loadtxt(tc.example_file(f"{folder}/{name}.txt"))

    names, k = ["omega0", "omegab", "hubble", "scalar_amp", "ns"], read("kf")
    outputs = xr.DataArray(read("train_output_fidelity_0"), {"k": k}, ("run", "k"))
    inputs = pd.DataFrame(read("train_input_fidelity_0"), columns=names)
    emulator = tc.emulate(tc.ensemble(inputs, outputs))
    for truth, real in zip(read("test_input"), read("test_output"), strict=True):
        yield emulator, rng.normal(real, 0.004), 0.004, dict(zip(names, truth, strict=True))


def matter_box100(rng):
    """The same, where the cheap runs are in a smaller box."""
    return matter(rng, "matter_power_box100")


def lorenz_right(rng, fidelities=2):
    """Lorenz-96 from 20 cheap and 5 costly runs. Reality is the costly simulator."""
    design = simulation.nested_design({"a": (0, 2), "b": (0, 5)}, 20, rng)
    ensembles = [
        tc.ensemble(rows, tc.lorenz96(rows.a, rows.b, fidelity=fidelity, seed=rng))
        for rows, fidelity in [(design, "low"), (design[:5], "high")][:fidelities]
    ]
    emulator = tc.emulate(ensembles)
    for a, b in rng.uniform([0, 0], [2, 5], (10, 2)):
        real = tc.lorenz96(a, b, seed=rng)
        sd = 0.05 * float(real.std())
        yield emulator, real + rng.normal(0, sd, real.shape), sd, {"a": a, "b": b}


def lorenz_wrong(rng):
    """The same from the cheap runs alone."""
    return lorenz_right(rng, 1)


def aurora(rng):
    """A simulated ring, from cheap runs that blur it and underrate strong storms."""
    emulator = tc.emulate(simulation.simulated_aurora().low)
    truths = pd.DataFrame({name: rng.uniform(*x, 10) for name, x in simulation.BOUNDS.items()})
    for (_, truth), real in zip(
        truths.iterrows(), simulation.aurora(truths, high=True), strict=True
    ):
        noisy = real + rng.normal(0, 0.03, real.shape)
        yield emulator, noisy.where(rng.random(real.shape) < 0.3), 0.03, dict(truth)


def aluminium(rng):
    """Twelve named velocities, by a simulator that lacks the last 6 of reality's 11 inputs."""
    inputs, simulated, _ = aluminium_data()
    order = rng.permutation(len(inputs))  # The file's first runs are all near the centre.
    inputs, simulated = inputs.iloc[order].reset_index(drop=True), simulated[order]
    names = [f"velocity {index}" for index in range(simulated.shape[1])]
    whole = tc.emulate(tc.ensemble(inputs[:200], pd.DataFrame(simulated[:200], columns=names)))
    design = inputs[:60].assign(**inputs.iloc[:, 5:].median())
    emulator = tc.emulate(tc.ensemble(design.iloc[:, :5], whole.predict(design)["mean"]))
    for run in range(200, 210):
        sd = np.sqrt(0.01 * simulated[run])
        yield emulator, rng.normal(simulated[run], sd), sd, dict(inputs.iloc[run, :5])


def scores(model, truth, seed, short):
    began = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", tc.FitWarning)
        fit = tc.fit(
            model, seed=seed, progressbar=False, log_likelihood=False, **SHORT if short else {}
        )
    shared = {"CPU s": time.process_time() - began, "warned": bool(caught)}
    print(f"    fit {seed}", *(f"{each.message}"[:100] for each in caught), sep="; ", flush=True)
    for name, value in truth.items():
        low, high = np.quantile(fit.posterior[name], [0.05, 0.95], axis=(0, 1))
        prior = np.ptp(np.quantile(pm.draw(model[name], 4000, 0, mode=INTERPRETED), [0.05, 0.95]))
        for held, width in np.broadcast((low < value) & (value < high), (high - low) / prior):
            yield {"input": name, "held": held, "width": width} | shared


def show(title, rows):
    table = pd.DataFrame(rows)
    print(f"{title}: {table['held'].sum()} of {len(table)} held", flush=True)
    by_input = table.groupby("input", sort=False).mean().T
    print(by_input.assign(all=table.drop(columns="input").mean()).round(2), flush=True)


def storms(side, kind, replicates, short):
    """Two variables, two events, two fidelities and a delay. If short, the warps are steady."""
    options = {"time_warp": True, "discrepancy": kind} | ({"time_terms": 1} if short else {})
    emulator = tc.emulate(two_storms.simulate(side=side).ensembles)
    for seed in range(replicates or 20):
        example = two_storms.simulate(seed, runs=(2, 2), side=2)  # only for its observations
        model = tc.deformation_model(emulator, example.observed, **options)
        yield from scores(model, example.truth, seed, short)


def fixed(case, kind, replicates, short):
    problems = list(case(np.random.default_rng(0)))[:replicates]
    for seed, (emulator, observed, sd, truth) in enumerate(problems):
        model = tc.multi_fidelity_model(emulator, observed, sd=sd, discrepancy=kind)
        yield from scores(model, truth, seed, short)


def cost():
    """Milliseconds for one log-density and gradient, on a field of the paper's size.

    The second table compares ``covariance=``, an autoregression of full rank, with ``sd=``.
    """

    def milliseconds(*arguments, **options):
        density = LogDensity(tc.multi_fidelity_model(*arguments, **options))
        call = partial(density, density.unconstrain({}))
        return 1e3 * min(timeit.repeat(call, timer=time.thread_time, number=1, repeat=30))

    rows = {}
    for places in (170, 1656):
        example = simulation.simulated_aurora(shape=(36, 46), times=18, places=places)
        emulator = tc.emulate([example.low, example.high])
        for kind in ("none", "gasp"):
            rows[len(example.observed), kind] = milliseconds(
                emulator, example.observed, discrepancy=kind
            )
    print(pd.Series(rows).unstack().round(1))

    rows = {}
    for places in (2, 17, 100):
        example = simulation.simulated_aurora(shape=(18, 23), times=10, places=places)
        emulator = tc.emulate([example.low, example.high])
        observed, steps = example.observed.drop(columns="sd"), np.arange(len(example.observed))
        sd = example.observed["sd"].to_numpy()
        covariance = np.outer(sd, sd) * 0.7 ** abs(steps[:, None] - steps)
        for kind in ("none", "gasp"):
            white = milliseconds(emulator, observed, sd=sd, discrepancy=kind)
            known = milliseconds(emulator, observed, covariance=covariance, discrepancy=kind)
            rows[len(sd), kind] = {"sd": white, "covariance": known, "ratio": known / white}
    print(pd.DataFrame(rows).T.round(2))


if __name__ == "__main__":
    every = matter, matter_box100, lorenz_right, lorenz_wrong, aurora, aluminium, storms
    cases = {case.__name__: case for case in every}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="CASE", help=", ".join([*cases, "cost"]))
    parser.add_argument("--discrepancy", nargs="+", default=["gasp", "none"])
    parser.add_argument("--replicates", type=int, help="fewer than all")
    parser.add_argument("--short", action="store_true", help="short chains")
    parser.add_argument("--side", type=int, default=75, help="of the storms' grid")
    options = parser.parse_args()
    for name in options.names or cases:
        if name == "cost":
            cost()
        for kind in options.discrepancy if name != "cost" else ():
            run = partial(storms, options.side) if name == "storms" else partial(fixed, cases[name])
            show(f"\n{name}, {kind}", list(run(kind, options.replicates, options.short)))
