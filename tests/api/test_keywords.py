"""The keywords that the fitting functions share."""

import inspect

import pytest

import igs_jax as igs
from tests.common import SITES, SPACE, VALUES

TAKERS = [igs.fit, igs.score, igs.tune, igs.adapt, igs.fit_stream, igs.Smoother, igs.Objective]
TAKERS += [igs.monte_carlo, igs.exact_moments]


@pytest.mark.parametrize("function", TAKERS)
def test_help_lists_each_keyword_with_its_default_and_a_wrong_one_is_named(function):
    parameters = inspect.signature(function).parameters
    assert parameters["penalty"].default is None and "keywords" not in parameters
    assert parameters["solver"].default == ("direct" if function is igs.score else "auto")
    with pytest.raises(TypeError, match="unexpected keyword argument 'penality'"):
        function(SPACE, SITES, penality=None)


@pytest.mark.parametrize(
    ("function", "keyword"),
    [(igs.fit, "max_steps"), (igs.adapt, "family"), (igs.tune, "lam"), (igs.Objective, "along")],
)
def test_another_functions_keyword_is_not_ignored(function, keyword):
    with pytest.raises(TypeError, match=f"unexpected keyword argument '{keyword}'"):
        function(SPACE, SITES, VALUES, **{keyword: None})
