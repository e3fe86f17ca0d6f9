"""Loads in the forms that engineers quote. Each is a weighted sum of the seven `TOTALS`."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._arrays import AnyArray, as_floats, is_traced, namespace, safe_sqrt
from .._errors import warn
from ..api.fitted import Fit, model_of
from ..api.series import Series, series_of
from ..geometry.body import Body
from ..geometry.directions import axis_of, vector_of
from ..geometry.units import METRES
from ..io.table_units import parse_unit
from ..model.checks import check_total
from ..model.families import Family, has_identity_link
from ..model.problem import Problem
from ..posterior.batches import batchable
from ..posterior.estimates import Estimate
from ..posterior.formatting import unit_of
from ..posterior.functionals import Combinations, integral_of
from ..series.fitted import FittedSeries, batchable_series
from ..spaces.integrals import PressureForce, PressureMoment, Uniform

TOTALS = ("integral", "Fx", "Fy", "Fz", "Mx", "My", "Mz")
INTEGRAL, FORCE, MOMENT = np.split(np.eye(len(TOTALS)), [1, 4])
RIGHT_ANGLE = 1e-3  # the largest cosine between the axes of lift and drag
UNIT_AXES = 1e-6  # how far given axes may be from orthonormal

PerFit = Float[AnyArray, "*batch"]  # one number, or one for each fit of a batch


def _positive(value: Any, name: str) -> PerFit | None:
    if value is None:
        return None
    number = as_floats(value, name)
    if not is_traced(number) and not np.all((number > 0) & (number < np.inf)):
        raise ValueError(f"{name} must be positive, not {value}")
    return number


def _pascals_in(unit: str) -> float | None:
    known = parse_unit(unit)
    return known.size if known is not None and known.kind == "pressure" else None


def _check_coefficients(unit: str, option: str) -> None:
    known = parse_unit(unit)
    if known is not None and known != ("ratio", 1):
        raise ValueError(f"{option} needs pressure coefficients, but the readings are in {unit}")
    if known is None and unit:
        raise ValueError(
            f"{option} needs pressure coefficients or pressures, but the unit {unit!r} is "
            "not known. Name one such as Pa, kPa or psi, or none for coefficients."
        )


def newtons_per_unit(body: Body, dynamic_pressure: Any, unit: str = "") -> Any:
    """The factor that turns `Fit.force` into newtons, or on a curve into newtons per metre."""
    if body.unit is None:
        raise ValueError(
            "dynamic_pressure needs the geometry's unit, and it names none: build it as "
            "Geometry(patches, unit='m')"
        )
    pascals = _positive(dynamic_pressure, "dynamic_pressure")
    if (own := _pascals_in(unit)) is None:
        _check_coefficients(unit, "dynamic_pressure")
    elif pascals is not None:
        warn(
            f"the readings are pressures in {unit}, not coefficients, so the forces in newtons do "
            "not use the dynamic pressure"
        )
    factor: Any = own or pascals
    return factor * METRES[body.unit] ** body.topology.d


class Quantity(NamedTuple):
    """A load with one or three components."""

    names: tuple[str, ...]
    estimate: Estimate  # with the components on its last axis
    unit: str = ""
    suffix: str = ""  # of its columns in loads.csv

    def components(self) -> dict[str, Estimate]:
        value, std, dof = self.estimate.value, self.estimate.std, self.estimate.dof
        variance = self.estimate.covariance
        return {
            name + self.suffix: Estimate(value[..., k], std[..., k], variance[..., k, k], dof)
            for k, name in enumerate(self.names)
        }


def headline(quantities: dict[str, Quantity]) -> list[Quantity]:
    """The loads that a table or a history shows. Only what is no pressure has a mean among them."""
    if "mean" in quantities:
        return [quantities["mean"]]
    if "lift_coefficient" in quantities:
        return [each for key, each in quantities.items() if key.endswith("coefficient")]
    suffix = "_newtons" if "force_newtons" in quantities else ""
    keys = [f"force{suffix}", f"moment{suffix}"] if "force" in quantities else list(quantities)
    return [quantities[key] for key in keys]


@jax.default_matmul_precision("highest")  # A GPU would round single precision to TF32.
def _combined(totals: Estimate, weights: Float[AnyArray, "... k 7"], factor: Any = 1.0) -> Estimate:
    xp = namespace(totals.value, weights, factor)
    batch = xp.broadcast_shapes(totals.value.shape[:-1], weights.shape[:-2], xp.shape(factor))
    weights = xp.broadcast_to(weights, batch + weights.shape[-2:])
    weights = weights * xp.broadcast_to(factor, batch)[..., None, None]
    value = xp.einsum("...kt,...t->...k", weights, totals.value)
    covariance = xp.einsum("...kt,...tu,...lu->...kl", weights, totals.covariance, weights)
    variance = xp.diagonal(covariance, axis1=-2, axis2=-1)
    std = safe_sqrt(variance)
    dof = None if totals.dof is None else xp.broadcast_to(totals.dof, batch)
    return Estimate(value, std, covariance, dof)


class LoadCase(NamedTuple):
    """The options of `loads`, checked."""

    body: Body
    dynamic_pressure: PerFit | None
    reference_area: PerFit | None
    reference_length: PerFit | None
    alpha: PerFit
    about: Float[AnyArray, "3"]
    faces: Any
    aft: Float[np.ndarray, "3"]
    up: Float[np.ndarray, "3"]

    @staticmethod
    def of(
        body: Body,
        dynamic_pressure: Any = None,
        reference_area: Any = None,
        reference_length: Any = None,
        alpha: Any = None,
        moment_about: Any = (0, 0, 0),
        load_faces: Any = None,
        drag_axis: Any = "x",
        lift_axis: Any = "z",
    ) -> "LoadCase":
        if not (body.has_normal or (dynamic_pressure is None and reference_area is None)):
            raise ValueError("dynamic_pressure and reference_area need a surface or a plane curve")
        for name, given in (("reference_length", reference_length), ("alpha", alpha)):
            if given is not None and reference_area is None:
                raise ValueError(f"{name} needs reference_area")
        alpha = as_floats(0 if alpha is None else alpha, "alpha")
        if not (is_traced(alpha) or np.isfinite(alpha).all()):
            raise ValueError("alpha must be a finite angle in every run")
        aft, up = axis_of(drag_axis, "drag_axis"), axis_of(lift_axis, "lift_axis")
        if abs(aft @ up) > RIGHT_ANGLE:
            raise ValueError(
                "drag_axis and lift_axis must be at right angles. They default to x and z."
            )
        body.chosen(load_faces)
        return LoadCase(
            body=body,
            dynamic_pressure=_positive(dynamic_pressure, "dynamic_pressure"),
            reference_area=_positive(reference_area, "reference_area"),
            reference_length=_positive(reference_length, "reference_length"),
            alpha=alpha,
            about=vector_of(moment_about, "moment_about"),
            faces=load_faces,
            aft=aft,
            up=up,
        )

    def functional(self, problem: Problem) -> Combinations:
        """The `TOTALS`. Without a normal, only the first is not zero."""
        body = problem.body
        parts = [integral_of(problem, Uniform.on(body, self.faces), on_host=True)]
        if body.has_normal:
            force = PressureForce.on(body, self.faces)
            moment = PressureMoment(force.factors, self.about)
            parts += [integral_of(problem, each, on_host=True) for each in (force, moment)]

        def joined(columns: list[AnyArray]) -> AnyArray:
            xp = namespace(*columns)
            matrix = xp.column_stack(columns)
            return xp.pad(matrix, ((0, 0), (0, len(TOTALS) - matrix.shape[1])))

        return Combinations(joined([p.of_field for p in parts]), joined([p.of_beta for p in parts]))

    def mean(self, problem: Problem, totals: Estimate, unit: str = "") -> Quantity:
        """The mean over the faces, from the totals of any fits on the problem's basis."""
        areas = integral_of(problem, Uniform.on(self.body, self.faces), on_host=True).of_field
        return Quantity(("mean",), _combined(totals, INTEGRAL, 1 / areas.sum()), unit)

    @jax.default_matmul_precision("highest")
    def _coefficients(self, totals: Estimate, unit: str) -> dict[str, Quantity]:
        if self.reference_area is None:
            return {}
        factor = 1 / self.reference_area
        if (pascals := _pascals_in(unit)) is None:
            _check_coefficients(unit, "reference_area")
        elif self.dynamic_pressure is None:
            raise ValueError(
                f"the readings are pressures in {unit}, not coefficients, so reference_area needs "
                "dynamic_pressure"
            )
        else:
            factor = factor * pascals / self.dynamic_pressure
        xp = namespace(self.alpha)
        turn = xp.stack([xp.cos(xp.radians(self.alpha)), xp.sin(xp.radians(self.alpha))], axis=-1)
        lift = turn[..., None, :] @ (np.array([self.up, -self.aft]) @ FORCE)
        drag = turn[..., None, :] @ (np.array([self.aft, self.up]) @ FORCE)
        found = {
            "lift_coefficient": Quantity(("CL",), _combined(totals, lift, factor)),
            "drag_coefficient": Quantity(("CD",), _combined(totals, drag, factor)),
        }
        if self.reference_length is not None:
            nose_up = np.cross(self.up, self.aft)[None] @ MOMENT
            moment = _combined(totals, nose_up, factor / self.reference_length)
            found["moment_coefficient"] = Quantity(("Cm",), moment)
        return found

    def quantities(self, totals: Estimate, unit: str = "") -> dict[str, Quantity]:
        """Give the loads of readings in `unit` by their keys in summary.json, final ones first."""
        body = self.body
        length = body.unit
        d = body.topology.d
        found = self._coefficients(totals, unit)
        has_pascals = body.has_normal and length is not None and _pascals_in(unit)
        if self.dynamic_pressure is not None or has_pascals:
            factor = newtons_per_unit(body, self.dynamic_pressure, unit)
            force = _combined(totals, FORCE, factor)
            moment = _combined(totals, MOMENT, factor * METRES[length or "m"])
            per_span = "/m" * (d == 1)
            found["force_newtons"] = Quantity(TOTALS[1:4], force, f"N{per_span}", "_N")
            found["moment_newtons"] = Quantity(TOTALS[4:], moment, f"N·m{per_span}", "_Nm")
        if body.has_normal:
            force, moment = _combined(totals, FORCE), _combined(totals, MOMENT)
            found["force"] = Quantity(TOTALS[1:4], force, unit_of(length, d, unit))
            found["moment"] = Quantity(TOTALS[4:], moment, unit_of(length, d + 1, unit))
        integral = Quantity(TOTALS[:1], _combined(totals, INTEGRAL), unit_of(length, d, unit))
        return found | {"integral": integral}


def check_is_pressure(family: Family) -> None:
    if not has_identity_link(family):
        raise ValueError(
            f"loads need a field on the readings' own scale, but that of the family "
            f"{type(family).__name__} is on its link's"
        )


@batchable_series
def _totals_in_runs(series: FittedSeries, case: LoadCase) -> Estimate:
    return series.totals(series.taps_at(series.state.axis.t), case.functional(series.mean.problem))


def _quantities(fit: Fit | Series, case: LoadCase, unit: str = "") -> dict[str, Quantity]:
    if isinstance(fit, Series):
        check_total(series_of(fit).mean.problem, case.faces)
        return case.quantities(_totals_in_runs(series_of(fit), case), unit)
    model = model_of(fit)
    check_total(model.problem, case.faces)
    check_is_pressure(model.family)
    totals = batchable(lambda member: member.estimate(case.functional(member.problem)))(model)
    return case.quantities(totals, unit)


def loads(
    fit: Fit | Series,
    *,
    dynamic_pressure: Any = None,
    reference_area: Any = None,
    reference_length: Any = None,
    alpha: Any = None,
    moment_about: Any = (0, 0, 0),
    load_faces: Any = None,
    drag_axis: Any = "x",
    lift_axis: Any = "z",
    unit: str = "",
) -> dict[str, Estimate]:
    """The loads of a fit or a batch, by the names of their columns in `loads.csv`.

    They are "integral", "Fx" to "Mz", and those that the options add. For a batch, each of the
    first four options may have one number for each fit.

    Args:
        fit: Of pressures or pressure coefficients. A `Series` is the batch of its runs.
        dynamic_pressure: In pascals. It adds "Fx_N" to "Mz_Nm".
        reference_area: In the geometry's unit, squared. It adds "CL" and "CD".
        reference_length: In the geometry's unit. It adds "Cm".
        alpha: The angle of attack, in degrees.
        moment_about: The point that moments are about.
        load_faces: The numbers of the faces to take the loads on. The default is all.
        drag_axis: Aft at zero incidence, such as "-y" or (0, 1, 1).
        lift_axis: Up at zero incidence.
        unit: The readings', such as "kPa", if they are pressures and not coefficients.

    Examples:
        >>> print(f"{igs.loads(fit)['Fx'].value:.1f}")
        -3.3
    """
    sizes = (dynamic_pressure, reference_area, reference_length, alpha)
    case = LoadCase.of(
        fit.space.geometry._body, *sizes, moment_about, load_faces, drag_axis, lift_axis
    )
    quantities = _quantities(fit, case, unit).values()
    return {name: each for quantity in quantities for name, each in quantity.components().items()}


def newtons(fit: Fit, dynamic_pressure: Any) -> Estimate:
    """The force in newtons, from a fit of pressure coefficients. The pressure is in pascals.

    On a plane curve it is in newtons per metre of span.

    Examples:
        >>> print(igs.newtons(fit, dynamic_pressure=3.0).value[:2].round())
        [-10.  -8.]
    """
    case = LoadCase.of(fit.space.geometry._body, dynamic_pressure)
    return _quantities(fit, case)["force_newtons"].estimate


def lift_and_drag(
    fit: Fit,
    reference_area: Any,
    angle_of_attack: Any = 0.0,
    *,
    chord: Any = (1, 0, 0),
    up: Any = (0, 0, 1),
) -> tuple[Estimate, Estimate]:
    """The lift and pressure-drag coefficients, from a fit of pressure coefficients.

    Args:
        fit: The fit, or a batch.
        reference_area: In the geometry's unit, squared.
        angle_of_attack: In degrees. A batch may have one for each fit.
        chord: The body axis that points downstream at zero angle of attack.
        up: The body axis of lift at zero angle of attack.

    Examples:
        >>> lift, drag = igs.lift_and_drag(fit, reference_area=2.0, up=(0, 1, 0))
        >>> print(f"{lift.value:.1f} {drag.value:.1f}")
        -1.3 -1.7
    """
    axes = np.array([chord, up], float)
    if axes.shape != (2, 3) or not np.allclose(axes @ axes.T, np.eye(2), atol=UNIT_AXES):
        raise ValueError(
            f"chord and up must be perpendicular unit vectors, but are {chord} and {up}"
        )
    found = loads(
        fit, reference_area=reference_area, alpha=angle_of_attack, drag_axis=chord, lift_axis=up
    )
    return found["CL"], found["CD"]
