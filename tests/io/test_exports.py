"""Tables as Tecplot, CFD codes and spreadsheets write them."""

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import igs_jax as igs
from tests.common import SAMPLES
from tests.io.test_tables import numbers, read

FAULTS = SAMPLES / "faults"
EXPECTED = [[0, 10, 20, -0.1], [1, 11, 21, -0.2], [2, 12, 22, -0.3], [3, 13, 23, -0.4]]
BODY = "".join(",".join(map(str, row)) + "\n" for row in EXPECTED)
HEAD = 'VARIABLES = "X" "Y" "Z" "Cp"\n'
BLOCK = "0 1 2 3\n10 11 12 13\n20 21 22 23\n-.1 -.2 -.3 -.4\n"

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize(
    "name", ["block.dat", "title_and_variables.dat", "repeated_coordinates.csv"]
)
def test_exports_read_without_a_remark(name):
    assert numbers(igs.read_table(FAULTS / name)) == EXPECTED


@pytest.mark.parametrize(
    ("name", "note"), [("footer.csv", "line 6 .'AOA= 2.5"), ("nul_padding.dat", "40 NUL")]
)
def test_what_is_skipped_is_named(name, note):
    with pytest.warns(UserWarning, match=note):
        assert numbers(igs.read_table(FAULTS / name)) == EXPECTED


def test_a_torn_last_row_is_no_footer(tmp_path):
    with pytest.raises(ValueError, match="line 6 has 2 cells"):
        read(tmp_path, "x y z cp\n" + BODY.replace(",", " ") + "4 14\n")
    with pytest.raises(ValueError, match="line 6: 'oops'"):
        numbers(read(tmp_path, "x,y,z,cp\n" + BODY + "oops,14,24,-0.5\n"))


def test_bracketed_axes_keep_their_unit():
    table = igs.read_table(FAULTS / "bracketed_axes.csv")
    assert table.coordinates(unit="mm").tolist() == (1000 * np.array(EXPECTED)[:, :3]).tolist()


EXPORTS = {
    "Fluent": "cellnumber,    x-coordinate,    y-coordinate,    z-coordinate,cp\n"
    + "".join(f"{k:10},{row}\n" for k, row in enumerate(BODY.split(), 1)),
    "Fluent with spaces": "nodenumber  x-coordinate  y-coordinate  z-coordinate  cp\n"
    + "".join(f"{k:10} {row.replace(',', '  ')}\n" for k, row in enumerate(BODY.split(), 1)),
    "STAR-CCM+": '"Centroid[X] (mm)","Centroid[Y] (mm)","Centroid[Z] (mm)","Cp"\n' + BODY,
    "STAR-CCM+ without units": '"Position[X]","Position[Y]","Position[Z]","Cp"\n' + BODY,
    "SU2": '"x",\t"y",\t"z",\t"cp"\n' + BODY.replace(",", ", "),
    "SU2 with tabs": '"x"\t"y"\t"z"\t"cp"\n' + BODY.replace(",", "\t").replace("\n", "\t\n"),
    "accounting": "x,y,z,cp\n" + BODY.replace("-0.1", "(0.1)").replace("-0.3", "0.3-"),
    "full width": "ｘ,ｙ,ｚ,ｃｐ\n"
    + BODY.translate({ord(c): ord(c) + 0xFEE0 for c in "0123456789.-"}),
    "finite elements in blocks": f"{HEAD}ZONE NODES=4, ELEMENTS=1, DATAPACKING=BLOCK\n"
    f"ZONETYPE=FEQUADRILATERAL\nDT=(SINGLE SINGLE SINGLE SINGLE)\n{BLOCK}1 2 3 4\n",
    "text and geometry": f'{HEAD}TEXT X=1, Y=2, T="ZONE 5"\nGEOMETRY T=LINE\n1\n2\n0 0\n1 1\n'
    f'ZONE T="a", I=2, J=2, F=BLOCK\nAUXDATA I="9"\n{BLOCK}CUSTOMLABELS "a" "b"\n',
    "one line of header": f'TITLE="t" {HEAD.strip()} ZONE I=4 F=POINT\n{BODY}',
    "no zone": "VARIABLES = X, Y, Z, Cp\n" + BODY,
}


@pytest.mark.parametrize("name", EXPORTS)
def test_exports(name, tmp_path):
    assert numbers(read(tmp_path, EXPORTS[name])) == EXPECTED


@pytest.mark.parametrize(
    "sharing", ["VARSHARELIST=([1-3]=1)", "VARSHARELIST = ([1,2,3])", "D=(1,2,3)"]
)
def test_shared_variables_repeats_and_titles(sharing, tmp_path):
    second = f'ZONE T="alpha = 4", I=4, F=BLOCK, {sharing}\n3*0, 1*-1.5\n'
    table = read(tmp_path, f'{HEAD}ZONE T="alpha = 2", I=4, F=BLOCK\n{BLOCK}{second}')
    assert table.coordinates().tolist() == 2 * [row[:3] for row in EXPECTED]
    assert (
        table["cp"][4:].tolist() == [0, 0, 0, -1.5] and table["zone"].tolist() == [1] * 4 + [2] * 4
    )
    assert table.text("zone_title").tolist() == ["alpha = 2"] * 4 + ["alpha = 4"] * 4


def test_cell_centred_values_are_not_taken_for_the_nodes(tmp_path):
    zone = "ZONE I=2, J=2, DATAPACKING=BLOCK, VARLOCATION=([1]=CELLCENTERED)\n7\n"
    with pytest.warns(UserWarning, match="cell-centred.*: rho"):
        table = read(tmp_path, HEAD.replace('"X"', '"rho" "X"') + zone + BLOCK)
    assert numbers(table) == EXPECTED and np.isnan(table["rho"]).all()


@given(
    st.lists(st.lists(st.integers(-2, 2), min_size=4, max_size=4), min_size=1, max_size=9),
    st.integers(1, 7),
)
def test_blocks_wrap_anywhere(tmp_path_factory, rows, width):
    flat = [str(value) for column in zip(*rows) for value in column]
    lines = "\n".join(" ".join(flat[k : k + width]) for k in range(0, len(flat), width))
    text = f"{HEAD}ZONE I={len(rows)} DATAPACKING=BLOCK\n{lines}\n"
    assert numbers(read(tmp_path_factory.mktemp("blocks"), text)) == rows


def test_published_zones_keep_their_titles(data):
    table = igs.read_table(data("tables/hc_exp_alpha19_mach0p6.dat"))
    assert (
        table.text("zone_title")[[0, 17]].tolist() == ["phi=0.0", "phi=30.0"]
        and table["cp"][17] == 0.8765
    )


def test_a_second_header_row_and_positions_tell_columns_apart(tmp_path):
    table = igs.read_table(FAULTS / "two_row_header.csv")
    assert table.names == ["x", "y", "z", "Cp 2.1", "Cp 4.2"] and len(table) == 4
    for column in ("cp 4.2", "#5", "5", 4, -1):
        assert table[column].tolist() == [-0.5, -0.6, -0.7, -0.8]
    words = read(tmp_path, "x,y,Cp,Cp\n,,upper,lower\n1,2,3,4\n5,6,7,8\n")
    assert words["cp lower"].tolist() == [4, 8] and words["x"].tolist() == [1, 5]
    with pytest.raises(ValueError, match="columns .1, 3.*'#1'"):
        read(tmp_path, "x,y,x\n1,2,1\n3,4,5\n")["x"]
    with pytest.raises(ValueError, match=r"coordinates\(\('x', 'y'\)\)"):
        words.coordinates()


def test_a_written_table_is_read_again(tmp_path):
    igs.read_table(FAULTS / "dash_for_missing.csv")._spreadsheet.write(
        tmp_path / "out.csv", {"fit": [1, 2, 3, 4]}
    )
    np.testing.assert_array_equal(
        igs.read_table(tmp_path / "out.csv")["cp"], [-0.1, np.nan, np.nan, -0.4]
    )


def test_merged_cells_hold_for_every_row():
    table = igs.read_table(FAULTS / "merged_labels.xlsx")
    assert table.text("row").tolist() == ["A", "A", "B", "B"] and numbers(table) == EXPECTED


def test_a_merged_header_names_its_columns(tmp_path):
    book = openpyxl.Workbook()
    for row in [
        ["Run 7"],
        ["x", "y", "Cp"],
        [None, None, "upper", "lower"],
        [1, 2, 3, 4],
        [5, 6, 7, 8],
    ]:
        book.active.append(row)
    for cells in ("A1:D1", "A2:A3", "B2:B3", "C2:D2"):
        book.active.merge_cells(cells)
    book.save(tmp_path / "book.xlsx")
    table = igs.read_table(tmp_path / "book.xlsx")
    assert table["lower"].tolist() == [4, 8] and table["x"].tolist() == [1, 5]


def test_formulas_without_values_are_named():
    with pytest.raises(ValueError, match="line 2: the formulas have no stored values"):
        numbers(igs.read_table(FAULTS / "uncomputed_formulas.xlsx"))
