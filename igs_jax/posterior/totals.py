"""A fit's totals, such as its force, and its update by totals that were measured."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import as_floats, is_traced, unless_traced
from .._errors import warn
from ..geometry.body import Body
from ..model.checks import check_total
from ..model.status import Status
from ..posterior.conditioning import Totals
from ..posterior.functionals import Combinations, integral_of
from ..spaces.integrals import Density, PressureForce, PressureMoment, Uniform
from .batches import batchable
from .conditioning import change_of
from .estimates import Estimate
from .fitted import FittedModel
from .posterior import checked_kind

DISAGREEMENT = 3.0  # standard errors
COMPONENTS = {"force": ("Fx", "Fy", "Fz"), "moment": ("Mx", "My", "Mz"), "integral": ("integral",)}


def _components(given: Any, name: str, width: int) -> Any:
    """Check a total's components. A force on a plane curve may have two."""
    given = jnp.ravel(as_floats(given, name))
    if len(given) == 2 == width - 1:
        given = jnp.append(given, np.nan)
    if len(given) != width:
        raise ValueError(f"{name} has {len(given)} components, but must have {width}")
    return given


def _stds(std: Any, names: list[str]) -> Any:
    widths = [len(COMPONENTS[name]) for name in names]
    if isinstance(std, Mapping):
        if set(std) != set(names):
            raise ValueError(f"std has the keys {list(std)}, but the totals are {names}")
        return jnp.concatenate([_stds(std[name], [name]) for name in names])
    std = jnp.ravel(as_floats(std, "std"))
    return jnp.repeat(std, sum(widths)) if len(std) == 1 else _components(std, "std", sum(widths))


@batchable
def total(
    model: FittedModel, density_on: Callable[[Body, Any], Density], kind: str, faces: Any
) -> Estimate:
    """The integral of the field times a density, over some faces."""
    density = density_on(model.problem.body, faces)
    check_total(model.problem, faces)
    return model.estimate(integral_of(model.problem, density), checked_kind(kind))


@batchable
def given_totals(
    model: FittedModel, force: Any, moment: Any, integral: Any, std: Any, about: Any
) -> FittedModel:
    """The model, conditioned on the measurements that `Fit.given` describes."""
    totals, own = _checked_totals(model, force, moment, integral, std, about), model.solution
    change = change_of(model.exact_posterior, totals, bool(len(own.fitted)))
    fitted = change.fitted[: len(own.fitted)]
    coefficients = own.coefficients + change.coefficients
    is_lost = model.ok & ~jnp.isfinite(coefficients).all()
    solution = model.in_double._replace(
        coefficients=coefficients,
        beta=own.beta + change.beta,
        fitted=own.fitted + fitted,
        residuals=own.residuals - fitted,
        status=jnp.where(is_lost, int(Status.BAD_VALUES), own.status),
    )
    totals = totals if model.totals is None else model.totals.plus(totals)
    return model.with_solution(solution)._replace(totals=totals)


def _checked_totals(
    model: FittedModel, force: Any, moment: Any, integral: Any, std: Any, about: Any
) -> Totals:
    """Check the measurements, and warn where they disagree with the fit."""
    body = model.problem.body
    measured: dict[str, tuple[Any, Density]] = {}
    if force is not None:
        measured["force"] = (force, PressureForce.on(body))
    if moment is not None:
        measured["moment"] = (moment, PressureMoment.around(about, body))
    if integral is not None:
        measured["integral"] = (integral, Uniform.on(body))
    if not measured:
        raise ValueError("give a measured force, moment or integral")
    model.likelihood.refuse("given")
    check_total(model.problem)
    values = jnp.concatenate(
        [_components(given, name, len(COMPONENTS[name])) for name, (given, _) in measured.items()]
    )
    stds = _stds(std, list(measured))
    known = ~jnp.isnan(values)
    valid = ~known | (jnp.isfinite(values) & (stds > 0) & (stds < np.inf))
    if not is_traced(valid) and not (valid.all() and known.any()):
        raise ValueError(
            f"at least one total must be measured, and each must be finite and have a std above 0, "
            f"but they are {values} ± {stds}"
        )
    parts = [integral_of(model.problem, density) for _, density in measured.values()]
    functional = jax.tree.map(lambda *each: jnp.column_stack(each) * known, *parts)
    variances = jnp.where(known, stds, 1.0) ** 2
    totals = Totals(functional, jnp.where(known, values, 0.0), jnp.where(valid, variances, jnp.nan))
    _compare(model, functional, totals, [c for name in measured for c in COMPONENTS[name]])
    return totals


@unless_traced
def _compare(
    model: FittedModel, functional: Combinations, totals: Totals, names: list[str]
) -> None:
    own = jax.device_get(model.estimate(functional))
    values, variances = jax.device_get((totals.values, totals.variances))
    sizes = np.abs(values - own.value) / np.sqrt(variances + own.std**2)
    for k in np.flatnonzero(sizes > DISAGREEMENT):
        warn(
            f"the measured {names[k]}, {values[k]:.5g}, and the readings' {own.value[k]:.5g} "
            f"disagree by {sizes[k]:.1f} standard errors. Check the sign and the unit, and "
            "remember that a balance also feels friction."
        )
