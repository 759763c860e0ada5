"""HugHop's time, memory and efficiency as the dimension grows, with default settings."""

import argparse

import numpy as np
import pymc as pm

from benchmarks import scores
from pymc_hug import HugHop


def gaussian(d: int) -> pm.Model:
    with pm.Model() as model:
        pm.Normal("x", 0, np.geomspace(0.01, 100, d))
    return model


def hierarchical(d: int) -> pm.Model:
    """Group means with an unknown centre and spread, each measured once."""
    y = np.random.default_rng(0).normal(1, np.hypot(1, 0.5), d - 2)
    with pm.Model() as model:
        means = pm.Normal("x", pm.Normal("mu", 0, 5), pm.HalfNormal("tau", 2), shape=d - 2)
        pm.Normal("y", means, 0.5, observed=y)
    return model


def watched(point: dict) -> np.ndarray:
    """The scalars, and about fifty entries of each vector."""
    return np.concatenate([value.ravel()[:: 1 + value.size // 50] for value in point.values()])


def row(family, d: int) -> list:
    model = family(d)
    step, point = HugHop(model=model, rng=1), model.initial_point()
    seconds, gradients, ess, peak = scores.profile(step, point, 2000, watched)
    return [family.__name__, f"{d:,}", 1e6 * seconds / gradients, peak, 1000 * ess / gradients]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[100, 1000, 10_000, 100_000])
    sizes = parser.parse_args().sizes
    scores.print_table(
        ["Model", "d", "µs per gradient", "Peak MB", "ESS per 1,000 gradients"],
        (row(family, d) for family in (gaussian, hierarchical) for d in sizes),
    )
