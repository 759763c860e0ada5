"""How far a draw goes, from autocorrelation times."""

from collections.abc import Sequence
from operator import attrgetter

import numpy as np

from pymc_hug.adaptation import mixing, regimes
from pymc_hug.adaptation.tuning import Problem, Tuning
from pymc_hug.adaptation.window import Batch, Window
from pymc_hug.core.stages import stages_of

_LP_SHARE = 0.2  # cycles in a draw, over the autocorrelation time of ℓ: an ESS of 800 by default
_FEWEST_DRAWS = 6  # A shorter phase gives no estimate.
_LEAST_TIMES = 8  # autocorrelation times in a window. A shorter one understates them.
_MANY_CYCLES = 2.5
_MOST_LENGTHENING = 3.0


def adapt(window: Window, tunings: Sequence[Tuning], problem: Problem) -> list[Tuning]:
    if tunings[0].fits_well:
        return [tuning._replace(path=tuning.duration, measured=True) for tuning in tunings]
    chains = [[b for b in batches if b.phase == window.phase] for batches in window.batches]
    if not all(chains):
        return list(tunings)
    traces = [np.concatenate([batch.trace for batch in batches]) for batches in chains]
    if (length := min(map(len, traces))) < _FEWEST_DRAWS:
        return list(tunings)
    batches = sum(chains, [])
    # Where there is no gradient, the arcs stand for the cycles.
    repeats = attrgetter("n_cycles" if problem.target.facts.has_gradient else "n_arcs")
    used = sum(repeats(b.settings) * len(b.trace) for b in batches) / sum(map(len, traces))
    rows = np.vstack([t[-length:] for t in traces])
    watched = tunings[0].watched
    periods = np.zeros(rows.shape[1])
    n = 1 + watched.size
    periods[1:n] = problem.target.facts.periods[watched]
    trace = mixing.features(mixing.unwrapped(rows, periods)).reshape(len(traces), length, -1)
    times = mixing.autocorrelation_time(trace).reshape(2, -1)
    # Discrete values may be fixed by the data, and their folded values by being two.
    times[0, n:][trace[..., n : periods.size].var(axis=1).max(axis=0) <= mixing.STILL] = 1.0
    times[1, n:] = 1.0
    # Chains that keep apart, or are still on their way, count as slow here.
    together = mixing.autocorrelation_time(trace[..., :n], about_own_means=False).max()
    measured = bool(_LEAST_TIMES * max(together, times.max()) < length)
    share = max(problem.regime.share, regimes.FIELD_SHARE * bool(stages_of(tunings[0].bijector)))
    wanted = share * mixing.time_in_cycles(times[:, 1:].max(), used)
    if problem.request.n_hops != 0:  # Hug alone is not meant to change ℓ.
        wanted = max(wanted, _LP_SHARE * mixing.time_in_cycles(times[0, 0], used))
    wanted = max(1.0, min(wanted, _useful(chains[0])))
    factor = 1.0
    if problem.is_long_path and wanted > _MANY_CYCLES:
        # Many short trajectories diffuse, where one long one would go straight.
        factor = min(_MOST_LENGTHENING, (2 * wanted / _MANY_CYCLES) ** 0.5)
    return [
        t._replace(
            duration=t.duration * factor, path=wanted * t.duration / factor, measured=measured
        )
        for t in tunings
    ]


def _useful(batches: Sequence[Batch]) -> float:
    """The most cycles that are worth making, when other steps move the chain between draws.

    Once a draw goes no further than its first cycle did, those steps set the pace.
    """
    if len(moved := [batch for batch in batches if batch.moved]) < 2:
        return np.inf
    jumps = np.array(
        [[b.path[1] - b.path[0], b.trace[0, 1 : 1 + b.path.shape[1]] - b.path[0]] for b in moved]
    )
    first, whole = np.sum(jumps**2, axis=0)
    return 2 * np.max(whole / np.maximum(first, 1e-9 * whole + np.finfo(float).tiny))
