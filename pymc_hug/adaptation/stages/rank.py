"""Which combinations of the constraints to follow, and how many."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from pymc_hug.adaptation import survey
from pymc_hug.adaptation.following import Following
from pymc_hug.adaptation.regimes import Thin
from pymc_hug.adaptation.scale import Scale
from pymc_hug.adaptation.stages.base import Context, Stage
from pymc_hug.adaptation.threads import one_thread
from pymc_hug.adaptation.views import View
from pymc_hug.adaptation.window import Draws
from pymc_hug.kernels import cycles
from pymc_hug.kernels.cycles import BOUNCES, Block, Position
from pymc_hug.kernels.jit import Array
from pymc_hug.kernels.pointer import CALLS, HOLES

_LAST_DRAW = 400  # The noise and the lengths need long windows with the final choice.
_POINTS = 8  # whose Jacobians are stacked
_HUGS, _MIDPOINTS = 4, 30  # in a probe, and in each of its Hugs
_LEAST_PROBES = 6  # before a step size is believed
_PASS_COST = 0.3  # of one more row of J, over an evaluation with none
_INCUMBENT_BONUS = 1.25
_BLOB_DRAW = 120  # Until then the metric is too rough to give up on the constraints.
_SHORT_STEP = 0.15  # Above this, order 4 is not worth a probe.


class Rival(NamedTuple):
    view: View
    noise: Array


class Lesson(NamedTuple):
    rank: int  # to follow
    rivals: dict[int, Rival]  # by rank, that one included
    n_thin: int = 0  # as the singular values count, if they were taken


class Rank(Stage):
    """One rank too many can cost a factor of twenty, so the neighbouring ranks are tried.

    Each gets a step size of its own, from probes that start where the chain is and do not move it.
    The rank that goes furthest for its cost wins. Zero means that the posterior is a blob.
    """

    def __init__(self) -> None:
        self._rivals: dict[int, Rival] = {}
        self._steps: dict[tuple[int, int], Scale] = {}  # by rank and order
        self._probes: dict[tuple[int, int], int] = {}
        self._n_thin = 0

    def _following(self, at: Context) -> Following | None:
        regime = at.tuning.regime
        if isinstance(regime, Thin) and regime.following.open and at.draw <= _LAST_DRAW:
            return regime.following
        return None

    def reserve(self, at: Context) -> int:
        following, budget = self._following(at), at.tuning.request.budget
        return (
            min(budget // 2, _POINTS * following.cost(at.position.x.size) + 1) if following else 0
        )

    def observe(self, at: Context, block: Block) -> None:
        tuning, spare = at.tuning, at.spare(block) - self.reserve(at)
        for rank, rival in self._rivals.items() if self._following(at) else ():
            for order in BOUNCES:
                second = self._steps[rank, 2].value(True) if order == 4 else 0.0
                wanted = tuning.request.order or (order if second < _SHORT_STEP and rank else 2)
                if order == wanted and spare - at.target.handle[CALLS] > _HUGS * (_MIDPOINTS + 1):
                    self._probe(at, rival, order)
        at.target.follow(tuning.view)

    def _probe(self, at: Context, rival: Rival, order: int) -> None:
        tuning, target, key = at.tuning, at.target, (rival.view.rank, order)
        target.follow(rival.view)
        if not np.isfinite(values := target.evaluate(at.position.x)).all():
            return
        step_size = self._steps[key].value(False)
        n_bounces = int(np.clip(tuning.length(step_size), 1, _MIDPOINTS // BOUNCES[order]))
        settings = tuning.settings(True)[0]._replace(
            step_size=step_size,
            n_bounces=n_bounces,
            n_hops=0,
            n_leaps=0,
            n_cycles=_HUGS,
            order=order,
        )
        position = Position(at.position.x.copy(), values, np.ones(1))
        block = cycles.run(target.handle, position, tuning.kernel(settings, *rival), at.rng)
        target.handle[CALLS : HOLES + 1] = block.info[0, cycles.N_RATES :]
        excess = block.mean().acceptance_rate - tuning.regime.acceptance(n_bounces)
        self._steps[key].update(excess, tuning.regime.largest_step[order])
        self._probes[key] = self._probes.get(key, 0) + 1

    @one_thread()
    def fit(self, at: Context, draws: Draws, peers: Sequence["Rank"]) -> Lesson | None:
        if not (following := self._following(at)):
            return None
        tuning, d = at.tuning, at.position.x.size
        rank = self._winner(at, peers)
        if following.is_sparse:  # Combinations would be dense, so it is all or none.
            none = following.combined(np.empty((0, following.m)), d)
            return Lesson(rank, {0: Rival(*none), following.m: Rival(*following.everything())})
        count = min(_POINTS, (self.reserve(at) - 1) // following.cost(d))
        scale = np.sqrt(tuning.metric.variances())
        points = draws.x[np.linspace(0, len(draws.x) - 1, max(count, 0)).astype(int)]
        linear = [following.linearise(at.target, x, scale) for x in points]
        at.target.follow(tuning.view)
        if not (jacobians := [following.whitened(each, scale) for each in linear if each]):
            return None
        rows, thin = survey.leading(jacobians)
        most = min(len(rows), d - 1)
        ranks = sorted({min(max(r, 0), most) for r in (rank - 1, rank, rank + 1, thin)})
        rivals = {r: Rival(*following.combined(rows[:r], d)) for r in ranks}
        return Lesson(min(rank, most), rivals, thin)

    def _winner(self, at: Context, peers: Sequence["Rank"]) -> int:
        present, scores = at.tuning.view.rank, dict[int, float]()
        passes = {rank: len(rival.view.seeds) for rank, rival in self._rivals.items()}
        # A rank beyond the singular values' count may have won by noise, so it must win again.
        favourite = present - (0 < self._n_thin < present)
        for key in self._probes:
            (rank, order), known = key, [p for p in peers if p._probes.get(key, 0) >= _LEAST_PROBES]
            if known and rank in passes and (rank or at.draw >= _BLOB_DRAW):
                step = np.exp(np.mean([np.log(p._steps[key].value(True)) for p in known]))
                score = step / (BOUNCES[order] * (1 + _PASS_COST * passes[rank]))
                scores[rank] = max(
                    scores.get(rank, 0.0), score * _INCUMBENT_BONUS ** (rank == favourite)
                )
        return max(scores, key=scores.__getitem__) if present in scores else present

    def adopt(self, at: Context, lesson: Lesson | None) -> None:
        if lesson is None:
            return
        tuning, (rank, self._rivals, self._n_thin) = at.tuning, lesson
        before = tuning.view.rank
        if at.follow(*self._rivals[rank]) and rank != before and (rank, 2) in self._steps:
            tuning.begin(self._steps[rank, 2].value(True))
        for key in product(self._rivals, BOUNCES):
            first = Scale(tuning.step_size[key[1]].value(True))
            self._steps.setdefault(key, first).loosen(fully=False)
