# pyright: reportAttributeAccessIssue=false
"""Open IGES and STEP files with OpenCASCADE."""

import collections
import re
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

from .._errors import warn
from ..geometry.units import unit_named, unit_of
from .opencascade import Numbered, Shape, parts_of, reading_settings

FACE_ENTITIES = (
    *("StepShape_AdvancedFace", "StepShape_FaceSurface", "IGESSolid_Face"),
    *("IGESGeom_TrimmedSurface", "IGESGeom_BoundedSurface"),
)


class CadFile(NamedTuple):
    shape: Shape  # in millimetres
    unit: str  # the file's own
    blanked: set[int]  # the numbers of the faces that the file hides


def kind_of(head: bytes) -> str | None:
    """The format that a file's first bytes announce. Suffixes are too often wrong."""
    head = head.removeprefix(b"\xef\xbb\xbf")
    if b"ISO-10303-21" in head:
        return "step"
    return "iges" if re.match(rb"[^\r\n]{72}[SG] *\d+", head) else None


def _mended_iges(path: Path) -> bytes:
    """The file's 80-column records, checked against the counts in the last one.

    Some writers, pyGeo among them, let a parameter line's last delimiter spill into column 65.
    OpenCASCADE then drops it and misreads every later number, so such a line is moved left.
    """
    lines = path.read_bytes().removeprefix(b"\xef\xbb\xbf").rstrip(b"\x00\x1a \r\n").splitlines()
    if len(lines) == 1:
        lines = [lines[0][start : start + 80] for start in range(0, len(lines[0]), 80)]
    lines = [line for line in lines if line.strip()]
    counts = re.match(rb"S *\d+G *\d+D *\d+P *(\d+)", lines[-1])
    if lines[-1][72:73] != b"T" or (
        counts and sum(line[72:73] == b"P" for line in lines) < int(counts[1])
    ):
        raise ValueError(
            f"{path}: the IGES file is truncated: records are missing, and it stops at line "
            f"{len(lines)}"
        )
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


def _parsed(path: Path, kind: str) -> Any:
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
        raise ValueError(
            f"{path}: the {kind.upper()} file is damaged, and OpenCASCADE cannot parse it"
        )
    return reader


def _entities(reader: Any) -> list[Any]:
    model = reader.Model()
    return [model.Value(number + 1) for number in range(model.NbEntities())]


def _is_face(entity: Any) -> bool:
    return entity is not None and entity.DynamicType().Name() in FACE_ENTITIES


def _lost_faces(reader: Any) -> int:
    """How many of the file's faces gave no shape. OpenCASCADE passes over them in silence."""
    process = reader.WS().TransferReader().TransientProcess()
    tried = range(1, process.NbMapped() + 1)
    made = sum(_is_face(process.Mapped(k)) and process.MapItem(k).HasResult() for k in tried)
    return sum(map(_is_face, _entities(reader))) - made


def _signature(face: Shape) -> tuple[float, ...]:
    """A key that is equal for one face in two readings of a file."""
    from OCP.BRep import BRep_Tool
    from OCP.BRepTools import BRepTools

    u0, u1, v0, v1 = BRepTools.UVBounds_s(face)
    surface = BRep_Tool.Surface_s(face)
    return (
        u0,
        u1,
        v0,
        v1,
        *surface.Value(u0, v0).Coord(),
        *surface.Value((u0 + u1) / 2, v1).Coord(),
    )


def _blanked_faces(path: Path, reader: Any) -> set[int]:
    """Find the faces that the file hides.

    A second reading, of what is visible, gives the other faces in the same order.
    """
    physically_dependent = 1  # Such as the surface under a trimmed face, which is often blanked.
    if not any(
        each.BlankStatus() and (each.SubordinateStatus() != physically_dependent or _is_face(each))
        for each in _entities(reader)
    ):
        return set()
    with reading_settings(only_visible=True):
        second = _parsed(path, "iges")
        second.SetReadVisible(True)
        shapes = (
            Numbered(parts_of(second.OneShape(), "Face")).shapes if second.TransferRoots() else []
        )
    visible = collections.Counter(map(_signature, shapes))
    blanked = set()
    for number, face in enumerate(Numbered(parts_of(reader.OneShape(), "Face")).shapes):
        signature = _signature(face)
        visible[signature] -= 1
        if visible[signature] < 0:
            blanked.add(number)
    return blanked


def read(path: Path, kind: str, has_choice: bool) -> CadFile:
    """Read a file. A face may be lost only if the user has a choice of faces."""
    with reading_settings():
        reader = _parsed(path, kind)
        roots = reader.NbRootsForTransfer()
        transferred = reader.TransferRoots()
    if not transferred:
        raise ValueError(f"{path}: the file holds no face that OpenCASCADE can read")
    if lost := _lost_faces(reader):
        fault = f"{path}: {lost} face{'s' * (lost > 1)} could not be read"
        if not has_choice:
            last = len(Numbered(parts_of(reader.OneShape(), "Face")).shapes) - 1
            raise ValueError(
                f"{fault}, so a total would leave a hole. Export the model again, or name the "
                f"faces to take among the others, as in faces=range({last + 1}) (--faces 0-{last})."
            )
        warn(f"{fault}. The faces that remain are numbered without it.")
    elif transferred < roots:
        warn(f"{path}: {roots - transferred} of {roots} top-level entities gave no shape")
    if kind == "iges":
        unit = unit_of(reader.IGESModel().GlobalSection().UnitValue() / 1000)
    else:
        unit = _step_unit(reader)
    if unit is None:
        warn(f"{path}: the file names no known unit, so its lengths are given in mm")
    blanked = _blanked_faces(path, reader) if kind == "iges" else set()
    return CadFile(reader.OneShape(), unit or "mm", blanked)
