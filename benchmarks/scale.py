"""Time, memory and efficiency as a model grows, for one chain with default settings."""

import argparse
import warnings

import numpy as np
import pymc as pm

from benchmarks import everyday, scores
from pymc_hug import HugHop, ManifoldHug
from tests import models


def hierarchy(groups: int) -> pm.Model:
    """Centred group means, each measured once with a noise as large as their spread."""
    y = np.random.default_rng(0).normal(1, np.sqrt(2), groups)
    with pm.Model() as model:
        means = pm.Normal("x", pm.Normal("mu", 0, 5), pm.HalfNormal("tau", 2), shape=groups)
        pm.Normal("y", means, 1, observed=y)
    return model


# A family, its step and sizes, and the draws to tune and to keep.
FAMILIES = [
    (hierarchy, HugHop, (100, 1000, 10_000, 100_000), 300, 300),
    (everyday.breakdowns, HugHop, (100, 1000, 10_000, 100_000), 300, 300),
    (models.hidden_path, ManifoldHug, (100, 1000), 300, 200),
]


def rows():
    for family, kind, sizes, tune, draws in FAMILIES:
        for size in sizes:
            model = family(size)
            figures = scores.profile(kind(model=model, rng=1), model.initial_point(), tune, draws)
            yield [family.__name__, f"{size:,}", *figures]


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    warnings.simplefilter("ignore")
    scores.sample_in_threads(HugHop(model=hierarchy(10)), 1, draws=1)  # loads the kernels
    scores.print_table(["Model", "Size", *scores.PROFILE], rows())
