"""The files that each release saved, and the results that they must still give.

To pin a release, give it an entry in `RECIPES`, check out its source, and run
`python -m tests.release COMMIT`. All data are synthetic.
"""

import contextlib
import json
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import igs_jax as igs


class UnderTension(igs.Penalty):
    tension: jax.Array

    def integrand(self, f, at):
        return jnp.concatenate([f.hessian.ravel(), self.tension * f.slope])


class Akaike(igs.Criterion):
    def score(self, trial):
        return trial.rss * jnp.exp(2 * trial.edf / trial.count)


def plate(x, y, z=0.0):
    return igs.Nurbs([[[a, b, z] for b in y] for a in x], [(0, 0, 1, 1)] * 2, 1)


def readings(geometry, count):
    """Sites, and noisy values of a smooth function."""
    sites = geometry.sample(jax.random.key(0), count)
    points = np.asarray(geometry.position(sites))
    noise = 0.1 * np.random.default_rng(0).normal(size=count)
    return sites, np.sin(3 * points[:, 0]) + points[:, -1] ** 2 + noise


def first_recipes():
    shell = igs.Geometry(igs.shapes.quarter_cylinder(), unit="m")
    space = igs.Space(shell, 3, (7, 7))
    random = np.random.default_rng(1)
    columns = random.normal(size=(60, 2)) + np.array([0, 50])
    weights = random.uniform(0.5, 2, 60) * (np.arange(60) != 7)

    def on_shell(method=igs.fit, shift=0.0, **options):
        def make():
            sites, values = readings(shell, 60)
            return method(space, shell.position(sites), values + shift, **options)

        return make

    def on(geometry, size, count):
        return lambda: igs.fit(igs.Space(geometry, size=size), *readings(geometry, count))

    def stream(**options):
        sites, values = readings(shell, 60)
        chunks = [(sites[k::2], values[k::2], weights[k::2]) for k in range(2)]
        return igs.fit_stream(space, chunks, **options)

    def many_patches():
        outline = [[0, 0], [1, 0], [1, 1], [0, 1]]
        hole = [[0.3, 0.3], [0.7, 0.35], [0.5, 0.7]]
        patches = [plate((0, 1), (0, 1)), plate((2, 1), (0, 0.4)), plate((1, 2), (0.4, 1))]
        trims = [[outline, hole], None, None]
        sites, values = readings(igs.Geometry(patches, trims=trims), 80)
        lonely = plate((0, 0.5), (0, 0.5), 1.0)
        whole = igs.Geometry([*patches, lonely], trims=[*trims, None], faces=[2, 3, 5, 8])
        return igs.fit(igs.Space(whole, 2, 110), sites, values)

    equation = igs.PDE(np.diag([1.0, 2.0, 0.5]), (0, 0, 0.5), 2.0, lambda x: 9 * jnp.sin(3 * x[0]))
    edges = [
        igs.Boundary(lambda x: jnp.sin(3 * x[0]), edges="v0"),
        igs.Boundary(slope=4.0, edges=[(0, "v1")]),
    ]
    return {
        "thin_plate": on_shell(penalty=igs.ThinPlate(0.5, 0.7, (0, 1, 1)), weights=weights),
        "laplace_beltrami": on_shell(penalty=igs.LaplaceBeltrami(), criterion=igs.GCV(1.2, 1.0)),
        "pde": on_shell(penalty=equation, boundary=edges),
        "clamped": on_shell(boundary=igs.Boundary.clamped(), lam=1e-3),
        "reml_cholesky": on_shell(criterion=igs.REML(), solver="cholesky"),
        "folds_direct": on_shell(criterion=igs.CrossValidation(folds=5), solver="direct"),
        "groups": on_shell(criterion=igs.CrossValidation(np.arange(60) % 7), solver="spectral"),
        "covariates_banded": on_shell(shift=columns @ [2, -1], covariates=columns, solver="banded"),
        "robust": on_shell(shift=5.0 * (np.arange(60) == 44), robust=True),
        "own_code": on_shell(penalty=UnderTension(jnp.array(2.0)), criterion=Akaike()),
        "tuned": on_shell(igs.tune, criterion=igs.GCV()),
        "stream": stream,
        "stream_with_boundary": lambda: stream(boundary=edges[0], criterion=igs.REML()),
        "many_patches": many_patches,
        "few_points_on_a_sphere": on(igs.shapes.sphere(), 90, 40),
        "curve": on(igs.shapes.circle(), 20, 50),
        "solid": lambda: igs.fit(
            igs.Space(igs.shapes.box(), 2, (4, 4, 3)), *readings(igs.shapes.box(), 70)
        ),
    }


def second_recipes():
    shell = igs.Geometry(igs.shapes.quarter_cylinder(), unit="m")
    space = igs.Space(shell, 3, (7, 7))
    families = igs.families
    random = np.random.default_rng(2)
    sites, values = readings(shell, 60)
    field = values / 3
    hours = random.uniform(2, 9, 60)
    counts = random.poisson(hours * np.exp(field))
    spread_counts = random.negative_binomial(3, 3 / (3 + 5 * np.exp(field)))
    trials = random.integers(5, 30, 60)
    shares = random.binomial(trials, 1 / (1 + np.exp(1 - 2 * field))) / trials
    positive = np.exp(field) * random.gamma(20, 1 / 20, 60)
    runs = values[:, None] * [1, 2, -1] + 0.1 * random.normal(size=(60, 3))
    cover, covering = readings(shell, 300)
    tiles = (np.asarray(cover.parameters) * 5).astype(int) @ [5, 1]
    means = np.bincount(tiles, covering) / np.bincount(tiles)

    def fit(values, **options):
        return lambda: igs.fit(space, sites, values, **options)

    def with_a_fitted_baseline():
        known = igs.fit(igs.Space(shell, 3, (8, 8)), cover, covering)
        return igs.fit(space, sites, 2 * values, baseline=known)

    def with_a_balance():
        totals = {"force": (-3.3, np.nan, np.nan), "moment": (np.nan, -4.9, np.nan)}
        return igs.tune(space, sites, values).given(**totals, std=0.05, about=(0, 0, 0.1))

    return {
        "tuned": lambda: igs.tune(shell, sites, values),
        "tuned_robustly": lambda: igs.tune(
            space, sites, values + 5.0 * (np.arange(60) == 44), robust=True
        ),
        "tuned_poisson": lambda: igs.tune(
            space, sites, counts, family=families.Poisson(), offset=np.log(hours)
        ),
        "poisson": fit(counts, family=families.Poisson(), offset=np.log(hours)),
        "negative_binomial": fit(spread_counts, family=families.NegativeBinomial()),
        "binomial": fit(shares, family=families.Binomial(trials)),
        "gamma": fit(positive, family=families.Gamma(), criterion=igs.GCV()),
        "quantile": fit(values, family=families.Quantile(0.8)),
        "averages": lambda: igs.fit(space, igs.Averages(cover, tiles), means),
        "function_baseline": fit(values, baseline=lambda x: jnp.sin(2.8 * x[0])),
        "fitted_baseline": with_a_fitted_baseline,
        "balance": with_a_balance,
        "shared_penalty": lambda: jax.tree.map(lambda a: a[1], igs.tune(space, sites, runs)),
    }


def third_recipes():
    shell = igs.Geometry(igs.shapes.quarter_cylinder(), unit="m")
    space = igs.Space(shell, 3, (7, 7))
    random = np.random.default_rng(3)
    sites, values = readings(shell, 60)
    drift = random.normal(size=60)
    hours = np.array([0, 1, 2, 4, 7, 8])
    dates = np.datetime64("2024-03-31T06:00") + hours * np.timedelta64(1, "h")
    table = values[:, None] * np.cos(hours / 5) + 0.05 * random.normal(size=(60, 6))
    table[random.random(table.shape) < 0.15] = np.nan
    spiked = table + 4.0 * np.outer(np.arange(60) == 44, hours == 2)

    def extended():
        floor = plate((0, 1), (0, 1))
        wall = igs.Nurbs([[[1, b, z] for b in (0, 1)] for z in (0, 0.5)], [(0, 0, 1, 1)] * 2, 1)
        corner = igs.Space(igs.Geometry([floor, wall]), 2, 60)
        return igs.tune(corner, *readings(igs.Geometry(floor), 60), extend=True)

    def on_a_mesh():
        x, y = np.indices((7, 7)).reshape(2, -1) / 6
        low = np.arange(49).reshape(7, 7)[:-1, :-1].ravel()
        triangles = np.vstack([low[:, None] + [0, 7, 8], low[:, None] + [0, 8, 1]])
        hill = igs.to_geometry((np.column_stack([x, y, 0.3 * np.sin(2 * x) * y]), triangles))
        return igs.fit(igs.Space(hill, size=49), *readings(hill, 60))

    def on_an_outline():
        lake = igs.shapes.polygon(
            [(0, 0), (2, 0), (2, 1), (0, 1.5)], [[(1, 0.3), (1.4, 0.4), (1, 0.8)]]
        )
        return igs.fit(igs.Space(lake, size=64), *readings(lake, 60))

    def series():
        return igs.tune(space, sites, table, along=dates)

    return {
        "tuned_with_a_trend": lambda: igs.tune(space, sites, values + drift, covariates=drift),
        "extended": extended,
        "on_a_mesh": on_a_mesh,
        "on_an_outline": on_an_outline,
        "single_precision": lambda: igs.Smoother(space, sites).astype(jnp.float32).fit(values),
        "series": series,
        "series_at_one_date": lambda: series().at(dates[3]),
        "robust_periodic_series": lambda: igs.tune(
            space, sites, spiked, along=hours, period=31.4, robust=True
        ),
    }


def fourth_recipes():
    shell = igs.Geometry(igs.shapes.quarter_cylinder(), unit="m")
    space = igs.Space(shell, 3, (7, 7))
    random = np.random.default_rng(4)
    sites, values = readings(shell, 120)
    depth, hour = random.uniform(1, 5, 120), random.uniform(0, 24, 120)
    kelvin = 293 + 2 * random.normal(size=120)
    group = np.arange(120) % 6
    effects = 0.5 * random.normal(size=6)[group]
    days = np.datetime64("2021-03-01") + group
    total = values + np.cos(2 * depth) + np.sin(hour * np.pi / 12) + 0.05 * (kelvin - 293) + effects
    counts = random.poisson(5 * np.exp(values / 3 + effects))
    uneven = values + np.asarray(sites.parameters)[:, 1] ** 2 * random.normal(size=120)

    def with_terms(method):
        terms = {
            "kelvin": kelvin,
            "depth": igs.Smooth(depth),
            "scanner": igs.RandomEffect(np.array(["a", "b", "1.10", "1.1", "7", "x y"])[group]),
            "hour": igs.Smooth(hour, 6, period=24),
        }
        return lambda: method(space, sites, total, covariates=terms)

    def with_a_balance():
        terms = {"year": igs.RandomEffect(2015 + group), "kelvin": kelvin - 293}
        fit = igs.fit(space, sites, values + effects, covariates=terms)
        return fit.given(force=(-1.0, np.nan, np.nan), std=0.5)

    def in_degrees():
        corners = [[31.6, -2.9], [34.8, -2.5], [34.2, 0.4], [31.9, 0.1], [31.6, -2.9]]
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "lake.geojson")
            path.write_text(json.dumps({"type": "Polygon", "coordinates": [corners]}))
            lake = igs.read_geometry(path)
        points = np.random.default_rng(5).uniform([32, -2.4], [34.1, 0], (60, 2))
        field = np.sin(points[:, 0]) + points[:, 1] + 0.1 * np.cos(np.arange(60) ** 2)
        return igs.fit(igs.Space(lake, size=64), points, field)

    return {
        "terms": with_terms(igs.fit),
        "tuned_terms": with_terms(igs.tune),
        "counts_by_day": lambda: igs.fit(
            space,
            sites,
            counts,
            family=igs.families.Poisson(),
            covariates={"day": igs.RandomEffect(days)},
        ),
        "terms_and_a_balance": with_a_balance,
        "varying_noise": lambda: igs.tune(space, sites, uneven, noise="varying"),
        "known_noise": lambda: igs.fit(space, sites, values, sigma=0.1),
        "in_degrees": in_degrees,
    }


# For each release, what makes its samples: by their names, a function that gives each fit.
RECIPES = {
    "d21918a": first_recipes,
    "d7ca11c": second_recipes,
    "61b9f3d": third_recipes,
    "13fa99f": fourth_recipes,
}

# Where the samples' terms are asked for. The last label of each random effect is new.
TERMS_AT = {
    "depth": [1.5, 2.0, 3.0, 4.0, 4.5],
    "hour": [0.0, 6.0, 13.0, 18.0, 30.0],
    "kelvin": [290.0, 293.0, 296.0, 0.0, 1.0],
    "scanner": ["a", "1.10", "1.1", "7", "z"],
    "year": [2015, 2016, 2020, 2015, 1999],
    "day": ["2021-03-01", "2021-03-02", "2021-03-06", "2021-03-01", "2022-01-01"],
}


def terms_outcome(fit, sites):
    """The numbers that a user reads off a fit's smooths and random effects."""
    found, named = {}, {}
    for name, at in TERMS_AT.items():
        with contextlib.suppress(ValueError), warnings.catch_warnings(action="ignore"):
            effect, named[name] = fit.term(name, at), at
            if name != "kelvin":
                found |= {name: effect.value, f"{name}_std": effect.std}
    if named:
        with warnings.catch_warnings(action="ignore"):
            found["with_terms"] = fit.predict(sites, named)
            found["with_terms_std"] = fit.std(sites, covariates=named)
    return found


def series_outcome(series, sites):
    """The numbers that a user reads off a series, with its field and slope between two runs."""
    names = ("along", "fitted", "fitted_std", "tap_errors", "residuals", "sigma2", "status")
    found = {name: np.asarray(getattr(series, name)).tolist() for name in names}
    if series.outliers is not None:
        found["outliers"] = np.asarray(series.outliers).tolist()
    t = np.mean(series.along[2:4])
    slope = series.slope(t).force()
    found |= {"slope": slope.value.tolist(), "slope_std": slope.std.tolist()}
    between = outcome(series.at(t), sites)
    return found | {name: between[name] for name in ("prediction", "std", "force", "force_std")}


def outcome(fit, sites, faces=None):
    """The numbers that a user reads off a fit, with the totals over those faces."""
    if isinstance(fit, igs.Series):
        return series_outcome(fit, sites)
    names = ("lam", "edf", "sigma2", "score", "n", "status", "beta", "fitted", "residuals")
    found = {name: getattr(fit, name) for name in names}
    found["prediction"] = fit.predict(sites)
    found["std"] = fit.std(sites)
    found["std_frequentist"] = fit.std(sites, "frequentist")
    found["beta_std"] = fit.beta_std()
    estimates = {"integral": fit.integral(faces=faces)}
    if len(fit.space.degrees) < 3:
        estimates |= {
            "force": fit.force(faces=faces),
            "moment": fit.moment((0.1, 0.2, 0.3), faces=faces),
        }
    for name, estimate in estimates.items():
        found[name] = estimate.value
        found[f"{name}_std"] = estimate.std
    if len(fit.fitted):
        found["leverages"] = fit.leverages()
    if not isinstance(fit.family, igs.families.Gaussian):
        found["mean"] = fit.predict(sites, scale="response")
        found["deviance_residuals"] = fit.deviance_residuals()
    if fit.outliers is not None:
        found["outliers"] = fit.outliers
    if len(sites) == 5:
        found |= terms_outcome(fit, sites)
    if isinstance(fit.family, igs.families.Gaussian):
        found["noise"] = fit.noise(sites)
    return {name: np.asarray(value).tolist() for name, value in found.items()}


def is_tuned_adaptively(fit):
    return fit.tuning is not None and getattr(fit.penalty, "stiffness", None) is not None


def pin_the_command(folder):
    """A geometry and a table, and the summary and fit that `igs fit` wrote for them."""
    shell = igs.Geometry(igs.shapes.quarter_cylinder(), unit="m")
    igs.write_geometry(shell, folder / "shell.json")
    sites, values = readings(shell, 60)
    rows = np.column_stack([shell.position(sites), values, np.cos(np.arange(60))])
    np.savetxt(folder / "taps.csv", rows, "%.6f", ",", header="a,b,c,cp,drift", comments="")
    with tempfile.TemporaryDirectory() as out:
        words = ["fit", folder / "shell.json", folder / "taps.csv", *COMMAND_FLAGS, "--out", out]
        subprocess.run([sys.executable, "-m", "igs_jax", *map(str, words)], check=True)
        (folder / "summary.json").write_bytes(Path(out, "summary.json").read_bytes())
        (folder / "command.npz").write_bytes(Path(out, "cp.npz").read_bytes())


COMMAND_FLAGS = [
    *("--xyz", "a,b,c", "--value", "cp", "--covariate", "drift", "--size", "49", "--no-tune"),
    *("--dynamic-pressure", "600", "--reference-area", "2", "--alpha", "3"),
]


PROBES = [[0.1, 0.2], [0.5, 0.5], [1.0, 0.9]]


def pin(release):
    folder = Path(__file__).parent / "samples" / f"release_{release}"
    folder.mkdir()
    expected = {}
    for name, make in RECIPES[release]().items():
        make().save(folder / f"{name}.npz")
        fit = igs.load(folder / f"{name}.npz")
        sites = fit.space.geometry.sample(jax.random.key(5), 5)
        at = {"parameters": sites.parameters.tolist(), "patch": sites.patch.tolist()}
        at_points = {"points": fit.space.geometry.position(sites).tolist()}
        expected[name] = {"sites": at, **at_points, "outcome": outcome(fit, sites)}
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
    pin_the_command(folder)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    pin(sys.argv[1])
