"""Ways from a start into the bulk, which Hug and Hop alone do not find."""

import math
from typing import NamedTuple

import numpy as np

from pymc_hug.adaptation.adapters import mass
from pymc_hug.adaptation.initialisers.field import Field
from pymc_hug.adaptation.initialisers.hamiltonian import Hamiltonian
from pymc_hug.adaptation.initialisers.laplace import Laplace, is_affordable
from pymc_hug.adaptation.initialisers.levenberg_marquardt import LevenbergMarquardt
from pymc_hug.adaptation.tuning import FIRST_STEP, Problem, Tuning, step_sizes_from
from pymc_hug.constraints.projected_model import ProjectedModel
from pymc_hug.core.arrays import Array, Mask
from pymc_hug.core.metric import diagonal
from pymc_hug.core.state import Position
from pymc_hug.core.threads import one_thread

_EASY_STEP = 0.2  # After Hamiltonian steps this long, the windows can take over early.

Initialiser = Field | Hamiltonian | Laplace | LevenbergMarquardt


class Start(NamedTuple):
    x: Array  # in the model's coordinates, before dispersal
    given: Mask  # the coordinates that the user chose
    z: Array = np.empty(0)  # the discrete variables
    z_given: bool = False


def choose(problem: Problem, position: Position, start: Start) -> Initialiser:
    request, constraints = problem.request, problem.constraints
    kind = request.metric_kind and ("diag" if constraints else request.metric_kind)
    facts = problem.target.facts
    brief_from = _EASY_STEP if problem.may_end_early else math.inf
    first = Hamiltonian(position, request.first_metric(problem.d), kind, start.given, brief_from)
    if constraints:
        return LevenbergMarquardt(constraints, first, start.x)
    # A climb would go down the neck of a centred hierarchy, and could leave the basin of a value
    # that the user gave.
    may_climb = problem.may_end_early and not (facts.dependent.any() or start.given.any())
    may_climb &= kind in ("auto", "dense") and not request.bijector
    if may_climb and is_affordable(problem.target, request.budget - 1):
        return Laplace(position, start.x, first)
    return first


@one_thread()
def first_settings(
    tuning: Tuning, problem: Problem, position: Position, initialiser: Initialiser | None
) -> tuple[Tuning, ProjectedModel | None]:
    """What the moves begin with, and the constraints with their noise as it is here.

    `position` gets the values of the constraints that are to be followed.
    """
    target = problem.target
    constraints = problem.constraints
    x = position.x
    metric = initialiser.metric if initialiser else tuning.metric
    if not constraints:
        step_size = initialiser.step_size if initialiser else FIRST_STEP
        tuning = tuning._replace(metric=metric, step_sizes=step_sizes_from(step_size))
        if problem.has_surrogate:
            centre = (
                initialiser.centre
                if isinstance(initialiser, Field | Hamiltonian | Laplace)
                else None
            )
            tuning = tuning._replace(centre=x.copy() if centre is None else centre)
        return tuning, None
    scale = np.sqrt(metric.variances())
    if not (here := constraints.linearise(target, x, scale)):
        raise ValueError(
            "ManifoldHug cannot start, because a constraint or its Jacobian is not finite "
            "where the log-density is. Give other initvals or other constraints."
        )
    constraints = constraints.probed(target, x, here, scale)
    if initialiser and problem.request.metric_kind:
        metric = diagonal(scale := constraints.widened(here, x, scale))
    projection, noise, sharpness = constraints.choose(here, scale)
    # A step leaves a manifold of curvature one by its square, which the noise must cover.
    step_sizes = step_sizes_from(FIRST_STEP / max(1.0, sharpness) ** 0.5)
    tuning = tuning._replace(metric=metric, step_sizes=step_sizes)
    if projection.rank and np.isfinite(values := target.bind(projection).evaluate(x)).all():
        tuning = tuning._replace(projection=projection, noise=noise)
        position.values = values
        given = problem._replace(constraints=constraints)
        tuning = tuning._replace(mass=mass.fitted(tuning, given, x[None]))
    return tuning, constraints
