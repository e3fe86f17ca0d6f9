"""Numbers as an engineer writes them down."""

import math
from typing import Any

import numpy as np

from .._display import Rows, shortened

POWERS = {1: "", 2: "²", 3: "³", 4: "⁴"}
PLAIN_RANGE = (-6, 11)  # Between these powers of ten, a number needs no exponent.
FINEST = 1e-7  # of a value, or of its vector: exact readings leave errors that mean nothing


def with_error(value: Any, std: Any, size: float = 0.0) -> str:
    """Write a value and its error, with two digits of the error and the value to match.

    `size` is that of the largest number of the same kind.
    """
    value, std = float(value), float(std)
    largest = max(abs(value), std, size)
    if not math.isfinite(value + std) or not largest:
        return f"{value:g} ± {std:g}"
    if max(abs(value), std) < FINEST * largest:
        return "0 ± 0"
    place = math.floor(math.log10(float(f"{max(std, FINEST * largest):.1e}"))) - 1
    std = round(std, -place)
    place_of_value = place - (place > 0)
    value = round(value, -place_of_value) + 0.0
    power = math.floor(math.log10(largest))
    if PLAIN_RANGE[0] <= power <= PLAIN_RANGE[1]:
        return f"{value:,.{max(-place, 0)}f} ± {std:,.{max(-place, 0)}f}"
    digits = power - place
    return f"({value / 10**power:.{digits}f} ± {std / 10**power:.{digits}f})e{power}"


def labelled(names: tuple[str, ...], value: Any, std: Any, unit: str = "") -> list[str]:
    """Write each component with its name, such as "Fz = 189,700 ± 15,000 mm²"."""
    size = float(np.abs(np.nan_to_num(np.asarray(value))).max())
    components = zip(names, np.ravel(value), np.ravel(std))
    return [f"{name} = {with_error(v, s, size)} {unit}".strip() for name, v, s in components]


def unit_of(length: str | None, power: int, field: str = "") -> str:
    """The unit of a field times a power of length, or "" if the length's is not known."""
    return "·".join(filter(None, [field, length + POWERS[power]])) if length else ""


def field_table(title: str, labels: Any, points: Any, value: Any, std: Any) -> Rows:
    """A row for each point, with its label, its coordinates and the field there."""
    points, value, std = map(np.asarray, (points, value, std))

    def row(k: int) -> list[str]:
        return [str(labels[k]), *(f"{x:.5g}" for x in points[k]), with_error(value[k], std[k])]

    return shortened([title, *"xyz"[: points.shape[1]], "Field"], len(points), row)
