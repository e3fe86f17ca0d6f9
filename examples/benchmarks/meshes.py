"""Meshes as geometry: the time to convert them, or with folders, the errors of `tune` on them.

Each folder has mesh.vtu, readings.csv and truth.csv. Each conversion runs in a process of its own.
"""

import argparse
import sys
import time
from pathlib import Path

import jax
import numpy as np
from real_cases import ours, splits_of
from speed import run

import igs_jax as igs


def bumpy_torus(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The vertices and quadrilaterals of a synthetic closed mesh, of about `count` triangles."""
    side = round(np.sqrt(count / 4))
    i, j = np.indices((2 * side, side)).reshape(2, -1)
    around, across = np.pi * i / side, 2 * np.pi * j / side
    tube = 0.4 + 0.08 * np.sin(5 * around) * np.cos(2 * across)
    radius = 1 + tube * np.cos(across)
    points = np.column_stack(
        [radius * np.cos(around), radius * np.sin(around), tube * np.sin(across)]
    )
    steps = ((0, 0), (1, 0), (1, 1), (0, 1))
    return points, np.column_stack([(i + a) % (2 * side) * side + (j + b) % side for a, b in steps])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="*", type=Path)
    parser.add_argument("--only", type=int, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for folder in arguments.folders:
        geometry = igs.read_geometry(folder / "mesh.vtu")
        print(folder.name, geometry, ours(geometry, list(splits_of(folder)))[0], flush=True)
    if arguments.only:
        mesh, start = bumpy_torus(arguments.only), time.perf_counter()
        geometry = igs.to_geometry(mesh)
        print(f"{geometry} in {time.perf_counter() - start:.1f} s")
    for count in () if arguments.folders or arguments.only else (100_000, 1_000_000):
        text, peak = run([sys.executable, __file__, "--only", str(count)], Path())
        print(f"{count:,} triangles: {text.splitlines()[0]} and {peak:.2g} GB", flush=True)


if __name__ == "__main__":
    main()
