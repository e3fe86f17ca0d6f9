"""Tecplot ASCII files with point zones."""

import math
import re

from .table_numbers import marks_of
from .table_rows import Row

_SKIPPED = re.compile(r"\s*(#|$|TEXT\b|DATASETAUXDATA|VARAUXDATA|FILETYPE|TITLE)", re.IGNORECASE)


def is_tecplot(text: str) -> bool:
    return bool(re.search(r"(?im)^\s*VARIABLES\s*=", text[:20_000]))


def _zone_rows(header: str, lines: list[Row], width: int, number: int) -> list[Row]:
    header = re.sub(r'"[^"]*"', "", header).upper()
    counts = {key: int(value) for key, value in re.findall(r"\b(I|J|K|N|NODES)\s*=\s*(\d+)", header)}
    if "BLOCK" in header or ("POINT" not in header and lines and len(lines[0][1]) != width):
        raise ValueError(f"zone {number} is not packed by point. Save the file with DATAPACKING=POINT.")
    cells = [(line, cell) for line, row in lines for cell in row]
    if nodes := counts.get("N", counts.get("NODES")):
        cells = cells[: nodes * width]  # The rest is the elements' connectivity.
    expected = nodes or (math.prod(counts.values()) if counts else len(cells) // width)
    if len(cells) != expected * width:
        raise ValueError(
            f"zone {number} should hold {expected} points of {width} numbers, but has {len(cells)} numbers"
        )
    return [(cells[k][0], [cell for _, cell in cells[k : k + width]]) for k in range(0, len(cells), width)]


def tecplot_table(text: str) -> tuple[list[str], list[Row]]:
    """The names and rows of all zones. With several, a last column `zone` numbers them from 1."""
    variables: str | None = None
    zones: list[tuple[list[str], list[Row]]] = []
    for number, line in enumerate(text.split("\n"), 1):
        cells = re.split(r"[\s,]+", line.strip(" ,\t"))
        if _SKIPPED.match(line):
            continue
        if declared := re.match(r"(?i)\s*VARIABLES\s*=(.*)", line):
            variables = declared[1]
        elif variables is None:
            continue
        elif re.match(r"(?i)\s*ZONE\b", line):
            zones.append(([line], []))
        elif marks_of(cells[0]) or (zones and zones[-1][1]):
            zones = zones or [([], [])]
            zones[-1][1].append((number, cells))
        elif zones:
            zones[-1][0].append(line)
        else:
            variables += " " + line
    names = [quoted or bare for quoted, bare in re.findall(r'"([^"]*)"|([^\s,"]+)', variables or "")]
    tables = [_zone_rows(" ".join(head), rows, len(names), k) for k, (head, rows) in enumerate(zones, 1) if names]
    if not any(tables):
        raise ValueError("the Tecplot file has no variables or no points")
    if len(tables) == 1:
        return names, tables[0]
    return [*names, "zone"], [(line, [*cells, str(k)]) for k, rows in enumerate(tables, 1) for line, cells in rows]
