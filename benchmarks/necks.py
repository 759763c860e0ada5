"""Whether chains go as deep into a neck as they should, which a high ESS does not show.

The exact law of each scale comes from quadrature. Exits with an error if a share is off.
"""

import argparse
import sys
from collections.abc import Callable

import numpy as np
import pymc as pm
from scipy import integrate, stats

from benchmarks import scores
from pymc_hug import HugHop, diagnose

LEVELS = np.array([0.005, 0.025, 0.5])
# A model, and the exact distribution function of its variable "x".
Case = tuple[pm.Model, Callable[[np.ndarray], np.ndarray]]


def by_quadrature(y: np.ndarray, covariance: Callable, prior, top: float) -> Callable:
    """The posterior law of a scale, given that y is Gaussian with `covariance(scale)`."""
    grid = top * np.linspace(0, 1, 2001) ** 2
    logs = np.array([stats.multivariate_normal.logpdf(y, cov=covariance(s)) for s in grid])
    mass = integrate.cumulative_trapezoid(
        np.exp(logs - logs.max()) * prior.pdf(grid), grid, initial=0
    )
    return lambda x: np.interp(x, grid, mass / mass[-1])


def funnel(size: int = 9) -> Case:
    with pm.Model() as model:
        pm.Normal("z", 0, pm.math.exp(pm.Normal("x", 0, 3) / 2), shape=size)
    return model, stats.norm(0, 3).cdf


def centred_schools() -> Case:
    """Rubin's (1981) data."""
    y, sigma = np.array([[28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]], float)
    with pm.Model() as model:
        theta = pm.Normal("theta", pm.Normal("mu", 0, 5), pm.HalfCauchy("x", 5), shape=8)
        pm.Normal("y", theta, sigma, observed=y)
    return model, by_quadrature(y, lambda t: np.diag(sigma**2 + t**2) + 25, stats.cauchy(0, 5), 200)


def still_walk(steps: int = 50) -> Case:
    """The data are noise about a constant, so the walk's scale may well be zero."""
    y, times = np.random.default_rng(0).normal(size=steps), np.arange(steps)
    with pm.Model() as model:
        start = pm.Normal.dist(0, 2)
        walk = pm.GaussianRandomWalk(
            "walk", sigma=pm.HalfNormal("x", 0.5), init_dist=start, shape=steps
        )
        pm.Normal("y", walk, 1, observed=y)
    shared = np.minimum.outer(times, times)
    return model, by_quadrature(
        y, lambda s: 4 + s**2 * shared + np.eye(steps), stats.norm(0, 0.5), 2
    )


CASES = [funnel, centred_schools, still_walk]


def shares(uniform: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The share of (chain, draw) values below each level, and its error in standard errors."""
    below = (uniform[..., None] < LEVELS).astype(float)
    ess = np.nan_to_num(scores.statistic("ess", below, method="mean"), nan=uniform.size)
    found = below.mean(axis=(0, 1))
    return found, (found - LEVELS) / np.sqrt(LEVELS * (1 - LEVELS) / ess)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    seeds, rows, worst = range(1, parser.parse_args().seeds + 1), [], 0.0
    for case in CASES:
        model, cdf = case()
        step = HugHop(model=model)
        for entry, run in scores.ENTRIES.items():
            runs = [run(step, seed, model=model) for seed in seeds]
            found, errors = shares(cdf(np.concatenate([r.posterior["x"].values for r in runs])))
            cells = [
                f"{100 * share:.2f}% ({z:+.1f})" for share, z in zip(found, errors, strict=True)
            ]
            rows.append([case.__name__, entry, *cells, sum(not diagnose(r).ok for r in runs)])
            worst = max(worst, np.abs(errors).max())
    scores.print_table(["Neck", "Through", *(f"{100 * p:g}%" for p in LEVELS), "Flagged"], rows)
    sys.exit(0 if worst < 4.5 else "A share is wrong.")


if __name__ == "__main__":
    main()
