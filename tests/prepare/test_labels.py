"""Pairing by label, converting, and refusing what could be meant in two ways."""

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import terracal as tc
from terracal.prepare.coordinates import in_terms_of
from terracal.prepare.covariances import matched_covariance
from terracal.prepare.labels import labelled, matched
from terracal.prepare.units import factor

DESIGN = pd.DataFrame({"a": [0.9, 0.1, 0.5, 0.3]})
SORTED = DESIGN.sort_values("a")
PAIRS = pd.MultiIndex.from_product([[0, 1], ["x", "y"]])


@pytest.mark.parametrize(
    ("given", "wanted", "right"),
    [
        ("millimetres per year", "m a-1", 1e-3),
        ("kg m-2 s-1", "kg/m^2/day", 86400),
        ("(cm/yr)²", "mm2 yr-2", 100),
        ("microrad", "rad", 1e-6),
        ("°C", "degC", 1),
        ("counts of mine", "counts of mine", 1),
        (None, "m", 1),
    ],
)
def test_factors_between_units(given, wanted, right):
    assert factor(given, wanted, "It") == pytest.approx(right)


@pytest.mark.parametrize(("given", "wanted"), [("mm", "mm/yr"), ("degC", "K"), ("widgets", "m")])
def test_units_that_do_not_convert_are_refused(given, wanted):
    with pytest.raises(ValueError, match=f"is in '{given}', and cannot be converted"):
        factor(given, wanted, "It")


def times(values, units=None, calendar=None):
    attrs = {"units": units, "calendar": calendar}
    return xr.DataArray(values, attrs={k: v for k, v in attrs.items() if v}, name="time")


@pytest.mark.parametrize(
    ("given", "calendar", "right"),
    [
        (times([0.5], "days since 2001-01-01"), "standard", 366.5),
        (times([0.5], "days since 2001-01-01"), "noleap", 365.5),
        (times([60], "days since 2000-01-01", "noleap"), "standard", 61),
        (times(["2000-03-01"]), "360_day", 60),
        (times(["2000-01-31"]), "360_day", 29),
        (times([pd.Timestamp("2000-01-02 06:00", tz="Etc/GMT-6")]), "standard", 1),
        (times([cftime.DatetimeNoLeap(2000, 3, 1)]), "standard", 60),
        (times([48], "hours"), "standard", 2),
    ],
)
def test_times_are_compared_as_dates(given, calendar, right):
    assert_allclose(in_terms_of(given, times([0.0], "days since 2000-01-01", calendar)), [right])


@pytest.mark.parametrize(
    ("given", "reference"),
    [
        (times([3], "months since 2001-01-01"), times([0], "months since 2000-01-01")),
        (times(["01/02/2000"]), times([0], "days since 2000-01-01")),
        (times([3.0]), times(pd.date_range("2000", periods=2).values)),
    ],
)
def test_times_that_could_be_several_dates_are_refused(given, reference):
    with pytest.raises(ValueError, match="cannot be compared"):
        in_terms_of(given, reference)


def test_coordinates_in_single_precision_match_and_shifted_ones_do_not():
    like = xr.DataArray(np.zeros(3), {"depth": [0.1, 0.2, 0.3]})
    sd = xr.DataArray([3, 2, 1], {"depth": np.float32([0.3, 0.2, 0.1])})
    assert matched(sd, like, "sd").values.tolist() == [1, 2, 3]
    with pytest.raises(ValueError, match=r"no single entry for depth = 0\.1"):
        matched(sd.assign_coords(depth=sd["depth"] + 0.05), like, "sd")


@pytest.mark.parametrize(
    "outputs", [pd.Series(10 * SORTED["a"].values), xr.DataArray(np.ones(4), {"run": range(4)})]
)
def test_default_numbers_beside_a_sorted_table_are_refused(outputs):
    with pytest.raises(ValueError, match="by label or by position"):
        tc.ensemble(SORTED, outputs)


@pytest.mark.parametrize(
    ("inputs", "outputs"),
    [
        (SORTED.reset_index(drop=True), pd.Series(10 * SORTED["a"].values)),
        (SORTED.sort_index(), 10 * DESIGN["a"]),
        (DESIGN, 10 * SORTED["a"]),
        (SORTED.rename_axis("id"), 10 * DESIGN["a"].rename_axis("id")),
        (DESIGN.set_axis(PAIRS), 10 * DESIGN["a"].set_axis(PAIRS).iloc[::-1]),
        (SORTED, 10 * SORTED["a"].values),
        (DESIGN.set_axis([3, 5, 8, 13]), 10 * DESIGN["a"]),
        (
            DESIGN.set_axis(list("wxyz")),
            xr.DataArray(10 * DESIGN["a"].values, {"member": [1, 2, 3, 4]}),
        ),
        (SORTED.set_axis(SORTED.index + 7), (10 * DESIGN["a"]).set_axis(["7", "8", "9", "10"])),
    ],
)
def test_runs_pair_where_there_is_one_way(inputs, outputs):
    runs = tc.ensemble(inputs, outputs)
    assert_allclose(runs.outputs, 10 * runs.inputs["a"])


def test_equal_numbers_in_another_epoch_are_other_times():
    def dated(values, day):
        time = "time", [0, 1, 2], {"units": f"days since 2000-01-{day}"}
        return xr.DataArray(values, {"time": time}, "time")

    sd = matched(dated([1, 2, 3], "01"), dated([0, 0, np.nan], "02"), "sd")
    assert sd.values[:2].tolist() == [2, 3]


def test_a_covariance_is_paired_by_whichever_labels_it_has():
    names, like = pd.Index(["b", "a"], name="station"), labelled(pd.Series(0.0, ["a", "b"]))
    for rows in names, None:
        matrix = pd.DataFrame([[4, 1], [1, 9]], rows, names)
        assert matched_covariance(matrix, like, "It").tolist() == [[9, 1], [1, 4]]


def test_labels_that_disagree_are_refused():
    with pytest.raises(ValueError, match="no single entry for the label z"):
        tc.ensemble(DESIGN.set_axis(list("wxyz")), pd.Series(1.0, list("wxyq")))


def test_places_and_regions_are_read_by_label():
    lon, lat = pd.Series([14.0, 14.1], ["a", "b"]), pd.Series([41.2, 41.0], ["b", "a"])
    assert_allclose(tc.to_local(lon, lat, (14, 41)), tc.to_local([14, 14.1], [41, 41.2], (14, 41)))
    draws = xr.DataArray([[14, 14.1, 14.2]] * 2, {"chain": [0, 1], "draw": [0, 1, 2]})
    right = tc.to_local(draws.values, draws.values + 27, (14, 41))
    assert_allclose(tc.to_local(draws, draws.T + 27, (14, 41)), right)
    in_km = xr.DataArray([1.0], attrs={"units": "km"})
    assert_allclose(tc.to_lonlat(in_km, in_km, (14, 41)), tc.to_lonlat([1e3], [1e3], (14, 41)))
