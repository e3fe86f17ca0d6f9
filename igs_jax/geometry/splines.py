"""Tensor-product splines of many patches in one table, so that no trace loops over patches."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import numpy as np

from .._arrays import Tensor, namespace
from . import bspline


class Jet(NamedTuple):
    """C functions at N points, with their derivatives in the d parameters."""

    value: Tensor  # (N, C)
    first: Tensor = None  # (N, C, d)
    second: Tensor = None  # (N, C, d, d)

    def scaled(self, factor: Tensor) -> "Jet":
        """Each function times a constant; `factor` is (N, C)."""
        return Jet(*(p * factor.reshape(factor.shape + (1,) * r) for r, p in enumerate(self) if p is not None))

    def columns(self, index: slice) -> "Jet":
        return Jet(*(part[:, index] for part in self if part is not None))

    def flat(self) -> Tensor:
        """(N, C, 1 + d + d²): each function's value and derivatives in one row."""
        parts = [part.reshape(*part.shape[:2], -1) for part in self if part is not None]
        return namespace(*parts).concatenate(parts, axis=-1)

    def total(self) -> "Jet":
        return Jet(*(part.sum(axis=1, keepdims=True) for part in self if part is not None))

    def over(self, weight: "Jet") -> "Jet":
        """The quotient rule."""
        scale = 1 / weight.value
        value = self.value * scale
        if self.first is None:
            return Jet(value)
        first = (self.first - value[..., None] * weight.first) * scale[..., None]
        if self.second is None:
            return Jet(value, first)
        cross = first[..., :, None] * weight.first[..., None, :]
        second = self.second - cross - cross.swapaxes(-1, -2) - value[..., None, None] * weight.second
        return Jet(value, first, second * scale[..., None, None])


class Direction(NamedTuple):
    """One patch's basis in one direction. `breaks` may cut it finer than its knots do."""

    breaks: np.ndarray
    first: np.ndarray
    table: np.ndarray
    size: int


def direction_of(knots: np.ndarray, degree: int, top: int) -> Direction:
    breaks = bspline.breaks_of(knots, degree)
    return Direction(breaks, *bspline.extraction(knots, degree, breaks, top), len(knots) - degree - 1)


class Axis(eqx.Module):
    """The spans of all patches in one parametric direction."""

    keys: Tensor  # (spans,) sorted: twice the patch, plus the span's relative start.
    extent: Tensor  # (spans, 2) start and width
    table: Tensor  # (spans, p + 1, p + 1) see `bspline.extraction`
    domain: Tensor  # (patches, 2) start and width
    spans: Tensor  # (patches, 2) first and last span

    @staticmethod
    def of(directions: Sequence[Direction]) -> "Axis":
        breaks = [direction.breaks for direction in directions]
        stops = np.cumsum([len(cuts) - 1 for cuts in breaks])
        return Axis(
            np.concatenate([2 * i + (cuts[:-1] - cuts[0]) / np.ptp(cuts) for i, cuts in enumerate(breaks)]),
            np.concatenate([np.stack([cuts[:-1], np.diff(cuts)], axis=1) for cuts in breaks]),
            np.concatenate([direction.table for direction in directions]),
            np.array([[cuts[0], np.ptp(cuts)] for cuts in breaks]),
            np.stack([np.concatenate([[0], stops[:-1]]), stops - 1], axis=1).astype(np.int32),
        )

    def find(self, parameter: Tensor, patch: Tensor) -> Tensor:
        """The span's number within its patch."""
        xp = namespace(parameter, self.keys)
        if len(self.keys) == len(self.domain):
            return xp.zeros(parameter.shape, dtype=np.int32)
        domain, spans = _per_patch(self.domain, patch), _per_patch(self.spans, patch)
        key = 2 * patch + (parameter - domain[..., 0]) / domain[..., 1]
        options = {} if xp is np else {"method": "compare_all" if len(self.keys) <= 64 else "scan"}
        span = xp.searchsorted(self.keys, key, side="right", **options) - 1
        return xp.clip(span, spans[..., 0], spans[..., 1]) - spans[..., 0]


def _per_patch(table: Tensor, patch: Tensor) -> Tensor:
    return table[0] if len(table) == 1 else take(table, patch)


def take(table: Tensor, index: Tensor) -> Tensor:
    """Rows of a table. Clipping spares XLA the code for negative and missing rows."""
    return namespace(table, index).take(table, index, axis=0, mode="clip")


class Splines(eqx.Module):
    """Every patch is a grid of elements, and every element lists the functions that live on it."""

    axes: tuple[Axis, ...]
    strides: Tensor  # (patches, 1 + d) the first element, then the step in each direction
    spans: Tensor  # (elements, d)
    functions: Tensor  # (elements, local functions), numbered patch by patch in row-major order

    @staticmethod
    def of(patches: Sequence[Sequence[Direction]]) -> "Splines":
        axes = tuple(Axis.of(directions) for directions in zip(*patches))
        local = np.indices([axis.table.shape[1] for axis in axes]).reshape(len(axes), -1)
        strides, spans, functions, elements, count = [], [], [], 0, 0
        for patch, directions in enumerate(patches):
            shape = [len(direction.first) for direction in directions]
            sizes = [direction.size for direction in directions]
            cells = np.indices(shape).reshape(len(shape), -1)
            strides.append([elements, *(int(np.prod(shape[k + 1 :])) for k in range(len(shape)))])
            spans.append(cells.T + [axis.spans[patch, 0] for axis in axes])
            index = [each.first[cell, None] + step for each, cell, step in zip(directions, cells, local)]
            functions.append(count + np.ravel_multi_index(index, sizes, mode="clip"))
            elements, count = elements + cells.shape[1], count + int(np.prod(sizes))
        tables = (np.array(strides), np.concatenate(spans), np.concatenate(functions))
        return Splines(axes, *(table.astype(np.int32) for table in tables))

    @property
    def degrees(self) -> tuple[int, ...]:
        return tuple(axis.table.shape[1] - 1 for axis in self.axes)

    def find(self, parameters: Tensor, patch: Tensor) -> Tensor:
        """The element of each site."""
        strides = _per_patch(self.strides, patch)
        steps = (strides[..., k + 1] * axis.find(parameters[..., k], patch) for k, axis in enumerate(self.axes))
        return strides[..., 0] + sum(steps)

    def box(self, element: Tensor) -> tuple[Tensor, Tensor]:
        """The elements' lower corners and widths."""
        spans = take(self.spans, element)
        extents = [take(axis.extent, spans[..., k]) for k, axis in enumerate(self.axes)]
        both = namespace(*extents).stack(extents, axis=-1)
        return both[..., 0, :], both[..., 1, :]

    def to_powers(self, local: Tensor) -> Tensor:
        """Turn each element's coefficients (elements, local functions, C) into those of the powers."""
        xp, shape = namespace(local, self.spans), local.shape
        done = 1
        for k, axis in enumerate(self.axes):
            local = local.reshape(shape[0], done, axis.table.shape[1], -1)
            local = xp.einsum("eij,eaib->eajb", take(axis.table, self.spans[:, k]), local)
            done *= axis.table.shape[1]
        return local.reshape(shape)

    def element_matrices(self) -> Tensor:
        """(elements, local functions, powers): each live function as a sum of products of powers."""

        def kron(left: Tensor, right: Tensor) -> Tensor:
            size = left.shape[1] * right.shape[1]
            return (left[:, :, None, :, None] * right[:, None, :, None, :]).reshape(-1, size, size)

        return functools.reduce(kron, [take(a.table, self.spans[:, k]) for k, a in enumerate(self.axes)])

    def _power_jets(self, parameters: Tensor, element: Tensor, order: int) -> list[Tensor]:
        """For each direction, (N, order + 1, p + 1): the powers and their derivatives."""
        start, width = self.box(element)
        local = (parameters - start) / width
        xp, jets = namespace(local), []
        for k, degree in enumerate(self.degrees):
            matrices = bspline.derivative_matrices(degree, order).reshape(-1, degree + 1)
            jet = (bspline.powers(local[:, k], degree) @ matrices.T).reshape(-1, order + 1, degree + 1)
            jets.append(jet * xp.stack([(1 / width[:, k]) ** r for r in range(order + 1)], axis=1)[..., None])
        return jets

    def basis(self, parameters: Tensor, element: Tensor, order: int) -> Jet:
        """The B-splines that live on each site's element."""
        spans, count = take(self.spans, element), len(parameters)
        product = None
        for k, jet in enumerate(self._power_jets(parameters, element, order)):
            values = (take(self.axes[k].table, spans[:, k])[:, :, None, :] * jet[:, None]).sum(axis=-1)
            values = values[:, :, _orders(len(self.axes), order)[:, k]]
            product = values if product is None else product[:, :, None] * values[:, None]
            product = product.reshape(count, -1, values.shape[-1])
        return _unpack(product, len(self.axes), order)

    def evaluate(self, coefficients: Tensor, parameters: Tensor, patch: Tensor, order: int) -> Jet:
        """The splines whose coefficients, from `to_powers`, are (elements, powers, C)."""
        element, count, d = self.find(parameters, patch), len(parameters), len(self.axes)
        values: Tensor = take(coefficients, element)
        xp = namespace(values, parameters)
        for k, jet in enumerate(self._power_jets(parameters, element, order)):
            values = values.reshape(count, (order + 1) ** k, jet.shape[2], -1)
            if xp is np:
                values = jet[:, None] @ values
            else:  # XLA fuses a short sum, but calls a library for each small product.
                values = sum(jet[:, None, :, i, None] * values[:, :, None, i] for i in range(jet.shape[2]))
        wanted = np.ravel_multi_index(tuple(_orders(d, order).T), (order + 1,) * d)
        values = xp.reshape(values, (count, (order + 1) ** d, -1))
        return _unpack(values[:, wanted].swapaxes(1, 2), d, order)


def _orders(d: int, order: int) -> np.ndarray:
    """How often each entry of a flattened jet is differentiated in each direction."""
    unit = np.eye(d, dtype=int)
    return np.concatenate([0 * unit[:1], unit, (unit[:, None] + unit).reshape(-1, d)][: order + 1])


def _unpack(flat: Tensor, d: int, order: int) -> Jet:
    first = flat[..., 1 : 1 + d] if order >= 1 else None
    second = flat[..., 1 + d :].reshape(*flat.shape[:2], d, d) if order >= 2 else None
    return Jet(flat[..., 0], first, second)
