"""Choose a tuned study's knots once, since its compiled repetitions cannot choose their own."""

import dataclasses

import numpy as np
from jaxtyping import Array

from .._arrays import outside_transforms
from ..api.inputs import adaptive_space
from ..model.problem import Problem
from ..runtime.compiling import runs_at_once
from ..runtime.holding import unheld
from ..runtime.padding import member_of
from ..runtime.user_code import Fingerprinted
from ..spaces.space import Space
from ..tuning.goal import Goal
from ..tuning.minimising import Control
from ..tuning.one_run import rounds_for
from ..tuning.refinement import KnotSearch, on_space
from ..tuning.rounds import learn
from .draws import Population, draw_samples

PILOT = 2**31 - 1  # the number of a repetition that is part of no study
# Every repetition pays for the basis. So the pilot starts on this share of the default size, and
# allows a larger discretisation error than `tune` does.
FIRST_SIZE, TOLERANCE = 0.4, 0.35


def on_pilot_knots(population: Population, goal: Goal, solver: str, key: Array) -> Problem:
    """The population's problem, on the knots that suit one more draw of its readings."""
    problem, source = unheld(population.held), Fingerprinted(population)
    if not runs_at_once(source, key):
        return problem
    with outside_transforms():
        return on_space(problem, _pilot_space(source, goal, solver, key), solver)


def _pilot_space(source: Fingerprinted[Population], goal: Goal, solver: str, key: Array) -> Space:
    problem = unheld(source.tree.held)
    values, drawn = member_of(draw_samples(source, key, np.array([PILOT]), None), 0)
    pilot = dataclasses.replace(problem, data=drawn or problem.data)
    size = int(FIRST_SIZE * problem.space.dim)
    space = adaptive_space(pilot.data, problem.space.geometry, drawn is None, size)
    try:
        first = learn(rounds_for(on_space(pilot, space, solver), values, goal), Control())
        learned = KnotSearch(Control(), solver, TOLERANCE).after(first, problem.space.dim)
    except ValueError:  # Any repetition may fail, and that must not stop the study.
        return problem.space
    return learned.rounds.problem.space
