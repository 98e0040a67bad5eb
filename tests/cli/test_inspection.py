import re
import subprocess
import sys

import matplotlib.image
import numpy as np
import pytest
from scene_files import WRITERS, Grid, geotiff

import terracal as tc
from terracal.cli.main import main

GRID = Grid(np.arange(1.0, 21).reshape(4, 5) / 1e3)


def inspect(capsys, *arguments):
    assert main(["inspect", *map(str, arguments)]) == 0
    return capsys.readouterr().out


def follow(printed, **answers):
    """Make the printed call, with an answer in place of each ellipsis."""
    call = re.search(r"  (tc\.\w+\(.*)", printed)[1]
    return eval(re.sub(r"(\w+)=\.\.\.", r"\1=answers['\1']", call), {"tc": tc, "answers": answers})


@pytest.mark.parametrize("name", WRITERS)
def test_it_names_what_is_missing_and_its_call_works(tmp_path, capsys, name):
    path, unsaid = WRITERS[name](tmp_path, GRID)
    chosen = ["--variable", unsaid["variable"]] if "variable" in unsaid else []
    printed = inspect(capsys, path, *chosen, "--out", tmp_path / "look.png")
    source = follow(printed, **{"look": GRID.look} | unsaid)
    np.testing.assert_allclose(np.sort(source["value"]), GRID.metres.ravel(), rtol=1e-6)
    assert ("It does not state" in printed) == bool(unsaid.keys() - {"variable"})
    picture = matplotlib.image.imread(tmp_path / "look.png")[..., :3]
    assert (np.ptp(picture, axis=-1) > 0.2).mean() > 0.005  # coloured


def test_stations_and_grids(tmp_path, capsys):
    (path := tmp_path / "t.txt").write_text("site lon lat ve vn\nA 20 10 6 8\nB 21 11 1 2\n")
    printed = inspect(capsys, path, "--out", tmp_path / "look.pdf")
    assert "ve (east)" in printed and "longitude 20 to 21" in printed
    assert follow(printed, units="mm/yr")["north"].tolist() == [8, 2]
    grid = geotiff(tmp_path / "uplift.tif", GRID.metres, (0, 70), 10)
    assert follow(inspect(capsys, grid)).shape == (4, 5)


def test_it_replaces_nothing_and_prints_no_control_character(tmp_path, capsys):
    (path := tmp_path / "t.txt").write_text("site lon lat vu a\x1b[2J\nA 20 10 6 x\n")
    shown = inspect(capsys, path)
    assert "\x1b" not in shown
    assert r"a\x1b[2J" in shown
    assert main(["inspect", str(path), "--out", str(path), "--overwrite"]) == 1
    assert path.read_text().startswith("site")


def test_it_starts_without_pymc(tmp_path):
    code = "import sys; from terracal.cli.main import main; main(['inspect', sys.argv[1]]);"
    code += "assert 'pymc' not in sys.modules"
    path = geotiff(tmp_path / "a.tif", GRID.metres)
    assert subprocess.run([sys.executable, "-c", code, path], capture_output=True).returncode == 0
