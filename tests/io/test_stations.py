import tracemalloc

import numpy as np
import pandas as pd
import pytest

import terracal as tc
from terracal.prepare.origins import share_origin
from terracal.prepare.stations import merged_repeats, station_labels

pytestmark = pytest.mark.filterwarnings("error")
MOTION = ["east", "north", "rate", "east_sd", "north_sd", "sd"]


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "stations.txt").write_text(text, encoding="utf-8")
        return tc.read_stations(tmp_path / "stations.txt", **options)

    return read


@pytest.mark.parametrize(
    "names",
    [
        "ux uy uz eux euy euz",
        "Ve Vn Vu Se Sn Su",
        "VE VN VU sVe sVn sVu",
        "east north up east_sd north_sd up_sd",
        "vel_e vel_n vel_u sigma_e sigma_n sigma_u",
        "dE dN dU sigE sigN sigU",
        "EastVel NorthVel UpVel EastErr NorthErr UpErr",
    ],
)
def test_three_components(read, names):
    text = f"site lat lon height {names}\nAB06 54.9 -163.4 500 1 2 3 0.1 0.2 0.3\n"
    stations = read(text, units="cm/yr")
    np.testing.assert_allclose(stations[MOTION], [[10, 20, 30, 1, 2, 3]])
    with pytest.raises(ValueError, match="units="):
        read(text)


def test_midas(read):
    row = "{} MIDAS5 2008.2 2018.7 10.5 3190 2976 5080 0.036 0.058 -0.001 0.0002 0.0003 0.0008 "
    row += "0.1 0.2 0.3 0.1 0.1 0.1 0.002 0.002 0.008 0 {} {} 104.8\n"
    text = row.format("00NA", -12.5, -229.25) + row.format("1E10", 30.4, -91.25)
    stations = read(text)
    assert stations[["name", "lon", "lat"]].to_numpy().tolist() == [
        ["00NA", 130.75, -12.5],
        ["1E10", -91.25, 30.4],
    ]
    np.testing.assert_allclose(stations[MOTION].iloc[0], [36, 58, -1, 0.2, 0.3, 0.8])
    assert read(text, region=(120, -170, -20, 0))["name"].tolist() == ["00NA"]
    with pytest.raises(ValueError, match="states that it is in m/yr"):
        read(text, units="mm/yr")


def test_each_column_has_its_own_units(read):
    stations = read("lon (°W),lat,uplift [m/yr],SE [cm/yr],n\n155,19,0.002,0.05,300\n")
    np.testing.assert_allclose(stations[["lon", "rate", "sd"]], [[-155, 2, 0.5]])


def test_rates_without_units_stay_as_written(read):
    stations = read("lon lat rate sd\n10 60 4.5 0.5\n")
    assert stations["rate"][0] == 4.5 and not stations.attrs
    with pytest.raises(ValueError, match="units="):
        share_origin({"gnss": stations})
    with pytest.raises(ValueError, match=r"as if in m/yr.*units="):
        read("lon lat rate sd\n10 60 0.0045 0.0005\n")


def test_without_a_header(read):
    text = "AB06 54.9 -163.4 1.5 0.1\n"
    with pytest.raises(ValueError, match=r"no header.*columns="):  # or east and north?
        read(text)
    assert read(text, columns=["name", "lat", "lon", "sd", "rate"])["rate"][0] == 0.1
    with pytest.raises(ValueError, match=r"line 1.*columns="):
        read("AB06 54.9 -163.4 500 1.5 0.1\n")


def test_seven_numbers_are_psvelo_only_if_the_file_shows_it(read, tmp_path):
    with pytest.raises(ValueError, match="columns="):  # a value, a direction and an error
        read("237.5 38.2 -0.014 1 0 0 0.006\n237.5 38.2 0.011 0 1 0 0.007\n", units="m")
    (path := tmp_path / "a.psvelo").write_text("20 10 6 8 .2 .3 .1\n")
    for stations in (tc.read_stations(path, units="mm"), read("20 10 6 8 .2 .3 0\n", units="mm")):
        assert stations.iloc[0, 1:].tolist() == [20, 10, 6, 8, 0.2, 0.3]


def test_a_velocity_may_state_only_its_length(read):
    stations = read("lon lat VE(cm) VN(cm) SE(cm) SN(cm)\n20 10 6 8 .2 .3\n", units="cm/yr")
    assert stations.iloc[0, 3:].tolist() == [60, 80, 2, 3] and stations.attrs["units"] == "mm/yr"
    for header in ("VE(m) VN(m)", "dE(cm) dN(cm)"):
        with pytest.raises(ValueError, match="states that it is in"):
            read(f"lon lat {header}\n20 10 6 8\n", units="cm/yr")


def test_a_placeholder_is_no_measurement(read):
    def network(up, **options):
        rows = [f"20.{k} 10 {k} {2 * k} {up} 1 1 1" for k in range(3)]
        return read("\n".join(["lon lat ve vn vu se sn su", *rows]), units="mm/yr", **options)

    with pytest.warns(UserWarning, match="'vu' is zero in every row"):
        assert list(network(0))[3:] == ["east", "north", "east_sd", "north_sd"]
    with pytest.raises(ValueError, match=r"'vu' is the same in every row.*\{'rate': 5\}"):
        network(99)
    assert network(0, columns={"rate": 5})["rate"].tolist() == [0, 0, 0]
    assert "sd" not in network(99, columns={"rate": None})


@pytest.mark.parametrize("names", [list("ABCABC"), list("ABCDEF"), [None] * 6])
def test_a_table_in_memory_counts_each_station_once(names):
    once = pd.DataFrame({"lon": [-20, -20.005, -21], "lat": 10, "rate": [1.0, 2, 3], "sd": 0.5})
    twice = pd.concat([once, once.assign(lon=once["lon"] + 360 * (names[3] != "D"))])
    twice = twice.assign(name=names, elevation=range(6))
    twice.attrs["units"] = "mm"
    with pytest.warns(UserWarning, match="6 were merged into 3"):
        merged = merged_repeats(twice)
    pd.testing.assert_frame_equal(merged[list(once)], once)
    assert merged["elevation"].tolist() == [0, 1, 2] and merged.attrs == {"units": "mm"}
    twice.attrs["merge_repeats"] = False
    assert len(merged_repeats(twice)) == 6


def test_daily_rows_of_a_station_take_linear_memory():
    lon, lat = np.random.default_rng(0).normal(40, 1e-4, (2, 5000))
    tracemalloc.start()
    labels = station_labels(lon, lat, np.tile(["A", "B"], 2500))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert labels.tolist() == [0, 1] * 2500 and peak < 5e6


def test_chosen_columns_and_nodata(read):
    text = "lon,lat,Raw,GIA (mm/yr),sd\n1,2,3,4,5\n1,2,3,-99,5\n"
    with pytest.raises(ValueError, match=r"known as the rate.*columns="):
        read(text)
    for column in ("gia", 4):
        with pytest.warns(UserWarning, match="line 3"):
            assert read(text, columns={"rate": column}, nodata=-99)["rate"].tolist() == [4]


def test_stations_become_one_source_per_component(read):
    text = "name lon lat ve vn vu se sn su\nA 10 60 1 2 3 .1 .2 .3\nB 10 60.01 4 5 6 .4 .5 .6\n"
    sources = share_origin({"gnss": read(text, units="mm/yr")})
    assert list(sources) == ["gnss_east", "gnss_north", "gnss_up"]
    north = sources["gnss_north"]
    np.testing.assert_allclose([north["value"], north["sd"]], [[2e-3, 5e-3], [2e-4, 5e-4]])
    np.testing.assert_allclose(north["x"], [[0, -557], [0, 557]], atol=0.1)
    assert north["look"].values.tolist() == [0, 1, 0] and north["value"].units == "m/yr"
