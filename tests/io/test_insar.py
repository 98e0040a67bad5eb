import subprocess
import sys

import h5py
import numpy as np
import pyproj
import pytest
import rasterio
import scipy.io
import xarray as xr
from scene_files import LOOK, STATED, geotiff, mintpy

import terracal as tc
from terracal.core import memory
from terracal.io import files

pytestmark = pytest.mark.filterwarnings("error")
VALUES = np.arange(1.0, 13).reshape(3, 4)
ONES = np.ones_like(VALUES)
LON, LAT = np.meshgrid(-155.295 + 0.01 * np.arange(4), 19.495 - 0.01 * np.arange(3))
# Flying north and looking right, 30° from the vertical, the satellite is to the west.
WEST = (-0.5, 0, np.sqrt(0.75))


@pytest.fixture
def scene(tmp_path):
    return geotiff(tmp_path / "scene.tif", VALUES)


def check(source, values=VALUES, look=LOOK):
    np.testing.assert_allclose(source["value"], np.ravel(values), rtol=1e-6)
    np.testing.assert_allclose(
        [source["lon"], source["lat"]], [LON.ravel(), LAT.ravel()], atol=1e-9
    )
    np.testing.assert_allclose(*np.broadcast_arrays(source["look"], look), atol=1e-7)


@pytest.mark.parametrize(
    ("options", "factor", "units"),
    [
        ({}, 1, "m"),
        ({"units": "cm", "positive": "away"}, -0.01, "m"),
        ({"units": "MM/Year"}, 0.001, "m/yr"),
        ({"units": "rad", "wavelength": 0.056, "positive": "away"}, -0.028 / (2 * np.pi), "m"),
    ],
)
def test_units_and_sign(scene, options, factor, units):
    source = tc.read_insar(scene, sd=2, **STATED | options)
    check(source, VALUES * factor)
    np.testing.assert_allclose(source["sd"], 2 * abs(factor))
    assert source["value"].units == units


def test_every_way_to_give_the_geometry(scene, tmp_path):
    def raster(name, values):
        return geotiff(tmp_path / f"{name}.tif", np.multiply.outer(values, ONES))

    angles = {"incidenceAngle": 30 * ONES, "azimuthAngle": 90 * ONES}
    for geometry in (
        {"heading": 0, "incidence": 30},
        {"heading": 0, "incidence": raster("incidence", 30)},
        {"azimuth": -270, "incidence": 30},
        {"azimuth": f"{raster('los', [30, 90])}:2", "incidence": f"{tmp_path / 'los.tif'}:1"},
        {"lv_theta": raster("theta", np.pi / 3), "lv_phi": raster("phi", np.pi)},
        {"look": [raster(name, part) for name, part in zip("ENU", WEST, strict=True)]},
        {"look": raster("bands", WEST)},
        {"look": np.multiply.outer(ONES, WEST)},
        {"look": mintpy(tmp_path / "geometry.h5", angles)},
        {"heading": 0, "incidence": tmp_path / "geometry.h5"},
    ):
        check(tc.read_insar(scene, units="m", positive="toward", **geometry), look=WEST)
    # Flying east, it looks south, so it is to the north.
    source = tc.read_insar(scene, **STATED | {"look": None}, lv_theta=np.pi / 3, lv_phi=np.pi / 2)
    check(source, look=(0, 0.5, WEST[2]))


def test_a_heading_must_be_one_that_a_satellite_flies_at_that_latitude(tmp_path, scene):
    said = {"units": "m", "positive": "toward", "incidence": 30}
    swapped = {"look": (0, 0.6, 0.8), "incidence": None}
    for mistaken in ({"heading": 102}, {"heading": -102 * ONES}, {"azimuth": -12}, swapped):
        with pytest.raises(ValueError, match=r"no satellite.*azimuth=.*look="):
            tc.read_insar(scene, **said | mistaken)
    by_name = {"up": 0.8, "north": 0.6, "east": 0}
    check(tc.read_insar(scene, **STATED | {"look": by_name}), look=(0, 0.6, 0.8))
    # At 80°N, Sentinel-1 flies 55° from the meridian: sin(55°) = cos(98.18°) / cos(80°).
    svalbard = geotiff(tmp_path / "north.tif", VALUES, (20, 80))
    east, north, _ = tc.read_insar(svalbard, heading=-55, **said)["look"].values
    np.testing.assert_allclose(np.degrees(np.arctan2(north, -east)), -55)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"units": None, "positive": None, "look": None}, "units=.*positive=.*look="),
        ({"units": "rad"}, "wavelength="),
        ({"units": "rad", "wavelength": 5.6}, "in metres"),
        ({"units": "furlongs"}, "not known"),
        ({"positive": "up"}, "'toward' or 'away'"),
        ({"look": (0.6, 0.1, -0.79)}, "points down"),
        ({"look": (1, 1, 1)}, "not a unit vector"),
        ({"look": (1, 0)}, "three numbers"),
        ({"heading": 0, "incidence": 30}, "one way"),
        ({"look": None, "heading": 0}, "both"),
        ({"look": None, "heading": 0, "incidence": 0.6}, "degrees"),
        ({"look": None, "lv_theta": 55, "lv_phi": -170}, "radians"),
        ({"min_coherence": 0.3}, "coherence="),
        ({"mask": 0 * ONES}, "no pixels left"),
        ({"mask": ONES.T}, "shape"),
        ({"origin": (19.4, -155.3)}, "longitude, latitude"),
        ({"origin": (0, 0)}, "too far"),
        ({"region": (0, 1, 0, 1)}, "no data within"),
    ],
)
def test_nothing_is_guessed(scene, options, message):
    with pytest.raises(ValueError, match=message):
        tc.read_insar(scene, **STATED | options)


def test_what_a_geotiff_states(tmp_path):
    tags = {"UNITS": "mm", "POSITIVE": "away"}
    path = geotiff(tmp_path / "scene.tif", (VALUES * 2).astype("int16"), tags=tags)
    with rasterio.open(path, "r+") as file:
        file.scales = [0.5]
    check(tc.read_insar(path, look=LOOK), -VALUES / 1000)
    with pytest.raises(ValueError, match="states that it is in mm"):
        tc.read_insar(path, look=LOOK, units="m")
    with pytest.raises(ValueError, match="is positive away, but positive='toward'"):
        tc.read_insar(path, look=LOOK, positive="toward")
    check(tc.read_insar(path, look=LOOK, crs="+proj=longlat +datum=WGS84"), -VALUES / 1000)
    for other in ("EPSG:32605", "local"):
        with pytest.raises(ValueError, match="states another coordinate system"):
            tc.read_insar(path, look=LOOK, crs=other)


def test_no_data(tmp_path):
    def read(mark, declared=None, **options):
        path = geotiff(tmp_path / "a.tif", np.where(VALUES > 2, VALUES, mark), nodata=declared)
        return tc.read_insar(path, **STATED | options)["value"].values.tolist()

    assert read(np.nan) == read(-1, declared=-1) == read(0, nodata=0) == list(range(3, 13))
    assert read(0) == read(0, declared=np.nan) == list(range(3, 13))
    assert read(0, nodata=np.nan) == [0, 0, *range(3, 13)]
    with pytest.raises(ValueError, match="nodata=-9999"):
        read(-9999)


def test_zeros_that_are_measurements_are_kept(tmp_path):
    rounded = np.random.default_rng(0).normal(0, 2, (20, 20)).round()
    for stored in (rounded, rounded.astype("i2")):
        source = tc.read_insar(geotiff(tmp_path / "a.tif", stored), **STATED)
        np.testing.assert_array_equal(source["value"], rounded.ravel())
    with pytest.raises(ValueError, match=r"rounded to 1.*nodata=0.*nodata=float"):
        tc.read_insar(geotiff(tmp_path / "a.tif", np.pad(rounded, 10)), **STATED)
    referenced = geotiff(tmp_path / "a.tif", VALUES - 1, nodata=np.nan)
    check(tc.read_insar(referenced, **STATED), VALUES - 1)


def test_elevations_from_a_dem_a_layer_or_an_array(tmp_path, scene):
    heights = 500 * (VALUES - 1)
    finer = np.kron(np.pad(heights, 1), np.ones((3, 3))).astype("i2")
    dem = geotiff(tmp_path / "dem.tif", finer, (-155.31, 19.51), 0.01 / 3)
    feet = geotiff(tmp_path / "feet.tif", heights / 0.3048, tags={"units": "ft"})
    geometry = mintpy(tmp_path / "geometry.h5", {"height": heights, "incidenceAngle": ONES})
    for given in (dem, str(dem), feet, geometry, heights):
        source = tc.read_insar(scene, elevation=given, **STATED)
        np.testing.assert_allclose(source["elevation"], heights.ravel())
    maps = {"los": (("lat", "lon"), VALUES), "topo": (("lat", "lon"), heights)}
    xr.Dataset(maps, {"lon": LON[0], "lat": LAT[:, 0]}).to_netcdf(both := tmp_path / "a.nc")
    source = tc.read_insar(both, variable="los", elevation="topo", **STATED)
    np.testing.assert_allclose(source["elevation"], heights.ravel())
    with pytest.raises(ValueError, match=r"absent\.tif does not exist"):
        tc.read_insar(scene, elevation="absent.tif", **STATED)
    void = geotiff(tmp_path / "void.tif", np.where(VALUES == 4, -9999, heights))
    with pytest.warns(UserWarning, match="1 pixels have no elevation"):
        assert 4 not in tc.read_insar(scene, elevation=void, **STATED)["value"]


def test_a_column_of_elevations_is_used_on_request_and_otherwise_kept(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("lon,lat,los,height_std,elevation (km)\n20,10,1,9,1.5\n20.1,10,2,9,2\n")
    for asked in ({"elevation": "elevation"}, {"columns": {"elevation": 5}}):
        source = tc.read_insar(path, **asked, **STATED)
        assert source["elevation"].values.tolist() == [1500, 2000]
        assert "unused_elevation" not in source
    source = tc.read_insar(path, **STATED)
    assert source["unused_elevation"].values.tolist() == [1500, 2000] and "elevation" not in source


def test_a_velocitys_header_may_leave_the_year_unsaid(tmp_path):
    (path := tmp_path / "a.csv").write_text("lon,lat,velocity (mm),disp (mm)\n20,10,4,8\n")
    said = STATED | {"units": "mm/yr"}
    value = tc.read_insar(path, variable="velocity", **said)["value"]
    assert (value.item(), value.units) == (0.004, "m/yr")
    with pytest.raises(ValueError, match="states that it is in mm"):
        tc.read_insar(path, variable="disp", **said)


def test_a_repeated_row_counts_once(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("lon,lat,los\n120,10,1\n120.1,10,2\n120,10,1\n120.1,10,3\n")
    source = tc.read_insar(path, covariance=np.diag([1.0, 4, 1, 9]), **STATED)
    assert source["value"].values.tolist() == source["sd"].values.tolist() == [1, 2, 3]
    assert source["lon"].values.tolist() == [120, 120.1, 120.1]


def test_masks_are_laid_on_by_position(scene, tmp_path):
    wider = np.pad(VALUES % 2, ((1, 0), (2, 1)), constant_values=1).astype("uint8")
    mask = geotiff(tmp_path / "mask.tif", wider, corner=(-155.322, 19.511))
    coherence = geotiff(tmp_path / "cc.tif", (VALUES * 20).astype("uint8"))
    source = tc.read_insar(
        scene, mask=[mask, VALUES != 9], coherence=coherence, min_coherence=0.3, **STATED
    )
    assert source["value"].values.tolist() == [5, 7, 11]
    with pytest.warns(UserWarning, match="does not cover 6"):
        tc.read_insar(scene, mask=geotiff(tmp_path / "half.tif", ONES[:, :2]), **STATED)
    with pytest.raises(ValueError, match="does not overlap"):
        tc.read_insar(scene, mask=geotiff(tmp_path / "far.tif", ONES, corner=(0, 5)), **STATED)


def test_projected_scene_with_a_geographic_mask(tmp_path):
    path = geotiff(tmp_path / "utm.tif", VALUES, (260_000, 2_150_000), 1000, "EPSG:32605")
    source = tc.read_insar(path, **STATED)
    corner = pyproj.Proj("EPSG:32605")(260_500, 2_149_500, inverse=True)
    np.testing.assert_allclose([source["lon"][0], source["lat"][0]], corner, atol=1e-9)
    mask = geotiff(tmp_path / "mask.tif", np.array([[0.0, 1], [0, 1]]), (-156.27, 20), 1)
    east = source["value"][source["lon"] > -155.27].values
    assert 0 < len(east) < 12
    for options in ({"mask": mask}, {"region": (-155.27, -155, 19, 20)}):
        np.testing.assert_array_equal(tc.read_insar(path, **STATED | options)["value"], east)


def test_rotated_raster(tmp_path):
    turned = rasterio.Affine(0, 0.01, -155.3, -0.01, 0, 19.5)
    path = geotiff(tmp_path / "turned.tif", VALUES.T.copy(), transform=turned)
    check(tc.read_insar(path, **STATED).sortby("value"))


def test_gmt(tmp_path):
    def write(x, y, attrs, **remarks):
        grid = xr.Dataset({"z": (("y", "x"), VALUES, attrs)}, {"x": x, "y": y}, remarks)
        grid.to_netcdf(tmp_path / "los.grd")
        return tmp_path / "los.grd"

    gmtsar = write(
        LON[0] + 360, LAT[:, 0], {"long_name": "mm"}, description="equals negative range"
    )
    source = tc.read_insar(gmtsar, look=LOOK)
    check(source.assign_coords(lon=source["lon"] - 360), VALUES / 1000)
    with pytest.raises(ValueError, match=r"hardly local metres.*EPSG:4326"):
        tc.read_insar(gmtsar, crs="local", look=LOOK)
    local = write([-30.0, 0, 30, 60], [30.0, 0, -30], {})
    with pytest.raises(ValueError, match="crs="):
        tc.read_insar(local, **STATED)
    assert tc.read_insar(local, crs="local", **STATED)["x"][0].values.tolist() == [-30, 30]


def test_mintpy(tmp_path):
    attrs = {"UNIT": "m/year", "HEADING": 0, "CENTER_INCIDENCE_ANGLE": 30}
    path = tmp_path / "velocity.h5"
    mintpy(path, {"velocity": VALUES, "velocityStd": VALUES / 10}, **attrs)
    check(source := tc.read_insar(path, sd=path), look=WEST)
    np.testing.assert_allclose(source["sd"], VALUES.ravel() / 10)
    mintpy(path, {"velocity": VALUES}, ANTENNA_SIDE=1, **attrs)
    check(tc.read_insar(path), look=np.abs(WEST))

    dates = np.array(["20200101", "20210101"], "S8")
    mintpy(path, {"timeseries": [0 * VALUES, VALUES], "date": dates}, UNIT="m")
    check(tc.read_insar(path, variable="20210101", look=LOOK))
    with pytest.raises(ValueError, match="variable='20210101'"):
        tc.read_insar(path)
    with pytest.raises(ValueError, match="radar coordinates"):
        tc.read_insar(mintpy(path, {"velocity": VALUES}, X_FIRST=None))

    utm = {"X_FIRST": 499_950, "Y_FIRST": 1e7 + 50, "X_STEP": 100, "Y_STEP": -100, "UTM_ZONE": "5S"}
    source = tc.read_insar(mintpy(path, {"velocity": VALUES}, X_UNIT="meters", **utm | attrs))
    np.testing.assert_allclose([source["lon"][0], source["lat"][0]], [-153, 0], atol=1e-9)


def test_mintpys_dates_count_from_the_first_whatever_its_reference(tmp_path):
    dates, risen = ["20190101", "20190704", "20200101"], np.multiply.outer([0, 1, 3], VALUES)
    for k, reference in enumerate(dates):
        series = {"timeseries": risen - risen[k], "date": np.array(dates, "S8")}
        path = mintpy(tmp_path / "timeseries.h5", series, UNIT="m", REF_DATE=reference)
        check(tc.read_insar(path, variable=dates[1], look=LOOK))
        check(tc.read_insar(path, variable=dates[2], look=LOOK), 3 * VALUES)
        check(tc.read_insar(path, variable=f"{dates[1]}_{dates[2]}", look=LOOK), 2 * VALUES)
    stack = {"unwrapPhase": risen, "date": np.array([dates[:2]] * 3, "S8")}
    with pytest.raises(ValueError, match=r"stack of interferograms.*save_gdal"):
        tc.read_insar(mintpy(path, stack, FILE_TYPE="ifgramStack"))


def test_mintpys_components_are_no_line_of_sight(tmp_path):
    def write(name, *maps):
        attrs = {"UNIT": "m/year", "HEADING": 0, "CENTER_INCIDENCE_ANGLE": 30}
        return mintpy(tmp_path / name, dict.fromkeys(maps, VALUES), FILE_TYPE="velocity", **attrs)

    both = write("all.h5", "horizontal", "vertical", "SenAT64")
    check(tc.read_insar(write("up.h5", "velocity")), look=(0, 0, 1))
    check(tc.read_insar(both, variable="vertical"), look=(0, 0, 1))
    check(tc.read_insar(write("east_rift.h5", "velocity")), look=WEST)
    for path, more in (
        (write("hz.h5", "velocity"), {}),
        (write("velocity_up.h5", "velocity"), {"heading": 0, "incidence": 30}),
        (both, {"variable": "horizontal"}),
    ):
        with pytest.raises(ValueError, match=r"no line of sight.*\(1, 0, 0\)"):
            tc.read_insar(path, **more)
    with pytest.raises(ValueError, match="its geometry"):  # the file has only one track's
        tc.read_insar(both, variable="SenAT64", units="m/yr")
    check(tc.read_insar(tmp_path / "hz.h5", look=(1, 0, 0)), look=(1, 0, 0))


def test_every_map_of_mintpys_velocity_file_is_zero_where_it_is_masked(tmp_path):
    maps = {"velocity": VALUES, "log20190706Tau60D": VALUES - 1}
    path = mintpy(tmp_path / "velocity.h5", maps, UNIT="m/year")
    source = tc.read_insar(path, variable="log20190706Tau60D", units="m", look=LOOK)
    assert source["value"].values.tolist() == list(range(1, 12))


def test_gbis(tmp_path):
    arrays = {"Phase": VALUES, "Lon": LON, "Lat": LAT, "Heading": 0 * ONES, "Inc": 30 * ONES}
    arrays = {name: values.reshape(-1, 1) for name, values in arrays.items()}
    expected, path = -VALUES * 0.056 / (4 * np.pi), tmp_path / "scene.mat"
    scipy.io.savemat(path, arrays | {"Metadata": {"WAVELENGTH": "0.056"}})
    check(tc.read_insar(path), expected, WEST)
    with h5py.File(path, "w", userblock_size=512) as file:
        file.update({name: values.T for name, values in arrays.items()})
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    check(tc.read_insar(path, wavelength=0.056), expected, WEST)
    with pytest.raises(ValueError, match="wavelength="):
        tc.read_insar(path)


def test_tables(tmp_path):
    def write(header, *columns):
        rows = np.column_stack([column.ravel() for column in columns])
        np.savetxt(tmp_path / "los.txt", rows, header=header)
        return tmp_path / "los.txt"

    header = "lat lon LOS(cm) sigma(mm) heading incidence"
    path = write(header, LAT, LON, VALUES, ONES, 0 * ONES, 30 * ONES)
    check(source := tc.read_insar(path, positive="toward"), VALUES / 100, WEST)
    np.testing.assert_allclose(source["sd"], 0.001)

    path = write("", LON, LAT, 900.5 * ONES, VALUES, 4 * ONES)
    with pytest.raises(ValueError, match="columns="):
        tc.read_insar(path, **STATED)
    check(source := tc.read_insar(path, columns=["lon", "lat", "", "value", "cell_size"], **STATED))
    np.testing.assert_array_equal(source["weight"], 16)

    east, north = pyproj.Proj("EPSG:32605")(LON, LAT)
    path = write("easting(km) northing(km) los", east / 1000, north / 1000, VALUES)
    check(tc.read_insar(path, crs="EPSG:32605", **STATED))


def test_huge_files_are_refused_from_their_headers(tmp_path, scene, monkeypatch):
    layout = {"count": 1, "dtype": "float64", "transform": rasterio.Affine.scale(2), "tiled": True}
    layout["crs"] = "EPSG:3857"
    blocks = {"blockxsize": 8192, "blockysize": 8192, "sparse_ok": True, "bigtiff": "yes"}
    rasterio.open(tmp_path / "huge.tif", "w", "GTiff", 10**6, 10**6, **layout | blocks).close()
    with h5py.File(mintpy(tmp_path / "huge.h5", {"mask": ONES}), "a") as file:
        file.create_dataset("velocity", (10**6, 10**6), "f4", chunks=True)
    for name in ("huge.tif", "huge.h5"):
        with pytest.raises(ValueError, match="1,000,000 × 1,000,000"):
            tc.read_insar(tmp_path / name, **STATED)
    scipy.io.savemat(
        tmp_path / "a.mat", dict.fromkeys(["Phase", "Lon", "Lat", "Heading", "Inc"], ONES)
    )
    monkeypatch.setattr(files, "MAX_VALUES", 10)
    with pytest.raises(ValueError, match="too large"):
        tc.read_insar(tmp_path / "a.mat")


def test_a_region_of_a_huge_scene_is_read_and_what_cannot_fit_is_refused(tmp_path, monkeypatch):
    with h5py.File(
        path := mintpy(tmp_path / "a.h5", {"mask": ONES}, X_STEP=1e-4, Y_STEP=-1e-4), "a"
    ) as file:
        file.create_dataset("velocity", (30_000, 30_000), "f4", chunks=(100, 100))
        file["velocity"][20_000:20_003, 10_000:10_004] = VALUES
    said = {"units": "m", "look": LOOK, "region": (-154.31, -154.29, 17.49, 17.51)}
    assert tc.read_insar(path, **said)["value"].values.tolist() == VALUES.ravel().tolist()
    monkeypatch.setattr(memory, "fits_in_memory", lambda size: size < 1e6)
    with pytest.raises(ValueError, match=r"GB of memory.*region="):
        tc.read_insar(path, **said)


def test_damaged_files_are_named(tmp_path, scene):
    for path in (scene, mintpy(tmp_path / "velocity.h5", {"velocity": VALUES})):
        path.write_bytes(path.read_bytes()[:100])
        with pytest.raises(ValueError, match=f"{path.name} cannot be read"):
            tc.read_insar(path, **STATED)


def test_a_missing_extra_is_named(scene, monkeypatch):
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.raises(ImportError, match="'geo' extra"):
        tc.read_insar(scene, **STATED)


def test_readers_start_without_heavy_packages():
    code = (
        "import sys, terracal as tc; tc.read_insar, tc.read_stations, tc.read_grid;"
        "tc.read_ensemble; heavy = {'pymc', 'pytensor', 'numba', 'rasterio', 'pyproj', 'openpyxl'};"
        "assert not heavy & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
