import h5netcdf
import numpy as np
import pytest
import xarray as xr
from scene_files import geotiff

import terracal as tc

pytestmark = pytest.mark.filterwarnings("error")
LON, LAT = np.array([100.0, 110, 120]), np.array([-10.0, 10])
VALUES = LON + LAT[:, None] / 100
GRID = xr.DataArray(VALUES, {"lat": LAT, "lon": LON}, ("lat", "lon"), "uplift")
ROWS = [(x, y, x + y / 100) for x in LON for y in LAT[::-1]]
CURVED = xr.Variable(("y", "x"), VALUES)
LAYOUTS = {
    "plain": GRID,
    "transposed and descending": GRID.T[::-1, ::-1].rename(lon="Longitude", lat="LATITUDE"),
    "GMT": GRID.rename(lon="x", lat="y"),
    "one time": GRID.expand_dims(time=[0.0]),
    "with its sd": xr.Dataset({"uplift_sd": GRID / 9, "uplift": GRID}),
    "known by units": xr.Dataset(
        {
            "uplift": (("j", "i"), VALUES),
            "a": ("i", LON, {"units": "degrees_east"}),
            "b": ("j", LAT, {"units": "degree_N"}),
        }
    ),
    "meshgrid": xr.Dataset(
        {
            name: (("j", "i"), values)
            for name, values in zip(
                ("nav_lon", "nav_lat", "uplift"), (*np.meshgrid(LON, LAT), VALUES), strict=True
            )
        }
    ),
    "meshgrid on numbered cells": xr.Dataset(
        {"uplift": (("y", "x"), VALUES)},
        {"x": [1, 2, 3], "y": [1, 2], "lon": (("y", "x"), [LON] * 2), "lat": ("y", LAT)},
    ),
    "GMT 3": xr.Dataset(
        {
            "x_range": ("side", [95.0, 125]),
            "y_range": ("side", [-20.0, 20]),
            "dimension": ("side", [3, 2]),
            "z": ("xysize", VALUES[::-1].ravel(), {"node_offset": 1}),
        }
    ),
}


def mapped(kind):
    mapping = xr.DataArray(0, attrs={"grid_mapping_name": kind})
    return xr.Dataset({"uplift": GRID.assign_attrs(grid_mapping="crs"), "crs": mapping})


def table(tmp_path, header, rows):
    path = tmp_path / "grid.txt"
    path.write_text(header + "".join(" ".join(map(str, row)) + "\n" for row in rows))
    return path


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
def test_netcdf(tmp_path, layout, engine):
    layout.to_netcdf(tmp_path / "grid.nc", engine=engine)
    xr.testing.assert_equal(tc.read_grid(tmp_path / "grid.nc"), GRID)


def test_rates_come_in_mm_per_year(tmp_path):
    (GRID / 1000).assign_attrs(units="m a-1").to_netcdf(tmp_path / "grid.nc")
    for path in (
        tmp_path / "grid.nc",
        table(tmp_path, "x y z[m/yr]\n", np.divide(ROWS, [1, 1, 1e3])),
    ):
        grid = tc.read_grid(path)
        xr.testing.assert_allclose(grid, GRID)
        assert grid.units == "mm/yr"


@pytest.mark.parametrize(("lon", "joined"), [([170, -180, -170], 170), ([350, 0, 10], -10)])
def test_a_region_is_not_cut_by_the_range_of_longitude(tmp_path, lon, joined):
    GRID.assign_coords(lon=lon).to_netcdf(tmp_path / "grid.nc")
    expected = GRID.assign_coords(lon=[joined, joined + 10, joined + 20])
    xr.testing.assert_equal(tc.read_grid(tmp_path / "grid.nc"), expected)


@pytest.mark.parametrize(
    ("layout", "message"),
    [
        (xr.Dataset({"uplift": GRID, "geoid": GRID}), "variable="),
        (GRID.expand_dims(time=[0.0, 1.0]), "several layers"),
        (GRID.assign_coords(lat=[1e5, 2e5]), "not on longitude and latitude"),
        (GRID.rename(lon="x", lat="y").assign_coords(x=("x", LON, {"units": "ft"})), "Reproject"),
        (GRID.rename(lon="easting", lat="northing"), "Reproject"),
        (mapped("polar_stereographic").rename(lon="x", lat="y"), "Reproject"),
        (GRID.rename(lon="x", lat="y").assign_coords(lon=CURVED, lat=CURVED / 9), "Reproject"),
        (mapped("rotated_latitude_longitude"), "rotated pole"),
        (GRID.assign_coords(lon=("lon", LON, {"standard_name": "grid_longitude"})), "rotated"),
        (GRID.rename(lon="a"), "no axis called lon"),
        (GRID.where(GRID.lon > 100, -9999), "nodata=-9999"),
    ],
)
def test_doubtful_netcdf(tmp_path, layout, message):
    layout.to_netcdf(tmp_path / "grid.nc")
    with pytest.raises(ValueError, match=message):
        tc.read_grid(tmp_path / "grid.nc")


PACKED = {"scale_factor": 0.5, "add_offset": 10.0}


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
@pytest.mark.parametrize(
    ("dtype", "stored", "attrs", "expected"),
    [
        ("f4", [9.969209968386869e36, 1, 2], {}, [np.nan, 1, 2]),
        ("i2", [-32767, 2, 4], PACKED, [np.nan, 11, 12]),
        ("i2", [-32767, 2, 4], {"_FillValue": np.int16(4)}, [-32767, 2, np.nan]),
        ("i1", [-127, 2, 4], {}, [-127, 2, 4]),
        ("f4", [-0.2, 0.1, 0.2], {"valid_min": 0, "valid_max": 0.1}, [np.nan, 0.1, np.nan]),
        ("i2", [0, 2, 6], PACKED | {"valid_range": np.int16([2, 4])}, [np.nan, 11, np.nan]),
        ("i2", [0, 2, 6], PACKED | {"valid_range": [10.5, 12.0]}, [np.nan, 11, np.nan]),
        ("i1", [1, -6, -5], {"_Unsigned": "true", "valid_max": np.int8(-6)}, [1, 250, np.nan]),
    ],
)
def test_cells_that_netcdf_marks_as_empty(tmp_path, engine, dtype, stored, attrs, expected):
    grid = GRID.copy(data=np.array([stored] * 2, dtype)).assign_attrs(attrs)
    grid.to_netcdf(tmp_path / "grid.nc", engine=engine)
    np.testing.assert_allclose(tc.read_grid(tmp_path / "grid.nc")[0], expected)


def test_a_region_with_both_ends_of_the_range_is_rejoined(tmp_path):
    rows = [(x, y, x % 360) for x in (-180, -170, 170, 180) for y in LAT]
    grid = tc.read_grid(table(tmp_path, "lon lat z\n", rows))
    assert grid["lon"].values.tolist() == grid[0].values.tolist() == [170, 180, 190]


def test_a_huge_grid_is_refused_from_its_header(tmp_path):
    with h5netcdf.File(tmp_path / "grid.nc", "w") as file:
        file.dimensions = {"lat": 2, "lon": 10**11}
        for name, dims in {"lat": ("lat",), "lon": ("lon",), "z": ("lat", "lon")}.items():
            file.create_variable(name, dims, "f8", chunks=(2,) * len(dims))
    with pytest.raises(ValueError, match="too large"):
        tc.read_grid(tmp_path / "grid.nc")


def test_text_in_either_order(tmp_path):
    swapped = [(y, x, z) for x, y, z in ROWS]
    for header, rows in (("", ROWS), ("", swapped), ("Lat Lon dU\n", swapped)):
        xr.testing.assert_equal(tc.read_grid(table(tmp_path, header, rows)), GRID)


def test_text_whose_order_cannot_be_told(tmp_path):
    rows = np.subtract(ROWS, [90, 0, 0])
    with pytest.raises(ValueError, match="columns="):
        tc.read_grid(table(tmp_path, "", rows))
    assert tc.read_grid(table(tmp_path, "", rows), columns=["lon", "lat", "value"]).shape == (2, 3)
    declared = "HDR Column_1=Latitude\nHDR Column_2=Longitude\nHDR _FillValue=100.1\n"
    grid = tc.read_grid(table(tmp_path, declared, rows))
    assert grid.shape == (3, 2) and np.isnan(grid.sel(lat=10, lon=10))


def test_text_with_gaps_or_clashes(tmp_path):
    with pytest.warns(UserWarning, match="lacks 1 .* longitude 100, latitude 10"):
        assert tc.read_grid(table(tmp_path, "", ROWS[1:])).isnull().sum() == 1
    with pytest.raises(ValueError, match=r"line 1.*two different values"):
        tc.read_grid(table(tmp_path, "", [*ROWS, (100, 10, 5)]))
    with pytest.raises(ValueError, match="not on longitude and latitude"):
        tc.read_grid(table(tmp_path, "x(km) y(km) z\n", ROWS))
    with pytest.raises(ValueError, match="not a grid"):
        tc.read_grid(table(tmp_path, "lon lat z\n", np.random.default_rng(0).random((30, 3))))


def test_geotiff(tmp_path):
    values = np.arange(12.0).reshape(3, 4)
    for crs in ("EPSG:4326", "EPSG:4258", None):
        path = geotiff(tmp_path / "a.tif", [-values, values], (10, 66), 1, crs, {"units": "cm/yr"})
        grid = tc.read_grid(path, variable=2)
        assert (grid.sel(lon=11.5, lat=64.5), grid.units) == (50, "mm/yr")
    with pytest.raises(ValueError, match=r"bands.*variable="):
        tc.read_grid(path)
    with pytest.raises(ValueError, match="Reproject"):
        tc.read_grid(geotiff(path, values, (10, 66), 1, "EPSG:32633"))
