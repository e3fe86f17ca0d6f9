"""`loads`, `newtons` and `lift_and_drag`, against closed forms."""

import jax
import numpy as np
import pytest

import igs_jax as igs
from tests.common import SITES, SPACE, VALUES, close, flat_patch
from tests.internals import options_of

PLATE = igs.Space(
    igs.Geometry(flat_patch((0, 2000), (0, 500)), unit="mm", orientation=[1]), 3, (4, 4)
)
OPTIONS = {"dynamic_pressure": 600, "reference_area": 1e6, "reference_length": 2000}


def suction(level):
    return igs.fit(PLATE, SITES, np.full(100, -1.0) * level, lam=1.0)


def test_every_load_of_a_uniform_suction():
    found = igs.loads(suction(2), **OPTIONS, alpha=30, moment_about=(500, 0, 0))
    expected = {
        "integral": -2e6,
        "Fz": 2e6,
        "Mx": 5e8,
        "My": -1e9,
        "CL": 3**0.5,
        "CD": 1,
        "Cm": -0.5,
    }
    expected |= {"Fz_N": 1200, "Mx_Nm": 300, "My_Nm": -600}
    for name, value in expected.items():
        close(found[name].value, value)
    assert found.keys() - expected.keys() == {"Fx", "Fy", "Mz", "Fx_N", "Fy_N", "Mz_Nm"}


def test_pressures_are_no_coefficients():
    close(igs.loads(suction(2), unit="kPa")["Fz_N"].value, 2000)
    with pytest.warns(UserWarning, match="pressures in kPa, not coefficients"):
        found = igs.loads(suction(2), unit="kPa", **OPTIONS)
    close([found["Fz_N"].value, found["CL"].value], [2000, 2000 / 600])
    with pytest.raises(ValueError, match="needs dynamic_pressure"):
        igs.loads(suction(2), unit="kPa", reference_area=1)
    with pytest.raises(ValueError, match="readings are in °C"):
        igs.loads(suction(2), unit="°C", dynamic_pressure=1)


@pytest.mark.slow
def test_a_batch_of_three_at_three_angles_is_as_one_by_one():
    smoother = igs.Smoother(SPACE, SITES)
    runs, angles = np.outer([1, 2, -1], VALUES + 1), np.array([0, 5, 12.0])
    fits = jax.vmap(smoother.fit)(runs)
    together = igs.lift_and_drag(fits, 2.0, angles, up=(0, 1, 0))
    for k, angle in enumerate(np.radians(angles)):
        force = smoother.fit(runs[k]).force()
        for batch, axis in zip(
            together, ([-np.sin(angle), np.cos(angle), 0], [np.cos(angle), np.sin(angle), 0])
        ):
            alone = force.along(axis).scaled(0.5)
            close(
                [batch.value[k], batch.std[k], batch.interval()[0][k]],
                [alone.value, alone.std, alone.interval()[0]],
                1e-5,
            )
    close(fits.force().scaled(angles).value, angles[:, None] * fits.force().value)
    close(fits.force().along(np.eye(3)).value, np.diag(fits.force().value))


def test_loads_have_a_gradient_in_the_angle():
    def lift(alpha):
        return igs.loads(suction(1), reference_area=1e6, alpha=alpha)["CL"].value

    close(jax.grad(lift)(30.0), -0.5 * np.pi / 180)


@pytest.mark.parametrize(("unit", "length"), [("m", 1), ("mm", 1000)])
def test_newtons_on_a_plane_curve_are_per_metre(unit, length):
    line = igs.Geometry(igs.Nurbs([[0, 0], [length, 0]], [(0, 0, 1, 1)], 1), unit=unit)
    fit = igs.fit(line, igs.Sites(np.linspace(0, 1, 20)), np.ones(20), lam=1.0)
    close(abs(igs.newtons(fit, 600).value[1]), 600)


@pytest.mark.slow
def test_a_field_with_a_log_link_has_no_loads():
    fit = igs.fit(SPACE, SITES, np.exp(VALUES), family=igs.families.Gamma(), lam=1.0)
    for function in (igs.lift_and_drag, igs.newtons):
        with pytest.raises(ValueError, match="Gamma is on its link's"):
            function(fit, 1.0)


@pytest.mark.slow
def test_symmetry_is_no_slope_across_the_plane_and_is_saved(tmp_path):
    values = SITES.parameters[:, 1] + VALUES
    fit = igs.fit(PLATE, SITES, values, boundary=igs.Boundary.symmetry("y=500"), lam=1e4)
    slopes = np.abs(fit.gradient([[700, 500, 0], [700, 0, 0]])[:, 1])
    assert slopes[0] < 1e-5 * slopes[1]
    fit.save(tmp_path / "fit.npz")
    assert options_of(igs.load(tmp_path / "fit.npz")).boundary[0].edges == ((0, "v1"),)
    with pytest.raises(ValueError, match="no free edge lies in the plane y = 3"):
        igs.fit(PLATE, SITES, values, boundary=igs.Boundary.symmetry("y=3"))
