"""From a file's bytes to numbered rows of text cells."""

import codecs
import csv
import io
import re
import warnings
import zipfile
from pathlib import Path

from .table_numbers import marks_of

Row = tuple[int, list[str]]
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16", codecs.BOM_UTF8: "utf-8",
}  # fmt: skip
COMMENT = re.compile(r"""\s*"?(#(?!N/A|NV\b)|%|!|//)""")


def decode(path: Path, encoding: str | None) -> str:
    data = path.read_bytes()
    encoding = encoding or next((name for mark, name in MARKS.items() if data.startswith(mark)), None)
    if encoding is None and data[:400].count(0) > len(data[:400]) / 3:
        encoding = "utf-16-le" if data[1:400:2].count(0) > data[:400:2].count(0) else "utf-16-be"
    guessed = False
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"the encoding {encoding!r} is unknown") from None
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise ValueError(
                f"byte {error.start} is not valid {encoding}: the file is damaged, or is not text"
            ) from None
        text, guessed = data.decode("cp1252", errors="replace"), True
    text = text.replace("\ufeff", "").rstrip("\x00\x1a")
    if re.search(r"[\x00-\x08\x0e-\x1a]", text):
        raise ValueError("this is not a table: it is neither text nor an xlsx workbook")
    if guessed:
        warnings.warn(
            f"{path} is not UTF-8, so its text is read as Windows-1252. Numbers are not affected; "
            "if names look wrong, give the encoding (--encoding).",
            stacklevel=4,
        )
    return re.sub(r"\r+\n|\r", "\n", text)


def _split(text: str, delimiter: str | None, start: int) -> list[Row]:
    if delimiter is None:
        token = re.compile(r'"[^"]*"|[^\s"]+(?: [\[(][^\s\])]*[\])])?')  # A name keeps its unit: X [mm].
        lines = enumerate(text.split("\n"), start)
        return [(number, [cell.strip('"') for cell in token.findall(line)]) for number, line in lines]
    # A stray quote in a comment must not swallow the rows after it.
    text = re.sub(r"(?m)^[ \t]*(?:#(?![\dN])|%|!|//).*$", lambda line: line[0].replace('"', ""), text)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows, last = [], 0
    for cells in reader:
        if any(cell.count("\n") > 1 and cell.count(delimiter) > 3 for cell in cells if "\n" in cell):
            raise ValueError(f"line {start + last} opens a quote that runs over the rows after it")
        rows.append((start + last, [cell.strip() for cell in cells]))
        last = reader.line_num
    return rows


def split_text(text: str) -> tuple[list[Row], bool]:
    """Rows under the delimiter that yields the most numbers, and whether an empty cell keeps its place."""
    start, candidates = 1, ["\t", ";", "|", ",", None]
    if declared := re.match(r'"?sep=(.)"?\s*?\n', text):
        text, start, candidates = text[declared.end() :], 2, [declared[1]]
    lines = [line for line in text.split("\n", 600)[:600] if line.strip()]
    sample = "\n".join([line for line in lines if not COMMENT.match(line) or re.match(r"#\d", line)] or lines)

    def numbers(delimiter: str | None) -> float:
        try:
            rows = _split(sample, delimiter, 1)
        except (ValueError, csv.Error):
            return 0.5
        # A row with more cells than any row of text was probably cut inside its numbers.
        counts = [(sum(bool(marks_of(cell)) for cell in cells), len(cells)) for _, cells in rows]
        widest = max((width for count, width in counts if count < width / 2), default=0)
        return sum(count * (0.6 if width > widest else 1) for count, width in counts)

    delimiter = max(candidates, key=numbers)
    try:
        return _split(text, delimiter, start), delimiter is not None
    except csv.Error as error:
        raise ValueError(f"the text cannot be split into cells: {error}") from None


def sheet_rows(path: Path, sheet: str | None) -> list[Row]:
    import pandas as pd

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > 2**31:
                raise ValueError("it unpacks to over 2 GB")
        with path.open("rb") as stream, warnings.catch_warnings(action="ignore"):
            frames = pd.read_excel(
                stream, sheet_name=None, header=None, dtype=object, engine="openpyxl", na_filter=False
            )
    except Exception as error:  # openpyxl raises many kinds.
        raise ValueError(f"this is not an xlsx workbook, or it is damaged ({error})") from None
    sheets = {
        str(name): [
            (number, ["" if pd.isna(cell) else str(cell).strip() for cell in cells])
            for number, cells in enumerate(frame.to_numpy().tolist(), 1)
        ]
        for name, frame in frames.items()
    }
    filled = [
        name for name, rows in sheets.items() if any(sum(bool(marks_of(c)) for c in cells) > 1 for _, cells in rows)
    ]
    if sheet is None and len(filled) > 1:
        raise ValueError(f"several sheets hold numbers: {filled}. Choose one (--sheet).")
    if sheet is not None and sheet not in sheets:
        raise ValueError(f"there is no sheet {sheet!r}. The sheets are {list(sheets)}.")
    return sheets[sheet or (filled or list(sheets))[0]]
