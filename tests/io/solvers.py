"""Meshes of a block, and the programs that check our decks."""

import itertools
import json
import os
import shutil
import subprocess

import numpy as np
import pytest

CUBE = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]] * 2) + np.repeat(
    [[0, 0, 0], [0, 0, 1]], 4, 0
)
RING, TRIANGLE = [(0, 1), (1, 2), (2, 3), (3, 0)], [(0, 1), (1, 2), (2, 0)]
BRICK_EDGES = RING + [(a + 4, b + 4) for a, b in RING] + [(k, k + 4) for k in range(4)]
WEDGE_EDGES = TRIANGLE + [(a + 3, b + 3) for a, b in TRIANGLE] + [(k, k + 3) for k in range(3)]
TETRAS = [(0, a, b, 6) for a, b in itertools.pairwise((1, 2, 3, 7, 4, 5, 1))]
# The cells that fill a cube, and the edges that a quadratic one has nodes on, as in Abaqus.
FILLINGS = {
    "hexahedron": ([range(8)], BRICK_EDGES),
    "wedge": ([(0, 1, 2, 4, 5, 6), (0, 2, 3, 4, 6, 7)], WEDGE_EDGES),
    "tetra": (TETRAS, [*TRIANGLE, (0, 3), (1, 3), (2, 3)]),
    "quad": ([(4, 5, 6, 7)], RING),
    "triangle": ([(4, 5, 6), (4, 6, 7)], TRIANGLE),
}


def block(kind, count=3, depth=20.0):
    """The points and cells of a 100 x 100 block under z = 0, or of a shell on it."""
    family = kind.rstrip("0123456789")
    fillings, edges = FILLINGS[family]
    numbers, cells = {}, []
    for i, j, corners in itertools.product(range(count), range(count), fillings):
        nodes = [2 * (CUBE[k] + [i, j, 0]) for k in corners]
        nodes += [(nodes[a] + nodes[b]) // 2 for a, b in edges] * (kind != family)
        cells.append([numbers.setdefault(tuple(node), len(numbers)) for node in nodes])
    points = np.array(list(numbers)) * [50 / count, 50 / count, depth / 2] - [0, 0, depth]
    return points, np.array(cells)


def node_lines(points):
    return "".join(f"{k}, {x:.10g}, {y:.10g}, {z:.10g}\n" for k, (x, y, z) in enumerate(points, 1))


def element_lines(cells):
    rows = [[str(n) for n in (k, *cell + 1)] for k, cell in enumerate(cells, 1)]
    return "".join(",\n".join(", ".join(p) for p in (r[:16], r[16:]) if p) + "\n" for r in rows)


def node_set(name, rows):
    return f"*NSET, NSET={name}\n" + "".join(f"{k + 1},\n" for k in np.flatnonzero(rows))


def needs(found, what):
    if not found:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(what)
    return found


def needs_calculix():
    return needs(shutil.which("ccx"), "CalculiX (ccx) is not on PATH")


def calculix(deck, request):
    """Run the deck with one more request in its last step, and give the rows that it prints."""
    head, _, tail = deck.read_text().rpartition("*END STEP")
    deck.with_name("job.inp").write_text(f"{head}{request}\n*END STEP{tail}")
    said = subprocess.run(
        [needs_calculix(), "job"], cwd=deck.parent, capture_output=True, text=True
    ).stdout
    assert "*ERROR" not in said and "Job finished" in said, said
    table = deck.with_name("job.dat").read_text().rpartition("and time")[2].splitlines()[1:]
    return np.array([row.split() for row in table if row.strip()], float)


PYNASTRAN = """
import json, sys
import numpy as np
from pyNastran.bdf.bdf import read_bdf
from pyNastran.bdf.mesh_utils.loads import sum_forces_moments
model = read_bdf(sys.argv[1], xref=False, debug=None)
model.cross_reference(xref_elements=False, xref_properties=False)
cases = {k: {name: each[0] for name, each in case.params.items()} for k, case in model.subcases.items() if k}
for case in cases.values():
    if "LOAD" in case:
        case["sum"] = np.concatenate(sum_forces_moments(model, np.zeros(3), case["LOAD"])).tolist()
nodes = {k: node.get_position().tolist() for k, node in model.nodes.items()}
cells = [[each.type, each.nodes] for each in model.elements.values()]
print(json.dumps({"cases": cases, "nodes": nodes, "cells": cells}, default=str))
"""  # noqa: E501


def pynastran(deck):
    """Its subcases, each with the sum of its loads, its nodes and its elements."""
    python = needs(
        os.environ.get("IGS_PYNASTRAN"), "set IGS_PYNASTRAN to a Python that has pyNastran"
    )
    done = subprocess.run([python, "-c", PYNASTRAN, deck], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout.splitlines()[-1])
