"""Root ignores permissions, so here a file stands wherever a cache folder would be made."""

import os
import shutil
import subprocess
import sys

import pytest

import terracal
import terracal.priors

FIT = """
import terracal as tc
model = tc.multi_source_model(tc.simulated_images(side=4, images=1).sources)
import pytensor, pytensor.tensor as pt
from terracal.inference.log_density import LogDensity
density = LogDensity(model)
density(density.unconstrain({}))
x = pt.vector()
pytensor.function([x], tc.penny([[1.0, 2.0]], *(x[i] for i in range(5))))([0, 0, 9, 1, 0.5])
tc.fit, tc.gia_model
print(tc.__file__)
"""


@pytest.mark.slow
@pytest.mark.parametrize("is_named", [False, True])
def test_a_read_only_installation_and_home_with_or_without_a_named_folder(tmp_path, is_named):
    package, cache = tmp_path / "terracal", tmp_path / "cache"
    for module, copy in (terracal, package), (terracal.priors, package / "priors"):
        shutil.copytree(module.__path__[0], copy, ignore=shutil.ignore_patterns("__pycache__"))
    for file in list(package.rglob("__init__.py")):
        file.with_name("__pycache__").touch()
    (tmp_path / "file").touch()
    settings = "NUMBA_CACHE", "PYTENSOR", "MPL", "XDG_"
    env = {name: value for name, value in os.environ.items() if not name.startswith(settings)}
    env |= dict.fromkeys(["HOME", "USERPROFILE", "LOCALAPPDATA"], str(tmp_path / "file" / "home"))
    if is_named:
        env["NUMBA_CACHE_DIR"] = str(cache / "numba")
        env["PYTENSOR_FLAGS"] = f"base_compiledir={(cache / 'pytensor').as_posix()}"
    command = [sys.executable, "-c", FIT]
    done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
    assert done.stdout.startswith(str(package)), done.stderr
    assert bool(list(cache.rglob("lapack*.nbi"))) == is_named
    assert (cache / "pytensor").exists() == is_named
