"""Results show their numbers, at a prompt and in a notebook."""

import re

import jax
import numpy as np

import igs_jax as igs
from tests.common import CYLINDER, SITES, SPACE, VALUES, position


def cells(result):
    return re.findall(r"<t[dh][^>]*>(.*?)</t[dh]>", result._repr_html_())


def test_an_estimate_prints_with_its_error():
    number = igs.Estimate(np.array(-3.3333), np.array(0.0204), np.array(0.0204**2))
    assert str(number) == "-3.333 ± 0.020" and f"{number:.2f}" == "-3.33 ± 0.02"
    assert cells(number)[-2:] == ["-3.333 ± 0.020", "-3.3733 to -3.2933"]
    std = np.array([0.1, 2, 1e-17])
    vector = igs.Estimate(np.array([1, 250, 1e-16]), std, np.diag(std**2))
    assert repr({"F": vector}) == "{'F': [1.00 ± 0.10, 250.0 ± 2.0, 0 ± 0]}"
    batch = igs.Estimate(np.arange(5000.0), np.ones(5000), np.ones(5000))
    assert str(batch).endswith("4,999.0 ± 1.0]") and len(str(batch)) < 200 > len(cells(batch))
    texts = []
    jax.eval_shape(lambda traced: texts.append(repr(traced)), number)
    assert texts[0].startswith("Estimate(") and "Shape" in repr(jax.eval_shape(lambda: number))


def test_no_result_prints_a_shape_in_place_of_its_numbers():
    smoother = igs.Smoother(SPACE, SITES)
    fit, fits = smoother.fit(VALUES), jax.vmap(smoother.fit)(np.tile(VALUES, (4, 1)))
    grid = igs.Sites(np.indices((9, 2)).reshape(2, -1).T / [8, 1])
    mesh = (position(CYLINDER, grid), 2 * np.arange(8)[:, None] + [0, 2, 3, 1])
    cut, transfer = fit.cut((0, 0, 1), (0, 0, 1)), igs.transfer(fit, mesh)
    tuning = igs.Tuning(*map(jax.numpy.asarray, (True, 12, 0.25)))
    tables = [fit, fits, fit.force(), cut, transfer, tuning]
    others = [igs.loads(fit), fit.sites, igs.ThinPlate(), igs.families.NegativeBinomial(2.0)]
    for result in tables + others:
        assert not re.search(r"(f64|i32|bool)\[", str(result)), type(result)
    assert all(len(cells(each)) >= 8 for each in tables)
    assert str(fits).splitlines()[-1].split()[:3] == ["3", f"{fit.lam:.5g}", f"{fit.edf:.2f}"]
    assert str(cut.force) in str(cut) and "converged=True, steps=12" in str(tuning)
