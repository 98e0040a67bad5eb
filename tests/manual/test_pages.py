"""Run the Python examples of the README and the manual, a page at a time."""

import re
import runpy
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from manual import quick_fits

import terracal as tc

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if "```python" in page.read_text("utf-8")
]


@pytest.mark.manual
@pytest.mark.filterwarnings("ignore::terracal.FitWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_examples_run(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    quick_fits.install(monkeypatch.setattr)
    request.addfinalizer(lambda: plt.close("all"))
    names = {"az": az, "np": np, "pd": pd, "pm": pm, "tc": tc, "xr": xr, "__name__": "__main__"}
    if (given := HERE / "given" / f"{page.stem}.py").exists():
        names = runpy.run_path(str(given)) | names

    text = page.read_text("utf-8")
    examples = list(EXAMPLE.finditer(text))
    assert len(examples) == text.count("```python"), "an indented example would not be run"
    for example in examples:
        above = "\n" * text.count("\n", 0, example.start(1))  # for the page's own line numbers
        exec(compile(above + example[1], page, "exec"), names)


def test_api_page_lists_every_public_name():
    listed = re.findall(r":: terracal\.(\w+)", (ROOT / "docs" / "api.md").read_text("utf-8"))
    assert set(tc.__all__) - set(listed) == set()
