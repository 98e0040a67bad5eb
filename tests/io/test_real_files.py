"""Each real file is compared with an independent reading that uses none of terracal."""

import h5py
import numpy as np
import pyproj
import pytest
import rasterio
from scene_files import LOOK
from scipy.io import netcdf_file

import terracal as tc
from terracal.io.ensembles import read_ensemble
from terracal.prepare.origins import to_lonlat

pytestmark = pytest.mark.filterwarnings("error")


def check_pixels(source, valid, position, **expected):
    """Compare the count, and nine pixels; `position` gives a row and column's place."""
    assert source.sizes["point"] == valid.sum()
    pixels = np.argwhere(valid)
    for k in np.linspace(0, len(pixels) - 1, 9).astype(int):
        point, pixel = source.isel(point=k), tuple(pixels[k])
        place = to_lonlat(*point["x"].values, source)
        np.testing.assert_allclose(place, position(*pixel), atol=1e-8, rtol=0)
        for name, values in expected.items():
            np.testing.assert_allclose(point[name], values[pixel], rtol=1e-6)


def look_of(heading, incidence):
    h, i = np.radians(heading), np.radians(incidence)
    return np.stack([-np.cos(h) * np.sin(i), np.sin(h) * np.sin(i), np.cos(i)], axis=-1)


def test_licsbas(real_data):
    names = ("vel", "vstd", "mask", "E", "N", "U")
    paths, raw = {n: real_data / f"formats/licsbas/{n}.geo.tif" for n in names}, {}
    for name, path in paths.items():
        with rasterio.open(path) as file:
            raw[name] = file.read(1)
    source = tc.read_insar(
        paths["vel"],
        units="mm/yr",
        positive="toward",
        look=[paths[c] for c in "ENU"],
        sd=paths["vstd"],
        mask=paths["mask"],
    )
    look = np.stack([raw[c] for c in "ENU"], axis=-1)
    valid = np.isfinite(raw["vel"]) & (raw["mask"] == 1)
    check_pixels(source, valid, file.xy, value=raw["vel"] / 1e3, sd=raw["vstd"] / 1e3, look=look)


def test_hyp3(real_data):
    phase_path, mask_path = (
        real_data / f"formats/hyp3/test_{n}.tif" for n in ("unw_phase", "water_mask")
    )
    with rasterio.open(phase_path) as file, rasterio.open(mask_path) as mask:
        phase, land = file.read(1), mask.read(1)[:, :-1] == 1
    source = tc.read_insar(
        phase_path, units="rad", wavelength=0.0555, positive="away", look=LOOK, mask=mask_path
    )
    check_pixels(
        source,
        (phase != 0) & land,
        lambda row, column: pyproj.Proj("EPSG:32602")(*file.xy(row, column), inverse=True),
        value=-phase * 0.0555 / (4 * np.pi),
    )


def test_gmt(real_data):
    names = ("los_ll_low_detrend_okada", "ze_low", "zn_low", "zu_low")
    paths, raw = [real_data / f"formats/gmt/{name}.grd" for name in names], []
    for path in paths:
        with netcdf_file(path, mmap=False) as file:
            x, y, z = (file.variables[name][:] for name in "xyz")
            raw.append(z)
    source = tc.read_insar(paths[0], units="cm", positive="toward", look=paths[1:])
    expected = {"value": raw[0] / 100, "look": np.stack(raw[1:], axis=-1)}
    check_pixels(source, np.isfinite(raw[0]), lambda row, column: (x[column], y[row]), **expected)


def test_mintpy(real_data):
    path = real_data / "formats/mintpy/velocity_a064.h5"
    with h5py.File(path) as file:
        velocity, sd, attrs = file["velocity"][:], file["velocityStd"][:], dict(file.attrs)

    def position(row, column):
        return -118.10125 + (column + 0.5) * 0.000833333, 36.25125 - (row + 0.5) * 0.000833333

    source = tc.read_insar(path, sd=path)
    check_pixels(source, velocity != 0, position, value=velocity, sd=sd)
    np.testing.assert_allclose(source["look"], look_of(-12, float(attrs["incidenceAngle"])))
    reference = position(int(attrs["REF_Y"]), int(attrs["REF_X"]))  # MintPy's own pixel centre
    np.testing.assert_allclose(reference, [float(attrs[k]) for k in ("REF_LON", "REF_LAT")], 1e-9)
    assert source["value"].units == "m/yr"


def test_text(real_data):
    raw = np.loadtxt(path := real_data / "formats/text/ascending.txt")
    source = tc.read_insar(path, units="m", positive="toward", look=LOOK)
    check_pixels(source, np.isfinite(raw[:, 2]), lambda row: raw[row, :2], value=raw[:, 2])


@pytest.mark.parametrize("track", ["asc", "des"])
def test_unimak_insar(real_data, track):
    raw = np.loadtxt(path := real_data / f"unimak/unimak_{track}_ref.csv", comments="%")
    expected = {"value": raw[:, 4], "look": look_of(raw[:, 2], raw[:, 3])}
    source = tc.read_insar(path, units="m/yr")
    check_pixels(source, np.isfinite(raw[:, 4]), lambda row: raw[row, :2], **expected)


def test_domuyo(real_data):
    stem = real_data / "domuyo/domuyo_018A_12668_131313"
    raw = np.loadtxt(path := f"{stem}_disp_raw.csv", delimiter=",", skiprows=1)
    said, heights = {"positive": "toward", "heading": -12, "incidence": 39}, raw[:, 4]
    with pytest.warns(UserWarning, match="without a value"):
        plain, by_column, by_dem = (
            tc.read_insar(path, elevation=given, **said)
            for given in (None, "elevation", f"{stem}_SRTM1_resize_dem.tif")
        )
    valid = np.isfinite(raw[:, 2])
    check_pixels(plain, valid, lambda row: raw[row, 1::-1], value=raw[:, 2] / 1e3)
    np.testing.assert_array_equal(
        [plain["unused_elevation"], by_column["elevation"]], [heights[valid]] * 2
    )
    assert np.median(abs(by_dem["elevation"] - heights[valid])) < 50


def test_unimak_gnss(real_data):
    raw = np.genfromtxt(path := real_data / "unimak/unimak_gnss_NOAM.txt", str, comments="%")
    stations = tc.read_stations(path, units="m/yr")
    assert stations["name"].tolist() == raw[:, 0].tolist()
    order = ["lon", "lat", "east", "north", "rate", "east_sd", "north_sd", "sd"]
    np.testing.assert_allclose(stations[order], raw[:, 1:].astype(float) * ([1, 1] + [1e3] * 6))


def test_gia_stations(real_data):
    path = real_data / "gia/Schumacher_etal_2018_GIA_no_header.tab"
    raw, stations = np.loadtxt(path, str, skiprows=1), tc.read_stations(path)
    assert stations["name"].tolist() == raw[:, 0].tolist() and len(stations) == 4072
    np.testing.assert_array_equal(stations[["lon", "lat", "rate", "sd"]], raw[:, 1:].astype(float))


def test_gia_text_grid(real_data):
    lon, lat, raw = np.loadtxt(path := real_data / "gia/GIA_n100_uplift_0km.txt", comments="HDR").T
    grid = tc.read_grid(path)
    np.testing.assert_array_equal(grid.values[(lat + 89.5).astype(int), lon.astype(int)], raw)
    assert (grid.lon[0], grid.lat[0], grid.shape, grid.units) == (0.5, -89.5, (180, 360), "mm/yr")


@pytest.mark.parametrize(
    ("name", "keys", "variable"),
    [
        ("caron_ivins_2020.nc", ("lon", "lat", "uplift"), None),
        ("caron_ivins_2020.nc", ("lon", "lat", "uplift_sd"), "uplift_sd"),
        ("ice6g_c_uplift_derived.nc", ("lon", "lat", "uplift"), None),
        ("dsea.1grid_O512.nc", ("Lon", "Lat", "Dsea_250"), None),
    ],
)
def test_gia_netcdf(real_data, name, keys, variable):
    path = real_data / "gia" / name
    with h5py.File(path) if h5py.is_hdf5(path) else netcdf_file(path, mmap=False) as file:
        lon, lat, raw = (getattr(file, "variables", file)[key][:].astype(float) for key in keys)
    np.testing.assert_array_equal(tc.read_grid(path, variable=variable).sel(lon=lon, lat=lat), raw)


def test_ensembles(real_data):
    paths = [real_data / f"matter_power/train_{k}_fidelity_0.txt" for k in ("input", "output")]
    for ours, path in zip(read_ensemble(*paths), paths, strict=True):
        np.testing.assert_array_equal(ours, np.loadtxt(path))
    paths = real_data / "al_5083/Al.trial5.design.txt", real_data / "al_5083/features_cdf104S.csv"
    inputs, outputs = read_ensemble(*paths)
    np.testing.assert_array_equal(inputs, np.loadtxt(paths[0], skiprows=1))
    np.testing.assert_array_equal(outputs, np.loadtxt(paths[1], skiprows=1, delimiter=","))


@pytest.mark.parametrize("end", ["", ".vrt", ".xml"])
def test_isce(real_data, end):
    names = ("filt_topophase.unw", "los.rdr")
    paths = [real_data / f"formats/isce/{name}.8alks_8rlks.geo" for name in names]
    (_, phase), (incidence, azimuth) = (
        np.fromfile(path, "<f4").reshape(420, 2, 636).transpose(1, 0, 2) for path in paths
    )
    with pytest.warns(UserWarning, match="pixels have no look"):
        source = tc.read_insar(
            f"{paths[0]}{end}", wavelength=0.0555, positive="away", look=f"{paths[1]}{end}"
        )
    assert np.ptp(source["look"].values, axis=0).max() < 0.15
    assert 0.98 < source.sizes["point"] / np.count_nonzero(phase) < 0.99
    column = np.rint((source["lon"] + 73.83736111111112) * 450).astype(int)
    row = np.rint((-40.85763888888889 - source["lat"]) * 450).astype(int)
    np.testing.assert_allclose(source["lon"], -73.83736111111112 + column / 450, atol=1e-9, rtol=0)
    np.testing.assert_allclose(source["value"], phase[row, column] * -0.0555 / 4 / np.pi, 1e-6)
    expected = look_of(90 - azimuth.astype(float), incidence)[row, column]
    np.testing.assert_allclose(source["look"], expected, atol=1e-6)


def test_gamma_and_roi_pac_give_one_interferogram(real_data):
    path = real_data / "formats/gamma/20060619-20061002_utm.unw"
    gamma = tc.read_insar(path, positive="away", wavelength=0.0562356424)
    roi_pac = tc.read_insar(real_data / "formats/roi_pac/geo_060619-061002.unw", look=gamma["look"])
    np.testing.assert_allclose(gamma["value"], roi_pac["value"], rtol=1e-12)
    # Its GAMMA header is a copy of the .rsc, whose corner is no centre.
    np.testing.assert_allclose(roi_pac["lon"] - gamma["lon"], 0.000833333 / 2)
    phase = np.fromfile(path, ">f4")
    expected = phase[phase != 0] * -299_792_458 / 5.334694994e9 / 4 / np.pi
    np.testing.assert_allclose(tc.read_insar(path, positive="away")["value"], expected, 1e-6)
    np.testing.assert_allclose(gamma["look"], look_of(193.1522256, 22.9671))


@pytest.mark.parametrize("track", ["asc", "dsc"])
def test_okinv(real_data, track):
    raw = np.loadtxt(path := real_data / f"earthquakes/pishan_{track}_cropped.okinv")
    check_pixels(
        tc.read_insar(path, crs="EPSG:32643"),
        np.isfinite(raw[:, 2]),
        lambda row: pyproj.Proj(32643)(*raw[row, :2] * 1e3, inverse=True),
        value=-raw[:, 2],
        look=-raw[:, 3:6],
    )


@pytest.mark.parametrize("track", ["ascending", "descending"])
def test_laquila(real_data, track):
    path, matrix = (
        real_data / f"earthquakes/laquila_{track}{e}" for e in (".csv", "_covariance.npy")
    )
    raw, sd = np.loadtxt(path, delimiter=",", skiprows=1), np.load(matrix).diagonal() ** 0.5
    source = tc.read_insar(path, units="m", positive="toward", covariance=matrix)
    expected = {"value": raw[:, 2], "look": look_of(raw[:, 3], raw[:, 4]), "sd": sd}
    check_pixels(source, np.isfinite(sd), lambda row: raw[row, :2], **expected)


@pytest.mark.parametrize("name", ["obs_sar1.csv", "obs_sar2.csv"])
def test_campi_flegrei_insar(real_data, name):
    raw = np.loadtxt(path := real_data / "campi_flegrei" / name, delimiter=",", skiprows=1)
    check_pixels(
        tc.read_insar(path, units="m", positive="toward", crs="EPSG:32633"),
        np.isfinite(raw[:, 2]),
        lambda row: pyproj.Proj(32633)(*raw[row, :2], inverse=True),
        **{"value": raw[:, 2], "sd": raw[:, 3], "look": raw[:, 4:]},
    )


@pytest.mark.parametrize(
    ("name", "unsaid", "skipped", "size", "columns"),
    [
        ("formats/gnss/Supp_Table_S1.psvelo", {"units": "mm/yr"}, 0, 1,
         "lon lat east north east_sd north_sd"),
        ("formats/gnss/bahrouni_2020_aege.vel", {}, 4, 1,
         "lon lat east north - - east_sd north_sd - rate - sd"),
        ("formats/gnss/cwu.final_nam14.vel", {"merge_repeats": False}, 36, 1e3,
         "- " * 7 + "lat lon " + "- " * 10 + "north east rate north_sd east_sd sd"),
        ("earthquakes/Houlie_et_al_2014.txt", {}, 1, 10, "- - lon lat east north rate"),
        ("campi_flegrei/GPS_data.txt", {"units": "m", "crs": "EPSG:32633"}, 1, 1e3,
         "- - east north rate east_sd north_sd sd"),
        ("gia/vertical_velocities_table_ulr6a_20171024.txt", {}, 13, 1, "- - lon lat - - rate sd"),
    ],
)  # fmt: skip
def test_networks(real_data, name, unsaid, skipped, size, columns):
    stations = tc.read_stations(real_data / name, **unsaid)
    raw = np.loadtxt(real_data / name, str, comments=None, skiprows=skipped)
    assert set(stations) | {"-"} == {"-", "name", "lon", "lat", *columns.split()}
    assert stations.attrs["units"].startswith("mm")
    for column, role in zip(raw.T, columns.split(), strict=False):
        if role != "-":
            factor = 1 if role in ("lon", "lat") else size
            np.testing.assert_allclose(stations[role], factor * column.astype(float))


def test_earthscopes_rows_are_of_fewer_stations(real_data):
    with pytest.warns(UserWarning, match="6,495 were merged into 2,194"):
        assert len(tc.read_stations(real_data / "formats/gnss/cwu.final_nam14.vel")) == 2194


def test_gia_geotiff(real_data):
    grid = tc.read_grid(path := real_data / "gia/NKG2016_lev.tif")
    with rasterio.open(path) as file:
        assert grid.sel(lon=20.5, lat=64, method="nearest") == next(file.sample([(20.5, 64)]))[0]
