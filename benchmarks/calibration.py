"""Simulation-based calibration (Talts and others, 2018).

Parameters are drawn from the prior, and data from them. If the sampler is right, the rank of
each true value among the posterior draws is uniform. Exits with an error if that is rejected.
"""

import argparse
import sys

import numpy as np
import pymc as pm
from scipy import stats

from benchmarks import scores
from pymc_hug import HugHop, ManifoldHug

KEPT, THIN = 99, 10


def hierarchical() -> tuple[pm.Model, HugHop]:
    with pm.Model() as model:
        means = pm.Normal("mu", 0, 2) + pm.HalfNormal("tau", 1) * pm.Normal("z", shape=6)
        pm.Normal(
            "y", means, pm.LogNormal("sigma", 0, 0.5), observed=pm.Data("data", np.zeros((3, 6)))
        )
        return model, HugHop()


def thin() -> tuple[pm.Model, ManifoldHug]:
    """Two precise observations of four parameters. The manifold is a graph, so in one piece."""
    with pm.Model() as model:
        a, b = pm.Normal("a", shape=2), pm.Normal("b", shape=2)
        mean = b * pm.math.exp(a / 3) + pm.math.sin(a[::-1])
        pm.Normal("y", mean, 1e-3, observed=pm.Data("data", np.zeros(2)))
        return model, ManifoldHug()


def ranks(model: pm.Model, step, replications: int) -> np.ndarray:
    """A row for each replication: the rank of each parameter, then of the log-density."""
    *truths, data = pm.draw([*model.free_RVs, model["y"]], replications, random_seed=1)
    logp, start, rows = model.compile_logp(), model.initial_point(), []

    def quantities(point: dict) -> np.ndarray:
        return np.concatenate([*(np.ravel(point[v.name]) for v in model.value_vars), [logp(point)]])

    for i in range(replications):
        pm.set_data({"data": data[i]}, model=model)
        truth = {
            v.name: np.log(values[i]) if v.name.endswith("_log__") else values[i]
            for v, values in zip(model.value_vars, truths, strict=True)
        }
        step.set_rng(np.random.default_rng([2, i]))
        point = scores.drive(step, start, 1000)[0]
        step.stop_tuning()
        draws = scores.drive(step, point, KEPT * THIN, quantities)[1][THIN - 1 :: THIN]
        rows.append((draws < quantities(truth)).sum(axis=0))
    return np.array(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=500)
    replications, rows = parser.parse_args().replications, []
    for case in (hierarchical, thin):
        model, step = case()
        bins = ranks(model, step, replications) * 10 // (KEPT + 1)
        p = np.array([stats.chisquare(np.bincount(c, minlength=10)).pvalue for c in bins.T])
        rows.append(
            [type(step).__name__, replications, p.size, p.min(), min(1.0, p.size * p.min())]
        )
    scores.print_table(["Step", "Replications", "Quantities", "Least p", "Bonferroni p"], rows)
    sys.exit(0 if min(row[-1] for row in rows) > 0.01 else "Uniformity is rejected.")


if __name__ == "__main__":
    main()
