"""Several variables, events and fidelities, with warps in space and time or without any."""

import numpy as np
import pandas as pd
import pytest
import two_storms
import xarray as xr

import terracal as tc
from terracal.cli.study_file import read_study
from terracal.core.likelihood import observed_values
from terracal.core.model import internals
from terracal.inference.log_density import LogDensity
from terracal.priors.specs import INTERPRETED

pytestmark = pytest.mark.filterwarnings("ignore::terracal.FitWarning")
STORMS = two_storms.simulate(seed=3, runs=(10, 4), times=6, side=18, points=60)
THETA = {name: STORMS.truth[name] for name in two_storms.BOUNDS}
TABLE, NAMES = STORMS.observed, list(two_storms.UNITS)
WARPS = {"landmarks": 3, "time_terms": 1, "time_warp": True}


@pytest.fixture(scope="module")
def emulator():
    return tc.emulate(STORMS.ensembles, eofs=[4, 2])


@pytest.fixture(scope="module")
def model(emulator):
    return tc.deformation_model(emulator, TABLE, **WARPS)


@pytest.fixture(scope="module")
def fit(model):
    return tc.fit(model, method="laplace", draws=200, seed=0)


def of_event(event, names=NAMES):
    return [
        tc.ensemble(x.inputs, x.outputs[names].sel(event=event, drop=True))
        for x in STORMS.ensembles
    ]


@pytest.mark.slow
def test_the_inputs_noises_and_delays_are_recovered(fit):
    for name, truth in (STORMS.truth | {"noise_sd": list(two_storms.NOISE.values())}).items():
        draws = fit["posterior"][name]
        assert (abs(draws.mean(("chain", "draw")) - truth) < 3 * draws.std(("chain", "draw"))).all()
    assert fit["posterior"]["warp"].dims[2] == "event"
    assert (fit["posterior"]["delay"].std(("chain", "draw")) < 4).all()  # the prior's is 12


@pytest.mark.slow
def test_predictions_are_by_event_and_variable(model, fit, tmp_path):
    predicted = model.predict(fit, TABLE, draws=10)
    assert list(predicted) == list(two_storms.EVENTS)
    for (_, rows), prediction, delay in zip(
        TABLE.groupby("event"), predicted.values(), fit["posterior"]["delay"].T, strict=True
    ):
        for name, noise in two_storms.NOISE.items():
            assert np.std(prediction[name] - rows[name].to_numpy()) == pytest.approx(noise, rel=0.2)
            assert prediction[f"{name}_discrepancy"].attrs["units"] == two_storms.UNITS[name]
        np.testing.assert_allclose(prediction["delay"], delay.mean(), atol=delay.std())
    tc.save(model, fit, tmp_path / "fit.nc")
    loaded, again = tc.load(tmp_path / "fit.nc")
    xr.testing.assert_allclose(loaded.predict(again, TABLE, draws=10)["may"], predicted["may"])
    pd.testing.assert_frame_equal(loaded.priors, model.priors)
    assert len(model.plot(fit).subfigs) == 4
    assert tc.residuals(model, fit)["source"].iloc[-1].startswith("may, flux: time")


def test_the_gradient_matches_differences(model):
    density, rng = LogDensity(model.with_priors("wide")), np.random.default_rng(0)
    point = density.unconstrain(internals(model).search.starts()[1] | {"beta1_flux": 0.9})
    point += 1e-3 * rng.normal(size=len(point))
    steps = 1e-6 * np.eye(len(point))
    names = [
        rv.name for rv in density.model.free_RVs for _ in range(int(rv.size.eval(mode=INTERPRETED)))
    ]
    steps[names.index("beta0_flux")] *= 1e7
    slopes = [(density(point + h)[0] - density(point - h)[0]) / 2e-6 for h in steps]
    np.testing.assert_allclose(steps @ density(point)[1] / 1e-6, slopes, rtol=1e-3, atol=2e-3)


def long(table):
    return table.melt([*table.columns.drop(NAMES)], var_name="variable")


def by_variable(rows):
    return {name: rows.rename(columns={name: "value"}) for name in NAMES}


FORMS = {
    "a column of variables": long,
    "a dict of tables": lambda table: dict(list(table.groupby("event"))),
    "dicts in a dict": lambda table: {k: by_variable(v) for k, v in table.groupby("event")},
    "a dict by variable": by_variable,
    "a dataset": lambda table: table.to_xarray().set_coords("event"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_model(emulator, model, form):
    other = tc.deformation_model(emulator, FORMS[form](TABLE), **WARPS)
    tables = [internals(each).observations.table() for each in (other, model)]
    pd.testing.assert_frame_equal(*tables)


def test_without_a_warp_records_add_their_log_likelihoods():
    def log_likelihood(*arguments, **options):
        model = tc.multi_fidelity_model(*arguments, discrepancy="none", priors=THETA, **options)
        return model.observedlogp.eval(mode=INTERPRETED)

    emulators = {event: tc.emulate(of_event(event), eofs=2) for event in two_storms.EVENTS}
    apart = [
        log_likelihood(
            tc.emulate(of_event(event, name), eofs=2),
            table.drop(columns="event"),
            sd=two_storms.NOISE[name],
        )
        for event, rows in TABLE.groupby("event")
        for name, table in by_variable(rows).items()
    ]
    assert log_likelihood(emulators, TABLE, sd=two_storms.NOISE) == pytest.approx(sum(apart))
    stated = TABLE.assign(**{f"{name}_sd": sd for name, sd in two_storms.NOISE.items()})
    assert log_likelihood(emulators, stated) == pytest.approx(sum(apart))


def test_a_column_or_dimension_called_event_is_like_any_other_unless_there_are_events(emulator):
    one = tc.emulate(of_event("may", "energy"), eofs=2)
    table = by_variable(TABLE)["energy"]
    pooled = [tc.deformation_model(one, table, landmarks=3), tc.multi_fidelity_model(one, table)]
    for model in [*pooled, tc.multi_fidelity_model(emulator, TABLE)]:
        assert internals(model).data.events == [None]
    apart = tc.deformation_model(one, dict(list(table.groupby("event"))), landmarks=3)
    assert internals(apart).data.events == list(two_storms.EVENTS)


def test_variables_may_differ_in_shape_and_in_what_is_known_of_their_errors():
    design = pd.DataFrame(np.random.default_rng(0).random((15, 2)), columns=["a", "b"])
    z = xr.DataArray(np.linspace(0, 1, 12), dims="z")

    def outputs(a, b):
        return xr.Dataset({"heat": 280 + a * np.sin(3 * z), "rain": 1e-8 * (a + b)}, {"z": z})

    runs = outputs(*(xr.DataArray(design[name].to_numpy(), dims="run") for name in "ab"))
    observed = outputs(0.6, 0.3)
    observed["heat"] = observed["heat"] + np.random.default_rng(0).normal(0, 0.02, 12)
    model = tc.multi_fidelity_model(
        tc.emulate(tc.ensemble(design, runs)), observed, sd={"rain": 2e-10}
    )
    fit = tc.fit(model, method="laplace", starts=2, seed=0)
    assert (fit.posterior["noise_sd"].sel(output_variable="rain") == 0).all()
    assert abs(fit.posterior["b"].mean() - 0.3) < 2 * fit.posterior["b"].std() < 0.4
    predicted = model.predict(fit, draws=20)
    assert (predicted["heat"].dims, predicted["rain_sd"].dims) == (("z",), ())
    assert len(list(internals(model).reporting.figures(fit))) == 4


def test_a_covariance_follows_gridded_observations_under_a_warp():
    runs = of_event("may", "energy")[0]
    field = runs.outputs[0, :2, ::4, ::4].drop_vars("run").transpose("x", "time", "y")[::-1]
    root = np.random.default_rng(0).normal(size=(field.size, 3))
    known, emulator = root @ root.T + np.eye(field.size), tc.emulate(runs, eofs=2)
    forms = field, field.to_dataframe("value").reset_index()
    models = [tc.deformation_model(emulator, x, form="unwarped", covariance=known) for x in forms]
    densities = [LogDensity(model)(np.full(11, 0.1))[0] for model in models]
    assert densities[0] == pytest.approx(densities[1])
    plain = tc.deformation_model(
        emulator, forms[1].assign(sd=np.sqrt(np.diag(known))), form="unwarped"
    )
    assert abs(LogDensity(plain)(np.full(11, 0.1))[0] - densities[0]) > 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"observed": TABLE.drop(columns="event")}, "column 'event'"),
        ({"observed": TABLE.replace("may", "mai")}, "no event 'mai'. Did you mean 'may'"),
        ({"observed": TABLE.assign(event=None)}, "have no event"),
        ({"observed": TABLE.drop(columns=NAMES)}, r"variables \['energy', 'flux'\]"),
        ({"observed": long(TABLE).replace("flux", "flax")}, "no variable 'flax'"),
        ({"observed": TABLE.assign(sd=1.0)}, "cannot share one sd"),
        ({"observed": TABLE.assign(flux=np.nan)}, "For january, flux: observed has no values"),
        ({"outside": {"enrgy": 1.0}}, "In outside"),
        ({"landmarks": {"january": 3, "may": 4}}, "the same number"),
        ({"form": "paper", "time_warp": False}, "one variable of one event"),
        ({"form": "unwarped"}, "takes no time_warp"),
        ({"priors": {"delay_scale": 0}}, "time_warp=False"),
        ({"priors": {"beta1": {"flux": 0}}}, "beta1 is fixed at 0"),
    ],
)
def test_bad_input(emulator, change, message):
    with pytest.raises(ValueError, match=message):
        tc.deformation_model(**{"runs": emulator, "observed": TABLE} | WARPS | change)


def test_a_study_file_takes_fidelities_variables_and_events(tmp_path):
    tables = []
    for index, runs in enumerate(STORMS.ensembles):
        inputs = {name: ("run", column.to_numpy()) for name, column in runs.inputs.items()}
        runs.outputs.assign(inputs).to_netcdf(tmp_path / f"{index}.nc", engine="h5netcdf")
        tables.append(f'[[runs]]\npath = "{index}.nc"')
    TABLE.to_csv(tmp_path / "seen.csv", index=False)
    tables += [f'[[observed]]\npath = "seen.csv"\nvariable = "{name}"' for name in NAMES]
    tables += ["[emulator]\neofs = 2", "[options]\ntime_warp = true\nlandmarks = 3"]
    tables += ["[priors]\nnoise_sd = { energy = 1.5 }"]
    (tmp_path / "study.toml").write_text("\n".join(['model = "deformation"', *tables]))
    model = read_study(tmp_path / "study.toml").build()
    assert model.priors.loc["noise_sd", "distribution"].startswith("energy: fixed at 1.5; flux: H")
    assert model.named_vars_to_dims["delay"] == ("event",)
    np.testing.assert_allclose(np.sort(observed_values(model)), np.sort(TABLE[NAMES], axis=None))
