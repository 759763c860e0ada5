"""Finding a bijector that is worth its cost, by fitting to some rows and judging on the rest."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_hug.core import costs, metric_fit
from pymc_hug.core.arrays import Array, Mask
from pymc_hug.core.bijector import Bijector
from pymc_hug.core.choice import cheapest
from pymc_hug.core.metric import diagonal
from pymc_hug.core.stages import stages_of
from pymc_hug.core.target import Target, evaluation_cost, held_stages
from pymc_hug.core.threads import parallel_map
from pymc_hug.kernels import layout
from pymc_hug.reparam import learned
from pymc_hug.reparam.transform import compose, pull_back
from pymc_hug.runtime.pointer import CALLS

ADJOINT_ROWS = 64  # draws at which the graph's adjoints are evaluated; each counts as a gradient
_LEAST_ROWS = 18  # The fewest draws to fit a bijector from the graph to.
_LEAST_LEARNED_ROWS = 90  # The fewest to learn one from.
_MOST_ROWS = 600  # With more draws than this, a fit gains little for its time.
_MOST_NUMBERS = 60_000  # The same, for draws times coordinates.
_ROUND = 1.5  # Nothing is tried on a posterior with less difficulty.
_MOST_DILUTION = 8  # One coordinate's tail is no easier for having many round ones beside it.
_NECK_BONUS = 4.0  # for a bijector from the graph, which is also right where no draw has been


class Rows(NamedTuple):
    """Points and their [ℓ, ∇ℓ]. The first `n_held` are held out of every fit."""

    x: Array
    values: Array
    n_held: int


class Candidate(NamedTuple):
    bijector: Bijector | None
    from_graph: bool
    rows: Rows
    difficulty: float  # about the gradients for an effective draw, over those on a sphere
    time: float  # difficulty times the cost of an evaluation, less any bonus


def split(x: Array, values: Array, lengths: list[int]) -> Rows:
    """A limited number of rows to fit to, with the first third of each chain's held out."""
    most = np.clip(_MOST_NUMBERS // x.shape[1], 1.5 * _LEAST_LEARNED_ROWS, _MOST_ROWS)
    starts = np.cumsum([0, *lengths])
    each = int(most // len(lengths))
    chains = [
        start + np.linspace(0, n - 1, min(n, each)).astype(int)
        for start, n in zip(starts, lengths, strict=False)
    ]
    held = np.concatenate([rows[: len(rows) // 3] for rows in chains])
    rows = np.concatenate([held, *(rows[len(rows) // 3 :] for rows in chains)])
    return Rows(x[rows], values[rows], held.size)


def better(
    target: Target,
    kind: str,
    bijector: Bijector | None,
    from_graph: bool,
    rows: Rows,
    unmapped: Callable[[], Rows | None],
    budget: int,
) -> Candidate | None:
    """A candidate that beats `bijector`, in whose coordinates the `rows` are, if there is one.

    `unmapped` gives them in the model's coordinates, if they are finite there.
    """
    facts = target.facts
    n_held = rows.n_held

    def moving(bijector: Bijector | None) -> Mask:
        """The coordinates that are not left to block updates, which have their own heavy tails."""
        stages = held_stages(facts, bijector)
        return ~np.isin(np.arange(facts.owners.size), stages.held if stages else [])

    def judged(bijector: Bijector | None, from_graph: bool, x: Array, values: Array) -> Candidate:
        difficulty, rank = _difficulty(kind, rows := Rows(x, values, n_held), moving(bijector))
        cost = evaluation_cost(facts, bijector, rank) + costs.RECORDING
        time = difficulty * cost / _NECK_BONUS**from_graph
        return Candidate(bijector, from_graph, rows, difficulty, time)

    if len(rows.x) < _LEAST_ROWS:
        return None
    present = judged(bijector, from_graph, rows.x, rows.values)
    is_easy = present.difficulty < _ROUND and present.time < 2 * (facts.cost() + costs.RECORDING)
    if is_easy and (from_graph or not facts.dependent.any()):
        return None
    if not (in_model := unmapped()):
        return None
    x, values, _ = in_model
    hierarchy = facts.hierarchy()
    used = np.unique(np.linspace(n_held, len(x) - 1, budget).astype(int))
    target.counters[CALLS] += used.size * hierarchy.needs_slopes
    has_neck = bool(hierarchy.scales.any())

    def rivals() -> list[Candidate]:
        # No difficulty is below one, so a dear bijector can lose without a trial.
        bonus = _NECK_BONUS**has_neck
        gradients = values[used, layout.gradient(x.shape[1])]
        read = hierarchy.bijectors(x[used], gradients, bonus * present.time / costs.ENTRY)
        read = [each for each in read if evaluation_cost(facts, each, 0) / bonus < present.time]
        return parallel_map(lambda each: judged(each, has_neck, *pull_back(each, x, values)), read)

    def plain() -> list[Candidate]:
        # Without it, a field has more slow waves than a metric can hold or these rows can show.
        if stages_of(bijector) and facts.owners.size > metric_fit.LARGEST_RANK["auto"]:
            return [present]
        return [judged(None, False, x, values) if bijector else present]

    read, bare = parallel_map(lambda job: job(), [rivals, plain])
    best = base = min(bare + read, key=_time)
    if len(x) >= _LEAST_LEARNED_ROWS and _ROUND < base.difficulty < np.inf:
        order = np.lexsort((np.bincount(facts.owners)[facts.owners], ~hierarchy.scales))
        x, values, _ = base.rows
        free = (facts.periods == 0) & moving(base.bijector)
        fitting = (x[n_held:], values[n_held:], order, free, facts.bounded_time)
        if shape := learned.learn(*fitting):
            shaped = judged(
                compose(base.bijector, shape), base.from_graph, *pull_back(shape, x, values)
            )
            best = cheapest(base, [shaped], _time)
    return None if cheapest(present, [best], _time) is present else best


def _time(candidate: Candidate) -> float:
    return candidate.time


def _difficulty(kind: str, rows: Rows, moving: Mask) -> tuple[float, int]:
    """How far the held-out rows are from a standard normal, and the rank of the metric used."""
    x, values, n_held = rows
    d = rows.x.shape[1]
    if not (np.isfinite(x).all() and np.isfinite(values).all()):
        return np.inf, 0
    lp, gradients = layout.columns(values, d)[:2]
    metric = metric_fit.fit(kind, x[n_held:], gradients[n_held:], diagonal(np.ones(d)))
    residual = metric.solved(x) + metric.whitened(gradients)
    misfit = np.mean((residual[:n_held] - residual[n_held:].mean(axis=0)) ** 2, axis=0)
    # Block updates go by the scales' conditional width, which is less by about this ratio.
    gibbs = (1 + misfit[~moving].max(initial=0.0) / 2) ** 2
    misfit *= moving
    spread = lp.var() / (d / 2)
    # Fitted by eye to Hug and Hop on a few dozen posteriors: the worst coordinate and all the
    # others count, and so does a spread of ℓ beyond a Gaussian's, which Hop must cross.
    typical = max(misfit.mean(), misfit.max() / _MOST_DILUTION)
    difficulty = (1 + 2 * np.sqrt(typical * misfit.max())) ** 2 * max(1.0, spread) * gibbs
    return float(np.nan_to_num(difficulty, nan=np.inf)), metric.stretch.size
