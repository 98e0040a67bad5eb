import numpy as np
import pytest
import xarray as xr

from terracal.io.values import read_values
from terracal.prepare.places import observed_on

MAP = xr.DataArray(np.arange(6.0).reshape(2, 3), {"y": [5.0, 1], "x": [0.0, 2, 4]}, name="rain")
NAMED = xr.DataArray([0.0, 0], {"output": ["peak", "NA"]})


def test_a_table_by_its_headers_in_any_case_with_units(tmp_path):
    (tmp_path / "t.csv").write_text("Y;site;X;rain (mm/h);SD\n1;a;2,5;7;0,5\n5;b;0;8;1\n")
    table = read_values(tmp_path / "t.csv", MAP, columns={"value": "rain"})
    rows = table.to_dataframe().to_dict("list")
    assert rows == {"y": [1, 5], "x": [2.5, 0], "value": [7, 8], "sd": [0.5, 1]}
    assert table["value"].attrs == {"units": "mm/h"}
    with pytest.raises(ValueError, match="is known as the value"):
        read_values(tmp_path / "t.csv", MAP)


@pytest.mark.parametrize("text", ["NA,peak\n2,1\n", "1 2\n", "output,value\npeak,1\nNA,2\n"])
def test_named_outputs_as_a_row_or_a_column(tmp_path, text):
    (tmp_path / "t.csv").write_text(text)
    table = read_values(tmp_path / "t.csv", NAMED)
    assert list(table["output"].values) == ["peak", "NA"]
    assert list(table["value"].values) == [1, 2]


def test_netcdf_keeps_its_coordinates_and_errors(tmp_path):
    xr.Dataset({"rain": MAP, "sd": MAP + 1}).to_netcdf(tmp_path / "m.nc")
    xr.testing.assert_equal(
        read_values(tmp_path / "m.nc", MAP), xr.Dataset({"value": MAP, "sd": MAP + 1})
    )


def test_a_files_units_and_dates_become_the_runs(tmp_path):
    like = xr.DataArray(np.zeros((2, 2)), {"time": [0.0, 90], "x": [0.0, 4000]})
    like["time"].attrs["units"], like["x"].attrs["units"] = "days since 2020-01-01", "m"
    (tmp_path / "t.csv").write_text("time,x (km),value (cm/a),sd (mm/yr)\n2020-02-01,2,7,0.5\n")
    rows = observed_on(like, ["time", "x"], read_values(tmp_path / "t.csv", like), units="m/yr")
    found = [rows[name].item() for name in ("time", "x", "value", "sd")]
    assert found == pytest.approx([31, 2000, 0.07, 0.0005])
