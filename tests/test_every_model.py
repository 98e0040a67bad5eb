"""The workflow does the same for all four models, from saved files too."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from small_models import BUILDERS, predicted_mean

import terracal as tc
from terracal.core.likelihood import leave_groups_out, observed_values
from terracal.core.model import internals
from terracal.priors.specs import INTERPRETED

pytestmark = pytest.mark.filterwarnings("ignore::terracal.FitWarning")


@pytest.fixture(scope="module", params=BUILDERS)
def fitted(request, tmp_path_factory):
    model = BUILDERS[request.param]()
    fit = tc.fit(model, method="laplace", draws=120, starts=2, seed=1)
    path = tmp_path_factory.mktemp("fit") / "fit.nc"
    tc.save(model, fit, path)
    return model, fit, path


def test_a_saved_fit_comes_back_whole_and_opens_in_arviz(fitted, tmp_path):
    model, fit, path = fitted
    loaded, again = tc.load(path)
    assert again.equals(fit)
    assert again.attrs == fit.attrs
    assert loaded.priors.equals(model.priors)
    assert loaded.with_priors({}).priors.equals(model.priors)
    np.testing.assert_allclose(
        predicted_mean(loaded, again), predicted_mean(model, fit), atol=1e-10
    )
    assert az.from_netcdf(path)["posterior"].equals(fit["posterior"])
    tc.save(loaded, again, tmp_path / "second.nc")
    assert tc.load(tmp_path / "second.nc")[1].equals(fit)


def test_left_out_densities_equal_brute_force_conditioning(fitted):
    """The model's own joint density, integrated over what is left out."""
    model, fit, _ = fitted
    one = fit.isel(draw=[0])
    draw, y = internals(model).parameters.draws(one)[0], observed_values(model)
    value = model["observed"].type()
    joint = pm.compile(
        [value, *model.free_RVs],
        pm.logp(model["observed"], value),
        mode=INTERPRETED,
        on_unused_input="ignore",
    )
    normal, (i, j) = internals(model).observations.normal(draw), (3, len(y) - 2)
    width = normal.precision_diagonal() ** -0.5

    def log_joint(**steps):
        moved = y.copy()
        moved[[i, j]] += steps.get("a", 0) * width[i], steps.get("b", 0) * width[j]
        return joint(moved, *(draw[rv.name] for rv in model.free_RVs))

    grid = np.arange(-10, 10.1)  # the trapezoid rule is exact to 1e-8 for a normal at this step
    ratios = np.exp([log_joint(a=a) for a in grid] - log_joint())
    pointwise = tc.log_likelihood(model, one)["log_likelihood"]["observed"].values.ravel()
    assert pointwise[i] == pytest.approx(-np.log(ratios.sum() * width[i]), abs=1e-6)
    ratios = np.exp([log_joint(a=a, b=b) for a in grid[2:-2] for b in grid[2:-2]] - log_joint())
    pair = leave_groups_out(normal, [np.array([i, j])])[0]
    assert pair == pytest.approx(-np.log(ratios.sum() * width[i] * width[j]), abs=1e-4)


@pytest.mark.slow
def test_a_loaded_fit_reports_compares_and_swaps_priors(fitted):
    model, fit = tc.load(fitted[2])
    report = tc.report(model, fit)
    assert "could not" not in report.html
    assert report.html.count("<img") >= 5
    assert "<script" not in report.html
    table = tc.compare({"a": (model, fit), "b": fitted[:2]}, leave_out="block", blocks=6)
    assert table.loc["a", "elpd"] == pytest.approx(table.loc["b", "elpd"])
    assert np.isfinite(table["elpd"]).all()
    shifts = tc.sensitivity(model, fit, {"same": "default"})
    assert (shifts["method"] == "reweighted").all()
    np.testing.assert_allclose(shifts["shift"], 0, atol=1e-9)
    assert set(internals(model).parameters.calibration_names) <= set(
        tc.sensitivity(model, fit).index
    )
    for name in ("paper", "wide"):
        assert not model.with_priors(name).priors["default"].all()
