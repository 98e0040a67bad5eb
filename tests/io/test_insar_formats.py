"""Every format gives the same scene, and none is misread."""

import tracemalloc

import numpy as np
import pyproj
import pytest
import rasterio
import scene_files as files
import scipy.io
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scene_files import STATED, WRITERS, Grid, geotiff, mintpy

import terracal as tc
from terracal.io import files as limits
from terracal.io.tables import reader as tables

pytestmark = pytest.mark.filterwarnings("error")
GRID = Grid(np.arange(1.0, 21).reshape(4, 5) / 1e3)
ONES = np.ones((4, 5), "f4")
RASTERS = sorted(WRITERS.keys() - {"okinv", "vsm", "egms"})


@st.composite
def grids(draw):
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    metres = rng.normal(0, 0.05, rng.integers(3, 8, 2))
    metres[tuple(rng.integers(3, size=2))] = np.nan
    corner = draw(st.sampled_from([-155.3, 13.2, 179.98])), round(rng.uniform(-60, 60), 3)
    heading = draw(st.sampled_from([-12, 192])) + rng.uniform(-3, 3)
    return Grid(metres, corner, 0.01, heading, rng.uniform(20, 45))


def check(source, grid=GRID):
    lon, lat, metres = grid.points
    order = np.lexsort(
        [(source["lon"].values - lon[0] + 180) % 360, -source["lat"].values.round(5)]
    )
    source = source.isel(point=order)
    assert_allclose(source["value"], metres, rtol=1e-6)
    assert_allclose([(source["lon"] - lon + 180) % 360 - 180, source["lat"] - lat], 0, atol=1e-8)
    assert_allclose(*np.broadcast_arrays(source["look"], grid.look), atol=1e-6)
    assert source["value"].units == "m"


@pytest.mark.parametrize("name", WRITERS)
@settings(max_examples=6)
@given(grid=grids())
def test_one_scene_reads_alike_from_every_format(tmp_path_factory, name, grid):
    path, unsaid = WRITERS[name](tmp_path_factory.mktemp(name), grid)
    check(tc.read_insar(path, **unsaid), grid)


@pytest.mark.parametrize("name", WRITERS)
def test_nothing_unsaid_is_assumed(tmp_path, name):
    path, unsaid = WRITERS[name](tmp_path, GRID)
    for left_out in unsaid.keys() - {"variable", "mask"}:
        with pytest.raises(ValueError, match=f"{left_out}="):
            tc.read_insar(path, **{k: v for k, v in unsaid.items() if k != left_out})


@pytest.mark.parametrize("name", RASTERS)
def test_a_file_that_is_cut_short_or_huge_is_refused(tmp_path, name, monkeypatch):
    path, unsaid = WRITERS[name](tmp_path, GRID)
    with monkeypatch.context() as patched, pytest.raises(ValueError, match="too large"):
        patched.setattr(limits, "MAX_VALUES", 19)
        tc.read_insar(path, **unsaid)
    data = {".vrt": path.with_suffix(""), ".yml": path.with_suffix(".npz")}.get(path.suffix, path)
    data.write_bytes(data.read_bytes()[: data.stat().st_size * 3 // 4])
    with pytest.raises(ValueError, match=f"{data.name}.*cut short"):
        tc.read_insar(path, **unsaid)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name not in ("geotiff", "kite", "nisar")))
        for name in RASTERS
        if name != "gbis"
    ],
)
def test_a_region_costs_less_memory_than_the_scenes_values(tmp_path, name):
    metres = np.random.default_rng(0).uniform(0.01, 0.02, (1000, 1000))
    path, unsaid = WRITERS[name](tmp_path, Grid(metres, (179.9, 19.5), 2e-4))
    part = Grid(metres[100:110, 490:510], (179.998, 19.48), 2e-4)
    unsaid["region"] = (179.998, -179.998, 19.478, 19.48)
    check(tc.read_insar(path, **unsaid), part)  # which also imports what it needs
    tracemalloc.start()
    try:
        tc.read_insar(path, **unsaid)
        assert tracemalloc.get_traced_memory()[1] < 4 * metres.size
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("name", "contrary"),
    [("isce", {"units": "m"}), ("gunw", {"positive": "away"}), ("mintpy", {"positive": "away"})],
)
def test_an_argument_that_contradicts_the_format_is_refused(tmp_path, name, contrary):
    path, unsaid = WRITERS[name](tmp_path, GRID)
    with pytest.raises(ValueError, match=f"but {min(contrary)}=.*leave it out"):
        tc.read_insar(path, **unsaid | contrary)


def test_nisars_mask_sign_and_side(tmp_path):
    codes = np.full((4, 5), 12)
    codes[0] = [111, 10, 1, 255, 11 + 2**24]  # water, two gaps, the fill value, and a high flag
    kept = np.where(np.arange(20).reshape(4, 5) < 4, np.nan, GRID.metres)
    left = Grid(GRID.metres, heading=168)  # it flies at -12°, and is east of what it sees
    path, _ = files.as_nisar(tmp_path, left, codes)
    check(source := tc.read_insar(path, min_coherence=0.5), Grid(kept, heading=168))
    assert (source["look"][:, 0] > 0.6).all()
    other = geotiff(tmp_path / "a.tif", GRID.metres)
    assert tc.read_insar(other, mask=f"{path}:mask", **STATED).sizes["point"] == 16
    path, _ = files.as_nisar(tmp_path, GRID, dates=("2025-11-13", "2025-11-01"))
    check(
        tc.read_insar(path, mask=path), Grid(np.where(GRID.metres > 0.0025, -GRID.metres, np.nan))
    )
    path, _ = files.as_nisar(tmp_path, Grid(GRID.metres, (499_960, 40), 80), epsg=32605)
    assert_allclose([tc.read_insar(path)[axis][0] for axis in ("lon", "lat")], [-153, 0], atol=1e-9)


def test_a_products_geometry_is_found_beside_it(tmp_path):
    def rasters(folder, layers, **place):
        (tmp_path / folder).mkdir(parents=True, exist_ok=True)
        for name, values in layers.items():
            geotiff(tmp_path / folder / name, values * ONES, **place)
        return tmp_path / folder / next(iter(layers))

    said = {"units": "m", "positive": "toward"}
    theta, phi = np.radians([90 - GRID.incidence, 180 - GRID.heading])
    layers = {"A_los_disp_clip.tif": GRID.metres, "A_lv_theta_clip.tif": theta}
    layers |= {"A_lv_phi_clip.tif": phi, "B_lv_theta_clip.tif": 1, "B_lv_phi_clip.tif": 0}
    check(tc.read_insar(rasters("hyp3", layers), **said))
    licsar = rasters("GEOC/pair", {"pair.geo.unw.tif": GRID.metres})
    rasters("GEOC", {f"other.geo.{c}.tif": 0.5 for c in "ENU"}, corner=(-155.31, 19.5))
    with pytest.raises(ValueError, match="its geometry"):
        tc.read_insar(licsar, **said)
    rasters("GEOC", {f"frame.geo.{c}.tif": part for c, part in zip("ENU", GRID.look, strict=True)})
    check(tc.read_insar(licsar, **said))

    path, _ = files.as_mintpy(tmp_path, Grid(GRID.metres, incidence=33))
    angles = {"incidenceAngle": 39 * ONES, "azimuthAngle": 102 * ONES}
    mintpy(tmp_path / "geometryGeo.h5", angles, HEADING=348)
    check(tc.read_insar(path))
    mintpy(tmp_path / "geometryGeo.h5", angles, HEADING=-168)  # another track's
    check(tc.read_insar(path), Grid(GRID.metres, incidence=33))


def test_one_incidence_does_not_serve_a_wide_scene(tmp_path):
    wide = Grid(np.full((4, 250), 0.01), heading=0)
    tif, said = geotiff(tmp_path / "a.tif", wide.metres), {"units": "m", "positive": "toward"}
    mintpy_file, near_range = files.as_mintpy(tmp_path, wide)[0], (-155.3, -155, 19, 20)
    for path, more in (
        (tif, said | {"heading": 0, "incidence": 39}),
        (mintpy_file, {}),
        (mintpy_file, {"region": near_range}),
    ):
        with pytest.raises(ValueError, match=r"26\d km across the track.*incidence=.*look="):
            tc.read_insar(path, **more)
    check(tc.read_insar(tif, look=wide.look, **said), wide)
    part = Grid(wide.metres[:, :30], heading=0, incidence=31)
    check(tc.read_insar(mintpy_file, region=near_range, incidence=31), part)
    long = Grid(wide.metres.T, heading=0)
    check(tc.read_insar(files.as_mintpy(tmp_path, long)[0]), long)


def test_gammas_incidence_is_spread_across_the_swath(tmp_path):
    grid, earth, orbit = Grid(np.full((1, 225), 0.01), (10, 0.005), heading=0), 6378e3, 7071e3
    path, unsaid = files.as_gamma(tmp_path, grid)
    with (tmp_path / "2020.mli.par").open("a") as file:
        file.write("center_latitude: 0.0 degrees\ncenter_longitude: 11.125 degrees\n")
        file.write(f"sar_to_earth_center: {orbit} m\nearth_radius_below_sensor: {earth} m\n")
    # In the equator's plane, from the slant range that gives 39° at the centre.
    sine, cosine = np.sin(np.radians(39)), np.cos(np.radians(39))
    slant = np.sqrt(orbit**2 - (earth * sine) ** 2) - earth * cosine
    up = np.exp(1j * np.radians(grid.lon - 11.125))
    expected = -np.angle((earth + slant * (cosine - 1j * sine) - earth * up) / up, deg=True)
    assert np.ptp(expected) > 15
    incidence = np.degrees(np.arccos(tc.read_insar(path, **unsaid)["look"][:, 2]))
    assert_allclose(incidence, expected, atol=0.05)


def test_gammas_map_stays_in_place_by_way_of_mintpy(tmp_path):
    path, unsaid = files.as_gamma(tmp_path, GRID)
    path.with_name(f"{path.name}.rsc").write_text("WIDTH 5\nFILE_LENGTH 4\nPROCESSOR  gamma\n")
    check(tc.read_insar(path, **unsaid))
    copied = {"X_FIRST": GRID.lon[0], "corner_lon": GRID.lon[0], "Y_FIRST": GRID.lat[0]}
    path = mintpy(tmp_path / "a.h5", {"displacement": GRID.metres}, UNIT="m", **copied)
    check(tc.read_insar(path, look=GRID.look))


@pytest.mark.parametrize("name", ["licsbas", "egms"])
def test_a_time_series_gives_its_rate_by_default(tmp_path, name):
    source = tc.read_insar(WRITERS[name](tmp_path, GRID)[0], min_coherence=0.5)
    assert_allclose(source["value"], GRID.metres.ravel() / 2)
    assert source["value"].units == "m/yr" and "sd" not in source


def test_egms_gives_its_formal_errors_on_request_and_reads_alike_when_long(tmp_path, monkeypatch):
    grid = Grid(np.random.default_rng(0).normal(0, 0.01, (8, 8)))
    path, _ = files.as_egms(tmp_path, grid)
    short = tc.read_insar(path, columns={"sd": "mean_velocity_std"})
    assert_allclose(short["sd"], 1e-4)
    monkeypatch.setattr(tables, "OPENING_LINES", 10)
    assert isinstance(tables.read_table(path).columns[1], np.ndarray)
    xr.testing.assert_identical(short, tc.read_insar(path, columns={"sd": "mean_velocity_std"}))


def test_a_tables_errors_are_those_of_its_values(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("lon,lat,vel,vel_2sigma,acceleration_std\n20,10,1,0.2,9\n20.1,10,2,0.4,9\n")
    assert_allclose(tc.read_insar(path, **STATED)["sd"], [0.1, 0.2])
    assert "sd" not in tc.read_insar(path, columns={"sd": None}, **STATED)


def test_roi_pacs_sign_follows_its_dates(tmp_path):
    path, unsaid = files.as_roi_pac(tmp_path, GRID, dates="000204-991231")
    check(tc.read_insar(f"{path}.rsc", **unsaid), Grid(-GRID.metres))


def test_gamma_in_either_byte_order_and_among_several_grids(tmp_path):
    path, unsaid = files.as_gamma(tmp_path, GRID, order="<")
    check(tc.read_insar(path, **unsaid))
    header = (tmp_path / "EQA.dem_par").read_text()
    (tmp_path / "other.dem_par").write_text(header.replace("19.4", "30.4"))
    with pytest.raises(ValueError, match=f"Copy the right one to {path.name}.par"):
        tc.read_insar(path, **unsaid)
    path.with_name(f"{path.name}.par").write_text(header)
    check(tc.read_insar(path, **unsaid))


def test_gamma_in_utm(tmp_path):
    path, unsaid = files.as_gamma(tmp_path, Grid(GRID.metres, (499_950, 1e7 + 50), 100))
    header = (tmp_path / "EQA.dem_par").read_text().replace("EQA", "UTM")
    header = header.replace("_lat", "_north").replace("_lon", "_east")
    (tmp_path / "EQA.dem_par").write_text(header + "projection_zone: 5\nfalse_northing: 1e7 m\n")
    source = tc.read_insar(path, **unsaid)
    assert_allclose([source["lon"][0], source["lat"][0]], [-153, 0], atol=1e-9)


def test_a_table_beside_a_rasters_header_is_still_a_table(tmp_path):
    files.as_gamma(tmp_path, GRID), files.as_envi(tmp_path, GRID)
    for encoding in ("utf-8", "utf-16"):
        (tmp_path / "los.txt").write_text("longitude (°E),latitude,los\n20,10,1\n", encoding)
        assert tc.read_insar(tmp_path / "los.txt", **STATED)["value"].values.tolist() == [1]


def test_kite_in_metres_and_with_steps_that_it_would_apply(tmp_path):
    path, _ = files.as_kite(tmp_path, GRID, "deramp: !kite.DerampConfig\n  applied: true\n")
    path.write_text(path.read_text().replace("degree", "meter").replace(": 0.01", ": 100"))
    with pytest.raises(ValueError, match=r"deramp.*variable='uncorrected'"):
        tc.read_insar(path)
    source = tc.read_insar(path, variable="uncorrected", origin=(-155.3, 19.46))
    assert_allclose(source["x"][[0, -1]], [[50, 50], [450, 350]], rtol=0.005)


def test_kites_polygons_mask_their_pixels(tmp_path):
    polygon = "[[0.5, -1], [2.5, -1], [2.5, 0.5], [0.5, 0.5]]"
    path, _ = files.as_kite(tmp_path, GRID, f"polygon_mask:\n  polygons: {{0: {polygon}}}\n")
    masked = GRID.metres.copy()
    masked[-1, 1:3] = np.nan  # its rows run from the south
    check(tc.read_insar(path), Grid(masked))
    arrays = dict(np.load(data := path.with_suffix(".npz")))
    np.savez_compressed(data, np.asfortranarray(arrays["arr_0"]), arrays["arr_1"], arrays["arr_2"])
    check(tc.read_insar(path), Grid(masked))
    path.write_text(path.read_text() + "  applied: false\n")
    check(tc.read_insar(path))


def test_no_reader_unpickles(tmp_path):
    path, _ = files.as_kite(tmp_path, GRID)
    np.savez(path.with_suffix(".npz"), GRID.metres.astype(object), 0.9, 0.1)
    with pytest.raises(ValueError, match="plain numbers"):
        tc.read_insar(path)
    np.save(tmp_path / "c.npy", np.eye(20).astype(object))
    path, unsaid = files.as_gbis(tmp_path, GRID)
    with pytest.raises(ValueError, match=r"c\.npy cannot be read"):
        tc.read_insar(path, covariance=tmp_path / "c.npy", **unsaid)


def test_a_covariance_follows_the_points_that_are_kept(tmp_path):
    path, unsaid = files.as_okinv(tmp_path, GRID)
    np.save(tmp_path / "c.npy", np.diag(np.arange(1.0, 21) ** 2) * 1e-6)
    source = tc.read_insar(path, covariance=tmp_path / "c.npy", mask=np.arange(20) > 4, **unsaid)
    assert_allclose(source["sd"], np.arange(6, 21) / 1e3)
    with pytest.raises(ValueError, match="has 20 points"):
        tc.read_insar(path, covariance=np.eye(15), **unsaid)


def sourced(name):
    source = f'<SimpleSource><SourceFilename relativeToVRT="1">{name}</SourceFilename>'
    return f'<VRTRasterBand band="1" dataType="Float64">{source}</SimpleSource></VRTRasterBand>'


def test_a_vrt_may_name_only_local_rasters(tmp_path):
    geotiff(tmp_path / "a.tif", GRID.metres)
    inner = files.vrt(tmp_path / "inner.vrt", GRID, sourced("a.tif"))
    outer = files.vrt(tmp_path / "outer.vrt", GRID, sourced("inner.vrt"))
    check(tc.read_insar(outer, **STATED | {"look": GRID.look}))
    (tmp_path / "service.xml").write_text("<GDAL_WMS></GDAL_WMS>")
    for bands, message in [
        (sourced("/vsizip/a.zip/a.tif"), "not a file on this computer"),
        (sourced("https://example.invalid/a.tif"), "not a file on this computer"),
        (sourced("absent.tif").lower(), "not a file on this computer"),
        (sourced("service.xml"), "no raster that a VRT may name"),
        (sourced("outer.vrt"), "no raster that a VRT may name"),
        ('<VRTRasterBand><SimpleSource SourceFilename="a.tif"/></VRTRasterBand>', "does more"),
        ('<VRTRasterBand subClass="VRTDerivedRasterBand"/>', "does more"),
        ('<Band subClass="Other"><subClass>VRTRawRasterBand</subClass></Band>', "does more"),
    ]:
        files.vrt(inner, GRID, bands)
        with pytest.raises(ValueError, match=message):
            tc.read_insar(outer, **STATED)


def test_a_layer_is_any_band_or_variable_and_the_advice_works(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    geotiff("a.tif", GRID.metres), geotiff("los.tif", [39 * ONES, 102 * ONES])
    said = {"units": "m", "positive": "toward"}
    with pytest.raises(ValueError, match=r"incidence='los\.tif:NAME'"):
        tc.read_insar("a.tif", heading=-12, incidence="los.tif", **said)
    with pytest.raises(ValueError, match=r"incidence='los\.tif:NAME'"):
        tc.read_insar("a.tif", look="los.tif", **said)
    check(tc.read_insar("a.tif", heading=-12, incidence="los.tif:1", **said))

    maps = {"los": GRID.metres, "los_std": ONES / 50, "land_mask": ONES, "good": GRID.metres > 0.01}
    maps = {name: (("lat", "lon"), values * 1.0) for name, values in maps.items()}
    xr.Dataset(maps, {"lon": GRID.lon, "lat": GRID.lat}).to_netcdf("d.nc")
    source = tc.read_insar("d.nc", variable="los", sd="d.nc", mask=["d.nc", "d.nc:good"], **STATED)
    assert_allclose(source["sd"], np.full(10, 0.02))
    with pytest.raises(ValueError, match="the scene itself"):
        tc.read_insar("a.tif", sd="a.tif", **STATED)


@pytest.mark.parametrize("descriptions", [("los", "los"), ("2", "1")])
def test_a_bands_number_holds_whatever_the_bands_are_called(tmp_path, descriptions):
    with rasterio.open(path := geotiff(tmp_path / "a.tif", [ONES, 2 * ONES]), "r+") as file:
        file.descriptions = descriptions
    assert_allclose(tc.read_insar(path, variable=2, **STATED)["value"], 2)


def test_a_step_has_its_own_error(tmp_path):
    def write(**maps):
        path = mintpy(tmp_path / "v.h5", {k: v * ONES for k, v in maps.items()}, UNIT="m/year")
        return tc.read_insar(path, variable="step2020", sd=path, **STATED)

    assert_allclose(write(velocity=1, velocityStd=2, step2020=3, step2020Std=4)["sd"], 4)
    with pytest.raises(ValueError, match="not the error of"):
        write(velocity=1, velocityStd=2, step2020=3)


def test_an_azimuth_is_not_taken_for_a_heading(tmp_path):
    path, unsaid = files.as_isce(tmp_path, GRID)
    geometry = unsaid.pop("look")
    with pytest.raises(ValueError, match="not the heading"):
        tc.read_insar(path, heading=geometry, incidence=geometry, **unsaid)
    check(tc.read_insar(path, azimuth=geometry, incidence=geometry, **unsaid))


def test_a_radar_that_looks_left_does_so_on_every_path(tmp_path):
    left = Grid(GRID.metres, heading=168)
    attrs = {"UNIT": "m", "HEADING": -12, "CENTER_INCIDENCE_ANGLE": 39, "ANTENNA_SIDE": 1}
    path = mintpy(tmp_path / "a.h5", {"displacement": GRID.metres}, **attrs)
    geometry = mintpy(tmp_path / "geometry.h5", {"incidenceAngle": 39 * ONES}, ANTENNA_SIDE=1)
    for given_too in ({}, {"heading": -12, "incidence": geometry}, {"heading": 168}):
        check(tc.read_insar(path, **given_too), left)
    plain = geotiff(tmp_path / "a.tif", GRID.metres)
    check(tc.read_insar(plain, heading=-12, incidence=geometry, **STATED | {"look": None}), left)
    path, unsaid = files.as_gamma(tmp_path, GRID, side=-90)
    check(tc.read_insar(path, **unsaid), left)
    path, unsaid = files.as_gbis(tmp_path, GRID)
    arrays = {k: v for k, v in scipy.io.loadmat(path).items() if k[0] != "_"}
    scipy.io.savemat(path, arrays | {"Metadata": {"ANTENNA_SIDE": "1"}})
    check(tc.read_insar(path, **unsaid), left)


@pytest.mark.parametrize(
    ("good", "bad"),
    [
        ({"heading": -12, "incidence": 34}, {"incidence": 0.7}),
        ({"lv_theta": 0.9, "lv_phi": -0.2}, {"lv_phi": 200}),
        ({"heading": -12, "incidence": 34, "sd": 1}, {"sd": -9}),
    ],
)
def test_a_bad_pixel_that_is_masked_out_refuses_nothing(tmp_path, good, bad):
    path, corner = geotiff(tmp_path / "a.tif", GRID.metres), GRID.metres < 0.0015
    said = {"units": "m", "positive": "toward"} | good
    said |= {name: np.where(corner, value, good[name]) for name, value in bad.items()}
    assert tc.read_insar(path, mask=~corner, **said).sizes["point"] == 19
    assert tc.read_insar(path, region=(-156, -155, 19, 19.49), **said).sizes["point"] == 15
    if "sd" not in bad:
        with pytest.warns(UserWarning, match="1 pixels have no look"):
            assert tc.read_insar(path, **said).sizes["point"] == 19


def test_isces_blended_edge_is_left_out(tmp_path):
    path, unsaid = files.as_isce(tmp_path, GRID)
    share = np.where(GRID.metres < 0.0025, [0, 0.8, 1, 1, 1], 1)
    files._by_line(unsaid["look"], 39 * share, -258 * share)
    with pytest.warns(UserWarning, match="2 pixels have no look"):
        check(tc.read_insar(path, **unsaid), Grid(np.where(share < 1, np.nan, GRID.metres)))


@pytest.mark.parametrize("mark", [-32768, -3276.8])
def test_no_data_is_a_number_as_stored(tmp_path, mark):
    stored = np.where(GRID.metres < 0.0055, -32768, 120).astype("i2")
    with rasterio.open(tif := geotiff(tmp_path / "a.tif", stored), "r+") as file:
        file.scales = [0.1]
    packed = {"z": (("lat", "lon"), stored, {"scale_factor": 0.1})}
    xr.Dataset(packed, {"lon": GRID.lon, "lat": GRID.lat}).to_netcdf(nc := tmp_path / "a.nc")
    for path in (tif, nc):
        source = tc.read_insar(path, nodata=mark, **STATED | {"units": "mm"})
        assert_allclose(source["value"], np.full(15, 0.012))
        assert tc.read_grid(path, nodata=mark).count() == 15
        with pytest.raises(ValueError, match="nodata=-32768"):
            tc.read_insar(path, **STATED)


def test_a_mask_keeps_no_pixel_that_it_marks_as_empty(tmp_path):
    mask = geotiff(tmp_path / "mask.tif", np.where(GRID.metres < 0.0055, -9999.0, 1))
    source = tc.read_insar(geotiff(tmp_path / "a.tif", GRID.metres), mask=mask, **STATED)
    assert source.sizes["point"] == 15


def test_kilometres_are_not_taken_for_metres(tmp_path):
    path, expected = tmp_path / "a.txt", pyproj.Proj(32633)(485e3, 4990e3, inverse=True)

    def place(header, crs, row="485 4990"):
        path.write_text(f"{header} los\n{row} 0.01\n")
        source = tc.read_insar(path, crs=crs, **STATED)
        return source["lon"].item(), source["lat"].item()

    assert_allclose(place("x y", "EPSG:32633"), expected)
    for header in ("x y", "x(km) y(km)"):
        assert_allclose(place(header, "+proj=utm +zone=33 +datum=WGS84 +units=km"), expected)
    assert_allclose(place("x(km) y(km)", "EPSG:32633"), expected)
    assert_allclose(place("x y", "EPSG:32633", "485000 -4990000"), np.multiply(expected, [1, -1]))
    for degrees_or_swapped in ("15 45", "300 45", "4990000 485000"):
        with pytest.raises(ValueError, match=r"outside the area.*crs=.*columns="):
            place("x y", "EPSG:32633", degrees_or_swapped)
