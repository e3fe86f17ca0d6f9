"""Time igs_jax's features through each interface, beside the fastest peer that is installed.

With no case named, it runs the paper's first simulation and a study of the ONERA M6's real taps.
Each measurement runs in a process of its own with no cache, on whatever device JAX finds.
"""

import argparse
import fnmatch
import importlib.util
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from rivals import has_mgcv
from speed_cases import CASES

HERE = Path(__file__).resolve().parent
HEADLINE = ["simulation-1/study", "m6/study"]
COLUMNS = ["Case", "Method", "Device", "First (s)", "Warm (s)", "Warm CPU (s)", "Fits/s"]
COLUMNS += ["Peak (GB)", "RMSE", "Remark"]
MODULES = {"scikit-learn": "sklearn", "GPyTorch": "gpytorch", "GPBoost": "gpboost"}
# A direct child would inherit this process's peak memory.
LAUNCHER = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)
Figures = dict[str, Any]


def is_installed(peer: str) -> bool:
    if peer == "mgcv":
        return has_mgcv()
    return importlib.util.find_spec(MODULES.get(peer, "jax")) is not None


def measure(command: list[Any], folder: str, checkout: Path | None = None) -> Figures:
    """The figures that a worker prints last, with its peak memory."""
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    environment |= {} if checkout is None else {"PYTHONPATH": str(checkout.resolve())}
    words = [sys.executable, "-c", LAUNCHER, *map(str, command)]
    *_, figures, peak = subprocess.check_output(
        words, cwd=folder, env=environment, text=True
    ).splitlines()
    return json.loads(figures) | {"peak": int(peak) / 2 ** (30 if sys.platform == "darwin" else 20)}


def print_row(case: str, method: str, found: Figures, ours: Figures) -> None:
    remarks = [f"{name} {value:.3g}" for name, value in found.get("remarks", {}).items()]
    if found is not ours:
        ratios = (ours[key] / found[key] for key in ("first", "warm", "cpu"))
        remarks.append("ours over this: first {:.2g}, warm {:.2g}, CPU {:.2g}".format(*ratios))
    rate = ours["fits"] / found["warm"]
    cells = [case, method, found["device"], *(f"{found[k]:.3g}" for k in ("first", "warm", "cpu"))]
    cells += [f"{rate:,.0f}" if rate >= 100 else f"{rate:.3g}", f"{found['peak']:.2f}"]
    cells += ["" if found["rmse"] is None else f"{found['rmse']:.3g}", "; ".join(remarks)]
    print("|", " | ".join(cells), "|", flush=True)


def run_case(name: str, arguments: argparse.Namespace) -> None:
    worker = [sys.executable, HERE / "speed_worker.py", name, int(arguments.quick), arguments.scale]
    worker += [arguments.data.resolve()] if arguments.data else []
    peers = [each for each in CASES[name].peers if each not in arguments.without]
    with tempfile.TemporaryDirectory() as folder:
        ours = measure(worker, folder)  # It leaves the problem in the folder, for the peers.
        print_row(name, "igs_jax", ours, ours)
        if arguments.beside:
            with tempfile.TemporaryDirectory() as other:
                print_row(name, "beside", measure(worker, other, arguments.beside), ours)
        found = {
            peer: measure(
                ["Rscript", HERE / "mgcv.R"]
                if peer == "mgcv"
                else [sys.executable, HERE / "speed_peers.py", peer],
                folder,
            )
            for peer in filter(is_installed, peers)
        }
    for peer in sorted(found, key=lambda each: found[each]["warm"])[: arguments.peers]:
        print_row(name, peer, found[peer], ours)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=HEADLINE, help="such as 'robust/*' or '*'")
    parser.add_argument("--list", action="store_true", help="only name all cases")
    parser.add_argument(
        "--data", type=Path, default=os.getenv("IGS_TEST_DATA"), help="the folder of public data"
    )
    parser.add_argument("--beside", type=Path, help="another checkout of igs_jax, to run too")
    parser.add_argument("--peers", type=int, default=1, help="how many of the fastest to show")
    parser.add_argument("--without", nargs="+", default=[], metavar="PEER", help="peers to skip")
    parser.add_argument("--scale", type=int, default=1, help="so many times the repetitions")
    parser.add_argument("--quick", action="store_true", help="few repetitions, to see that it runs")
    arguments = parser.parse_args()
    if arguments.list:
        print(*CASES, sep="\n")
        return
    if unknown := [each for each in arguments.cases if not fnmatch.filter(CASES, each)]:
        parser.error(f"no case matches {unknown[0]!r}: see --list")
    if arguments.beside and not (arguments.beside / "igs_jax").is_dir():
        parser.error(f"{arguments.beside} is no checkout of igs_jax")
    if arguments.data and not arguments.data.is_dir():
        parser.error(f"{arguments.data} is no folder")
    if not arguments.peers:
        arguments.without = [peer for case in CASES.values() for peer in case.peers]
    print("|", " | ".join(COLUMNS), "|\n|" + " --- |" * len(COLUMNS))
    failed = []
    for name in dict.fromkeys(n for each in arguments.cases for n in fnmatch.filter(CASES, each)):
        if CASES[name].needs_data and not arguments.data:
            print(f"{name} is skipped: give --data, as docs/results.md describes.", file=sys.stderr)
            continue
        try:
            run_case(name, arguments)
        except subprocess.CalledProcessError:  # The worker has printed why.
            failed.append(name)
    if failed:
        sys.exit(f"These cases failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
