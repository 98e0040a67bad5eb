"""Root ignores permissions, so here a file stands wherever a cache folder would be made."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import terracal
import terracal.priors

NOTICE = "cache folders are read-only"
KERNEL = """
from terracal.ops.linalg.sparse_rows import _sweep
print(_sweep.stats.cache_path)
"""
MODEL = """
import sys, terracal as tc
assert not {"numba", "pymc", "matplotlib"} & set(sys.modules)
import subprocess, matplotlib.pyplot, pytensor
tc.gia_model, tc.fit
subprocess.run([sys.executable, "-c", "import terracal"], check=True)
print(pytensor.config.compiledir, matplotlib.get_cachedir(), sep="\\n")
"""


@pytest.fixture
def run(tmp_path):
    """Run a script on a read-only copy of the package, with a read-only home."""
    package = tmp_path / "terracal"
    for module, copy in (terracal, package), (terracal.priors, package / "priors"):
        shutil.copytree(module.__path__[0], copy, ignore=shutil.ignore_patterns("__pycache__"))
    for file in list(package.rglob("__init__.py")):
        file.with_name("__pycache__").touch()
    (tmp_path / "file").touch()
    (tmp_path / "temporary, it's").mkdir()
    settings = "NUMBA_CACHE", "PYTENSOR", "MPL", "XDG_"
    env = {name: value for name, value in os.environ.items() if not name.startswith(settings)}
    env |= dict.fromkeys(["HOME", "USERPROFILE", "LOCALAPPDATA"], str(tmp_path / "file" / "home"))
    env["TMPDIR"] = str(tmp_path / "temporary, it's")

    def run(script, **more):
        command = [sys.executable, "-c", script]
        done = subprocess.run(command, cwd=tmp_path, env=env | more, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        assert not list(Path(env["TMPDIR"]).iterdir())
        return [Path(line) for line in done.stdout.splitlines()], done.stderr

    return run


def test_with_nowhere_to_write_the_caches_are_temporary_and_one_line_says_so(run, tmp_path):
    folders, said = run(MODEL + KERNEL)
    assert [folder.is_relative_to(tmp_path / "temporary, it's") for folder in folders] == [True] * 3
    assert len(said.splitlines()) == 1
    assert NOTICE in said


def test_numba_may_be_imported_first(run):
    assert run("import numba" + KERNEL)[1].count(NOTICE) == 1


def test_a_writable_home_keeps_the_caches(run, tmp_path):
    home = dict.fromkeys(["HOME", "USERPROFILE", "LOCALAPPDATA"], str(tmp_path / "home"))
    (folder,), said = run(KERNEL, **home)
    assert folder.is_relative_to(tmp_path / "home")
    assert not said


def test_folders_that_the_user_names_are_kept(run, tmp_path):
    own = str(tmp_path / "own")
    named = {"NUMBA_CACHE_DIR": own, "MPLCONFIGDIR": own}
    (folder,), said = run(KERNEL, **named, PYTENSOR_FLAGS=f"base_compiledir={own}")
    assert folder.is_relative_to(own)
    assert not said
