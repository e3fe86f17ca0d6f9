"""The coverage of every 95% interval, for each kind of reading, with and without terms.

Each row is one `monte_carlo` study of synthetic readings on the quarter cylinder. A coverage
outside 0.88 to 0.99, by more than two of its Monte Carlo errors, is bold and fails the run.
"""

import argparse
import fnmatch
import itertools
import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import igs_jax as igs
from igs_jax import families

LOWEST, HIGHEST = 0.88, 0.99
READINGS, NEW_SITES = 400, 200
LABELS, LABEL_STD = 20, 0.5
TRIALS = 5
DEPTHS = np.linspace(0.3, 3.0, 20)  # where the smooth's intervals are checked
COLUMNS = ("Field", "Band", "Mean", "Response", "Force", "Smooth", "β", "Label", "New label",
           "New reading")  # fmt: skip


def truth(points: Any) -> Any:
    return np.sin(4 * points[:, 0]) * np.cos(2.5 * points[:, 2]) + 0.3 * points[:, 2]


class Readings(NamedTuple):
    """A way to draw readings about the predictor, and the options that fit them."""

    draw: Callable[[Any, Any, Any], Any]  # of a key, the predictor and the points
    options: dict[str, Any]
    new: Callable[[Any], Any] | None = None  # a new reading's standard deviation, if it is normal


def _even(points: Any) -> Any:
    return np.full(len(points), 0.3)


def _growing(points: Any) -> Any:
    return 0.1 * 6 ** (points[:, 2] / 2)


def _normal(std: Callable[[Any], Any]) -> Callable[[Any, Any, Any], Any]:
    return lambda key, eta, points: eta + std(points) * jax.random.normal(key, eta.shape)


def _with_outliers(key: Any, eta: Any, points: Any) -> Any:
    first, second = jax.random.split(key)
    return _normal(_even)(first, eta, points) + 4 * jax.random.bernoulli(second, 0.05, eta.shape)


def _above_quantile(key: Any, eta: Any, points: Any) -> Any:
    return _normal(_even)(key, eta, points) - _even(points) * jax.scipy.special.ndtri(0.8)


def _from(family: families.Family, scale: float = 1.0) -> Callable[[Any, Any, Any], Any]:
    return lambda key, eta, _: family.sample(key, family.mean(eta), jnp.asarray(scale))


def kinds(points: Any) -> dict[str, Readings]:
    poisson, binomial, gamma = families.Poisson(), families.Binomial(TRIALS), families.Gamma()
    spread = _from(families.NegativeBinomial(1.5))
    return {
        "normal": Readings(_normal(_even), {}, _even),
        "known noise": Readings(_normal(_growing), {"sigma": _growing(points)}, _growing),
        "varying noise": Readings(_normal(_growing), {"sigma": "varying"}, _growing),
        "robust": Readings(_with_outliers, {"robust": True}, _even),
        "quantile": Readings(_above_quantile, {"family": families.Quantile(0.8)}),
        "Poisson": Readings(_from(poisson), {"family": poisson}),
        "overdispersed": Readings(spread, {"family": poisson}),
        "negative binomial": Readings(spread, {"family": families.NegativeBinomial()}),
        "binomial": Readings(_from(binomial), {"family": binomial}),
        "gamma": Readings(_from(gamma, 0.5), {"family": gamma}),
    }


class Rows(NamedTuple):
    """Some sites, and the covariates there."""

    sites: igs.Sites
    points: np.ndarray
    covariates: dict[str, np.ndarray]

    @staticmethod
    def drawn(geometry: igs.Geometry, seed: int, labels: np.ndarray) -> "Rows":
        random, count = np.random.default_rng(seed), len(labels)
        sites = igs.Sites(random.random((count, 2)))
        covariates = {
            "depth": np.clip(random.lognormal(0, 0.6, count), 0.2, 5),
            "label": labels,
            "gear": random.choice(["net", "trap"], count),
            "kelvin": random.normal(293, 2, count),
        }
        return Rows(sites, np.asarray(geometry.position(sites), float), covariates)

    def effects(self) -> np.ndarray:
        """The sum of the fixed effects, whose β are 0.4 and 0.1."""
        own = self.covariates
        return smooth(own["depth"]) + 0.4 * (own["gear"] == "trap") + 0.1 * own["kelvin"]


def smooth(depth: np.ndarray) -> np.ndarray:
    return 0.6 * np.sin(2 * np.log(depth))


def label_effects(key: Any) -> Any:
    """They are drawn anew in each repetition, since the intervals allow for that."""
    return LABEL_STD * jax.random.normal(jax.random.fold_in(key, 1), (LABELS,), jnp.float32)


def intervals_of(fit: igs.Fit, new: Rows, readings: Readings, has_terms: bool) -> dict[str, Any]:
    found: dict[str, Any] = {"Field": fit.interval(new.sites), "Mean": fit.mean().interval()}
    if fit.lam.dtype == np.float64:  # A batch in single precision has no band.
        found["Band"] = fit.band(new.sites, draws=400)
    covariates = new.covariates if has_terms else None
    if isinstance(fit.family, families.Gaussian | families.Quantile):
        found["Force"] = [end[:2] for end in fit.force().interval()]  # Along z it is 0.
    else:
        found["Response"] = fit.mean(new.sites, covariates, "response").interval()
    if readings.new is not None:
        is_known = isinstance(readings.options.get("sigma"), np.ndarray)
        sigma = readings.new(new.points) if is_known else None
        found["New reading"] = fit.prediction_interval(new.sites, 0.95, covariates, sigma=sigma)
    if has_terms:
        found |= {
            "Smooth": fit.term("depth", DEPTHS).interval(),
            "β": (fit.beta - 1.96 * fit.beta_std(), fit.beta + 1.96 * fit.beta_std()),
            "Label": fit.term("label", np.arange(LABELS)).interval(),
            "New label": fit.term("label", [-1]).interval(),
        }
    return found


def true_totals() -> dict[str, Any]:
    """By the midpoint rule, on a cylinder of radius 1 and height 2 whose normal points outwards."""
    angle, height = (np.indices((400, 400)).reshape(2, -1) + 0.5) / 400 * [[np.pi / 2], [2]]
    points = np.column_stack([np.cos(angle), np.sin(angle), height])
    return {"Mean": truth(points).mean(), "Force": -np.pi * truth(points) @ points[:, :2] / 400**2}


def coverage(
    kind: str, has_terms: bool, tunes: bool, repetitions: int, size: int | None, seed: int = 0
) -> dict[str, tuple[float, float]]:
    """Each interval's coverage, with its Monte Carlo error."""
    geometry = igs.Geometry(igs.shapes.quarter_cylinder())
    rows = Rows.drawn(geometry, 2 * seed, np.arange(READINGS) % LABELS)
    new = Rows.drawn(geometry, 2 * seed + 1, LABELS + np.arange(NEW_SITES))
    readings, key = kinds(rows.points)[kind], jax.random.key(seed)
    own, centre = rows.covariates, rows.effects().mean()
    terms = {"depth": igs.Smooth(own["depth"]), "label": igs.RandomEffect(own["label"])}
    terms |= {"gear": igs.Factor(own["gear"]), "kelvin": own["kelvin"]}

    def draw(key: Any, field: Any) -> Any:
        effects = rows.effects() - centre + label_effects(key)[own["label"]]
        return readings.draw(key, field + has_terms * effects, rows.points)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* that the fit has not seen")
        study = igs.monte_carlo(
            geometry if size is None else igs.Space(geometry, size=size),
            rows.sites,
            truth,
            None,
            key,
            repetitions,
            draw=draw,
            tune=tunes,
            covariates=terms if has_terms else None,
            statistic=lambda fit: intervals_of(fit, new, readings, has_terms),
            **readings.options,
        )

    random, field = np.random.default_rng(seed), truth(new.points)
    new_labels, errors = random.normal(size=(2, repetitions, NEW_SITES))
    predictor = field + has_terms * (new.effects() - centre + LABEL_STD * new_labels)
    # As `monte_carlo` makes the key that it gives to `draw`.
    keys = jax.vmap(lambda i: jax.random.split(jax.random.fold_in(key, i))[0])
    family = readings.options.get("family", families.Gaussian())
    truths = true_totals() | {
        "Field": field,
        "Band": field,
        "Response": family.mean(jnp.asarray(predictor)).mean(axis=1),
        "Smooth": smooth(DEPTHS) - smooth(own["depth"]).mean(),
        "β": np.array([0.4, 0.1]),
        "Label": jax.vmap(label_effects)(keys(np.arange(repetitions))),
        "New label": LABEL_STD * new_labels,
        "New reading": predictor + errors * (readings.new or _even)(new.points),
    }
    found = {}
    for name, (low, high) in study.statistics.items():
        holds = np.reshape((low <= truths[name]) & (truths[name] <= high), (repetitions, -1))
        shares = holds.all(axis=1) if name == "Band" else holds.mean(axis=1)
        # A run with no miss at all would otherwise have an error of 0.
        found[name] = shares.mean(), max(shares.std() / repetitions**0.5, 0.5 / repetitions)
    return found


def is_calibrated(name: str, share: float, error: float) -> bool:
    """A band is for the whole surface, so at some of its sites it may hold more often."""
    return LOWEST - 2 * error <= share and (name == "Band" or share <= HIGHEST + 2 * error)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", default=["*"], help='such as "gamma/terms/*/64"')
    parser.add_argument("--repetitions", type=int, default=100)
    parser.add_argument("--size", type=int, default=120, help="of the basis, or 0 for the default")
    parser.add_argument("--seed", type=int, default=0, help="of the sites and the draws")
    given = parser.parse_args()
    print("| Readings | Terms | Method | Bits |", " | ".join(COLUMNS), "|")
    print("| --- " * (4 + len(COLUMNS)) + "|")
    misses = 0
    levels = kinds(np.zeros((1, 3))), ("none", "terms"), ("fit", "tune"), ("64", "32")
    for row in itertools.product(*levels):
        kind, terms, method, bits = row
        is_wanted = any(fnmatch.fnmatch("/".join(row), pattern) for pattern in given.rows)
        if not is_wanted or (kind, method) == ("varying noise", "fit"):  # Only `tune` learns that.
            continue
        options = (given.repetitions, given.size or None, given.seed)
        with jax.enable_x64(bits == "64"):
            found = coverage(kind, terms == "terms", method == "tune", *options)
        cells = {
            name: ("{:.2f}" if is_calibrated(name, *each) else "**{:.2f}**").format(each[0])
            for name, each in found.items()
        }
        misses += sum(not is_calibrated(name, *each) for name, each in found.items())
        print("|", " | ".join([*row, *(cells.get(name, "") for name in COLUMNS)]), "|", flush=True)
    return int(misses > 0)


if __name__ == "__main__":
    sys.exit(main())
