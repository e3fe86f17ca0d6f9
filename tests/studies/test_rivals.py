"""Other methods in a study, against closed forms and against our own fits."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import igs_jax as igs
from tests.common import CYLINDER, NEW, POINTS, SITES, SPACE, close, flat_patch, position

KEY, NOISE, COUNT = jax.random.key(0), 0.2, 40


def plane(points):
    return 1 + 2 * points[:, 0] + 0.5 * points[:, 2]


def study_of(estimator, count=COUNT, points=SITES, noise=NOISE, **options):
    options = {"at": NEW, "estimator": estimator} | options
    return igs.monte_carlo(SPACE, points, plane, noise, KEY, count, **options)


def regression(xp):
    """Least squares with a known noise, which is unbiased for `plane` and has exact intervals."""

    def estimator(points, values, at):
        columns, new = (xp.column_stack([xp.ones(len(each)), each]) for each in (points, at))
        weights = new @ xp.linalg.pinv(columns)
        return weights @ xp.asarray(values), NOISE * xp.linalg.norm(weights, axis=1), 4

    return estimator


def test_a_regression_has_its_exact_moments_in_numpy_and_in_jax():
    calls = []

    def counted(*arguments):
        calls.append(None)
        return regression(jnp)(*arguments)

    batched, in_turn = study_of(counted, 2000), study_of(regression(np), chunk_size=15)
    assert len(calls) < 10
    close(in_turn.mise, batched.mise[:COUNT])
    std = regression(np)(POINTS, POINTS[:, 0], position(CYLINDER, NEW))[1]
    found = batched.performance()
    close(found["model_se"].value, np.sqrt(np.mean(std**2)))
    exact = {"coverage": 0.95, "mse": np.mean(std**2), "integral_bias": 0, "force_bias": 0}
    for name, value in exact.items():
        assert np.all(np.abs(found[name].value - value) <= 3 * found[name].std + 1e-12), name
    assert found["edf"].value == 4 and np.isnan(found["integral_coverage"].value)
    assert "nan" not in batched.summary() + repr(batched)


def test_the_totals_errors_are_integrals_of_the_fields():
    study = study_of(lambda points, values, at: plane(at) + at[:, 0], 2)
    found = study.performance()
    close([found["mise"].value, found["integral_bias"].value], [0.5, 2], 1e-6)
    close(found["force_bias"].value, np.array([-np.pi / 2, -1, 0]), 1e-6)
    assert np.isnan(found["coverage"].value) and np.isnan(study.coverage).all()


@pytest.mark.slow
@pytest.mark.parametrize("points", [SITES, lambda key: igs.Sites(jax.random.uniform(key, (90, 2)))])
def test_our_own_fit_as_a_rival_gives_our_own_study(points):
    def own(points, values, at):
        fit = igs.fit(SPACE, points, values, lam=1e-3)
        return fit.predict(at), fit.std(at), fit.edf

    ours, rival = study_of(None, 6, points, lam=1e-3), study_of(own, 6, points)
    for name in ("mise", "mse", "edf", "bias"):
        close(getattr(rival, name), getattr(ours, name), 1e-6)
    for name in ("model_se", "integral_bias", "force_empirical_se"):
        close(rival.performance()[name].value, ours.performance()[name].value, 1e-6)


def test_a_rival_that_fails_is_counted_and_stops_nothing():
    firsts = []

    def fragile(points, values, at):
        firsts.append(float(values[0] - plane(points)[0]))
        points[:], at[:] = 0, 0  # It must not spoil the next repetition's input.
        if firsts[-1] > 0.1:
            raise RuntimeError("no luck")
        return np.full(len(at), np.nan if firsts[-1] < -0.1 else values.mean())

    with pytest.warns(UserWarning, match="repetitions failed.*RuntimeError.*no luck"):
        study = study_of(fragile)
    failed = np.abs(firsts) > 0.1
    assert len(firsts) == COUNT and 10 < failed.sum() < 35
    assert np.array_equal(study.status == igs.Status.ESTIMATOR_FAILED, failed)
    close(study.performance()["mise"].value, np.asarray(study.mise)[~failed].mean())


@pytest.mark.slow
def test_code_that_one_trace_cannot_stand_for_is_called_each_time():
    random = np.random.default_rng(0)

    def forgiving(points, values, at):
        try:
            return regression(np)(points, values, at)
        except Exception:
            return np.zeros(len(at))

    def by_callback(points, values, at):
        field = jax.ShapeDtypeStruct(at.shape[:1], at.dtype)
        return jax.pure_callback(
            lambda y: regression(np)(points, np.asarray(y), at)[0], field, values
        )

    for estimator in (forgiving, by_callback):
        close(study_of(estimator).mise, study_of(regression(np)).mise)
    study = study_of(lambda points, values, at: plane(at) + 0 * values[0] + random.normal())
    assert len(np.unique(study.mise)) == COUNT


@pytest.mark.slow
def test_a_rival_has_a_gradient_and_takes_any_draw():
    def mise(shrinkage):
        def estimator(*arguments):
            return shrinkage * regression(jnp)(*arguments)[0]

        return study_of(estimator).mise.mean()

    close(jax.grad(mise)(0.9), (mise(0.91) - mise(0.89)) / 0.02)
    with pytest.raises(ValueError, match="must be JAX code"):
        jax.jit(lambda noise: study_of(regression(np), noise=noise))(0.1)

    def shifted(key, field):
        return field + 3 + NOISE * jax.random.normal(key, field.shape)

    close(
        study_of(regression(np), noise=None, draw=shifted).bias, study_of(regression(np)).bias + 3
    )


@pytest.mark.slow
def test_parts_with_no_readings_are_left_out_as_they_are_for_us():
    apart = igs.Space(igs.Geometry([flat_patch((0, 1), (0, 1)), flat_patch((2, 3), (0, 1))]))

    def wrong_on_the_second(points, values, at):
        return plane(at) + np.where(at[:, 0] < 1.5, 1, 10)

    with pytest.warns(UserWarning, match="left out of the fit: face 1"):
        study = igs.monte_carlo(apart, SITES, plane, NOISE, KEY, 2, estimator=wrong_on_the_second)
    close([study.mise, study.mse], [np.ones(2), np.ones(2)])


def test_what_does_not_go_with_a_rival_is_refused_by_name():
    for name, value in {
        "tune": True,
        "lam": 1.0,
        "criterion": igs.REML(),
        "statistic": len,
    }.items():
        with pytest.raises(ValueError, match=f"estimator cannot be combined with {name}"):
            study_of(regression(np), **{name: value})
    with pytest.raises(ValueError, match="estimator cannot be combined with Averages"):
        study_of(regression(np), points=igs.Averages(SITES, np.arange(100) // 2))
    with pytest.raises(ValueError, match=r"field has shape \(100,\).*quadrature nodes"):
        study_of(lambda points, values, at: values)


def test_a_factorial_table_sets_each_cell_against_its_own_reference(tmp_path):
    def statistic(fit):
        return {"lift": fit.force().value[1], "bias": fit.edf, "both": fit.residuals[:2]}

    methods = {"fit": {"statistic": statistic}, "<$plane>": {"estimator": regression(np)}}
    studies = {
        (name, noise): study_of(**{"estimator": None} | options, noise=noise)
        for name, options in methods.items()
        for noise in (0.4, 0.1)
    }
    factors, measures = ("method", "noise"), ["mise", "edf", "lift", "bias", "both_1"]
    table = igs.compare(studies, {"method": "fit"}, factors=factors, measures=measures)
    assert table.paired == {("<$plane>", 0.4): True, ("<$plane>", 0.1): True}
    table.to_csv(tmp_path / "table.csv")
    found = pd.read_csv(tmp_path / "table.csv").set_index(list(factors))
    for noise in (0.4, 0.1):
        ours, change = studies["fit", noise], found.loc["<$plane>", noise]
        paired = pd.Series(np.asarray(studies["<$plane>", noise].mise - ours.mise))
        close(change[["mise_difference", "mise_difference_mcse"]], [paired.mean(), paired.sem()])
        means = [each.mean() for each in (ours.edf, ours.statistics["lift"], ours.edf, ours.lam)]
        close(found.loc["fit", noise][["edf", "lift", "statistic_bias", "lam"]], means)
    head = str(table).splitlines()[1].split()
    assert head[:6] == ["method", "noise", "failed", "mise", "edf", "lift"]
    assert "statistic_bias" in str(table) and "&lt;$plane&gt;" in table._repr_html_()
    assert str(igs.compare(studies)).count("force_bias_x") == 1
    figure = igs.plots.comparison(table, x="noise")
    figure.savefig(tmp_path / "figure.png")
    for line, name in zip(figure.axes[0].lines, methods, strict=True):
        close(line.get_xydata(), np.column_stack([[0.1, 0.4], found.mise[name][::-1]]))
    assert [each.get_text() for each in figure.legends[0].get_texts()] == [*methods]
    faults = {
        "give compare its factors": {"reference": {"method": "fit"}},
        "one level for each": {"factors": ["method"]},
        "names 'n'": {"factors": factors, "reference": {"n": 1}},
        r"needs the reference \('tune', 0.4\)": {
            "factors": factors,
            "reference": {"method": "tune"},
        },
    }
    for message, options in faults.items():
        with pytest.raises(ValueError, match=message):
            igs.compare(studies, **options)
