"""Labels of groups. Equal values are one label, whatever their types, and unequal ones are not."""

import contextlib
import datetime
import numbers
import re
from collections import defaultdict
from collections.abc import Hashable, Sequence
from decimal import Decimal
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Int

from .._arrays import AnyArray, is_traced
from ..times.dates import MICROSECONDS, as_days, as_moments, is_missing

MISSING = -1  # in place of a level's number
# A comma before three digits may group thousands.
_NUMBER = re.compile(r"[+-]?(\d+(\.\d*|,(?!\d{3}$)\d+)?|\.\d+)([eE][+-]?\d{1,3})?")


def number_in(text: str) -> Decimal | None:
    """The exact number that a label spells, with a decimal point or a decimal comma."""
    text = text.replace("−", "-")
    return Decimal(text.replace(",", ".")) if _NUMBER.fullmatch(text) else None


def _described(label: Any) -> tuple[str, str]:
    """A label's text, which is empty if it is missing, and its kind."""
    if isinstance(label, bytes):
        label = label.decode(errors="surrogateescape")
    if is_missing(label):
        return "", "text"
    if isinstance(label, datetime.date | np.datetime64):
        return str(np.datetime_as_string(as_moments(label), "auto")), "date"
    if isinstance(label, datetime.timedelta | np.timedelta64):
        return f"{float(as_days(label)):.15g} days", "text"
    if isinstance(label, numbers.Real | Decimal) and not isinstance(label, bool):
        return str(int(label) if label % 1 == 0 else label), "number"  # pyright: ignore
    return str(label), "text"


def _values_of(texts: Sequence[str], kind: str) -> list[Hashable]:
    """What the texts mean as labels of this kind. One that is not of the kind stays text."""
    if kind == "number":
        return [text if (number := number_in(text)) is None else number for text in texts]
    if kind == "date":
        with contextlib.suppress(ValueError):
            return np.round(as_days(list(texts)) * MICROSECONDS).tolist()
    return list(texts)


def _in_other_precision(text: str) -> list[Hashable]:
    """The number as float32 holds it, and the short one of which it is the float32."""
    with np.errstate(over="ignore"):
        single = np.float32(number := float(text.replace("−", "-").replace(",", ".")))
    if number % 1 == 0 or number not in (float(single), float(str(single))):
        return []
    return [Decimal(repr(float(single))), Decimal(str(single))]


class Labels(eqx.Module):
    """A label for each reading, as the number of its level."""

    levels: tuple[str, ...] = eqx.field(static=True)
    kind: str = eqx.field(static=True)  # "number", "date" or "text"
    codes: Int[AnyArray, "..."]

    @staticmethod
    def of(given: Any) -> "Labels":
        """Read any array of labels. A pandas `Categorical` keeps the order of its categories."""
        if isinstance(given, Labels):
            return given
        if is_traced(given):
            raise TypeError("labels cannot be traced: make their term outside the transform")
        # NumPy would turn a list of numbers and texts into texts, and a long integer into a float.
        array = np.array(given, object) if isinstance(given, list | tuple) else np.asarray(given)
        if array.dtype == object:
            distinct, index = array.ravel(), np.arange(array.size)
        else:
            distinct, index = np.unique(array, return_inverse=True)
        described = [_described(each) for each in distinct]
        kinds = {kind for text, kind in described if text}
        kind = kinds.pop() if len(kinds) == 1 else "text"
        order = getattr(getattr(given, "dtype", None), "categories", ())
        found = Labels._sorted([text for text, _ in described], kind, order)
        codes = found.codes[index].reshape(array.shape)
        is_masked = isinstance(given, np.ma.MaskedArray) and given.mask
        return Labels(found.levels, kind, np.where(is_masked, MISSING, codes))

    @staticmethod
    def of_cells(cells: np.ndarray) -> "Labels":
        """Read a table's column of text, which may hold numbers or dates in any spelling.

        4 and 4.0 are one label. A column that has both 1.1 and 1.10 holds names, not numbers.
        """
        distinct, index = np.unique(cells, return_inverse=True)
        texts = distinct.tolist()
        present = [text for text in texts if text]
        for kind in ("number", "date"):
            values = dict(zip(present, _values_of(present, kind)))
            names = {re.sub(r"[.,]0*$", "", text).replace(",", ".") for text in present}
            if any(isinstance(each, str) for each in values.values()):
                continue
            if kind == "date" or len(set(values.values())) == len(names):
                spelling = {value: text for text, value in values.items()}
                texts = [text and spelling[values[text]] for text in texts]
                break
        else:
            kind = "text"
        found = Labels._sorted(texts, kind, ())
        return Labels(found.levels, kind, found.codes[index])

    @staticmethod
    def _sorted(texts: list[str], kind: str, order: Any) -> "Labels":
        """Number the levels: in the given order, or else numbers and dates before any text."""
        levels = sorted(set(texts) - {""})
        rank = {_described(each)[0]: k for k, each in enumerate(order)}
        values = _values_of(levels, "date" if kind == "date" else "number")
        keys = [(rank.get(t, 0), isinstance(v, str), v, t) for t, v in zip(levels, values)]
        code_of = {text: code for code, (*_, text) in enumerate(sorted(keys))}
        codes = np.array([code_of.get(text, MISSING) for text in texts], int)
        return Labels(tuple(code_of), kind, codes)

    def numbers_among(self, known: Sequence[str], kind: str) -> list[int]:
        """For each level, its place among the `known` ones of that kind, or `MISSING`.

        Two texts are equal only if they are spelled alike. Beside a number or a date, a text is
        read as one.
        """
        kind = self.kind if kind == "text" else kind
        exact = {text: code for code, text in enumerate(known)}
        if all(text in exact for text in self.levels):
            return [exact[text] for text in self.levels]
        by_value = defaultdict(list)
        for code, value in enumerate(_values_of(known, kind)):
            by_value[value].append(code)

        def code_of(text: str, value: Hashable) -> int:
            others = _in_other_precision(text) if isinstance(value, Decimal) else []
            codes = next((by_value[each] for each in (value, *others) if each in by_value), [])
            if text not in exact and len(codes) > 1:
                choices = " or ".join(repr(known[code]) for code in codes)
                raise ValueError(f"the label {text} could mean {choices}, so give it as that text")
            return exact.get(text, codes[0] if codes else MISSING)

        return list(map(code_of, self.levels, _values_of(self.levels, kind)))
