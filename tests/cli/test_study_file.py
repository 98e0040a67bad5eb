import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.typing import ArrayLike
from pydantic import ValidationError

import terracal as tc
from terracal.cli import MODELS
from terracal.cli.study_file import DISTRIBUTIONS, STUDIES, read_prior, read_study
from terracal.core.likelihood import observed_values
from terracal.core.model import internals
from terracal.core.types import Columns
from terracal.deformation.simulation import simulated_storm
from terracal.gia import simulation as gia
from terracal.io.schema import arguments_of, explain
from terracal.multi_fidelity import simulation as multi_fidelity
from terracal.multi_source import simulation as multi_source
from terracal.priors.specs import INTERPRETED

GIA = 'model = "gia"\nstations = "stations.csv"\nprior_mean = "uplift.nc"\n'


@pytest.fixture(scope="module")
def demos(tmp_path_factory):
    folders = {name: tmp_path_factory.mktemp(name) for name in STUDIES}
    for name, folder in folders.items():
        STUDIES[name].write_demo(folder)
        shutil.copy(Path(STUDIES[name].__file__).with_name("demo.toml"), folder / "study.toml")
    return folders


def study(folder, text, encoding="utf-8"):
    (folder / "edited.toml").write_text(text, encoding=encoding)
    return read_study(folder / "edited.toml")


def test_help_lists_every_model():
    assert tuple(STUDIES) == MODELS


def direct(name):
    """Make the demo's model in Python."""
    if name == "multi_source":
        priors = {"depth": pm.Uniform.dist(500, 6000), "poisson_ratio": 0.25}
        return tc.multi_source_model(multi_source.simulated_images(side=11).sources, priors=priors)
    if name == "gia":
        example = gia.simulated_uplift()
        return tc.gia_model(example.stations, example.prior_mean, resolution=4)
    if name == "multi_fidelity":
        example = multi_fidelity.simulated_aurora()
        return tc.multi_fidelity_model(tc.emulate([example.low, example.high]), example.observed)
    storm = simulated_storm(runs=12, times=3, shape=(18, 22), points=150)
    return tc.deformation_model(storm.runs, storm.observed, time_terms=1)


@pytest.mark.parametrize("name", ["multi_source", "gia", "multi_fidelity", "deformation"])
def test_a_demo_builds_the_same_model_from_files_as_python_does(demos, name, monkeypatch):
    for extra in ("rasterio", "pyproj", "openpyxl", "pooch", "rdata"):
        monkeypatch.setitem(sys.modules, extra, None)
    built, expected = read_study(demos[name] / "study.toml").build(), direct(name)
    pd.testing.assert_frame_equal(
        internals(built).observations.table(), internals(expected).observations.table(), atol=1e-4
    )
    assert internals(built).reporting.settings() == internals(expected).reporting.settings()
    words = ["meaning", "units", "default"]  # the numbers carry the files' rounding
    pd.testing.assert_frame_equal(built.priors[words], expected.priors[words])
    point = expected.initial_point()
    densities = [model.compile_logp(mode=INTERPRETED)(point) for model in (built, expected)]
    assert densities[0] == pytest.approx(densities[1], rel=1e-4)


@pytest.mark.parametrize("name", STUDIES)
def test_the_priors_that_a_template_suggests_work(demos, name):
    head, rest = (demos[name] / "study.toml").read_text().split("[priors]")
    checked = study(
        demos[name],
        head.replace("# prior_set", "prior_set") + "[priors]" + rest.replace("\n# ", "\n"),
    )
    assert checked.priors[0] == "wide"
    assert len(checked.priors[1]) >= 2
    assert not checked.build().priors["default"][list(checked.priors[1])].any()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", 'Begin the file with model = "deformation" or'),
        ('model = "multisource"', "Did you mean 'multi_source'"),
        ('model = "gia"\nstations = ', r"not valid TOML.*end of document"),
        ('model = "gia"\nstations = "C:\\Users"', "write / for"),
        ('model = "gia"\nprior_mean = 0', "Add 'stations'"),
        (GIA.replace("uplift.nc", "absent.nc"), r"prior_mean.path: There is no file .*absent.nc"),
        (GIA + "[option]", "Did you mean 'options'"),
        (GIA + "[options]\nresolutoin = 2", "options: There is no key .* mean 'resolution'"),
        (GIA + "seed = 1", r"'seed' belongs under \[fit\]"),
        (GIA + '[options]\nsite_noise = "false"', 'Expected true or false, not "false"'),
        (GIA + "[options]\nresolution = true", "Expected a number, not true"),
        (GIA + "[options]\nresolution = nan", "Expected a number, not NaN"),
        (GIA.replace('"uplift.nc"', "true"), "toml: prior_mean: .* with a path or a number, not"),
        (GIA.replace('"uplift.nc"', "{ pth = 'a' }"), "toml: prior_mean: .* mean 'path'"),
        (GIA + '[fit]\nmethod = "laplas"', "Did you mean 'laplace'"),
        (GIA + "[fit]\ndraws = 0", "draws is 0"),
        (GIA + "[fit]\ndraws = 1.5\nsead = 1", "has 2 problems.*'seed'.*whole number"),
        (GIA + 'prior_set = "wider"', "Did you mean 'wide'"),
        (GIA + "[priors]\nsigma = 'pm.Normal.dist(0, 1)'", "priors.sigma: A prior is a number"),
        (GIA + "[priors]\nsigma = {lower = 0, upper = 1}", "Add the key 'distribution'"),
        (GIA + "[priors]\nsigma = {dist = 'Normal', mu = 1}", "Add the key 'distribution'"),
        (GIA + "[priors]\nsigma = {distribution = 'Unifrom'}", "Did you mean 'Uniform'"),
        (GIA + "[priors]\nsigma = {distribution = 'Model'}", "no distribution 'Model'"),
        (GIA + "[priors]\nsigma = {distribution = 'Normal', mu = 1}", "takes mu, sigma"),
        (GIA + "[priors]\nsigma = {distribution = 'Normal', mu = 1, sigam = 2}", "mean 'sigma'"),
        (GIA + "[priors]\nsigma = {distribution = 'Normal', mu = 1, sigma = -2}", "no Normal with"),
        (GIA + "[priors]\nsigma = {distribution = 'Uniform', lower = 2, upper = 1}", "no Uniform"),
        (GIA + "[priors]\nsigma = {distribution = 'Uniform', lower = 1, upper = 1}", "no Uniform"),
        ('model = "multi_fidelity"\nobserved = "stations.csv"\n[runs]', r"write \[\[runs\]\]"),
        ('model = "multi_source"\n[insar]\npath = "uplift.nc"\nunits = "m"', r"\[insar.NAME\]"),
        ('model = "multi_source"\n[options]\nbias_kernel = "matern"', "Did you mean 'matern"),
    ],
)
def test_a_mistake_is_named_before_any_data_is_read(demos, text, message):
    with pytest.raises(ValueError, match=message):
        study(demos["gia"], text)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_from_a_windows_editor(demos, encoding):
    checked = study(demos["gia"], GIA.replace("\n", "\r\n"), encoding)
    assert checked.tables.stations.given() == {"path": demos["gia"] / "stations.csv"}


def test_a_misspelt_prior_is_found_before_the_emulator_is_fitted(demos, monkeypatch):
    monkeypatch.delattr(STUDIES["multi_fidelity"], "emulate")
    text = (demos["multi_fidelity"] / "study.toml").read_text().replace("# drift", "drfit")
    with pytest.raises(ValueError, match="Did you mean 'drift'"):
        study(demos["multi_fidelity"], text).build()


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_each_distribution_is_pymcs(name):
    numbers = {"mu": 0.4, "sigma": 0.1, "lower": 0, "c": 0.3, "upper": 1}
    for form in DISTRIBUTIONS[name]:
        arguments = {key: numbers.get(key, 3) for key in form}
        problems = []
        prior = read_prior({"distribution": name.lower(), **arguments}, ("p",), problems)
        assert problems == []
        both = prior, getattr(tc.priors if name == "UniformAngle" else pm, name).dist(**arguments)
        found, expected = (pm.logp(each, 0.35).eval(mode=INTERPRETED) for each in both)
        assert found == pytest.approx(expected, rel=1e-6)


def test_a_key_takes_what_toml_can_hold_of_its_annotation():
    def reader(*, sd: float | ArrayLike | Columns | None = None, seed: int = 0): ...

    table = arguments_of(reader).annotation
    assert repr(table(sd=1).given()) == "{'sd': 1}"
    with pytest.raises(ValidationError) as caught:
        table(sd="1")
    assert explain(caught.value, table) == [(("sd",), 'Expected a number, not "1".')]


def tables_with(keys):
    leaves = st.booleans() | st.integers(-2, 2) | st.floats() | keys | st.dates()
    values = st.recursive(
        leaves,
        lambda inner: st.lists(inner, max_size=2) | st.dictionaries(keys, inner, max_size=3),
        max_leaves=6,
    )
    return st.dictionaries(keys, values, min_size=1)


@pytest.mark.parametrize("name", STUDIES)
@given(st.data())
def test_the_checker_loses_no_key_without_complaint(demos, name, data):
    schema = STUDIES[name].Tables
    written = data.draw(tables_with(st.sampled_from([*schema.model_fields, "path", "look", "n"])))
    try:
        checked = schema.model_validate(written, context=demos[name]).given()
    except ValidationError as error:
        assert explain(error, schema)
    else:
        assert set(checked) == set(written) and None not in checked.values()


def test_scenes_stations_and_rasters_beside_the_study_file(tmp_path):
    lon, lat = np.linspace(10, 10.2, 12), np.linspace(45, 45.2, 10)
    values = np.random.default_rng(0).normal(size=(10, 12))
    for name, grid in {
        "scene": values,
        "incidence": 30 + values,
        "mask": 1.0 * (values > -1),
    }.items():
        xr.DataArray(grid, {"lat": lat, "lon": lon}, name="z").to_netcdf(tmp_path / f"{name}.nc")
    (tmp_path / "gps.csv").write_text(
        "name,lon,lat,rate,sd\nA,10.1,45.1,3,1\nB,10.15,45.05,1,1\nC,10,45,0,1"
    )
    model = study(
        tmp_path,
        """model = "multi_source"
        stations.gps = { path = "gps.csv", units = "mm/yr" }
        downsample.n = 20
        [insar."track 1"]
        path = "scene.nc"
        units = "cm/yr"
        positive = "away"
        heading = -10
        incidence = "incidence.nc"
        mask = ["mask.nc"]
        """,
    ).build()
    table = internals(model).observations.table()
    assert table["source"].value_counts().to_dict() == {"track 1": 20, "gps_up": 3}
    scene = table["value"][table["source"] == "track 1"].to_numpy()
    assert np.isclose(scene[:, None], -values[values > -1] / 100).any(axis=1).all()


def test_gia_takes_areas_and_a_constant_prior(demos):
    (demos["gia"] / "areas.csv").write_text(
        "West;East;South;North;Rate (mm/yr);SD\n0;20;40;60;1,5;0,5\n"
    )
    text = GIA.replace('"uplift.nc"', "0") + 'areas = "areas.csv"\noptions.resolution = 8'
    assert observed_values(study(demos["gia"], text).build())[-1] == 1.5


def test_runs_and_observations_in_plain_tables(tmp_path):
    rows = [f"{a},{a**2},{1 - a}" for a in np.linspace(0, 1, 6)]
    (tmp_path / "runs.csv").write_text("\n".join(["a,peak,tail", *rows]))
    (tmp_path / "seen.csv").write_text("tail,peak\n0.4,0.36\n")
    text = 'model = "multi_fidelity"\nobserved = "seen.csv"\noptions.sd = 0.01\n'
    model = study(tmp_path, text + '[[runs]]\npath = "runs.csv"\ninputs = ["a"]').build()
    assert internals(model).parameters.calibration_names == ["a"]
    assert observed_values(model).tolist() == [0.36, 0.4]


def test_an_emulator_can_replace_mogi(demos):
    folder, line = demos["multi_source"], np.linspace(-7000, 7000, 8)
    height = xr.DataArray(np.linspace(0, 0.1, 6), dims="run")
    bump = xr.DataArray(np.exp(-(line**2 + line[:, None] ** 2) / 1e7), {"y": line, "x": line})
    xr.Dataset({"height": height, "uplift": height * bump}).to_netcdf(folder / "runs.nc")
    head = (folder / "study.toml").read_text().split("[priors]")[0]
    model = study(folder, head + '[[runs]]\npath = "runs.nc"').build()
    assert internals(model).parameters.calibration_names == ["height"]
