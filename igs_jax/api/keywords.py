"""The keywords of the functions that fit, which are listed here and nowhere else.

Each class adds to the one before it. `Smoother`, `fit` and `tune` describe what they mean.
"""

import functools
import inspect
import typing
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypedDict, cast

import numpy as np
from jax.sharding import Mesh

from .._arrays import Function, first_index, is_traced, with_standard_promotion
from .._errors import RowError
from .._refusals import refuse
from ..geometry.body import Body
from ..geometry.geometry import Geometry, as_geometry
from ..geometry.locating import place_inside
from ..geometry.nurbs import Nurbs
from ..geometry.sites import Sites
from ..model.criteria import GCV, REML, Criterion
from ..model.families import Family, NegativeBinomial
from ..model.likelihood import Likelihood
from ..model.options import Options
from ..penalties.adaptive import AdaptivePlate
from ..penalties.base import Penalty
from ..posterior.predictions import query_at
from ..runtime.sharding import devices_of
from ..spaces.baselines import Baseline, FunctionBaseline, SplineBaseline
from ..spaces.boundary import as_boundaries
from ..spaces.space import Space, as_penalty
from ..tuning.loss import DEFAULT_STEPS
from .fitted import Fit, model_of
from .progress import Report

Where = Space | Geometry | Nurbs
Keywords = Mapping[str, Any]


class StreamKeywords(TypedDict, total=False):
    penalty: Penalty | None
    criterion: Criterion | None
    boundary: Any
    solver: str
    mesh: Mesh | None
    max_distance: float | None


class NormalKeywords(StreamKeywords, total=False):
    weights: Any
    covariates: Any
    robust: bool


class StudyKeywords(NormalKeywords, total=False):
    family: Family | None
    offset: Any
    sigma: Any


class ModelKeywords(StudyKeywords, total=False):
    baseline: Any


class TuningKeywords(ModelKeywords, total=False):
    fixed: str | Sequence[str]
    max_steps: int
    tolerance: float | None
    start: Fit | None
    extend: bool | None
    noise: str
    progress: bool | Report


DEFAULTS = {  # Any other keyword's is None.
    "solver": "auto",
    "robust": False,
    "fixed": (),
    "max_steps": DEFAULT_STEPS,
    "noise": "constant",
    "progress": False,
}


def with_keywords(**own_defaults: Any) -> Callable[[Function], Function]:
    """Let a function that ends in `**keywords: Unpack[...]` act as if it named each of those.

    `help` then lists them, and any other keyword is an error. The function gets its own keywords
    and all `ModelKeywords`, with their defaults where the user gave none.
    """

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        *named, rest = signature.parameters.values()
        kinds = typing.get_args(rest.annotation)[0].__annotations__
        defaults = {name: DEFAULTS.get(name) for name in ModelKeywords.__annotations__ | kinds}
        defaults |= own_defaults
        named += [
            inspect.Parameter(name, rest.KEYWORD_ONLY, default=defaults[name], annotation=kind)
            for name, kind in kinds.items()
        ]
        known = {each.name for each in named}

        @functools.wraps(function)
        def call(*args: Any, **given: Any) -> Any:
            if unknown := sorted(given.keys() - known):
                raise TypeError(
                    f"{function.__qualname__}() got an unexpected keyword argument {unknown[0]!r}"
                )
            return function(*args, **defaults | given)

        vars(call)["__signature__"] = signature.replace(parameters=named)
        return with_standard_promotion(cast(Function, call))

    return decorate


def changed_keywords(keywords: Keywords) -> list[str]:
    """The names of those that do not have their defaults."""
    return [
        name
        for name, value in keywords.items()
        if value is not None and not (name in DEFAULTS and value == DEFAULTS[name])
    ]


def body_of(where: Where) -> Body:
    return (where.geometry if isinstance(where, Space) else as_geometry(where))._body


def checked_options(body: Body, keywords: Keywords) -> Options:
    """Check the keywords that have no value for each row."""
    criterion, family = keywords["criterion"], keywords["family"]
    knows_noise = keywords["sigma"] is not None
    if criterion is not None and not isinstance(criterion, Criterion):
        raise TypeError(f"criterion must be a Criterion, such as igs.GCV(), not {criterion!r}")
    if family is not None and not isinstance(family, Family):
        raise TypeError(f"family must be a Family, such as igs.families.Poisson(), not {family!r}")
    likelihood = Likelihood.of(family, keywords["robust"])
    likelihood.refuse(knows_noise and "sigma")
    if criterion is None and knows_noise:
        criterion = GCV(max_edf_fraction=1.0)  # Cp never runs to interpolation by itself.
    if criterion is None:
        criterion = GCV() if likelihood.is_normal else REML()
    if isinstance(family, NegativeBinomial) and family.theta is None:
        names = {"estimated theta": "NegativeBinomial", "criterion": type(criterion).__name__}
        refuse("estimated theta", not isinstance(criterion, REML) and "criterion", names=names)
    return Options(
        penalty=as_penalty(keywords["penalty"], body),
        criterion=criterion,
        boundary=as_boundaries(keywords["boundary"]),
        likelihood=likelihood,
        solver=keywords["solver"],
        mesh=devices_of(keywords["mesh"]),
        baseline=_checked_baseline(keywords["baseline"], body),
        knows_noise=knows_noise,
    )


def options_for_tuning(body: Body, keywords: Keywords) -> Options:
    """The same, but the default penalty is an `AdaptivePlate`."""
    penalty = AdaptivePlate() if keywords["penalty"] is None else keywords["penalty"]
    return checked_options(body, {**keywords, "penalty": penalty})


def _checked_baseline(baseline: Any, body: Body) -> Baseline | None:
    if baseline is None or isinstance(baseline, Baseline):
        return baseline
    if isinstance(baseline, Fit):
        if np.ndim(baseline.lam):
            raise ValueError("the baseline must be one fit, not a batch")
        model = model_of(baseline)
        problem, active = model.problem, model.problem.observations.active
        is_whole = problem.options.baseline is None and (is_traced(active) or np.all(active))
        if is_whole and problem.body.topology.content == body.topology.content:
            return SplineBaseline(problem.space, baseline.coefficients)

        def predict(points: Any) -> Any:
            placed = place_inside(problem.body, points)
            return placed.restore(model.values_at(query_at(model, placed.sites)))

        checked = FunctionBaseline(predict)
    elif callable(baseline):
        checked = FunctionBaseline.of(baseline, body)
    else:
        raise TypeError(f"baseline must be a Fit or a function of position, not {type(baseline)}")
    nodes = body.topology.coarse_nodes
    try:
        values = checked.at(body, Sites(nodes.parameters, nodes.patch))
    except RowError as error:
        raise ValueError(
            f"the baseline does not cover the geometry: a point {error.after}"
        ) from None
    if not is_traced(values) and not np.isfinite(values).all():
        face = body.faces[nodes.patch[first_index(~np.isfinite(values))]]
        raise ValueError(f"the baseline is not finite on face {face}, and integrals need it there")
    return checked
