"""Decks, read as their solvers read them, and loads that CalculiX and pyNastran check."""

import re
import warnings

import meshio
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import igs_jax as igs
from igs_jax.io.decks.nastran_loads import NastranDeck
from igs_jax.io.elements import CellBlock, ElementMesh
from igs_jax.io.meshes import read_mesh
from igs_jax.io.vtu_writer import write_grid
from tests.common import close, flat_patch
from tests.io.solvers import block, calculix, element_lines, node_lines, node_set, pynastran

TYPES = {
    "hexahedron": "C3D8", "hexahedron20": "C3D20R", "wedge": "C3D6", "wedge15": "C3D15",
    "tetra": "C3D4", "tetra10": "C3D10",
    "quad": "S4", "quad8": "S8R", "triangle": "S3", "triangle6": "S6",
}  # fmt: skip
STEEL = "*MATERIAL, NAME=STEEL\n*ELASTIC\n210000., 0.3\n"
SOLID = STEEL + "*SOLID SECTION, ELSET=EALL, MATERIAL=STEEL\n"
# Of the pressure x / 500 on the plate: the force, and its moment about the origin.
RAMP_LOAD = [0, 0, -1000, -50_000, 200_000 / 3, 0]


def plate_fit(formula):
    sites = igs.Sites(np.random.default_rng(0).uniform(size=(40, 2)))
    plate = igs.Geometry(flat_patch((0, 100), (0, 100)), unit="mm", orientation=[1])
    return igs.fit(igs.Space(plate, 3, (4, 4)), sites, formula(100 * sites.parameters), lam=1.0)


@pytest.fixture(scope="module")
def uniform():
    return plate_fit(lambda at: np.full(len(at), 0.1))


@pytest.fixture(scope="module")
def ramp():
    return plate_fit(lambda at: at[:, 0] / 500)


def listed(kind):
    points, cells = block(kind)
    head = f"*ELEMENT, TYPE={TYPES[kind]}, ELSET=EALL\n"
    return points, f"*NODE, NSET=NALL\n{node_lines(points)}{head}{element_lines(cells)}"


def on_rollers(points):
    """The block can spread freely, so a uniform pressure gives a uniform stress."""
    sets = [node_set(f"S{k + 1}", points[:, k] == points[:, k].min()) for k in range(3)]
    return "".join(sets) + SOLID + "*BOUNDARY\nS1, 1, 1\nS2, 2, 2\nS3, 3, 3\n"


def clamped(points):
    return node_set("FIX", points[:, 2] == -20) + SOLID + "*BOUNDARY\nFIX, 1, 3\n"


def reaction(deck, points):
    rows = calculix(deck, "*NODE PRINT, NSET=FIX, GLOBAL=YES\nRF")
    forces = rows[:, 1:]
    return np.r_[forces.sum(0), np.cross(points[rows[:, 0].astype(int) - 1], forces).sum(0)]


def mapped(fit, folder, text, name="in.inp", out="out.inp", **options):
    (folder / name).write_text(text)
    solver = "calculix" if out.endswith(".inp") else None
    return igs.transfer(
        fit, folder / name, folder / out, **{"forces": True, "solver": solver} | options
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", list(TYPES)[:6])
def test_a_uniform_pressure_gives_a_uniform_stress(kind, uniform, tmp_path):
    points, text = listed(kind)
    mapped(uniform, tmp_path, text + on_rollers(points))
    stress = calculix(tmp_path / "out.inp", "*EL PRINT, ELSET=EALL\nS")[:, 2:]
    close(stress, np.tile([0, 0, -0.1, 0, 0, 0], (len(stress), 1)), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", list(TYPES)[6:])
def test_a_shell_bends_as_under_the_solvers_own_pressure(kind, uniform, tmp_path):
    points, text = listed(kind)
    text += node_set("FIX", points[:, 0] == 0) + STEEL
    text += "*SHELL SECTION, ELSET=EALL, MATERIAL=STEEL\n2.\n*BOUNDARY\nFIX, 1, 6\n"
    mapped(uniform, tmp_path, text)
    (tmp_path / "own.inp").write_text(text + "*STEP\n*STATIC\n*DLOAD\nEALL, P, -0.1\n*END STEP\n")
    ours, own = (
        calculix(tmp_path / n, "*NODE PRINT, NSET=NALL\nU") for n in ("out.inp", "own.inp")
    )
    close(ours[:, 3], own[:, 3], 2e-3)


@pytest.mark.parametrize("kind", ["hexahedron20", "tetra10", "wedge", "wedge15"])
def test_a_vtu_becomes_a_deck_that_runs(kind, uniform, tmp_path):
    points, cells = block(kind)
    points = points * [-1, 1, 1] + [100, 0, 0]  # This turns every cell inside out.
    faces = (
        ("triangle", cells[:1, [0, 1, 2]]) if kind != "hexahedron20" else ("quad", cells[:1, :4])
    )
    blocks = [CellBlock(kind, cells), CellBlock(*faces), CellBlock("line", cells[:2, :2])]
    if kind == "wedge15":  # meshio cannot write these.
        write_grid(ElementMesh(points, blocks), tmp_path / "in.vtu")
    else:
        meshio.Mesh(points, list(map(tuple, blocks))).write(tmp_path / "in.vtu")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        igs.transfer(
            uniform, tmp_path / "in.vtu", tmp_path / "out.inp", forces=True, solver="calculix"
        )
        igs.transfer(uniform, tmp_path / "in.vtu", tmp_path / "out.bdf", forces=True)
    said = " ".join(str(each.message) for each in caught)
    assert "no cells of kind line" in said and "1 surface cells are faces of solids" in said
    text = (tmp_path / "out.inp").read_text()
    (tmp_path / "out.inp").write_text(text.replace("*STEP", on_rollers(points) + "*STEP", 1))
    stress = calculix(tmp_path / "out.inp", "*EL PRINT, ELSET=EALL\nS")[:, 4]
    close(stress, np.full(len(stress), -0.1), 1e-5)
    found = pynastran(tmp_path / "out.bdf")
    close(found["cases"]["1"]["sum"][:3], [0, 0, -1000], 1e-7)
    name, nodes = found["cells"][0]
    assert len(found["cells"]) == len(cells) and len(nodes) == cells.shape[1]
    at = np.array([found["nodes"][str(k)] for k in nodes])
    if kind == "hexahedron20":  # Nastran's thirteenth node is on an upright edge.
        close(at[12], (at[0] + at[4]) / 2)


@pytest.mark.parametrize(
    "transform",
    [
        "\n0., 0., 1., 1., 0., 0.",
        "\n1., 2., 3., -1., 1., 2.",
        ", TYPE=C\n-50., 7., 3., -20., 9., 40.",
    ],
)
def test_a_node_with_its_own_axes_gets_its_force_in_them(transform, ramp, tmp_path):
    points, text = listed("hexahedron20")
    text += node_set("TOP", points[:, 2] == 0) + "*nset, nset=Free\ntop\n"
    mapped(ramp, tmp_path, f"{text}*TRANSFORM, NSET=FREE{transform}\n{clamped(points)}")
    close(-reaction(tmp_path / "out.inp", points), RAMP_LOAD, 1e-6)


def test_earlier_loads_are_removed_and_our_own_are_replaced(uniform, ramp, tmp_path):
    points, text = listed("hexahedron")
    text += clamped(points) + "*STEP\n*STATIC\n*DLOAD\nEALL, P2, 0.1\n*END STEP\n"
    mapped(uniform, tmp_path, text)
    close(reaction(tmp_path / "out.inp", points)[2], 1000, 1e-6)
    text += "*STEP\n*STATIC\n*DLOAD, OP=NEW\n*END STEP\n"
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        mapped(uniform, tmp_path, text, solver=None)
        edited = (tmp_path / "out.inp").read_text().replace("*CLOAD", "** mine\n*CLOAD")
        mapped(ramp, tmp_path, edited)
        once = (tmp_path / "out.inp").read_text()
        mapped(ramp, tmp_path, once)
    assert (tmp_path / "out.inp").read_text() == once and once.count("*CLOAD") == 1
    assert "** mine" in once and "TYPE=FIELD" not in once
    close(-reaction(tmp_path / "out.inp", points), RAMP_LOAD, 1e-6)


@pytest.mark.parametrize("folder", [".", "results", "with space/deeper"])
def test_includes_and_local_coordinates_reach_calculix(folder, ramp, tmp_path):
    points, cells = block("tetra10")
    x, y, z = (points - [-10, -20, 0]).T
    model = tmp_path / "model"
    (model / "mesh").mkdir(parents=True)
    polar = node_lines(np.c_[np.hypot(x, y), np.degrees(np.arctan2(y, x)), z])
    (model / "mesh/nodes.inp").write_text("*System\n-10., -20., 0.\n*node,\n system=c\n" + polar)
    (model / "mesh/cells.inp").write_text(element_lines(cells).replace("\n", "\n** a remark\n", 2))
    (model / "mesh/all.inp").write_text(
        "*include, input=mesh/nodes.inp\n*element, type=c3d10, elset=eall\n"
        "*INCLUDE,INPUT=mesh/cells.inp\n"
    )
    (model / "rest.inp").write_text(clamped(points))
    text = "** héllo\n*INCLUDE, INPUT=mesh/all.inp\n*INCLUDE, INPUT=rest.inp\n"
    close(mapped(ramp, model, text, out=f"{folder}/out.inp").points, points, 1e-8)
    out = model / folder / "out.inp"
    assert "héllo" in out.read_text() and "rest.inp" in out.read_text()
    close(-reaction(out, points), RAMP_LOAD, 1e-6)
    with pytest.raises(ValueError, match="would overwrite an input"):
        mapped(ramp, model, text, out="rest.inp")


def test_instances_are_placed_and_loaded_by_name(ramp, tmp_path):
    points, cells = block("quad8")
    turn = Rotation.from_rotvec(np.radians(40) * np.array([2, 1, 2]) / 3)
    local = turn.inv().apply(points - [5, 6, 7]) + [5, 6, 7] - [1, 2, 3]
    text = f"*Part, name=Skin\n*Node\n{node_lines(local)}*Element, type=S8R\n{element_lines(cells)}"
    text += "*Element, type=B31\n99, 1, 2\n*End Part\n*Assembly, name=A\n"
    text += '*Instance, name="Top 1", part=SKIN\n1., 2., 3.\n5., 6., 7., 7., 7., 9., 40.\n'
    text += "*End Instance\n*Instance, name=Far, part=Skin\n0., 0., 500.\n*End Instance\n"
    text += '*Node\n1, 50., 50., 20.\n*Nset, nset=N, instance="Top 1", generate\n1, 40, 1\n'
    text += "*Transform, nset=N\n0., 0., 1., 1., 0., 0.\n*End Assembly\n"
    with pytest.warns(UserWarning, match=r"get none: B31 \(.*in.inp, line 53\)"):
        found = mapped(ramp, tmp_path, text, solver="abaqus")
        with pytest.raises(ValueError, match="line 1: CalculiX has no parts"):
            mapped(ramp, tmp_path, text)
    close(np.r_[found.force, found.moment], RAMP_LOAD, 1e-7)
    assert found.labels[39:41] == ['"Top 1".40', "Far.1"] and found.labels[-1] == "1"
    loads = re.findall(r'"Top 1"\.\d+, 1, (\S+)', (tmp_path / "out.inp").read_text())
    close(np.array(loads, float).sum(), -1000, 1e-7)


def test_one_instance_in_place_runs_in_calculix(ramp, tmp_path):
    points, text = listed("hexahedron")
    text = f"*Part, name=P\n{text}*End Part\n*Assembly, name=A\n*Instance, name=P-1, part=P\n"
    mapped(ramp, tmp_path, text + "*End Instance\n*End Assembly\n" + clamped(points))
    close(-reaction(tmp_path / "out.inp", points), RAMP_LOAD, 1e-6)


def card(style, name, *fields):
    texts = [f"{f:.5f}"[:8] if isinstance(f, float) else str(f) for f in fields]
    count = 4 if style == "large" else 8
    rows = [texts[k : k + count] for k in range(0, len(texts), count)]
    mark = {"large": "*", "marked": "+C"}.get(style, "")
    heads = [name + "*" * (style == "large"), *[mark] * len(rows)]
    if style == "free":
        return "".join(",".join([head.lower(), *row]) + "\n" for head, row in zip(heads, rows))
    if style == "tabs":
        rows = [[text[:7] for text in row] for row in rows]
        return "".join("\t".join([head, *row]) + "\n" for head, row in zip(heads, rows))
    lines = [f"{h:8}" + "".join(t.rjust(64 // count) for t in row) for h, row in zip(heads, rows)]
    return (f"{mark * (style == 'marked')}\n$ a remark\n").join(lines) + "\n"


STYLES = st.sampled_from(["small", "large", "free", "marked", "tabs"])


@given(st.lists(STYLES, min_size=4, max_size=4), st.sampled_from(["tetra10", "hexahedron"]))
def test_cards_read_the_same_in_every_style(tmp_path_factory, styles, kind):
    points, cells = block(kind, 2)
    text = "".join(card(styles[k % 3], "GRID", k, "", *p) for k, p in enumerate(points, 1))
    name = "CTETRA" if kind == "tetra10" else "CHEXA"
    text += "".join(card(styles[2 + k % 2], name, k, 1, *c + 1) for k, c in enumerate(cells, 1))
    mesh = NastranDeck(tmp_path_factory.getbasetemp() / "none.bdf", text).mesh
    close(mesh.points, points)
    assert mesh.blocks[0].kind == kind and np.array_equal(mesh.blocks[0].nodes, cells)


def test_grids_are_where_pynastran_puts_them(tmp_path):
    text = """SOL 101
CEND
BEGIN BULK
GRDSET,,2
CORD2R,1,,1.,2.,3.,2.,3.,5.
,4.,1.,1.+1
CORD2C,2,1,1.,0.,0.,1.,1.,1.,+A
+A,3.,0.,2.5-1
CORD2S,3,2,1.,30.,2.,2.,80.,5.
,4.,-20.,0.
CORD1R,4,1,2,3,5,3,2,4
GRID,1,,2.,45.,1.
GRID,2,0,1.D1,,-.5
GRID,3,3,2.,70.,200.,1
GRID,4,1,1.,2.,3.
GRID,5,4,1.,2.,3.
GRID,6,5,1.,2.,3.
ENDDATA
"""
    (tmp_path / "grids.bdf").write_text(text)
    (tmp_path / "spelt.bdf").write_text(
        text.replace("GRDSET,,2\n", "").replace("1,,2.,45", "1,2,2.,45")
    )
    expected = list(pynastran(tmp_path / "spelt.bdf")["nodes"].values())
    close(read_mesh(tmp_path / "grids.bdf").points, expected, 1e-12)


def test_a_subcase_selects_the_forces_once_from_any_folder(uniform, ramp, tmp_path):
    points, cells = block("hexahedron20")
    order = [*range(12), 16, 17, 18, 19, 12, 13, 14, 15]
    rows = [[n + 1 for n in cell[order]] for cell in cells]
    rows = [
        [n if abs(points[n - 1, 2]) < 1 or k < 8 else "" for k, n in enumerate(r)] for r in rows
    ]
    (tmp_path / "cells.inc").write_text(
        "".join(card("small", "CHEXA", k, 1, *row) for k, row in enumerate(rows, 1))
    )
    text = "SOL 101\nCEND\nTEMP(LOAD) = 4\nSUBCASE 3\n SPC = 2\n LOAD = 9003\nBEGIN BULK\n"
    text += "FORCE,9003,1,0,5.,0.,0.,1.\nCORD2R,7,,0.,0.,0.,1.,0.,0.\n,0.,1.,0.\nTEMPD,4,20.\n"
    text += "".join(card("large", "GRID", k, "", *p, 7) for k, p in enumerate(points, 1))
    text += "INCLUDE 'cell\n   s.inc'\nENDDATA\n"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        mapped(uniform, tmp_path, text, "in.bdf", "a/out.bdf")
        igs.transfer(ramp, tmp_path / "a/out.bdf", tmp_path / "b/c/out.bdf", forces=True)
    said = " ".join(str(each.message) for each in caught)
    assert "9011 to 9013" in said
    cases = pynastran(tmp_path / "b/c/out.bdf")["cases"]
    assert list(cases) == ["3", "4"] and cases["4"]["SPC"] == 2
    assert [cases[each].get("TEMPERATURE(LOAD)") for each in "34"] == [4, None]
    close(cases["3"]["sum"][2], 5)
    close(cases["4"]["sum"], RAMP_LOAD, 1e-6)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.inp", "*NODE\n1, 0, 0\n*NGEN\n1, 5\n", r"line 3: \*NGEN is not read"),
        ("a.inp", "*NODE\n1, 0, <y>\n", "line 2: numbers were expected"),
        ("a.inp", "*NODE\n1, 0\n*ELEMENT, TYPE=S3\n1, 1, 2, 1\n", "line 4: .* node 2 is not"),
        ("a.inp", "*NODE\n1, 0\n*ELEMENT, TYPE=S4\n1, 1, 1\n", "line 4: .* needs 4 nodes"),
        ("a.inp", "**\n*INCLUDE, INPUT=b.inp\n", "line 2: the file 'b.inp' .* is missing"),
        ("a.inp", "*INCLUDE, INPUT=a.inp\n", "line 1: a.inp includes itself"),
        ("a.bdf", "GRID,1,7,0.,0.,0.\n", "line 1: no CORD1 or CORD2 card defines the system 7"),
        ("a.bdf", "GRID,1,,0.\n=,*1,,*1.\n", "line 2: = generates cards"),
        ("a.bdf", "GRID,1,,0.\nGRID,1,,1.\n", "line 2: this GRID is also defined at .*line 1"),
        ("a.bdf", "BEGIN BULK\nBEGIN SUPER=2\n", "line 2: BEGIN SUPER=2 starts a model"),
        ("a.bdf", "GRID,1,,0.,x\n", "line 1: field 5 of GRID is 'X'"),
    ],
)
def test_what_is_refused_is_named_with_its_line(name, text, message, tmp_path):
    (tmp_path / name).write_text(text)
    with pytest.raises(ValueError, match=f"{name}, {message}"):
        read_mesh(tmp_path / name)


def test_public_decks_are_read(data):
    paths = [path for path in data("decks").iterdir() if path.suffix in (".inp", ".bdf")]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        meshes = {path.name: read_mesh(path) for path in paths}
    assert len(meshes) == 12 and all(mesh.blocks for mesh in meshes.values())
    assert meshes["c3d15.inp"].blocks[0].kind == "wedge15"


def warnings_of(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize(
    "earlier",
    [
        "*CLOAD\nTOP, 3, 10.",
        "*CLOAD\nTOP, 1, 10.",
        "*DLOAD\nEALL, P1, 0.3",
        "*BOUNDARY\nTOP, 1, 1, 0.01\n*END STEP\n*STEP\n*STATIC\n*BOUNDARY, OP=NEW\nFIX, 1, 3",
        "*BOUNDARY\nFIX, 1, 1, 0.01",
    ],
)
def test_calculix_feels_nothing_of_an_earlier_step(ramp, earlier, tmp_path):
    points, text = listed("hexahedron")
    text += node_set("TOP", points[:, 2] == 0) + clamped(points)
    mapped(ramp, tmp_path, text)
    alone = reaction(tmp_path / "out.inp", points)
    mapped(ramp, tmp_path, f"{text}*STEP\n*STATIC\n{earlier}\n*END STEP\n")
    close(reaction(tmp_path / "out.inp", points), alone, 1e-5)


def test_a_spherical_transform_is_refused_for_calculix(ramp, tmp_path):
    points, text = listed("hexahedron")
    text += "*TRANSFORM, NSET=NALL, TYPE=S\n-1, -1, -1, -1, -1, 0\n" + clamped(points)
    with pytest.raises(ValueError, match="no spherical"):
        mapped(ramp, tmp_path, text)


@pytest.mark.parametrize(
    ("control", "kept"),
    [
        ("SUBCASE 1\nNLPARM = 1\nSPC = 1\nLOAD = 2\nBGSET = 7\nTEMP(LOAD) = 3", "NLPARM SPC BGSET"),
        (
            "SUBCASE 1\nSPC = 1\nMETHOD = 4\nSUBCASE 2\nSPC = 1\nSET 5 = 1,\n2\nDISP = 5",
            "SPC SET 2 DISP",
        ),
        (
            "SUBCASE 1\nSTEP 1\nANALYSIS = NLSTATIC\nNLSTEP = 1\nBCONTACT = 1\nSPC = 1\nLOAD = 2\n"
            "STEP 2\nNLSTEP = 2",
            "ANALYSIS NLSTEP BCONTACT SPC",
        ),
    ],
)
def test_a_new_subcase_keeps_all_that_is_no_load(ramp, control, kept, tmp_path):
    points, cells = block("quad")
    bulk = NastranDeck.listing_of(ElementMesh(points, [CellBlock("quad", cells)]))
    bulk = bulk.replace("ENDDATA", "FORCE,2,1,0,5.,0.,0.,1.\nENDDATA")
    mapped(ramp, tmp_path, f"SOL 400\nCEND\n{control}\n{bulk}", "in.bdf", "out.bdf")
    text = (tmp_path / "out.bdf").read_text()
    own = text.partition("IGS_PRESSURE\n")[2].partition("BEGIN")[0]
    assert [line.split()[0] for line in own.splitlines()] == [*kept.split(), "LOAD"]
    if "STEP" not in control:  # pyNastran has no steps.
        first, *_, last = pynastran(tmp_path / "out.bdf")["cases"].values()
        assert last["SPC"] == 1 and last.get("NLPARM") == first.get("NLPARM")
        close(last["sum"], RAMP_LOAD, 1e-5)


@pytest.mark.parametrize("under", ["hexahedron", "triangle"])
def test_shells_with_their_own_nodes_on_another_face_add_no_load(ramp, under):
    (points, cells), (own, shells) = block(under), block("quad", 2)
    blocks = [(under, cells), ("quad", shells + len(points))]
    found = igs.transfer(ramp, meshio.Mesh(np.vstack([points, own]), blocks), forces=True)
    close(np.r_[found.force, found.moment], np.array(RAMP_LOAD), 1e-6)
