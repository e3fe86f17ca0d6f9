"""Put results and loads into a deck for Abaqus or CalculiX."""

import itertools
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from ..._arrays import listing
from ..._errors import warn
from ..elements import ElementMesh
from .abaqus_keywords import AbaqusText, Keyword, fields_of
from .abaqus_model import AbaqusModel
from .axes import GLOBAL
from .loaded_decks import Deck, NodalResults
from .text import Changes, name_from

# By these a later call finds what an earlier one wrote, so they must not change.
STEP_NAME = "IGS_PRESSURE"
FIELDS_HEAD = "** Field variable 1 is the smoothed field, and 2 is its standard error."
COMMENTS_HEAD = "** CalculiX has no field variables, so these are comments: node, field, error."
COMMENTED_FIELD = "** field: "

RESETS = {
    name.replace(" ", ""): f"*{name}, OP=NEW"
    for name in ("DLOAD", "DSLOAD", "TEMPERATURE", "CONNECTOR LOAD")
}
LOADS = ("BOUNDARY", "CLOAD", *RESETS)
ZERO = r"[-+]?0*\.?0*([eEdD][-+]?\d+)?"
PERTURBATIONS = ("FREQUENCY", "BUCKLE", "MODALDYNAMIC", "STEADYSTATEDYNAMICS")
ELEMENT_TYPES = {
    "triangle": "S3", "triangle6": "STRI65", "quad": "S4", "quad8": "S8R",
    "tetra": "C3D4", "tetra10": "C3D10", "pyramid": "C3D5", "wedge": "C3D6", "wedge15": "C3D15",
    "hexahedron": "C3D8", "hexahedron20": "C3D20R",
}  # fmt: skip
CALCULIX_TYPES = {kind: name for kind, name in ELEMENT_TYPES.items() if kind != "pyramid"}
CALCULIX_TYPES["triangle6"] = "S6"
NUMBERS_IN_A_LINE = 16  # the most that either solver reads


def _node_line(number: int, point: list[float]) -> str:
    """A node's line, with numbers short enough for the 20 letters that CalculiX reads."""
    return f"{number}, " + ", ".join(f"{part:.12e}" for part in point)


class AbaqusDeck(Deck):
    types = ELEMENT_TYPES
    resets = RESETS

    def __init__(self, path: Path, text: str | None = None) -> None:
        self.text = AbaqusText(path, text)
        self.keywords = self.text.keywords()
        self.model = AbaqusModel(self.text, self.keywords)
        self.mesh = self.model.mesh
        self.labels = self.model.labels

    @classmethod
    def listing_of(cls, mesh: ElementMesh) -> str:
        lines = ["*NODE, NSET=NALL"]
        lines += [_node_line(k, point) for k, point in enumerate(mesh.points.tolist(), 1)]
        sets = {}
        number = 0
        for block in mesh.blocks:
            name = "SOLIDS" if block.shape and block.shape.is_solid else "SHELLS"
            sets[name] = None
            lines.append(f"*ELEMENT, TYPE={cls.types[block.kind]}, ELSET={name}")
            for nodes in (block.nodes + 1).tolist():
                number += 1
                row = [str(each) for each in (number, *nodes)]
                parts = (row[:NUMBERS_IN_A_LINE], row[NUMBERS_IN_A_LINE:])
                lines.append(",\n".join(",".join(part) for part in parts if part))
        return "\n".join([*lines, *(["*ELSET, ELSET=EALL", *sets] if sets else [])])

    def with_results(self, results: NodalResults, out: Path) -> str:
        changes = Changes()
        self._repoint_inputs(changes, out)
        labels = self._adapted(changes)
        steps = self._steps()
        own = next((step for step in steps if self._is_own(step)), None)
        self._remove_fields(changes)
        # Initial conditions belong to the model, which ends where the first step starts.
        end = len(self.text.lines)
        changes.before[steps[0][0].head[0] if steps else end] += self._fields(labels, results)
        if results.forces is None:
            if own is not None:
                warn(f"{own[0].line.place}: the forces of an earlier fit stay in this step")
            return self.text.written(changes, out)
        forces = self.model.in_own_axes(results.forces)
        has_others = any(each.name == "CLOAD" for step in steps if step is not own for each in step)
        loads = ["*CLOAD, OP=NEW" if has_others else "*CLOAD"]
        loads += [f"{labels[k]}, {a + 1}, {forces[k, a]:.9e}" for k, a in np.argwhere(forces)]
        if own is None:
            changes.before[end] += self._step(self._without_earlier_loads(steps, []) + loads)
            return self.text.written(changes, out)
        # The step itself stays, since the user may have added to it.
        earlier = next((keyword for keyword in own if keyword.name == "CLOAD"), None)
        others = [keyword for keyword in own if keyword is not earlier]
        changes.remove(earlier.head + earlier.data if earlier else [])
        resets = self._without_earlier_loads(steps[: steps.index(own)], others)
        changes.before[(earlier or own[-1]).head[0]] += resets + loads
        return self.text.written(changes, out)

    def _adapted(self, changes: Changes) -> list[str]:
        """Change what this solver would misread, and give the nodes' labels."""
        return self.labels

    def _fields(self, labels: list[str], results: NodalResults) -> list[str]:
        known = np.flatnonzero(np.isfinite(results.value))
        lines = [FIELDS_HEAD]
        for variable, column in enumerate((results.value, results.std), 1):
            lines.append(f"*INITIAL CONDITIONS, TYPE=FIELD, VARIABLE={variable}")
            lines += [f"{labels[k]}, {column[k]:.9e}" for k in known]
        return lines

    def _step(self, loads: list[str]) -> list[str]:
        return [f"*STEP, NAME={STEP_NAME}", "*STATIC", *loads, "*END STEP"]

    def _passes_loads_on(self, step: list[Keyword]) -> bool:
        is_linear = any(keyword.name in PERTURBATIONS for keyword in step)
        return not is_linear and "PERTURBATION" not in step[0].parameters

    def _steps(self) -> list[list[Keyword]]:
        starts = [k for k, keyword in enumerate(self.keywords) if keyword.name == "STEP"]
        return [self.keywords[a:b] for a, b in zip(starts, [*starts[1:], None])]

    def _is_own(self, step: list[Keyword]) -> bool:
        following = self.text.lines[step[0].head[-1] + 1 :][:1]
        is_marked = [line.text for line in following] == [f"** {STEP_NAME}"]
        return is_marked or step[0].get("NAME") == STEP_NAME

    def _remove_fields(self, changes: Changes) -> None:
        heads = set()
        for index, line in enumerate(self.text.lines):
            if line.text.startswith((FIELDS_HEAD, COMMENTS_HEAD, COMMENTED_FIELD)):
                changes.remove([index])
                heads.add(index + 1)
        for keyword in self.keywords:
            if keyword.name != "INITIALCONDITIONS" or keyword.get("TYPE") != "FIELD":
                continue
            variable = keyword.get("VARIABLE", "1")
            if keyword.head[0] in heads:
                changes.remove(keyword.head + keyword.data)
                heads |= {max(keyword.head + keyword.data) + 1} if variable == "1" else set()
            elif variable in ("1", "2"):
                warn(f"{keyword.line.place}: field variable {variable} is needed for the fit too")

    def _moved_supports(self, keyword: Keyword) -> list[list[str]]:
        """The rows of a *BOUNDARY that prescribe a displacement other than 0."""
        rows = [fields_of(line) for line in self.model.text.data_of(keyword)]
        return [row for row in rows if not re.fullmatch(ZERO, "".join(row[3:4]))]

    def _acting(self, keywords: Iterable[Keyword]) -> list[Keyword]:
        """The loads that are in force after these keywords."""
        acting: list[Keyword] = []
        for keyword in (each for each in keywords if each.name in LOADS):
            if keyword.get("OP") == "NEW":
                acting = [each for each in acting if each.name != keyword.name]
            is_support = keyword.name == "BOUNDARY" and not self._moved_supports(keyword)
            acting += [keyword] if keyword.data and not is_support else []
        return acting

    def _without_earlier_loads(self, steps: list[list[Keyword]], own: list[Keyword]) -> list[str]:
        """The lines that end the loads which earlier steps would pass on to ours.

        `own` holds what our step has already. A load that the user has put there stays.
        """
        model = itertools.takewhile(lambda keyword: keyword.name != "STEP", self.keywords)
        supports = [keyword for keyword in model if keyword.name == "BOUNDARY"]
        acting = self._acting(itertools.chain(supports, *filter(self._passes_loads_on, steps), own))
        lines, kept = [], []
        for keyword in acting:
            is_restated = any(each.name == keyword.name for each in own)
            if keyword in own:
                kept.append(keyword)
            elif keyword.name == "BOUNDARY" and not is_restated:
                held = (
                    f"{row[0]}, {row[1]}, {row[2] or row[1]}, 0"
                    for row in self._moved_supports(keyword)
                )
                lines += ["*BOUNDARY", *held]
            elif keyword.name not in ("BOUNDARY", "CLOAD") and is_restated:
                kept.append(keyword)
            elif keyword.name in self.resets and self.resets[keyword.name] not in lines:
                lines.append(self.resets[keyword.name])
        if kept:
            places = listing(f"*{each.name} ({each.line.place})" for each in kept)
            warn(
                f"the step that has the new forces was given other loads too, which stay: {places}"
            )
        return lines

    def _repoint_inputs(self, changes: Changes, out: Path) -> None:
        """Point the keywords' input files at their old folder.

        Many keywords can take their data from a file, which may not exist yet.
        """
        for keyword in () if self.text.stays_beside(out) else self.keywords:
            if name := keyword.parameters.get("INPUT", "").strip('"'):
                moved = name_from(out.parent, self.text.path.parent) + "/" + name
                moved = name if Path(name).is_absolute() else moved
                moved = f'"{moved}"' if set(moved) & set(" ,") else moved
                for index in keyword.head:
                    changes.replaced[index] = re.sub(
                        r'(?i)(input\s*=\s*)("[^"]*"|[^,]*)',
                        lambda match, moved=moved: match[1] + moved,
                        self.text.lines[index].text,
                    )


class CalculixDeck(AbaqusDeck):
    types = CALCULIX_TYPES
    resets = RESETS | {"DSLOAD": RESETS["DLOAD"]}  # It keeps both kinds in one list.

    def _adapted(self, changes: Changes) -> list[str]:
        """Flatten the parts, instances and systems of coordinates, which CalculiX passes over."""
        model = self.model
        numbers = [label.rpartition(".")[2] for label in self.labels]
        is_moved = any(each.placement is not GLOBAL for each in model.instances.values())
        parts = [keyword for keyword in self.keywords if keyword.name == "PART"]
        if model.instances and (
            is_moved or len(set(numbers)) < len(numbers) or len(parts) != len(model.instances)
        ):
            raise parts[0].line.fault(
                "CalculiX has no parts or instances, and would misplace these. Export the deck "
                "without parts and assemblies."
            )
        for keyword, nodes in model.local_nodes:
            changes.remove(keyword.head + keyword.data)
            head = f"*NODE, NSET={keyword.get('NSET')}" if keyword.get("NSET") else "*NODE"
            changes.before[keyword.head[0]] += [head, *map(_node_line, nodes, nodes.values())]
        for keyword in self.keywords:
            if keyword.name == "SYSTEM":
                changes.remove(keyword.head + keyword.data)
            elif keyword.name == "TRANSFORM" and keyword.get("TYPE") == "S":
                raise keyword.line.fault(
                    "CalculiX has no spherical *TRANSFORM, and would take this one as "
                    "rectangular. Use TYPE=R or TYPE=C."
                )
        return numbers

    def _fields(self, labels: list[str], results: NodalResults) -> list[str]:
        value, std, _ = results
        known = np.flatnonzero(np.isfinite(value))
        rows = (f"{COMMENTED_FIELD}{labels[k]}, {value[k]:.9e}, {std[k]:.9e}" for k in known)
        return [COMMENTS_HEAD, *rows]

    def _step(self, loads: list[str]) -> list[str]:
        outputs = ["*NODE FILE", "U, RF", "*EL FILE", "S"]
        return ["*STEP", f"** {STEP_NAME}", "*STATIC", *loads, *outputs, "*END STEP"]

    def _passes_loads_on(self, step: list[Keyword]) -> bool:
        return True
