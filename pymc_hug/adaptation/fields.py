"""Asking the graph for a latent Gaussian field while the chains are still on their way.

The initialisers pause for that: Hamiltonian moves once they have a few rows, and then each `Field`.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pymc_hug.adaptation.initialisers import Initialiser, Start
from pymc_hug.adaptation.initialisers.field import Field
from pymc_hug.adaptation.initialisers.hamiltonian import Hamiltonian
from pymc_hug.adaptation.initialisers.laplace import Laplace
from pymc_hug.adaptation.tuning import Problem
from pymc_hug.core import costs
from pymc_hug.core.bijector import Bijector
from pymc_hug.core.stages import stages_of
from pymc_hug.core.target import Target, arc_cost, evaluation_cost
from pymc_hug.core.threads import one_thread
from pymc_hug.kernels import layout
from pymc_hug.reparam.transform import recast
from pymc_hug.runtime.pointer import CALLS

Paused = Hamiltonian | Field

_LEAST_SIZE = 32  # coordinates. Fewer are no field.
_LEAST_BUDGET = 200  # evaluations in a draw, which hold a round of the initialiser and a fit
_ROWS = (6, 40)  # the fewest and the most that a bijector is fitted to
_SLIGHT = 50_000.0  # nanoseconds
_POOR = 0.5  # a misfit
_WORTH = 12.0  # A bijector may multiply the cost of an evaluation by this, over the step size.


class Found(NamedTuple):
    bijector: Bijector
    has_neck: bool
    initialisers: list[Field]  # for each chain


def may_have_one(problem: Problem, start: Start) -> bool:
    """Whether to ask. A climb could leave the basin of a value that the user gave."""
    request = problem.request
    is_free = request.reparameterize == "auto" and not start.given.any() and problem.may_end_early
    is_large = problem.d > _LEAST_SIZE and request.budget >= _LEAST_BUDGET
    has_gradient = problem.target.facts.has_gradient
    return is_free and is_large and has_gradient and request.metric_kind != "diag"


def paused(initialiser: Initialiser | None) -> Paused | None:
    """The part of an initialiser that has rows for a fit, if there is one yet."""
    own = initialiser.fallback if isinstance(initialiser, Laplace) else initialiser
    if isinstance(own, Hamiltonian):
        return own if own.n_windows else None
    return own if isinstance(own, Field) and own.rows else None


def is_borne_out(waiting: Sequence[Paused]) -> bool:
    """Whether the chains have tried a field, and most have found it to be about Gaussian."""
    misfits = [each.misfit() for each in waiting if isinstance(each, Field)]
    return bool(misfits and np.median(misfits) < _POOR)


def find(target: Target, present: Bijector | None, waiting: Sequence[Paused]) -> Found | None:
    """A bijector with a sparse factor, that is likely to pay, or a new fit of the `present`."""
    fields = [each for each in waiting if isinstance(each, Field)]
    if fields and not any(each.wants_another_fit() for each in fields):
        return None
    facts = target.facts
    most = _WORTH * evaluation_cost(facts, present, 0)
    most /= float(np.median([each.step_size for each in waiting]))
    # Any Op may fail in its own way. A later window meets that again, and reports it.
    with suppress(Exception), one_thread(), np.errstate(all="ignore"):
        x, values = map(np.vstack, zip(*(each.rows for each in waiting), strict=True))
        # A chain that is far below the others says nothing of the bulk.
        count = np.clip(np.sum(values[:, 0] > values[:, 0].max() - x.shape[1]), *_ROWS)
        best = np.argsort(-values[:, 0])[:count]
        x, values = recast(x[best], values[best], present, None)
        hierarchy = facts.hierarchy()
        target.counters[CALLS] += len(x) * hierarchy.needs_slopes
        gradients = values[:, layout.gradient(x.shape[1])]
        found = hierarchy.bijectors(x, gradients, most / costs.ENTRY)
        if not (found and (stages := stages_of(bijector := found[0]))):
            return None
        # Couplings that come from much data may suit a metric. The windows will compare the two.
        has_rival = len(found) > 1 and arc_cost(facts, bijector, 0) > 2 * facts.cost() + _SLIGHT
        if has_rival or evaluation_cost(facts, bijector, 0) > most:
            return None
        # A climb would go down any neck that the bijector leaves.
        mapped = bijector.changed() & (hierarchy.covered() | ~facts.dependent)
        scale = np.sqrt(np.median([each.metric.variances() for each in waiting], axis=0))
        scale[bijector.changed()] = 1.0
        heights = [each.heights for each in fields] or [[]] * len(waiting)
        new = [Field(scale, mapped, stages.held, each) for each in heights]
        return Found(bijector, bool(hierarchy.scales.any()), new)
    return None
