"""Hold patches against the facets that they were made from."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..._arrays import TINY
from ..calculus import norm
from ..profile import angle_between
from .sheets import NONE, Sheet, edge_uses, place_name, vector_areas

AGREEMENT = 0.01  # of an area or a volume
# A smooth surface is larger than its facets. By more than this share of the area, or twice that of
# the volume, it is mostly a guess.
MOST_BULGE = 0.04


class Measures(NamedTuple):
    """The integrals by which two surfaces are compared."""

    area: float
    volume: float  # which a closed surface encloses
    normal_sum: Float[np.ndarray, "3"]  # ∮ n dA

    @staticmethod
    def of(offsets: Float[np.ndarray, "n 3"], vectors: Float[np.ndarray, "n 3"]) -> "Measures":
        """The measures of small elements, from their offsets from one centre and vector areas."""
        return Measures(norm(vectors).sum(), (offsets * vectors).sum() / 3, vectors.sum(axis=0))


def _smooth_folds(sheet: Sheet, is_cut: Bool[np.ndarray, " half_edges"]) -> np.ndarray:
    vectors = vector_areas(sheet.points, sheet.triangles).repeat(3, axis=0)
    return np.where(is_cut, 0.0, angle_between(vectors, vectors[sheet.twin]))


def sagittas(sheet: Sheet, is_cut: Bool[np.ndarray, " half_edges"]) -> Float[np.ndarray, " t"]:
    """About how far each triangle lies below a smooth surface that folds as the mesh does."""
    doubled = 2 * norm(vector_areas(sheet.points, sheet.triangles))
    heights = doubled.repeat(3) / (norm(sheet.steps) + TINY)
    return (_smooth_folds(sheet, is_cut) * heights).reshape(-1, 3).sum(axis=1) / 8


def disagreements(
    sheet: Sheet,
    is_cut: Bool[np.ndarray, " half_edges"],
    found: Measures,
    bulge: float = MOST_BULGE,
) -> list[str]:
    """Each measure in which the patches differ from the facets by more than curvature explains.

    The patches' volume is measured from the mean of the sheet's points.
    """
    vectors = vector_areas(sheet.points, sheet.triangles)
    middles = sheet.points[sheet.triangles].mean(axis=1)
    own = Measures.of(middles - sheet.points.mean(axis=0), vectors)
    areas = norm(vectors)
    # A sphere has 0.19 of these squares more area than its facets, and a cylinder has less.
    added = areas.repeat(3) @ _smooth_folds(sheet, is_cut) ** 2 / 4
    slack = AGREEMENT * own.area + min(added, bulge * own.area)
    faults = []
    if not -AGREEMENT * own.area < found.area - own.area < slack:
        faults.append(f"an area of {found.area:.5g} for its {own.area:.5g}")
    if (sheet.twin != NONE).all():
        gap = min(areas @ sagittas(sheet, is_cut), 2 * bulge * abs(own.volume))
        if not abs(found.volume - own.volume) < AGREEMENT * abs(own.volume) + gap:
            faults.append(f"a volume of {found.volume:.5g} for its {own.volume:.5g}")
    # A mesh with no rim is meant to be closed, whatever its inner walls add up to.
    expected = own.normal_sum * (edge_uses(sheet.triangles) == 1).any()
    if not norm(found.normal_sum - expected) < slack:
        sums = (np.round(each / own.area, 4) * own.area for each in (found.normal_sum, expected))
        faults.append("∮ n dA = {} for its {}".format(*map(place_name, sums)))
    return faults


def has_inner_wall(sheet: Sheet) -> bool:
    """Whether a mesh has no rim, and yet its vector areas do not cancel."""
    vectors = vector_areas(sheet.points, sheet.triangles)
    is_balanced = norm(vectors.sum(axis=0)) < AGREEMENT * norm(vectors).sum()
    return not is_balanced and not (edge_uses(sheet.triangles) == 1).any()


def in_words(source: str, faults: list[str]) -> str:
    return f"the patches differ from {source}: they have {', and '.join(faults)}."
