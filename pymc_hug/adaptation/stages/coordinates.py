"""The map to rounder coordinates, and the guard that decides whether one is worth its cost."""

import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_hug.adaptation import metric as metrics
from pymc_hug.adaptation.stages.base import Context, Stage
from pymc_hug.adaptation.target import evaluation_cost
from pymc_hug.adaptation.threads import one_thread
from pymc_hug.adaptation.window import Draws
from pymc_hug.kernels import layout
from pymc_hug.kernels.jit import Array
from pymc_hug.kernels.metric import diagonal
from pymc_hug.kernels.pointer import CALLS
from pymc_hug.maps import shapes
from pymc_hug.maps.lens import recast, recast_position
from pymc_hug.maps.program import Map, compose

_log = logging.getLogger(__name__)
_LAST_DRAW = 500  # The other stages need a long window in the final coordinates.
_LEAST_ROWS, _LEAST_SHAPE_ROWS = 18, 90  # of draws, for a map from the graph and for a learned one
_MOST_ROWS, _MOST_NUMBERS = 600, 60_000  # beyond which a fit gains little for its time
_SLOPE_ROWS = 64  # draws at which the graph's slopes are evaluated; each counts as a gradient
_ROUND = 1.5  # No map is tried on a posterior with less difficulty.
_MOST_DILUTION = 20  # One coordinate's tail is no easier for having many round ones beside it.
_GAIN = 1.25  # what a change must promise
_NECK_BONUS = 4.0  # for a map from the graph, which is also right where no draw has been
_MOST_WORK = 15  # products in a factorisation, for each nanosecond of a gradient
_LEAST_WORK = 200_000  # and how many are always allowed
_PER_EVALUATION = 3000  # nanoseconds: its share of recording a draw


class Candidate(NamedTuple):
    mapping: Map | None
    x: Array
    values: Array
    difficulty: float  # about the gradients for an effective draw, over those on a sphere
    time: float  # difficulty times the cost of an evaluation, less any bonus
    bonus: float


class Coordinates(Stage):
    """Candidates are fitted to the later draws of each chain, and judged on the rest."""

    def __init__(self) -> None:
        self._bonus = 1.0  # of the map in use

    def reserve(self, at: Context) -> int:
        return min(_SLOPE_ROWS, at.tuning.request.budget // 2) if self._is_open(at) else 0

    def _is_open(self, at: Context) -> bool:
        return at.tuning.request.reparameterize == "auto" and at.draw <= _LAST_DRAW

    def fit(self, at: Context, draws: Draws, peers: Sequence[Stage]) -> Candidate | None:
        if not self._is_open(at) or len(draws.x) < _LEAST_ROWS:
            return None
        try:
            with one_thread(), np.errstate(all="ignore"):
                return self._best(at, *_split(draws))
        except Exception:  # The model's own Ops run here, and the present coordinates are good.
            _log.debug("A map could not be fitted.", exc_info=True)
            return None

    def adopt(self, at: Context, best: Candidate | None) -> None:
        tuning = at.tuning
        if best and recast_position(at.position, tuning.mapping, best.mapping):
            tuning.change_coordinates(best.mapping, best.difficulty)
            self._bonus = best.bonus

    def _best(self, at: Context, u: Array, values: Array, n_held: int) -> Candidate | None:
        """A candidate that beats the coordinates in use, if there is one."""
        tuning, target = at.tuning, at.target
        kind = "diag" if tuning.request.metric_kind == "diag" else "auto"

        def judged(mapping: Map | None, bonus: float, rows: tuple[Array, Array]) -> Candidate:
            difficulty, rank = _difficulty(kind, *rows, n_held)
            cost = evaluation_cost(target, mapping, rank) + _PER_EVALUATION
            return Candidate(mapping, *rows, difficulty, difficulty * cost / bonus, bonus)

        present = judged(tuning.mapping, self._bonus, (u, values))
        if present.difficulty < _ROUND and present.time < 2 * (target.cost() + _PER_EVALUATION):
            return None
        x, values = recast(u, values, tuning.mapping, None)
        if not (np.isfinite(x).all() and np.isfinite(values).all()):
            return None
        bases = [judged(None, 1.0, (x, values)) if tuning.mapping else present]
        if structure := target.structure():
            rows = np.unique(np.linspace(n_held, len(x) - 1, self.reserve(at)).astype(int))
            target.handle[CALLS] += rows.size if structure.slopes else 0
            most_work = max(_LEAST_WORK, _MOST_WORK * target.cost())
            bonus = _NECK_BONUS if structure.scales.any() else 1.0
            for mapping in structure.maps(
                x[rows], values[rows, layout.gradient(x.shape[1])], most_work
            ):
                # No difficulty is below one, so a dear map can lose without a trial.
                if evaluation_cost(target, mapping, 0) / bonus < bases[0].time:
                    bases.append(judged(mapping, bonus, mapping.pull(x, values)))
        best = base = min(bases, key=lambda each: each.time)
        if len(x) >= _LEAST_SHAPE_ROWS and _ROUND < base.difficulty < np.inf:
            scales = structure.scales if structure else np.zeros(x.shape[1], bool)
            order = np.lexsort((np.bincount(target.owners)[target.owners], ~scales))
            if shape := shapes.learn(
                base.x[n_held:], base.values[n_held:], order, target.periods == 0
            ):
                mapping = compose(base.mapping, shape)
                shaped = judged(mapping, base.bonus, shape.pull(base.x, base.values))
                best = shaped if _GAIN * shaped.time < base.time else base
        return best if _GAIN * best.time < present.time else None


def _split(draws: Draws) -> tuple[Array, Array, int]:
    """Not too many rows, with the first third of each chain's on top, and how many those are."""
    most = np.clip(_MOST_NUMBERS // draws.x.shape[1], 1.5 * _LEAST_SHAPE_ROWS, _MOST_ROWS)
    starts, each = np.cumsum([0, *draws.lengths]), int(most // len(draws.lengths))
    chains = [
        start + np.linspace(0, n - 1, min(n, each)).astype(int)
        for start, n in zip(starts, draws.lengths, strict=False)
    ]
    held = np.concatenate([rows[: len(rows) // 3] for rows in chains])
    rows = np.concatenate([held, *(rows[len(rows) // 3 :] for rows in chains)])
    return draws.x[rows], draws.values[rows], held.size


def _difficulty(kind: str, x: Array, values: Array, n_held: int) -> tuple[float, int]:
    """How far the held-out rows are from a standard normal, and the rank of the metric used."""
    d = x.shape[1]
    if not (np.isfinite(x).all() and np.isfinite(values).all()):
        return np.inf, 0
    lp, gradients = layout.columns(values, d)[:2]
    metric = metrics.fit(kind, x[n_held:], gradients[n_held:], diagonal(np.ones(d)))
    residual = metric.solved(x) + metric.whitened(gradients)
    misfit = np.mean((residual[:n_held] - residual[n_held:].mean(axis=0)) ** 2, axis=0)
    spread = lp.var() / (d / 2)
    # Fitted by eye to Hug and Hop on a few dozen posteriors: the worst coordinate and all the
    # others count, and so does a spread of ℓ beyond a Gaussian's, which Hop must cross.
    typical = max(misfit.mean(), misfit.max() / _MOST_DILUTION)
    difficulty = (1 + 2 * np.sqrt(typical * misfit.max())) ** 2 * max(1.0, spread)
    return float(np.nan_to_num(difficulty, nan=np.inf)), metric.stretch.size
