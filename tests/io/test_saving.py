import gc

import h5py
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from multi_source_reference import as_fit, make_draw, make_sources, wave

import terracal as tc


def fitted_user_model(**priors):
    rng = np.random.default_rng(0)
    sources = dict(
        zip(["a/b", "Kīlauea 1"], make_sources(rng, k=2, ragged=True).values(), strict=True)
    )
    model = tc.multi_source_model(sources, wave, priors={"amplitude": pm.Gamma.dist(2, 3)} | priors)
    draw = make_draw(model, rng)
    return model, as_fit(model, {rv.name: np.array(0.5) for rv in model.free_RVs} | draw)


@pytest.fixture
def path(tmp_path):
    tc.save(*fitted_user_model(), tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


def test_the_users_forward_model_is_asked_for_and_checked(path):
    with pytest.raises(ValueError, match=r"'wave'.*forward="):
        tc.load(path)
    with pytest.raises(ValueError, match="not the forward model that was fitted"):
        tc.load(path, forward=lambda x, amplitude, frequency=2.0: 2 * wave(x, amplitude))
    model, fit = tc.load(path, forward=wave)
    assert model.priors.equals(fitted_user_model()[0].priors)
    xr.testing.assert_allclose(
        model.predict(fit)["a/b"], fitted_user_model()[0].predict(fit)["a/b"]
    )


def test_a_prior_that_is_code_is_asked_for(tmp_path):
    prior = pm.CustomDist.dist(
        1.0, dist=lambda mu, size: pm.math.exp(pm.Normal.dist(mu, size=size))
    )
    tc.save(*fitted_user_model(amplitude=prior), tmp_path / "fit.nc")
    with pytest.raises(ValueError, match=r"amplitude.*priors="):
        tc.load(tmp_path / "fit.nc", forward=wave)
    model, _ = tc.load(tmp_path / "fit.nc", forward=wave, priors={"amplitude": prior})
    assert "amplitude" in [rv.name for rv in model.free_RVs]


def test_damaged_newer_and_foreign_files_are_told_apart(path, tmp_path):
    other = tmp_path / "other.nc"
    for length in (0, 100, path.stat().st_size // 2, path.stat().st_size - 10):
        other.write_bytes(path.read_bytes()[:length])
        with pytest.raises(ValueError, match="truncated"):
            tc.load(other)
    fitted_user_model()[1].to_netcdf(other, engine="h5netcdf")
    with pytest.raises(ValueError, match=r"not written by tc\.save"):
        tc.load(other)
    with h5py.File(path, "r+") as file:
        file["terracal"].attrs["format_version"] = 99
    with pytest.raises(ValueError, match=r"format 99.*Upgrade"):
        tc.load(path)


def test_a_fit_of_another_model_is_not_saved(tmp_path):
    model, fit = fitted_user_model()
    fit["posterior"] = fit["posterior"].to_dataset().drop_vars("amplitude")
    with pytest.raises(ValueError, match="another model"):
        tc.save(model, fit, tmp_path / "fit.nc")


def test_a_full_disk_loses_neither_the_fit_nor_the_earlier_file(tmp_path):
    resource = pytest.importorskip("resource")
    (model, fit), limits = fitted_user_model(), resource.getrlimit(resource.RLIMIT_FSIZE)
    (full := tmp_path / "full").mkdir()
    (full / "fit.nc").write_text("earlier")
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
    try:
        with pytest.raises(OSError, match=r"too large.*fit\.nc"):
            tc.save(model, fit, full / "fit.nc")
        gc.collect()  # which is when a file that HDF5 had failed to close would crash Python
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert {file.name: file.read_text() for file in full.iterdir()} == {"fit.nc": "earlier"}
    tc.save(model, fit, tmp_path / "fit.nc")
    assert tc.load(tmp_path / "fit.nc", forward=wave)[1].posterior.equals(fit.posterior)
