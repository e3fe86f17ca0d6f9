"""The rules of docs/architecture.md."""

import ast
import graphlib
from pathlib import Path

import jax
import numpy as np
import pytest

import igs_jax as igs
from tests.common import SITES, SPACE, VALUES, close, flat_patch

PACKAGE = Path(igs.__file__).parent
LAYERS = [
    *(
        "times",
        "runtime",
        "geometry",
        "penalties",
        "solvers",
        "spaces",
        "model",
        "selection",
        "posterior",
    ),
    *("estimation", "series", "io", "api", "engineering", "studies", "plots", "cli"),
]
# Three public methods hand their work to an outer layer, which they import when they are called.
HANDED_OVER = {
    ("posterior", "fitted"): {("engineering", "balance"), ("io", "saved_fits")},
    ("selection", "objective"): {("api", "tuning")},
}
TREES = {
    path.relative_to(PACKAGE).with_suffix("").parts: ast.parse(path.read_text(encoding="utf-8"))
    for path in PACKAGE.rglob("*.py")
}


def imports_of(module):
    """The package's modules that one imports at run time, wherever in the file it does so."""
    found = set()
    guards = [n for n in TREES[module].body if ast.unparse(n).startswith("if TYPE_CHECKING")]
    for_annotations = {node for guard in guards for node in ast.walk(guard)}
    for node in set(ast.walk(TREES[module])) - for_annotations:
        if isinstance(node, ast.ImportFrom) and node.level:
            source = (*module[: -node.level], *(node.module.split(".") if node.module else ()))
            found |= {source, *((*source, alias.name) for alias in node.names)}
    return found & TREES.keys()


def test_no_import_goes_up_a_layer_or_round_a_cycle():
    graph = {module: imports_of(module) for module in TREES if not module[0].startswith("__")}
    assert ("api", "inputs") in graph["api", "fitting"] and ("cli", "demo") in graph["cli", "app"]
    for module, outer in HANDED_OVER.items():
        assert outer <= graph[module]
        graph[module] -= outer
    for module, imported in graph.items():
        rank = LAYERS.index(module[0]) if len(module) > 1 else -1
        assert all(len(each) == 1 or LAYERS.index(each[0]) <= rank for each in imported), module
    graphlib.TopologicalSorter(graph).prepare()


def test_no_class_name_is_used_twice():
    nodes = [node for tree in TREES.values() for node in ast.walk(tree)]
    names = [node.name.lstrip("_") for node in nodes if isinstance(node, ast.ClassDef)]
    assert "Fit" in names and not [name for name in set(names) if names.count(name) > 1]


def test_the_numerical_core_does_not_ask_whether_it_is_traced():
    asking = {
        module[0]
        for module, tree in TREES.items()
        if any(getattr(node, "id", None) == "is_traced" for node in ast.walk(tree))
    }
    assert "api" in asking and not asking & {"solvers", "selection", "estimation", "series"}


def test_shapes_are_checked_while_the_tests_run():
    from igs_jax.solvers.cholesky import sample

    with pytest.raises(TypeError, match="Type-check error"):
        sample(jax.numpy.ones((2, 3)), jax.numpy.ones(2))


def test_a_large_number_in_a_list_does_not_loosen_the_check_of_a_small_one():
    with pytest.raises(AssertionError):
        close([1e-6, 30.0], [2e-6, 30.0], 1e-6)


def test_objects_read_well_at_a_prompt():
    geometry = igs.Geometry([flat_patch((k, k + 1), (0, 1)) for k in range(3)], unit="m")
    assert repr(geometry) == "Geometry(3 surface patches, 2 joins, 3.162 m across)"
    assert repr(SPACE).startswith("Space(81 functions of degree 3 x 3 on Geometry(1 surface patch,")
    smoother = igs.Smoother(SPACE, SITES)
    fit = smoother.fit(VALUES)
    assert repr(fit).startswith("Fit(100 readings, edf ") and len(repr(fit)) < 80
    assert "<th>edf</th>" in fit._repr_html_()
    assert repr(jax.vmap(smoother.fit)(np.tile(VALUES, (4, 1)))) == "Fit(a batch, shape (4,))"
