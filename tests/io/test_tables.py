"""A table as people save it reads like a clean one, or stops and names the line."""

import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import terracal as tc
from terracal.io import files
from terracal.io.tables import reader as tables

pytestmark = pytest.mark.filterwarnings("error")

HEADER = "station,lon,lat,rate (mm/yr),sd (mm/yr)\n"
ROWS = "NA,130.84,-12.46,-0.799,0.308\n1E10,-91.18,30.4,-2.413,0.5\n0042,-15.2,64.25,12.348,1.3\n"
CLEAN = HEADER + ROWS
EXPECTED = pd.DataFrame(
    {
        "name": ["NA", "1E10", "0042"],
        "lon": [130.84, -91.18, -15.2],
        "lat": [-12.46, 30.4, 64.25],
        "rate": [-0.799, -2.413, 12.348],
        "sd": [0.308, 0.5, 1.3],
    }
)
SAME = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-32": CLEAN.encode("utf-32"),
    "code page": CLEAN.replace("lon", "lon (°E)").encode("cp1252"),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "Mac line ends": CLEAN.replace("\n", "\r"),
    "spaces": CLEAN.replace(",", "   "),
    "aligned with tabs": CLEAN.replace(",", "\t").replace("NA\t", "NA\t\t"),
    "comma and space": CLEAN.replace(",", ", "),
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "spaces and decimal commas": CLEAN.replace(",", " ").replace(".", ","),
    "quoted decimal commas": re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', CLEAN),
    "Unicode minus": CLEAN.replace("-", "−"),
    "no-break spaces": CLEAN.replace(",", "\u00a0"),
    "Fortran exponent": CLEAN.replace("12.348", "1.2348D+01"),
    "hemispheres": CLEAN.replace("-91.18", "91.18°W").replace("-12.46", "12.46 S"),
    "titles": "Rates 2000 2020\nFrom the survey, 2021\n\n" + CLEAN,
    "padded title": "Rates,,,,\n,,,,\n" + CLEAN + ",,,,\n",
    "comments": "# made today\n" + CLEAN.replace("1E10", "% a new network\n\n1E10") + "# end\n",
    "remark after a row": CLEAN.replace("0.308", "0.308  # moved in 2009"),
    "a quote in a comment": '# the "new network\n' + CLEAN,
    "line break in a name": CLEAN.replace("rate (mm/yr)", '"vertical\nrate mm/yr"'),
    "commented header": "# a note of five words\n#" + CLEAN,
    "PANGAEA's block": "/* DATA DESCRIPTION:\n1,2,3,4,5\n*/\n" + CLEAN,
    "capitals": HEADER.upper() + ROWS,
    "row of units": "site,lon,lat,up,sigma\n-,deg,deg,mm/a,mm/a\n" + ROWS,
    "row of dashes": HEADER + "-,-,-,-,-\n" + ROWS,
    "ruled": HEADER + "-" * 30 + "\n" + ROWS,
    "units as suffixes": "id,Longitude_deg,Latitude_deg,vertical_rate_mm_yr,rate_err_mm/yr\n"
    + ROWS,
    "units between spaces": "name lon lat rate mm/yr sd mm/yr\n" + ROWS.replace(",", " "),
    "units in a note": "# Units: mm yr⁻¹\nname,lon,lat,vu,svu\n" + ROWS,
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "two files joined": CLEAN.replace("1E10", HEADER + "1E10"),
    "columns reversed": "\n".join(",".join(r.split(",")[::-1]) for r in CLEAN.splitlines()),
    "row names from R": '"station","lon","lat","rate (mm/yr)","sd"\n'
    + re.sub("(?m)^(?=.)", '"1",', ROWS),
    "padded with NUL": CLEAN.replace("NA,", "NA\0\0,"),
}
REFUSED = {
    "word": (CLEAN.replace("-0.799", "about 1"), "line 2, column 'rate.*'about 1' is not a number"),
    "short first row": (CLEAN.replace(",-0.799,0.308", ""), "line 2: 3 columns"),
    "short row under a commented header": ("#" + HEADER + "AB01,1\n" + ROWS, "line 2: 2 columns"),
    "long row": (CLEAN.replace("0.5", "0,5"), "line 3: 6 columns"),
    "bare decimal commas": (CLEAN.replace(".", ","), "header has 5 columns, but line 2 has 9"),
    "two decimal marks": (CLEAN.replace("12.348", '"12,348"'), "line 4.*12348 or 12.348"),
    "spreadsheet error": ("lon,lat,rate,sd\n1,2,3,4\n#DIV/0!,2,3,4\n", "line 3.*#DIV/0!"),
    "infinity": (CLEAN.replace("-2.413", "inf"), "line 3.*not a finite number"),
    "underscore": (CLEAN.replace("-2.413", "1_0"), "line 3.*not a number"),
    "sentinel": (CLEAN.replace("-2.413", "-9999"), "line 3.*nodata=-9999"),
    "swapped header": (CLEAN.replace("lon,lat", "lat,lon"), "line 2.*not a latitude"),
    "two rates": ("lon,lat,rate,trend,sd\n1,2,3,4,5\n", r"\['rate', 'trend'\].*columns="),
    "unknown units": (CLEAN.replace("mm/yr", "in/yr"), "'in/yr'.*units="),
    "header alone": (HEADER, "no rows of numbers"),
    "empty": ("", "is empty"),
    "binary": (bytes(range(256)), "binary file"),
    "open quote": ('lon,lat,rate,name\n1,2,3,"A\n4,5,6,B\n', "line 2: a quote is not closed"),
    "words among the rows": (CLEAN.replace("1E10", "new network\n1E10"), "line 3: 1 columns"),
    "gzip": (b"\x1f\x8b\x08", "unpack"),
}


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "rates.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_reads_like_the_clean_table(saved, content):
    stations = tc.read_stations(saved(content))
    pd.testing.assert_frame_equal(stations, EXPECTED)
    assert stations.attrs == {"units": "mm/yr"}


@pytest.mark.parametrize(("content", "message"), REFUSED.values(), ids=REFUSED)
def test_names_the_cause(saved, content, message):
    with pytest.raises(ValueError, match=f"rates.csv.*{message}"):
        tc.read_stations(saved(content))


@pytest.mark.parametrize(
    "extra", ["Total,24.46,82.19,9.136,2.108", "#AB01,1,2,3,4", "Source: the survey", "AB01,1,2,,4"]
)
def test_says_which_line_it_left_out(saved, extra):
    with pytest.warns(UserWarning, match="line 5"):
        pd.testing.assert_frame_equal(tc.read_stations(saved(CLEAN + extra)), EXPECTED)


@pytest.mark.parametrize(
    "name", ["MEAN", "**AB01**", "HDR1", "Site #3", "Mauna Loa, summit", "nan"]
)
def test_keeps_any_name(saved, name):
    assert tc.read_stations(saved(CLEAN + f'"{name}",1,2,3,4'))["name"].iloc[-1] == name


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("Ключи", "cp1251"), ("Umeå", "cp1252"), ("富士", "cp932"), ("Umeå", "utf-16-be")],
)
def test_a_name_is_never_read_in_a_guessed_encoding(saved, name, encoding):
    path = saved(CLEAN.replace("0042", name).encode(encoding))
    with pytest.raises(ValueError, match="encoding="):
        tc.read_stations(path)
    assert tc.read_stations(path, encoding=encoding)["name"][2] == name
    path = saved(f"{name},b\n1,2\n".encode(encoding))
    with pytest.raises(ValueError, match="encoding="):
        tables.read_table(path)
    assert tables.read_table(path, encoding=encoding).names == [name, "b"]


@pytest.mark.parametrize(
    "content",
    ['a,b\n"1,234.5",1\n"2,000",2\n', "a;b\n1.234,5;1\n2.000;2\n", "a;b\n1 234,5;1\n2 000;2"],
)
def test_grouped_digits(saved, content):
    assert tables.read_table(saved(content)).numbers(0).tolist() == [1234.5, 2000]


def test_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("rates")
    for row in (["Survey"], [], HEADER.strip().split(","), *EXPECTED.to_numpy().tolist()):
        sheet.append([None, *row])
    book.save(path := tmp_path / "rates.xlsx")
    pd.testing.assert_frame_equal(tc.read_stations(path), EXPECTED)
    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(ValueError, match=r"several sheets.*sheet="):
        tc.read_stations(path)
    pd.testing.assert_frame_equal(tc.read_stations(path, sheet="rates"), EXPECTED)


@given(
    rows=st.lists(st.tuples(*[st.floats(-1e6, 1e6)] * 3), min_size=1, max_size=6),
    style=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_numbers_survive_any_style(tmp_path_factory, rows, style, encoding):
    separator, mark = style
    lines = [separator.join(f"{v:.17e}".replace(".", mark) for v in row) for row in rows]
    path = tmp_path_factory.mktemp("styles") / "table"
    path.write_text("\n".join([separator.join("abc"), *lines]), encoding=encoding)
    table = tables.read_table(path)
    assert table.names == ["a", "b", "c"]
    assert list(zip(*(table.numbers(j) for j in range(3)), strict=True)) == rows


def test_a_long_table_keeps_its_values_lines_and_closing_notes(saved):
    values = np.random.default_rng(0).normal(size=(2500, 3))
    rows = [" ".join(map(str, row)) + "\n# next" for row in values]
    table = tables.read_table(saved("\n".join(["Title", "a b c", *rows, *["# end"] * 900])))
    np.testing.assert_array_equal(np.transpose([table.numbers(j) for j in range(3)]), values)
    np.testing.assert_array_equal(table.lines, 3 + 2 * np.arange(2500))
    assert table.notes == ["Title", "a b c", "# next", *["# end"] * 900]


@pytest.mark.parametrize("name", ["loss", 0])
def test_one_column_beside_the_index_of_pandas(saved, name):
    table = tables.read_table(saved(pd.DataFrame({name: [2.5, 3.625]}).to_csv()))
    assert table.names == ["", str(name)] and table.numbers(1).tolist() == [2.5, 3.625]


def test_unnamed_positions_need_a_longitude_beyond_90(saved):
    assert tables.read_table(saved("35 139 1\n")).unnamed_positions(0) == {"lat": 0, "lon": 1}
    assert tables.read_table(saved("139 35 1\n")).unnamed_positions(0) == {"lon": 0, "lat": 1}
    with pytest.raises(ValueError, match=r"longitude or latitude comes first.*columns="):
        tables.read_table(saved("40.8 14.1 1\n")).unnamed_positions(0)


def test_refuses_a_huge_table_unread(saved, monkeypatch):
    monkeypatch.setattr(files, "MAX_TABLE_BYTES", 50)
    with pytest.raises(ValueError, match="too large"):
        tc.read_stations(saved(CLEAN))


def test_missing_file(tmp_path):
    with pytest.raises(ValueError, match="does not exist"):
        tc.read_stations(tmp_path / "absent.csv")
