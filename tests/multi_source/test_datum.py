"""Nothing physical depends on where elevation 0 is."""

import json

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from own_models import PLAIN

import terracal as tc
from terracal.core.model import internals
from terracal.inference.log_density import LogDensity

X = np.random.default_rng(0).uniform(-2e4, 2e4, (40, 2))
X[0] = 0
HILL = 3000 * np.exp(-(X**2).sum(1) / 1e4**2)
HILL -= HILL.min()  # a coast
LOOK = (-0.616, -0.114, 0.779)
SILL = {"east": 0.0, "north": 0.0, "depth": 2000.0, "volume_change": 3e7, "radius_ratio": 2.0}
VALUES = tc.penny(np.c_[X, HILL], **SILL) @ LOOK


def slope(x, gradient=1e-7):
    return gradient * np.linalg.norm(x, axis=1, keepdims=True) * np.ones(3)


def model_at(datum, forward, **options):
    source = tc.observations(X, VALUES, look=LOOK, sd=0.1, units="m", elevation=HILL + datum)
    return tc.multi_source_model({"asc": source}, forward, covariates=[], **PLAIN, **options)


def one_draw(draw):
    return az.from_dict({"posterior": {k: np.full((1, 1), v) for k, v in draw.items()}})


@pytest.mark.parametrize(
    "forward",
    [
        *(tc.mogi, tc.mctigue, tc.penny, tc.yang, tc.cdm, tc.okada, tc.fault),
        tc.sum_of(sill=tc.penny, user=slope),
    ],
    ids=lambda forward: forward.__name__,
)
def test_the_posterior_and_all_that_follows_from_it_move_with_the_datum(forward):
    by_datum = []
    for datum in (0.0, 8000.0):  # under the second, the body is above elevation 0
        model = model_at(datum, forward)
        density, inner = LogDensity(model), internals(model)
        point = np.random.default_rng(0).normal(-2, 0.1, density.size)
        draw = density.constrain(point) | inner.parameters.fixed_values()
        fit, placed = one_draw(density.constrain(point)), inner.data.bodies[0]
        results = {k: v.item() for k, v in inner.parameters.posterior(fit).items()}
        results |= {
            f"rival_{k}": v for rival in inner.search.rivals(draw) for k, v in rival.items()
        }
        results |= {k: v + datum for k, v in results.items() if k.endswith("depth")}
        results["density"], results["gradient"] = density(point)
        if placed.body.outline:
            results["outline"] = placed.body.outline(**placed.arguments(draw))
        assert np.isfinite(results["density"])
        by_datum.append(results)
    for name, value in by_datum[0].items():
        assert np.linalg.norm(by_datum[1][name] - value) <= 1e-7 * np.linalg.norm(value), name


def test_a_sill_is_the_same_at_other_points_and_its_roof_is_the_ground_above_it():
    model, fit = model_at(0.0, tc.penny), one_draw(SILL)
    summit = internals(model).data.sources["asc"].isel(point=HILL > 500)
    predicted = model.predict(fit, {"asc": summit}, sd=False)["asc"]["forward"]
    np.testing.assert_allclose(predicted, VALUES[HILL > 500])
    roof = SILL["depth"] + HILL[0]
    flat = tc.multi_source_model({"asc": summit.drop_vars("elevation")}, tc.penny, **PLAIN)
    same = one_draw(SILL | {"depth": roof, "radius_ratio": 4000 / roof})
    hilly, level = (internals(m).parameters.posterior(f) for m, f in [(model, fit), (flat, same)])
    for name in ("radius", "pressure_ratio"):
        assert hilly[name].item() == pytest.approx(level[name].item())


@pytest.mark.parametrize("function", [slope, tc.black_box(slope)])
def test_in_a_sum_the_bodies_get_the_elevations_and_the_users_part_does_not(function):
    priors = {"user_gradient": pm.Normal.dist(0, 1e-6)}
    model = model_at(0.0, tc.sum_of(sill=tc.penny, user=function), priors=priors)
    fit = one_draw({f"sill_{k}": v for k, v in SILL.items()} | {"user_gradient": 1e-7})
    np.testing.assert_allclose(model.predict(fit)["asc"]["forward"], VALUES + slope(X) @ LOOK)


def test_a_ratio_in_an_older_file_is_still_over_the_depth_below_elevation_0(tmp_path):
    model, path = model_at(1000.0, tc.penny, priors={"ground_elevation": 0}), tmp_path / "fit.nc"
    tc.save(model, one_draw(SILL), path)
    tree = xr.load_datatree(path)
    header = json.loads(tree["terracal"].attrs["header"])
    del header["priors"]["ground_elevation"]
    tree["terracal"].attrs |= {"header": json.dumps(header), "format_version": 3}
    tree["posterior"].attrs = {}
    options = json.loads(tree["terracal/content"].attrs["options"]) | {"spacing": None}
    tree["terracal/content"].attrs["options"] = json.dumps(options)
    tree.to_netcdf(path)
    loaded, fit = tc.load(path)
    expected = tc.penny(np.c_[X, HILL + 1000], **SILL | {"radius_ratio": 4000 / 3000}) @ LOOK
    np.testing.assert_allclose(loaded.predict(fit)["asc"]["forward"], expected)
