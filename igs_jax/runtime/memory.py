"""How much memory there is, and the refusal of work that needs more."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._backend import default_device

LITTLE_MEMORY = 2**27  # Less than JAX itself takes, so not worth reading the limits for.
COPIES_OF_A_RESULT = 4  # while it is computed, trimmed and turned


def _cgroup_limits(root: Path) -> Iterator[int]:
    """The memory limits of this process's control groups, v1 or v2, and of their parents."""
    try:
        memberships = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        memberships = []
    # Inside a container, the top of the tree is the container's own group.
    for line in ["0::/", "1:memory:/", *memberships]:
        _, controllers, name = line.split(":", 2)
        if not controllers:
            top = "sys/fs/cgroup"
            file = "memory.max"
        elif "memory" in controllers.split(","):
            top = "sys/fs/cgroup/memory"
            file = "memory.limit_in_bytes"
        else:
            continue
        group = Path(name.lstrip("/"))
        for folder in (group, *group.parents):
            try:
                yield int((root / top / folder / file).read_text())
            except (OSError, ValueError):  # No such group here, or its limit is "max".
                continue


def _address_space_left(root: Path) -> Iterator[int]:
    """What `ulimit -v` leaves to this process, on Linux."""
    with contextlib.suppress(OSError, ValueError):  # ValueError: it is "unlimited".
        limit = (root / "proc/self/limits").read_text().partition("Max address space")[2].split()[0]
        pages = (root / "proc/self/statm").read_text().split()[0]
        yield int(limit) - int(pages) * os.sysconf("SC_PAGE_SIZE")


def available_bytes(root: Path = Path("/")) -> float:
    """The smaller of the device's memory and the host's, which builds and reads its arrays."""
    limits = [(default_device().memory_stats() or {}).get("bytes_limit", np.inf)]
    if hasattr(os, "sysconf"):
        limits += [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *_cgroup_limits(root)]
    return float(min([*limits, *_address_space_left(root)]))


def check_bytes(needed: float, subject: str, advice: str) -> None:
    if needed > LITTLE_MEMORY and needed > (available := available_bytes()):
        raise MemoryError(
            f"{subject} needs about {needed / 2**30:,.1f} GB of memory, but there are "
            f"{available / 2**30:,.1f}. {advice}"
        )


def check_result(result: Any) -> None:
    """Refuse a result of these shapes before XLA tries for it, since that can abort Python."""
    arrays = [leaf for leaf in jax.tree.leaves(result) if isinstance(leaf, jax.ShapeDtypeStruct)]
    sizes = [math.prod(each.shape) * each.dtype.itemsize for each in arrays]
    if sizes:
        shape = " x ".join(f"{length:,}" for length in arrays[sizes.index(max(sizes))].shape)
        needed = sum(sizes) + (COPIES_OF_A_RESULT - 1) * max(sizes)
        check_bytes(needed, f"a result of {shape} numbers", "Ask for a part of it at a time.")
