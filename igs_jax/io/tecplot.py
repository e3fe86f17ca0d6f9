"""Tecplot ASCII files."""

import dataclasses
import math
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._arrays import listing
from .._errors import warn
from .table_numbers import marks_of, parse_column
from .table_rows import Row

MAX_NUMBERS = 10**8  # in a zone, once repeats are written out
FEWEST_POINTS = 4  # With fewer, either packing is more alike by chance.
BLOCK_EVIDENCE = 0.8
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_QUOTED = r'"(?:[^"\\]|\\.)*"'
_RECORD = re.compile(
    rf"(?i){_QUOTED}|(?<![\w=])(TITLE(?=\s*=)|FILETYPE(?=\s*=)|VARIABLES(?=\s*=)|ZONE|TEXT|GEOMETRY"
    r"|CUSTOMLABELS|DATASETAUXDATA|VARAUXDATA)\b"
)
_OPTION = re.compile(rf"(\w+)\s*=\s*({_QUOTED}|\([^)]*\)|[^\s,]+)")


class _Cell(NamedTuple):
    line: int
    text: str


@dataclasses.dataclass
class _Record:
    keyword: str
    head: str = ""
    lines: list[Row] = dataclasses.field(default_factory=list)  # of numbers


class _Zone(NamedTuple):
    title: str
    columns: list[list[_Cell] | None]  # None for a variable that has no values at the nodes
    count: int
    shape: list[int] | None  # I, J and K, as far as they are given; None with finite elements
    time: float | None


def is_tecplot(text: str) -> bool:
    return bool(re.search(r"(?im)^(?:\s*TITLE\s*=.*?)?\s*\bVARIABLES\s*=", text[:20_000]))


def is_tecplot_file(path: Path) -> bool:
    """Whether a file is Tecplot text, in any encoding."""
    with path.open("rb") as stream:
        return is_tecplot(
            stream.read(40_000).translate(None, b"\0\xef\xbb\xbf\xff\xfe").decode("latin-1")
        )


def _is_number(word: str) -> bool:
    return bool(marks_of(re.sub(r"^\d+\*", "", word))) or word.lower() == "nan"


def _records(text: str) -> list[_Record]:
    records = [_Record("")]
    for number, line in enumerate(text.split("\n"), 1):
        words = re.split(r"[\s,]+", line.strip(" ,\t"))
        if not words[0] or words[0].startswith("#"):
            continue
        current = records[-1]
        # A value may stand on the line after its "=".
        if _is_number(words[0]) and not current.head.rstrip().endswith("="):
            if current.keyword in (
                "VARIABLES",
                "TITLE",
                "FILETYPE",
                "DATASETAUXDATA",
                "VARAUXDATA",
            ):
                if not any(record.keyword == "VARIABLES" for record in records):
                    continue
                has_zone = any(record.keyword == "ZONE" for record in records)
                if not has_zone or current.keyword == "VARIABLES":
                    records.append(_Record("ZONE"))
            records[-1].lines.append((number, words))
            continue
        starts = [found for found in _RECORD.finditer(line) if found[1]]
        if current.keyword == "VARIABLES" and starts and line[: starts[0].start()].strip():
            starts = [found for found in starts if line[found.end() :].count("=")]
        if not starts and current.keyword == "ZONE" and current.lines:
            current.lines.append((number, words))  # A faulty row, which is named when it is read.
            continue
        current.head += " " + line[: starts[0].start() if starts else None]
        for found, following in zip(starts, [*starts[1:], None]):
            rest = line[found.end() : following.start() if following else None]
            is_name = records[-1].keyword == "VARIABLES" and found.start() and "=" not in rest
            if is_name or (records[-1].head.rstrip().endswith("=") and found.start()):
                records[-1].head += found[1] + rest  # A variable or a zone that is called so.
            else:
                records.append(_Record(found[1].upper(), rest))
    return records


def _cells(lines: list[Row]) -> list[_Cell]:
    """The cells of a zone's data, with repeats such as 3*0 written out."""
    cells = []
    for line, words in lines:
        for word in words:
            count, star, text = word.partition("*")
            if not star or not count.isdigit():
                cells.append(_Cell(line, word))
            elif len(cells) + int(count) > MAX_NUMBERS:
                raise ValueError(f"line {line}: {word!r} repeats a number too often")
            else:
                cells += [_Cell(line, text)] * int(count)
    return cells


def _variables(text: str) -> list[int]:
    """The indices in a list such as 1-3,5."""
    spans = re.findall(r"(\d+)(?:\s*-\s*(\d+))?", text)
    return [k - 1 for low, high in spans for k in range(int(low), min(int(high or low), 10**4) + 1)]


def _shared(options: dict[str, str], number: int) -> dict[int, int]:
    """For each variable that is taken from an earlier zone, that zone's number."""
    shared = {}
    for listed, source in re.findall(
        r"\[([^\]]*)\](?:\s*=\s*(\d+))?", options.get("VARSHARELIST", "")
    ):
        shared |= dict.fromkeys(_variables(listed), int(source or number - 1))
    # Older files list what the zone before them has, as D=(1,2,FECONNECT).
    return shared | dict.fromkeys(_variables(options.get("D", "")), number - 1)


def _cell_centred(options: dict[str, str]) -> list[int]:
    text = options.get("VARLOCATION", "").upper()
    if "[" not in text:
        return [k for k, word in enumerate(re.findall(r"\w+", text)) if word == "CELLCENTERED"]
    return [
        k for listed in re.findall(r"\[([^\]]*)\]\s*=\s*CELLC", text) for k in _variables(listed)
    ]


def _zone(record: _Record, width: int, earlier: list[_Zone]) -> _Zone:
    number = len(earlier) + 1
    head = re.sub(rf"(?i)\bAUXDATA\s+[\w.]+\s*=\s*{_QUOTED}", "", record.head)
    options = {key.upper(): value for key, value in _OPTION.findall(head)}
    sizes = {key: int(value) for key, value in options.items() if value.isdigit()}
    shared = _shared(options, number)
    passive = _variables(options.get("PASSIVEVARLIST", ""))
    centred = _cell_centred(options)
    own = [k for k in range(width) if k not in shared and k not in passive]
    cells = _cells(record.lines)
    grid = [sizes[key] for key in "IJK" if key in sizes]
    nodes = sizes.get("N", sizes.get("NODES"))
    count = nodes or (math.prod(grid) if grid else len(cells) // max(len(own), 1))
    elements = sizes.get("E", sizes.get("ELEMENTS", math.prod(max(size - 1, 1) for size in grid)))
    lengths = [elements if k in centred else count for k in own]
    if nodes:
        cells = cells[: sum(lengths)]  # The rest is the elements' connectivity.
    if len(cells) != sum(lengths):
        raise ValueError(
            f"zone {number} should hold {count} points of {len(own)} numbers, but has "
            f"{len(cells)} numbers"
        )
    columns: list[list[_Cell] | None] = [None] * width
    by_point = not centred and _is_packed_by_point(options, record.lines, len(own), number)
    start = 0
    for place, (k, length) in enumerate(zip(own, lengths)):
        if k not in centred:
            columns[k] = cells[place :: len(own)] if by_point else cells[start : start + length]
        start += length
    for k, source in shared.items():
        if not 1 <= source < number or k >= width or earlier[source - 1].count != count:
            raise ValueError(
                f"zone {number} shares variable {k + 1} with zone {source}, which does not fit it"
            )
        columns[k] = earlier[source - 1].columns[k]
    title = re.sub(r'^"|"$', "", options.get("T", "")).strip()
    time = options.get("SOLUTIONTIME", "").strip('"').lower().replace("d", "e")
    is_static = not time or options.get("STRANDID") == "0" and not float(time)
    return _Zone(title, columns, count, None if nodes else grid, None if is_static else float(time))


def _is_packed_by_point(options: dict[str, str], lines: list[Row], width: int, number: int) -> bool:
    """Whether a zone is packed by point.

    Tecplot's default has changed over the years, so without a word on it the lines decide.
    """
    packing = options.get("DATAPACKING", options.get("F", "")).upper()
    if "POINT" in packing or "BLOCK" in packing:
        return "POINT" in packing
    lengths = [len(_cells([line])) for line in lines[:20]]
    if lengths and width > 1 and (lengths[0] != width or _could_be_blocks(_cells(lines), width)):
        raise ValueError(
            f"zone {number} does not say how it is packed, and its lines need not hold one point "
            "each. Add DATAPACKING=POINT or DATAPACKING=BLOCK to it."
        )
    return True


def _could_be_blocks(cells: list[_Cell], width: int) -> bool:
    """Whether the numbers are more alike in blocks than in columns, by their ranks' variance."""
    from scipy.stats import rankdata

    numbers = [float(cell.text) if _PLAIN.fullmatch(cell.text) else 0.0 for cell in cells]
    ranks = rankdata(numbers[: len(numbers) // width * width])
    if len(ranks) < FEWEST_POINTS * width:
        return False
    in_blocks, in_columns = (
        ranks.reshape(width, -1).var(axis=1),
        ranks.reshape(-1, width).var(axis=0),
    )
    return in_blocks.mean() < BLOCK_EVIDENCE * in_columns.mean()


def _rows(zone: _Zone, labels: list[str]) -> list[Row]:
    present = [column for column in zone.columns if column is not None]
    rows = []
    for k in range(zone.count if present else 0):
        cells = ["" if column is None else column[k].text for column in zone.columns]
        # Shared coordinates have an earlier zone's lines, so the last line is the reading's own.
        rows.append((max(column[k].line for column in present), [*cells, *labels]))
    return rows


def _zones(text: str) -> tuple[list[str], list[_Zone]]:
    names: list[str] = []
    zones: list[_Zone] = []
    for record in _records(text):
        if record.keyword == "VARIABLES":
            found = re.findall(r'"([^"]*)"|([^\s,"]+)', record.head.partition("=")[2])
            declared = [quoted or bare for quoted, bare in found]
            if zones and declared != names:
                raise ValueError(
                    f"the variables change after zone {len(zones)}: split the file there"
                )
            names = declared
        elif record.keyword == "ZONE" and names:
            zones.append(_zone(record, len(names), zones))
        elif record.keyword not in ("", "GEOMETRY", "ZONE") and record.lines:
            raise ValueError(f"line {record.lines[0][0]} holds numbers that belong to no zone")
    if not any(zone.count for zone in zones):
        raise ValueError("the Tecplot file has no variables or no points")
    return _with_a_column_for_each_time(names, zones)


def _bare(name: str) -> str:
    return re.sub(r"coordinate|[\[(].*|\W", "", name.lower())


def _with_a_column_for_each_time(
    names: list[str], zones: list[_Zone]
) -> tuple[list[str], list[_Zone]]:
    """Zones at several times are runs on one surface, so p becomes p:0, p:0.5 and so on."""
    times = sorted({zone.time for zone in zones if zone.time is not None})
    if len(times) < 2:
        return names, zones
    runs = [[zone for zone in zones if zone.time in (None, time)] for time in times]
    axes = [k for k, name in enumerate(names) if _bare(name) in ("x", "y", "z")]

    def points(run: list[_Zone]) -> list[Any]:
        return [(z.count, [[cell.text for cell in z.columns[k] or ()] for k in axes]) for z in run]

    for time, run in zip(times, runs):
        if points(run) != points(runs[0]):
            raise ValueError(
                f"the zones at SOLUTIONTIME={time:g} have other points than those at {times[0]:g}. "
                "Save each time in a file of its own."
            )
    picked = [(k, t) for k in range(len(names)) for t in range(1 if k in axes else len(times))]

    def name_of(k: int, t: int) -> str:
        stem, unit = re.split(r"(?=\s*[\[(]|$)", names[k], maxsplit=1)
        return names[k] if k in axes else f"{stem}:{times[t]:.12g}{unit}"

    joined = [
        same[0]._replace(columns=[same[t].columns[k] for k, t in picked]) for same in zip(*runs)
    ]
    return [name_of(*each) for each in picked], joined


def tecplot_blocks(text: str) -> list[np.ndarray]:
    """The coordinates of each zone, (I, J, K, 2 or 3)."""
    names, zones = _zones(text)
    bare = [*map(_bare, names)]
    if "x" not in bare or "y" not in bare:
        raise ValueError(f"a grid needs the variables X and Y, but there are {listing(names)}")
    blocks = []
    for number, zone in enumerate(zones, 1):
        columns = [zone.columns[bare.index(axis)] for axis in "xyz" if axis in bare]
        if not zone.shape or None in columns:
            raise ValueError(
                f"zone {number} is no ordered zone with coordinates at its nodes. Save it as VTU."
            )
        coordinates = [
            parse_column(
                [cell.text for cell in cells],
                np.array([cell.line for cell in cells]),
                f"zone {number}",
                ".",
                set(),
            )
            for cells in filter(None, columns)
        ]
        shape = [*zone.shape, 1, 1][:3]
        blocks.append(np.stack([each.reshape(shape, order="F") for each in coordinates], axis=-1))
    return blocks


def tecplot_table(text: str) -> tuple[list[str], list[Row]]:
    """The names and rows of all zones.

    With several zones, the column `zone` numbers them from 1, and `zone_title` holds any titles.
    """
    names, zones = _zones(text)
    if absent := [name for k, name in enumerate(names) if any(z.columns[k] is None for z in zones)]:
        warn(
            f"cell-centred or passive in some zone, and so missing at its points: {listing(absent)}"
        )
    added = {}
    if len(zones) > 1:
        added["zone"] = [str(k + 1) for k in range(len(zones))]
    if any(zone.title for zone in zones) and len(zones) > 1:
        added["zone_title"] = [zone.title for zone in zones]
    rows = [
        row
        for k, zone in enumerate(zones)
        for row in _rows(zone, [each[k] for each in added.values()])
    ]
    return [*names, *added], rows
