"""Every pair of each factory's options and kinds of data gives a model with a finite density.

The cases are a pairwise covering array: a few dozen models hold some thousand pairs. The pairs
that a factory refuses are left out, since such a case would test none of its other pairs.
"""

from functools import cache
from itertools import combinations

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from pymc.initial_point import make_initial_point_expression

import terracal as tc
from terracal.core.graphs import graph_function
from terracal.inference.log_density import LogDensity

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def covering_array(options, refused):
    """Return cases that hold every pair of values, but for those that are ``refused`` together."""
    settings = [(name, value) for name, values in options.items() for value in values]
    allowed = [(a, b) for a, b in combinations(settings, 2) if a[0] != b[0]]
    allowed = [pair for pair in allowed if not refused(**dict(pair))]
    missing, cases, rng = set(allowed), [], np.random.default_rng(0)

    def newly_covered(case):
        return missing.intersection(combinations([(k, case[k]) for k in options if k in case], 2))

    while missing:
        case = dict(next(pair for pair in allowed if pair in missing))
        for name in rng.permutation([name for name in options if name not in case]).tolist():
            candidates = [case | {name: value} for value in options[name]]
            candidates = [each for each in candidates if not refused(**each)]
            case = max(candidates, key=lambda each: len(newly_covered(each)))
        missing -= newly_covered(case)
        cases.append({name: case[name] for name in options})
    return cases


# ---------------------------------------------------------------------------------- multi-source

MULTI_SOURCE = {
    "images": ["pixels", "boxes", "separate boxes", "covariance"],
    "beside": ["nothing", "gnss", "one station", "tilt"],
    "elevation": [False, True],
    "forward": ["penny", "fault", "black box", "sum", "by name"],
    "discrepancy": [None, "sgasp", "gasp", "none"],
    "bias": [True, False],
    "offset": [True, False],
    "ramp": [False, True, "quadratic"],
    "covariates": [None, ("water",)],
    "by_source": [None, ("east",)],
    "errors": ["robust", "student"],
    "box_means": [True, False],
    "discrepancy_kernel": [None, "power_exponential", "isotropic_matern32"],
    "bias_kernel": [None, "matern52", "isotropic_stable", "anisotropic_multiscale"],
    "lambda_z": [None, 0.0],
    "discrepancy_sources": [None, ("desc",)],
    "solver": ["exact", "vecchia"],
    "neighbours": [None, 8],
    "priors": [None, "paper", "wide", "jointly_robust"],
}
CHAMBER = {"east": 1e3, "north": -500.0, "depth": 3e3, "volume_change": 3e6}
LOOKS = {"asc": (-0.616, -0.114, 0.779), "desc": (0.650, -0.119, 0.750)}


def refused_by_multi_source(discrepancy=None, solver=None, **case):
    return (
        (case.get("lambda_z") is not None and discrepancy not in ("sgasp", None))
        or (case.get("discrepancy_sources") and discrepancy == "none")
        or (case.get("neighbours") and solver == "exact")
    )


@cache
def sources_of(images, beside, elevation):
    rng, line = np.random.default_rng(0), np.linspace(-8e3, 8e3, 8)

    def observed(x, direction, noise, **more):
        value = tc.mogi(x, **CHAMBER) @ direction + rng.normal(0, noise, len(x))
        heights = 2000 + 0.05 * x[:, 0] if elevation else None
        return tc.observations(x, value, elevation=heights, **{"units": "m"} | more)

    def scene(look):
        x = np.stack(np.meshgrid(line, line), -1).reshape(-1, 2)
        known = 1e-6 * (np.eye(64) + 0.5) if images == "covariance" else None
        water = {"water": rng.random(64)}
        return observed(x, look, 1e-3, look=look, covariance=known, covariates=water)

    scenes = {name: scene(look) for name, look in LOOKS.items()}
    scenes["asc"] = tc.stack([scenes["asc"], scene(LOOKS["asc"])])
    method = "quadtree" if "boxes" in images else "uniform"
    sources = tc.downsample(scenes, 14, method=method, shared=images != "separate boxes")
    sites = rng.uniform(-6e3, 6e3, (1 if beside == "one station" else 4, 2))
    if beside == "tilt":
        sources["tilt"] = observed(sites, np.zeros(3), 1e-6, tilt=(1, 0), sd=1e-6, units="rad")
    elif beside != "nothing":
        for name, axis in zip(("east", "north", "up"), np.eye(3), strict=True):
            sources[f"gnss_{name}"] = observed(sites, axis, 1e-3, look=axis, sd=1e-3)
    return sources


def chamber(x, east=0.0):
    return tc.mogi(x, **CHAMBER | {"east": east})


def multi_source(images, beside, elevation, forward, by_source, priors, **options):
    sources, priors = sources_of(images, beside, elevation), [priors]
    if forward == "black box":
        forward = tc.black_box(chamber)
        priors.append({"east": pm.Normal.dist(0, 1e3)})
    elif forward == "sum":
        forward = tc.sum_of(sphere=tc.mctigue, own=chamber)
        by_source = by_source and ["sphere_east"]
    elif forward == "by name":
        forward = dict.fromkeys(sources, tc.mogi) | {"asc": tc.yang}
    else:
        forward = getattr(tc, forward)
    return tc.multi_source_model(sources, forward, by_source=by_source, priors=priors, **options)


# ------------------------------------------------------------------------------------------- GIA

GIA = {
    "stations": ["table", "dataset", "footprints", "repeats"],
    "prior_mean": ["grid", "number"],
    "station_resolution": [None, 10],
    "site_noise": [True, False],
    "offset": [False, True],
    "errors": ["normal", "student"],
    "merge_repeats": [True, False],
    "areas": [False, True],
    "sigma_map": [False, True],
    "zero_mask": [False, True],
    "priors": [None, "lognormal", "paper", "wide"],
}


def gia(stations, prior_mean, areas, sigma_map, zero_mask, **options):
    example = cached(tc.simulated_uplift, 20)
    table, grid = example.stations, example.prior_mean[::3, ::3]
    stations = {
        "table": table,
        "dataset": table.to_xarray(),
        "footprints": table.assign(footprint_km=500.0),
        "repeats": pd.concat([table, table[:3].assign(rate=table["rate"][:3] + 0.1)]),
    }[stations]
    box = {"west": [170], "east": [-150], "south": [0], "north": [40], "rate": [1.0], "sd": [0.5]}
    return tc.gia_model(
        stations,
        grid if prior_mean == "grid" else 0.0,
        resolution=20,
        areas=box if areas else None,
        sigma_map=1 + abs(grid) if sigma_map else None,
        zero_mask=(abs(grid["lat"]) < 20).broadcast_like(grid) if zero_mask else None,
        **options,
    )


# ------------------------------------------------------------------------------------ simulators

SIMULATOR = {
    "observed": ["table", "map with gaps"],
    "events": [1, 2],
    "variables": [1, 2],
    "errors": ["unknown", "sd", "covariance"],
    "discrepancy": ["gasp", "sgasp", "none"],
    "priors": [None, "paper", "wide"],
}
MULTI_FIDELITY = SIMULATOR | {"fidelities": [1, 2], "categorical": [False, True]}
DEFORMATION = SIMULATOR | {
    "form": ["bayesian", "paper", "unwarped"],
    "times": [1, 3],
    "landmarks": [3, ((1, 1), (4, 1), (3, 3))],
    "time_terms": [1, 2],
    "time_warp": [False, True],
    "outside": [0.0, "edge"],
}


def refused_by_deformation(form="bayesian", times=3, time_warp=False, errors=None, **case):
    is_steady = form != "bayesian" or times == 1
    is_plain = errors != "covariance" and 2 not in (case.get("events"), case.get("variables"))
    return (time_warp and is_steady) or (form == "paper" and not is_plain)


@cache
def cached(function, *arguments):
    return function(*arguments)


def bump(height, times, variables):
    time, y, x = (
        xr.DataArray(np.arange(n * 1.0), dims=d) for d, n in [("time", 3), ("y", 5), ("x", 6)]
    )
    field = (1 + time) * height * np.exp(-((x - 2 - height) ** 2 + (y - 2) ** 2) / 4)
    field = field.assign_coords(time=time, y=y, x=x).transpose("time", "y", "x")
    field = field if times > 1 else field.isel(time=0, drop=True)
    return field if variables == 1 else xr.Dataset({"a": field, "b": field**2})


def emulator_of(times, variables, fidelities, categorical):
    inputs = pd.DataFrame({"height": np.linspace(0.5, 1.5, 6)[[0, 5, 2, 3, 1, 4]]})
    if categorical:
        inputs["scheme"] = ["old", "new"] * 3
    runs = xr.concat([bump(height, times, variables) for height in inputs["height"]], "run")
    ensembles = [tc.ensemble(inputs, runs), tc.ensemble(inputs[:4], 1.1 * runs.isel(run=slice(4)))]
    return tc.emulate(ensembles[:fidelities])


def simulator(
    factory,
    observed,
    events,
    variables,
    errors,
    times=3,
    fidelities=1,
    categorical=False,
    **options,
):
    emulator = cached(emulator_of, times, variables, fidelities, categorical)
    field = bump(0.9, times, 1) + 0.01
    table = field.to_dataframe("value").reset_index()[::2]
    given = table if observed == "table" else field.where(field["x"] != 1)
    if errors == "sd":
        given = (
            table.assign(sd=0.1)
            if observed == "table"
            else xr.Dataset({"value": given, "sd": 0 * given + 0.1})
        )
    n = len(table) if observed == "table" else field.size
    covariance = 0.01 * (np.eye(n) + 0.5) if errors == "covariance" else None

    def by(names, each):
        return None if each is None else dict.fromkeys(names, each)

    if variables == 2:
        given, covariance = by("ab", given), by("ab", covariance)
    if events == 2:
        emulator, given, covariance = (
            by(["May", "June"], x) for x in (emulator, given, covariance)
        )
    return factory(emulator, given, covariance=covariance, **options)


def multi_fidelity(**case):
    return simulator(tc.multi_fidelity_model, **case)


def deformation(**case):
    return simulator(tc.deformation_model, **case)


CASES = [
    pytest.param(build, case, id=f"{build.__name__}-{number}")
    for build, options, refused in [
        (multi_source, MULTI_SOURCE, refused_by_multi_source),
        (gia, GIA, lambda **_: False),
        (multi_fidelity, MULTI_FIDELITY, lambda **_: False),
        (deformation, DEFORMATION, refused_by_deformation),
    ]
    for number, case in enumerate(covering_array(options, refused))
]


@pytest.mark.parametrize(("build", "case"), CASES)
def test_the_likelihood_is_finite_in_the_middle_of_the_priors(build, case):
    model = build(**case)
    free, observed = model.free_RVs, model.observed_RVs[0]
    start = make_initial_point_expression(
        free_rvs=free, rvs_to_transforms={}, initval_strategies={}, return_transformed=False
    )
    likelihood = pm.logp(observed, model.rvs_to_values[observed], warn_rvs=False)
    assert np.isfinite(graph_function(free, [likelihood])(*graph_function([], start)())).all()


@pytest.mark.slow
@pytest.mark.parametrize(("build", "case"), CASES)
def test_so_are_the_posterior_density_its_gradient_and_the_predictions(build, case):
    density = LogDensity(model := build(**case))
    assert np.isfinite(np.hstack(density(np.zeros(density.size)))).all()
    draw = density.constrain(np.zeros(density.size))
    fit = az.from_dict({"posterior": {name: value[None, None] for name, value in draw.items()}})
    predictions = model.predict(fit)
    while isinstance(predictions, dict):
        predictions = list(predictions.values())[-1]
    assert all(np.isfinite(variable).all() for variable in predictions.values())
