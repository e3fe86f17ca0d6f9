"""The rules of docs/architecture.md."""

import ast
import graphlib
from pathlib import Path

import jax
import numpy as np
import pytest

import igs_jax as igs
from tests.common import SITES, SPACE, VALUES, flat_patch

PACKAGE = Path(igs.__file__).parent
LAYERS = [
    *("runtime", "geometry", "penalties", "solvers", "spaces", "model", "selection", "posterior"),
    *("series", "io", "api", "studies", "plots", "cli"),
]
TREES = {
    path.relative_to(PACKAGE).with_suffix("").parts: ast.parse(path.read_text(encoding="utf-8"))
    for path in PACKAGE.rglob("*.py")
}


def imports_of(module):
    """The package's modules that one imports, wherever in the file it does so."""
    found = set()
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.ImportFrom) and node.level:
            source = (*module[: -node.level], *(node.module.split(".") if node.module else ()))
            found |= {source, *((*source, alias.name) for alias in node.names)}
    return found & TREES.keys()


def test_no_import_goes_up_a_layer_or_round_a_cycle():
    graph = {module: imports_of(module) for module in TREES if not module[0].startswith("__")}
    assert ("api", "steps") in graph["api", "fitting"] and ("cli", "demo") in graph["cli", "app"]
    for module, imported in graph.items():
        rank = LAYERS.index(module[0]) if len(module) > 1 else -1
        assert all(len(each) == 1 or LAYERS.index(each[0]) <= rank for each in imported), module
    graphlib.TopologicalSorter(graph).prepare()


def test_no_module_uses_anothers_private_names():
    allowed = {"_replace", "_asdict", "_fields", "_getframe", "_exit"}
    for module, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and node.attr[0] == "_" and node.attr[1] != "_":
                defined = {
                    getattr(each, "name", getattr(getattr(each, "target", None), "id", None))
                    for each in ast.walk(tree)
                }
                is_own = ast.unparse(node.value) == "self" or node.attr in defined
                assert is_own or node.attr in allowed, (module, node.attr)
            if isinstance(node, ast.ImportFrom) and node.module:
                assert not any(a.name[0] == "_" for a in node.names), (module, node.module)


def test_shapes_are_checked_while_the_tests_run():
    from igs_jax.solvers.cholesky import sample

    with pytest.raises(TypeError, match="Type-check error"):
        sample(jax.numpy.ones((2, 3)), jax.numpy.ones(2))


def test_objects_read_well_at_a_prompt():
    geometry = igs.Geometry([flat_patch((k, k + 1), (0, 1)) for k in range(3)], unit="m")
    assert repr(geometry) == "Geometry(3 surface patches, 2 joins, 3.162 m across)"
    assert repr(SPACE).startswith("Space(81 functions of degree 3 x 3 on Geometry(1 surface patch,")
    smoother = igs.Smoother(SPACE, SITES)
    fit = smoother.fit(VALUES)
    assert repr(fit).startswith("Fit(100 readings, edf ") and len(repr(fit)) < 80
    assert "<th>edf</th>" in fit._repr_html_()
    assert repr(jax.vmap(smoother.fit)(np.tile(VALUES, (4, 1)))) == "Fit(a batch, shape (4,))"
