# pyright: reportAttributeAccessIssue=false
"""Turn OpenCASCADE's faces into NURBS patches and trim loops."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..geometry import trims
from ..geometry.nurbs import Nurbs

TRIM_ERROR = 1e-5  # of a trim's polygon, as a fraction of the face's parameter range


def _parts(shape: Any, kind: str) -> Iterator[Any]:
    from OCP import TopAbs
    from OCP.TopExp import TopExp_Explorer
    from OCP.TopoDS import TopoDS

    cast = getattr(TopoDS, kind, None) or getattr(TopoDS, f"{kind}_s")
    explorer = TopExp_Explorer(shape, getattr(TopAbs, f"TopAbs_{kind.upper()}"))
    while explorer.More():
        yield cast(explorer.Current())
        explorer.Next()


def compound_of(shapes: Sequence[Any]) -> Any:
    from OCP.BRep import BRep_Builder
    from OCP.TopoDS import TopoDS_Compound

    compound, builder = TopoDS_Compound(), BRep_Builder()
    builder.MakeCompound(compound)
    for shape in shapes:
        builder.Add(compound, shape)
    return compound


def faces_of(shape: Any) -> list[Any]:
    """In OpenCASCADE's order. A face that two solids share is listed once."""
    seen: dict[int, list[Any]] = {}
    faces = []
    for face in _parts(shape, "Face"):
        alike = seen.setdefault(hash(face), [])
        if not any(face.IsSame(other) for other in alike):
            alike.append(face)
            faces.append(face)
    return faces


def _spline_face(face: Any) -> tuple[Any, Any]:
    """The face and a placed copy of its B-spline surface. Analytic surfaces convert exactly."""
    from OCP.BRep import BRep_Tool
    from OCP.BRepBuilderAPI import BRepBuilderAPI_NurbsConvert
    from OCP.Geom import Geom_BezierSurface, Geom_BSplineSurface, Geom_RectangularTrimmedSurface
    from OCP.GeomConvert import GeomConvert

    for _ in range(2):
        surface = BRep_Tool.Surface_s(face)
        while isinstance(surface, Geom_RectangularTrimmedSurface):
            surface = surface.BasisSurface()
        if isinstance(surface, Geom_BSplineSurface):
            return face, surface.Copy()
        if isinstance(surface, Geom_BezierSurface):
            return face, GeomConvert.SurfaceToBSplineSurface_s(surface)
        face = next(_parts(BRepBuilderAPI_NurbsConvert(face, True).Shape(), "Face"))
    raise ValueError("its surface has no NURBS form")


def _polyline(edge: Any, face: Any, width: np.ndarray) -> np.ndarray:
    from OCP.BRepAdaptor import BRepAdaptor_Curve2d
    from OCP.TopAbs import TopAbs_REVERSED

    curve = BRepAdaptor_Curve2d(edge, face)

    def at(marks: np.ndarray) -> np.ndarray:
        return np.array([curve.Value(mark).Coord() for mark in marks]).reshape(-1, 2)

    marks = np.linspace(curve.FirstParameter(), curve.LastParameter(), 18)
    points = at(marks)
    for _ in range(10):
        middles = (marks[1:] + marks[:-1]) / 2
        centres = at(middles)
        chord, offset = np.diff(points, axis=0) / width, (centres - points[:-1]) / width
        sag = np.abs(chord[:, 0] * offset[:, 1] - chord[:, 1] * offset[:, 0])
        coarse = np.flatnonzero(sag > TRIM_ERROR * np.linalg.norm(chord, axis=1))
        if not len(coarse):
            break
        marks, points = (
            np.insert(marks, coarse + 1, middles[coarse]),
            np.insert(points, coarse + 1, centres[coarse], 0),
        )
    return points[::-1] if edge.Orientation() == TopAbs_REVERSED else points


def _chain(lines: list[np.ndarray], width: np.ndarray) -> np.ndarray:
    """Link a wire's edges end to start. Files often list them out of order, and leave small gaps."""
    loop = [lines.pop(0)]
    while lines:
        gaps = [np.abs((line[0] - loop[-1][-1]) / width).max() for line in lines]
        loop.append(lines.pop(int(np.argmin(gaps))))
    follows = zip(loop, loop[1:] + loop[:1])
    return np.concatenate([a[:-1] if np.abs((a[-1] - b[0]) / width).max() < 1e-4 else a for a, b in follows])


def _loops(face: Any) -> list[np.ndarray]:
    from OCP.BRepTools import BRepTools
    from OCP.TopAbs import TopAbs_FORWARD, TopAbs_REVERSED

    width = np.ptp(np.reshape(BRepTools.UVBounds_s(face), (2, 2)), axis=1)
    loops = []
    for wire in _parts(face, "Wire"):
        edges = [edge for edge in _parts(wire, "Edge") if edge.Orientation() in (TopAbs_FORWARD, TopAbs_REVERSED)]
        if edges:
            loops.append(_chain([_polyline(edge, face, width) for edge in edges], width))
    return loops


def _crop(surface: Any, loops: Sequence[np.ndarray]) -> None:
    """Cut the surface down to the trim's bounding box, so that no basis is spent outside it."""
    natural = np.reshape(surface.Bounds(), (2, 2))
    box = natural.copy()
    corners = np.concatenate(loops) if loops else natural.T
    for axis, name in enumerate("UV"):
        low, high = corners[:, axis].min(), corners[:, axis].max()
        if getattr(surface, f"Is{name}Periodic")():
            high = min(high, low + np.ptp(natural[axis]))
        else:
            low, high = np.clip([low, high], *natural[axis])
        knots = [getattr(surface, f"{name}Knot")(i + 1) for i in range(getattr(surface, f"Nb{name}Knots")())]
        # An end that all but meets a knot would leave a sliver of a span.
        box[axis] = [next((k for k in knots if abs(k - end) < 1e-5 * (high - low)), end) for end in (low, high)]
    if not np.array_equal(box, natural):
        surface.Segment(*box.ravel().tolist())
    for name in "UV":
        if getattr(surface, f"Is{name}Periodic")():
            getattr(surface, f"Set{name}NotPeriodic")()


def _patch(surface: Any, scale: float) -> Nurbs:
    shape = (surface.NbUPoles(), surface.NbVPoles())
    cells = [(i + 1, j + 1) for i, j in np.ndindex(shape)]
    points = np.array([surface.Pole(*cell).Coord() for cell in cells]).reshape(*shape, 3)
    weights = np.array([surface.Weight(*cell) for cell in cells]).reshape(shape)
    knots = [list(surface.UKnotSequence()), list(surface.VKnotSequence())]
    return Nurbs(scale * points, knots, (surface.UDegree(), surface.VDegree()), weights)


def convert_face(face: Any, number: int, scale: float) -> tuple[Nurbs, list[np.ndarray] | None]:
    """The face's patch with its lengths times `scale`, and its loops, or None if it is whole."""
    try:
        face, surface = _spline_face(face)
        loops = _loops(face)
        _crop(surface, loops)
        patch = _patch(surface, scale)
        share = trims.region_of(loops, patch.domain, number).area / np.ptp(patch.domain, axis=1).prod() if loops else 1
    except Exception as error:  # OpenCASCADE's exceptions share no base class.
        raise ValueError(f"face {number} cannot be converted ({error}). Choose the other faces.") from None
    return patch, None if share > 1 - 3 * TRIM_ERROR else loops


def check_areas(faces: Sequence[Any], numbers: Sequence[int], areas: np.ndarray) -> None:
    """A damaged trim converts without an error, but not with OpenCASCADE's own area."""
    from OCP.BRepGProp import BRepGProp
    from OCP.GProp import GProp_GProps

    for face, number, area in zip(faces, numbers, areas):
        for accuracy in ((), (1e-6,)):  # The quick method is sometimes off by itself.
            properties = GProp_GProps()
            BRepGProp.SurfaceProperties_s(face, properties, *accuracy)
            ratio = area / max(abs(properties.Mass()), 1e-300)
            if abs(ratio - 1) < 0.02:
                break
        else:
            warnings.warn(f"face {number} has {ratio:.3g} times OpenCASCADE's area: check its trim", stacklevel=4)
