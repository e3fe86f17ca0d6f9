"""Apply a JAX function to any number of NumPy rows, with one compiled program."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._arrays import Result, map_host_rows, namespace, row_count
from .compiling import compiled
from .padding import pad_rows, trim_rows

CHUNK = 2048


def for_host_rows(function: Callable[..., Result]) -> Callable[..., Result]:
    """Let a row-wise function, whose first argument is the rows, take and give NumPy arrays too."""
    program = compiled(function, optimise=True)

    def call(rows: Any, *shared: Any) -> Result:
        if namespace(*jax.tree.leaves(rows)) is not np:
            return function(rows, *shared)

        def of_chunk(chunk: Any) -> Result:
            results = jax.device_get(program(pad_rows(chunk, CHUNK), *shared))
            return trim_rows(results, row_count(chunk))

        return map_host_rows(of_chunk, rows, CHUNK)

    return call
