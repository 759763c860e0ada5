"""The coordinates that the chains move in."""

from collections.abc import Sequence

import numpy as np

from pymc_hug.adaptation.robbins_monro import RobbinsMonro
from pymc_hug.adaptation.tuning import Problem, Tuning, step_sizes_from
from pymc_hug.adaptation.window import Window
from pymc_hug.core.metric import diagonal
from pymc_hug.core.threads import one_thread
from pymc_hug.kernels.moves.surrogate import RIGHT_ANGLE
from pymc_hug.reparam import search

_LAST_DRAW = 500  # The other adapters need a long window in the final coordinates.


def reserve(problem: Problem, draw: int) -> int:
    wanted = problem.request.reparameterize == "auto" and not problem.constraints
    return min(search.ADJOINT_ROWS, problem.request.budget // 2) * (wanted and draw <= _LAST_DRAW)


def adapt(window: Window, tunings: Sequence[Tuning], problem: Problem) -> list[Tuning]:
    if not (budget := reserve(problem, window.draw)):
        return list(tunings)
    first = tunings[0]
    facts = problem.target.facts
    # Arcs do not see a neck that they seldom reach, so the graph is asked about one regardless.
    has_open_neck = bool(facts.dependent.any()) and not first.from_graph
    if (first.fits_well and not has_open_neck) or window.gradients(facts.has_gradient) is None:
        return list(tunings)
    kind = "diag" if problem.request.metric_kind == "diag" else "auto"

    def unmapped() -> search.Rows | None:
        own = window.unmapped() if window.unmapped else window.recast(first.bijector, None)
        return (
            search.split(own.x, own.values, own.lengths) if own.lengths == window.lengths else None
        )

    try:
        with one_thread(), np.errstate(all="ignore"):
            rows = search.split(window.x, window.values, window.lengths)
            present = first.bijector, first.from_graph
            best = search.better(problem.target, kind, *present, rows, unmapped, budget)
    except Exception as error:  # Any Op may fail in its own way, and the present coordinates work.
        return [tuning._replace(fit_error=repr(error)) for tuning in tunings]
    return [_moved(tuning, best, problem) if best else tuning for tuning in tunings]


def _moved(tuning: Tuning, best: search.Candidate, problem: Problem) -> Tuning:
    """The tuning for the new bijector. It starts afresh unless that only refines the old one."""
    old = tuning.bijector
    new = best.bijector
    if not (old and new and old.forward.cost() == new.forward.cost()):
        duration = problem.regime.first_duration
        tuning = tuning._replace(
            step_sizes=step_sizes_from(max(tuning.step_sizes[2].value(), best.difficulty**-0.5)),
            duration=duration,
            path=min(tuning.n_cycles, best.difficulty**0.5) * duration,
            length_factor=RobbinsMonro.at(1.0),
            measured=tuning.measured and tuning.n_cycles < 1 + best.difficulty**0.5,
        )
    metric = diagonal(np.ones(problem.d))
    tuning = tuning._replace(fits_well=False, arc_gain=0.0, arc_weight=0.0)
    tuning = tuning._replace(arc=(right := RobbinsMonro.at(RIGHT_ANGLE)), block_arc=right)
    return tuning._replace(bijector=new, from_graph=best.from_graph, metric=metric)
