"""A release's documented calls are still accepted, and its saved files still give their results.

The values of defaults may change. `released/` and `saved/` are added to, and never rewritten.
"""

import json
import re
import shutil
import subprocess
import sys
import tomllib
from functools import cache
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from public_surface import surface
from small_models import predicted_mean

import terracal as tc
from terracal.cli import commands
from terracal.cli.main import main
from terracal.cli.study_file import read_study
from terracal.io.migrations import FORMAT_VERSION
from terracal.io.saved import read

pytestmark = pytest.mark.filterwarnings("ignore::terracal.FitWarning")
SAVED, RELEASED = (Path(__file__).parent / name for name in ("saved", "released"))
todays_surface = cache(surface)


def each(pattern, folder=RELEASED):
    paths = sorted(folder.glob(pattern))
    assert paths
    return pytest.mark.parametrize("path", paths, ids=lambda p: f"{p.parent.name}-{p.stem}")


def takes_the_same_calls(then, now):
    """The arguments keep their order, and need no more than before. A new one shifts no other."""
    required = {text for _, text in now if "=" not in text and "*" not in text}
    if not required <= {text for _, text in then}:
        return False
    then, now = ([(kind, text.partition("=")[0]) for kind, text in each] for each in (then, now))
    positional = [argument for argument in then if argument[0].startswith("POSITIONAL")]
    return now[: len(positional)] == positional and [x for x in now if x in then] == then


@pytest.mark.parametrize(
    ("now", "same"),
    [
        ("a b=1 c=2", True),
        ("a b=1 c", False),
        ("a c=2 b=1", False),
        ("b=1 a", False),
        ("a b=2", True),
        ("a=0 b=1", True),
        ("a b", False),
        ("a", False),
    ],
)
def test_a_signature_may_only_grow(now, same):
    then, now = ([["POSITIONAL_OR_KEYWORD", a] for a in text.split()] for text in ("a b=1", now))
    assert takes_the_same_calls(then, now) == same


@each("*/surface.json")
def test_every_public_name_argument_and_flag_remains(path):
    released, today = json.loads(path.read_text("utf-8")), todays_surface()
    for command, flags in released.pop("command line").items():
        assert set(flags) <= set(today["command line"][command]), command
    for owner, members in released.items():
        assert set(members) <= set(today[owner]), owner
        for name, arguments in members.items():
            if arguments is not None:
                assert takes_the_same_calls(arguments, today[owner][name]), f"{owner}.{name}"


@each("*/study_keys.json")
def test_every_key_of_a_study_file_takes_the_values_that_it_took(path, tmp_path):
    (tmp_path / "data.csv").touch()
    for model, keys in json.loads(path.read_text("utf-8")).items():
        for key, values in keys["accepted"].items():
            for value in values:
                lines = {"model": repr(model), **keys["required"], key: value}
                text = "".join(f"{name} = {line}\n" for name, line in lines.items())
                (tmp_path / "study.toml").write_text(text)
                assert read_study(tmp_path / "study.toml").text == text


@each("*/*.toml")
def test_a_released_study_file_reaches_the_fit_with_its_priors(path, tmp_path, monkeypatch):
    fitted = []

    def stop(model, **options):
        fitted.append((model, options))
        raise KeyboardInterrupt

    monkeypatch.setattr(commands, "fit", stop)
    assert main(["demo", path.stem, "--out", str(tmp_path)]) == 130
    assert main(["fit", str(shutil.copy(path, tmp_path))]) == 130
    (model, options), written = fitted[1], tomllib.loads(path.read_text("utf-8"))
    assert set(model.priors.query("not default").index) == set(written["priors"])
    assert written["fit"].items() <= options.items()


def keys_in(path):
    """The names of the content's groups, variables, attributes and JSON keys, once migrated."""
    saved = read(path)
    keys = set(saved.header)
    for node in saved.content.subtree:
        keys |= {(node.path, name) for name in (".", *node.variables, *node.attrs)}
        for name, text in node.attrs.items():
            keys |= {(node.path, name, key) for key in re.findall(r'"(\w+)":', str(text))}
    return keys


def test_every_format_has_its_saved_files():
    versions = {read(next(folder.glob("*.nc"))).version for folder in SAVED.glob("format_*")}
    assert versions == set(range(1, FORMAT_VERSION + 1))


@each("*/*.nc", SAVED)
def test_files_of_every_format_version_still_give_their_results(path, tmp_path):
    """These files are never written again: a later format gets a folder of its own."""
    expected = json.loads((path.parent / "expected.json").read_text("utf-8"))[path.stem]
    loaded = tc.load(path)
    if path.stem == "emulator":
        got = loaded.predict(expected["inputs"])["mean"].values
    elif path.stem == "warp":
        got = loaded.displacement(expected["points"])
    else:
        got = predicted_mean(*loaded)
        priors = loaded[0].priors["distribution"]
        if path.parent.name < "format_4" and "ground_elevation" in priors:
            assert priors.pop("ground_elevation") == "fixed at 0"  # which those formats implied
        assert list(priors) == expected["priors"]
    np.testing.assert_allclose(np.ravel(got)[:8], expected["values"], rtol=1e-6, atol=1e-9)
    # The migrations alone made it the present format, so no reader had to guess.
    tc.save(*(loaded if isinstance(loaded, tuple) else [loaded]), tmp_path / "again.nc")
    assert keys_in(path) == keys_in(tmp_path / "again.nc")


def test_a_fit_of_format_3_gains_the_present_refusals():
    model, fit = tc.load(SAVED / "format_3_terms" / "multi_source.nc")
    expected = json.loads((SAVED / "format_3_terms" / "expected.json").read_text("utf-8"))
    assert az.loo(fit).elpd == pytest.approx(expected["multi_source"]["elpd"])
    with pytest.raises(ValueError, match="align"):
        az.loo_metrics(fit)
    with pytest.raises(ValueError, match="prior of poisson_ratio"):
        model.with_priors({"poisson_ratio": 0.3}).predict(fit)
    with pytest.raises(ValueError, match="saved with seismic_depth, added"):
        tc.fit(model)
    with model:
        pm.Normal("seismic_depth", model["depth"], 50, observed=3000)
    assert "depth" in tc.sensitivity(model, fit).index


def test_a_fresh_process_needs_only_the_file():
    code = (
        "import sys, terracal as tc; model, fit = tc.load(sys.argv[1]);"
        "print(len(model.predict(fit)), len(tc.residuals(model, fit)))"
    )
    path = SAVED / "format_1" / "multi_source.nc"
    done = subprocess.run([sys.executable, "-c", code, path], capture_output=True, text=True)
    assert done.stdout.split() == ["2", "72"], done.stderr


def test_a_variable_called_elevation_in_format_1_still_has_no_effect(tmp_path):
    original = SAVED / "format_1" / "multi_source.nc"
    tree = xr.load_datatree(original)
    source = tree["terracal/content/source_0"]
    source["elevation"] = xr.DataArray(np.full(source.sizes["point"], 900.0), dims="point")
    tree.to_netcdf(tmp_path / "fit.nc")
    model, fit = tc.load(tmp_path / "fit.nc")
    np.testing.assert_allclose(predicted_mean(model, fit), predicted_mean(*tc.load(original)))
    tc.save(model, fit, tmp_path / "again.nc")
    again = xr.load_datatree(tmp_path / "again.nc")
    assert (again["terracal/content/source_0"]["unused_elevation"] == 900).all()
