"""Accuracy, time and memory of the emulator and its calibration, beside SMT and surmise.

    python benchmarks/multi_fidelity.py [--quick] [matter] [aluminium] [size] [lorenz] [coverage]
        [box100] [antarctica]

Without a name it runs the first three. The peers are ``pip install smt surmise``.
"""

import argparse
import importlib.util
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from fit_problems import aluminium_data
from scipy import stats

import terracal as tc
from terracal.multi_fidelity.simulation import BOUNDS, aurora, nested_design, simulated_aurora

warnings.simplefilter("ignore", tc.FitWarning)
pd.set_option("display.width", 120, "display.max_columns", 20)


def in_fresh_process(job, *arguments):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(job, *arguments).result()


def timed(job):
    start = time.perf_counter()
    return job(), time.perf_counter() - start


def installed(package):
    if not (found := importlib.util.find_spec(package)):
        print(f"{package} is not installed, so it is left out.")
    return found


def matter(quick):
    """The 10 held-out runs, from 50 cheap and 3 costly ones."""
    matter_power("matter_power", quick)


def box100(quick):
    """The same with cheap runs in a smaller box. Its authors' best emulator has 1.90%."""
    matter_power("matter_power_box100", quick)


def matter_power(folder, quick):
    def read(name):
        return np.loadtxt(tc.example_file(f"{folder}/{name}.txt"))

    inputs = [read(f"train_input_fidelity_{i}") for i in (0, 1)]
    outputs = [read(f"train_output_fidelity_{i}") for i in (0, 1)]
    new, truth = read("test_input"), read("test_output")
    if quick:
        truth, *outputs = (values[:, ::24] for values in (truth, *outputs))
    ensembles = [tc.ensemble(*pair) for pair in zip(inputs, outputs, strict=True)]

    def ours(runs, **options):
        predicted = tc.emulate(runs, **options).predict(new)
        return predicted["mean"].values, predicted["sd"].values

    def cokriging():
        """SMT's takes one output at a time."""
        from smt.applications import MFK

        low, high = read("input_limits").T
        cheap, costly, wanted = ((x - low) / (high - low) for x in (*inputs, new))
        moments = []
        for column in range(truth.shape[1]):
            peer = MFK(theta0=[0.1] * len(low), print_global=False)
            peer.set_training_values(cheap, outputs[0][:, column], name=0)
            peer.set_training_values(costly, outputs[1][:, column])
            peer.train()
            moments.append([peer.predict_values(wanted), peer.predict_variances(wanted)])
        mean, variance = np.array(moments)[..., 0].transpose(1, 2, 0)
        return mean, np.sqrt(variance.clip(1e-300))

    jobs = {
        "terracal, scaled": lambda: ours(ensembles, link="scaled"),
        "terracal, additive": lambda: ours(ensembles),
        "terracal, low alone": lambda: ours(ensembles[:1]),
    }
    if installed("smt"):
        jobs["SMT MFK"] = cokriging
    ours(ensembles[:1], eofs=1)  # Load the kernels.
    rows = {}
    for name, job in jobs.items():
        (mean, sd), seconds = timed(job)
        error = mean - truth
        rows[name] = {
            "error %": 100 * np.mean(abs(10**error - 1)),
            "coverage": np.mean(abs(error) < 1.96 * sd),
            "log score": stats.norm.logpdf(error, 0, sd).mean(),
            "seconds": seconds,
        }
    print(pd.DataFrame(rows).T.round(3))


def antarctica(quick):
    """Error over the runs' sd, by year. Each quarter of the 128 ice sheets is held out in turn."""
    names = ["model", "aPhi", "n", "m", "uf", "gamma", "UMV", "scenario"]
    path = tc.example_file("antarctica/ANT_2007-2300_sle.csv")
    warnings.filterwarnings("ignore", ".*failed runs")
    runs = tc.ensemble(*tc.read_ensemble(path, inputs=names, dimension="year"))
    inputs, outputs = runs.inputs[:: 8 if quick else 1], runs.outputs[:: 8 if quick else 1]
    folds = inputs["aPhi"].rank(method="dense").to_numpy() % 4
    years, rows = [2010, 2015, 2021, 2050, 2100, 2300], {}
    for name, options in {
        "default": {},
        "rescale=False": {"rescale": False},
        "and log_inputs=False": {"rescale": False, "log_inputs": False},
    }.items():
        errors, covered = [], []
        for fold in range(1 if quick else 4):
            held = folds == fold
            emulator = tc.emulate(tc.ensemble(inputs[~held], outputs[~held]), **options)
            predicted = emulator.predict(inputs[held]).sel(year=years)
            errors += list((predicted["mean"] - outputs[held]).values)
            covered += list(
                (abs(predicted["mean"] - outputs[held]) < 1.96 * predicted["sd"]).values
            )
        relative = np.mean(np.square(errors), axis=0) ** 0.5 / outputs.sel(year=years).std("run")
        rows[name] = dict(zip(years, relative.values, strict=True)) | {"coverage": np.mean(covered)}
    print(pd.DataFrame(rows).T.round(2))


def aluminium(quick):
    """Emulate 12 velocities from 1,000 runs of 11 inputs, and calibrate to the three shots."""
    inputs, simulated, observed = aluminium_data()
    if quick:
        inputs, simulated = inputs[:60], simulated[:60]
    emulator, emulating = timed(lambda: tc.emulate(tc.ensemble(inputs, simulated)))
    model = tc.multi_fidelity_model(
        emulator, observed, sd=np.sqrt(0.01 * observed), discrepancy="none"
    )
    fit, sampling = timed(lambda: tc.fit(model, seed=1, draws=50 if quick else None))
    draws = np.stack([fit.posterior[name] for name in inputs], axis=-1)
    results = {"terracal": (emulating, sampling, draws)}
    if installed("surmise"):
        samples = 400 if quick else 20000
        results["surmise"] = with_surmise(inputs, simulated, observed, draws, samples)
    rows, means = {}, {}
    for name, (emulating, sampling, draws) in results.items():
        ess = min(float(az.ess(draws[..., index])) for index in range(draws.shape[-1]))
        rows[name] = {"emulate s": emulating, "sample s": sampling, "least ESS": ess}
        # From an ESS far below 400 this is a rough extrapolation.
        rows[name]["s to ESS 400"] = emulating + sampling * max(400 / ess, 1)
        means[name, "mean"], means[name, "sd"] = draws.mean(axis=(0, 1)), draws.std(axis=(0, 1))
    print(pd.DataFrame(rows).T.round(1), pd.DataFrame(means, inputs.columns), sep="\n")


def with_surmise(inputs, simulated, observed, ours, samples):
    """Its Metropolis sampler is helped: it starts at one of our draws, with steps tuned untimed."""
    import surmise

    rng = np.random.default_rng(0)
    surmise.set_RNG(rng)
    low, span = inputs.min().to_numpy(), np.ptp(inputs.to_numpy(), axis=0)

    class Prior:
        @staticmethod
        def lpdf(theta):
            return np.where(((theta >= 0) & (theta <= 1)).all(axis=1), 0.0, -np.inf)[:, None]

        @staticmethod
        def rnd(count):
            return rng.random((count, len(low)))

    x, design = np.arange(len(observed))[:, None], (inputs.to_numpy() - low) / span
    emulator, emulating = timed(lambda: surmise.emulator(x, design, simulated.T, method="PCGP"))
    unit = (ours.reshape(-1, len(low)) - low) / span
    widths = np.diag(np.linalg.inv(np.cov(unit.T))) ** -0.5

    def chain(scale, length):
        options = {
            "sampler": "metropolis_hastings",
            "nSamples": length,
            "nBurnSamples": length // 20,
            "theta0": unit[-1:],
            "stepType": "normal",
            "stepParam": scale * widths,
            "verbose": False,
        }
        calibrator = surmise.calibrator(x, observed, 0.01 * observed, Prior, options, emulator)
        return calibrator.info["thetarnd"]

    def mean_squared_jump(scale):
        return np.mean((np.diff(chain(scale, samples // 40), axis=0) / widths) ** 2)

    best = max((0.1, 0.2, 0.4, 0.8), key=mean_squared_jump)
    draws, sampling = timed(lambda: chain(best, samples))
    return emulating, sampling, low + span * draws[None]


def one_size(shape, places):
    example = simulated_aurora(shape=shape, times=18, places=places)
    emulator, emulating = timed(lambda: tc.emulate([example.low, example.high]))
    fit, fitting = timed(
        lambda: tc.fit(
            tc.multi_fidelity_model(emulator, example.observed, discrepancy="none"), seed=1
        )
    )
    posterior = fit.posterior
    return {
        "places": np.prod(shape),
        "observed places": places,
        "emulate s": emulating,
        "fit s": fitting,
        "CPU s": time.process_time(),
        "peak MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
        "least ESS": min(float(az.ess(posterior[name].values)) for name in example.truth),
        "largest |z|": max(
            float(abs(posterior[name].mean() - value) / posterior[name].std())
            for name, value in example.truth.items()
        ),
    }


def size(quick):
    """The paper's size, and ten times its places, each in a fresh process."""
    cases = [((9, 11), 20)] if quick else [((36, 46), 170), ((115, 144), 1700)]
    rows = [in_fresh_process(one_size, *case) for case in cases]
    print(pd.DataFrame(rows).round(1).to_string(index=False))


def lorenz_study(seed, years):
    """Section 5 of the paper, with its EOF counts and mean function."""
    rng = np.random.default_rng(seed)
    observed = tc.lorenz96(0.5, 3, years=years, seed=rng)
    sd = 0.05 * float(observed.std())
    observed += rng.normal(0, sd, observed.shape)

    def run(inputs, fidelity):
        return tc.lorenz96(inputs.a, inputs.b, fidelity=fidelity, years=years, seed=rng).values

    def calibrate(*outputs, paper=True, **options):
        fields = [observed.expand_dims(run=len(values)).copy(data=values) for values in outputs]
        ensembles = [tc.ensemble(design[: len(field)], field) for field in fields]
        form = {"eofs": [2, 1][: len(outputs)], "mean": ["a", "b * sqrt(a)"]} if paper else {}
        priors = {"a": pm.Uniform.dist(0, 2), "b": pm.Uniform.dist(0, 5)}
        with warnings.catch_warnings(action="ignore"):  # Five runs do not span the priors.
            emulator = tc.emulate(ensembles, **form, extrapolate=True)
            model = tc.multi_fidelity_model(
                emulator, observed, sd=sd, discrepancy="none", priors=priors
            )
        return model, tc.fit(model, seed=seed, log_likelihood=False, **options)

    design = nested_design({"a": (0, 2), "b": (0, 5)}, 40, rng)
    low, high = run(design, "low"), run(design[:20], "high")
    yield "40/20", calibrate(low, high)[1]
    design, low, high = design[:20], low[:20], high[:5]
    yield "5 high alone", calibrate(high)[1]
    yield "20/5, default emulator", calibrate(low, high, paper=False)[1]
    model, fit = calibrate(low, high)
    yield "20/5", fit
    for added in range(1, 8):
        new = tc.suggest_runs(model, fit)
        design = pd.concat([new, design], ignore_index=True)
        low, high = np.vstack([run(new, "low"), low]), np.vstack([run(new, "high"), high])
        options = {"method": "laplace", "starts": 4} if added < 7 else {}
        model, fit = calibrate(low, high, **options)
    yield "20/5 + 7", fit


def lorenz(quick):
    """Over seeds. The paper's modes: (0.51, 3.09), (0.40, 3.94), then (0.52, 2.96)."""
    rows = []
    for seed in range(1 if quick else 5):
        for name, fit in lorenz_study(seed, 1 if quick else 30):
            row = {"design": name, "seed": seed, "modes": fit["modes"].sizes["mode"]}
            draws = np.array([fit.posterior[each].values.ravel() for each in "ab"])
            mode = draws[:, stats.gaussian_kde(draws)(draws).argmax()]
            low, high = np.quantile(draws, [0.05, 0.95], axis=1)
            row |= dict(zip(("a", "b", "sd a", "sd b"), [*mode, *draws.std(axis=1)], strict=True))
            rows.append(row | {"90% cover": np.mean((low < [0.5, 3]) & (high > [0.5, 3]))})
        print(pd.DataFrame(rows).query(f"seed == {seed}").round(2).to_string(index=False))
    table = pd.DataFrame(rows)
    summary = table.drop(columns="seed").groupby("design").mean()
    errors = (table.set_index("design")[["a", "b"]] - [0.5, 3]) ** 2
    print(summary.join(errors.groupby("design").mean().add_prefix("rms error ") ** 0.5).round(2))


def coverage(quick):
    """How often 90% intervals hold true inputs from all over the design, with 20 + 5 runs."""
    rng, covered, grid = np.random.default_rng(0), [], {"shape": (12, 14), "times": 6}
    for seed in range(1 if quick else 6):
        example = simulated_aurora(seed=seed, **grid)
        emulator = tc.emulate([example.low, example.high])
        truths = pd.DataFrame({name: rng.uniform(*ends, 4) for name, ends in BOUNDS.items()})
        for truth, real in zip(truths.to_numpy(), aurora(truths, high=True, **grid), strict=True):
            observed = (real + rng.normal(0, 0.03, real.shape)).where(rng.random(real.shape) < 0.3)
            model = tc.multi_fidelity_model(emulator, observed, sd=0.03, discrepancy="none")
            fit = tc.fit(model, draws=100, starts=4, seed=seed, log_likelihood=False)
            low, high = np.quantile([fit.posterior[name] for name in BOUNDS], [0.05, 0.95], (1, 2))
            covered.append((low < truth) & (truth < high))
    print(f"{len(covered)} fits:", pd.Series(np.mean(covered, axis=0), BOUNDS).round(2).to_dict())


if __name__ == "__main__":
    cases = {
        case.__name__: case
        for case in (matter, aluminium, size, lorenz, coverage, box100, antarctica)
    }
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="|".join(cases))
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that it runs")
    arguments = parser.parse_args()
    for name in arguments.names or list(cases)[:3]:
        print(f"\n{name}: {cases[name].__doc__}", flush=True)
        # A process starts with its parent's peak memory, so the parent must stay small.
        in_fresh_process(cases[name], arguments.quick)
