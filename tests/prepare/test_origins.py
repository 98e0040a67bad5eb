import numpy as np
import pyproj
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scene_files import STATED, geotiff

import terracal as tc
from terracal.prepare.origins import share_origin, to_local, to_lonlat

METRES = st.floats(-5e5, 5e5)


@given(st.floats(-180, 180), st.floats(-89, 89), METRES, METRES)
def test_projection_is_projs_orthographic(lon0, lat0, east, north):
    lon, lat = to_lonlat(east, north, (lon0, lat0))
    reference = pyproj.Proj(proj="ortho", lon_0=lon0, lat_0=lat0, ellps="WGS84")
    np.testing.assert_allclose(reference(lon, lat), (east, north), atol=1e-3)
    np.testing.assert_allclose(to_local(lon, lat, (lon0, lat0)), (east, north), atol=1e-3)


def test_distances_are_true_near_the_origin():
    lon, lat, _ = pyproj.Geod(ellps="WGS84").fwd(-164.5, 54.6, 40, 100_000)
    assert np.hypot(*to_local(lon, lat, (-164.5, 54.6))) == pytest.approx(100_000, abs=4.2)


def test_draws_keep_their_dimensions():
    east = xr.DataArray([[0.0, 1000]], dims=("chain", "draw"), attrs={"units": "m"})
    lon, lat = to_lonlat(east, 0 * east, (180, 0))
    assert lon.dims == lat.dims == east.dims and lon.units == "degrees_east"
    assert lon[0, 1] == pytest.approx(-180 + 1000 / 111_319.49)


@pytest.fixture
def read(tmp_path):
    def read(corner, **options):
        path = geotiff(tmp_path / "scene.tif", np.ones((4, 4)), corner)
        return tc.read_insar(path, **STATED | options)

    return read


def test_scenes_read_apart_share_an_origin(read):
    scenes = {"a": read((179.98, 52)), "b": read((-180, 52))}
    shared = share_origin(scenes)
    np.testing.assert_allclose(shared["a"]["x"][2], shared["b"]["x"][0], atol=1e-6)
    lon, lat = to_lonlat(*shared["b"]["x"].values.T, scenes)
    np.testing.assert_allclose([lon, lat], [scenes["b"]["lon"], scenes["b"]["lat"]], atol=1e-9)
    assert scenes["b"].attrs["origin"] != shared["b"].attrs["origin"]  # the input is untouched


@pytest.mark.parametrize("lon", [-180, 180])
def test_the_180th_meridian_keeps_its_sign(read, lon):
    assert to_lonlat(0, 0, (lon, 0))[0] == lon
    assert read((lon - 0.02, 52)).attrs["origin"][0] == lon


def test_a_chosen_origin_wins(read):
    chosen = read((10, 50), origin=(10.5, 50))
    assert share_origin({"a": read((10, 50)), "b": chosen})["a"].attrs["origin"] == (10.5, 50)
    with pytest.raises(ValueError, match="different origins"):
        share_origin({"a": read((10, 50), origin=(10, 50)), "b": chosen})


def test_local_sources_need_a_chosen_origin(read):
    local = tc.observations([[0, 0]], [1])
    with pytest.raises(ValueError, match=r"'tilt' is in local coordinates.*origin="):
        share_origin({"a": read((10, 50)), "tilt": local})
    assert share_origin({"a": read((10, 50), origin=(10, 50)), "tilt": local})["tilt"] is local
    with pytest.raises(ValueError, match="does not say where its origin is"):
        to_lonlat(0, 0, local)


def test_a_saved_scene_keeps_its_place(read, tmp_path):
    read((10, 50), origin=(10.5, 50)).to_netcdf(tmp_path / "scene.nc")
    scenes = {"a": read((10.1, 50)), "b": xr.load_dataset(tmp_path / "scene.nc")}
    assert share_origin(scenes)["a"].attrs["origin"] == (10.5, 50)


@pytest.mark.parametrize("lon", [-180, 180, 179.999, -179.999])
def test_draws_across_the_180th_meridian_have_their_mean(lon):
    assert to_lonlat([-300, 300], [0, 0], (lon, -17))[0].mean() == pytest.approx(lon)
