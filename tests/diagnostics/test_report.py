import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import nbclient
import nbformat
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from small_models import BUILDERS, HOSTILE
from toy_models import X, Y, curve, line

import terracal as tc
from terracal.core.model import internals
from terracal.diagnostics.report import page as reporting
from terracal.inference.checks.marginals import to_precision

pytestmark = pytest.mark.filterwarnings("ignore::terracal.FitWarning")


@pytest.mark.parametrize(
    ("build", "verdict", "finding"),
    [
        (line, "good", None),
        (
            lambda: line({"a": pm.Uniform.dist(-1, 0.9)}),
            "doubtful",
            "a is pressed against its prior's bound, 0.9",
        ),
        (lambda: curve(lambda a, b: a + 0.5 * X + 0 * b, Y, 0.3), "good", "do not inform b"),
        (
            lambda: line(values=Y + 2 * np.sin(4 * X)),
            "bad",
            "structure that the model does not explain",
        ),
        (lambda: line(values=Y + (-1) ** np.arange(40)), "bad", "times as large"),
    ],
)
def test_the_verdict_follows_the_fit(build, verdict, finding, monkeypatch):
    monkeypatch.setattr(reporting, "report_figures", lambda *_: {})
    model = build()
    report = tc.report(model, tc.fit(model, method="quadrature", seed=1, log_likelihood=False))
    assert report.verdict == verdict
    assert finding in " ".join(report.findings) if finding else not report.findings
    assert "R-hat</th>" not in report.html


def test_chains_that_disagree_get_a_bad_verdict_and_their_traces():
    model = line()
    fit = tc.fit(model, seed=1)
    fit["posterior"]["a"].values[0] += 0.5
    figures = plt.get_fignums()
    report = tc.report(model, fit)
    assert report.verdict == "bad"
    assert "chains disagree" in report.findings[0]
    assert (
        report.html.index("Do not rely")
        < report.html.index("Estimates")
        < report.html.index("Traces")
    )
    assert "could not" not in report.html
    assert "tc.fit(model, seed=1)" in report.html
    assert plt.get_fignums() == figures


@pytest.mark.parametrize(
    ("value", "sd", "text"),
    [
        (1945.3, 145, "1,950"),
        (-0.02912, 0.006, "−0.0291"),
        (-1e-5, 3, "0.0"),
        (1.234e-9, 5e-11, "1.234e−09"),
    ],
)
def test_numbers_are_rounded_to_their_uncertainty(value, sd, text):
    assert to_precision(value, sd) == text


@pytest.mark.filterwarnings("error")
def test_a_fixed_element_has_no_spread_and_no_diagnostics():
    posterior = xr.Dataset({"a": (("chain", "draw"), np.full((4, 250), 1234.567))})
    (row,) = reporting._estimates(internals(line()).parameters, posterior, ["a"], is_mcmc=True)
    assert (row["mean"], row["sd"]) == ("1235", "0")
    assert "rhat" not in row


@pytest.mark.slow
def test_the_page_stands_alone_and_fits_a_desktop_and_a_phone(tmp_path):
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if not browser:
        pytest.skip("needs chromium on the PATH")
    from playwright.sync_api import sync_playwright

    model = BUILDERS["multi_source"]()
    report = tc.report(
        model, tc.fit(model, method="laplace", draws=100, seed=1), tmp_path / "r.html"
    )
    events = []
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=browser).new_page()
        page.on("dialog", events.append)
        page.on(
            "request",
            lambda request: request.url.startswith(("data:", "file:")) or events.append(request),
        )
        page.goto(report.path.as_uri())
        page.click("summary")
        for width in (1280, 375):
            page.set_viewport_size({"width": width, "height": 700})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            assert page.locator("#verdict").bounding_box()["y"] < 150
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        assert page.locator("script").count() == 0
        assert all(f"noise_sd[{name}]" in page.inner_text("body") for name in HOSTILE)
        page.set_content(report._repr_html_())
        assert (
            page.frame_locator("iframe").locator("h1").inner_text()
            == internals(model).reporting.title
        )
    assert not events


def test_a_notebook_shows_the_report_and_still_shows_later_plots(monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    cells = [
        "import terracal as tc, toy_models; model = toy_models.line()\n"
        "tc.report(model, tc.fit(model, method='laplace', seed=1))",
        "import matplotlib.pyplot as plt; plt.plot([0, 1]);",
    ]
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(c) for c in cells])
    nbclient.execute(notebook, cwd=str(Path(__file__).parents[1]))
    report, plot = (cell.outputs[-1].data for cell in notebook.cells)
    assert "<iframe" in report["text/html"]
    assert "image/png" in plot
