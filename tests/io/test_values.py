import numpy as np
import pytest
import xarray as xr

from terracal.io.values import read_values

MAP = xr.DataArray(np.arange(6.0).reshape(2, 3), {"y": [5.0, 1], "x": [0.0, 2, 4]}, name="rain")
NAMED = xr.DataArray([0.0, 0], {"output": ["peak", "NA"]})


def test_a_table_by_its_headers_in_any_case_with_units(tmp_path):
    (tmp_path / "t.csv").write_text("Y;site;X;rain (mm/h);SD\n1;a;2,5;7;0,5\n5;b;0;8;1\n")
    table = read_values(tmp_path / "t.csv", MAP, columns={"value": "rain"})
    assert table.to_dict("list") == {"y": [1, 5], "x": [2.5, 0], "value": [7, 8], "sd": [0.5, 1]}
    assert table.attrs == {"units": "mm/h"}
    with pytest.raises(ValueError, match="is known as the value"):
        read_values(tmp_path / "t.csv", MAP)


@pytest.mark.parametrize("text", ["NA,peak\n2,1\n", "1 2\n", "output,value\npeak,1\nNA,2\n"])
def test_named_outputs_as_a_row_or_a_column(tmp_path, text):
    (tmp_path / "t.csv").write_text(text)
    assert read_values(tmp_path / "t.csv", NAMED).to_dict("list") == {
        "output": ["peak", "NA"],
        "value": [1, 2],
    }


def test_netcdf_keeps_its_coordinates_and_errors(tmp_path):
    xr.Dataset({"rain": MAP, "sd": MAP + 1}).to_netcdf(tmp_path / "m.nc")
    xr.testing.assert_equal(
        read_values(tmp_path / "m.nc", MAP), xr.Dataset({"value": MAP, "sd": MAP + 1})
    )


def test_coordinates_in_other_units_are_refused(tmp_path):
    def in_units(units):
        return MAP.assign_coords(x=MAP["x"].assign_attrs(units=units))

    in_units("km").to_netcdf(tmp_path / "m.nc")
    with pytest.raises(ValueError, match="gives x in 'km', and the runs in 'm'"):
        read_values(tmp_path / "m.nc", in_units("m"))
    (tmp_path / "t.csv").write_text("y,x (km),value (mm/a),sd (mm/yr)\n1,2,7,0.5\n")
    with pytest.raises(ValueError, match="gives x in 'km', and the runs in 'm'"):
        read_values(tmp_path / "t.csv", in_units("m"))
    assert read_values(tmp_path / "t.csv", in_units("km"))["x"].tolist() == [2]
