# pyright: reportAttributeAccessIssue=false
"""Open IGES and STEP files with OpenCASCADE."""

import contextlib
import importlib.util
import re
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..geometry.units import unit_named, unit_of


def require_opencascade() -> None:
    if importlib.util.find_spec("OCP") is None:
        raise ImportError(
            "IGES and STEP files need OpenCASCADE. Install the extra 'cad', or run: pip install cadquery-ocp-novtk"
        )


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """OpenCASCADE prints to standard output, which would spoil `--json`."""
    from OCP.Message import Message

    messenger = Message.DefaultMessenger_s()
    printers = list(messenger.Printers())
    messenger.ChangePrinters().Clear()
    try:
        yield
    finally:
        for printer in printers:
            messenger.AddPrinter(printer)


def kind_of(head: bytes) -> str | None:
    """The format that a file's first bytes announce. Suffixes are too often wrong."""
    head = head.removeprefix(b"\xef\xbb\xbf")
    if b"ISO-10303-21" in head:
        return "step"
    return "iges" if re.match(rb"[^\r\n]{72}[SG] *\d+", head) else None


def _mended_iges(path: Path) -> bytes:
    """The file's 80-column records, checked against the counts in the last one.

    Some writers, pyGeo among them, let a parameter line's last delimiter spill into column 65. OpenCASCADE
    then drops it and misreads every later number, so such a line is moved left.
    """
    lines = path.read_bytes().removeprefix(b"\xef\xbb\xbf").rstrip(b"\x00\x1a \r\n").splitlines()
    if len(lines) == 1:
        lines = [lines[0][start : start + 80] for start in range(0, len(lines[0]), 80)]
    lines = [line for line in lines if line.strip()]
    counts = re.match(rb"S *\d+G *\d+D *\d+P *(\d+)", lines[-1])
    if lines[-1][72:73] != b"T" or (counts and sum(line[72:73] == b"P" for line in lines) < int(counts[1])):
        raise ValueError(f"{path}: the IGES file is truncated: records are missing, and it stops at line {len(lines)}")
    for number, line in enumerate(lines):
        if line[72:73] == b"P" and line[64:65] in (b",", b";") and line.startswith(b" "):
            lines[number] = line[1:65] + b" " + line[65:]
    return b"\n".join(lines) + b"\n"


def _check_step(path: Path) -> None:
    with path.open("rb") as stream:
        stream.seek(max(0, path.stat().st_size - 65536))
        if b"END-ISO-10303-21" not in stream.read():
            raise ValueError(f"{path}: the STEP file is truncated: END-ISO-10303-21 is missing")


def _step_unit(reader: Any) -> str | None:
    import OCP

    if hasattr(OCP, "collections"):
        sequence = OCP.collections.Sequence_TCollection_AsciiString
    else:
        sequence = OCP.TColStd.TColStd_SequenceOfAsciiString
    lengths = sequence()
    reader.FileUnits(lengths, sequence(), sequence())
    return unit_named(lengths.First().ToCString()) if lengths.Length() else None


def open_shape(path: Path, kind: str) -> tuple[Any, str]:
    """The file's shape, in millimetres, and the file's own unit."""
    from OCP.IFSelect import IFSelect_ReturnStatus
    from OCP.IGESControl import IGESControl_Reader
    from OCP.STEPControl import STEPControl_Reader

    if kind == "iges":
        reader = IGESControl_Reader()
        with tempfile.TemporaryDirectory() as folder:
            copy = Path(folder, "model.igs")
            copy.write_bytes(_mended_iges(path))
            status = reader.ReadFile(str(copy))
    else:
        _check_step(path)
        reader = STEPControl_Reader()
        status = reader.ReadFile(str(path))
    if status != IFSelect_ReturnStatus.IFSelect_RetDone:
        raise ValueError(f"{path}: the {kind.upper()} file is damaged, and OpenCASCADE cannot parse it")
    roots, transferred = reader.NbRootsForTransfer(), reader.TransferRoots()
    if not transferred:
        raise ValueError(f"{path}: the file holds no face that OpenCASCADE can read")
    if transferred < roots:
        warnings.warn(f"{path}: {roots - transferred} of {roots} top-level entities gave no shape", stacklevel=3)
    unit = unit_of(reader.IGESModel().GlobalSection().UnitValue() / 1000) if kind == "iges" else _step_unit(reader)
    if unit is None:
        warnings.warn(f"{path}: the file names no known unit, so its lengths are given in mm", stacklevel=3)
    return reader.OneShape(), unit or "mm"
