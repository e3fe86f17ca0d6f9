"""Put results and loads into a Nastran deck."""

import itertools
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..._arrays import listing
from ..._errors import warn
from ..elements import ABSENT, ElementMesh
from .loaded_decks import Deck, NodalResults
from .nastran_cards import NastranText
from .nastran_model import ORDERS, read_model
from .text import Changes

FIRST_SET = 9001  # of three in a row: the field, its error and the forces
# By this a later call finds what an earlier one wrote, so it must not change.
HEAD = "$ TEMP set {} is the smoothed field, and {} is its standard error."
HEAD_PATTERN = re.compile(re.escape(HEAD).replace(r"\{\}", r"(\d+)"))
LOAD_CARDS = re.compile(r"TEMP|FORCE|MOMENT|P?LOAD|GRAV|RFORCE|ACCEL|SPCD|SLOAD|Q[BVH]")
STATIC_SOLUTIONS = ("1", "24", "101", "105", "106", "200", "400", "401", "402", "600", "601")
SUBCASE = re.compile(r"(?:SUBC[A-Z]*|SYM(?:COM)?|REPC[A-Z]*)[\s=]*(\d+)")
# A new subcase keeps all of an earlier one but its loads, its names and what is not static.
NOT_STATIC = re.compile(r"(C?METH|STATSUB|FREQ|TSTEP\b|SUBSEQ|SYMSEQ|ANAL[A-Z]*\s*=(?!.*STAT))")
NOT_KEPT = re.compile(
    r"([CD]?LOAD|P2G|DEFO|LABE|SUBT|TITL|(SUB)?STEP\b|TEMP[A-Z]*\s*(\(\s*(LOAD|BOTH)\s*\))?\s*=)"
)
OTHER_LOAD = re.compile(r"(TEMP[A-Z]*\s*(\(\s*(LOAD|BOTH)\s*\))?|DEFORM)\s*=")
SUPPORT = re.compile(r"(SPC|MPC|SUPORT1?)\s*=\s*\d+")
CARD_NAMES = {
    "triangle": "CTRIA3", "triangle6": "CTRIA6", "quad": "CQUAD4", "quad8": "CQUAD8",
    "tetra": "CTETRA", "tetra10": "CTETRA", "pyramid": "CPYRAM", "pyramid13": "CPYRAM",
    "wedge": "CPENTA", "wedge15": "CPENTA", "hexahedron": "CHEXA", "hexahedron20": "CHEXA",
}  # fmt: skip


def _large_card(name: str, fields: Sequence[object]) -> str:
    """Write a card in large fields: in pairs of lines, with four fields in each."""
    texts = [f"{each:16.8E}" if isinstance(each, float) else f"{each:>16}" for each in fields]
    rows = ["".join(texts[k : k + 4]) for k in range(0, len(texts) + -len(texts) % 8, 4)]
    heads = [f"{name}*", *"*" * len(rows)]
    return "\n".join(f"{head:8}{row}".rstrip() for head, row in zip(heads, rows))


class NastranDeck(Deck):
    types = CARD_NAMES

    def __init__(self, path: Path, text: str | None = None) -> None:
        self.text = NastranText(path, text)
        self.sections = self.text.sections()
        self.mesh, self.labels = read_model(path, self.sections.cards)

    @classmethod
    def listing_of(cls, mesh: ElementMesh) -> str:
        """A deck of the mesh's nodes and elements. Shells have the property 1, and solids 2."""
        cards = ["BEGIN BULK"]
        cards += [_large_card("GRID", [k, "", *p]) for k, p in enumerate(mesh.points.tolist(), 1)]
        number = 0
        for block in mesh.blocks:
            count = block.nodes.shape[1]
            section = 2 if block.shape and block.shape.is_solid else 1
            for nodes in block.nodes[:, ORDERS.get((block.family, count), range(count))].tolist():
                number += 1
                fields = [number, section, *("" if k == ABSENT else k + 1 for k in nodes)]
                cards.append(_large_card(cls.types[block.kind], fields))
        return "\n".join([*cards, "ENDDATA"])

    def with_results(self, results: NodalResults, out: Path) -> str:
        changes = Changes()
        field_set = self._clear_sets(changes, results.forces is not None)
        cards = [HEAD.format(field_set, field_set + 1)]
        for number, column in enumerate((results.value, results.std), field_set):
            known = np.flatnonzero(np.isfinite(column))
            cards += [_large_card("TEMP", [number, self.labels[k], column[k]]) for k in known]
        if (forces := results.forces) is not None:
            # A FORCE names its own axes, here the basic ones, whichever its GRID has.
            cards += [
                _large_card("FORCE", [field_set + 2, self.labels[k], 0, "1.0", *forces[k]])
                for k in np.flatnonzero(forces.any(axis=1))
            ]
            self._select(changes, field_set + 2)
        has_end = self.sections.end < len(self.text.lines)
        changes.before[self.sections.end] += cards if has_end else [*cards, "ENDDATA"]
        return self.text.written(changes, out)

    def _clear_sets(self, changes: Changes, has_forces: bool) -> int:
        """Remove the cards of an earlier fit, and give the first of three free sets."""
        loads = [card for card in self.sections.cards if LOAD_CARDS.match(card.name)]
        for index, line in enumerate(self.text.lines):
            if not (match := HEAD_PATTERN.match(line.text)):
                continue
            first = int(match[1])
            own = {("TEMP", str(first)), ("TEMP", str(first + 1)), ("FORCE", str(first + 2))}
            changes.remove([index])
            for card in (card for card in loads if (card.name, card.field(0)) in own):
                if has_forces or card.name != "FORCE":
                    changes.remove(card.indices)
            if not has_forces and any(card.field(0) == str(first + 2) for card in loads):
                warn(f"{self.text.path}: the forces of an earlier fit stay in set {first + 2}")
            return first
        taken = {card.field(0) for card in loads}
        first = FIRST_SET
        while taken & {str(first + k) for k in range(3)}:
            first += 10
        if first != FIRST_SET:
            warn(
                f"{self.text.path} uses a set from {FIRST_SET} to {FIRST_SET + 2}, so the results "
                f"are in the sets {first} to {first + 2}"
            )
        return first

    def _select(self, changes: Changes, force_set: int) -> None:
        """Add a subcase with the new load, and with all else from one of the deck's own."""
        control, begin_bulk, _, _ = self.sections
        lines = self.text.lines
        if begin_bulk is None:
            warn(
                f"{self.text.path} holds only bulk data, so no subcase was added. In the deck that "
                f"includes it, select the forces by LOAD = {force_set}."
            )
            return
        if not control:
            changes.before[begin_bulk] += ["SOL 101", "CEND"]
        plots = (k for k, text in control.items() if re.match(r"OUTPUT\s*\(", text))
        end = next(plots, begin_bulk)
        starts = {k: int(m[1]) for k, text in control.items() if (m := SUBCASE.fullmatch(text))}
        for_all = {k: text for k, text in control.items() if k < min(starts, default=end)}
        for index, text in for_all.items():
            solution = re.match(r"SOL\s+(\w+)", text)
            if solution and solution[1] not in STATIC_SOLUTIONS and "STAT" not in solution[1]:
                warn(f"{lines[index].place}: {text} is not static, and may ignore the new forces")
        if any(re.fullmatch(rf"LOAD\s*=\s*{force_set}", text) for text in control.values()):
            return
        numbers = list(starts.values())
        # A load above the subcases would act in ours too, so it moves into each of the deck's own.
        shared = {k: text for k, text in for_all.items() if OTHER_LOAD.match(text)}
        changes.remove(list(shared))
        for start, stop in itertools.pairwise([*starts, end]):
            own = {text[:4] for text in self._commands(start, stop) if OTHER_LOAD.match(text)}
            changes.before[start + 1] += [f"  {t}" for t in shared.values() if t[:4] not in own]
        if not starts and any(
            re.match(r"(D?LOAD|METH|TEMP|DEFO)", text) for text in for_all.values()
        ):
            # The deck's own case stays a case.
            changes.before[end] += ["SUBCASE 1", *(f"  {text}" for text in shared.values())]
            numbers = [1]
        changes.before[end] += [
            f"SUBCASE {max(numbers, default=0) + 1}",
            "  LABEL = IGS_PRESSURE",
            *(f"  {text}" for text in self._inherited([*starts, end])),
            f"  LOAD = {force_set}",
        ]

    def _commands(self, start: int, stop: int) -> list[str]:
        """A subcase's commands, as far as its first STEP goes. Each has its continuation lines."""
        texts = "\n".join(text for k, text in self.sections.control.items() if start < k < stop)
        steps = re.split(r"(?m)^STEP\b", texts)
        return re.split(r"(?<!,)\n", "STEP".join(steps[:2]).strip()) if texts else []

    def _inherited(self, bounds: list[int]) -> list[str]:
        """The lines that the new subcase takes from the first static one that has supports."""
        cases = {start: self._commands(start, stop) for start, stop in itertools.pairwise(bounds)}
        supports = {
            start: tuple("".join(text.split()) for text in texts if SUPPORT.fullmatch(text))
            for start, texts in cases.items()
        }

        def rank(start: int) -> tuple[bool, bool]:
            return not supports[start], any(map(NOT_STATIC.match, cases[start]))

        first = min(cases, key=rank, default=bounds[0])
        if len(set(filter(None, supports.values()))) > 1:
            warn(
                f"the subcases have different supports, and the new one takes "
                f"{listing(supports[first])} ({self.text.lines[first].place})"
            )
        kept = (
            t for t in cases.get(first, []) if not NOT_KEPT.match(t) and not NOT_STATIC.match(t)
        )
        return [line for text in kept for line in text.split("\n")]
