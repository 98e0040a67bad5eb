import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import terracal as tc
from terracal.core.model import internals

X = np.array([[0.0, 0], [900, 200], [300, 800]])
GOOD = {"x": X, "value": [0.01, 0.3, -2], "look": (-0.6, -0.1, 0.7937), "units": "m"}


def modelled(forward=tc.mogi, **sources):
    priors = None if forward is tc.mogi else {"a": 1.0}
    model = tc.multi_source_model(sources, forward, discrepancy="none", priors=priors)
    return internals(model).data.sources


def line(x, a):
    return a * x[:, 0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"look": (-0.1, -0.6, 0.7937)}, "north or south"),
        ({"look": (0.6, 0.1, -0.7937)}, "points down"),
        ({"value": [10, 300, -45]}, "Check units="),
        ({"value": xr.DataArray([1, 2, 3], attrs={"units": "mm"})}, "marked as in 'mm'"),
        ({"sd": xr.DataArray(1.0, attrs={"units": "mm/yr"})}, "cannot be converted to 'm'"),
        ({"x": X / 1e4 + (13.4, 42.3)}, "x in metres"),
        ({"x": pd.DataFrame(X / 20, columns=["lon", "lat"])}, "in degrees"),
        ({"units": "K"}, "cannot be converted to m"),
    ],
)
def test_impossible_observations_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        modelled(a=tc.observations(**GOOD | change))


@pytest.mark.parametrize(
    ("look", "right"),
    [
        ((0, 1, 0), (0, 1, 0)),
        ((0, 0, -1), (0, 0, -1)),
        ({"north": -0.6, "east": 0, "up": 0.8}, (0, -0.6, 0.8)),
    ],
)
def test_other_directions_pass(look, right):
    assert_allclose(tc.observations(**GOOD | {"look": look})["look"], right)


def test_a_tables_units_are_those_of_its_values_alone():
    table = pd.DataFrame({"x": X[:, 0], "y": X[:, 1], "v": [1.0, 2, 3], "sd": 0.5, "h": 900.0})
    table.attrs["units"] = "mm"
    given = {"look": (0, 0, 1), "elevation": table["h"]}
    as_it_is = tc.observations(table[["x", "y"]], table["v"], sd=table["sd"], **given)
    converted = tc.observations(
        table[["x", "y"]], table["v"] / 1e3, sd=table["sd"] / 1e3, units="m", **given
    )
    for source in modelled(a=as_it_is, b=converted).values():
        assert_allclose(source["x"], X)
        assert_allclose(
            source[["value", "sd", "elevation"]].isel(point=1).to_dataarray(), [2e-3, 5e-4, 900]
        )


def test_a_repeated_row_counts_once_unless_it_is_a_replicate():
    x, value = [1, 2, 3, 1, 1], [5, 6, 7, 5, 5.5]
    with pytest.warns(UserWarning, match="1 rows that repeat"):
        assert tc.observations(x, value)["value"].values.tolist() == [5, 6, 7, 5.5]
    replicates = tc.observations(x, value, merge_repeats=False)
    assert modelled(line, a=replicates)["a"]["value"].values.tolist() == value
    once = tc.observations(x[:3], value[:3])
    with pytest.warns(UserWarning, match="3 rows that repeat"):
        assert modelled(line, a=xr.concat([once, once], "point"))["a"].sizes["point"] == 3


def test_the_sources_of_a_user_function_must_agree():
    table = pd.DataFrame({"t": [1.0, 2, 3], "depth": [10.0, 20, 40]})
    first, second = (
        tc.observations(x, [1, 2, 4], units="mg") for x in (table, table.iloc[:, ::-1])
    )
    assert_allclose(modelled(line, a=first, b=second)["b"]["x"], table)
    with pytest.raises(ValueError, match="differ in units of value"):
        modelled(line, a=first, b=tc.observations(table, [1, 2, 4], units="g"))
    in_km, in_m = (first.assign_coords(x=first["x"].assign_attrs(units=u)) for u in ("km", "m"))
    with pytest.raises(ValueError, match="differ in units of x"):
        modelled(line, a=in_km, b=in_m)


@pytest.fixture(scope="module")
def emulator():
    rate, days = np.linspace(0, 2, 6), np.arange(0, 1001, 100.0)
    time = {"time": ("time", days, {"units": "days since 2000-01-01"})}
    runs = xr.DataArray(rate[:, None] * days, time, ("run", "time"), attrs={"units": "mm"})
    return tc.emulate(tc.ensemble({"a": rate}, runs))


def test_an_emulators_sources_are_put_into_its_terms(emulator):
    dates = pd.to_datetime(["2000-01-11", "2001-01-01", "2001-01-31"])
    (source,) = modelled(emulator, a=tc.observations(dates, [1, 2, 4], units="cm")).values()
    assert_allclose(source["x"][:, 0], [10, 366, 396])
    assert_allclose(source["value"], [10, 20, 40])


def test_a_simulators_output_is_not_compared_with_a_line_of_sight(emulator):
    seen = tc.observations([100, 200, 300], [1, 2, 4], look=(-0.6, -0.1, 0.7937))
    with pytest.raises(ValueError, match="look vector"):
        tc.multi_fidelity_model(emulator, seen)
    tc.multi_fidelity_model(emulator, seen.drop_vars("look"))


def test_scenes_in_kilometres_are_downsampled_and_stacked_as_in_metres():
    first, second = tc.simulated_images(side=12, images=2).sources.values()
    in_km = first.assign_coords(x=(first["x"] / 1e3).assign_attrs(units="km"))
    for scenes in [{"a": first}, {"a": first, "b": second}]:
        right = modelled(**tc.downsample(scenes, 20, method="quadtree"))["a"]
        found = modelled(**tc.downsample(scenes | {"a": in_km}, 20, method="quadtree"))["a"]
        xr.testing.assert_allclose(found, right, atol=1e-6)
    assert_allclose(tc.stack([in_km, first])["value"], first["value"])
