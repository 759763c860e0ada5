"""Simulation-based calibration (Talts and others, 2018), through both entry points.

Parameters are drawn from the prior, and data from them. If the sampler is right, the rank of each
true value among the posterior draws is uniform. Exits with an error if that is rejected, or if
it is not for a sampler that drops its map's determinant. An interrupted run resumes.
"""

import logging
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from functools import cache
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor
from scipy import stats

from benchmarks import CORES, ranks, scores, timing
from pymc_hug import HugHop, ManifoldHug
from tests.helpers import determinant_dropped

KEPT, THIN, BATCH = 24, 6, 50
BROKEN = "determinant dropped"
# Through `pm.sample` chains share nothing, so one will do. Two make `sample` pool its draws.
CHAINS = {"pm.sample": 1, "pymc_hug.sample": 2, BROKEN: 2}
TUNE = {"pm.sample": 260, "pymc_hug.sample": 160, BROKEN: 160}


def observe(mean, sigma, size: int) -> None:
    pm.Normal("y", pm.Deterministic("mean", mean), sigma, observed=pm.Data("data", np.zeros(size)))


def hierarchy() -> HugHop:
    observe(pm.Normal("effect", pm.Normal("centre", 0, 2), pm.HalfNormal("scale"), shape=6), 1, 6)
    return HugHop()


def walk() -> HugHop:
    scale, start = pm.HalfNormal("scale", 0.5), pm.Normal.dist(0, 2)
    observe(pm.GaussianRandomWalk("level", sigma=scale, init_dist=start, shape=15), 1, 15)
    return HugHop()


def inverse() -> ManifoldHug:
    """Twelve observations fix two of three parameters. The manifold is a graph, so in one piece."""
    t = pm.Normal("t", shape=3)
    log_amplitude, log_rate = (t[0] + pm.math.sin(t[2])) / 3, (t[1] - t[2] ** 2 / 3) / 3
    mean = pm.math.exp(log_amplitude - pm.math.exp(log_rate) * np.linspace(0, 2, 12))
    observe(mean, pm.HalfNormal("scale", 0.03), 12)
    return ManifoldHug()


def gamma() -> HugHop:
    effect = pm.Gamma(
        "effect", mu=pm.LogNormal("centre", 1, 0.3), sigma=pm.HalfNormal("scale"), shape=6
    )
    observe(effect, 1, 6)
    return HugHop()


def discrete() -> HugHop:
    """Indicators, which are summed out, and counts, which are swept."""
    present = pm.Bernoulli("present", pm.Beta("share", 2, 2), shape=6)
    count = pm.Poisson("count", 2, shape=6)
    observe(pm.Normal("centre") + pm.HalfNormal("scale", 2) * present + count, 1, 6)
    return HugHop(discrete=True)


def field() -> HugHop:
    """A Gaussian process, whose scales move by block updates."""
    kernel = pm.LogNormal("scale", 0, 0.5) ** 2 * pm.gp.cov.Matern32(
        1, pm.LogNormal("length", 0, 0.4)
    )
    points = np.linspace(0, 10, 40)[:, None]
    observe(pm.MvNormal("level", np.zeros(40), kernel(points) + 1e-6 * np.eye(40)), 1, 40)
    return HugHop()


def modes() -> HugHop:
    """A root of unknown sign. Its two modes have other masses for each set of data."""
    root, scale = pm.Normal("root", 0.7, 2), pm.LogNormal("scale", 0, 0.5)
    observe(pm.math.stack([root**2, root**2 + scale, scale + root / 4, scale]), 1, 4)
    return HugHop()


CASES = [hierarchy, walk, inverse, gamma, discrete, field, modes]


@cache
def prepared(case, broken: bool) -> tuple:
    """The model, its step, and a function from a seed to a draw of every variable."""
    with pm.Model() as model:
        step = case()
    variables = [*model.free_RVs, model["mean"], model["y"]]
    function = pm.pytensorf.compile([], variables, random_seed=0)
    generators = [
        v for v in function.get_shared() if isinstance(v.get_value(), np.random.Generator)
    ]

    def simulate(seed: list[int]) -> dict:
        for index, generator in enumerate(generators):
            generator.set_value(np.random.default_rng([*seed, index]))
        return {v.name: value[None] for v, value in zip(variables, function(), strict=True)}

    return model, step, simulate


def quantities(case, values: dict, y: np.ndarray) -> np.ndarray:
    """For each draw: the log-likelihood, the log scale, and every other parameter."""
    sigma = values["scale"][:, None] if case is inverse else 1
    likelihood = stats.norm.logpdf(y, values["mean"], sigma).sum(axis=1)
    rest = (values[name] for name in sorted(set(values) - {"scale", "mean", "y"}))
    return np.column_stack([likelihood, np.log(values["scale"]), *rest])


def replicate(case, entry: str, index: int) -> np.ndarray:
    model, step, simulate = prepared(case, entry == BROKEN)
    seed = [CASES.index(case), list(CHAINS).index(entry), index]
    truth, run = simulate(seed), scores.ENTRIES.get(entry, scores.sample_in_threads)
    pm.set_data({"data": truth["y"][0]}, model=model)
    options = {
        "chains": CHAINS[entry],
        "cores": 1,
        "tune": TUNE[entry],
        "draws": KEPT * THIN // CHAINS[entry],
    }
    with determinant_dropped() if entry == BROKEN else nullcontext():
        posterior = run(step, np.random.default_rng([*seed, 99]), model=model, **options).posterior
    kept = {
        n: np.concatenate(posterior[n].values[:, THIN - 1 :: THIN]) for n in posterior.data_vars
    }
    rng = np.random.default_rng([*seed, 98])
    for values in (kept, truth):  # Ties are broken at random.
        values |= {n: v + rng.random(v.shape) for n, v in values.items() if v.dtype.kind == "i"}
    return (quantities(case, kept, truth["y"]) < quantities(case, truth, truth["y"])).sum(axis=0)


def batch(case, entry: str, first: int, folder: Path) -> np.ndarray:
    path = folder / f"{case.__name__} {entry} {first}.npy"
    if not path.exists():
        logging.disable()
        warnings.simplefilter("ignore")
        # PyMC builds a few small functions in every call, and this is the quickest way to.
        with pytensor.config.change_flags(cxx="", linker="vm"):
            np.save(path, [replicate(case, entry, first + i) for i in range(BATCH)])
    return np.load(path)


def main() -> None:
    parser = timing.parser(__doc__, seeds=200)
    parser.add_argument("--first", type=int, default=0, help="replication, for a fresh set of them")
    parser.add_argument("--runs", nargs="+", help='some rows, such as "walk, pm.sample"')
    given = parser.parse_args()
    (folder := given.output / "ranks").mkdir(parents=True, exist_ok=True)
    sizes = {(case, entry): given.seeds for case in CASES for entry in scores.ENTRIES}
    sizes |= {(discrete, entry): given.seeds // 2 for entry in scores.ENTRIES}  # It is slow.
    del sizes[modes, "pm.sample"]  # whose chains each stay in one
    sizes[hierarchy, BROKEN] = 2 * BATCH
    with ProcessPoolExecutor(CORES) as pool:
        jobs = {
            name: [
                pool.submit(batch, case, entry, given.first + start, folder)
                for start in range(0, size, BATCH)
            ]
            for (case, entry), size in sizes.items()
            for name in [f"{case.__name__}, {entry}"]
            if not given.runs or name in given.runs or entry == BROKEN
        }
        found = {name: np.vstack([job.result() for job in parts]) for name, parts in jobs.items()}
    *sound, broken = ranks.report(found, KEPT, given.output / "calibration.png")
    passed = min(sound) * len(sound) > 0.01 > broken
    sys.exit(0 if passed else "Uniformity is rejected, or the broken sampler was not caught.")


if __name__ == "__main__":
    main()
