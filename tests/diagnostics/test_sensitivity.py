import numpy as np
import pymc as pm
import pytest
from toy_models import CurveModel, CurveObservations, Y, line, line_posterior

import terracal as tc
from terracal.core.model import internals

pytestmark = pytest.mark.filterwarnings("ignore::terracal.FitWarning")


def fitted(priors=None, **options):
    model = line(priors, **options)
    return model, tc.fit(model, method="quadrature", draws=4000, seed=1, log_likelihood=False)


def test_reweighting_agrees_with_refitting_and_with_the_exact_answer():
    model, fit = fitted()
    scenario = {"$x^$": {"a": pm.Normal.dist(1.2, 0.15)}}
    quick, slow = (tc.sensitivity(model, fit, scenario, refit=r, draws=4000) for r in (False, True))
    assert (list(quick["method"]), list(slow["method"])) == (["reweighted"] * 2, ["refitted"] * 2)
    (before, spread), (after, _) = line_posterior(), line_posterior((1.2, 0), (0.15, 3))
    exact = (after - before) / np.sqrt(np.diag(spread))
    assert abs(exact).min() > 0.4
    for table in (quick, slow):
        np.testing.assert_allclose(table["shift"], exact, atol=0.08)
    np.testing.assert_allclose(quick["sd_ratio"], slow["sd_ratio"], atol=0.06)
    figure = quick.plot()
    figure.canvas.draw()
    assert figure.legends[0].get_texts()[0].get_text() == r"\$x^\$ (reweighted)"


@pytest.mark.parametrize(
    ("before", "after", "reason"),
    [
        (pm.Normal.dist(0, 3), pm.Normal.dist(2, 0.05), "k̂"),
        (pm.Uniform.dist(0, 2), pm.Uniform.dist(0.5, 3), "outside its old support"),
        # Almost no mass lies beyond the old bound, but the data push there.
        (pm.Uniform.dist(-2, 0.5), pm.Normal.dist(-0.75, 0.25), "outside its old support"),
        (pm.Normal.dist(0, 3), 1.0, "fixed"),
        (1.0, pm.Normal.dist(0, 3), "was fixed"),
    ],
)
def test_it_refits_where_reweighting_would_mislead(before, after, reason):
    table = tc.sensitivity(*fitted({"a": before}), {"other": {"a": after}}).loc["other"]
    assert (table["method"] == "refitted").all()
    assert reason in table.loc["b", "reason"]
    direct = fitted({"a": after})[1].posterior["b"]
    assert table.loc["b", "mean"] == pytest.approx(
        float(direct.mean()), abs=0.15 * float(direct.std())
    )


def test_a_narrower_support_is_reweighted():
    table = tc.sensitivity(
        *fitted({"a": pm.Uniform.dist(0, 2)}), {"cut": {"a": pm.Uniform.dist(1, 2)}}
    )
    assert table.loc[("cut", "a"), "method"] == "reweighted"
    assert table.loc[("cut", "a"), "mean"] > 1.04


def test_power_scaling_finds_a_conflict_only_where_there_is_one():
    assert tc.sensitivity(*fitted())["prior"].max() < 0.05
    flat = dict.fromkeys("ab", pm.Uniform.dist(-5, 5))
    assert tc.sensitivity(*fitted(flat))["prior"].max() < 0.001
    assert (
        "conflict" in tc.sensitivity(*fitted({"a": pm.Normal.dist(2, 0.1)})).loc["a", "diagnosis"]
    )


def test_compare_checks_the_blocks_that_it_is_asked_for():
    """Shuffling the first ten of 40 points changes small blocks, but not the two halves."""

    class Swapped(CurveObservations):
        def table(self):
            return super().table().assign(x=np.r_[np.roll(np.arange(10), 1), np.arange(10, 40)])

    class Other(CurveModel):
        _observations = Swapped

    model, fit = fitted()
    fits = {"a": (model, fit), "b": (Other(internals(model).data, None), fit)}
    assert len(tc.compare(fits, leave_out="block", blocks=2)) == 2
    with pytest.raises(ValueError, match="their blocks differ"):
        tc.compare(fits, leave_out="block", blocks=8)


def test_compare_prefers_the_true_model_and_refuses_other_data():
    fits = {"flat": fitted({"b": 0}), "line": fitted()}
    fits = {name: (model, fit.isel(draw=slice(300))) for name, (model, fit) in fits.items()}
    for leave_out in ("point", "block", "source"):
        assert list(tc.compare(fits, leave_out=leave_out, blocks=8).index) == ["line", "flat"]
    with pytest.raises(ValueError, match=r"different data.*observation 0"):
        tc.compare(fits | {"other": fitted(values=Y + 0.01)})
    with pytest.raises(ValueError, match="other data than this model's"):
        tc.compare(fits | {"swapped": (line(values=Y + 1), fits["line"][1])})
