import numpy as np
import pandas as pd
import pytest
import xarray as xr

from terracal.io.ensembles import read_ensemble

pytestmark = pytest.mark.filterwarnings("error")
INPUTS = pd.DataFrame({"depth": [1.5, 2.5, 3.5], "q": [10.0, 20, 30]})
OUTPUTS = np.array([[1.0, 2], [3, 4], [5, 6]])


@pytest.fixture
def saved(tmp_path):
    def save(name, text):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return save


def check(ensemble):
    pd.testing.assert_frame_equal(ensemble[0], INPUTS)
    np.testing.assert_array_equal(ensemble[1], OUTPUTS)
    assert ensemble[1].dims[0] == "run"


def test_one_table(saved):
    path = saved("runs.csv", "Run;Depth (km);q;u;v\n1;1,5;10;1;2\n2;2,5;20;3;4\n3;3,5;30;5;6\n")
    check(read_ensemble(path, inputs=["depth", "q"]))
    assert read_ensemble(path, outputs="v")[1]["output"].values.tolist() == ["v"]
    with pytest.raises(ValueError, match="inputs="):
        read_ensemble(path)


@pytest.mark.parametrize(
    "outputs",
    [
        "1 2\n3 4\n5 6\n",
        pd.DataFrame(OUTPUTS).to_csv(),
        pd.DataFrame(OUTPUTS).to_csv(index=False),
        "run,u,v\nc,5,6\na,1,2\nb,3,4\n",
    ],
)
def test_two_tables(saved, outputs):
    design = saved("design.csv", "run,depth,q\na,1.5,10\nb,2.5,20\nc,3.5,30\n")
    check(read_ensemble(design, saved("outputs.csv", outputs)))


@pytest.mark.parametrize(
    ("outputs", "message"),
    [
        ("u,v\n1,2\n3,4\n", "3 runs, but outputs.csv has 2"),
        ("run,u\na,1\nb,2\nd,3\n", "label their runs differently"),
        ("u,v,w\n1,failed,2\n1,2,3\n1,2,3\n", "line 2, column 'v'"),
    ],
)
def test_tables_that_do_not_fit(saved, outputs, message):
    design = saved("design.csv", "run,depth\na,1.5\nb,2.5\nc,3.5\n")
    with pytest.raises(ValueError, match=message):
        read_ensemble(design, saved("outputs.csv", outputs))


@pytest.mark.parametrize("name", ["NO", "Id", "sim", "simulation", "sample"])
def test_a_quantity_with_the_name_of_a_label_is_kept(saved, name):
    design = saved("design.csv", f"{name};run;q\n1,5;a;10\n2,5;b;20\n")
    outputs = saved("outputs.csv", f"{name},run,v\n0.25,b,4\n1,a,2\n")
    inputs, runs = read_ensemble(design, outputs)
    assert inputs.to_dict("list") == {name: [1.5, 2.5], "q": [10, 20]}
    assert runs["output"].values.tolist() == [name, "v"]
    np.testing.assert_array_equal(runs, [[1, 2], [0.25, 4]])


@pytest.mark.parametrize(
    ("name", "a", "b"), [("No", 1, 2), ("id", "a", "b"), ("id", "7.0", "8.0"), ("run", 1.1, 1.2)]
)
def test_labels_match_runs(saved, name, a, b):
    design = saved("design.csv", f"{name},q\n{a},10\n{b},20\n")
    inputs, runs = read_ensemble(design, saved("outputs.csv", f"{name},v\n{b},4\n{a},2\n"))
    assert inputs.to_dict("list") == {"q": [10, 20]}
    np.testing.assert_array_equal(runs, [[2], [4]])


@pytest.mark.parametrize("column", [("NO", 40, 15), ("case", "low", "low")])
def test_a_column_that_may_be_a_quantity_is_settled_by_the_user(saved, column):
    path = saved("runs.csv", "q,{},v\n1,{},2\n2,{},4\n".format(*column))
    with pytest.raises(ValueError, match=f"column '{column[0]}'.*inputs="):
        read_ensemble(path, outputs="v")
    assert read_ensemble(path, inputs=["q", column[0]])[0][column[0]].tolist() == [*column[1:]]
    assert list(read_ensemble(path, inputs="q", outputs="v")[0]) == ["q"]


@pytest.mark.parametrize(("name", "a", "b"), [("id", '"1,000"', '"1,007"'), ("sample", 12, 11)])
def test_plain_labels_are_no_outputs(saved, name, a, b):
    path = saved("runs.csv", f"{name},q,v\n{a},1.5,2\n{b},2.5,4\n")
    np.testing.assert_array_equal(read_ensemble(path, inputs="q")[1], [[2], [4]])


def two_files(saved, design, runs, order):
    """Write inputs and outputs, each with (header, labels), and the outputs in this order."""
    tables = INPUTS, pd.DataFrame(OUTPUTS[order], columns=["u", "v"])
    return [
        saved(file, table.set_axis(labels).to_csv(index=name is not None, index_label=name))
        for file, table, (name, labels) in zip("ab", tables, (design, runs), strict=True)
    ]


@pytest.mark.parametrize(
    ("design", "runs", "order"),
    [
        (("", list("abc")), ("", list("cab")), [2, 0, 1]),
        (("", [0, 1, 2]), ("run", [2, 0, 1]), [2, 0, 1]),
        (("run", [2, 0, 1]), ("member", [0, 1, 2]), [1, 2, 0]),
        (("run", ["007", "008", "010"]), ("run", [10.0, 7.0, 8.0]), [2, 0, 1]),
        (("run", [7, 5, 6]), ("", [0, 1, 2]), [0, 1, 2]),
        (("", [0, 2, 5]), ("run", [0, 1, 2]), [0, 1, 2]),
        ((None, [0, 1, 2]), ("run", [1, 2, 3]), [0, 1, 2]),
        ((None, [0, 1, 2]), ("run", list("cab")), [0, 1, 2]),
    ],
)
def test_two_tables_are_paired_by_any_labels(saved, design, runs, order):
    check(read_ensemble(*two_files(saved, design, runs, order)))


@pytest.mark.parametrize(
    ("design", "runs"),
    [
        (("", [2, 0, 1]), ("", [0, 1, 2])),  # sorted before it was run, or after?
        ((None, [0, 1, 2]), ("run", [3, 1, 2])),
        (("run", [0, 1, 2]), ("run", [1, 2, 3])),
    ],
)
def test_labels_that_leave_the_pairing_in_doubt_are_refused(saved, design, runs):
    with pytest.raises(ValueError, match="label their runs differently"):
        read_ensemble(*two_files(saved, design, runs, [0, 1, 2]))


def test_a_labelled_run_without_outputs_has_failed(saved):
    runs = read_ensemble(*two_files(saved, ("id", [0, 1, 2]), ("id", [2, 0]), [2, 0]))[1]
    np.testing.assert_array_equal(runs, [[1, 2], [np.nan, np.nan], [5, 6]])


def test_an_infinite_output_is_missing(saved):
    runs = read_ensemble(saved("runs.csv", "q,v\n1,2\n2,Inf\n3,-inf\n4,5\n"), inputs="q")[1]
    np.testing.assert_array_equal(runs[:, 0], [2, np.nan, np.nan, 5])


def test_an_index_is_neither_input_nor_output(saved):
    design = saved("design.csv", INPUTS.assign(run=list("abc")).to_csv())
    losses = pd.DataFrame({"loss": [2.5, 3.625, 4.75]})
    inputs, runs = read_ensemble(design, saved("loss.csv", losses.to_csv()))
    assert list(inputs) == ["depth", "q"]
    np.testing.assert_array_equal(runs, losses)


def test_a_header_that_may_be_a_run_is_refused(saved):
    paths = (saved(name, "Budd,1.5,2.5\n4,2.5,3\n5,3.5,4\n") for name in "ab")
    with pytest.raises(ValueError, match="may be the header or a run"):
        read_ensemble(*paths)


def test_netcdf_outputs_are_masked_and_keep_their_coordinates(tmp_path):
    heat = 1e21 * OUTPUTS[..., None] * [1, 2]
    heat[1, 1] = 9.969209968386869e36  # never written
    clock = {"units": "days since 2000-01-01", "calendar": "360_day"}
    coords = {"time": ("time", [0, 30], clock), "lon": ("cell", [5.0, 6]), "area": ("cell", [1, 2])}
    fields = {"run_id": ("run", [4, 9, 7]), "heat": (("run", "time", "cell"), heat)}
    dataset = xr.Dataset(fields | {"q": ("run", INPUTS.q)}, coords)
    dataset.to_netcdf(tmp_path / "runs.nc")
    inputs, runs = read_ensemble(tmp_path / "runs.nc")
    assert list(inputs) == ["q"]
    xr.testing.assert_identical(runs, dataset["heat"].where(heat < 1e30).drop_vars("area"))
    dataset.assign(heat=dataset["heat"].copy(data=np.where(heat < 1e30, 1, -9999))).to_netcdf(
        tmp_path / "runs.nc"
    )
    with pytest.raises(ValueError, match="nodata=-9999"):
        read_ensemble(tmp_path / "runs.nc")


def test_a_column_asked_for_by_name_does_not_label_runs(saved):
    design = saved("design.csv", "run,q\na,10\nb,20\n")
    runs = read_ensemble(design, saved("outputs.csv", "NO,run\n40,b\n15,a\n"), outputs="NO")[1]
    np.testing.assert_array_equal(runs, [[15], [40]])


def test_a_label_read_as_an_input_still_matches_runs(saved):
    paths = saved("design.csv", "id,q\n1,10\n2,20\n"), saved("outputs.csv", "id,v\n2,4\n1,2\n")
    np.testing.assert_array_equal(read_ensemble(*paths, inputs=["id", "q"])[1], [[2], [4]])


@pytest.mark.parametrize("dims", [("run", "s"), ("member", "samples"), ("sample", "x")])
def test_the_dimension_of_runs_is_the_one_most_plainly_named(tmp_path, dims):
    design = {name: (dims[0], column) for name, column in INPUTS.items()}
    xr.Dataset(design | {"uplift": (dims, OUTPUTS)}).to_netcdf(tmp_path / "runs.nc")
    check(read_ensemble(tmp_path / "runs.nc"))


def test_netcdf(tmp_path, saved):
    field = xr.DataArray(OUTPUTS.T, {"x": [0.5, 1.5]}, ("x", "member"), attrs={"units": "m"})
    apart = {name: ("member", column) for name, column in INPUTS.items()}
    together = {"inputs": xr.DataArray(INPUTS.to_numpy(), {"p": list(INPUTS)}, ("member", "p"))}
    for design in (apart, together):
        xr.Dataset(design | {"uplift": field}).to_netcdf(tmp_path / "runs.nc")
        check(ensemble := read_ensemble(tmp_path / "runs.nc"))
        assert ensemble[1].units == "m" and ensemble[1].sel(x=1.5)[0] == 2
    xr.Dataset({"uplift": field, "tilt": -field}).to_netcdf(tmp_path / "fields.nc")
    paths = saved("design.csv", INPUTS.to_csv()), tmp_path / "fields.nc"
    check(read_ensemble(*paths, outputs="uplift"))
    with pytest.raises(ValueError, match="outputs="):
        read_ensemble(*paths, outputs=["uplift", "strain"])
    field.assign_coords(member=[7, 8, 9])[:, ::-1].to_netcdf(tmp_path / "reversed.nc")
    design = saved("design.csv", INPUTS.assign(run=[7, 8, 9]).to_csv(index=False))
    check(read_ensemble(design, tmp_path / "reversed.nc"))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_nodata_value_is_found_at_the_files_precision(tmp_path, dtype):
    outputs = np.array([[1, -999.9], [2, 3]], dtype)
    xr.Dataset({"a": ("run", [1.0, 2]), "y": (("run", "t"), outputs)}).to_netcdf(tmp_path / "r.nc")
    runs = read_ensemble(tmp_path / "r.nc", nodata=-999.9)[1]
    np.testing.assert_array_equal(runs, [[1, np.nan], [2, 3]])


YEARS = "law,q,note,2007,2008,2010\nnone,10,1,1,2,3\nBudd,20,1,4,5,6\n"


def test_labels_and_years(saved):
    path = saved("runs.csv", YEARS)
    inputs, runs = read_ensemble(path, inputs=["law", "q"], dimension="year")
    assert inputs.to_dict("list") == {"law": ["none", "Budd"], "q": [10, 20]}
    assert runs.sel(year=2010).values.tolist() == [3, 6]
    inputs, runs = read_ensemble(path)
    assert list(inputs) == ["law", "q", "note"]
    assert runs["output"].values.tolist() == [2007, 2008, 2010]
    assert read_ensemble(path, inputs=["law", "q"])[1].shape == (2, 3)


def test_any_numbers_head_a_named_dimension(saved):
    path = saved("runs.csv", "q;0,5;-1,25\n1,5;1;2\n2,5;3;4\n")
    assert read_ensemble(path, dimension="depth")[1]["depth"].values.tolist() == [0.5, -1.25]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (YEARS.replace("none", ""), "line 2, column 'law'.*missing"),
        (YEARS.replace("none", "5 km").replace("Budd", "7 km"), "line 2, column 'law'"),
        (YEARS.replace("2008", "2007"), "a number of its own"),
    ],
)
def test_bad_labels_and_years(saved, text, message):
    with pytest.raises(ValueError, match=message):
        read_ensemble(saved("runs.csv", text), dimension="year")


def test_netcdf_with_labels_and_several_outputs(tmp_path):
    outputs = xr.Dataset(
        {"uplift": (("run", "x"), OUTPUTS, {"units": "m"}), "tilt": (("t", "run"), OUTPUTS.T)},
        {"x": [0.5, 1.5]},
    )
    law = ["Budd", "µ", "Budd"]
    outputs.assign(q=("run", INPUTS.q), law=("run", law)).to_netcdf(tmp_path / "runs.nc")
    inputs, runs = read_ensemble(tmp_path / "runs.nc", inputs=["law", "q"])
    assert inputs.to_dict("list") == {"law": law, "q": [10, 20, 30]}
    xr.testing.assert_identical(runs, outputs.transpose("run", ...))
    assert list(read_ensemble(tmp_path / "runs.nc")[0]) == ["q", "law"]
