"""Whether stopping at `target_ess` biases intervals."""

import logging

import numpy as np
import pymc as pm
from scipy import stats

from benchmarks import scores, timing
from pymc_hug import HugHop

LAWS = {"skewed": stats.gamma(2), "heavy": stats.t(5)}


def coverage(runs: int) -> None:
    """Of the exact mean by ± 1.96 standard errors, and of the exact law by a 90% interval."""
    with pm.Model():
        pm.Gamma("skewed", 2, 1)
        pm.StudentT("heavy", 5)
        step = HugHop(n_cycles=1, reparameterize="none")  # which is slow, and so takes rounds
    found, rows = {"stopped": [], "fixed": []}, []
    for seed in range(runs):
        stopped = scores.sample_in_threads(step, seed, draws=50, target_ess=400, cores=1)
        fixed = scores.sample_in_threads(
            step, runs + seed, draws=stopped.posterior.sizes["draw"], cores=1
        )
        for figures, idata in zip(found.values(), (stopped, fixed), strict=True):
            draws = np.dstack([idata.posterior[name] for name in LAWS])
            errors = scores.statistic("mcse", draws)
            for law, x, error in zip(LAWS.values(), draws.T, errors, strict=True):
                mass = np.diff(law.cdf(np.quantile(x, [0.05, 0.95])))[0]
                figures.append([abs(x.mean() - law.mean()) < 1.96 * error, mass])
    for name, figures in found.items():
        means, errors = 100 * np.mean(figures, axis=0), 100 * stats.sem(figures)
        rows.append([name, *(f"{m:.2f}% ± {e:.2f}" for m, e in zip(means, errors, strict=True))])
    scores.print_table(["Length", "95% interval for the mean", "90% posterior interval"], rows)


if __name__ == "__main__":
    logging.disable()
    coverage(timing.parser(__doc__, seeds=200).parse_args().seeds)
