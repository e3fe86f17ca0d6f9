import json
import zipfile

import meshio
import numpy as np
import pytest

import igs_jax as igs
from igs_jax.io.files import atomic
from tests.common import NEW, SAMPLES, SITES, SPACE, VALUES, close


def outcome(fit):
    return [fit.predict(NEW), fit.std(NEW), fit.force().value, fit.force().std]


@pytest.mark.slow
def test_a_fit_with_every_extension_comes_back(tmp_path):
    columns = np.random.default_rng(0).normal(size=(100, 2))
    penalty, boundary = igs.PDE(reaction=lambda x: 1 + x[2]), igs.Boundary(0.5, edges="v0")
    fit = igs.fit(
        SPACE,
        SITES,
        VALUES + 9 * (np.arange(100) == 44),
        covariates=columns,
        penalty=penalty,
        boundary=boundary,
        lam=1e-2,
        robust=True,
    )
    fit.save(tmp_path / "a.npz")
    igs.load(tmp_path / "a.npz").save(tmp_path / "b.npz")
    loaded = igs.load(tmp_path / "b.npz")
    close(outcome(loaded), outcome(fit))
    assert loaded.outliers[44] and loaded.summary() == fit.summary()
    with pytest.raises(ValueError, match="code of <lambda> is not saved"):
        igs.fit(SPACE, SITES, VALUES, penalty=loaded.penalty)


@pytest.mark.slow
def test_version_1_opens():
    fit = igs.load(SAMPLES / "fit_v1.npz")
    close(
        outcome(fit),
        list(np.reshape(json.loads((SAMPLES / "fit_v1.json").read_text()), (4, 3))),
        1e-7,
    )
    assert fit.penalty.curvature_length == 0.5 and fit.space.geometry.unit == "m"


def test_bad_files_are_named(tmp_path):
    path, whole = tmp_path / "fit.npz", (SAMPLES / "fit_v1.npz").read_bytes()
    for content in (whole[: len(whole) // 2], b"x,y\n1,2\n"):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="not a saved fit, or it is damaged"):
            igs.load(path)
    np.savez(path, header=np.frombuffer(b'{"format": "igs_jax.fit", "version": 99}', np.uint8))
    with pytest.raises(ValueError, match="version is 99"):
        igs.load(path)
    np.savez(path, header=np.array([{}], dtype=object))
    with pytest.raises(ValueError, match="allow_pickle"):
        igs.load(path)
    assert all(name.endswith(".npy") for name in zipfile.ZipFile(SAMPLES / "fit_v1.npz").namelist())


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "kept").write_text("old")
    with pytest.raises(OSError, match="disk full"), atomic(tmp_path / "kept") as scratch:
        scratch.write_text("half")
        raise OSError("disk full")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.slow
def test_vtu_holds_the_field_under_its_own_name(tmp_path):
    name, z = '<µ "script">', SITES.parameters[:, 1] * 2
    igs.write_vtu(igs.fit(SPACE, SITES, z), tmp_path / "field.vtu", name)
    grid = meshio.read(tmp_path / "field.vtu")
    close(grid.point_data[name], grid.points[:, 2], 1e-6)
    corners = grid.points[grid.cells_dict["triangle"]]
    outward = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]) * corners[:, 0]
    close(outward.sum() / 2, np.pi, 1e-3)
