"""Tables of readings, as people save them."""

from collections.abc import Sequence

import numpy as np

from .._arrays import listing
from . import meshes
from .files import PathLike, readable
from .spreadsheets import CELLS_AT_ONCE, XYZ, Column, Spreadsheet
from .table_header import find_table
from .table_rows import decode, split_text
from .tecplot import is_tecplot, tecplot_table
from .workbooks import sheet_rows

MAX_TABLE_BYTES = 2**30


class Table:
    """A table's cells. `table[name]` gives a column as floats, with NaN for a missing reading.

    A name matches whatever its case, its spaces and a unit in brackets. A column can also be picked
    by its position: `table["#4"]` and `table[3]` are both the fourth. The name of a mesh's vector
    gives a column for each of its components, and that of a Tecplot variable one for each time.

    Attributes:
        names: The columns' headers. Without a header row they are "1", "2" and so on.
        lines: The file's line number of each row. In a mesh, the point's or cell's, from 1.

    Examples:
        >>> np.savetxt("taps.csv", ["tap,p [Pa]", "A1,3.5", "A2,NaN", "A3,4"], fmt="%s")
        >>> table = igs.read_table("taps.csv")
        >>> print(table["p"], *table.text("tap"))
        [3.5 nan 4. ] A1 A2 A3
    """

    def __init__(self, cells: Spreadsheet) -> None:
        self.path = cells.path
        self.names = cells.names
        self.units = cells.units
        self.lines = cells.lines
        self._spreadsheet = cells

    def __len__(self) -> int:
        return len(self.lines)

    def __repr__(self) -> str:
        return f"Table({len(self)} rows of {listing(map(repr, self.names), 12)})"

    def __getitem__(self, name: Column) -> np.ndarray:
        return self._spreadsheet[name]

    def text(self, name: Column) -> np.ndarray:
        """A column as text."""
        return self._spreadsheet.text(name)

    def coordinates(self, names: Sequence[Column] = XYZ, unit: str | None = None) -> np.ndarray:
        """The points, (N, len(names)). A column that names its own unit is converted to `unit`."""
        return self._spreadsheet.coordinates(names, unit)


def read_table(
    path: PathLike,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    at: str | None = None,
) -> Table:
    """Read CSV, TSV, whitespace-separated text, Tecplot ASCII, xlsx, or a mesh such as VTU.

    The delimiter, decimal mark, header and units row are found from the content. Where that leaves
    real doubt, the error names the line and the option that settles it.

    Args:
        path: The file.
        encoding: The text's encoding. By default a byte-order mark decides, then UTF-8, then
            Windows-1252.
        decimal: "." or ",".
        sheet: The name of a workbook's sheet.
        at: For a mesh, "points" for its point data, or "cells" for its cell data at the cells'
            centres. The default is the points, unless only the cells have data.

    Examples:
        >>> np.savetxt("taps.csv", np.c_[points, values], delimiter=",", header="x,y,z,Cp")
        >>> table = igs.read_table("taps.csv")
        >>> np.allclose(table.coordinates(), points), np.allclose(table["cp"], values)
        (True, True)
    """
    return Table(read_spreadsheet(path, encoding, decimal, sheet, at))


def read_spreadsheet(
    path: PathLike,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    at: str | None = None,
) -> Spreadsheet:
    path = readable(path, MAX_TABLE_BYTES)
    if decimal not in (None, ".", ","):
        raise ValueError(f"the decimal mark must be '.' or ',', not {decimal!r}")
    if meshes.is_mesh(path):
        names, numbers = meshes.columns_of(path, at)
        return Spreadsheet(path, names, [""] * len(names), np.arange(1, len(numbers) + 1), numbers)
    with path.open("rb") as stream:
        head = stream.read(4)
    try:
        if head == b"\xd0\xcf\x11\xe0":
            raise ValueError(
                "this is an old or encrypted Excel file. Save it as plain xlsx or CSV."
            )
        if head == b"PK\x03\x04":
            names, units, rows = find_table(sheet_rows(path, sheet, decimal), keeps_places=True)
        elif is_tecplot(text := decode(path, encoding)):
            names, rows = tecplot_table(text)
            units = [""] * len(names)
        else:
            names, units, rows = find_table(*split_text(text))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    lines = np.fromiter((line for line, _ in rows), int, len(rows))
    # NumPy's strings take a quarter of the memory of Python's.
    cells = np.empty((len(rows), len(names)), np.dtypes.StringDType())
    step = max(1, CELLS_AT_ONCE // len(names))
    for start in reversed(range(0, len(rows), step)):
        cells[start : start + step] = [row for _, row in rows[start:]]
        del rows[start:]
    return Spreadsheet(path, names, units, lines, cells, decimal)
