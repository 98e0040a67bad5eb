"""What must not matter to a posterior: order, units, the origin, and a rotation of the sphere.

The models have their default priors, which are scaled to the data and so must follow each change.
"""

import numpy as np
import pymc as pm
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import terracal as tc
from terracal.core.graphs import graph_function
from terracal.core.likelihood import observed_values
from terracal.geo.sphere import lon_lat, unit_vectors
from terracal.gia import simulation as gia
from terracal.multi_fidelity import simulation as multi_fidelity
from terracal.multi_source import simulation as multi_source
from terracal.priors.specs import INTERPRETED

few = settings(max_examples=4, phases=[Phase.generate])  # shrinking would take minutes
seeds = st.integers(0, 10**6)
factors = st.floats(-3, 3).map(lambda power: 10**power)
shifts = st.tuples(st.floats(-1e3, 1e3), st.floats(-1e3, 1e3)).map(np.array)


def prior_draws(model, seed):
    columns = pm.draw(model.free_RVs, 3, random_seed=seed, mode=INTERPRETED)
    return {rv.name: column for rv, column in zip(model.free_RVs, columns, strict=True)}


def posterior_shape(model, draws):
    """The log-posterior's differences between draws, which a linear change of variables keeps."""
    variables = model.free_RVs
    terms = [pm.logp(rv, rv, warn_rvs=False).sum() for rv in variables]
    terms.append(pm.logp(model["observed"], observed_values(model), warn_rvs=False))
    density = graph_function(variables, terms)
    rows = zip(*(draws[rv.name] for rv in variables), strict=True)
    values = np.array([sum(density(*map(np.array, row))) for row in rows])
    assert np.isfinite(values).all()
    return np.diff(values)


def assert_same_posterior(model, other, seed, changes, **tolerances):
    """``changes`` takes variables of ``model`` to those of ``other``, by name."""
    draws = prior_draws(model, seed)
    changed = draws | {name: change(draws[name]) for name, change in changes.items()}
    tolerances = tolerances or {"rtol": 1e-6}
    assert_allclose(posterior_shape(other, changed), posterior_shape(model, draws), **tolerances)


def times(factor):
    return lambda x: x * factor


def shuffled(table, seed):
    return table.sample(frac=1, random_state=seed)


@few
@given(seeds, factors, factors, shifts)
@pytest.mark.parametrize("priors", ["default", "paper"])
def test_a_volcano_in_another_order_other_units_and_elsewhere(priors, seed, length, value, shift):
    sources = multi_source.simulated_images(side=4, images=2).sources
    rng, shift = np.random.default_rng(seed), 1e3 * shift
    moved = {}
    for name in reversed(sources):
        source = sources[name].isel(point=rng.permutation(16))
        x, values = (source["x"].values + shift) * length, source["value"].values * value
        moved[name] = tc.observations(x, values, look=source["look"].values)
    changes = {
        "east": lambda x: (x + shift[0]) * length,
        "north": lambda x: (x + shift[1]) * length,
        "depth": times(length),
        "volume_change": times(value * length**2),
        "discrepancy_sd": times(value),
        "discrepancy_range": times(length),
    }
    by_source = {"offset": value, "bias_sd": value, "bias_power": 1, "bias_spectrum": value}
    if priors == "paper":
        by_source["bias_range_and_ratio"] = np.array([length, length, 1])
    else:
        by_source |= {"bias_range": length, "noise_sd": value}
    changes |= {name: lambda x, f=factor: x[:, ::-1] * f for name, factor in by_source.items()}
    models = (tc.multi_source_model(each, priors=priors) for each in (sources, moved))
    assert_same_posterior(*models, seed, changes)


STATIONS, UPLIFT = gia.simulated_uplift(24)[:2]


@few
@given(seeds, factors, st.integers(-2, 2))
def test_stations_in_another_order_other_units_and_longitudes(seed, value, turns):
    stations = shuffled(STATIONS, seed).assign(lon=lambda t: t["lon"] % 360 if turns else t["lon"])
    stations[["rate", "sd"]] *= value
    uplift = (value * UPLIFT).assign_attrs(units="other").roll(lon=7 * turns, roll_coords=True)
    model, other = (
        tc.gia_model(*each, resolution=15, offset=True)
        for each in [(STATIONS, UPLIFT), (stations, uplift[::-1])]
    )
    changes = dict.fromkeys(["sigma", "site_sd", "offset"], times(value))
    assert_same_posterior(model, other, seed, changes)


def turned(rotation):
    lon, lat = lon_lat(rotation.apply(unit_vectors(STATIONS["lon"], STATIONS["lat"])))
    return STATIONS.assign(lon=lon, lat=lat)


# The mesh is an icosahedron with a corner here. Turns about corners and faces map it onto itself.
CORNER = np.array([0, 1, (1 + np.sqrt(5)) / 2])
ABOUT_A_CORNER = Rotation.from_rotvec(2 * np.pi / 5 * CORNER / np.linalg.norm(CORNER))
ABOUT_A_FACE = Rotation.from_rotvec(2 * np.pi / 3 * np.ones(3) / np.sqrt(3))


@few
@given(seeds, st.integers(1, 4), st.integers(0, 2))
def test_a_rotation_that_keeps_the_mesh_changes_nothing(seed, fifths, thirds):
    stations = turned(ABOUT_A_CORNER**fifths * ABOUT_A_FACE**thirds)
    models = (tc.gia_model(each, 1.0, resolution=15) for each in (STATIONS, stations))
    assert_same_posterior(*models, seed, {})


def test_any_other_rotation_matters_less_as_the_mesh_is_refined():
    rotations = Rotation.random(3, rng=0)
    fixed = {"range_km": 5000, "sigma": 1.5, "site_sd": 0.5}

    def disagreement(resolution):
        maps = [
            tc.gia_model(stations, 1.0, resolution=resolution, priors=fixed).predict(None, stations)
            for stations in [STATIONS, *map(turned, rotations)]
        ]
        return max(float((abs(m["mean"] - maps[0]["mean"]) / m["sd"]).max()) for m in maps[1:])

    coarse, fine = disagreement(8), disagreement(1)
    assert fine < min(coarse / 3, 0.1)  # in posterior standard deviations


AURORA = multi_fidelity.simulated_aurora(runs=(12, 5), shape=(5, 6), times=2, places=10)


def in_units(length, value):
    """The discrepancy's axes are time, x and y."""
    sizes = dict.fromkeys(["noise_sd", "discrepancy_sd"], times(value))
    return sizes | {"discrepancy_range": times(np.array([1, length, length]))}


def aurora_model(low, high, observed):
    return tc.multi_fidelity_model(tc.emulate([low, high]), observed.drop(columns="sd"))


@pytest.fixture(scope="module")
def aurora():
    return aurora_model(AURORA.low, AURORA.high, AURORA.observed)


def converted(runs, observed, seed, length, value, shift):
    """Runs and observations in another order, in other units, and about another origin."""

    def placed(each):
        return {axis: (each[axis] + by) * length for axis, by in zip("xy", shift, strict=True)}

    ensembles = []
    for each in runs:
        order = np.random.default_rng(seed).permutation(len(each.inputs))
        outputs = value * each.outputs.assign_coords(placed(each.outputs)).isel(run=order)
        ensembles.append(tc.ensemble(each.inputs.iloc[order], outputs))
    observed = observed.assign(value=value * observed["value"], **placed(observed))
    return *ensembles, shuffled(observed, seed)


@few
@given(seeds, factors, factors, shifts)
def test_an_emulated_simulator_in_another_order_other_units_and_elsewhere(
    aurora, seed, length, value, shift
):
    runs = AURORA.low, AURORA.high
    other = aurora_model(*converted(runs, AURORA.observed, seed, length, value, shift))
    # The emulator's ranges come from an optimiser, which stops short of rounding.
    assert_same_posterior(aurora, other, seed, in_units(length, value), rtol=1e-3, atol=1e-3)


STORM = tc.simulated_storm(runs=10, times=2, shape=(10, 12), points=40)


@pytest.fixture(scope="module")
def storm():
    return tc.deformation_model(STORM.runs, STORM.observed, landmarks=4)


@few
@given(seeds, factors, factors, shifts)
def test_a_warped_storm_in_another_order_other_units_and_elsewhere(
    storm, seed, length, value, shift
):
    inputs = converted([STORM.runs], STORM.observed, seed, length, value, shift)
    other = tc.deformation_model(*inputs, landmarks=4)
    assert_same_posterior(storm, other, seed, in_units(length, value), rtol=1e-3, atol=1e-3)
