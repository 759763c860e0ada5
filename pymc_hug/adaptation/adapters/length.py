"""The length of a trajectory, by a contest between several."""

from collections.abc import Sequence

import numpy as np

from pymc_hug.adaptation import mixing, regimes
from pymc_hug.adaptation.settings import Trial, settings_of
from pymc_hug.adaptation.tuning import Problem, Tuning
from pymc_hug.adaptation.window import Batch, Window
from pymc_hug.core.arrays import Array
from pymc_hug.core.choice import cheapest

_FACTORS = (0.5, 0.7, 1.0, 1.45, 2.1)  # steps of about √2, which a window can tell apart
_LEAST_ROUNDS = 4  # batches for each candidate, for a verdict
_SOFTNESS = 6  # of a maximum: the largest of many noisy estimates is mostly noise


def candidates(tuning: Tuning, problem: Problem) -> list[int]:
    """Numbers of bounces. The first is the one in use."""
    now = settings_of(tuning, problem)
    tried = []
    # A contest sees one cycle ahead, in which a long path's fast waves hide its slow ones.
    if problem.request.n_bounces is None and now.n_bounces and not problem.is_long_path:
        tried = [factor * now.n_bounces for factor in _FACTORS]
        tried.append(regimes.QUARTER_TURN * tuning.unit / now.step_size)
    trials = (Trial(n_bounces=max(1, round(n))) for n in tried)
    possible = (settings_of(tuning, problem, True, each).n_bounces for each in trials)
    return list(dict.fromkeys([now.n_bounces, *possible]))


def trial(lengths: Sequence[int], batches: Sequence[Batch]) -> Trial | None:
    """The length for the next batch to try. The candidates take turns."""
    return Trial(n_bounces=lengths[len(_contest(batches)) % len(lengths)]) if lengths[0] else None


def _contest(batches: Sequence[Batch]) -> list[Batch]:
    return [batch for batch in batches if batch.trial and batch.trial.n_bounces]


def adapt(window: Window, tunings: Sequence[Tuning], problem: Problem) -> list[Tuning]:
    contests = list(map(_contest, window.batches))
    if problem.request.n_bounces is not None or not all(contests):
        return list(tunings)
    factor = _best_multiple(contests, problem.target.facts.periods[tunings[0].watched])

    def lengthened(tuning: Tuning, contest: list[Batch]) -> Tuning:
        present = tuning.length(settings_of(tuning, problem).step_size)
        duration = tuning.duration * (factor * _lengths(contest)[0]) / present
        return tuning._replace(duration=max(problem.regime.least_duration, duration))

    return list(map(lengthened, tunings, contests))


def _lengths(contest: Sequence[Batch]) -> Array:
    return np.array([batch.trial and batch.trial.n_bounces for batch in contest], float)


def _best_multiple(contests: Sequence[list[Batch]], periods: Array) -> float:
    """The best multiple of the present length.

    It is the one whose slowest coordinates gain the most independence for each evaluation.
    """
    # Each chain's lengths suit its own step size, so they are compared as multiples of its first.
    tried = [lengths / lengths[0] for lengths in map(_lengths, contests)]
    multiples = np.array([*dict.fromkeys(tried[0])])
    batches = sum(contests, [])
    owners = np.abs(np.log(np.concatenate(tried)[:, None] / multiples)).argmin(axis=1)
    if multiples.size == 1 or np.bincount(owners).min() < _LEAST_ROUNDS:
        return 1.0
    paths = [batch.path for batch in batches]
    costs = [b.settings.cycle_cost for b in batches]
    jumps = np.diff(mixing.features(mixing.unwrapped(np.vstack(paths), periods)), axis=0) ** 2
    batch = np.repeat(np.arange(len(paths)), [len(path) for path in paths])
    owner = np.where(batch[1:] == batch[:-1], owners[batch[1:]], -1)

    def cost(index: int) -> float:
        gain = np.clip(jumps[owner == index].mean(axis=0) / 2, mixing.STILL, 1.0)
        time = np.mean(((2 - gain) / gain) ** _SOFTNESS) ** (1 / _SOFTNESS)
        return time * np.mean(costs, where=owners == index)

    return float(multiples[cheapest(0, range(1, multiples.size), cost)])
