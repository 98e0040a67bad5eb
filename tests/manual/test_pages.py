"""Run the Python examples of the README and the manual as printed, a page at a time."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from manual import quick_fits
from PIL import Image
from run_examples import IMAGES, find_blocks, run_blocks

import terracal as tc

ROOT = Path(__file__).parents[2]
TUTORIAL = ROOT / "docs" / "tutorial.md"
PAGES = [
    page
    for page in sorted((ROOT / "docs").glob("*.md"))
    if page != TUTORIAL and "```python" in page.read_text("utf-8")
]
# In sds: four standard errors of the difference of two runs, at an effective sample size of 400.
MONTE_CARLO_ERRORS = {"mean": 0.3, "sd": 0.25, "median": 0.35, "2.5%": 0.8, "97.5%": 0.8}


@pytest.mark.manual
@pytest.mark.filterwarnings("ignore::terracal.FitWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_examples_run(page, tmp_path, monkeypatch, request):
    blocks = find_blocks(page)
    assert [b.picture for b in blocks if b.picture and not (IMAGES / b.picture).exists()] == []
    if any("example_file" in block.code for block in blocks):
        request.getfixturevalue("real_data")
    quick_fits.install(monkeypatch.setattr)
    run_blocks(blocks, images=tmp_path)


@pytest.mark.manual
@pytest.mark.filterwarnings("error::terracal.FitWarning")
def test_the_readme_finds_the_simulated_chamber_with_the_real_sampler(tmp_path):
    posterior = run_blocks(find_blocks(ROOT / "README.md"), tmp_path)[1]["fit"].posterior
    for name, truth in tc.simulated_images(images=2).truth.items():
        assert abs(posterior[name].mean() - truth) < 3 * posterior[name].std()


@pytest.mark.manual
@pytest.mark.filterwarnings("ignore::terracal.FitWarning")
@pytest.mark.usefixtures("real_data")
def test_the_tutorial_prints_what_the_real_sampler_gives(tmp_path):
    blocks = find_blocks(TUTORIAL)
    assert all((IMAGES / block.picture).exists() for block in blocks if block.picture)
    values, _ = run_blocks(blocks, tmp_path)
    pairs = zip(blocks, values, strict=True)
    tables = [(block, table) for block, table in pairs if isinstance(table, pd.DataFrame)]
    assert len(tables) == 6
    for block, table in tables:
        assert_printed(table, block.output)


def assert_printed(table, text):
    """A table of estimates must agree within Monte Carlo error, and any other exactly."""
    if not (estimates := table.columns.intersection(list(MONTE_CARLO_ERRORS))).size:
        assert repr(table).split() == text.split()
        return
    rows = [line.split()[-table.shape[1] :] for line in text.splitlines()[-len(table) :]]
    printed = pd.DataFrame(rows, table.index, table.columns)
    sd = table["sd"] if "sd" in table else (table["97.5%"] - table["2.5%"]) / 3.92
    for name in estimates:
        errors = (printed[name].astype(float) - table[name]) / sd
        np.testing.assert_array_less(abs(errors), MONTE_CARLO_ERRORS[name])


def test_a_printed_mean_that_is_half_a_standard_deviation_off_is_noticed():
    table = pd.DataFrame({"mean": [10.0], "sd": [2.0]}, ["depth"])
    assert_printed(table, "       mean  sd\ndepth  10.4  2.1")
    with pytest.raises(AssertionError):
        assert_printed(table, "       mean  sd\ndepth  11.0  2.1")


def test_api_page_lists_every_public_name():
    listed = re.findall(r":: terracal\.(\w+)", (ROOT / "docs" / "api.md").read_text("utf-8"))
    assert set(tc.__all__) - set(listed) == set()


def run_page(folder, *codes):
    """Run a page of these blocks, the last of which is followed by a picture."""
    page = folder / "page.md"
    blocks = "".join(f"```python\n{code}\n```\n\n" for code in codes)
    page.write_text(blocks + "![A [bracketed]\nline](images/line.png)\n")
    run_blocks(find_blocks(page), images=folder)


def test_a_block_draws_the_picture_below_it(tmp_path, capsys):
    run_page(tmp_path, "import matplotlib.pyplot as plt\n6 * 7", "plt.plot([1, 2]);")
    printed = capsys.readouterr().out
    assert "\n42\n" in printed
    assert "Line2D" not in printed
    with Image.open(tmp_path / "line.png") as picture:
        assert 900 <= picture.width <= 1100
        assert picture.convert("RGB").getpixel((0, 0)) == (255, 255, 255)


def test_an_earlier_blocks_figure_is_not_taken_for_a_missing_one(tmp_path):
    with pytest.raises(ValueError, match="draws no figure"):
        run_page(tmp_path, "import matplotlib.pyplot as plt\nplt.plot([1, 2])", "x = 1")
