"""Posteriors that defeat samplers. Each run must be right, or else flagged by `diagnose`."""

import argparse
import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
from scipy import integrate, stats

from benchmarks import scores
from benchmarks.necks import Case, centred_schools, funnel, still_walk
from pymc_hug import HugHop, diagnose

LEVELS = np.array([0.005, 0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975, 0.995])


def small_funnel() -> Case:
    return funnel(1)


def gamma_poisson() -> Case:
    """Counts that are hardly overdispersed: a neck that no map from the graph covers."""
    counts = np.random.default_rng(0).poisson(3, 12)
    with pm.Model() as model:
        shape = pm.HalfNormal("x") ** -2
        pm.Poisson("y", pm.Gamma("rate", shape, shape / 3, shape=12), observed=counts)
    grid = np.linspace(1e-4, 5, 5001)
    size = grid[:, None] ** -2
    density = stats.nbinom.pmf(counts, size, size / (size + 3)).prod(axis=1) * stats.norm.pdf(grid)
    mass = integrate.cumulative_trapezoid(density, initial=0)
    return model, lambda x: np.interp(x, grid, mass / mass[-1])


def laplace_funnel() -> Case:
    with pm.Model() as model:
        pm.Laplace("z", 0, pm.math.exp(pm.Normal("x", 0, 3) / 2), shape=9)
    return model, stats.norm(0, 3).cdf


def banana() -> Case:
    with pm.Model() as model:
        x = pm.Normal("x")
        pm.Potential("bend", -0.5 * ((pm.Flat("z") - x**2) / 0.1) ** 2)
    return model, stats.norm.cdf


def cauchy(size: int = 1) -> Case:
    with pm.Model() as model:
        pm.Cauchy("x", 0, 1, shape=size)
    return model, stats.cauchy.cdf


def ten_cauchys() -> Case:
    return cauchy(10)


def mixture() -> Case:
    """PyMC starts at the mean, which is well inside the basin of the heavier mode."""
    with pm.Model() as model:
        pm.NormalMixture("x", [0.8, 0.2], [0, 20], [1, 1])
    return model, lambda x: 0.8 * stats.norm.cdf(x) + 0.2 * stats.norm.cdf(x - 20)


def improper() -> tuple[pm.Model, None]:
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("x", shape=2).sum(), observed=[0.3, -0.2])
    return model, None


CASES = [funnel, small_funnel, centred_schools, still_walk, laplace_funnel, gamma_poisson]
CASES += [banana, cauchy, ten_cauchys, mixture, improper]


def judge(idata: Any, cdf: Callable | None) -> tuple[bool, list[str]]:
    """Whether nine quantiles are within 4.5 standard errors, and the names of the findings.

    The errors are those of an ESS of at least 400, so that a stuck chain cannot count as right.
    """
    findings = [finding.name for finding in diagnose(idata).findings]
    if cdf is None:
        return False, findings
    uniform, errors = cdf(scores.parameters(idata, ["x"])), []
    for level in LEVELS:
        below = (uniform < level).astype(float)
        ess = np.maximum(
            np.nan_to_num(scores.statistic("ess", below, method="mean"), nan=4000), 400
        )
        errors.append((below.mean(axis=(0, 1)) - level) / np.sqrt(level * (1 - level) / ess))
    return bool(np.abs(errors).max() < 4.5), findings


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=8001, help="no finding was tuned on it")
    parser.add_argument("--seeds", type=int, default=10, help="for each entry point")
    given, rows = parser.parse_args(), []
    seeds = range(given.first_seed, given.first_seed + given.seeds)
    outcomes = [(True, False), (True, True), (False, True), (False, False)]  # right? flagged?
    warnings.simplefilter("ignore")
    for case in CASES:
        model, cdf = case()
        step = HugHop(model=model)
        runs = [
            [judge(run(step, seed, model=model), cdf) for seed in seeds]
            for run in scores.ENTRIES.values()
        ]
        counts = [Counter((right, bool(names)) for right, names in each) for each in runs]
        names = ", ".join(sorted({name for _, findings in sum(runs, []) for name in findings}))
        cells = [" + ".join(str(count[outcome]) for count in counts) for outcome in outcomes]
        rows.append([case.__name__, *cells, names])
    header = ["Right", "Right but flagged", "Wrong and flagged", "Wrong and not flagged"]
    scores.print_table(["Posterior", *header, "Findings"], rows)


if __name__ == "__main__":
    main()
