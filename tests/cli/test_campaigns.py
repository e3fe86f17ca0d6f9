"""Many runs in, loads out; other kinds of readings; meshes in and out."""

import json

import meshio
import numpy as np
import pandas as pd
import pytest

import igs_jax as igs
from tests.cli.driving import open_in_browser, run
from tests.common import CYLINDER, POINTS, SITES, SPACE, VALUES, close, position

SPACE_OF_81 = igs.Space(CYLINDER, size=81)
PLAIN = ("--size", 81, "--no-tune")


@pytest.fixture
def fit(tmp_path):
    """Runs the command on a table, and gives its result and loads.csv."""
    igs.write_geometry(igs.Geometry(CYLINDER, unit="m"), tmp_path / "shell.json")

    def command(table, *words):
        pd.DataFrame(table).to_csv(tmp_path / "taps.csv", index=False)
        result = run(
            "fit", tmp_path / "shell.json", tmp_path / "taps.csv", *words, "--out", tmp_path
        )
        return result, pd.read_csv(tmp_path / "loads.csv") if result.exit_code == 0 else None

    return command


def taps(**columns):
    return pd.DataFrame({**dict(zip("xyz", POINTS.T)), **columns})


@pytest.mark.slow
def test_stacked_runs_keep_their_order_and_gaps_and_a_failure_costs_one_run(fit, tmp_path):
    late, early, lost = (
        taps(run=name, alpha=a, cp=VALUES + a) for name, a in (("=b", 9), ("<a>", 2), ("c", 0))
    )
    table = pd.concat([late, early[3:][::-1], lost[:2]], ignore_index=True)
    axes = ("--drag-axis", "-y", "--lift-axis", "x", "--moment-about", "0.2,0,0.5")
    sizes = ("--reference-area", 2, "--reference-length", 4, "--dynamic-pressure", 10)
    result, loads = fit(table, "--by", "run", "--alpha", "alpha", *axes, *sizes, *PLAIN)
    assert loads["run"].tolist() == ["'=b", "<a>", "c"] and loads["n"].tolist() == [100, 97, 0]
    assert "'cp, run = c' failed" in result.stderr and "too few points" in loads["status"][2]
    expected = igs.fit(SPACE_OF_81, POINTS[3:], VALUES[3:] + 2)
    lift, drag = igs.lift_and_drag(expected, 2, 2, chord=(0, -1, 0), up=(1, 0, 0))
    moment = expected.moment((0.2, 0, 0.5))
    row = loads.iloc[1]
    close(
        row[["CL", "CL_std", "CD", "CD_std"]].tolist(),
        [lift.value, lift.std, drag.value, drag.std],
        1e-6,
    )
    close(row[["Mx", "My", "Mz_std"]].tolist(), [*moment.value[:2], moment.std[2]], 1e-6)
    close(
        [row["Cm"], row["Fx_N"], row["My_Nm"]],
        [-moment.value[2] / 8, 10 * row["Fx"], 10 * row["My"]],
        1e-6,
    )
    close(pd.read_csv(tmp_path / "fitted.csv")["cp_fitted"][100:197], expected.fitted[::-1], 1e-6)
    assert (tmp_path / "loads.png").exists() and loads["CL"].isna().tolist() == [False, False, True]
    with open_in_browser(tmp_path / "report.html") as page:
        page.select_option("#picker", index=1)
        shown = page.locator("section.run:visible")
        assert shown.locator("h2").inner_text() == "cp, run = <a>"
        assert shown.locator("li").first.inner_text().startswith("CL = ")
        # Suction is upward in a section.
        low, high = shown.locator(".row .figure").first.evaluate("box => box.layout.yaxis.range")
        assert low > high


@pytest.mark.slow
def test_many_runs_by_a_pattern_get_no_files_of_their_own(fit, tmp_path):
    columns = {f"cp_{k} [Pa]": (1 + k) * VALUES for k in range(70)} | {
        "cp_x [Pa]": ["?!"] + ["1"] * 99
    }
    result, loads = fit(taps(**columns, other=1), "--value", "CP_*", *PLAIN)
    force = igs.fit(SPACE_OF_81, POINTS, VALUES).force()
    close(loads["Fy"][:70], force.value[1] * np.arange(1, 71), 1e-6)
    close(loads["Fy_std"][:70], force.std[1] * np.arange(1, 71), 1e-6)
    assert (
        "line 2: '?!' is not a finite number" in loads["status"][70] and "Fx [N]" in result.stdout
    )
    assert not list(tmp_path.glob("*.npz")) and not (tmp_path / "fitted.csv").exists()


@pytest.mark.slow
def test_a_shared_penalty_is_the_librarys(fit):
    values = np.outer(VALUES, [1, 2, 3]) + 0.05 * np.random.default_rng(0).normal(size=(100, 3))
    _, loads = fit(
        taps(**dict(zip(("p1", "p2", "p3"), values.T))), "--value", "p?", "--share-penalty"
    )
    close(loads["Fx"], igs.tune(CYLINDER, POINTS, values).force().value[:, 0], 1e-4)


@pytest.mark.slow
def test_symmetry_cuts_and_a_balance(fit, tmp_path):
    words = ("--symmetry", "y", "--cut", "z=0.5,1.5", "--balance", "Fx=-0.25+-1e-6")
    result, loads = fit(taps(cp=VALUES), *words, *PLAIN)
    saved = igs.load(tmp_path / "cp.npz")
    on_plane = igs.Sites([[0, 0.3], [0, 0.8], [1, 0.3]])
    slopes = np.abs(saved.gradient(on_plane))[[0, 1, 2], [1, 1, 0]]
    assert slopes[:2].max() < 1e-4 < 0.1 < slopes[2] and loads["Fx"][0] == pytest.approx(
        -0.25, abs=1e-5
    )
    cuts = json.loads((tmp_path / "summary.json").read_text())["fits"][0]["cuts"]
    cut = saved.cut((0, 0, 1.5), (0, 0, 1))
    close(cuts[1]["force"]["value"], cut.force.value)
    close(pd.read_csv(tmp_path / "cp_cuts.csv").query("cut == 'z = 1.5'")["cp_fitted"], cut.value)
    assert "Fx = -0.2500000 ± 0.0000010 m²" in result.stdout


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("--value", "p*"), "no column matches 'p*'"),
        (("--cut", "z=7"), "does not cut the surface"),
        (("--cut", "w=1"), "needs an axis"),
        (("--symmetry", "z=1"), "no free edge lies in the plane z = 1"),
        (("--lift-axis", "x"), "right angles"),
        (("--load-faces", "4"), "faces is [4]"),
        (
            ("--alpha", "z", "--reference-area", 1),
            "line 3: it differs from an earlier row of the same run",
        ),
        (("--balance", "Fx=3"), "must be like Fz=1900+-20"),
        (("--family", "poisson"), "on line 2 is -"),
        (("--family", "gamma", "--robust"), "Gamma cannot be combined with robust"),
        (("--trials", 3), "--trials needs --family binomial"),
    ],
)
def test_bad_options_are_named(fit, words, message):
    result, _ = fit(taps(cp=VALUES), *words, *PLAIN)
    assert result.exit_code == 1 and message in result.stderr


@pytest.mark.slow
def test_counts_with_an_exposure_are_predicted_on_their_own_scale(fit, tmp_path):
    area = np.linspace(1, 9, 100)
    counts = np.random.default_rng(0).poisson(area * np.exp(VALUES))
    fit(taps(count=counts, area=area), "--family", "poisson", "--offset", "log(area)", *PLAIN)
    expected = igs.fit(
        SPACE_OF_81, POINTS, counts, family=igs.families.Poisson(), offset=np.log(area)
    )
    fitted = pd.read_csv(tmp_path / "fitted.csv")
    again = json.loads(
        run(
            "predict", tmp_path / "count.npz", tmp_path / "taps.csv", "--json", "--out", tmp_path
        ).stdout
    )
    close(fitted["count_fitted"], expected.fitted, 1e-5)
    close([again["fitted"], again["std"]], [fitted["count_fitted"], fitted["count_std"]], 1e-6)


@pytest.mark.slow
def test_averages_with_a_baseline_from_a_saved_fit(fit, tmp_path):
    tiles = np.arange(100) // 4
    known = igs.fit(SPACE, SITES, VALUES)
    known.save(tmp_path / "known.npz")
    means = np.bincount(tiles, VALUES) / 4
    table = taps(tile=tiles, cp=np.where(np.arange(100) % 4 == 1, means[tiles], np.nan))
    _, loads = fit(table, "--average-by", "tile", "--baseline", tmp_path / "known.npz", *PLAIN)
    expected = igs.fit(SPACE_OF_81, igs.Averages(POINTS, tiles), means, baseline=known)
    close(loads["Fx"], [expected.force().value[0]], 1e-5)
    close(pd.read_csv(tmp_path / "fitted.csv")["cp_fitted"], expected.fitted[tiles], 1e-5)


@pytest.mark.slow
def test_the_model_is_drawn_with_its_readings(fit, tmp_path):
    taps().assign(x=POINTS[:, 0] + (np.arange(100) == 4)).to_csv(tmp_path / "taps.csv", index=False)
    result = run(
        "info", tmp_path / "shell.json", tmp_path / "taps.csv", "--out", tmp_path / "model"
    )
    assert "1 of 100 points lie off these faces: line 6" in result.stderr
    assert (tmp_path / "model" / "model.png").stat().st_size > 30_000
    with open_in_browser(tmp_path / "model" / "model.html") as page:
        arrow = "document.querySelector('.figure').data.find(t => t.name == 'normal')"
        foot, tip = page.evaluate(f"[0, 1].map(k => Math.hypot({arrow}.x[k], {arrow}.y[k]))")
        assert tip > foot + 0.1 and page.evaluate(f"{arrow}.text[1]") == "0"


def solid_shell(scale=1.0):
    """Bricks under the quarter cylinder, whose outer skin is that surface."""
    radius, angle, z = np.meshgrid(
        [0.98, 0.99, 1], np.linspace(0, np.pi / 2, 31), np.linspace(0, 2, 21), indexing="ij"
    )
    points = np.stack([radius * np.cos(angle), radius * np.sin(angle), z], axis=-1).reshape(-1, 3)
    number = np.arange(len(points)).reshape(radius.shape)
    corners = [
        (0, 0, 0),
        (1, 0, 0),
        (1, 1, 0),
        (0, 1, 0),
        (0, 0, 1),
        (1, 0, 1),
        (1, 1, 1),
        (0, 1, 1),
    ]
    bricks = np.column_stack(
        [number[i : i + 2, j : j + 30, k : k + 20].ravel() for i, j, k in corners]
    )
    return meshio.Mesh(scale * points, [("hexahedron", bricks)])


@pytest.fixture
def saved(tmp_path):
    fit = igs.fit(igs.Space(igs.Geometry(CYLINDER, unit="m"), 3, (9, 9)), SITES, VALUES + 1)
    fit.save(tmp_path / "fit.npz")
    return fit


@pytest.mark.slow
def test_nodal_forces_keep_the_force_and_the_moment(saved, tmp_path):
    mesh = solid_shell()
    mesh.write(tmp_path / "solid.vtu")
    words = ("predict", tmp_path / "fit.npz", tmp_path / "solid.vtu", "--out", tmp_path / "out.vtu")
    counts = json.loads(run(*words, "--forces", "--json").stdout)
    data = meshio.read(tmp_path / "out.vtu").point_data
    on_skin = np.hypot(*mesh.points[:, :2].T) > 0.995
    assert (counts["nodes"], counts["inside"]) == (31 * 21, 29 * 19) and np.isnan(
        data["field"][~on_skin]
    ).all()
    close(data["field"][on_skin], saved.predict(mesh.points[on_skin]), 1e-7)
    close(data["field_std"][on_skin], saved.std(mesh.points[on_skin]), 1e-7)
    close(data["force"].sum(axis=0), saved.force().value, 1e-3)
    close(np.cross(mesh.points, data["force"]).sum(axis=0), saved.moment().value, 1e-3)
    solid_shell(1000).write(tmp_path / "solid.vtu")
    assert "as if they were in mm and the geometry in m" in run(*words).stderr


@pytest.mark.slow
def test_decks_keep_their_node_numbers(saved, tmp_path):
    points = position(CYLINDER, igs.Sites([[0.4, 0.4], [0.5, 0.4], [0.5, 0.5]]))
    numbers = (70, 5, 912)
    decks = {
        "shell.inp": "*NODE\n"
        + "".join(f"{n}, {x}, {y}, {z}\n" for n, (x, y, z) in zip(numbers, points))
        + "*ELEMENT, TYPE=S3\n1, 70, 912, 5\n*STEP\n*END STEP\n",
        "shell.bdf": "BEGIN BULK\n"
        + "".join(f"GRID,{n},,{x:.5f},{y:.5f},{z:.5f}\n" for n, (x, y, z) in zip(numbers, points))
        + "CTRIA3,1,1,70,5,912\nENDDATA\n",
    }
    found = {}
    for name, text in decks.items():
        (tmp_path / name).write_text(text)
        for out in (f"out_{name}", "out.csv"):
            result = run(
                "predict",
                tmp_path / "fit.npz",
                tmp_path / name,
                "--dynamic-pressure",
                10,
                "--out",
                tmp_path / out,
            )
            assert "loaded area is 1% of" in result.stderr
        close(meshio.read(tmp_path / f"out_{name}").points, points, 1e-5)
        found[name] = (tmp_path / f"out_{name}").read_text().splitlines()
    table = pd.read_csv(tmp_path / "out.csv", index_col="node")
    pressure = saved.predict((points + np.roll(points, 1, axis=0)) / 2).mean()
    close(
        table[["Fx", "Fy", "Fz"]].sum(), -5 * pressure * np.cross(*(points[1:] - points[0])), 0.05
    )
    abaqus = found["shell.inp"]
    assert abaqus.index("*INITIAL CONDITIONS, TYPE=FIELD, VARIABLE=2") < abaqus.index("*STEP")
    load = next(line for line in abaqus[abaqus.index("*CLOAD") :] if line.startswith("912, 2,"))
    card = next(
        k
        for k, line in enumerate(found["shell.bdf"])
        if line.startswith("FORCE*") and line[24:40].strip() == "912"
    )
    close(
        [float(load.split(",")[2]), float(found["shell.bdf"][card + 1][24:40])],
        [table["Fy"][912]] * 2,
        1e-3,
    )


def test_a_surface_mesh_is_a_table_of_its_points_or_its_cells(tmp_path):
    points = np.array([[0, 0, 0], [3, 0, 0], [0, 3, 0], [3, 3, 0.0]])
    data = {"point_data": {"U": 2 * points}, "cell_data": {"Cp": [[1.0, 2.0]]}}
    meshio.Mesh(points, [("triangle", [[0, 1, 2], [1, 3, 2]])], **data).write(tmp_path / "wall.vtu")
    close(igs.read_table(tmp_path / "wall.vtu")["U:1"], 2 * points[:, 1])
    cells = igs.read_table(tmp_path / "wall.vtu", at="cells")
    close(np.c_[cells.coordinates(), cells["cp"]], [[1, 1, 0, 1], [2, 2, 0, 2]])
    (tmp_path / "wall.vtu").write_bytes((tmp_path / "wall.vtu").read_bytes()[:300])
    with pytest.raises(ValueError, match="wall.vtu: this mesh cannot be read"):
        igs.read_table(tmp_path / "wall.vtu")
