"""From a file's bytes to numbered rows of text cells."""

import codecs
import csv
import functools
import re
from collections.abc import Iterator
from pathlib import Path

from .._errors import warn
from .table_numbers import marks_of

Row = tuple[int, list[str]]
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16", codecs.BOM_UTF8: "utf-8",
}  # fmt: skip
SAMPLE_LETTERS = 300_000  # The form of a very wide table is told from a few rows.
# A spreadsheet's errors, such as #DIV/0! and #NAME?, are cells and no comments.
COMMENT = re.compile(r"""\s*"?(#(?!N/A|NV\b|[A-Z][A-Z/0]+[!?])|%|!|//)""")


def decode(path: Path, encoding: str | None) -> str:
    """A file's text. charset-normalizer would take a Windows table with "°C" in it for Big5."""
    data = path.read_bytes()
    encoding = encoding or next(
        (name for mark, name in MARKS.items() if data.startswith(mark)), None
    )
    head = data.rstrip(b"\x00\r\n")[:400]
    if encoding is None and head.count(0) > len(head) / 3:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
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
        text = data.decode("cp1252", errors="replace")
        guessed = True
    text = text.replace("\ufeff", "")
    if padding := text[len(text.rstrip("\x00\x1a \r\n")) :].count("\x00"):
        warn(
            f"{path} ends in {padding} NUL bytes, which are skipped. Check that no rows were "
            "lost there."
        )
    text = text.rstrip("\x00\x1a \r\n") + "\n"
    if re.search(r"[\x00-\x08\x0e-\x1a]", text):
        raise ValueError("this is not a table: it is neither text nor an xlsx workbook")
    if guessed:
        warn(
            f"{path} is not UTF-8, so its text is read as Windows-1252. Numbers are not affected; "
            "if names look wrong, give the encoding (--encoding)."
        )
    return re.sub(r"\r+\n|\r", "\n", text)


def _lines_of(text: str) -> Iterator[str]:
    """Yield the lines one at a time. A `StringIO` would copy the text, at four bytes a letter."""
    return (line[0] for line in re.finditer(r".*\n|.+", text))


def _split(text: str, delimiter: str | None, start: int) -> list[Row]:
    if delimiter is None:
        # A name keeps its unit: X [mm].
        token = re.compile(r'"[^"]*"|[^\s"]+(?: [\[(][^\s\])]*[\])])?')
        lines = enumerate(text.split("\n"), start)
        return [
            (number, [cell.strip('"') for cell in token.findall(line)]) for number, line in lines
        ]
    # A stray quote in a comment must not swallow the rows after it.
    text = re.sub(
        r"(?m)^[ \t]*(?:#(?![\dN])|%|!|//).*$", lambda line: line[0].replace('"', ""), text
    )
    if delimiter != "\t":  # SU2 writes a tab after each comma, which would hide the quote after it.
        text = text.replace(f'{delimiter}\t"', f'{delimiter}"')
    reader = csv.reader(_lines_of(text), delimiter=delimiter, skipinitialspace=True)
    rows = []
    last = 0
    # A stacked table repeats its points and labels, which can then share their memory.
    shared = functools.lru_cache(maxsize=2**16)(str.strip)
    has_quotes = '"' in text
    for cells in reader:
        if has_quotes and any(
            cell.count("\n") > 1 and cell.count(delimiter) > 3 for cell in cells if "\n" in cell
        ):
            raise ValueError(f"line {start + last} opens a quote that runs over the rows after it")
        rows.append((start + last, list(map(shared, cells))))
        last = reader.line_num
    return rows


def split_text(text: str) -> tuple[list[Row], bool]:
    """Rows under the delimiter that yields the most numbers, and whether an empty cell keeps its
    place.
    """
    start = 1
    candidates = ["\t", ";", "|", ",", None]
    if declared := re.match(r'"?sep=(.)"?\s*?\n', text):
        text = text[declared.end() :]
        start = 2
        candidates = [declared[1]]
    lines = [line for line in text.split("\n", 600)[:600] if line.strip()]
    lines = [line for line in lines if not COMMENT.match(line) or re.match(r"#\d", line)] or lines
    sample = "\n".join(lines[: max(3, SAMPLE_LETTERS // max(map(len, lines), default=1))])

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
