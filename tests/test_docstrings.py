"""Every public function and class shows an example, which runs and prints what it claims."""

import doctest
import inspect
import re
from pathlib import Path

import pytest
from matplotlib import pyplot

import igs_jax as igs

PUBLIC = {
    prefix + name: getattr(module, name)
    for prefix, module in {
        "": igs,
        "families.": igs.families,
        "plots.": igs.plots,
        "shapes.": igs.shapes,
    }.items()
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}
# Examples with these functions or arguments compile for long.
SLOW = re.compile(r"igs\.(tune|Objective|monte_carlo)\(|family=|forces=True")


@pytest.fixture(scope="module")
def shared():
    """The inputs that the reference sets up for all examples."""
    page = (Path(__file__).parent.parent / "docs" / "reference.md").read_text()
    (code,) = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    scope = {"__name__": __name__}
    exec(code, scope)
    return scope


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] if SLOW.search(each.__doc__) else [])
        for name, each in PUBLIC.items()
    ],
)
def test_the_example_of(name, shared, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, shared, name, None, None)
    assert test.examples, "there is none"
    failed, _ = doctest.DocTestRunner(verbose=False).run(test)
    pyplot.close("all")
    assert not failed
    for written in re.findall(r'"(\w+\.(?:png|html|vtu))"', PUBLIC[name].__doc__):
        assert Path(written).stat().st_size > 5000
