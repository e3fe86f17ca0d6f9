"""Count the kernels in the programs that a study would run on an H100. It needs no card.

Run it from the checkout's root, with the packages and the setting that docs/architecture.md gives
for the tests that are marked `h100`. It times nothing.
"""

import re
import runpy
from collections.abc import Iterator
from typing import Any

import jax
from speed_cases import FEATURES
from speed_jobs import Problem, Setting

import igs_jax as igs
from igs_jax import _backend

REPETITIONS = 256
KERNELS = r" (fusion|custom-call|sort|copy)\("
compile_for_gpu = runpy.run_path("tests/gpu/h100.py")["compile_for_gpu"]


def chain(bodies: dict[str, list[str]], name: str) -> tuple[int, list[Any]]:
    """A computation's kernels, and the chain of each of its loops that runs until it converges.

    A loop of known length counts once for each turn.
    """
    kernels, open_loops = 0, []
    for line in bodies[name]:
        if " while(" in line:
            parts = [
                chain(bodies, each) for each in re.findall(r"(?:condition|body)=%(\S+?),", line)
            ]
            own, inner = sum(each[0] for each in parts), [x for each in parts for x in each[1]]
            if turns := re.search(r'"known_trip_count":\{"n":"(\d+)"', line):
                kernels += int(turns[1]) * own
                open_loops += int(turns[1]) * inner
            else:
                open_loops.append((own, inner))
        elif re.search(r" (call|conditional)\(", line):
            for each in re.findall(r"%([\w.\-]+)", line.partition("), ")[2]):
                own, inner = chain(bodies, each) if each in bodies else (0, [])
                kernels, open_loops = kernels + own, open_loops + inner
        else:
            kernels += bool(re.search(KERNELS, line))
    return kernels, open_loops


def described(kernels: int, open_loops: list[Any]) -> str:
    return " + ".join([str(kernels), *(f"n ({described(*each)})" for each in open_loops)])


def kernels_of(text: str) -> str:
    found = re.findall(r"(?ms)^(ENTRY )?%(\S+) \([^\n]*\{$(.*?)^\}", text)
    bodies = {name: body.splitlines() for _, name, body in found}
    return described(*chain(bodies, next(name for is_entry, name, _ in found if is_entry)))


def programs() -> Iterator[tuple[str, Any, Any]]:
    setting, key = Setting(None, False), jax.random.key(0)  # pyright: ignore[reportArgumentType]
    plain = Problem.synthetic(FEATURES["plain"], 0, setting)
    yield (
        "A batch of fits",
        lambda y: jax.vmap(plain.fit)(y).coefficients,
        plain.values(REPETITIONS),
    )
    for name in ("plain", "new-points", "robust", "poisson"):
        problem = Problem.synthetic(FEATURES[name], 0, setting)

        def study(key: Any, problem: Problem = problem) -> Any:
            def draw(key: Any) -> igs.Sites:
                return igs.Sites(jax.random.uniform(key, problem.sites.parameters.shape))

            points = draw if problem.feature.has_new_points else problem.sites
            arguments = (problem.where, points, problem.truth, problem.noise, key, REPETITIONS)
            return igs.monte_carlo(*arguments, **problem.options)

        yield f"A study: {name}", study, key


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    _backend.default_platform = lambda: "gpu"
    print("Each n is the number of turns of a loop that runs until the batch has converged.")
    for label, function, argument in programs():
        text = compile_for_gpu(function, argument).as_text()
        print(f"{label}: {kernels_of(text)}", flush=True)
