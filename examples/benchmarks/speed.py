"""Time igs_jax beside mgcv and pyGAM, on the same synthetic data in the same run.

Each measurement runs in a process of its own, so that its first call compiles and its peak memory
is its own. igs_jax runs on whatever device JAX finds. A peer that is not installed is skipped.
"""

import argparse
import importlib.util
import json
import os
import subprocess
import sys
import tempfile
import timeit
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

HERE = Path(__file__).parent
# Points, functions a side, repetitions, and the peers.
CASES = {
    "many": (100, 9, 10_000, ("mgcv", "release", "pygam")),
    "many-single": (100, 9, 50_000, ()),
    "one": (824, 24, 1, ("mgcv", "release", "pygam")),
    "million": (1_000_000, 32, 1, ("mgcv", "release")),
    "million-in-space": (1_000_000, 32, 1, ()),
    "gradient": (824, 24, 1, ()),
    "few-points": (824, 46, 1, ()),
    "predict": (1_000_000, 32, 1, ()),
    "stream-1e6": (1_000_000, 32, 1, ()),
    "stream-1e7": (10_000_000, 32, 1, ()),
    "faces-2": (2000, 24, 1, ()),
    "faces-32": (2000, 24, 1, ()),
    "large-basis": (400_000, 200, 1, ("release",)),
}


def write_data(folder: Path, count: int, repetitions: int) -> None:
    """Rows of u, v, angle, z and the truth, for the points and a lattice, and noisy values."""
    from igs_jax.studies import cases

    def table(parameters: np.ndarray) -> np.ndarray:
        angle = np.pi / 4 + 2 * np.arctan((2 * parameters[:, 0] - 1) * np.tan(np.pi / 8))
        z = 2 * parameters[:, 1]
        return np.column_stack(
            [
                parameters,
                angle,
                z,
                cases.simulation_1(np.column_stack([np.cos(angle), np.sin(angle), z])),
            ]
        )

    random = np.random.default_rng(0)
    points = table(
        np.asarray(cases.grid(10, 10).parameters) if count == 100 else random.random((count, 2))
    )
    points.tofile(folder / "points")
    table(np.asarray(cases.grid(150, 200).parameters)).tofile(folder / "lattice")
    (points[:, 4] + cases.NOISE * random.normal(size=(repetitions, count))).tofile(
        folder / "values"
    )


def run(command: list[Any], folder: Path, **environment: str) -> tuple[str, float]:
    """A command's output, and its peak memory in GB."""
    launcher = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )  # A child of this large process would inherit its peak.
    words = [sys.executable, "-c", launcher, *map(str, command)]
    output = subprocess.run(
        words,
        cwd=folder,
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    text, _, peak = output.stdout.rstrip().rpartition("\n")
    return text, int(peak) / (2**30 if sys.platform == "darwin" else 2**20)


def measure(case: str, who: str, side: int, folder: Path, release: Path | None) -> dict[str, Any]:
    environment = {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    if who == "release" and release is not None:
        environment["PYTHONPATH"] = str(release.resolve())
    command = (
        ["Rscript", HERE / "mgcv.R"]
        if who == "mgcv"
        else [sys.executable, HERE / "workers.py", who]
    )
    text, memory = run([*command, case, side], folder, **environment)
    return json.loads(text.splitlines()[-1]) | {"memory": memory}


def machine_limits() -> str:
    """What NumPy reaches here in a large matrix product, and in copying a large array."""

    def fastest(work: Callable[[], Any]) -> float:
        return min(timeit.repeat(work, number=1, repeat=5))

    matrix = np.ones((2000, 2000))
    source, target = np.ones((2, 50_000_000))
    flops = 2 * len(matrix) ** 3 / fastest(lambda: matrix @ matrix)
    traffic = 2 * source.nbytes / fastest(lambda: np.copyto(target, source))
    return f"This machine: {flops / 1e9:.0f} GFLOP/s, and {traffic / 1e9:.0f} GB/s on one core."


def main() -> None:
    from igs_jax.studies.peers import has_mgcv

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=f"any of {', '.join(CASES)}")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, only to see that it runs")
    parser.add_argument("--release", type=Path, help="a checkout of an earlier release, to run too")
    parser.add_argument("--without", nargs="*", default=[], help="peers to skip")
    arguments = parser.parse_args()
    installed = {
        "mgcv": has_mgcv(),
        "pygam": importlib.util.find_spec("pygam") is not None,
        "release": arguments.release is not None,
    }
    print("| Case | Method | First call (s) | Warm (s) | Peak (GB) | MSE | Remark |")
    print("|" + " --- |" * 7)
    for case in arguments.cases:
        count, side, repetitions, peers = CASES[case]
        if arguments.quick:
            count, side, repetitions = 100, 9, min(repetitions, 4)
        others = [each for each in peers if installed[each] and each not in arguments.without]
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            write_data(folder, count, repetitions)
            ours = measure(case, "igs_jax", side, folder, None)
            for who in ("igs_jax", *others):
                found = (
                    ours
                    if who == "igs_jax"
                    else measure(case, who, side, folder, arguments.release)
                )
                warm, first = (found[key] / ours[key] for key in ("warm", "first"))
                ratios = f"{warm:,.1f}x our warm time, {first:.2f}x our first call"
                cells = [f"{found[key]:.3g}" for key in ("first", "warm", "memory", "mse")]
                remark = found["remark"] if who == "igs_jax" else ratios
                print("|", " | ".join([case, who, *cells, remark]), "|", flush=True)
    if not arguments.quick:
        print(machine_limits())


if __name__ == "__main__":
    main()
