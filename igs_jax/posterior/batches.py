"""Let a function of one fitted model take a batch of them, some of which may have failed."""

import functools
from collections.abc import Callable
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import Function, is_traced, with_standard_promotion
from ..runtime.memory import check_result
from ..selection.solution import unless_failed
from .fitted import FittedModel

LARGE_BATCH = 2**26  # numbers, in a square result for each fit


def map_batch(function: Callable[..., Any], given: Any, batch: FittedModel, *others: Any) -> Any:
    """Map over a batch. The result's size is checked first if the `given` arguments are many."""
    mapped = eqx.filter_vmap(function)
    counts = [leaf if type(leaf) is int else np.size(leaf) for leaf in jax.tree.leaves(given)]
    largest = max(batch.solution.coefficients.shape[-1], sum(counts))
    if not is_traced(batch, others) and batch.solution.lam.size * largest**2 > LARGE_BATCH:
        check_result(eqx.filter_eval_shape(mapped, batch, *others))
    return mapped(batch, *others)


def batchable(function: Function) -> Function:
    """Make a function map over a batch of models, and keep a failed one's NaN out of gradients."""

    @functools.wraps(function)
    def mapped(model: FittedModel, *args: Any, **kwargs: Any) -> Any:
        status = model.solution.status
        if model.batch_shape:
            return map_batch(lambda one: mapped(one, *args, **kwargs), (args, kwargs), model)
        if not is_traced(status):
            return function(model, *args, **kwargs)
        result = function(model.made_finite(), *args, **kwargs)
        if not isinstance(result, FittedModel):
            return unless_failed(status, result)
        status = jnp.maximum(status, result.solution.status)
        return result.with_solution(unless_failed(status, result.in_double._replace(status=status)))

    return cast(Function, with_standard_promotion(mapped))


def is_one_model(model: FittedModel) -> bool:
    """Whether it is neither a batch nor traced, so that it can be printed, drawn or saved."""
    return not is_traced(model) and not model.batch_shape
