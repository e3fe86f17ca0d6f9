"""Smooth terms, random effects and a varying noise, beside mgcv.

The synthetic cases lie on the unit square. `pcod` needs the folder of public data that
docs/results.md describes.
"""

import argparse
import subprocess
import tempfile
from pathlib import Path

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)
import igs_jax as igs  # noqa: E402

SQUARE = igs.Nurbs([[[x, y] for y in (0, 1)] for x in (0, 1)], [(0, 0, 1, 1)] * 2, 1)
GRID = (np.indices((40, 40)).reshape(2, -1).T + 0.5) / 40
EFFECTS = {
    "wave": lambda x: np.sin(2 * np.pi * x),
    "growth": lambda x: np.exp(2 * x) / 4,
    "peaks": lambda x: 0.05 * x**11 * (10 * (1 - x)) ** 6 + 2.5 * (10 * x) ** 3 * (1 - x) ** 10,
}
Columns = dict[str, np.ndarray]


def mgcv(model: str, result: str, readings: Columns, new: Columns) -> np.ndarray:
    """Fit `gam(model)` to the readings, and give the matrix `result` of the fit `m` at `new`."""
    with tempfile.TemporaryDirectory() as folder:
        for name, table in (("readings", readings), ("new", new)):
            rows = np.column_stack(list(table.values()))
            np.savetxt(Path(folder, name), rows, header=" ".join(table), comments="")
        script = f"""
            suppressMessages(library(mgcv))
            d <- read.table("readings", header = TRUE); new <- read.table("new", header = TRUE)
            if (!is.null(d$group)) {{
              d$group <- factor(d$group); new$group <- factor(new$group, levels(d$group))
            }}
            m <- gam({model}, data = d, method = "REML")
            write.table({result}, "result", row.names = FALSE, col.names = FALSE)
        """
        Path(folder, "fit.R").write_text(script)
        subprocess.run(["Rscript", "fit.R"], cwd=folder, check=True)
        return np.loadtxt(Path(folder, "result"))


def surface(points: np.ndarray) -> np.ndarray:
    return np.sin(5 * points[:, 0]) * np.cos(4 * points[:, 1])


def rms(errors: object) -> float:
    return float(np.sqrt(np.mean(np.square(np.asarray(errors)))))


def terms(draws: int) -> None:
    """Three smooths, one that does nothing and twelve groups, from 600 readings with noise 0.3."""
    effects = EFFECTS | {"nothing": np.zeros_like}
    space, at = igs.Space(SQUARE, size=400), np.linspace(0.02, 0.98, 120)
    new = {"x": at, "y": at, **dict.fromkeys(effects, at), "group": np.arange(120) % 12}
    errors = []
    for seed in range(draws):
        random = np.random.default_rng(seed)
        points, group, shifts = (
            random.random((600, 2)),
            np.arange(600) % 12,
            random.normal(0, 0.3, 12),
        )
        columns = {name: random.random(600) for name in effects}
        values = surface(points) + shifts[group] + 0.3 * random.normal(size=600)
        values += sum(effects[name](column) for name, column in columns.items())
        truths = [effects[name](at) - effects[name](x).mean() for name, x in columns.items()]
        truths = np.array([*truths, shifts[new["group"]]])
        given = {name: igs.Smooth(column) for name, column in columns.items()}
        fit = igs.tune(space, points, values, covariates=given | {"group": igs.RandomEffect(group)})
        ours = [fit.term(name, new[name]) for name in (*effects, "group")]
        model = "z ~ s(x, y, k = 100) + " + " + ".join(f"s({name})" for name in effects)
        readings = {"x": points[:, 0], "y": points[:, 1], "z": values, "group": group, **columns}
        theirs = mgcv(
            f'{model} + s(group, bs = "re")', 'predict(m, new, type = "terms")', readings, new
        )
        errors.append([[each.value for each in ours] - truths, theirs.T[1:] - truths])
    for k, name in enumerate([*effects, "group"]):
        own, peer = (rms(np.array(errors)[:, who, k]) for who in (0, 1))
        print(f"{name}: RMSE {own:.4f}, {own / peer:.2f} of mgcv's")


def noise(draws: int) -> None:
    """900 readings, whose noise grows from 0.03 to 0.3 along x, or is 0.1 everywhere."""
    space, true_log = igs.Space(SQUARE, size=900), np.log(0.03 * 10 ** GRID[:, 0])
    logs, fields, constant = [], [], []
    for seed in range(draws):
        random = np.random.default_rng(seed)
        points, scores = random.random((900, 2)), random.normal(size=900)
        values = surface(points) + 0.03 * 10 ** points[:, 0] * scores
        fit = igs.tune(space, points, values, noise="varying")
        readings = {"x": points[:, 0], "y": points[:, 1], "z": values}
        model = "list(z ~ s(x, y, k = 100), ~ s(x, y)), family = gaulss(b = 1e-4)"
        theirs = mgcv(
            model, 'predict(m, new, type = "response")', readings, dict(zip("xy", GRID.T))
        )
        logs.append([np.log(fit.noise(GRID)) - true_log, -np.log(theirs[:, 1]) - true_log])
        fields.append([fit.predict(GRID) - surface(GRID), theirs[:, 0] - surface(GRID)])
        values = surface(points) + 0.1 * scores
        both = [igs.tune(space, points, values, noise=each) for each in ("varying", "constant")]
        constant.append([each.predict(GRID) - surface(GRID) for each in both])
    for name, errors in (("The log of the noise", logs), ("The field", fields)):
        own, peer = (rms(np.array(errors)[:, who]) for who in (0, 1))
        print(f"{name}: RMSE {own:.4f}, and gaulss {peer:.4f}")
    ratio = rms(np.array(constant)[:, 0]) / rms(np.array(constant)[:, 1])
    print(f"With a constant noise, the field's RMSE over plain tune's: {ratio:.3f}")


def pcod(data: Path) -> None:
    table = igs.read_table(data / "surveys/pcod/trawls.csv")
    area = igs.read_geometry(data / "surveys/pcod/area.geojson")
    columns = {name: table[name] for name in ("x", "y", "present")}
    columns |= {"depth": np.log(table["depth"]), "group": table["year"]}
    old, new = ({k: v[table["left_out"] == out] for k, v in columns.items()} for out in (0, 1))
    terms = {"depth": igs.Smooth(old["depth"]), "group": igs.RandomEffect(old["group"])}
    points, others = (np.column_stack([each["x"], each["y"]]) for each in (old, new))
    fit = igs.tune(area, points, old["present"], covariates=terms, family=igs.families.Binomial())
    model = 'present ~ s(x, y, k = 100) + s(depth) + s(group, bs = "re"), family = binomial()'
    logits = np.array([fit.predict(others, new), mgcv(model, "predict(m, new)", old, new)])
    ours, theirs = np.logaddexp(0, logits * (1 - 2 * new["present"])).mean(axis=1)
    print(f"pcod: log loss {ours:.4f}, {ours / theirs:.3f} of mgcv's {theirs:.4f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["terms", "noise", "pcod"])
    parser.add_argument("--data", type=Path, help="the folder of public data")
    parser.add_argument("--draws", type=int, default=20)
    arguments = parser.parse_args()
    for case in (terms, noise):
        if case.__name__ in arguments.cases:
            case(arguments.draws)
    if arguments.data and "pcod" in arguments.cases:
        pcod(arguments.data)
