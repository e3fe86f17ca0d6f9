"""A user's choice among a file's faces."""

from collections.abc import Sequence

import numpy as np

from .._arrays import listing
from ..geometry.model import MAX_FACES


def chosen_faces(available: Sequence[int], faces: Sequence[int] | None) -> list[int]:
    """The positions of the chosen face numbers."""
    if not available:
        raise ValueError("it holds no face")
    numbers = list(available) if faces is None else np.atleast_1d(faces).tolist()
    if not 1 <= len(numbers) <= MAX_FACES:
        raise ValueError(f"{len(numbers)} faces are chosen, but there must be from 1 to {MAX_FACES}")
    for index, number in enumerate(numbers):
        if number not in available:
            raise ValueError(f"there is no face {number!r}: the {len(available)} faces are {listing(available, 30)}")
        if number in numbers[:index]:
            raise ValueError(f"face {number} is chosen twice")
    return [available.index(number) for number in numbers]
