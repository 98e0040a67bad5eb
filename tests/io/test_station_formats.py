"""Every format gives the same network, and no column is given a meaning that is in doubt."""

import ast
import re

import numpy as np
import pandas as pd
import pyproj
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import terracal as tc
from terracal.prepare.origins import share_origin
from terracal.prepare.stations import merged_repeats

pytestmark = pytest.mark.filterwarnings("error")
MOTION = ["east", "north", "rate", "east_sd", "north_sd", "sd"]
EARTHSCOPE = (
    "PBO Velocity file from a.org Reference Frame : NAM14\nFormat Version: 1.1.0\n"
    "*Dot# Name Ref_Nlat Ref_Elong Ref_Up... dX/dt dY/dt dZ/dt dN/dt dE/dt dU/dt SNd SEd SUd Rne"
)
GLOBK = (
    "*  Long.  Lat.   E & N Rate   E & N Adj.   E & N +-  RHO   H Rate  H adj.   +- SITE\n"
    "*  (deg)  (deg)   (mm/yr)   (mm/yr)   (mm/yr)   (mm/yr)"
)
# Each format's header, its rows, its millimetres to one unit, and what it leaves unsaid.
FORMATS = {
    "plain": ("site lat lon ve vn vu se sn su", "{name} {lat} {lon} {e} {n} {u} {se} {sn} {su}", 10,
              {"units": "cm/yr"}),
    "EarthScope": (EARTHSCOPE, "{name} Hill {lat} {lon} 9 1 1 1 {n} {e} {u} {sn} {se} {su} 0.1",
                   1e3, {}),
    "GLOBK": (GLOBK, "{lon} {lat} {e} {n} 1 1 {se} {sn} -0.1 {u} 1 {su} {name}_GPS", 1, {}),
    "MIDAS": ("", "{name} MIDAS5 2008 2018 10 3190 2976 5080 {e} {n} {u} {se} {sn} {su} "
              + "0 " * 10 + "{lat} {lon} 104", 1e3, {}),
    "psvelo": ("", "{lon} {lat} {e} {n} {se} {sn} -0.1 {name}", 1, {"units": "mm/yr"}),
    "VSM": ("east north spost_x spost_y spost_z err_x err_y err_z",
            "{x} {y} {e} {n} {u} {se} {sn} {su}", 1e3, {"units": "m/yr", "crs": "EPSG:32633"}),
    "UTM km": ("id easting(km) northing(km) dE dN dU sE sN sU",
               "{name} {x_km} {y_km} {e} {n} {u} {se} {sn} {su}", 1,
               {"units": "mm/yr", "crs": "EPSG:32633"}),
}  # fmt: skip


@pytest.mark.parametrize("name", FORMATS)
@settings(max_examples=6)
@given(seed=st.integers(0, 10**6), count=st.integers(1, 6))
def test_one_network_reads_alike_from_every_format(tmp_path_factory, name, seed, count):
    (header, row, size, unsaid), rng = FORMATS[name], np.random.default_rng(seed)
    lon, lat = rng.uniform([13, 38], [17, 50], (count, 2)).T
    motion = np.hstack([rng.normal(0, 20, (count, 3)), rng.uniform(0.1, 2, (count, 3))])
    cells = pd.DataFrame(motion / size, columns=["e", "n", "u", "se", "sn", "su"])
    x, y = pyproj.Proj(32633)(lon, lat)
    cells = cells.assign(lon=lon, lat=lat, x=x, y=y, x_km=x / 1e3, y_km=y / 1e3)
    rows = [row.format(name=f"ST0{k}", **station) for k, station in cells.iterrows()]
    path = tmp_path_factory.mktemp("stations") / "network.vel"
    path.write_text("\n".join([header, *rows]))
    stations, expected = tc.read_stations(path, **unsaid), pd.DataFrame(motion, columns=MOTION)
    expected = expected.drop(columns=["rate", "sd"] if name == "psvelo" else [])
    pd.testing.assert_frame_equal(stations.iloc[:, 3:], expected, check_like=True, rtol=1e-9)
    assert_allclose(stations[["lon", "lat"]].T, [lon, lat], atol=1e-9)
    assert stations.attrs == {"units": "mm/yr"}
    assert name == "VSM" or stations["name"].str[:4].tolist() == [f"ST0{k}" for k in range(count)]


@pytest.fixture
def read(tmp_path):
    def read(header, *rows, above="", **options):
        lines = [f"ST0{k} 20.{k} 10.{k} {row}" for k, row in enumerate(rows)]
        (tmp_path / "t.txt").write_text("\n".join([f"{above}site lon lat {header}", *lines]))
        return tc.read_stations(tmp_path / "t.txt", **{"units": "mm/yr"} | options)

    return read


def first(stations):
    return stations.iloc[0, 3:].to_dict()


def advice(message):
    return ast.literal_eval(re.search(r"columns=(\{.*?\})", str(message))[1])


LEVEL = {"east": 6, "north": 8}
ECEF = "5903029.5 2148527.0 1100248.5"


@pytest.mark.parametrize(
    ("header", "row", "expected"),
    [
        ("ve vn se sn", "6 8 .2 .3", LEVEL | {"east_sd": 0.2, "north_sd": 0.3}),
        ("ve vn se sn corr", "6 8 0 0 0", LEVEL),
        ("De Dn Dup height", "6 8 1 500", LEVEL | {"rate": 1}),
        ("vu", "1.5", {"rate": 1.5}),
        ("Ve_ITRF14 Vn_ITRF14 Vu", "6 8 1", LEVEL | {"rate": 1}),
        ("Ve_ITRF Vn_ITRF Ve Vn", "1 2 6 8", LEVEL),
        ("Ve Vn Vu Rate", "6 8 1 10", LEVEL | {"rate": 1}),
        ("east north rate", "6 8 1", LEVEL | {"rate": 1}),
        ("east north rate sd", "485000 4990000 1 2", {"rate": 1, "sd": 2}),
        ("X Y Z VX VY VZ VE VN", f"{ECEF} 1 2 3 6 8", LEVEL),
        ("Vu 2sigma", "1.5 1.2", {"rate": 1.5, "sd": 0.6}),
        ("Vu su(2σ)", "1.5 1.2", {"rate": 1.5, "sd": 0.6}),
        ("Vu 1-sigma", "1.5 1.2", {"rate": 1.5, "sd": 1.2}),
        ("Vu CI95", "1.5 1.959964", {"rate": 1.5, "sd": 1}),
        ("Vu err_95%", "1.5 1.959964", {"rate": 1.5, "sd": 1}),
        ("Vu sigma^2", "1 4", {"rate": 1, "sd": 2}),
        ("Vu σ²", "1 4", {"rate": 1, "sd": 2}),
        ("Ve Vn Vu Su", "6 8 1 2", LEVEL | {"rate": 1, "sd": 2}),
        ("Ve Vn Vel", "6 8 -2", LEVEL | {"rate": -2}),
    ],
)
def test_unambiguous_headers_are_read(read, header, row, expected):
    assert first(read(header, row)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("header", "row", "message", "expected"),
    [
        ("Ve Vn Rate Sigma", "6 8 10 .3", r"\['Rate', 'Sigma'\]", LEVEL),
        ("Ve Vn Vel Azimuth", "6 8 25 37", r"\['Vel'\]", LEVEL),
        ("Ve Vn Vh", "6 8 1", r"the rate.*\['Vh'\]", LEVEL),
        ("Vu Pm", "1 2", r"the sd.*\['Pm'\]", {"rate": 1}),
        ("Ve_foo Vn_foo Vu Su", "6 8 1 2", "Ve_foo.*left out", {"rate": 1, "sd": 2}),
        ("Ve_foo Vn_foo Vu Se", "6 8 1 2", "Ve_foo.*'Se'", {"rate": 1}),
        ("A B Vu Se Sn", "6 8 1 .2 .3", "'Se', 'Sn'", {"rate": 1}),
    ],
)
def test_columns_that_are_left_out_are_named(read, header, row, message, expected):
    with pytest.warns(UserWarning, match=message):
        assert first(read(header, row)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("note", "name", "sd"),
    [
        ("Uncertainties are at 95% confidence", "su", 4 / 1.959964),
        ("Frame: ITRF2014. All errors are 2-sigma.", "error", 2),
        ("Errors are two standard deviations", "sd", 2),
        ("rate errors are 2σ", "sd", 2),
        ("Errors are variances", "su", 2),
        ("su: 2σ uncertainty (mm/yr)", "su", 2),
        ("Errors are 2σ", "su(1σ)", 4),
        ("Outliers beyond 3 sigma were removed", "su", 4),
        ("Errors are 1 sigma; ellipses are drawn at 95% confidence", "su", 4),
        ("Errors come from the full variance-covariance matrix", "su", 4),
        ("vu: significant at 95% confidence", "su", 4),
    ],
)
def test_errors_are_what_a_note_says(read, note, name, sd):
    assert read(f"vu {name}", "1 4", above=f"# {note}\n")["sd"][0] == pytest.approx(sd)
    assert read(f"vu {name}", f"1 4\n# {note}")["sd"][0] == pytest.approx(sd)


@pytest.mark.parametrize(
    ("note", "name"),
    [
        ("Horizontal errors are 2σ", "su"),
        ("Errors are 2σ, and outliers were removed", "su"),
        ("Errors are 1σ; errors are 2σ", "su"),
        ("", "sigma2"),
    ],
)
def test_errors_in_doubt_need_sigmas(read, note, name):
    with pytest.raises(ValueError, match="sigmas="):
        read(f"vu {name}", "1 4", above=f"# {note}\n")
    assert read(f"vu {name}", "1 4", above=f"# {note}\n", sigmas=2)["sd"][0] == 2


@pytest.mark.parametrize(
    ("header", "row", "message"),
    [
        ("X Y Z VX VY VZ SX SY SZ", f"{ECEF} 6 8 1 .4 .3 .2", "Earth-centred"),
        ("X(km) Y(km) Z(km) ux uy uz", "5903.0 2148.5 1100.2 6 8 1", "Earth-centred"),
        ("VX VY VZ", "6 8 1", "Earth-centred"),
        ("Ve Vn Vel", "6 8 1", "horizontal speed"),
        ("Ve Vn Vu Sigma", "6 8 1 .3", "error of any component"),
        ("Rate Sigma Azimuth", "1 .3 37", "horizontal speed"),
    ],
)
def test_a_refusals_advice_works(read, header, row, message):
    with pytest.raises(ValueError, match=message) as refusal:
        read(header, row)
    assert first(read(header, row, columns=advice(refusal.value)))["rate"] == 1


@pytest.mark.parametrize(
    "header",
    [
        "site lon lat vu su\n#--------------",
        "# site lon lat vu su\n# ---- --- --- -- --",
        "#=====\n# site lon lat vu su\n#=====",
        "# Columns: site lon lat vu su",
        "% format: site, lon, lat, vu, su",
        "Fields: site lon lat vu su",
        "#--- site lon lat vu su ---",
        'Column "vu", mm/yr, uplift.\nColumn "su", mm/yr, its error.\n---\nsite lon lat vu su\n---',
    ],
)
def test_headers_may_be_commented_labelled_or_ruled(tmp_path, header):
    (tmp_path / "t.txt").write_text(f"{header}\nST00 20 10 1.5 0.9\nST01 21 11 2.5 0.8\n")
    stations = tc.read_stations(tmp_path / "t.txt")
    assert stations.iloc[0].tolist() == ["ST00", 20, 10, 1.5, 0.9]
    assert bool(stations.attrs) == ("mm/yr" in header)


def test_a_station_keeps_the_components_that_it_has(read):
    full_row = "6 8 1 .2 .3 .9"
    stations = read("ve vn vu se sn su", full_row, full_row, full_row, "6 8 - .2 .3 -")
    sizes = {name: s.sizes["point"] for name, s in share_origin({"g": stations}).items()}
    assert sizes == {"g_east": 4, "g_north": 4, "g_up": 3}
    assert list(share_origin({"g": stations.tail(1)})) == ["g_east", "g_north"]
    with pytest.warns(UserWarning, match="values of rate that lack an error.*line 3"):
        assert read("ve vn vu se sn su", full_row, "6 8 1 .2 .3 -")["rate"].count() == 1


def test_projected_stations_need_their_system_and_old_midas_its_places(tmp_path):
    (path := tmp_path / "t.txt").write_text("x y vu\n485000 4990000 1\n")
    with pytest.raises(ValueError, match="crs="):
        tc.read_stations(path)
    path.write_text("X Y Z vu\n4075580.3 931854.1 4801568.3 1\n")
    with pytest.raises(ValueError, match="Earth-centred"):
        tc.read_stations(path, crs="EPSG:4978")
    path.write_text("ST00 MIDAS4 " + "0.1 " * 22)
    with pytest.raises(ValueError, match="without coordinates"):
        tc.read_stations(path)


def test_rows_that_repeat_a_station_count_once(tmp_path):
    rows = ["A 20 10 1 2 - 1 1 -", "B 21 10 5 5 5 1 1 1", "A 20.00001 10 4 2 3 2 1 2"]
    rows += ["A 25 10 0 0 0 1 1 1"]  # a namesake
    (path := tmp_path / "t.txt").write_text("\n".join(["site lon lat ve vn vu se sn su", *rows]))
    with pytest.warns(UserWarning, match="4 were merged into 3"):
        stations = tc.read_stations(path, units="mm/yr")
    assert_allclose(stations[MOTION].iloc[0], [1.6, 2, 3, 1.2, 1, 2])
    apart = tc.read_stations(path, units="mm/yr", merge_repeats=False)
    assert len(merged_repeats(apart)) == 4


def test_globk_renames_a_site_after_an_earthquake(tmp_path):
    rows = [f"20 10 6 8 0 0 .2 .3 0 1 0 .9 KIT3_{end}" for end in ("GPS", "GAB")]
    (path := tmp_path / "a.vel").write_text("\n".join(rows))
    with pytest.warns(UserWarning, match="2 were merged into 1"):
        assert tc.read_stations(path)["sd"].tolist() == [0.9]
