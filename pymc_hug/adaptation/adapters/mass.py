"""The banded mass matrix of a thin posterior that is a path."""

from collections.abc import Sequence

import numpy as np

from pymc_hug.adaptation.tuning import Problem, Tuning
from pymc_hug.adaptation.window import Window
from pymc_hug.constraints import mass
from pymc_hug.core.arrays import Array

_POINTS = 4  # at which the curvature is measured


def reserve(problem: Problem, draw: int) -> int:
    constraints = problem.constraints
    cost = _POINTS * mass.EVALUATIONS
    is_open = problem.request.metric_kind == "auto" and problem.request.budget > 4 * cost
    return cost if is_open and constraints and mass.may_have_one(constraints, problem.target) else 0


def fitted(tuning: Tuning, problem: Problem, points: Array) -> mass.Mass:
    """The one that suits the tuning's metric at these points, or else the one that was given."""
    constraints = problem.constraints
    if not (constraints and constraints.is_sparse and tuning.projection.entries.size):
        return mass.Mass()
    if (links := problem.request.links) is not None:
        return mass.arranged(links, tuning.projection.pattern, problem.target.facts.owners)
    if tuning.projection.combined or not reserve(problem, 0):
        return mass.Mass()
    with np.errstate(all="ignore"):
        return mass.fit(constraints, problem.target, list(points), tuning.metric.scale)


def adapt(window: Window, tunings: Sequence[Tuning], problem: Problem) -> list[Tuning]:
    points = window.x[np.linspace(0, len(window.x) - 1, _POINTS).astype(int)]
    found = fitted(tunings[0], problem, points)
    return [tuning._replace(mass=found) for tuning in tunings]
