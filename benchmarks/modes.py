"""Separate modes and marginal likelihoods, against exact values and beside other samplers."""

import sys
import time
from itertools import product
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from scipy.special import logsumexp, softmax

import pymc_hug
from benchmarks import CORES, scores, timing
from pymc_hug.diagnostics.ess_rhat import ess_of_means
from tests.evidences import EVIDENCES, conjugate_regression
from tests.multimodal import POSTERIORS, Truth

OURS, SMC, NAUTILUS = "sample()", "sample_smc", "nautilus"
FOR_NAUTILUS = ("two_wells", "aliases", "two_rates", "eggbox", "signs")  # with independent priors
ONE_MODE = ("eight_schools", "kidiq", "gp_poisson", "dugongs", "radon", "volatility")


def ours(truth: Truth | None, seed: int, cores: int) -> xr.DataTree:
    starts = truth and truth.initvals
    return pymc_hug.sample(random_seed=seed, cores=cores, initvals=starts, progressbar=False)


def smc(truth: Truth | None, seed: int, cores: int) -> xr.DataTree:
    return pm.sample_smc(random_seed=seed, chains=4, cores=cores, progressbar=False)


def nautilus(truth: Truth | None, seed: int, cores: int) -> xr.DataTree:
    """With PyMC's own quantile functions and likelihood."""
    import nautilus

    model = pm.modelcontext(None)
    rvs, point = model.free_RVs, model.initial_point()
    shapes = [point[model.rvs_to_values[rv].name].shape for rv in rvs]
    ends = np.cumsum([int(np.prod(shape)) for shape in shapes])
    cube = pytensor.tensor.vector()
    parts = (cube[a:b].reshape(s) for a, b, s in zip([0, *ends], ends, shapes, strict=False))
    quantiles = [pm.icdf(rv, part) for rv, part in zip(rvs, parts, strict=True)]
    plain = pm.model.transform.conditioning.remove_value_transforms(model)
    values = {plain.rvs_to_values[plain[rv.name]]: q for rv, q in zip(rvs, quantiles, strict=True)}
    likelihood = pm.compile([cube], pytensor.graph.graph_replace(plain.datalogp, values))
    sampler = nautilus.Sampler(
        lambda u: u, lambda u: float(likelihood(u)), int(ends[-1]), seed=seed
    )
    sampler.run()
    points = sampler.posterior(equal_weight=True)[0]
    draws = zip(*map(pm.compile([cube], quantiles), points), strict=True)
    arrays = {
        rv.name: xr.DataArray(np.array(each)[None]) for rv, each in zip(rvs, draws, strict=True)
    }
    renamed = {n: a.rename({d: f"{n}_{d}" for d in a.dims[2:]}) for n, a in arrays.items()}
    return xr.DataTree.from_dict({"posterior": xr.Dataset(renamed)})


SAMPLERS = {OURS: ours, SMC: smc, NAUTILUS: nautilus}


def first_run(name: str, cores: int) -> None:
    """A model that has two modes, and shares no graph with the others."""
    with pm.Model():
        x = pm.Logistic("x", 0.3, shape=2)
        pm.Laplace("y", abs(x), 0.2, observed=[2.0, 0.0])
        idata = SAMPLERS[name](None, 0, cores)
        if name == OURS:
            pymc_hug.log_marginal_likelihood(idata)


def measure(row: timing.Row, cores: int) -> timing.Row:
    target, name, seed = row.values()
    with pm.Model():
        truth = POSTERIORS[target]() if target in POSTERIORS else None
        exact = logsumexp(truth.log_masses) if truth else EVIDENCES[target]()
        start = time.perf_counter()
        idata = SAMPLERS[name](truth, seed, cores)
        row = row | {"wait": time.perf_counter() - start, "ess": np.nan}
        if name == OURS:
            start = time.perf_counter()
            found = pymc_hug.log_marginal_likelihood(idata, random_seed=seed)
            row["bridge"] = [found.estimate - exact, found.standard_error, found.reliable]
            row["bridge_share"] = (time.perf_counter() - start) / row["wait"]
            report = pymc_hug.diagnose(idata)
            row |= {"ess": report.summary["least_ess"], "flagged": not report.ok}
    if truth:
        masses = softmax(truth.log_masses)
        inside = 1.0 * (truth.mode_of(idata.posterior) == np.arange(masses.size)[:, None, None])
        errors, ess = inside.mean(axis=(1, 2)) - masses, ess_of_means(inside)
        row["errors"] = (errors / np.sqrt(masses * (1 - masses) / ess)).tolist()
        row |= {"miss": np.abs(errors).max(), "ess": ess.min()}
    return row


def column(rows: list[timing.Row], target: str, key: str, sampler: str = OURS) -> np.ndarray:
    own = [row for row in rows if (row["target"], row["sampler"]) == (target, sampler)]
    return np.array([row.get(key, np.nan) for row in own] or [np.nan])


def report(rows: list[timing.Row]) -> None:
    table = [
        [
            target,
            np.abs(column(rows, target, "errors")).max(),
            column(rows, target, "ess").min(),
            column(rows, target, "flagged").sum(),
            *(np.median(column(rows, target, "wait", name)) for name in SAMPLERS),
            *(column(rows, target, "miss", name).max() for name in SAMPLERS),
        ]
        for target in POSTERIORS
    ]
    headings = ["Posterior", "Largest error, SE", "Least ESS", "Flagged"]
    headings += [f"{what}, {name}" for what in ("Seconds", "Largest miss") for name in SAMPLERS]
    scores.print_table(headings, table)
    table, covered = [], []
    for target in (*EVIDENCES, *POSTERIORS):
        if (found := column(rows, target, "bridge")).ndim == 2:
            errors, standard, reliable = np.abs(found).T
            covered += list(errors < 1.96 * standard)
            share = np.median(column(rows, target, "bridge_share"))
            table.append([target, errors.max(), np.median(standard), reliable.sum(), share])
    scores.print_table(["Model", "Largest error", "Its SE", "Reliable", "Share of fit"], table)
    print(f"Of {len(covered)} intervals of 95%, {np.mean(covered):.1%} cover the exact value.\n")


def needless_surveys(seeds: int) -> None:
    """Mean seconds on compiled models that have one main mode, since few seeds start a survey."""
    settings, table = ("local", "auto", "search"), []
    first_run(OURS, CORES)
    for target in ONE_MODE:
        step, seconds = pymc_hug.HugHop(model=timing.build(target)), np.zeros(len(settings))
        scores.sample_in_threads(step, 0, cores=CORES, modes="search")
        for seed, (index, modes) in product(range(1, seeds + 1), enumerate(settings)):
            start = time.perf_counter()
            scores.sample_in_threads(step, seed, cores=CORES, modes=modes)
            seconds[index] += (time.perf_counter() - start) / seeds
        table.append([target, *seconds])
    scores.print_table(["Seconds", *settings], table)


def radiata_pine(path: Path) -> None:
    """The two regressions of Friel and Wyse (2012), from a table of strength and two densities."""
    strength, *densities = np.loadtxt(path, delimiter=",", unpack=True)
    for density, published in zip(densities, (-310.128, -301.705), strict=True):
        design = np.column_stack([np.ones(density.size), density - density.mean()])
        with pm.Model():
            priors = np.array([3000.0, 185.0]), np.array([0.06, 6.0]), 3.0, 2 * 300.0**2
            exact = conjugate_regression(strength, design, *priors)
            found = pymc_hug.log_marginal_likelihood(ours(None, 1, 2), random_seed=1)
        print(f"published {published}, exact for these data {exact:.3f}, {found}")


def main() -> None:
    parser = timing.parser(__doc__, seeds=10)
    parser.add_argument("--targets", nargs="*", default=[*POSTERIORS, *EVIDENCES])
    parser.add_argument("--peer-seeds", type=int, default=1)
    parser.add_argument("--limit", type=float, default=90, help="seconds for a run")
    parser.add_argument("--radiata", type=Path, help="a CSV file of Williams's data, to fit alone")
    given = parser.parse_args()
    if given.radiata:
        return radiata_pine(given.radiata)
    path = given.output / "modes.jsonl"
    options = given.limit, "benchmarks.modes"
    peers = {
        target: [OURS, SMC, *[NAUTILUS] * (target in FOR_NAUTILUS)]
        for target in given.targets
        if target in POSTERIORS
    }
    timing.collect(path, peers, given.peer_seeds, *options)
    timing.collect(path, {target: [OURS] for target in given.targets}, given.seeds, *options)
    report(timing.read(path))
    return needless_surveys(given.seeds)


if __name__ == "__main__":
    if sys.argv[-1].startswith("["):
        timing.serve(sys.argv[-1], measure, first_run)
    else:
        main()
