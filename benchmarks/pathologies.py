"""Posteriors that defeat samplers. Each run must be right, or else flagged by `diagnose`."""

import argparse
import warnings
from collections.abc import Callable

import numpy as np
import pymc as pm
from scipy import integrate, stats

from benchmarks import scores
from pymc_hug import HugHop, diagnose

# A model, and the exact distribution function of its variable "x", if it has one.
Case = tuple[pm.Model, Callable[[np.ndarray], np.ndarray] | None]


def funnel(size: int = 9) -> Case:
    with pm.Model() as model:
        pm.Normal("z", 0, pm.math.exp(pm.Normal("x", 0, 3) / 2), shape=size)
    return model, stats.norm(0, 3).cdf


def small_funnel() -> Case:
    return funnel(1)


def centred_schools() -> Case:
    """Rubin's (1981) data. The law of the scale follows by quadrature."""
    y, sigma = np.array([[28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]], float)
    with pm.Model() as model:
        theta = pm.Normal("theta", pm.Normal("mu", 0, 5), pm.HalfCauchy("x", 5), shape=8)
        pm.Normal("y", theta, sigma, observed=y)
    grid = np.linspace(0, 100, 2001)
    density = [stats.multivariate_normal.pdf(y, cov=np.diag(sigma**2 + t**2) + 25) for t in grid]
    mass = integrate.cumulative_trapezoid(density * stats.cauchy.pdf(grid, 0, 5), initial=0)
    return model, lambda x: np.interp(x, grid, mass / mass[-1])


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


def improper() -> Case:
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("x", shape=2).sum(), observed=[0.3, -0.2])
    return model, None


CASES = [funnel, small_funnel, centred_schools, cauchy, ten_cauchys, mixture, improper]


def judge(case: Callable[[], Case], seed: int) -> tuple[bool, list[str]]:
    """Whether seven quantiles are within 4.5 standard errors, and the names of the findings."""
    model, cdf = case()
    with model, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        idata = scores.sample(HugHop(), seed)
    findings = [finding.name for finding in diagnose(idata).findings]
    if cdf is None:
        return False, findings
    uniform, errors = cdf(scores.parameters(idata, ["x"])), []
    for level in (0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.98):
        below = (uniform < level).astype(float)
        ess = np.nan_to_num(scores.statistic("ess", below, method="mean"), nan=4000)
        errors.append((below.mean(axis=(0, 1)) - level) / np.sqrt(level * (1 - level) / ess))
    return bool(np.abs(errors).max() < 4.5), findings


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    seeds, rows = range(1, parser.parse_args().seeds + 1), []
    for case in CASES:
        runs = [judge(case, seed) for seed in seeds]
        flagged = sum(bool(findings) for _, findings in runs)
        right = sum(right and not findings for right, findings in runs)
        names = ", ".join(sorted({name for _, findings in runs for name in findings}))
        rows.append([case.__name__, flagged, right, len(runs) - flagged - right, names])
    scores.print_table(["Posterior", "Flagged", "Right", "Silently wrong", "Findings"], rows)


if __name__ == "__main__":
    main()
