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
    *("times", "runtime", "geometry", "penalties", "solvers", "spaces", "model", "selection"),
    *("posterior", "estimation", "series", "tuning", "io", "api", "engineering", "studies"),
    *("plots", "cli"),
]
TREES = {
    path.relative_to(PACKAGE).with_suffix("").parts: ast.parse(path.read_text(encoding="utf-8"))
    for path in PACKAGE.rglob("*.py")
}


def imports_of(module):
    """The package's modules that one imports, wherever in the file, and for annotations too."""
    found = set()
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.ImportFrom) and node.level:
            source = (*module[: -node.level], *(node.module.split(".") if node.module else ()))
            found |= {source, *((*source, alias.name) for alias in node.names)}
    return found & TREES.keys()


def modules_using(name):
    return {
        module
        for module, tree in TREES.items()
        if any(getattr(node, "id", None) == name for node in ast.walk(tree))
    }


def test_no_import_goes_up_a_layer_or_round_a_cycle():
    graph = {module: imports_of(module) for module in TREES if not module[0].startswith("__")}
    assert ("api", "inputs") in graph["api", "fitting"] and ("cli", "demo") in graph["cli", "app"]
    for module, imported in graph.items():
        rank = LAYERS.index(module[0]) if len(module) > 1 else -1
        assert all(len(each) == 1 or LAYERS.index(each[0]) <= rank for each in imported), module
    graphlib.TopologicalSorter(graph).prepare()


def test_no_class_name_is_used_twice():
    nodes = [node for tree in TREES.values() for node in ast.walk(tree)]
    names = [node.name.lstrip("_") for node in nodes if isinstance(node, ast.ClassDef)]
    assert "Fit" in names and not [name for name in set(names) if names.count(name) > 1]


def test_the_numerical_core_does_not_ask_whether_it_is_traced():
    core = {"solvers", "selection", "estimation", "tuning", "series"}
    warning_users = {("series", "fitted"), ("series", "summary")}  # They warn only outside a trace.
    asking = {module[0] for module in modules_using("is_traced") - warning_users}
    assert "api" in asking and not asking & core


def test_precision_is_asked_about_only_at_the_boundary():
    where_input_enters = {"api/inputs", "api/smoother", "geometry/locating", "studies/monte_carlo"}
    float32_solver = {"selection/single", "posterior/modal"}
    asking = {"/".join(module) for module in modules_using("has_x64") if module[0] != "runtime"}
    assert float32_solver <= asking <= float32_solver | where_input_enters


def test_the_tests_of_the_interface_import_no_internal_module():
    paths = [*Path(__file__).parent.glob("api/*.py"), *Path(__file__).parent.glob("cli/*.py")]
    nodes = [node for path in paths for node in ast.walk(ast.parse(path.read_text("utf-8")))]
    sources = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    assert "tests.internals" in sources
    assert not [source for source in sources if source.startswith("igs_jax.")]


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
