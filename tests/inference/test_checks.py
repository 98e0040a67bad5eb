"""No check's verdict depends on one draw, or on the seed."""

import numpy as np
import pytest
import xarray as xr
from toy_models import X, Y, line, line_posterior

import terracal as tc
from terracal.diagnostics.report import figures, page
from terracal.inference.checks.findings import check

pytestmark = pytest.mark.filterwarnings("ignore::terracal.FitWarning")


def exact_fit(seed):
    draws = np.random.default_rng(seed).multivariate_normal(*line_posterior(), (4, 500))
    posterior = {name: (("chain", "draw"), draws[..., i]) for i, name in enumerate("ab")}
    coords = {"chain": range(4), "draw": range(500)}
    return xr.DataTree.from_dict({"posterior": xr.Dataset(posterior, coords)})


def test_a_laplace_fit_is_doubtful_and_has_the_residuals_of_its_mode(monkeypatch):
    monkeypatch.setattr(page, "report_figures", lambda *_: {})
    model, (a, b) = line(), line_posterior()[0]
    for seed in (1, 2):
        fit = tc.fit(model, method="laplace", draws=10, seed=seed)
        assert tc.report(model, fit).verdict == "doubtful"  # though this posterior is normal
        whitened = tc.residuals(model, fit)["whitened"]
        np.testing.assert_allclose(whitened, (Y - a - b * X) / 0.3, atol=0.01)


def test_the_residuals_are_medians_that_no_one_draw_moves():
    model = line()
    fit = exact_fit(0).isel(chain=[0], draw=slice(40))
    a, b = line_posterior()[0]
    offsets = np.r_[-20:0, 1:21] / 20  # no draw is at the median
    fit["posterior"]["a"].values[0], fit["posterior"]["b"].values[0] = a + offsets, b
    fit["posterior"]["a"].values[0, -1] = 1e6
    np.testing.assert_allclose(tc.residuals(model, fit)["whitened"], (Y - a - b * X) / 0.3)


@pytest.mark.parametrize(("count", "level"), [(1, "note"), (5, "caution"), (30, "problem")])
def test_a_lone_divergence_is_only_noted(count, level):
    fit, diverging = exact_fit(0), (np.arange(2000) < count).reshape(4, 500)
    fit["sample_stats"] = xr.Dataset({"diverging": (("chain", "draw"), diverging)})
    assert [finding.level for finding in check(line(), fit).findings] == [level]


def test_the_rank_plot_is_level_for_sound_chains_even_with_ties_and_shows_one_that_strays():
    posterior = exact_fit(0)["posterior"].to_dataset()
    posterior["a"] = posterior["a"] > 1
    posterior["b"][0] += 1
    ((_, figure),) = figures._ranks(posterior)
    tied, strayed = ([line.get_data().values for line in axis.patches] for axis in figure.axes)
    np.testing.assert_allclose(tied, 1, atol=0.5)  # a bin's standard error is 0.12
    np.testing.assert_allclose(strayed[0], [0] * 7 + [2, 4, 4])
