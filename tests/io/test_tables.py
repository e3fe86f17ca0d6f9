import csv

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import igs_jax as igs

CLEAN = (
    "tap,x,y,z,cp\nA1,1.5,0.25,1200.125,-0.31\nA2,2.5,1.75,1300.5,0.125\nB1,3.25,-2.5,980.75,-1.2\n"
)
EXPECTED = [[1.5, 0.25, 1200.125, -0.31], [2.5, 1.75, 1300.5, 0.125], [3.25, -2.5, 980.75, -1.2]]
BODY = CLEAN.partition("\n")[2]
ZONES = 'TITLE="t"\nVARIABLES = "X", "Y"\n"Z" "CP"\n'
ZONES += 'ZONE T="a, I=9", I=2, F=POINT\n1.5 .25 1200.125\n-.31\n2.5 1.75 1300.5 .125\n'
ZONES += "ZONE N=1, E=1\nDATAPACKING=POINT\n0.325E+01 -2.5 980.75 -1.2\n1 1 1\n"
VARIANTS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "old Mac lines": CLEAN.replace("\n", "\r"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "decimal commas and spaces": CLEAN.replace(",", "  ").replace(".", ","),
    "declared separator": "sep=|\n" + CLEAN.replace(",", "|"),
    "title and comments": 'Run 2308, Mach 0.84\n\n# a 5" probe, 1, 2\n'
    + CLEAN
    + "\n,,,,\n% the end\n",
    "units row": "tap,x,y,z,cp\n,mm,mm,mm,-\n" + BODY,
    "commented header": "# tap x y z cp\n" + BODY.replace(",", " "),
    "units in headers": "tap, X [mm], Y [mm], Z (mm), Cp [-]\n" + BODY,
    "units in spaced headers": "tap X [mm] Y [mm] Z [mm] Cp\n" + BODY.replace(",", " "),
    "ParaView": '"id","Points:0","Points:1","Points:2","cp"\n' + BODY,
    "Fortran": CLEAN.replace("1200.125", "1.200125D+03").replace("-0.31", "-3.1-001"),
    "thousands": CLEAN.replace("1200.125", '"1,200.125"').replace("-1.2", "−1.2"),
    "repeated header": CLEAN.replace("B1", "tap,x,y,z,cp\nB1"),
    "numbered labels": CLEAN.replace("A", "#").replace("B", "#3"),
    "Tecplot": ZONES,
    "fenced": f"```csv\n{CLEAN}```\n",
}


def read(folder, content, **options):
    path = folder / "table.txt"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return igs.read_table(path, **options)


def numbers(table):
    return np.column_stack([table.coordinates(unit="mm"), table["cp"]]).tolist()


@pytest.mark.parametrize("name", VARIANTS)
def test_variants_read_as_the_clean_table(name, tmp_path):
    assert numbers(read(tmp_path, VARIANTS[name])) == EXPECTED


def test_a_legacy_code_page_is_announced(tmp_path):
    with pytest.warns(UserWarning, match="Windows-1252"):
        table = read(tmp_path, CLEAN.replace("tap", "Meßstelle").encode("cp1252"))
    assert numbers(table) == EXPECTED and table.names[0] == "Meßstelle"


def test_a_row_of_totals_is_left_out_aloud(tmp_path):
    with pytest.warns(UserWarning, match="line 5 is a row of 'Total'"):
        assert numbers(read(tmp_path, CLEAN + "Total,7.25,-0.5,3481.375,-1.385\n")) == EXPECTED


def test_workbooks(tmp_path):
    frame = pd.DataFrame(EXPECTED, columns=["x", "y", "z", "cp"])
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        frame.to_excel(book, sheet_name="first", startrow=2, startcol=1, index=False)
        (2 * frame).to_excel(book, sheet_name="second")
    with pytest.raises(ValueError, match="several sheets"):
        igs.read_table(tmp_path / "book.xlsx")
    assert numbers(igs.read_table(tmp_path / "book.xlsx", sheet="first")) == EXPECTED


def test_units_convert_and_gaps_are_nan(tmp_path):
    table = read(tmp_path, "x [m],y_cm,z,cp\n1,2,3,\n4,5,6,N/A\n7,8,9,1\n")
    assert table.coordinates(unit="mm")[0].tolist() == [1000, 20, 3]
    assert np.isnan(table["cp"]).tolist() == [True, True, False] and table.lines.tolist() == [
        2,
        3,
        4,
    ]


@given(
    # Among so few rows, no number is taken for the mark of a missing reading.
    st.lists(st.lists(st.floats(-1e30, 1e30), min_size=4, max_size=4), min_size=1, max_size=3),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), ("\t", "."), (" ", "."), (" ", ",")]),
)
def test_any_numbers_come_back_exactly(tmp_path_factory, rows, marks):
    lines = ["x y z cp", *(" ".join(f"{value:.17e}" for value in row) for row in rows)]
    text = "\n".join(lines).replace(".", marks[1]).replace(" ", marks[0])
    assert numbers(read(tmp_path_factory.mktemp("table"), text)) == rows


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (bytes(range(256)), "not a table"),
        ("x,y,z,cp\n", "no column holds numbers"),
        (b"PK\x03\x04 torn", "not an xlsx"),
        (CLEAN.replace(",0.125", ",0.1x5"), "'cp', line 3: '0.1x5' is not a finite number"),
        (CLEAN.replace("1.5,", "oops,"), "'x', line 2: 'oops'"),
        (CLEAN.replace(",0.125", ",1e999"), "line 3"),
        (CLEAN.replace(",0.125", ",0,125"), "line 3 has 6 cells"),
        (CLEAN.replace(",", " ").replace(" 1.75", ""), "line 3 has 4 cells"),
        ("x;y;z;cp\n1,234;2;3;4\n5;6;7;8\n", "line 2: '1,234' is ambiguous.*--decimal"),
        ("x;y;z;cp\n1,5;2;3;4\n5.5;6;7;8\n", "line 2.*decimal comma"),
        (CLEAN.replace("tap", "CP").replace(",cp", ",Cp"), r"could mean the columns \[1, 5\]"),
        (CLEAN.replace("cp", "p"), "no column 'cp'.*'p'"),
        (ZONES.replace(", F=POINT", ""), "zone 1 does not say how it is packed"),
        (ZONES.replace("I=2", "I=3"), "zone 1 should hold 3 points"),
    ],
)
def test_faults_name_their_place(content, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        numbers(read(tmp_path, content))


def test_written_text_is_no_formula(tmp_path):
    read(tmp_path, CLEAN.replace("tap", "=1+1").replace("A1", "@SUM(1)"))._spreadsheet.write(
        tmp_path / "out.csv", {"cp": [1, 2, 3]}
    )
    with (tmp_path / "out.csv").open() as stream:
        assert list(csv.reader(stream))[:2] == [
            ["'=1+1", "x", "y", "z", "cp", "cp_new"],
            ["'@SUM(1)", "1.5", "0.25", "1200.125", "-0.31", "1"],
        ]


@pytest.mark.parametrize("error", ["#DIV/0!", "#REF!", "#VALUE!", "#NAME?", "#NUM!", "#WERT!"])
def test_a_spreadsheets_error_in_the_first_column_is_no_comment(error, tmp_path):
    path = tmp_path / "taps.csv"
    path.write_text(f"x,y,z,cp\n1,2,3,0.1\n{error},3,4,0.2\n3,4,5,0.3\n4,5,6,0.4\n")
    table = igs.read_table(path)
    assert table["cp"].tolist() == [0.1, 0.2, 0.3, 0.4]
    with pytest.raises(ValueError, match="column 'x', line 3"):
        table.coordinates()


@pytest.mark.parametrize("decimal", [None, ",", "."])
def test_a_workbooks_numbers_ignore_the_decimal_mark(decimal, tmp_path):
    pd.DataFrame({"x": [1, 2], "p": [1.234, 101.325]}).to_excel(tmp_path / "a.xlsx", index=False)
    assert igs.read_table(tmp_path / "a.xlsx", decimal=decimal)["p"].tolist() == [1.234, 101.325]


def test_tecplots_times_are_runs_on_one_surface_and_its_packing_is_not_guessed(tmp_path):
    path, head = tmp_path / "a.dat", 'VARIABLES="X" "Y" "Z" "p"\n'
    x, y = np.indices((6, 6)).reshape(2, -1)[::-1] / 5
    zones = [
        f"ZONE I=6 J=6 DATAPACKING=POINT STRANDID=1 SOLUTIONTIME={time}\n"
        + "".join(f"{a} {b} 0 {100 * time + a}\n" for a, b in zip(x, y))
        for time in (0, 0.5, 2)
    ]
    path.write_text(head + "".join(zones))
    assert len(igs.read_geometry(path).faces) == 1
    np.testing.assert_allclose(igs.read_table(path)["p"], x[:, None] + [0, 50, 200])
    blocks = np.concatenate([x, y, 0 * x, 100 + x]).reshape(-1, 4)
    np.savetxt(path, blocks, header=head + "ZONE I=6 J=6", comments="")
    with pytest.raises(ValueError, match="DATAPACKING"):
        igs.read_table(path)
